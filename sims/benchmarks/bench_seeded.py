"""Seeded searches with a limit on evaluations alone, so that no clock or load changes a figure.

A change that should keep behaviour keeps every digest, and any other shows here what it is worth.
"""

import argparse
import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import design_problems
import global_problems
import jax.numpy as jnp
import new_process
import numpy as np
from tabulate import tabulate
from timing import HARD_CASES, machine, reference_case

import jaxrb as rb

PUBLISHED = global_problems.PROBLEMS | design_problems.PROBLEMS


def as_black_box(problem: rb.Problem) -> rb.Problem:
    def infeasibility(policy: np.ndarray) -> np.ndarray:
        return problem.oracle.infeasibility(policy[None])

    return rb.Problem.from_oracle(
        problem.risks,
        problem.rulebook,
        lower=problem.lower,
        upper=problem.upper,
        initial=problem.initial,
        constraints=None if problem.constraints is None else infeasibility,
        batched=True,
    )


def waypoints(count: int, integers: int = 0) -> rb.Problem:
    """A path past an obstacle at an uncertain place: clearance first, then its bending."""

    def violations(heights: Any, centre: Any) -> dict[str, Any]:
        along, path = jnp.linspace(0, 10, count), jnp.pad(heights, 1)
        distances = jnp.hypot(along - centre[0], heights - centre[1])
        return {"clearance": 2.5 - distances.min(), "bending": (jnp.diff(path, 2) ** 2).sum()}

    return rb.Problem(
        violations,
        rb.Rulebook([rb.Rule("clearance", rb.CVaR(tail=0.2)), rb.Rule("bending")]),
        lower=np.full(count, -5.0),
        upper=np.full(count, 5.0),
        scenarios=np.random.default_rng(0).normal([5, 0.3], 0.4, (20, 2)),
        integers=np.arange(count) < integers,
    )


def cases() -> dict[str, tuple[Callable[[], rb.Problem], dict[str, Any]]]:
    """By name, a problem and the options of its search."""
    found: dict[str, tuple[Callable[[], rb.Problem], dict[str, Any]]] = {}

    def add(name: str, problem: Callable[[], rb.Problem], evaluations: int, **options: Any) -> None:
        found[name] = problem, {"evaluations": evaluations, **options}

    for name in HARD_CASES:
        merge = partial(reference_case, name)
        add(f"proof: {name}", merge, 3000)
        add(f"policy: {name}", merge, 60, bounds="none")
        add(f"black box: {name}", lambda merge=merge: as_black_box(merge()), 300)
    for name, known in PUBLISHED.items():
        threshold = 0 if name in design_problems.PROBLEMS else global_problems.THRESHOLD
        problem = partial(known.problem, threshold)
        add(f"proof: {name}", problem, 10_000, tolerance=1e-4 * abs(known.optimum))
        if len(known.lower) <= 4:
            add(f"black box: {name}", lambda problem=problem: as_black_box(problem()), 300)
    for method in ("paper", "thresholded", "classical", "cover"):
        add(f"{method}: the merge", partial(reference_case, "paper"), 372, method=method)
    add("constants: camel", PUBLISHED["six-hump camel"].problem, 5000, bounds="lipschitz")
    add("proof: 6 waypoints, 3 whole", partial(waypoints, 6, 3), 5000)
    add("proof: 30 waypoints", partial(waypoints, 30), 1500)
    add("policy: 150 waypoints", partial(waypoints, 150), 1500, bounds="none")
    add("black box: 30 waypoints", lambda: as_black_box(waypoints(30)), 600)
    return found


def search(words: list[str], seeds: int) -> dict[str, list[Any]]:
    """By case: the first unsatisfied level, then the means of its excess, gap and work."""
    rows = {}
    for name, (build, options) in cases().items():
        if words and not any(word in name for word in words):
            continue
        problem, digest = build(), hashlib.sha256()
        results = [rb.solve(problem, seed=seed, progress=False, **options) for seed in range(seeds)]
        level = min(int(np.argmax(result.excess > 0)) for result in results)
        for result in results:
            digest.update(result.snapshot.evaluated.policies.tobytes() + result.gaps.tobytes())
        figures = [(x.risks[level], x.gaps[level], x.evaluations, x.enclosures) for x in results]
        rows[name] = [level, *np.mean(figures, axis=0).tolist(), digest.hexdigest()[:6]]
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the cases with one of these in their names")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--baseline", type=Path, help="a checkout of another release to compare")
    options = parser.parse_args()
    arguments = options.words, options.seeds
    runs = {"": search(*arguments)}
    if options.baseline:
        _, runs[", baseline"] = new_process.run(
            "bench_seeded", "search", *arguments, timeout=3600, package=options.baseline
        )
    rows = [[name + label, *runs[label][name]] for name in runs[""] for label in runs]
    header = ["case", "level", "risk", "gap", "evaluations", "boxes", "digest"]
    print(machine())
    print(tabulate(rows, header, floatfmt=("", "", ".7g", ".3g", ".0f", ".0f", "")))


if __name__ == "__main__":
    main()
