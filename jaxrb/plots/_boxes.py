"""The cover: the boxes that may still hold an optimal policy."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba

from jaxrb import InputError, Problem, Result, Rule
from jaxrb.plots._arguments import require_result_of, shown_coordinates
from jaxrb.plots._axes import axes_or_new, legend_above, literal, with_unit
from jaxrb.plots._colours import BLACK, BLUE, GREY, SKY, VERMILION

CONTOUR_POINTS, CURVE_POINTS = 121, 2001
# Beyond this many boxes, vector formats get an image of them instead of each outline.
VECTOR_BOXES = 5000
# A box around one whole number would have no width.
INTEGER_PAD = 0.1


def cover(
    problem: Problem,
    result: Result,
    *,
    rule: str | None = None,
    coordinates: tuple[int, int] = (0, 1),
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The cover and the best policy, over a rule's risk if there are at most two variables.

    Args:
        rule: whose risk to draw; by default the first that is not satisfied, or else the last.
            A black box is evaluated on a grid only if a rule is named.
        coordinates: the two entries of the flat policy that the cover is projected on.
        labels: a name, with its unit, for each entry of the flat policy.
    """
    require_result_of(problem, result)
    space, names = problem.space, problem.rulebook.names
    shown, labels = shown_coordinates(space.size, coordinates, labels)
    if rule is not None and space.size > 2:
        raise InputError(f"a rule's risk can be drawn over 1 or 2 variables, not {space.size}")
    if rule is None and space.size <= 2 and problem.oracle.is_cheap:
        rule = names[int(np.argmax(result.excess > 0)) if result.excess.any() else -1]
    drawn = None if rule is None else problem.rulebook[rule]

    ax = axes_or_new(ax, (5.2, 4.4))
    _draw_boxes(
        ax, result, shown, space.integers, "cover" if space.size <= 2 else "cover, projected"
    )
    ax.set_xlabel(literal(labels[shown[0]]))
    best = space.flatten("policy", result.policy)[shown] if result.feasible else None
    if space.size == 1:
        ax.update_datalim([(space.lower[0], 0), (space.upper[0], 0)], updatey=False)
        if drawn:
            _draw_curve(ax, problem, drawn)
        if best is not None:
            best = np.append(best, result.risks[names.index(drawn.name)] if drawn else 0)
    else:
        ax.set_ylabel(literal(labels[shown[1]]))
        pad = INTEGER_PAD * space.integers
        ax.update_datalim(np.array([space.lower - pad, space.upper + pad])[:, shown])
        ax.margins(0)
        if drawn and space.width.all():
            _draw_contours(ax, problem, drawn, shown)
    if best is not None:
        ax.plot(
            *best,
            "*",
            color=VERMILION,
            ms=13,
            mec="w",
            clip_on=False,
            zorder=4,
            label="best policy",
        )
    ax.set_xmargin(0)
    ax.locator_params(nbins=5)
    ax.autoscale_view()
    legend_above(ax, 2)
    return ax


def _draw_boxes(
    ax: Axes, result: Result, shown: list[int], integers: np.ndarray, label: str
) -> None:
    pad = INTEGER_PAD * integers
    lower, upper = (result.cover.lower - pad)[:, shown], (result.cover.upper + pad)[:, shown]
    if len(shown) == 1:
        lower, upper = np.insert(lower, 1, 0, axis=1), np.insert(upper, 1, 1, axis=1)
    # Many boxes share one projection.
    corners = np.unique(np.hstack([lower, upper]), axis=0)
    boxes = PolyCollection(
        list(corners[:, [[0, 1], [2, 1], [2, 3], [0, 3]]]),
        facecolor=to_rgba(SKY, 0.3),
        edgecolor=BLUE if len(shown) == 2 else SKY,
        linewidth=0.3,
        rasterized=len(corners) > VECTOR_BOXES,
        transform=ax.transData if len(shown) == 2 else ax.get_xaxis_transform(),
        label=f"{label}: {100 * result.cover_fraction:.3g}% of the box",
    )
    ax.add_collection(boxes, autolim=False)


def _draw_curve(ax: Axes, problem: Problem, rule: Rule) -> None:
    ticks = np.linspace(problem.space.lower, problem.space.upper, CURVE_POINTS)
    points = problem.space.rounded(ticks)
    ax.plot(ticks[:, 0], problem.risks(points, rule.name), color=BLACK, linewidth=1)
    ax.axhline(rule.threshold, color=BLACK, linestyle="--", linewidth=1, label="threshold")
    ax.set_ylabel(with_unit(f"risk of {rule.name}", rule.unit))


def _draw_contours(ax: Axes, problem: Problem, rule: Rule, shown: list[int]) -> None:
    ticks = np.linspace(problem.space.lower, problem.space.upper, CONTOUR_POINTS)
    grid = np.stack(np.meshgrid(*ticks.T), axis=-1)
    points = problem.space.rounded(grid.reshape(-1, 2))
    risks = problem.risks(points, rule.name).reshape(grid.shape[:2])
    finite = risks[np.isfinite(risks)]
    if not len(finite) or finite.min() == finite.max():
        return
    surface = grid[..., shown[0]], grid[..., shown[1]], np.ma.masked_invalid(risks)
    # Quantiles spread the lines over the picture, however steep its edges are.
    quantiles = np.quantile(finite, [0.1, 0.3, 0.5, 0.7, 0.9])
    levels = np.unique([float(f"{value:.3g}") for value in quantiles])
    # A contour along the edge of a plateau would only trace the grid.
    levels = levels[levels > finite.min()]
    lines = ax.contour(*surface, levels, colors=GREY, linewidths=0.7, linestyles="-")
    ax.clabel(lines, fmt="%g", fontsize="x-small", colors=BLACK)
    label = with_unit(f"risk of {rule.name}", rule.unit)
    ax.plot([], [], color=GREY, linewidth=0.7, label=label)
    if finite.min() < rule.threshold < finite.max():
        ax.contour(*surface, [rule.threshold], colors=BLACK, linestyles="--")
        ax.plot([], [], "--", color=BLACK, label=f"threshold {rule.threshold:g}")
