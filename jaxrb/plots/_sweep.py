"""What the lower rules gain as one rule's threshold is relaxed."""

import numpy as np
from matplotlib.axes import Axes

from jaxrb import InputError, Sweep
from jaxrb.plots._arguments import require
from jaxrb.plots._axes import axes_or_new, legend_above, with_unit
from jaxrb.plots._colours import COLOURS, GREY, MARKERS


def threshold_sweep(sweep: Sweep, *, ax: Axes | None = None) -> Axes:
    """Each lower rule's excess, with a bar down to its lower bound.

    The band holds the least possible excess at every threshold, also between those that were
    solved. It is missing, and the marker is hollow, where a higher rule is not satisfied.
    """
    require("sweep", sweep, Sweep)
    if not np.isfinite(sweep.excess).any():
        raise InputError("there is nothing to draw: the sweep found no feasible policy")
    ax, ticks = axes_or_new(ax), sweep.thresholds
    for number, name in enumerate(sweep.lower_rules):
        level, colour = sweep.rulebook.names.index(name), COLOURS[number % len(COLOURS)]
        excess, lower = sweep.excess[:, level], sweep.lower_bounds[:, level]
        exact, marker = sweep.is_exact[:, level], MARKERS[number % len(MARKERS)]
        label = with_unit(name, sweep.rulebook[name].unit)
        ax.plot(ticks, excess, color=colour, marker=marker, markerfacecolor="w", label=label)
        ax.plot(ticks[exact], excess[exact], marker, color=colour)
        ax.vlines(ticks, lower, excess, color=colour)
        for i in np.flatnonzero(exact[:-1]):
            band = ticks[i : i + 2], lower[i + 1], excess[i]
            ax.fill_between(*band, color=colour, alpha=0.15, linewidth=0)
    ax.fill_between([], [], color=GREY, alpha=0.3, label=f"the optimum ({sweep.evidence})")
    ax.set_xlabel(with_unit(f"threshold of {sweep.rule}", sweep.rulebook[sweep.rule].unit))
    ax.set_ylabel("excess risk")
    legend_above(ax, 3)
    return ax
