"""Surrogates of the merge and of the highway example: speed, error, and the policy's real excess.

    python sims/benchmarks/bench_surrogates.py [--skip-highway]

The highway needs the `highway` extra.
"""

import argparse
import multiprocessing
import sys
import time
import warnings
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


def refuted(problem: rb.Problem, search: rb.Result, seed: int) -> bool:
    surrogate = rb.fit_surrogate(problem, evaluations=10_000, reuse=search, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        return "refuted" in surrogate.solve(evaluations=2000, bounds="none").result.evidence


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--skip-highway", action="store_true")
    options = parser.parse_args()
    print(machine())
    for name in ("paper", *HARD_CASES):
        problem = reference_case(name)
        search = rb.solve(problem, evaluations=2000, bounds="none")
        study(name, problem, search, 10_000, 4096)
        count = sum(refuted(problem, search, seed) for seed in range(1, 7))
        print(f"Of 6 more fits, the real oracle refutes {count}.")
    if not options.skip_highway:
        sys.path.append(str(Path(__file__).parents[1] / "examples"))
        from highway import cruise_problem

        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            problem = cruise_problem(episodes=4, executor=pool)
            study("highway", problem, rb.solve(problem, evaluations=150), 300, 8)


if __name__ == "__main__":
    main()
