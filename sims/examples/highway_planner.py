"""The driving planner at the wheel in highway-env, through `Planner.step`.

    python sims/examples/highway_planner.py [--episodes 5] [--seconds 20]

It needs the `highway` extra. The planner sees what a car would: the lanes, and the others as they
are now. It knows nothing of how highway-env moves them.
"""

import argparse
from typing import Any

import gymnasium
import highway_env
import numpy as np

from jaxrb import driving

PERIOD, MAX_ACCELERATION, MAX_STEERING = 0.2, 9.0, np.pi / 4
# Our car's length, width and wheelbase. highway-env's is larger, so the others count as larger.
LENGTH, WIDTH, WHEELBASE = 4.508, 1.61, 2.579
CONFIG = {
    "action": {
        "type": "ContinuousAction",
        "acceleration_range": (-MAX_ACCELERATION, MAX_ACCELERATION),
    },
    "policy_frequency": round(1 / PERIOD),
    "vehicles_count": 20,
    "offroad_terminal": True,
}


def observed(world: Any, steering: float) -> dict[str, Any]:
    ego, lanes = world.vehicle, world.road.network.lanes_list()
    more = ego.LENGTH - LENGTH, ego.WIDTH - WIDTH
    return {
        "ego": [*ego.position, ego.heading, ego.speed, steering, ego.action["acceleration"]],
        "others": [
            [
                number,
                *car.position,
                car.heading,
                car.speed,
                car.LENGTH + more[0],
                car.WIDTH + more[1],
            ]
            for number, car in enumerate(world.road.vehicles)
            if car is not ego
        ],
        "lanes": [[lane.position(0, 0), lane.position(lane.length, 0)] for lane in lanes],
        "lane_width": lanes[0].width,
        "speed_limit": lanes[0].speed_limit,
        "cruise_speed": 28.0,
        "period": PERIOD,
    }


def episode(planner: driving.Planner, seed: int, seconds: float) -> dict[str, Any]:
    gymnasium.register_envs(highway_env)
    environment = gymnasium.make("highway-v0", config=CONFIG | {"duration": seconds})
    environment.reset(seed=seed)
    world: Any = environment.unwrapped
    planner.reset()
    steering, speeds, is_over = 0.0, [], False
    while not is_over:
        plan = planner.step(observed(world, steering))
        # Its steering angle is held for the step, and its axles are a car's length apart.
        curvature = np.tan((steering + plan.steering) / 2) / WHEELBASE
        angle, steering = np.arctan(curvature * world.vehicle.LENGTH), plan.steering
        action = np.array([plan.acceleration / MAX_ACCELERATION, angle / MAX_STEERING])
        is_over = any(environment.step(action)[2:4])
        speeds.append(world.vehicle.speed)
    return {
        "seconds": round(len(speeds) * PERIOD, 1),
        "crashed": bool(world.vehicle.crashed),
        "on the road": bool(world.vehicle.on_road),
        "mean speed": round(float(np.mean(speeds)), 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--episodes", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=20.0)
    options, planner = parser.parse_args(), driving.Planner()
    for seed in range(options.episodes):
        print(seed, episode(planner, seed, options.seconds), flush=True)


if __name__ == "__main__":
    main()
