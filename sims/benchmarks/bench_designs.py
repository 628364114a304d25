"""Published design problems, each from a new process, until the proved gap is 0.1%."""

import argparse
from pathlib import Path
from typing import Any

import new_process
from design_problems import PROBLEMS
from tabulate import tabulate
from timing import machine

import jaxrb as rb

SHARE = 1e-3


def prove(name: str, seconds: float) -> dict[str, Any]:
    known = PROBLEMS[name]
    options = {"tolerance": SHARE * known.optimum, "seconds": seconds, "progress": False}
    return rb.solve(known.problem(threshold=0), **options).to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--baseline", type=Path, help="a checkout of another release to compare")
    options, rows = parser.parse_args(), []
    packages = {"": None} | ({", baseline": options.baseline} if options.baseline else {})
    for name, known in PROBLEMS.items():
        for label, package in packages.items():
            arguments = "bench_designs", "prove", name, options.seconds
            wall, found = new_process.run(*arguments, package=package)
            (cost,), (lower,), (gap,) = (found[x] for x in ("excess", "lower_bounds", "gaps"))
            # The optima are published to five digits or more.
            if lower > known.optimum * (1 + 5e-5):
                raise AssertionError(f"{name} contradicts its published optimum: {found}")
            values = f"{known.optimum:.7g}", f"{cost:.7g}", f"{gap / known.optimum:.3%}"
            work = f"{found['enclosures']:,}", f"{found['seconds']:.1f}", f"{wall:.1f}"
            rows.append([name + label, str(len(known.lower)), *values, *work])
    print(machine())
    header = ["problem", "d", "published", "found", "proved gap", "boxes", "search s", "wall s"]
    print(tabulate(rows, header, disable_numparse=True))


if __name__ == "__main__":
    main()
