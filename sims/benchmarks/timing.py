"""What the benchmarks share: the reference cases, and timing on a noisy machine."""

import os
import platform
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import jaxrb as rb
from jaxrb import driving

CASES = Path(__file__).parents[1] / "cases"
# The first unsatisfied rule, and its least excess in two CMA-ES runs of 3,500 evaluations a level.
HARD_CASES = {
    "strict_comfort": ("comfort", 0.2677),
    "gentle_braking": ("rear_braking", 0.2211),
    "tight_gap": ("headway", 0.6435),
    "blocked": ("collision", 1.9727),
}


def reference_case(name: str) -> rb.Problem:
    config = driving.MergeConfig.from_toml(CASES / f"{name}.toml")
    return driving.merge_problem(config, driving.load_scenarios(CASES / "scenarios.npz"))


def machine() -> str:
    return f"Python {platform.python_version()}, JAX {jax.__version__}, {os.cpu_count()} cores"


def median_seconds(contenders: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Time them in turns, so that a slow spell hits all alike.

    Each timed run follows an untimed one, which absorbs compilation and the previous contender's
    freeing of memory.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            run()
            start = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(values)) for name, values in times.items()}


def oracle_microseconds() -> float:
    """For one policy of the merge. It only uses names that every release has."""
    problem = reference_case("paper")
    policies = problem.space.sample(256, np.random.default_rng(0)).astype(np.float32)
    return 1e6 * median_seconds({"": lambda: problem.risks(policies)}, 101)[""] / len(policies)
