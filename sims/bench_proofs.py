"""The four hard merge cases: the best policy in 5 s, and gap against time for both bounds."""

import argparse
import csv
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from timing import machine, reference_case

import jaxrb as rb
from jaxrb.tables import number, text_table

# The first unsatisfied rule, and its least excess in two CMA-ES runs of 3,500 evaluations a level.
BEST_KNOWN = {
    "strict_comfort": ("comfort", 0.2677),
    "gentle_braking": ("rear_braking", 0.2211),
    "tight_gap": ("headway", 0.6435),
    "blocked": ("collision", 1.9727),
}


def history(result: rb.Result, level: int) -> tuple[np.ndarray, np.ndarray]:
    trace = result.trace
    here = trace.level == level
    return trace.seconds[here], (trace.upper - trace.lower)[here]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "output")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    figure, panels = plt.subplots(1, 4, figsize=(13, 3.2), sharey=True, layout="constrained")
    rows, records = [], [("case", "bounds", "seconds", "gap")]
    for (name, (rule, known)), panel in zip(BEST_KNOWN.items(), panels, strict=True):
        problem = reference_case(name)
        level = problem.rulebook.names.index(rule)
        quick = rb.solve(problem, seconds=5)
        runs = {
            b: rb.solve(problem, seconds=options.seconds, bounds=b) for b in ("auto", "lipschitz")
        }
        proved = runs["auto"]
        if (
            proved.lower_bounds[level] > known
            or proved.excess[:level].any()
            or quick.excess[:level].any()
        ):
            raise AssertionError(f"{name} contradicts its best known policy:\n{proved}")
        for (bounds, result), style in zip(runs.items(), ("-", "--"), strict=True):
            seconds, gaps = history(result, level)
            records += [(name, bounds, *point) for point in zip(seconds, gaps, strict=True)]
            panel.loglog(seconds, gaps, style, drawstyle="steps-post", label=result.evidence[level])
        panel.set(title=f"{name}: {rule}", xlabel="time (s)", xlim=(0.05, 1.2 * options.seconds))
        panel.legend(title="bounds")
        excess = known, quick.excess[level], proved.excess[level], proved.lower_bounds[level]
        gaps = [number(result.gaps[level], round_up=True) for result in runs.values()]
        work = f"{proved.seconds:.1f}", f"{quick.compile_seconds + proved.compile_seconds:.0f}"
        rows.append(
            [name, *(f"{value:.4f}" for value in excess), *gaps, proved.evidence[level], *work]
        )
    header = ["case", "best known", "in 5 s", "excess", "lower bound", "gap", "Lipschitz gap"]
    print(machine())
    print(text_table([*header, "evidence", "s", "compile s"], rows))
    panels[0].set_ylabel("gap (the rule's unit)")
    figure.savefig(options.output / "gaps.png", dpi=120)
    with open(options.output / "gaps.csv", "w", newline="") as file:
        csv.writer(file).writerows(records)


if __name__ == "__main__":
    main()
