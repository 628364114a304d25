"""The format's shapes, as polygons."""

from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from jaxrb import InputError
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._scenes.commonroad.elements import (
    child,
    identifier,
    number,
    optional,
    point,
    points,
    positive,
)
from jaxrb.driving._scenes.scene import Lane

_INSIDE_CIRCLE = np.exp(2j * np.pi * np.arange(64) / 64)
_AROUND_CIRCLE = _INSIDE_CIRCLE * np.exp(1j * np.pi / 64) / np.cos(np.pi / 64)


class OutlinePart(NamedTuple):
    """Of an obstacle, whose reference point is at 0, and whose heading is along x."""

    outline: np.ndarray
    hitch: float | None = None
    """Where a trailer hangs. Its outline is measured from there."""


def parts_of(shape: Element) -> list[OutlinePart]:
    parts = []
    for figure in shape:
        if figure.tag in ("shape", "shapeGroup", "absoluteShapeGroup"):
            parts += parts_of(figure)
        elif figure.tag == "truckShape":
            parts.append(_truck(figure))
        elif figure.tag == "semiTrailerTruckShape":
            truck = child(figure, "truckShape")
            parts += [_truck(truck), _trailer(child(figure, "trailerDims"), truck)]
        else:
            parts.append(OutlinePart(_polygon(figure, _AROUND_CIRCLE)))
    return parts


def area_of(position: Element, lanelets: Mapping[int, Lane], *, is_goal: bool) -> list[np.ndarray]:
    """Closed polygons. A circle shrinks a little for a goal, and grows for an obstacle."""
    polygons = []
    for figure in position:
        if figure.tag == "point":
            polygons.append(np.array([point(figure)]))
        elif figure.tag != "lanelet":
            polygons.append(_polygon(figure, _INSIDE_CIRCLE if is_goal else _AROUND_CIRCLE))
        elif (key := _lanelet_in(figure)) in lanelets:
            polygons.append(lanelets[key].outline)
        else:
            raise InputError(f"<position> refers to lanelet {key}, which is not in the file")
    if not polygons:
        raise InputError("<position> is empty")
    return [ring if ring[0] == ring[-1] else np.append(ring, ring[0]) for ring in polygons]


def _lanelet_in(reference: Element) -> int:
    """The schema of planning problems has another name for the attribute."""
    return identifier(reference, "laneletRef" if "laneletRef" in reference.attrib else "ref")


def _polygon(figure: Element, unit_circle: np.ndarray) -> np.ndarray:
    if figure.tag == "polygon":
        return points(figure, least=3)
    centre = 0j if (given := optional(figure, "center")) is None else point(given)
    if figure.tag == "circle":
        return centre + positive(figure, "radius") * unit_circle
    corners = _rectangle(figure, -number(figure, "originXShift", 0))
    return centre + corners * np.exp(1j * number(figure, "orientation", 0))


def _rectangle(sizes: Element, centre: float) -> np.ndarray:
    return vehicle.corners(centre, 0, positive(sizes, "length"), positive(sizes, "width"))


def _truck(truck: Element) -> OutlinePart:
    return OutlinePart(_rectangle(child(truck, "truckDims"), -number(truck, "originXShift")))


def _trailer(sizes: Element, truck: Element) -> OutlinePart:
    tractor = child(truck, "truckDims")
    rear = -number(truck, "originXShift") - number(tractor, "length") / 2
    axle = rear + number(tractor, "distFromRearToRearAxle")
    centre = number(sizes, "distFromFrontToHitch") - number(sizes, "length") / 2
    return OutlinePart(_rectangle(sizes, centre), axle + number(tractor, "distFromRearAxleToHitch"))
