"""A road, the ego's start and goals, and the other road users."""

import functools
import itertools
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._scenes.shapes import inside, resampled
from jaxrb.driving._scenes.signals import Approach, Signal, TrafficLight

Range = tuple[float, float]
# Slivers between lanes are flaws of the map. A point with road this far to both sides is on it.
SEAM = 0.3


@dataclass(frozen=True, eq=False)
class Lane:
    """Its edges have equally many points, in the direction of travel."""

    left: np.ndarray
    right: np.ndarray
    successors: tuple[int, ...] = ()
    neighbours: tuple[int, ...] = ()
    """The lanes beside it that run the same way."""
    speed_limit: float = np.inf
    solid: tuple[bool, bool] = (False, False)
    """Whether its left and its right edge are lines that must not be crossed."""
    approach: Approach | None = None

    @functools.cached_property
    def centre(self) -> np.ndarray:
        """With about a metre between its points."""
        return resampled((self.left + self.right) / 2, 1.0)

    @functools.cached_property
    def length(self) -> float:
        return float(np.abs(np.diff(self.centre)).sum())

    @functools.cached_property
    def width(self) -> float:
        return float(np.median(np.abs(self.left - self.right)))

    @property
    def solid_edges(self) -> list[np.ndarray]:
        return list(itertools.compress((self.left, self.right), self.solid))

    @functools.cached_property
    def outline(self) -> np.ndarray:
        return np.concatenate([self.left, self.right[::-1]])


@dataclass(frozen=True, eq=False)
class GoalRegion:
    """What must hold at one of its time steps. Without an area, the ego only has to last."""

    steps: tuple[int, int]
    area: tuple[np.ndarray, ...] = ()
    """Polygons, one of which must hold the ego's centre."""
    speed: Range = (0.0, np.inf)
    heading: Range = (-np.inf, np.inf)

    @property
    def is_only_time(self) -> bool:
        return not self.area and (self.speed, self.heading) == (
            GoalRegion.speed,
            GoalRegion.heading,
        )

    def holds(self, state: VehicleState, step: int) -> bool:
        turn = (state.heading - self.heading[0]) % (2 * np.pi) if self.heading[1] < np.inf else 0
        return (
            self.steps[0] <= step <= self.steps[1]
            and self.speed[0] <= state.speed <= self.speed[1]
            and turn <= self.heading[1] - self.heading[0]
            and (not self.area or bool(inside(self.area, state.position)))
        )


class RoadUsers(NamedTuple):
    """Road users as rectangles, along the last axis of each array.

    One that takes several rectangles has them one after the other, under one id.
    """

    id: np.ndarray
    position: np.ndarray
    heading: np.ndarray
    speed: np.ndarray
    length: np.ndarray
    width: np.ndarray
    is_fixed: np.ndarray
    """Whether it is an obstacle that never moves."""

    def take(self, index: np.ndarray | np.integer | int) -> "RoadUsers":
        return RoadUsers(*(values[index] for values in self))


def part_numbers(ids: np.ndarray) -> np.ndarray:
    """For each id, how often it has come before."""
    order = np.argsort(ids, kind="stable")
    numbers = np.empty(len(ids), int)
    numbers[order] = np.arange(len(ids)) - np.searchsorted(ids[order], ids[order])
    return numbers


class Moment(NamedTuple):
    """The traffic at one time step."""

    users: RoadUsers
    forced_braking: float | None = None
    """The hardest that a driver has just braked for the ego. None where drivers do not react."""


class Traffic(Protocol):
    def unfold(self, first: int, step: float) -> Generator[Moment, VehicleState, None]:
        """From time step `first`. It is sent the ego's present state, and yields the next step."""


@dataclass(frozen=True, eq=False, repr=False)
class Scene:
    """From `read_scene` or `builtin_scene`.

    Attributes:
        step: the seconds between two time steps.
        goals: reaching any one of them is enough.
        cruise_speed: what the ego drives at where its goal leaves it free. None takes its first
            speed, but at least 10 m/s, within the speed limit.
        unmodelled: a sentence for each feature of the scene that the planner ignores.
    """

    name: str
    step: float
    lanes: Mapping[int, Lane]
    start: VehicleState
    goals: tuple[GoalRegion, ...]
    traffic: Traffic
    first_step: int = 0
    cruise_speed: float | None = None
    unmodelled: tuple[str, ...] = ()
    source: object = None
    """What a solution's file has to name."""
    lights: Mapping[int, TrafficLight] = field(default_factory=dict)

    def signals(self, step: int, is_known: bool = False) -> dict[int, Signal]:
        """By light, what a driver knows at this time step; or one who knows its cycle."""
        return {key: light.signal(step, self.step, is_known) for key, light in self.lights.items()}

    @property
    def last_step(self) -> int:
        return max(goal.steps[1] for goal in self.goals)

    def is_on_road(self, points: np.ndarray) -> np.ndarray:
        return is_on(self.lanes.values(), points)

    def __repr__(self) -> str:
        seconds = (self.last_step - self.first_step) * self.step
        return f"Scene({self.name!r}, {len(self.lanes)} lanes, up to {seconds:g} s)"


def is_on(lanes: Iterable[Lane], points: np.ndarray) -> np.ndarray:
    """Whether each point is on one of the lanes, or in a seam between two of them."""
    outlines = [lane.outline for lane in lanes]
    found = inside(outlines, points)
    for across in (SEAM, 1j * SEAM):
        is_near = ~found
        is_near[is_near] = inside(outlines, points[is_near] + across)
        found[is_near] = inside(outlines, points[is_near] - across)
    return found
