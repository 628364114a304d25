"""Rectangles that cover a polygon, since the rules know no other shape."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrb import InputError
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._scenes.scene import Lane
from jaxrb.driving._scenes.shapes import as_pairs, as_points, bounds

if TYPE_CHECKING:
    from shapely import Geometry

# In metres: rectangles reach at most so far beyond their polygon, within so far of a lane.
TOLERANCE, ROAD_MARGIN = 0.25, 1.0
MAX_RECTANGLES = 10_000


class Rectangle(NamedTuple):
    centre: complex
    heading: float
    length: float
    width: float

    @classmethod
    def around(cls, points: np.ndarray, heading: float) -> "Rectangle":
        facing = np.exp(1j * heading)
        low, high = bounds(points / facing)
        return cls((low + high) / 2 * facing, heading, (high - low).real, (high - low).imag)

    def halves(self) -> list["Rectangle"]:
        """Of its longer side. They are wider than it, so that they cut nothing else."""
        is_long = self.length >= self.width
        heading = self.heading + (0 if is_long else np.pi / 2)
        width, length = sorted((self.length, self.width))
        shift = length / 2 * np.exp(1j * heading)
        return [Rectangle(self.centre + x, heading, length, width + 1) for x in (-shift, shift)]

    @property
    def region(self) -> "Geometry":
        return _region(vehicle.corners(*self))


class Covering:
    """For what does not move in one scene. Away from its lanes, a coarse fit does no harm."""

    def __init__(self, lanes: Iterable[Lane]) -> None:
        import shapely

        self._road = shapely.STRtree([_region(lane.outline) for lane in lanes])
        self._count = 0

    def rectangles(self, polygon: np.ndarray, heading: float) -> list[Rectangle]:
        """They hold all of it. They have this heading, unless another fits better."""
        import shapely

        whole = _region(polygon)
        allowed, pieces, found = whole.buffer(TOLERANCE), [whole], []
        while pieces:
            piece = pieces.pop()
            rectangle = _tightest(piece, heading)
            excess = rectangle.region.difference(allowed)
            if len(self._road.query(excess, "dwithin", ROAD_MARGIN)):
                cut = shapely.get_parts([piece & half.region for half in rectangle.halves()])
                pieces += [part for part in cut if not part.is_empty]
            else:
                found.append(rectangle)
                self._count += 1
            if self._count + len(pieces) > MAX_RECTANGLES:
                raise InputError(
                    "the fixed obstacles and occupancies exceed the limit of "
                    f"{MAX_RECTANGLES:,} rectangles"
                )
        return found


def fills_its_bounds(polygon: np.ndarray) -> bool:
    """Whether the rectangle around it, along x, is within the tolerance."""
    return bool(_region(polygon).buffer(TOLERANCE).covers(Rectangle.around(polygon, 0).region))


def _tightest(region: "Geometry", heading: float) -> Rectangle:
    import shapely

    points, envelope = (
        as_points(shapely.get_coordinates(x)) for x in (region, shapely.oriented_envelope(region))
    )
    sides = np.diff(envelope, append=envelope[0])
    given = Rectangle.around(points, heading)
    least = Rectangle.around(points, float(np.angle(sides[np.abs(sides).argmax()])))
    return least if least.length * least.width < 0.99 * given.length * given.width else given


def _region(polygon: np.ndarray) -> "Geometry":
    """Also of one that crosses itself, or has no area."""
    import shapely

    return shapely.make_valid(shapely.Polygon(as_pairs(np.append(polygon, polygon[0]))))
