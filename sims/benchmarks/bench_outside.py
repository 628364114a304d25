"""Other people's problems, each from a new process: the gap of the last rule, and the time to it.

The file has functions that return problems, and BEST: by call, such as "convex(20)", the least
excess known of the last rule. Calls of `convex` are linear programs, and also go to cvxpy.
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
from jaxrb._common.tables import number

# The gap to reach: for a linear program, and for the others as a share of the best known excess.
LINEAR_GAP, SHARE = 1e-3, 0.05


def built(file: str, call: str) -> rb.Problem:
    return eval(call, runpy.run_path(file))


def prove(file: str, call: str, tolerance: float, seconds: float) -> dict[str, Any]:
    return rb.solve(
        built(file, call), tolerance=tolerance, seconds=seconds, progress=False
    ).to_dict()


def by_cvxpy(problem: rb.Problem) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "corridor.npz"
        np.savez(path, winds=problem.scenarios, thresholds=problem.rulebook.thresholds)
        return new_process.run("peers", "corridor", str(path))


def command_line(description: str, seconds: float) -> tuple[argparse.Namespace, dict[str, float]]:
    """The options, and the best known excess of each call that they choose."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("file")
    parser.add_argument("calls", nargs="*", help="default: all in BEST")
    parser.add_argument("--seconds", type=float, default=seconds)
    options = parser.parse_args()
    best = runpy.run_path(options.file)["BEST"]
    return options, {call: best[call] for call in options.calls or best}


def main() -> None:
    (options, best), rows = command_line(__doc__, seconds=60), []
    for call in best:
        is_linear = call.startswith("convex")
        tolerance = LINEAR_GAP if is_linear else SHARE * best[call]
        wall, found = new_process.run(
            "bench_outside", "prove", options.file, call, tolerance, options.seconds
        )
        excess, gap, peer = found["excess"][-1], found["gaps"][-1], "-"
        if is_linear:
            seconds, optimum = by_cvxpy(built(options.file, call))
            if not found["lower_bounds"][-1] <= optimum <= excess + 1e-5:
                raise AssertionError(f"{call} contradicts cvxpy's {optimum}: {found}")
            peer = f"{optimum:.5f} in {seconds:.1f} s"
        basis = found["evidence"][-1] if not any(found["excess"][:-1]) else "a higher rule is open"
        values = (
            f"{best[call]:.4g}",
            f"{excess:.5f}",
            number(gap, round_up=True),
            f"{gap / excess:.1%}",
        )
        times = f"{wall:.1f}", f"{found['compile_seconds']:.1f}"
        rows.append([call, *values, basis, found["stop_reason"], *times, peer])
        print(*rows[-1], found["obstacles"], flush=True)
    header = ["problem", "best known", "excess", "gap", "share", "rests on", "stop", "wall s"]
    print(machine())
    print(tabulate(rows, [*header, "compiling s", "cvxpy"], disable_numparse=True))


if __name__ == "__main__":
    main()
