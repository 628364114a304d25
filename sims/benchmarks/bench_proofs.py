"""The four hard merges, each from a new process, until the first unsatisfied rule's gap is 0.01."""

import argparse
import os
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
# Another release only runs for long enough to show its boxes per second.
BASELINE_SECONDS = 12


def prove(name: str, seconds: float) -> dict[str, Any]:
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
    # Steps of local search enclose nothing, and are left out of the pace.
    boxes, times = np.diff(work, axis=0).T
    pace = boxes.sum() / times[boxes > 0].sum()
    return result.to_dict() | {"level": level, "history": history, "pace": pace}


def load_kernels() -> float:
    from jaxrb._proofs.kernels.loading import kernels

    start = time.perf_counter()
    kernels(progress=False)
    return time.perf_counter() - start


def preparing() -> dict[str, float]:
    from jaxrb._proofs.prover import prover_of

    load_kernels()
    problem, times = reference_case("tight_gap"), {}
    # This compiles the oracle's tables, which is no part of a proof.
    problem.simulator("timing").model  # noqa: B018
    for rule, name in enumerate([*problem.rulebook.names, "constraints"]):
        start = time.perf_counter()
        prover_of(problem).prepare(rule if name != "constraints" else -1)
        times[name] = round(time.perf_counter() - start, 2)
    return times


def one_off_costs() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        first, later = (new_process.run("bench_proofs", "load_kernels")[1] for _ in range(2))
        del os.environ["NUMBA_CACHE_DIR"]
    print(f"Kernels: {first:.1f} s to compile once, and {later:.1f} s to load.")
    print("Preparing a proof, in seconds:", new_process.run("bench_proofs", "preparing")[1])


def main() -> None:
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compare", nargs="*", default=HARD_CASES, help="cases for the baseline")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--baseline", type=Path, help="a checkout of another release to compare")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "output")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    print(machine())
    one_off_costs()
    figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    rows, packages = [], {"": None} | ({"baseline": options.baseline} if options.baseline else {})
    for name, (rule, known) in HARD_CASES.items():
        for label, package in list(packages.items())[: 1 + (name in options.compare)]:
            wall, found = new_process.run(
                "bench_proofs",
                "prove",
                name,
                BASELINE_SECONDS if label else options.seconds,
                package=package,
            )
            excess, lower, gap = (
                found[key][found["level"]] for key in ("excess", "lower_bounds", "gaps")
            )
            if lower > known or found["evidence"][found["level"]] != "proved":
                raise AssertionError(f"{name} contradicts its best known policy: {found}")
            times = f"{wall:.1f}", f"{found['compile_seconds']:.1f}"
            work = f"{found['enclosures']:,}", f"{found['pace']:,.0f}"
            bounds = f"{excess:.4f}", f"{lower:.4f}", f"{gap:.4f}"
            rows.append([f"{name} {label}", *bounds, *times, *work])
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
