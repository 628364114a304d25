"""The built-in scenes. The merge joins a busy, bending road from a ramp that ends."""

import dataclasses
import itertools

import numpy as np

from jaxrb._common import checks
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._scenes.dilemmas import DILEMMAS
from jaxrb.driving._scenes.idm import IDMDriver, IDMTraffic
from jaxrb.driving._scenes.scene import GoalRegion, Lane, Scene
from jaxrb.driving._scenes.shapes import headings

STEP, SECONDS, LANE_WIDTH, CRUISE_SPEED = 0.2, 30, 3.6, 15.0
# Stations in metres. Lane 0 is the right one, 1 the left, and -1 the ramp.
RAMP, EGO, GOAL, ROAD = (120, 240), 130, (310, 330), 600
# The share of drivers who brake out of the blue.
ERRATIC = 0.25

_CENTRE = np.cumsum(np.exp(0.25j * np.sin(np.arange(ROAD + 1) / 55)))


def builtin_scene(seed: int = 0, name: str = "merge") -> Scene:
    """Each seed has other speeds, distances and drivers. They react to the ego, some late.

    `name` is "merge", or one of the dilemmas: "blocked_lane", "amber_light", "left_turn" and
    "pedestrian".
    """
    rng = np.random.default_rng(checks.whole_number("seed", seed))
    if checks.one_of("built-in scene", name, ["merge", *DILEMMAS]) in DILEMMAS:
        return dataclasses.replace(DILEMMAS[name](rng), name=f"{name} {seed}")
    lanes = {-1: _lane(-1, *RAMP, neighbours=(2,))}
    for part, (first, last) in enumerate(itertools.pairwise((0, *RAMP, ROAD))):
        for side in (0, 1):
            number = 2 * part + side
            successors = (number + 2,) * (last < ROAD)
            lanes[number] = _lane(side, first, last, successors, neighbours=(number ^ 1,))
    start = VehicleState(_line(-1)[EGO], float(headings(_CENTRE)[EGO]), rng.uniform(10, 14))
    area = np.concatenate([_line(-0.5)[slice(*GOAL)], _line(1.5)[slice(*GOAL)][::-1]])
    drivers = [*_column(0, rng.uniform(11, 14), rng), *_column(1, rng.uniform(14, 17), rng)]
    return Scene(
        name=f"built-in scene {seed}",
        step=STEP,
        lanes=lanes,
        start=start,
        goals=(GoalRegion((0, round(SECONDS / STEP)), (area,)),),
        traffic=IDMTraffic([_line(0), _line(1)], drivers),
        cruise_speed=CRUISE_SPEED,
    )


def _line(lanes_to_the_left: float) -> np.ndarray:
    return _CENTRE + 1j * np.exp(1j * headings(_CENTRE)) * LANE_WIDTH * lanes_to_the_left


def _lane(
    side: int,
    first: int,
    last: int,
    successors: tuple[int, ...] = (),
    *,
    neighbours: tuple[int, ...],
) -> Lane:
    left, right = (_line(side + edge)[first : last + 1] for edge in (0.5, -0.5))
    return Lane(left, right, successors, neighbours)


def _column(lane: int, speed: float, rng: np.random.Generator) -> list[IDMDriver]:
    drivers, station = [], rng.uniform(0, 20)
    while station < RAMP[1]:
        driver = IDMDriver(
            lane=lane,
            station=station,
            speed=speed + rng.normal(0, 0.5),
            desired_speed=speed + rng.uniform(1, 4),
            headway=rng.uniform(0.7, 1.4),
            delay=rng.uniform(0.2, 1.5),
            length=rng.uniform(4, 5.2),
            slows_at=rng.uniform(0, 12) if rng.random() < ERRATIC else np.inf,
            slows_for=rng.uniform(1, 3),
            slows_by=rng.uniform(2, 5),
        )
        drivers.append(driver)
        station += driver.length + 2 + speed * (driver.headway + rng.uniform(0.1, 1))
    return drivers
