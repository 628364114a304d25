"""One rule's Lipschitz audit."""

import numpy as np
from matplotlib.axes import Axes

from jaxrb import Audit, Problem
from jaxrb._common import checks
from jaxrb.plots._arguments import require
from jaxrb.plots._axes import axes_or_new, legend_above, literal, with_unit
from jaxrb.plots._colours import BLACK, BLUE, GREEN, ORANGE, VERMILION


def lipschitz_audit(problem: Problem, audit: Audit, rule: str, *, ax: Axes | None = None) -> Axes:
    """The slope that random pairs find, beside steeper findings and the constant in use.

    The constant is too small if the steepest slope of the risk lies above it. Pairs and the
    steepest scenario measure single scenarios, which may be steeper without harm.
    """
    require("problem", problem, Problem)
    require("audit", audit, Audit)
    unit, found = problem.rulebook[rule].unit, audit[checks.one_of("audited rule", rule, audit)]
    ax, pairs = axes_or_new(ax), np.arange(1, len(found.by_pairs) + 1)
    ax.step(
        pairs,
        found.by_pairs,
        where="post",
        color=BLUE,
        marker="o",
        markevery=[-1],
        label=f"random pairs: {found.sampled:.3g}",
    )
    of_risk = np.fmax(found.climbed_risk_gradient, found.close_pairs)
    for name, slope, colour, dashes in (
        ("given constant" if found.given else "estimated constant", found.in_use, BLACK, "-"),
        ("steepest scenario", found.gradient, ORANGE, "--"),
        ("steepest risk", of_risk, VERMILION, ":"),
        ("proved for the risk", found.proved, GREEN, "-."),
    ):
        if np.isfinite(slope):
            ax.axhline(slope, color=colour, linestyle=dashes, label=f"{name}: {slope:.3g}")
    slopes = np.array([found.sampled, found.in_use, found.gradient, of_risk, found.proved])
    top = slopes[np.isfinite(slopes)].max() or 1
    ax.set(xscale="log", xlabel="random pairs of policies", ylim=(-0.04 * top, 1.08 * top))
    ax.set_ylabel(with_unit("slope", f"{unit} per policy unit".strip()))
    legend_above(ax, 2, title=literal(f"{rule}: {found.verdict}"), alignment="left")
    return ax
