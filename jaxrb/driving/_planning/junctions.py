"""The ways through junctions, and who gives way to whom. Traffic keeps to the right."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxrb.driving._scenes.scene import Lane
from jaxrb.driving._scenes.shapes import headings, stations, wrapped
from jaxrb.driving._scenes.signals import Approach, Sign, Signal, Turn

# A way ends after so many metres, or at the next junction.
WAY_LENGTH = 35
# In radians: a way that bends more is a turn; two that start nearer in heading are side by side;
# and two that start further apart are opposite.
TURNING, ALONGSIDE, OPPOSITE = 0.6, 0.5, 2.4


class Way(NamedTuple):
    """From the end of one lane onto the next."""

    lanes: tuple[int, ...]
    line: np.ndarray
    """From that end, at each metre."""
    heading: float
    """At its start."""
    turn: Turn
    """By its shape, since maps often label turns wrongly. Only lights go by the label."""
    approach: Approach | None
    stop_line: float
    """The metres from its start, mostly 0 or fewer."""
    lights: tuple[int, ...]
    """One for fewer turns comes first, as an arrow overrules a full light."""

    @property
    def sign(self) -> Sign:
        return self.approach.sign if self.approach else Sign.NONE

    def signal(self, signals: Mapping[int, Signal]) -> Signal | None:
        """A light that is on takes the place of the signs."""
        return next((signals[x] for x in self.lights if signals[x].colour != "off"), None)

    def may_meet(self, other: "Way") -> bool:
        """Whether they are of one junction, and come from different roads."""
        is_signed = min(self.sign, other.sign) < Sign.NONE
        if self.lanes[0] in other.lanes or other.lanes[0] in self.lanes:
            return False
        if abs(wrapped(other.heading - self.heading)) < ALONGSIDE:
            return self.sign != other.sign
        return is_signed or bool(self.approach and other.approach)

    def gives_way_to(self, other: "Way", signals: Mapping[int, Signal]) -> bool:
        """By the lights, then by the signs, then to oncoming traffic and to that from the right."""
        ours, theirs = self.signal(signals), other.signal(signals)
        angle = wrapped(other.heading - self.heading)
        is_opposite = abs(angle) > OPPOSITE
        turns_across = is_opposite and self.turn == "left" and other.turn != "left"
        if theirs and theirs.colour == "red":
            return False
        if ours or theirs:
            return turns_across or not ours
        if self.sign != other.sign and max(self.sign, other.sign) > Sign.YIELD:
            return self.sign < other.sign
        return turns_across if is_opposite else angle > 0


class Junctions:
    def __init__(self, lanes: Mapping[int, Lane]) -> None:
        self.lanes, self.way = lanes, functools.cache(self._way)
        self.before: dict[int, list[int]] = {number: [] for number in lanes}
        for number, lane in lanes.items():
            for other in lane.successors:
                self.before[other].append(number)

    def near(self, point: complex) -> list[Way]:
        """Those that could cross a way which starts here."""
        return [
            self.way(number, onto)
            for number, lane in self.lanes.items()
            if abs(lane.centre[-1] - point) < 2 * WAY_LENGTH
            for onto in lane.successors
        ]

    def leading_to(self, way: Way, length: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """Lines up to so many metres before it, and its own. Each has the metres from its start."""
        found, growing = [(way.line, stations(way.line))], [(way.lanes[0], 0.0)]
        for number, end in growing:
            lane = self.lanes[number]
            metres = stations(lane.centre) - lane.length + end
            found.append((lane.centre[metres > -length - 2], metres[metres > -length - 2]))
            if metres[0] > -length:
                seen = {each for each, _ in growing}
                growing += [(x, metres[0]) for x in self.before[number] if x not in seen]
        return found

    def _way(self, number: int, onto: int | None) -> Way:
        lane, chain = self.lanes[number], [] if onto is None else [onto]
        while chain and sum(self.lanes[x].length for x in chain) < WAY_LENGTH:
            last = self.lanes[chain[-1]]
            if last.approach or len(last.successors) != 1 or last.successors[0] in chain:
                break
            chain += last.successors
        line = np.concatenate([lane.centre[-1:], *(self.lanes[x].centre[1:] for x in chain)])
        line = np.interp(np.arange(min(stations(line)[-1], WAY_LENGTH) + 1), stations(line), line)
        heading, approach = float(headings(lane.centre)[-1]), lane.approach or Approach()
        bend = wrapped(headings(line)[-1] - heading) if len(line) > 1 else 0.0
        turn: Turn = "straight" if abs(bend) < TURNING else "left" if bend > 0 else "right"
        posted = turn if onto is None else (approach.turns or {}).get(onto, turn)
        stop_line = 0.0
        if approach.stop_line is not None:
            nearest = np.abs(lane.centre - approach.stop_line).argmin()
            rest = (approach.stop_line - lane.centre[nearest]) / np.exp(1j * headings(lane.centre))
            stop_line = float(stations(lane.centre)[nearest] + rest[nearest].real - lane.length)
        lights = sorted((len(turns), key) for key, turns in approach.lights if posted in turns)
        keys = tuple(key for _, key in lights)
        return Way((number, *chain), line, heading, turn, lane.approach, stop_line, keys)
