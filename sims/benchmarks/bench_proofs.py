"""The four hard merges, each from a new process, until the first unsatisfied rule's gap is 0.01."""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

import new_process
import numpy as np
from tabulate import tabulate
from timing import HARD_CASES, machine, reference_case

import jaxrb as rb

GAP = 0.01


def prove(name: str, seconds: float, cache: str | None) -> dict[str, Any]:
    if cache:
        rb.enable_cache(cache)
    problem, history, start = reference_case(name), [], time.perf_counter()
    level = problem.rulebook.names.index(HARD_CASES[name][0])
    work = []

    def is_done(result: rb.Result) -> bool:
        work.append((result.enclosures, result.seconds))
        if result.excess[:level].any():
            return False
        history.append((time.perf_counter() - start, result.gaps[level]))
        return bool(result.gaps[level] <= GAP)

    result = rb.solve(problem, seconds=seconds, tolerance=GAP, callback=is_done, progress=False)
    if result.lower_bounds[level] > HARD_CASES[name][1] or result.evidence[level] != "proved":
        raise AssertionError(f"{name} contradicts its best known policy: {result}")
    # Steps of local search enclose nothing, and are left out of the pace.
    boxes, times = np.diff(work, axis=0).T
    pace = boxes.sum() / times[boxes > 0].sum()
    return result.to_dict() | {"level": level, "history": history, "pace": pace}


def compile_merge() -> float:
    problem, start = reference_case("paper"), time.perf_counter()
    problem.compile(progress=False)
    return time.perf_counter() - start


def first_enclosure() -> float:
    rulebook, start = rb.Rulebook([rb.Rule("size")]), time.perf_counter()
    rb.enclose(rb.Problem(lambda x, _: x[0], rulebook, lower=[0], upper=[1]), [[0]], [[1]])
    return time.perf_counter() - start


def one_off_costs(baseline: Path | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        first, later = (new_process.run("bench_proofs", "first_enclosure")[1] for _ in range(2))
        del os.environ["NUMBA_CACHE_DIR"]
    print(f"The prover: {first:.1f} s to compile once, and {later:.1f} s to load.")
    for package in {None, baseline}:
        new_process.run("bench_proofs", "first_enclosure", package=package)
    seconds = new_process.medians("bench_proofs", "compile_merge", baseline, rounds=3)
    print("compile() on the merge in seconds, then the baseline's:", seconds)


def median_runs(name: str, options: argparse.Namespace) -> dict[str, tuple[float, Any]]:
    """By contender, the wall time and the findings of its median run. They take turns."""
    with tempfile.TemporaryDirectory() as cache:
        contenders = {"": (None, None), ", cache warm": (None, cache)}
        if options.baseline:
            contenders[", baseline"] = options.baseline, None

        def run(package: Path | None, cache: str | None) -> tuple[float, Any]:
            arguments = name, options.seconds, cache
            return new_process.run("bench_proofs", "prove", *arguments, package=package)

        run(None, cache)
        rounds = [[run(*x) for x in contenders.values()] for _ in range(options.rounds)]
    by_wall = [dict(runs) for runs in zip(*rounds, strict=True)]
    walls = map(statistics.median_low, by_wall)
    return {label: (w, runs[w]) for label, runs, w in zip(contenders, by_wall, walls, strict=True)}


def main() -> None:
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--baseline", type=Path, help="a checkout of another release to compare")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "output")
    options, rows = parser.parse_args(), []
    options.output.mkdir(parents=True, exist_ok=True)
    print(machine())
    one_off_costs(options.baseline)
    figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    for name, (rule, _) in HARD_CASES.items():
        for label, (wall, found) in median_runs(name, options).items():
            bounds = (found[key][found["level"]] for key in ("excess", "lower_bounds", "gaps"))
            times = f"{wall:.1f}", f"{found['compile_seconds']:.1f}"
            work = f"{found['enclosures']:,}", f"{found['pace']:,.0f}"
            rows.append([name + label, *(f"{x:.4f}" for x in bounds), *times, *work])
            if not label:
                seconds, gaps = np.transpose(found["history"])
                axes.step(seconds + wall - seconds[-1], gaps, where="post", label=f"{name}: {rule}")
    header = ["case", "excess", "lower bound", "gap", "wall s", "compiling s", "boxes", "boxes/s"]
    print(tabulate(rows, header, disable_numparse=True))
    axes.set(xlabel="wall time from a new process (s)", ylabel="proved gap (the rule's unit)")
    axes.set(yscale="log", xlim=(0, None))
    axes.legend(loc="lower left", fontsize="small")
    figure.savefig(options.output / "gaps.png", dpi=120)


if __name__ == "__main__":
    main()
