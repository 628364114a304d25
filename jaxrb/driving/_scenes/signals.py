"""Traffic lights and signs, where a lane enters a junction."""

import math
from collections.abc import Mapping
from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np

Turn = Literal["left", "straight", "right"]
Colour = Literal["green", "amber", "red", "off"]
ALL_TURNS: frozenset[Turn] = frozenset(("left", "straight", "right"))
# Even a light without an amber phase gives so many seconds' warning of red.
WARNING_SECONDS = 3.0


class Sign(IntEnum):
    """A lower one gives way to a higher one."""

    STOP = 0
    YIELD = 1
    NONE = 2
    PRIORITY = 3


class Signal(NamedTuple):
    """What a driver knows of a light: its colour, and in how many seconds red begins and ends."""

    colour: Colour
    red_from: float = math.inf
    red_until: float = math.inf


class TrafficLight(NamedTuple):
    """Its cycle starts at time step `offset`, and repeats in both directions."""

    colours: tuple[Colour, ...]
    durations: tuple[int, ...]
    """In time steps."""
    offset: int = 0

    def signal(self, step: int, seconds: float, is_known: bool) -> Signal:
        """With steps of so many seconds. Unless its cycle is known, red is taken to last."""
        ends = np.cumsum(self.durations * 3)
        now = (step - self.offset) % sum(self.durations)
        phase = int(np.searchsorted(ends, now, side="right"))
        colours, starts = (self.colours * 3)[phase:], np.append(0, ends[phase:-1] - now) * seconds
        if "red" not in colours:
            return Signal(colours[0])
        first = colours.index("red")
        after = (starts[i] for i in range(first, len(colours)) if colours[i] != "red")
        if is_known:
            return Signal(colours[0], float(starts[first]), float(next(after, math.inf)))
        is_warned = colours[0] == "amber" or starts[first] <= WARNING_SECONDS
        return Signal(colours[0], float(starts[first]) if is_warned else math.inf)


class Approach(NamedTuple):
    """What holds at the end of a lane that enters a junction, or has a light or a sign."""

    stop_line: complex | None = None
    """Its middle. Without one, drivers wait at the lane's end."""
    sign: Sign = Sign.NONE
    lights: tuple[tuple[int, frozenset[Turn]], ...] = ()
    """The id of each, and the turns that it is for."""
    turns: Mapping[int, Turn] | None = None
    """By successor. For any other, its shape decides."""
