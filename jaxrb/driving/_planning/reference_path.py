"""The reference path and its Frenet frame: a station along it, and an offset to its left."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxrb.driving._geometry import vehicle
from jaxrb.driving._planning.axle_path import axle_path
from jaxrb.driving._scenes.scene import Lane, Scene, is_on
from jaxrb.driving._scenes.shapes import headings

# A plan sees so many points of the path, one for each metre, of which so many lie behind the ego.
WINDOW, BEHIND = 256, 8
# Where the road is looked for.
OFFSETS = np.linspace(-15, 15, 301)
# Offsets toward the centre of a bend stay within this share of its radius.
INSIDE_BEND = 0.7
# In metres: other lanes may be used this near a detour; the offsets to keep within are so far
# inside the own lanes, but at least so far from the path, and narrow by so much for each metre.
DETOUR, HALF_WIDTH, MIN_OFFSET, TAPER = 45.0, 0.9, 0.4, 0.15


class PathWindow(NamedTuple):
    """The path at whole stations."""

    x: np.ndarray
    y: np.ndarray
    cos: np.ndarray
    """Of its heading."""
    sin: np.ndarray
    curvature: np.ndarray
    left: np.ndarray
    """The offset of the road's edge, as is `right`."""
    right: np.ndarray
    leftmost: np.ndarray
    """The offset that the ego should keep within, as is `rightmost`; see `ReferencePath`."""
    rightmost: np.ndarray


class ReferencePath:
    """It runs straight on at both ends, so that every window is full. The lanes stop at `end`.

    The ego should keep to `own` lanes, except near `detours`, and leave one that ends while there
    is still room to steer.
    """

    def __init__(
        self, scene: Scene, line: np.ndarray, own: Iterable[Lane], detours: np.ndarray
    ) -> None:
        smooth = axle_path(line)
        first, last = np.exp(1j * headings(smooth)[[0, -1]])
        before, after = np.arange(-2 * BEHIND, 0), np.arange(1, 2 * WINDOW)
        self.points = np.concatenate(
            [smooth[0] + first * before, smooth, smooth[-1] + last * after]
        )
        self.stations = np.arange(len(self.points))
        self.heading = headings(self.points)
        self.curvature = np.gradient(self.heading)
        last_mapped = len(before) + len(smooth)
        self.end = self.project(line[-1], last_mapped - 2, last_mapped + BEHIND)[0]
        self.mapped = self.stations[len(before) + 1 : len(before) + max(len(smooth) - 1, 2)]
        grid = self.place(self.mapped[:, None], OFFSETS)
        is_road, is_own = scene.is_on_road(grid), is_on(own, grid)
        self.is_detour = (np.abs(self.points[self.mapped, None] - detours) < DETOUR).any(axis=1)
        is_own[self.is_detour] = is_road[self.is_detour]
        self.left, self.right = (side * self.edge(is_road, side, 1) for side in (1, -1))
        self.leftmost, self.rightmost = (
            side * np.maximum(self.edge(is_own, side, TAPER) - HALF_WIDTH, MIN_OFFSET)
            for side in (1, -1)
        )

    def lead_around(self, corners: np.ndarray) -> None:
        """Narrow the offsets to keep within toward an obstacle's wider side, if that has room."""
        station, offset = np.transpose([self.project(c, 0, self.end) for c in corners])
        first, last = station.min() - vehicle.CENTRE - vehicle.LENGTH / 2, station.max()
        beside = (first <= self.stations) & (self.stations <= last + 1)
        rooms = self.left[beside].min() - offset.max(), offset.min() - self.right[beside].max()
        if max(rooms) > 2 * HALF_WIDTH + MIN_OFFSET:
            before = np.where(self.stations <= last, np.maximum(first - self.stations, 0), np.inf)
            clearance = HALF_WIDTH + MIN_OFFSET / 2 - TAPER * before
            if rooms[0] >= rooms[1]:
                self.rightmost = np.maximum(self.rightmost, offset.max() + clearance)
            else:
                self.leftmost = np.minimum(self.leftmost, offset.min() - clearance)

    def place(self, station: np.ndarray | float, offset: np.ndarray | float) -> np.ndarray:
        normal = 1j * np.exp(1j * self.heading_at(station))
        return np.interp(station, self.stations, self.points) + offset * normal

    def heading_at(self, station: np.ndarray | float) -> np.ndarray:
        return np.interp(station, self.stations, self.heading)

    def curvature_at(self, station: np.ndarray | float) -> np.ndarray:
        return np.interp(station, self.stations, self.curvature)

    def project(self, point: complex, first: float, last: float) -> tuple[float, float]:
        """The station and offset of a point, whose station is about within these two."""
        near = self.stations[max(int(first), 0) : int(last) + 2]
        station = float(near[np.abs(self.points[near] - point).argmin()])
        for _ in range(3):
            local = (point - self.place(station, 0)) * np.exp(-1j * self.heading_at(station))
            stretch = max(1 - self.curvature_at(station) * local.imag, 1 - INSIDE_BEND)
            station += float(local.real / stretch)
        return station, float(local.imag)

    def window(self, stations: np.ndarray, origin: complex) -> PathWindow:
        rows = stations.clip(0, len(self.points) - 1)
        points = self.points[rows] - origin
        heading = self.heading[rows]
        columns = self.curvature, self.left, self.right, self.leftmost, self.rightmost
        return PathWindow(
            points.real,
            points.imag,
            np.cos(heading),
            np.sin(heading),
            *(column[rows] for column in columns),
        )

    def edge(self, is_in: np.ndarray, side: int, taper: float) -> np.ndarray:
        """How far an area, given at the `mapped` stations, reaches left (1) or right (-1).

        Each sample is the least of three, so that no corner slips between them. The result narrows
        by at most `taper` for each metre, and widens by at most a metre.
        """
        is_in = is_in[:, ::side]
        nearest = np.where(is_in, np.abs(OFFSETS), np.inf).argmin(axis=1)
        is_beyond = ~is_in & (np.arange(len(OFFSETS)) > nearest[:, None])
        edge = np.interp(self.stations, self.mapped, OFFSETS[is_beyond.argmax(axis=1) - 1])
        edge = np.minimum.reduce([edge, np.roll(edge, 1), np.roll(edge, -1)])
        edge = np.minimum(edge, INSIDE_BEND / np.maximum(side * self.curvature, 1e-6))
        ramp = taper * self.stations
        edge = np.minimum.accumulate((edge + ramp)[::-1])[::-1] - ramp
        return np.minimum.accumulate(edge - self.stations) + self.stations


def braking_toward(speeds: np.ndarray, braking: float) -> np.ndarray:
    """At each station, the most from which this braking keeps to all the speeds ahead."""
    room = 2 * braking * np.arange(len(speeds))
    return np.sqrt(np.minimum.accumulate((speeds**2 + room)[::-1])[::-1] - room)
