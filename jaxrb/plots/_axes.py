"""What all plots share: new axes, labels and legends."""

from collections.abc import Callable

import matplotlib.pyplot as plt
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxrb import InputError


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 3.6)) -> Axes:
    """The caller's axes, or those of a new figure of this size in inches."""
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, got a {type(ax).__name__}")
    return ax


def animation(
    ax: Axes, show: Callable[[int], list[Artist]], frames: int, seconds: float
) -> FuncAnimation:
    """In real time, for frames that are so many seconds apart."""
    return FuncAnimation(ax.figure.figure, show, frames, interval=round(1000 * seconds))


def literal(text: str) -> str:
    """A user's text, with no dollar sign left to start a formula."""
    return text.replace("$", r"\$")


def with_unit(quantity: str, unit: str) -> str:
    return literal(f"{quantity} ({unit})" if unit else quantity)


def legend_above(ax: Axes, columns: int, **options: object) -> None:
    """A legend in the title's place, where no data can run under it."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        borderaxespad=0,
        borderpad=0.1,
        columnspacing=1.2,
        frameon=False,
        fontsize="small",
        **options,
    )
