"""What all plots share: colours, labels and new axes."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from jaxrb._common.checks import InputError

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, PURPLE = "#0072B2", "#E69F00", "#009E73", "#CC79A7"
VERMILION, SKY, GREY, BLACK = "#D55E00", "#56B4E9", "#777777", "#000000"
COLOURS = BLUE, ORANGE, GREEN, PURPLE, VERMILION, SKY
MARKERS = "o", "s", "^", "D", "v"


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 3.6)) -> Axes:
    """The caller's axes, or those of a new figure of this size in inches."""
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, got a {type(ax).__name__}")
    return ax


def literal(text: str) -> str:
    """A user's text, with no dollar sign left to start a formula."""
    return text.replace("$", r"\$")


def with_unit(quantity: str, unit: str) -> str:
    return literal(f"{quantity} ({unit})" if unit else quantity)


def legend_above(ax: Axes, columns: int, **options: Any) -> None:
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
