"""The law along one route: limits, lines, where to stop, and where other ways cross it.

Stations are those of the ego's rear axle.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxrb.driving._geometry import vehicle
from jaxrb.driving._planning.junctions import Junctions, Way
from jaxrb.driving._planning.reference_path import BEHIND, OFFSETS, ReferencePath, braking_toward
from jaxrb.driving._planning.route import Section
from jaxrb.driving._scenes.scene import Lane, RoadUsers
from jaxrb.driving._scenes.shapes import as_pairs, headings, inside, resampled
from jaxrb.driving._scenes.signals import Sign, Signal

# Ahead of a lower limit, the allowed speed falls at this rate. Where there is none, it is this.
LIMIT_BRAKING, NO_LIMIT = 2.5, 2 * vehicle.MAX_SPEED
# The offset of a solid line that is not there. One so far inside a lane is a flaw of the map.
NO_LINE, INSIDE_LANE = 100.0, 0.4
# Two ways conflict where they are this close. If that lasts so many metres, they merge, and it only
# counts who gets there first.
CONFLICT_WIDTH, MERGING = 2.4, 14
# A road user claims its right of way from so many metres before, this near a lane's centre, and
# above this speed.
CLAIM_DISTANCE, CLAIM_WIDTH, CLAIM_SPEED = 100.0, 1.8, 1.0


class LawWindow(NamedTuple):
    """The law at whole stations."""

    allowed_speed: np.ndarray
    oncoming_left: np.ndarray
    """The offset at which lanes begin that run the other way, as is `oncoming_right`."""
    oncoming_right: np.ndarray
    solid_lines: np.ndarray
    """The offsets of the nearest two on each side, (stations, 4)."""


class Stop(NamedTuple):
    way: Way
    station: float
    """At which the ego's front is on the line."""


class Conflict(NamedTuple):
    """Where another way crosses or joins the route."""

    own: Way
    other: Way
    zone: tuple[float, float]
    """The stations between which the ego is in it."""
    their_zone: tuple[float, float]
    """In metres from the other way's start."""
    points: np.ndarray
    """Of the lanes that lead to it, with their `directions` and their `metres` from that start."""
    directions: np.ndarray
    metres: np.ndarray

    def windows(self, users: RoadUsers) -> np.ndarray:
        """The seconds until each who is heading for it enters and leaves, at its present speed."""
        users = users.take(users.speed > CLAIM_SPEED)
        nearest = np.abs(users.position[:, None] - self.points).argmin(axis=1)
        local = (users.position - self.points[nearest]) / self.directions[nearest]
        is_aligned = (np.exp(1j * users.heading) / self.directions[nearest]).real > 0.7
        ahead = np.array(self.their_zone) - (self.metres[nearest] + local.real)[:, None]
        seconds = (ahead + np.outer(users.length, [-0.5, 0.5])) / users.speed[:, None]
        return seconds[is_aligned & (np.abs(local) < CLAIM_WIDTH) & (seconds[:, 1] > 0)]


class RouteLaw:
    """`ends` has the station at which each section of the route ends."""

    def __init__(
        self, junctions: Junctions, route: list[Section], path: ReferencePath, ends: np.ndarray
    ) -> None:
        lanes = junctions.lanes
        limits = np.array([min(lanes[n].speed_limit for n in section) for section in route])
        self._limits, self._ends = np.minimum(limits, NO_LIMIT), ends
        body = np.arange(-1, vehicle.FRONT + 1, 0.5)[:, None]
        self.posted = self.speed_limit(path.stations + body).min(axis=0)
        """The lowest limit that any part of the ego is under."""
        allowed = braking_toward(self.posted, LIMIT_BRAKING)
        left, right = _oncoming(lanes, path)
        self.columns = LawWindow(allowed, left, right, _solid_lines(lanes, path))
        ways = list(_ways(junctions, route, ends))
        self.stops = [
            Stop(way, start + way.stop_line - vehicle.FRONT)
            for way, start in ways
            if way.lights or way.sign == Sign.STOP
        ]
        self.conflicts = [x for pair in ways for x in _conflicts(junctions, path, *pair)]

    def speed_limit(self, stations: np.ndarray) -> np.ndarray:
        return self._limits[np.searchsorted(self._ends[:-1], stations)]

    def window(self, stations: np.ndarray) -> LawWindow:
        return LawWindow(*(column.take(stations, axis=0, mode="clip") for column in self.columns))

    def claims(
        self, station: float, reach: float, users: RoadUsers, signals: Mapping[int, Signal]
    ) -> np.ndarray:
        """A zone and a window for each who has priority within reach, the soonest first."""
        rows = [
            (*conflict.zone, *window)
            for conflict in self.conflicts
            if conflict.zone[0] - reach < station < conflict.zone[1]
            and conflict.own.gives_way_to(conflict.other, signals)
            for window in conflict.windows(users)
        ]
        return np.reshape(sorted(rows, key=lambda row: row[2]), (-1, 4))


