"""Tune a cruise controller in highway-env, a simulator that knows nothing of JAX.

Needs the `highway` extra. Each evaluation drives a few fixed episodes, in a process pool.
"""

import argparse
import functools
import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor

import gymnasium
import highway_env
import numpy as np

import jaxrb as rb

gymnasium.register_envs(highway_env)
MAX_ACCELERATION, RATE, DURATION = 5.0, 5, 12
SETTINGS = {
    "action": {"type": "ContinuousAction", "lateral": False},
    "observation": {"type": "AttributesObservation", "attributes": ["time"]},
    "lanes_count": 2,
    "vehicles_count": 6,
    "vehicles_density": 1.5,
    "duration": DURATION,
    "simulation_frequency": RATE,
    "policy_frequency": RATE,
}
RULEBOOK = rb.Rulebook(
    [
        rb.Rule("tailgating", threshold=0.4, unit="s"),
        rb.Rule("lost_speed", threshold=10.5, unit="m/s"),
        rb.Rule("harshness", threshold=0.5, unit="m/s²"),
    ]
)
LOWER = {"time_gap": 0.3, "gap_gain": 0.02, "speed_gain": 0.1}
UPPER = {"time_gap": 2.5, "gap_gain": 0.6, "speed_gain": 1.5}


def drive(policy: dict[str, float], seed: int) -> tuple[float, float, float]:
    """One episode's headway short of a second, speed short of 30 m/s, and RMS acceleration."""
    # The controller reads the road itself, so the observation is a dummy that needs no check.
    environment = gymnasium.make("highway-fast-v0", config=SETTINGS, disable_env_checker=True)
    environment.reset(seed=seed)
    world, log, over = environment.unwrapped, [], False
    while not over:
        ego = world.vehicle
        leader = world.road.neighbour_vehicles(ego)[0]
        gap, wanted = np.inf, policy["speed_gain"] * (30 - ego.speed)
        if leader is not None:
            gap = ego.lane_distance_to(leader) - ego.LENGTH
            spare = gap - 2 - policy["time_gap"] * ego.speed
            closing = ego.speed - leader.speed
            wanted = min(wanted, policy["gap_gain"] * spare - policy["speed_gain"] * closing)
        command = np.clip(wanted / MAX_ACCELERATION, -1, 1)
        log.append((gap / max(ego.speed, 0.1), ego.speed, command * MAX_ACCELERATION))
        _, _, crashed, finished, _ = environment.step(np.array([command]))
        over = crashed or finished
    environment.close()
    headway, speed, acceleration = np.array(log).T
    # The first seconds are set by where the cars are placed, not by the controller.
    tailgating = 1.0 if crashed else max(1 - headway[3 * RATE :].min(), 0)
    return tailgating, 30 - speed.mean(), np.sqrt(np.mean(acceleration**2))


def risks(policy: dict[str, float], episodes: int) -> dict[str, float]:
    tailgating, lost_speed, harshness = np.array([drive(policy, s) for s in range(episodes)]).T
    return {
        "tailgating": tailgating.max(),
        "lost_speed": lost_speed.mean(),
        "harshness": harshness.mean(),
    }


def cruise_problem(episodes: int, executor: Executor | None = None) -> rb.Problem:
    oracle = functools.partial(risks, episodes=episodes)
    return rb.Problem.from_oracle(oracle, RULEBOOK, lower=LOWER, upper=UPPER, executor=executor)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evaluations", type=int, default=150)
    parser.add_argument("--episodes", type=int, default=4)
    options = parser.parse_args()
    # JAX runs threads, which a forked worker would inherit in an unknown state.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        result = rb.solve(cruise_problem(options.episodes, pool), evaluations=options.evaluations)
    print(result)
    print({name: round(float(value), 3) for name, value in result.policy.items()})


if __name__ == "__main__":
    main()
