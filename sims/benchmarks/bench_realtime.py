"""Real time on the merge: hard cases beside SLSQP, the easy case, `replace` and a cold start."""

import argparse
import contextlib
import functools
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import new_process
import numpy as np
from scipy import optimize
from tabulate import tabulate
from timing import CASES, HARD_CASES, machine, median_seconds

import jaxrb as rb
from jaxrb import driving

DRAWS, DEADLINE, NEAR = 20, 0.05, 0.01
# Each contender's long run, which shows when it gets there and helps to find the best known excess.
LONG_RUN = 1.0
# SLSQP ends on its constraints give or take rounding, so it aims this far inside.
MARGIN = 1e-4


def draw(case: str, seed: int) -> rb.Problem:
    return driving.merge_problem(driving.MergeConfig.from_toml(CASES / f"{case}.toml"), seed=seed)


@functools.partial(jax.jit, static_argnums=0)
def _values(level: int, model: Any, policy: jax.Array) -> jax.Array:
    """The level's risk, then those of the higher rules, then the constraints."""
    risks = model.risks(policy[None], [level, *range(level)])[0]
    return jnp.concatenate([risks, model.constraint_values(policy[None])[0]])


_jacobian = jax.jit(jax.jacfwd(_values, argnums=2), static_argnums=0)


def warm_up_slsqp(problem: rb.Problem, level: int) -> None:
    for function in (_values, _jacobian):
        function(level, problem.oracle.model, problem.initial.astype(np.float32))


def slsqp(problem: rb.Problem, level: int, seconds: float) -> np.ndarray:
    """Rows of a time and an admissible policy's excess. It starts again at random when it ends.

    It is told which rule cannot be satisfied, and gets exact gradients and the unit cube.
    """
    model, space, thresholds = problem.oracle.model, problem.space, problem.rulebook.thresholds
    limits = np.concatenate([thresholds[[level, *range(level)]], np.zeros(model.constraint_count)])
    found, rng, start = [(np.inf, np.inf)], np.random.default_rng(0), time.perf_counter()

    def policy(key: bytes) -> np.ndarray:
        return (space.lower + space.width * np.frombuffer(key)).astype(np.float32)

    @functools.lru_cache(1)
    def values(key: bytes) -> np.ndarray:
        excess = np.asarray(_values(level, model, policy(key)), float) - limits
        if (now := time.perf_counter() - start) > seconds:
            raise TimeoutError
        if excess[1:].max() <= 0:
            found.append((now, max(excess[0], 0)))
        return excess

    @functools.lru_cache(1)
    def slopes(key: bytes) -> np.ndarray:
        return np.asarray(_jacobian(level, model, policy(key)), float) * space.width

    unit = (problem.initial - space.lower) / space.width
    # The curve's ends are fixed, and so are the constraints there.
    rows = 1 + np.flatnonzero(
        slopes(unit.tobytes())[1:].any(1) | (np.arange(len(limits) - 1) < level)
    )
    with contextlib.suppress(TimeoutError):
        while True:
            optimize.minimize(
                lambda x: values(x.tobytes())[0],
                unit,
                jac=lambda x: slopes(x.tobytes())[0],
                bounds=[(0, 1)] * space.size,
                constraints={
                    "type": "ineq",
                    "fun": lambda x: -values(x.tobytes())[rows] - MARGIN,
                    "jac": lambda x: -slopes(x.tobytes())[rows],
                },
                method="SLSQP",
                options={"ftol": 1e-4, "maxiter": 40},
            )
            unit = rng.random(space.size)
    return np.array(found)


def ours(result: rb.Result, level: int) -> np.ndarray:
    trace = result.trace
    found = np.column_stack([trace.seconds, trace.upper])[trace.level == level]
    return np.vstack([[np.inf, np.inf], found])


def race(case: str, seed: int) -> list[float]:
    """Whether we are near the best at the deadline, our wall time, and when each gets near."""
    problem, start = draw(case, seed), time.perf_counter()
    result = rb.solve(problem, seconds=DEADLINE, progress=False)
    wall = time.perf_counter() - start
    assert result.compile_seconds == 0
    long_run = rb.solve(draw(case, seed), seconds=LONG_RUN, bounds="none", progress=False)
    # In a few draws, a higher rule than the case's own cannot be satisfied.
    level = max(int(np.argmax(found.excess > 0)) for found in (result, long_run))
    warm_up_slsqp(problem, level)
    excess = np.inf if result.excess[:level].any() else result.excess[level]
    runs = ours(long_run, level), slsqp(problem, level, LONG_RUN)
    enough = min(excess, *(run[:, 1].min() for run in runs)) + NEAR
    times = [run[run[:, 1] <= enough, 0].min(initial=np.inf) for run in runs]
    return [excess <= enough, wall, *times]


def hard_case(case: str, draws: int) -> list[str]:
    draw(case, DRAWS).compile(progress=False)
    are_near, walls, *times = np.transpose([race(case, seed) for seed in range(draws)])
    counts = (f"{count:.0f}/{draws}" for count in (are_near.sum(), (times[1] <= DEADLINE).sum()))
    own, peer = np.median(times, axis=1)
    milliseconds = (f"{1e3 * x:.1f}" for x in (np.median(walls), walls.max(), own, peer))
    return [case, *counts, *milliseconds, f"{peer / own:.1f}"]


def easy_case() -> float:
    """The median milliseconds to satisfy every rule."""
    rb.solve(driving.merge_problem(seed=DRAWS), progress=False)
    times = []
    for seed in 5 * list(range(DRAWS)):
        problem, start = driving.merge_problem(seed=seed), time.perf_counter()
        result = rb.solve(problem, seconds=1, progress=False)
        times.append(time.perf_counter() - start)
        assert not result.excess.any()
    return 1e3 * float(np.median(times))


def replacing() -> float:
    """Milliseconds for a warm start, new numbers and a moved box at once."""
    problem = driving.merge_problem()
    config = driving.MergeConfig().updated(
        {"rear": {"position": -30.0}, "ego": {"start_speed": 14.0}}
    )
    changes: dict[str, Any] = {
        "violations": driving.MergeSimulator(config),
        "initial": problem.initial,
    }
    changes |= {"lower": problem.lower - 0.1, "upper": problem.upper - 0.1}
    return 1e3 * median_seconds({"": lambda: problem.replace(**changes)}, rounds=200)[""]


def cold_start() -> None:
    seconds = []
    for _ in range(3):
        start, settings = time.perf_counter(), os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
        subprocess.run(
            [sys.executable, "-m", "jaxrb", "merge"], env=settings, capture_output=True, check=True
        )
        seconds.append([time.perf_counter() - start, new_process.run("plain_merge", "gradient")[0]])
    command, plain = np.median(seconds, axis=0)
    print(f"Cold: `jaxrb merge` {command:.1f} s, the plain gradient {plain:.1f} s")
    print(f"That is {command / plain:.2f} times as long.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(HARD_CASES))
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--baseline", type=Path, help="a checkout of another release to compare")
    options = parser.parse_args()
    print(machine())
    header = ["case", "in 50 ms", "SLSQP", "wall ms", "at most", "ms to 0.01", "SLSQP", "ratio"]
    print(
        tabulate(
            [hard_case(case, options.draws) for case in options.cases],
            header,
            disable_numparse=True,
        )
    )
    times = new_process.medians("bench_realtime", "easy_case", options.baseline)
    print("The easy case in ms, then the baseline's:", times)
    print(f"replace: {replacing():.2f} ms")
    cold_start()


if __name__ == "__main__":
    main()
