"""Which lanelets a car may use, and in which direction."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

from jaxrb import InputError
from jaxrb.driving._errors import within
from jaxrb.driving._scenes.commonroad.elements import by_id, child, identifier, points, text
from jaxrb.driving._scenes.commonroad.schema import CROSSABLE, MISSING, Unmodelled
from jaxrb.driving._scenes.scene import Lane
from jaxrb.driving._scenes.shapes import stations

NOT_FOR_CARS = {"sidewalk", "crosswalk", "bicycleLane", "border", "restricted", "restricted_area"}
# Any other type, such as a bus lane or a shoulder, counts as road too, but is named.
ROADS = {"urban", "country", "highway", "interstate", "mainCarriageWay", "intersection"}
ROADS |= {"accessRamp", "exitRamp", "driveWay", "unknown"}
CARS = {"car", "vehicle"}
OTHER_USERS = {"truck", "bus", "taxi", "priorityVehicle", "motorcycle"}
OTHER_USERS |= {"bicycle", "pedestrian", "train"}
# In metres: a lanelet's greatest length, and how near the ends of two must be to meet.
MAX_LENGTH, MEETING = 100_000, 1.0
_APART = "Successors that start elsewhere are reached in a straight line: lanelet {}."


def read_lanelets(root: Element, unmodelled: Unmodelled) -> tuple[dict[int, Lane], dict[int, Lane]]:
    """All of them, unlinked; and the lanes for cars. Lane `~n` is lanelet `n` driven backwards."""
    elements = by_id(root.findall("lanelet"))
    lanelets, lanes = {}, {}
    for key, element in elements.items():
        with within(f"lanelet {key}"):
            lane = lanelets[key] = _lane(element)
            directions = _directions(element, unmodelled)
        if directions:
            lanes[key] = lane
        if directions == 2:
            lanes[~key] = Lane(lane.right[::-1], lane.left[::-1], solid=lane.solid[::-1])
    if not lanes:
        raise InputError("it has no lanelet for cars, so there is no route")
    return lanelets, _linked(lanes, elements, unmodelled)


def _lane(lanelet: Element) -> Lane:
    bounds = child(lanelet, "leftBound"), child(lanelet, "rightBound")
    left, right = (points(bound, least=2) for bound in bounds)
    if len(left) != len(right):
        raise InputError(f"its left bound has {len(left)} points, but its right one {len(right)}")
    if (length := stations((left + right) / 2)[-1]) > MAX_LENGTH:
        raise InputError(f"its {length:,.0f} m exceed the limit of {MAX_LENGTH:,} m")
    on_left, on_right = (
        bound.findtext("lineMarking", "unknown").strip() not in CROSSABLE for bound in bounds
    )
    return Lane(left, right, solid=(on_left, on_right))


def _directions(lanelet: Element, unmodelled: Unmodelled) -> int:
    """How many a car may take."""
    types, one_way, both_ways = (
        set(map(text, lanelet.findall(tag)))
        for tag in ("laneletType", "userOneWay", "userBidirectional")
    )
    users = one_way | both_ways
    if unknown := users - CARS - OTHER_USERS:
        raise InputError(f"the format has no road user {min(unknown)!r}")
    # On a cycle lane, "vehicle" need not mean a car.
    if (users and not users & CARS) or (types & NOT_FOR_CARS and "car" not in users):
        return 0
    for name in sorted(types - ROADS - NOT_FOR_CARS):
        unmodelled.add("Lanelets of these types count as ordinary road: {}.", name)
    return 2 if "car" in both_ways or ("vehicle" in both_ways and "car" not in one_way) else 1


def _linked(
    lanes: Mapping[int, Lane], elements: Mapping[int, Element], unmodelled: Unmodelled
) -> dict[int, Lane]:
    def links(tag: str) -> Iterator[tuple[int, int, Element]]:
        for key, lanelet in elements.items():
            for link in lanelet.findall(tag):
                with within(f"lanelet {key}"):
                    other = identifier(link, "ref")
                if other in elements:
                    yield key, other, link
                else:
                    unmodelled.add(MISSING, other)

    ahead: dict[int, list[int]] = {key: [] for key in lanes}
    beside: dict[int, list[int]] = {key: [] for key in lanes}
    for key, other, _ in links("successor"):
        meeting = _meeting(lanes, key, other)
        if not meeting and key in lanes and other in lanes:
            meeting = [(key, other)]
            if abs(lanes[other].centre[0] - lanes[key].centre[-1]) > MEETING:
                unmodelled.add(_APART, f"{key} to {other}")
        for first, second in meeting:
            ahead[first].append(second)
    for key, other, _ in links("predecessor"):
        for first, second in _meeting(lanes, other, key):
            ahead[first].append(second)
    for key, other, link in itertools.chain(links("adjacentLeft"), links("adjacentRight")):
        if (direction := link.get("drivingDir")) not in ("same", "opposite"):
            raise InputError(
                f"lanelet {key}: drivingDir must be 'same' or 'opposite', got {direction!r}"
            )
        alongside = other if direction == "same" else ~other
        for first, second in ((key, alongside), (~key, ~alongside)):
            if first in lanes and second in lanes:
                beside[first].append(second)
    return {
        key: dataclasses.replace(
            lane, successors=tuple(dict.fromkeys(ahead[key])), neighbours=tuple(beside[key])
        )
        for key, lane in lanes.items()
    }


def _meeting(lanes: Mapping[int, Lane], first: int, second: int) -> list[tuple[int, int]]:
    """A link does not say which end of a two-way lanelet it means, so the ends decide."""
    ends = [[key for key in (given, ~given) if key in lanes] for given in (first, second)]
    pairs = [*itertools.product(*ends), *(x for x in itertools.product(*ends[::-1]) if min(x) < 0)]
    return [(a, b) for a, b in pairs if _meet(lanes[a], lanes[b])]


def _meet(first: Lane, second: Lane) -> bool:
    (before, end), (start, after) = first.centre[-2:], second.centre[:2]
    is_onward = ((after - start) * (end - before).conjugate()).real > 0
    return bool(abs(start - end) <= MEETING and is_onward)
