"""The paper's synthetic benchmark: gap and cover of five methods, at two thresholds.

python sims/paper/synthetic.py [--json] [--output DIR]
"""

import argparse
import json
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import jaxrb as rb
from jaxrb import plots
from jaxrb._common.tables import number, text_table
from jaxrb.plots._colours import BLUE, GREEN, GREY, ORANGE, VERMILION

THRESHOLDS = 0.0, 0.05
ITERATIONS, GRID_SIDE, LIPSCHITZ, AREA = 900, 30, 11.0, 4.0
# Each method's name in figures, colour and dashes.
METHODS = {
    "paper": ("Algorithm 1", BLUE, "-"),
    "classical": ("best-first, classical", ORANGE, "-"),
    "thresholded": ("best-first, thresholded", GREEN, "--"),
    "grid": ("grid (true error)", GREY, ":"),
    "proved": ("proved bounds", VERMILION, "-."),
}
# A logarithmic axis has no place for a gap of zero, so it turns linear below this.
SMALLEST_GAP = 1e-8


class Run(NamedTuple):
    """A method's gap and cover area after each step. The grid has no cover and no result."""

    iterations: np.ndarray
    gap: np.ndarray
    cover: np.ndarray | None = None
    result: rb.Result | None = None


def valley(policy: Any, scenario: None) -> Any:
    x, y = policy
    return (0.5 - x) ** 2 / 2 + (y - x**2) ** 2


def synthetic_problem(threshold: float) -> rb.Problem:
    rulebook = rb.Rulebook([rb.Rule("q", threshold=threshold, lipschitz=LIPSCHITZ)])
    return rb.Problem(valley, rulebook, lower=[-1.0, -1.0], upper=[1.0, 1.0], dtype="float64")


def run(problem: rb.Problem, method: Any) -> Run:
    if method == "grid":
        side = np.linspace(-1, 1, GRID_SIDE)
        risks = problem.risks(np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2), "q")
        # The least excess is known to be zero, so the best excess so far is the true error.
        excess = np.maximum(risks - problem.rulebook["q"].threshold, 0)
        return Run(np.arange(1, len(risks) + 1), np.minimum.accumulate(excess))
    if method == "proved":
        # As many evaluations as the other methods spend on their bisections.
        budget = 2 * ITERATIONS
        result = rb.solve(
            problem, method="cover", bounds="proved", evaluations=budget, progress=False
        )
    else:
        result = rb.solve(problem, method=method, iterations=ITERATIONS, progress=False)
    trace = result.trace
    return Run(trace.iterations, trace.upper - trace.lower, AREA * trace.cover_fraction, result)


def run_all() -> dict[float, dict[str, Run]]:
    problems = {threshold: synthetic_problem(threshold) for threshold in THRESHOLDS}
    return {
        t: {method: run(problem, method) for method in METHODS} for t, problem in problems.items()
    }


def final_figures(runs: dict[float, dict[str, Run]]) -> dict[str, dict[str, dict[str, Any]]]:
    return {
        f"{threshold:g}": {
            method: {
                "gap": float(found.gap[-1]),
                "cover": None if found.cover is None else float(found.cover[-1]),
            }
            for method, found in by_method.items()
        }
        for threshold, by_method in runs.items()
    }


def table(runs: dict[float, dict[str, Run]]) -> str:
    rows = [
        [
            f"{threshold:g}",
            METHODS[method][0],
            str(found.iterations[-1]),
            number(found.gap[-1]),
            "-" if found.cover is None else number(found.cover[-1]),
        ]
        for threshold, by_method in runs.items()
        for method, found in by_method.items()
    ]
    return text_table(["threshold", "method", "iterations", "gap", "cover area"], rows)


def convergence_figure(runs: dict[float, dict[str, Run]]) -> Figure:
    figure, axes = plt.subplots(
        2, 2, figsize=(9, 6), sharex=True, sharey="row", layout="constrained"
    )
    for (threshold, by_method), (gap, cover) in zip(runs.items(), axes.T, strict=True):
        for method, found in by_method.items():
            label, colour, dashes = METHODS[method]
            line = {"where": "post", "color": colour, "linestyle": dashes}
            gap.step(found.iterations, found.gap, label=label, **line)
            if found.cover is not None:
                cover.step(found.iterations, found.cover, **line)
        gap.set_title(f"threshold {threshold:g}")
        gap.set_yscale("symlog", linthresh=SMALLEST_GAP)
        gap.set(ylim=(-SMALLEST_GAP / 2, 30), yticks=[0, 1e-6, 1e-4, 1e-2, 1])
        cover.set(xlabel="iterations", ylim=(-0.1, AREA + 0.1))
    axes[0, 0].set_ylabel("gap (excess risk)")
    axes[1, 0].set_ylabel(f"cover area (the box has {AREA:g})")
    figure.legend(
        handles=axes[0, 0].lines,
        loc="outside upper center",
        ncols=5,
        frameon=False,
        fontsize="small",
    )
    return figure


def covers_figure(runs: dict[float, dict[str, Run]]) -> Figure:
    shown = "thresholded", "paper", "proved"
    figure, axes = plt.subplots(2, 3, figsize=(13, 8.5), layout="constrained")
    for (threshold, by_method), row in zip(runs.items(), axes, strict=True):
        problem = synthetic_problem(threshold)
        for method, ax in zip(shown, row, strict=True):
            if result := by_method[method].result:
                plots.cover(problem, result, labels=["x", "y"], ax=ax)
                ax.set_title(f"{METHODS[method][0]}, threshold {threshold:g}", pad=34, loc="left")
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Run the paper's synthetic benchmark.")
    parser.add_argument("--json", action="store_true", help="print only JSON")
    parser.add_argument(
        "--output", type=Path, default=Path(__file__).parents[1] / "output", metavar="DIR"
    )
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    runs = run_all()
    figures = json.dumps(final_figures(runs), indent=2)
    (options.output / "synthetic.json").write_text(figures + "\n")
    (options.output / "synthetic.txt").write_text(table(runs) + "\n")
    for name, draw in (("synthetic", convergence_figure), ("synthetic_covers", covers_figure)):
        figure = draw(runs)
        figure.savefig(options.output / f"{name}.png")
        plt.close(figure)
    print(figures if options.json else f"{table(runs)}\n\nFigures are in {options.output}")


if __name__ == "__main__":
    main()
