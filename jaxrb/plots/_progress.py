"""A search's trace: certificates and incumbents as the work goes on."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxrb import Problem, Result
from jaxrb._common import checks
from jaxrb.plots._arguments import require, require_result_of
from jaxrb.plots._axes import axes_or_new, legend_above, with_unit
from jaxrb.plots._colours import BLACK, COLOURS, GREY, MARKERS

Clock = Literal["seconds", "search_seconds", "evaluations", "iterations"]
CLOCK_LABELS = {
    "seconds": "oracle and search time (s)",
    "search_seconds": "search time (s)",
    "evaluations": "policies evaluated",
    "iterations": "boxes bisected",
}
HATCHED: dict[str, Any] = {"hatch": "////", "facecolor": "none", "linewidth": 0, "alpha": 0.5}


def certificates(
    problem: Problem, result: Result, *, against: Clock = "seconds", ax: Axes | None = None
) -> Axes:
    """Each level's upper (solid) and lower (dashed) certificate while it was worked on.

    The band between them is the gap, and a marker shows where the level was left. For the true
    risk, the hatched part is sampling error, and the dotted line is the policy's estimate.
    """
    require_result_of(problem, result)
    ax, clock = _timeline(result, against, ax)
    trace, units = result.trace, {rule.unit for rule in problem.rulebook}
    for level, rule in enumerate(problem.rulebook):
        active = trace.level == level
        if not active.any():
            continue
        # NaN breaks the line while another level has its turn, or no policy is known.
        lower, upper = (
            np.where(active & np.isfinite(values), values, np.nan)
            for values in (trace.lower, trace.upper)
        )
        colour = COLOURS[level % len(COLOURS)]
        ax.step(
            clock,
            upper,
            where="post",
            color=colour,
            marker=MARKERS[level % len(MARKERS)],
            markevery=np.flatnonzero(active & ~np.append(active[1:], False)).tolist(),
            # Satisfied levels often end on one spot; hollow markers of unlike size all show.
            markersize=11 - 2 * (level % 4),
            markerfacecolor="none",
            label=with_unit(f"{level + 1}. {rule.name}", rule.unit),
        )
        ax.step(clock, lower, where="post", color=colour, linestyle="--")
        ax.fill_between(clock, lower, upper, step="post", color=colour, alpha=0.15, linewidth=0)
        if result.draws is not None:
            least, estimate = np.where(active, np.transpose(result.snapshot.band), np.nan)
            ax.step(clock, estimate, where="post", color=colour, linestyle=":")
            ax.fill_between(clock, least, upper, step="post", edgecolor=colour, **HATCHED)
    if result.draws is not None:
        ax.plot([], [], color=GREY, linestyle=":", label="estimate")
        ax.fill_between([], [], edgecolor=GREY, label="sampling error", **HATCHED)
    if not np.any(trace.upper[np.isfinite(trace.upper)]) and not np.any(trace.lower):
        ax.set_ylim(-0.05, 1)
    ax.set_ymargin(0.08)
    unit = units.pop() if len(units) == 1 else "rule's unit"
    ax.set_ylabel("bounds on excess\n" + with_unit("risk", unit))
    if len(clock):
        legend_above(ax, 4 if ax.bbox.width > 5.5 * ax.figure.dpi else 2)
    return ax


def incumbents(result: Result, *, against: Clock = "seconds", ax: Axes | None = None) -> Axes:
    """The size of the incumbent set, which each finished level filters."""
    require("result", result, Result)
    ax, clock = _timeline(result, against, ax)
    ax.step(clock, result.trace.incumbents, where="post", color=BLACK)
    ax.set_ylabel("incumbents (policies)")
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return ax


def _timeline(result: Result, against: str, ax: Axes | None) -> tuple[Axes, np.ndarray]:
    label = CLOCK_LABELS[checks.one_of("clock", against, CLOCK_LABELS)]
    ax, clock = axes_or_new(ax), getattr(result.trace, against)
    ax.set_xlabel(label)
    ax.update_datalim([(0, 0)], updatey=False)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=clock.dtype.kind == "i"))
    return ax, clock
