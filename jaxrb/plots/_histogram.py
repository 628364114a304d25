"""How one rule's violation is spread over the scenarios."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxrb import CVaR, InputError, Problem, VaR
from jaxrb._common.types import Policy
from jaxrb.plots._arguments import flat_policy
from jaxrb.plots._axes import axes_or_new, legend_above, with_unit
from jaxrb.plots._colours import BLACK, GREEN, ORANGE, SKY, VERMILION

BINS = 30
DEFAULT_TAIL = 0.1


def violation_histogram(
    problem: Problem,
    policy: Policy,
    rule: str,
    *,
    tail: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A policy's violations of one rule, with the threshold, VaR and CVaR.

    `tail` defaults to the rule's own, or 0.1. If the rule's risk is neither of the two measures,
    it is marked as well. For fresh scenarios, pass `problem.replace(scenarios=fresh)`.
    """
    point = flat_policy(problem, policy)[None]
    drawn, samples = problem.rulebook[rule], problem.samples(point, rule)[0]
    weights = problem.probabilities
    if weights is not None:
        # The weights stay whole, since only then the measures know how they were rounded.
        samples = np.where(weights > 0, samples, samples[weights.argmax()])
    possible = samples if weights is None else samples[weights > 0]
    if failed := np.count_nonzero(~np.isfinite(possible)):
        raise InputError(f"{rule!r} is not finite in {failed} of {len(possible)} scenarios")
    if tail is None:
        tail = drawn.risk.tail if isinstance(drawn.risk, VaR | CVaR) else DEFAULT_TAIL
    var, cvar = VaR(tail), CVaR(tail)
    with jax.enable_x64(samples.dtype == np.float64):
        marks = [
            ("threshold", drawn.threshold, BLACK, "-"),
            (f"VaR({tail:g})", float(var(samples, weights)), ORANGE, "--"),
            (f"CVaR({tail:g})", float(cvar(samples, weights)), VERMILION, ":"),
        ]
    if not (isinstance(drawn.risk, VaR | CVaR) and drawn.risk.tail == tail):
        marks.append(("risk", float(problem.risks(point, rule)[0]), GREEN, "-."))

    ax = axes_or_new(ax)
    low, high = (float(pick(np.append(samples, drawn.threshold))) for pick in (np.min, np.max))
    edges = np.linspace(low, high if high > low else low + max(abs(low), 1), BINS + 1)
    ax.hist(samples.astype(float), edges.tolist(), weights=weights, color=SKY)
    for name, value, colour, dashes in marks:
        ax.axvline(value, color=colour, linestyle=dashes, label=f"{name} = {value:.3g}")
    ax.set_xlabel(with_unit(f"violation of {rule}", drawn.unit))
    ax.set_ylabel("scenarios" if weights is None else "probability")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    if weights is None:
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    elif weights.max() > 1000 * weights[weights > 0].min():
        ax.set_yscale("log")
    legend_above(ax, 2)
    return ax
