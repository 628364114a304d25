"""Signs, traffic lights, stop lines and intersections: what the law asks on each lanelet."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from jaxrb import InputError
from jaxrb._common import checks
from jaxrb.driving._errors import within
from jaxrb.driving._scenes.commonroad.elements import (
    by_id,
    child,
    identifier,
    number,
    optional,
    parsed,
    point,
    points,
    text,
    whole,
)
from jaxrb.driving._scenes.commonroad.schema import MISSING, Unmodelled
from jaxrb.driving._scenes.scene import Lane
from jaxrb.driving._scenes.signals import ALL_TURNS, Approach, Colour, Sign, TrafficLight, Turn

# Germany's signs serve in every country. Its 102 only recalls the rule that holds without a sign.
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
SIGNS = {
    **dict.fromkeys(("206", "R1-1", "R1-3", "r2"), Sign.STOP),
    **dict.fromkeys(("205", "R1-2", "r1"), Sign.YIELD),
    **dict.fromkeys(("301", "306"), Sign.PRIORITY),
    "102": Sign.NONE,
}
DRIVING_ON_THE_LEFT = {"AUS", "GBR", "IND", "IRL", "JPN", "NZL", "SGP", "ZAF"}
COLOURS: dict[str, Colour] = {
    "green": "green",
    "yellow": "amber",
    "red": "red",
    "redYellow": "red",
    "inactive": "off",
}
DIRECTIONS: dict[str, frozenset[Turn]] = {
    "all": ALL_TURNS,
    **{turn: frozenset([turn]) for turn in ALL_TURNS},
    "leftStraight": ALL_TURNS - {"right"},
    "straightRight": ALL_TURNS - {"left"},
    "leftRight": ALL_TURNS - {"straight"},
}
# A light that no lanelet refers to belongs to the nearest end of one within so many metres.
STRAY_LIGHT = 10.0


class _Posted(NamedTuple):
    speed_limit: float = np.inf
    sign: Sign | None = None


def controlled(
    root: Element, lanes: Mapping[int, Lane], unmodelled: Unmodelled
) -> tuple[dict[int, Lane], dict[int, TrafficLight]]:
    """The lanes with their speed limits and approaches, and the lights by id."""
    country = root.get("benchmarkID", "").removeprefix("C-")[:3]
    signs, turns = _signs(root, country, unmodelled), _turns(root, lanes, unmodelled)
    elements, lights, directions = by_id(root.findall("trafficLight")), {}, {}
    for key, element in elements.items():
        with within(f"traffic light {key}"):
            lights[key], directions[key] = _light(element)
    if turns and country in DRIVING_ON_THE_LEFT:
        unmodelled.add(
            "Right of way is that of countries which drive on the right, not {}.", country
        )
    lanelets = by_id(root.findall("lanelet"))
    lit = {key: _referred(x, "trafficLightRef", lights, unmodelled) for key, x in lanelets.items()}
    for key in lights.keys() - {light for each in lit.values() for light in each}:
        with within(f"traffic light {key}"):
            for lane in _lanes_at(key, elements[key], lanes, unmodelled):
                lit[lane].append(key)
    found = dict(lanes)
    for key, lanelet in lanelets.items():
        with within(f"lanelet {key}"):
            posted = [signs[x] for x in _referred(lanelet, "trafficSignRef", signs, unmodelled)]
            limits = [*map(_speed, lanelet.findall("speedLimit")), *(x.speed_limit for x in posted)]
            ranks, stop_line = [x.sign for x in posted if x.sign is not None], _stop_line(lanelet)
        own = tuple((light, directions[light]) for light in lit[key])
        approach = Approach(stop_line, min(ranks, default=Sign.NONE), own, turns.get(key))
        for lane in {key, ~key} & lanes.keys():
            found[lane] = dataclasses.replace(
                lanes[lane],
                speed_limit=min(limits, default=np.inf),
                approach=approach if lane == key and (ranks or approach != Approach()) else None,
            )
    return found, lights


def _referred(
    lanelet: Element, tag: str, known: Mapping[int, object], unmodelled: Unmodelled
) -> list[int]:
    """By the lanelet or by its stop line."""
    with within(f"lanelet {lanelet.get('id')}"):
        keys = dict.fromkeys(identifier(reference, "ref") for reference in lanelet.iter(tag))
    for key in keys.keys() - known.keys():
        unmodelled.add(MISSING, key)
    return [key for key in keys if key in known]


def _stop_line(lanelet: Element) -> complex | None:
    line = optional(lanelet, "stopLine")
    return complex(ends.mean()) if line is not None and len(ends := points(line, 0)) else None


def _light(light: Element) -> tuple[TrafficLight, frozenset[Turn]]:
    given = {tag: optional(light, tag) for tag in ("direction", "active")}
    direction, active = (
        usual if element is None else text(element)
        for element, usual in zip(given.values(), ("all", "true"), strict=True)
    )
    turns = DIRECTIONS[checks.one_of("<direction>", direction, DIRECTIONS)]
    if checks.one_of("<active>", active, ("true", "false", "1", "0")) in ("false", "0"):
        return TrafficLight(("off",), (1,)), turns
    cycle = child(light, "cycle")
    phases = cycle.findall("cycleElement")
    colours = (checks.one_of("<color>", text(child(x, "color")), COLOURS) for x in phases)
    durations = tuple(whole("<duration>", number(x, "duration")) for x in phases)
    if not sum(durations):
        raise InputError("its <cycle> lasts no time")
    offset = whole("<timeOffset>", number(cycle, "timeOffset", 0))
    lasting = [(COLOURS[x], steps) for x, steps in zip(colours, durations, strict=True) if steps]
    return TrafficLight._make((*zip(*lasting, strict=True), offset)), turns


def _lanes_at(
    key: int, light: Element, lanes: Mapping[int, Lane], unmodelled: Unmodelled
) -> list[int]:
    """Those that a light stands at, if no lanelet refers to it."""
    if (place := light.find("position/point")) is not None:
        apart = {n: abs(lane.centre[-1] - point(place)) for n, lane in lanes.items() if n >= 0}
        found = [min(apart, key=apart.__getitem__)]
        if apart[found[0]] < STRAY_LIGHT:
            for lane in found:
                found += [n for n in lanes[lane].neighbours if n >= 0 and n not in found]
            sentence = "A light that no lanelet refers to counts for the nearest road: light {}."
            unmodelled.add(sentence, key)
            return found
    unmodelled.add("Traffic lights that belong to no lanelet are ignored: {}.", key)
    return []


def _turns(
    root: Element, lanes: Mapping[int, Lane], unmodelled: Unmodelled
) -> dict[int, dict[int, Turn]]:
    """For each lanelet that enters an intersection, the turn of each lanelet that it leads to."""
    found: dict[int, dict[int, Turn]] = {}
    for key, intersection in by_id(root.findall("intersection")).items():
        with within(f"intersection {key}"):
            for incoming in intersection.findall("incoming"):
                turns = {
                    identifier(link, "ref"): turn
                    for turn in sorted(ALL_TURNS)
                    for link in incoming.findall(f"successors{turn.title()}")
                }
                for link in incoming.findall("incomingLanelet"):
                    found[identifier(link, "ref")] = turns
    known = by_id(root.findall("lanelet"))
    for key in sorted({*found, *(x for turns in found.values() for x in turns)} - known.keys()):
        unmodelled.add(MISSING, key)
    return {key: turns for key, turns in found.items() if key in lanes}


def _signs(root: Element, country: str, unmodelled: Unmodelled) -> dict[int, _Posted]:
    found = {}
    for key, sign in by_id(root.findall("trafficSign")).items():
        limits, ranks = [np.inf], []
        for element in sign.findall("trafficSignElement"):
            with within(f"traffic sign {key}"):
                code = text(child(element, "trafficSignID"))
                values = element.findall("additionalValue")
                is_limit = code in (SPEED_LIMIT, NATIONAL_SPEED_LIMITS.get(country))
                limits += map(_speed, values[:1] if is_limit else [])
            if code in SIGNS:
                ranks.append(SIGNS[code])
            elif not is_limit or len(values) != 1:
                unmodelled.add("These traffic signs are not modelled: {}.", code)
        found[key] = _Posted(min(limits), min(ranks, default=None))
    return found


def _speed(element: Element) -> float:
    speed = np.inf if text(element) == "inf" else parsed("a speed limit", element.text)
    if speed <= 0:
        raise InputError(f"a speed limit must be positive, got {speed:g}")
    return speed
