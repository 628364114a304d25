"""`Planner.step`: from another simulator's arrays to a scene, and one plan in it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrb import InputError, Problem
from jaxrb._common import checks
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._planning.mission import MIN_CRUISE_SPEED, mission_of
from jaxrb.driving._planning.plan import Plan
from jaxrb.driving._planning.replanning import Replanner, Settings
from jaxrb.driving._scenes.centre_lines import lanes_from, within_reach
from jaxrb.driving._scenes.recording import Recording
from jaxrb.driving._scenes.scene import GoalRegion, RoadUsers, Scene
from jaxrb.driving._scenes.shapes import as_points
from jaxrb.driving._scenes.signals import Signal

Observation = Mapping[str, Any]
REQUIRED = "ego", "lanes"
NUMBERS = {"period": 0.1, "lane_width": 3.5, "speed_limit": np.inf, "cruise_speed": None}
# Without a goal, the route has the lanes within so many metres. It is found anew after so many.
REACH, RENEWAL = 700.0, 300.0
# A goal is a square of this size, and is always due in twice its time and so many seconds.
GOAL_SIZE, SPARE_SECONDS = 6.0, 30.0


class _Road(NamedTuple):
    """What a route depends on."""

    lines: list[np.ndarray]
    stop_lines: np.ndarray
    goal: np.ndarray
    numbers: dict[str, Any]

    def equals(self, other: "_Road") -> bool:
        ours, theirs = ([*x.lines, x.stop_lines, x.goal] for x in (self, other))
        is_alike = self.numbers == other.numbers and len(ours) == len(theirs)
        return is_alike and all(map(np.array_equal, ours, theirs))


class Stepper:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._template: Problem | None = None
        self.reset()

    def reset(self) -> None:
        self._current: tuple[_Road, Replanner] | None = None
        self._position = 0j
        if self.settings.has_user_code:
            self._template = None

    def step(self, observation: Observation) -> Plan:
        if self.settings.known_future:
            raise InputError("step is given no future, so it needs known_future=False")
        state, users, road, to_red = _read(observation)
        replanner = self._replanner(state, road)
        signals = {key: _signal(seconds) for key, seconds in enumerate(to_red)}
        plan = replanner.plan(state, users, signals, replanner.scene.first_step)
        self._template, self._position = replanner.template, state.position
        return plan

    def _replanner(self, state: VehicleState, road: _Road) -> Replanner:
        if self._current and road.equals(self._current[0]):
            scene = self._current[1].scene
            has_jumped = abs(state.position - self._position) > 2 + 2 * state.speed * scene.step
            is_far = not len(road.goal) and abs(state.position - scene.start.position) > RENEWAL
            if not (has_jumped or is_far):
                return self._current[1]
        scene = _scene(state, road)
        if self._current and road.equals(self._current[0]):
            scene = dataclasses.replace(scene, cruise_speed=self._current[1].scene.cruise_speed)
        self._current = road, Replanner(self.settings, mission_of(scene), self._template)
        return self._current[1]


def _scene(state: VehicleState, road: _Road) -> Scene:
    period, width, limit, cruise = (road.numbers[name] for name in NUMBERS)
    cruise = cruise or max(state.speed, MIN_CRUISE_SPEED)
    lines, goal = road.lines, GoalRegion((round(SPARE_SECONDS / period),) * 2)
    if len(road.goal):
        seconds = 2 * abs(road.goal[0] - state.position) / min(cruise, limit) + SPARE_SECONDS
        square = vehicle.corners(road.goal[0], 0, GOAL_SIZE, GOAL_SIZE)
        goal = GoalRegion((0, round(seconds / period)), (np.append(square, square[0]),))
    else:
        lines = within_reach(lines, state.position, REACH)
    lanes = lanes_from(lines, width, limit, road.stop_lines)
    return Scene("the observation", period, lanes, state, (goal,), Recording([]), 0, cruise)


def _signal(seconds: float) -> Signal:
    return Signal("red" if seconds <= 0 else "amber" if seconds < np.inf else "green", seconds)


def _read(observation: Observation) -> tuple[VehicleState, RoadUsers, _Road, np.ndarray]:
    if not isinstance(observation, Mapping):
        raise InputError(f"the observation must be a dictionary, got {type(observation).__name__}")
    for key in observation:
        checks.one_of(
            "key of an observation", key, [*REQUIRED, "others", "lights", "goal", *NUMBERS]
        )
    if missing := [key for key in REQUIRED if key not in observation]:
        raise InputError(f"the observation has no {missing[0]!r}, only {list(observation)}")
    ((x, y, heading, speed, steering, acceleration),) = _rows("ego", [observation["ego"]], 6)
    if not -0.1 <= speed <= vehicle.MAX_SPEED:
        raise InputError(f"the ego's speed must lie in [0, {vehicle.MAX_SPEED:g}], got {speed:g}")
    acceleration = np.clip(acceleration, -vehicle.MAX_BRAKING, vehicle.MAX_ACCELERATION)
    state = VehicleState(complex(x, y), heading, max(speed, 0.0), steering, acceleration)
    others = _rows("others", observation.get("others", []), 7)
    if (others[:, 5:] <= 0).any() or (others[:, 0] % 1).any():
        raise InputError(f"others need whole ids and positive sizes, got {others.tolist()}")
    ids, places, is_fixed = others[:, 0], others[:, 1:3], np.zeros(len(others), bool)
    users = RoadUsers._make((ids.astype(int), as_points(places), *others.T[3:], is_fixed))
    lanes = checks.as_tuple("lanes", observation["lanes"])
    lines = [as_points(_rows(f"lanes[{i}]", line, 2)) for i, line in enumerate(lanes)]
    if not lines or any(len(np.unique(line)) < 2 for line in lines):
        raise InputError(
            f"lanes must hold lines of two or more points, got {list(map(len, lines))}"
        )
    lights = _rows("lights", observation.get("lights", []), 3, last_may_be_infinite=True)
    goal = _rows("goal", [] if observation.get("goal") is None else [observation["goal"]], 2)
    numbers = {name: _positive(name, observation.get(name), x) for name, x in NUMBERS.items()}
    if numbers["period"] > 1:
        raise InputError(f"period must be at most 1 s, got {numbers['period']:g}")
    road = _Road(lines, as_points(lights), as_points(goal), numbers)
    return state, users, road, np.maximum(lights[:, 2], 0)


def _positive(name: str, value: object, usual: float | None) -> Any:
    if value is None or (usual == np.inf and value == np.inf):
        return usual
    if (number := checks.finite_number(name, value)) <= 0:
        raise InputError(f"{name} must be positive, got {number:g}")
    return number


def _rows(name: str, given: Any, columns: int, last_may_be_infinite: bool = False) -> np.ndarray:
    try:
        rows = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, got {given!r}") from None
    rows = rows.reshape(0, columns) if rows.shape[:1] == (0,) else rows
    if rows.ndim != 2 or rows.shape[1] != columns:
        raise InputError(f"{name} needs {columns} numbers in each row, got shape {rows.shape}")
    if np.isnan(rows).any() or np.isinf(rows[:, : columns - last_may_be_infinite]).any():
        raise InputError(f"{name} must be finite, got {rows[~np.isfinite(rows).all(axis=1)][0]}")
    return rows
