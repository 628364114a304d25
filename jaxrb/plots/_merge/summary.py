"""A solved merge on one page."""

import textwrap

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from jaxrb import Problem, Result
from jaxrb.plots._arguments import require_result_of
from jaxrb.plots._axes import literal, with_unit
from jaxrb.plots._histogram import violation_histogram
from jaxrb.plots._merge.limits import UNITS, merge_limits
from jaxrb.plots._merge.replay import Replay
from jaxrb.plots._merge.road import merge_road
from jaxrb.plots._progress import certificates

# These outputs of the simulator are the same in every scenario.
OF_EGO_ALONE = {"comfort_acceleration", "comfort_curvature"}


def merge_summary(problem: Problem, result: Result) -> Figure:
    """The verdict, certificates, worst scenario, motion, and the violations that vary by chance."""
    require_result_of(problem, result)
    policy = Replay(problem, result.policy).policy
    figure = plt.figure(figsize=(11.7, 10), layout=ConstrainedLayoutEngine(w_pad=0.1, h_pad=0.07))
    figure.suptitle(literal(textwrap.fill(result.verdict, 120)))
    rows = figure.add_gridspec(4, 1, height_ratios=[1, 1.1, 0.9, 1])
    top, road, motion, spread = (figure.add_subfigure(rows[row]) for row in range(4))
    table, progress = top.subplots(1, 2, width_ratios=[1.25, 1])
    _draw_table(table, problem, result)
    certificates(problem, result, ax=progress)
    merge_road(problem, policy, ax=road.subplots())
    for quantity, ax in zip(UNITS, motion.subplots(1, len(UNITS)), strict=True):
        merge_limits(problem, policy, quantity, ax=ax)
    sampled = [rule.name for rule in problem.rulebook if not OF_EGO_ALONE.issuperset(rule.sources)]
    for index, name in enumerate(sampled):
        violation_histogram(
            problem, policy, name, ax=spread.add_subplot(1, len(sampled), index + 1)
        )
    return figure


def _draw_table(ax: Axes, problem: Problem, result: Result) -> None:
    risk = "estimate" if result.draws else "risk" if result.confidence is None else "risk bound"
    rows = [
        [with_unit(rule.name, rule.unit), *cells[:5]]
        for rule, (_, *cells) in zip(problem.rulebook, result.table()[1], strict=True)
    ]
    table = ax.table(
        rows,
        colLabels=["rule", risk, "threshold", "excess", "gap", "rests on"],
        colWidths=[1.9, 1, 1, 1, 1, 1],
        cellLoc="left",
        colLoc="left",
        edges="horizontal",
        bbox=(0, 0, 1, 1),  # type: ignore[arg-type]
    )
    table.auto_set_font_size(False)
    table.set_fontsize(9)
    ax.set_title(
        f"Policies evaluated: {result.evaluations:,}. Boxes enclosed: {result.enclosures:,}.\n"
        f"Stopped after {result.seconds:.3g} s: {result.stop_reason.name.lower()}.",
        loc="left",
        size="medium",
    )
    ax.set_axis_off()
