"""A convex problem of four levels, beside cvxpy. Each side runs from a new process.

The file has `problem(dtype=)`: the home battery whose formulas `peers.battery` repeats.
"""

import argparse
import runpy
import tempfile
from pathlib import Path
from typing import Any

import new_process
import numpy as np
from tabulate import tabulate
from timing import machine

import jaxrb as rb

TOLERANCE = 1e-3


def built(file: str, dtype: str, has_slack: bool) -> rb.Problem:
    problem = runpy.run_path(file)["problem"](dtype=dtype)
    rulebook = problem.rulebook
    for name in () if has_slack else rulebook.names:
        rulebook = rulebook.with_rule(name, slack=0)
    return problem.replace(rulebook=rulebook)


def prove(file: str, dtype: str, has_slack: bool) -> dict[str, Any]:
    problem = built(file, dtype, has_slack)
    return rb.solve(problem, tolerance=TOLERANCE, seconds=30, progress=False).to_dict()


def row(file: str, dtype: str, has_slack: bool) -> list[str]:
    wall, found = new_process.run("bench_battery", "prove", file, dtype, has_slack)
    thresholds, lower, excess = (
        np.array(found[x]) for x in ("thresholds", "lower_bounds", "excess")
    )
    with tempfile.TemporaryDirectory() as folder:
        path, scenarios = Path(folder, "battery.npz"), built(file, dtype, has_slack).scenarios
        np.savez(path, **scenarios, ceilings=thresholds + found["upper_bounds"])
        seconds, optima = new_process.run("peers", "battery", str(path))
    least = np.maximum(optima - thresholds, 0)
    outside = np.maximum(lower - least, least - excess).max()
    gaps = (f"{gap:.1e}" for gap in (excess - lower - found["slack"]).clip(0)[2:])
    times = f"{wall:.1f}", f"{seconds:.1f}", f"{wall / seconds:.1f}"
    return [dtype, str(has_slack), *gaps, f"{outside:.1e}", found["stop_reason"], *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    file = parser.parse_args().file
    rows = [row(file, dtype, slack) for dtype in ("float64", "float32") for slack in (True, False)]
    header = ["precision", "slack", "bill's gap beyond slack", "wear's gap", "cvxpy outside by"]
    print(machine())
    print(tabulate(rows, [*header, "stop", "wall s", "cvxpy s", "ratio"], disable_numparse=True))


if __name__ == "__main__":
    main()
