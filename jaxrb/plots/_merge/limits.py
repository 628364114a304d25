"""The ego car's motion against its physical and comfort limits."""

from typing import Literal

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxrb import Problem
from jaxrb._common import checks
from jaxrb._common.types import Policy
from jaxrb.driving import MergeSimulator
from jaxrb.plots._axes import axes_or_new, legend_above, with_unit
from jaxrb.plots._colours import BLACK, BLUE, ORANGE
from jaxrb.plots._merge.replay import Replay

Quantity = Literal["speed", "acceleration", "curvature"]
UNITS: dict[Quantity, str] = {"speed": "m/s", "acceleration": "m/s²", "curvature": "1/m"}
# Highway curvatures are far below their limits, so that axis is logarithmic beyond this, in 1/m.
LINEAR_CURVATURE = 0.01


def merge_limits(
    problem: Problem, policy: Policy, quantity: Quantity, *, ax: Axes | None = None
) -> Axes:
    """Speed, acceleration or curvature over time, with its hard limits and those of comfort."""
    checks.one_of("quantity", quantity, UNITS)
    replay = Replay(problem, policy)
    motion, ax = replay.motion(), axes_or_new(ax)
    ax.plot(motion.time, getattr(motion, quantity), color=BLUE, label="ego")
    hard, comfortable = _limits(replay.simulator, quantity)
    span = motion.time[0], motion.time[-1]
    ax.hlines(hard, *span, color=BLACK, label="limit")
    if comfortable:
        ax.hlines(comfortable, *span, color=ORANGE, linestyle="--", label="comfort")
    if quantity == "curvature":
        ax.set_yscale("asinh", linear_width=LINEAR_CURVATURE)
        ax.set_yticks(LINEAR_CURVATURE * np.array([-10, -2, 0, 2, 10]))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.minorticks_off()
        ax.autoscale_view()
    ax.set(xlim=span, xlabel="time (s)", ylabel=with_unit(quantity, UNITS[quantity]))
    legend_above(ax, 3)
    return ax


def _limits(simulator: MergeSimulator, quantity: Quantity) -> tuple[list[float], list[float]]:
    hard, comfort = (jax.tree.map(float, simulator.numbers[x]) for x in ("limits", "comfort"))
    if quantity == "speed":
        return [hard["speed"]], []
    if quantity == "acceleration":
        return (
            [-hard["braking"], hard["acceleration"]],
            [-comfort["braking"], comfort["acceleration"]],
        )
    tightest = float(simulator.tightest_curvature())
    return [-tightest, tightest], [-comfort["curvature"], comfort["curvature"]]
