"""The merge oracle against plain JAX, the memory of a million policies, and search overhead."""

import argparse
import resource
import sys
import time
from pathlib import Path

import new_process
import numpy as np
from plain_merge import plain_oracle
from timing import machine, median_seconds, reference_case

import jaxrb as rb
from jaxrb.driving import MergeConfig

MILLION = 1_000_000


def memory() -> None:
    problem = reference_case("paper")
    policies = problem.space.sample(MILLION, np.random.default_rng(0))
    start = time.perf_counter()
    risks = problem.risks(policies)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(
        f"{len(risks):,} policies: {seconds:.0f} s, peak memory of the process {peak / 1e9:.2f} GB"
    )


def speed() -> None:
    problem = reference_case("paper")
    policies = problem.space.sample(256, np.random.default_rng(0)).astype(np.float32)
    plain = plain_oracle(MergeConfig(), problem.scenarios)
    np.testing.assert_allclose(problem.risks(policies), plain(policies), atol=1e-4)
    seconds = median_seconds(
        {
            "plain vmap of scan": lambda: np.asarray(plain(policies)),
            "problem.risks": lambda: problem.risks(policies),
            "problem.risks, comfort alone": lambda: problem.risks(policies, "comfort"),
        },
        rounds=41,
    )
    for name, value in seconds.items():
        ratio = seconds["plain vmap of scan"] / value
        print(f"{name}: {1e6 * value / len(policies):.1f} us a policy, {ratio:.1f} times plain")


def overhead() -> None:
    """Search time for each new box, on a cover that a huge constant keeps from being pruned."""
    rulebook = rb.Rulebook([rb.Rule("cost", lipschitz=1e6)])
    problem = rb.Problem(lambda x, _: 1 + x @ x, rulebook, lower=[-1] * 8, upper=[1] * 8)
    trace = rb.solve(problem, bounds="lipschitz", iterations=1_500_000, progress=False).trace
    first = np.argmax(trace.boxes >= MILLION)
    seconds = trace.search_seconds[-1] - trace.search_seconds[first]
    boxes = 2 * (trace.iterations[-1] - trace.iterations[first])
    span = f"{trace.boxes[first]:,} to {trace.boxes[-1]:,}"
    print(f"search overhead with {span} boxes of 8 variables: {1e6 * seconds / boxes:.2f} us a box")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", type=Path, help="a checkout of another release to compare")
    options = parser.parse_args()
    print(machine())
    memory()
    speed()
    if options.baseline:
        times = new_process.medians("timing", "oracle_microseconds", options.baseline)
        print("us a policy, then the baseline's:", times)
    overhead()


if __name__ == "__main__":
    main()
