"""Surrogates of the merge and of the highway example: speed, error, and the policy's real excess.

    python sims/benchmarks/bench_surrogates.py [--skip-highway]

The highway needs the `highway` extra.
"""

import argparse
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from timing import HARD_CASES, machine, median_seconds, reference_case

import jaxrb as rb


def study(name: str, problem: rb.Problem, search: rb.Result, evaluations: int, batch: int) -> None:
    """`batch` policies time the oracle. The surrogate is timed on 4,096."""
    start = time.perf_counter()
    surrogate = rb.fit_surrogate(problem, evaluations=evaluations, reuse=search)
    fitted = time.perf_counter()
    checked = surrogate.solve(seconds=3, bounds="none")
    solved = time.perf_counter()
    policies = problem.space.sample(4096, np.random.default_rng(1))
    seconds = median_seconds(
        {
            "oracle": lambda: problem.risks(policies[:batch]),
            "surrogate": lambda: surrogate.problem.risks(policies),
        },
        rounds=5,
    )
    slow, quick = 1e6 * seconds["oracle"] / batch, 1e6 * seconds["surrogate"] / len(policies)
    print(f"\n== {name}", surrogate, "", checked, sep="\n")
    print(f"Fitting {fitted - start:.1f} s, solving {solved - fitted:.1f} s, compiling included.")
    print(
        f"A policy takes {slow:.3g} us, and {quick:.3g} on the surrogate: {slow / quick:,.0f} times"
    )
    print(f"The search on the oracle, {search.evaluations:,} evaluations: {search.excess.round(4)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--skip-highway", action="store_true")
    options = parser.parse_args()
    print(machine())
    for name in ("paper", *HARD_CASES):
        problem = reference_case(name)
        study(name, problem, rb.solve(problem, evaluations=2000, bounds="none"), 10_000, 4096)
    if not options.skip_highway:
        sys.path.append(str(Path(__file__).parents[1] / "examples"))
        from highway import cruise_problem

        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            problem = cruise_problem(episodes=4, executor=pool)
            study("highway", problem, rb.solve(problem, evaluations=150), 300, 8)


if __name__ == "__main__":
    main()