def _ways(
    junctions: Junctions, route: list[Section], ends: np.ndarray
) -> Iterator[tuple[Way, float]]:
    """With the station of each one's start. The ego may already be on one."""
    for number in junctions.before[route[0][-1]]:
        if junctions.lanes[number].approach:
            yield junctions.way(number, route[0][-1]), 2 * BEHIND
    following = [*(section[0] for section in route[1:]), None]
    for section, onto, end in zip(route, following, ends, strict=True):
        yield junctions.way(section[-1], onto), float(end)


def _conflicts(
    junctions: Junctions, path: ReferencePath, own: Way, start: float
) -> Iterator[Conflict]:
    def run(is_close: np.ndarray) -> tuple[float, float]:
        first = int(is_close.argmax())
        length = int(np.append(is_close[first:], False).argmin())
        is_merging = length >= MERGING or first + length == len(is_close)
        return first - 0.5, first + (1 if is_merging else length)

    line = path.place(start + np.arange(len(own.line)), 0)
    for other in filter(own.may_meet, junctions.near(own.line[0])):
        if (are_close := np.abs(line[:, None] - other.line) < CONFLICT_WIDTH).any():
            first, last = run(are_close.any(axis=1))
            # A ramp or a roundabout's entry overlaps the other road before its own end.
            first = min(first, own.stop_line) if first < 1 else first
            zone = start + first - vehicle.FRONT, start + last + vehicle.LENGTH - vehicle.FRONT
            lines = [x for x in junctions.leading_to(other, CLAIM_DISTANCE) if len(x[0]) > 1]
            points, metres = map(np.concatenate, zip(*lines, strict=True))
            directions = np.exp(1j * np.concatenate([headings(line) for line, _ in lines]))
            yield Conflict(own, other, zone, run(are_close.any(axis=0)), points, directions, metres)


def _oncoming(lanes: Mapping[int, Lane], path: ReferencePath) -> list[np.ndarray]:
    """A place that some other lane covers too is lawful, and so is passing a fixed obstacle."""
    points, facing = path.points[path.mapped], np.exp(1j * path.heading[path.mapped])
    against, along = np.zeros((2, len(points), len(OFFSETS)), bool)
    for lane in lanes.values():
        apart = np.abs(points[:, None] - lane.centre[:: max(len(lane.centre) // 200, 1)])
        if len(rows := np.flatnonzero(apart.min(axis=1) < OFFSETS[-1] + lane.length / 200)):
            nearest = apart[rows].argmin(axis=1) * max(len(lane.centre) // 200, 1)
            is_against = (np.exp(1j * headings(lane.centre)[nearest]) / facing[rows]).real < -0.5
            is_on = inside([lane.outline], path.place(path.mapped[rows, None], OFFSETS))
            against[rows] |= is_on & is_against[:, None]
            along[rows] |= is_on & ~is_against[:, None]
    is_lawful = ~against | along | path.is_detour[:, None]
    return [side * path.edge(is_lawful, side, 1) for side in (1, -1)]


def _solid_lines(lanes: Mapping[int, Lane], path: ReferencePath) -> np.ndarray:
    from scipy.spatial import KDTree

    found = np.full((len(path.stations), 4), NO_LINE)
    edges = [resampled(edge, 0.5) for lane in lanes.values() for edge in lane.solid_edges]
    if not edges:
        return found
    points, heading = np.concatenate(edges), np.concatenate(list(map(headings, edges)))
    apart, rows = KDTree(as_pairs(path.points)).query(as_pairs(points))
    is_kept = (apart < OFFSETS[-1]) & (np.abs(np.cos(heading - path.heading[rows])) > 0.7)
    is_kept[is_kept] = ~inside(map(_interior, lanes.values()), points[is_kept])
    rows, points = rows[is_kept], points[is_kept]
    offsets = ((points - path.points[rows]) * np.exp(-1j * path.heading[rows])).imag
    for first, side in ((0, 1), (2, -1)):
        nearest, beyond = np.full((2, len(found)), NO_LINE)
        is_here = side * offsets >= 0
        np.minimum.at(nearest, rows[is_here], side * offsets[is_here])
        # Two lanes share one line.
        is_here &= side * offsets > nearest[rows] + 1
        np.minimum.at(beyond, rows[is_here], side * offsets[is_here])
        found[:, first], found[:, first + 1] = side * nearest, side * beyond
    return found


def _interior(lane: Lane) -> np.ndarray:
    across = lane.left - lane.right
    inset = across * np.minimum(INSIDE_LANE / np.maximum(np.abs(across), 1e-9), 0.5)
    return np.concatenate([lane.left - inset, (lane.right + inset)[::-1]])
