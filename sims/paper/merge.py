"""The paper's highway merge: Algorithm 1 and the default method beside the published figures.

python sims/paper/merge.py [--output DIR] [--picture docs/images/merge.png]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jaxrb as rb
from jaxrb import driving, plots
from jaxrb._common.tables import number, text_table

SIMS = Path(__file__).parents[1]
# The paper's 370 or so oracle calls as a budget, which gives one run on any machine.
EVALUATIONS = 372
# From the paper's text; None where it gives no figure. Its scenarios are not published.
PUBLISHED: dict[str, list[float | None]] = {
    "initial excess": [0, 0.28, 0, 0.6],
    "upper certificate as the level starts": [0, 0.28, 0, 0.46],
    "final excess": [0, 0, 0, 0.40],
    "incumbents as the level ends": [1, 37, 10, None],
    "search time as the level ends (ms)": [0.01, 3.8, 15.6, 50.3],
    "oracle calls as the level ends": [None, None, None, 370],
}


def measured(problem: rb.Problem, result: rb.Result) -> dict[str, np.ndarray]:
    """Our counterparts of `PUBLISHED`, by level. NaN marks a level that was never reached."""
    trace = result.trace

    def by_level(column: np.ndarray, step: int) -> np.ndarray:
        parts = (column[trace.level == level] for level in range(len(result.rules)))
        return np.array([part[step] if len(part) else np.nan for part in parts])

    columns = (
        np.maximum(problem.risks([problem.initial])[0] - result.thresholds, 0),
        by_level(trace.upper, 0),
        result.excess,
        by_level(trace.incumbents, -1),
        by_level(1000 * trace.search_seconds, -1),
        by_level(trace.evaluations, -1),
    )
    return dict(zip(PUBLISHED, columns, strict=True))


def comparison(problem: rb.Problem, results: dict[str, rb.Result]) -> str:
    """Each published figure, with ours and its difference from the paper's in brackets."""
    ours = [measured(problem, result) for result in results.values()]
    rows = [
        [
            quantity,
            problem.rulebook.names[level],
            number(theirs),
            *(f"{number(x[quantity][level])} ({x[quantity][level] - theirs:+.3g})" for x in ours),
        ]
        for quantity, published in PUBLISHED.items()
        for level, theirs in enumerate(published)
        if theirs is not None
    ]
    return text_table(["figure", "level", "paper", *results], rows)


def trace_figure(problem: rb.Problem, result: rb.Result) -> Figure:
    figure, (top, bottom) = plt.subplots(2, figsize=(8, 5.5), sharex=True, layout="constrained")
    plots.certificates(problem, result, against="search_seconds", ax=top).set_xlabel("")
    plots.incumbents(result, against="search_seconds", ax=bottom)
    return figure


def overview_figure(problem: rb.Problem, result: rb.Result) -> Figure:
    figure = plt.figure(figsize=(9, 4.8), layout="constrained")
    rows = figure.add_gridspec(2, 1, height_ratios=[1.15, 1])
    above, below = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    plots.merge_road(problem, result.policy, ax=above.subplots())
    left, right = below.subplots(1, 2)
    plots.merge_limits(problem, result.policy, "acceleration", ax=left)
    plots.violation_histogram(problem, result.policy, "rear_braking", ax=right)
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Run the paper's highway merge.")
    parser.add_argument("--output", type=Path, default=SIMS / "output", metavar="DIR")
    parser.add_argument("--picture", type=Path, metavar="FILE", help="where the overview goes")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    problem = driving.merge_problem(
        driving.MergeConfig.from_toml(SIMS / "cases" / "paper.toml"),
        driving.load_scenarios(SIMS / "cases" / "scenarios.npz"),
    )
    counted = rb.solve(problem, method="paper", evaluations=EVALUATIONS, progress=False)
    timed = rb.solve(problem, method="paper", progress=False)
    default = rb.solve(problem, progress=False)
    printed = {"Algorithm 1, 50 ms": timed, f"Algorithm 1, {EVALUATIONS} evaluations": counted}
    sections = [
        "The paper's scenarios, constants and machine differ from ours. Brackets: ours - theirs.",
        comparison(problem, printed),
        *(
            f"{name}\n\n{result}"
            for name, result in (printed | {"Default method": default}).items()
        ),
    ]
    report = "\n\n".join(sections)
    (options.output / "merge.txt").write_text(report + "\n", encoding="utf-8")
    for path, figure in (
        (options.output / "merge_trace.png", trace_figure(problem, timed)),
        (options.output / "merge_trace_counted.png", trace_figure(problem, counted)),
        (options.output / "merge_summary.png", plots.merge_summary(problem, default)),
        (options.picture or options.output / "merge.png", overview_figure(problem, default)),
    ):
        figure.savefig(path)
        plt.close(figure)
    print(f"{report}\n\nFigures are in {options.output}")


if __name__ == "__main__":
    main()
