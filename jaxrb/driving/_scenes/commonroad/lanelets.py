"""Which lanelets a car may use, in which direction, and how fast."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

import numpy as np

from jaxrb import InputError
from jaxrb.driving._errors import within
from jaxrb.driving._scenes.commonroad.elements import by_id, child, identifier, parsed, points, text
from jaxrb.driving._scenes.commonroad.schema import Unmodelled
from jaxrb.driving._scenes.scene import Lane
from jaxrb.driving._scenes.shapes import stations

NOT_FOR_CARS = {"sidewalk", "crosswalk", "bicycleLane", "border", "restricted", "restricted_area"}
# Any other type, such as a bus lane or a shoulder, counts as road too, but is named.
ROADS = {"urban", "country", "highway", "interstate", "mainCarriageWay", "intersection"}
ROADS |= {"accessRamp", "exitRamp", "driveWay", "unknown"}
CARS = {"car", "vehicle"}
OTHER_USERS = {"truck", "bus", "taxi", "priorityVehicle", "motorcycle"}
OTHER_USERS |= {"bicycle", "pedestrian", "train"}
# Germany's sign for a speed limit serves in every country.
SPEED_LIMIT = "274"
NATIONAL_SPEED_LIMITS = {
    "ARG": "R15",
    "BEL": "C43",
    "ESP": "r301",
    "FRA": "B14",
    "GRC": "\N{GREEK CAPITAL LETTER RHO}-32",
    "HRV": "B31",
    "PRI": "R2-1",
    "RUS": "3.24",
    "USA": "R2-1",
}
# In metres: a lanelet's greatest length, and how near the ends of two must be to meet.
MAX_LENGTH, MEETING = 100_000, 1.0
_MISSING = "Lanelets refer to these ids, which are not in the file: {}."
_APART = "Successors that start elsewhere are reached in a straight line: lanelet {}."


def read_lanelets(root: Element, unmodelled: Unmodelled) -> tuple[dict[int, Lane], dict[int, Lane]]:
    """All of them, unlinked; and the lanes for cars. Lane `~n` is lanelet `n` driven backwards."""
    elements, limits = by_id(root.findall("lanelet")), _speed_limits(root, unmodelled)
    lanelets, lanes = {}, {}
    for key, element in elements.items():
        with within(f"lanelet {key}"):
            lane = lanelets[key] = _lane(element, limits, unmodelled)
            directions = _directions(element, unmodelled)
        if directions:
            lanes[key] = lane
        if directions == 2:
            lanes[~key] = dataclasses.replace(lane, left=lane.right[::-1], right=lane.left[::-1])
    if not lanes:
        raise InputError("it has no lanelet for cars, so there is no route")
    return lanelets, _linked(lanes, elements, unmodelled)


def _lane(lanelet: Element, limits: Mapping[int, float], unmodelled: Unmodelled) -> Lane:
    left, right = (points(child(lanelet, side), least=2) for side in ("leftBound", "rightBound"))
    if len(left) != len(right):
        raise InputError(f"its left bound has {len(left)} points, but its right one {len(right)}")
    if (length := stations((left + right) / 2)[-1]) > MAX_LENGTH:
        raise InputError(f"its {length:,.0f} m exceed the limit of {MAX_LENGTH:,} m")
    speeds = [_speed(element) for element in lanelet.findall("speedLimit")]
    for reference in lanelet.findall("trafficSignRef"):
        if (sign := identifier(reference, "ref")) in limits:
            speeds.append(limits[sign])
        else:
            unmodelled.add(_MISSING, sign)
    return Lane(left, right, speed_limit=min(speeds, default=np.inf))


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
                    unmodelled.add(_MISSING, other)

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
    is_onward = ((after - start) * np.conj(end - before)).real > 0
    return bool(abs(start - end) <= MEETING and is_onward)


def _speed_limits(root: Element, unmodelled: Unmodelled) -> dict[int, float]:
    """Of each sign. It is infinite for one that sets none."""
    country = root.get("benchmarkID", "").removeprefix("C-")[:3]
    signs = by_id(root.findall("trafficSign"))
    limits = dict.fromkeys(signs, np.inf)
    for key, sign in signs.items():
        for element in sign.findall("trafficSignElement"):
            with within(f"traffic sign {key}"):
                code = text(child(element, "trafficSignID"))
                values = element.findall("additionalValue")
                is_limit = code in (SPEED_LIMIT, NATIONAL_SPEED_LIMITS.get(country))
                if is_limit and values:
                    limits[key] = min(limits[key], _speed(values[0]))
            if not is_limit or len(values) != 1:
                unmodelled.add("Traffic signs are not modelled, speed limits apart: {}.", code)
    return limits


def _speed(element: Element) -> float:
    speed = np.inf if text(element) == "inf" else parsed("a speed limit", element.text)
    if speed <= 0:
        raise InputError(f"a speed limit must be positive, got {speed:g}")
    return speed
