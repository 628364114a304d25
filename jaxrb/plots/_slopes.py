"""Where a rule's risk is steep."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from jaxrb import Audit, InputError, Problem
from jaxrb._common import checks
from jaxrb.plots._arguments import require, shown_coordinates
from jaxrb.plots._axes import axes_or_new, legend_above, literal, with_unit
from jaxrb.plots._colours import BLACK, BLUE, VERMILION

# Along each axis of one or two: for a simulator, and for a black box.
POINTS = {True: (1001, 101), False: (201, 31)}
DUAL_NORMS = {1: np.inf, 2: 2, np.inf: 1}


def lipschitz_map(
    problem: Problem,
    audit: Audit,
    rule: str,
    *,
    coordinates: Sequence[int] = (0, 1),
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The risk's local slope over one or two coordinates, with the others at the audit's witness.

    Without gradients, it is taken between the points of a grid, and so only along those
    coordinates. A black box is then evaluated 961 times, or 201 for one coordinate.

    Args:
        coordinates: entries of the flat policy.
        labels: a name, with its unit, for each entry of the flat policy.
    """
    require("problem", problem, Problem)
    require("audit", audit, Audit)
    space, unit = problem.space, problem.rulebook[rule].unit
    found = audit[checks.one_of("audited rule", rule, audit)]
    shown, labels = shown_coordinates(space.size, coordinates, labels, one_will_do=True)
    lower, upper = (space.lower, space.upper) if found.box is None else found.box
    if len(lower) != space.size:
        raise InputError(
            f"the audit is of {len(lower)} variables, and the problem has {space.size}"
        )
    if flat := [axis for axis in shown if lower[axis] == upper[axis]]:
        raise InputError(f"coordinate {flat[0]} is fixed at {lower[flat[0]]}, so it has no slope")
    witness, count = space.flatten("witness", found.risk_witness), POINTS[problem.oracle.is_cheap]
    ticks = [np.linspace(lower[i], upper[i], count[len(shown) - 1]) for i in shown]
    grid = np.tile(witness, (*map(len, ticks), 1))
    grid[..., shown] = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    points = space.rounded(grid.reshape(-1, space.size))
    if np.isnan(found.gradient):
        risks = problem.risks(points, rule).reshape(grid.shape[:-1])
        gradients = np.stack([np.gradient(risks, x, axis=i) for i, x in enumerate(ticks)], -1)
    else:
        gradients = np.reshape(problem.gradients(points, rule), grid.shape)[..., lower < upper]
    slopes = np.ma.masked_invalid(np.linalg.norm(gradients, DUAL_NORMS[found.norm], axis=-1))

    ax, name = axes_or_new(ax, (5.6, 4.4)), with_unit("slope", f"{unit} per policy unit".strip())
    in_use = f"{'given' if found.given else 'estimated'} constant: {found.in_use:.3g}"
    steepest = np.fmax(found.climbed_risk_gradient, found.close_pairs)
    if len(shown) == 1:
        ax.plot(ticks[0], slopes, color=BLUE)
        ax.axhline(found.in_use, color=BLACK, linestyle="--", label=in_use)
        ax.set_ylabel(name)
    else:
        _draw_surface(
            ax, ticks, slopes.T, max(steepest, slopes.filled(0).max()), found.in_use, name
        )
        ax.plot([], [], color=BLACK, linestyle="--", label=in_use)
        ax.set_ylabel(literal(labels[shown[1]]))
    place = [*witness[shown], steepest][:2]
    label = f"witness: {steepest:.3g}"
    ax.plot(*place, "*", color=VERMILION, ms=13, mec="w", clip_on=False, zorder=4, label=label)
    ax.set_xlabel(literal(labels[shown[0]]))
    ax.locator_params(nbins=5)
    legend_above(ax, 2, title=literal(f"{rule}: {found.verdict}"), alignment="left")
    return ax


def _draw_surface(
    ax: Axes, ticks: list[np.ndarray], slopes: np.ndarray, top: float, constant: float, name: str
) -> None:
    """The constant is a contour, and a mark on the scale."""
    scale = Normalize(0, 1.05 * max(top, constant) or 1)
    mesh = ax.pcolormesh(
        *ticks, slopes, cmap="Blues", shading="gouraud", rasterized=True, norm=scale
    )
    ax.figure.colorbar(mesh, ax=ax, label=name).ax.axhline(constant, color=BLACK, linestyle="--")
    if slopes.min() < constant < slopes.max():
        ax.contour(*ticks, slopes, [constant], colors=BLACK, linestyles="--", linewidths=1)
