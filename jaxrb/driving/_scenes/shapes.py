"""Polylines and polygons, as arrays of complex points."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

Angle = TypeVar("Angle", float, np.ndarray)


def stations(line: np.ndarray) -> np.ndarray:
    """The distance along a line to each of its points."""
    return np.append(0, np.cumsum(np.abs(np.diff(line))))


def resampled(line: np.ndarray, spacing: float) -> np.ndarray:
    """Evenly spaced points, at most so far apart, with the same ends."""
    along = stations(line)
    count = max(int(np.ceil(along[-1] / spacing)), 1) + 1
    return np.interp(np.linspace(0, along[-1], count), along, line)


def headings(line: np.ndarray) -> np.ndarray:
    """At each point, without jumps of a full turn."""
    return np.unwrap(np.angle(np.gradient(line)))


def runs(flags: np.ndarray) -> list[list[int]]:
    """Where each run of true flags starts, and the index after its end."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()


def wrapped(angle: Angle) -> Angle:
    """The same direction, between -pi and pi."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def as_pairs(points: np.ndarray | complex) -> np.ndarray:
    return np.stack([np.real(points), np.imag(points)], axis=-1)


def as_points(pairs: np.ndarray) -> np.ndarray:
    return np.asarray(pairs, float)[..., :2] @ np.array([1, 1j])


def bounds(points: np.ndarray) -> tuple[complex, complex]:
    """The lower left and the upper right corner of the rectangle around them."""
    x, y = points.real, points.imag
    return complex(x.min(), y.min()), complex(x.max(), y.max())


def inside(polygons: Iterable[np.ndarray], points: np.ndarray | complex) -> np.ndarray:
    """Whether each point lies in one of the polygons."""
    from matplotlib.path import Path

    pairs = as_pairs(np.ravel(points))
    (x, y), found = pairs.T.copy(), np.zeros(len(pairs), bool)
    for polygon in polygons:
        near = ~found & (polygon.real.min() <= x) & (x <= polygon.real.max())
        near &= (polygon.imag.min() <= y) & (y <= polygon.imag.max())
        if near.any():
            found[near] = Path(as_pairs(polygon)).contains_points(pairs[near])
    return found.reshape(np.shape(points))
