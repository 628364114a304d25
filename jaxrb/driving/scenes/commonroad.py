"""CommonRoad's scenes and solutions, through commonroad-io 2024 or 2026."""

import contextlib
import logging
import math
import os
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrb import InputError, checks
from jaxrb.driving.scenes.recording import Recording, Track
from jaxrb.driving.scenes.scene import Goal, Lane, Range, Scene
from jaxrb.driving.scenes.shapes import as_pairs, as_points, wrapped
from jaxrb.driving.vehicle import GRIP, MAX_SPEED, MAX_STEERING, WHEELBASE, State
from jaxrb.files.atomic import write_atomically
from jaxrb.files.text import FilePath, read_bytes

# commonroad-io needs some twenty times a file's size in memory.
MAX_SCENE_BYTES = 128 * 2**20
MAX_STEP_SECONDS = 1.0
NOT_FOR_CARS = {"SIDEWALK", "CROSSWALK", "BICYCLE_LANE"}
# An obstacle is taken as the rectangle around it, which may add so many square metres.
MAX_ADDED_AREA = 25.0


class Source(NamedTuple):
    scenario_id: Any
    planning_problem_id: int


def read_scene(path: FilePath) -> Scene:
    """Read a CommonRoad XML file. This needs the `commonroad` extra.

    `scene.unmodelled` says what the file holds that the planner ignores, such as traffic lights.
    """
    content = read_bytes(path, MAX_SCENE_BYTES)
    try:
        from commonroad.common.file_reader import CommonRoadFileReader
    except ImportError as error:
        raise InputError(
            f"reading {path} needs commonroad-io ({error}); in a clone of jaxrb, "
            'pip install ".[commonroad]"'
        ) from error
    # The reader goes by a file's suffix, and cannot take a pipe.
    with tempfile.TemporaryDirectory() as folder, _quietly():
        copy = Path(folder, "scene.xml")
        copy.write_bytes(content)
        try:
            return _scene(Path(path).stem, *CommonRoadFileReader(str(copy)).open())
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except Exception as error:
            cause = f"{type(error).__name__}: {error}".replace(str(copy), os.fspath(path))
            raise InputError(f"{path} is damaged, or is no CommonRoad scene ({cause})") from error


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The reader remarks on a file's name, and on each element that has a newer spelling."""
    logger = logging.getLogger("commonroad")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def write_solution(path: FilePath, scene: Scene, states: Sequence[State]) -> None:
    if not isinstance(scene.source, Source):
        raise InputError(f"only a CommonRoad scene has a solution file, and {scene!r} is not one")
    from commonroad.common import solution
    from commonroad.scenario.state import KSState
    from commonroad.scenario.trajectory import Trajectory

    rows = [
        KSState(
            time_step=step,
            position=as_pairs(state.position),
            steering_angle=state.steering,
            velocity=state.speed,
            orientation=math.fmod(state.heading, 2 * math.pi),
        )
        for step, state in enumerate(states, start=scene.first_step)
    ]
    solved = solution.PlanningProblemSolution(
        planning_problem_id=scene.source.planning_problem_id,
        vehicle_model=solution.VehicleModel.KS,
        vehicle_type=solution.VehicleType.BMW_320i,
        cost_function=solution.CostFunction.JB1,
        trajectory=Trajectory(scene.first_step, rows),
    )
    writer = solution.CommonRoadSolutionWriter(
        solution.Solution(scene.source.scenario_id, [solved])
    )
    write_atomically(path, lambda file: file.write(writer.dump().encode()))


def _scene(name: str, scenario: Any, problems: Any) -> Scene:
    if not problems.planning_problem_dict:
        raise InputError("it has no planning problem, so there is no ego to drive")
    problem = next(iter(problems.planning_problem_dict.values()))
    step, first = float(scenario.dt), int(problem.initial_state.time_step)
    if not 0 < step <= MAX_STEP_SECONDS:
        raise InputError(f"its time step must lie in (0, {MAX_STEP_SECONDS:g}] s, got {step}")
    goals = tuple(map(_goal, problem.goal.state_list))
    if not (goals := tuple(goal for goal in goals if goal.steps[1] > first)):
        raise InputError(f"it has no goal that lasts beyond the first time step, {first}")
    for goal in goals:
        checks.whole_number(
            "the steps to the goal", goal.steps[1] - first, maximum=checks.MAX_STEPS
        )
    tracks = [_track(obstacle, step, True) for obstacle in scenario.static_obstacles]
    tracks += [_track(obstacle, step, False) for obstacle in scenario.dynamic_obstacles]
    return Scene(
        name=name,
        step=step,
        lanes=_lanes(scenario.lanelet_network),
        start=_start(problem.initial_state),
        goals=goals,
        traffic=Recording(tracks),
        first_step=first,
        unmodelled=_unmodelled(scenario, len(problems.planning_problem_dict)),
        source=Source(scenario.scenario_id, problem.planning_problem_id),
    )


def _start(state: Any) -> State:
    speed = checks.finite_number("the ego's first speed", state.velocity)
    if not -0.1 <= speed <= MAX_SPEED:
        raise InputError(
            f"the ego drives forward at up to {MAX_SPEED:g} m/s, but starts at {speed}"
        )
    position = complex(_finite("the ego's first position", as_points(state.position)))
    heading = checks.finite_number("the ego's first heading", state.orientation)
    yaw_rate = checks.finite_number("the ego's first yaw rate", state.yaw_rate or 0.0)
    # At a crawl, a measured yaw rate says little about the steering.
    pace = max(speed, 1.0)
    curvature = min(max(yaw_rate, -GRIP / pace), GRIP / pace) / pace
    steering = np.clip(math.atan(WHEELBASE * curvature), -MAX_STEERING, MAX_STEERING)
    return State(position, heading, max(speed, 0), float(steering))


def _goal(state: Any) -> Goal:
    def limits(name: str, otherwise: Range) -> Range:
        value = getattr(state, name, None)
        return otherwise if value is None else (float(value.start), float(value.end))

    position, free = getattr(state, "position", None), Goal((0, 0))
    return Goal(
        steps=(int(state.time_step.start), int(state.time_step.end)),
        area=() if position is None else tuple(_finite("a goal", p) for p in _polygons(position)),
        speed=limits("velocity", free.speed),
        heading=limits("orientation", free.heading),
    )


def _lanes(network: Any) -> dict[int, Lane]:
    roads = {
        lanelet.lanelet_id: lanelet
        for lanelet in network.lanelets
        if not ((kinds := {kind.name for kind in lanelet.lanelet_type}) and kinds <= NOT_FOR_CARS)
    }
    if not roads:
        raise InputError("it has no lanelet for cars, so there is no route")
    limits = {
        sign.traffic_sign_id: float(element.additional_values[0])
        for sign in network.traffic_signs
        for element in sign.traffic_sign_elements
        if element.traffic_sign_element_id.name == "MAX_SPEED" and element.additional_values
    }
    lanes = {}
    for number, lanelet in roads.items():
        sides = (
            (lanelet.adj_left, lanelet.adj_left_same_direction),
            (lanelet.adj_right, lanelet.adj_right_same_direction),
        )
        lanes[number] = Lane(
            left=_finite(f"lanelet {number}", as_points(lanelet.left_vertices)),
            right=_finite(f"lanelet {number}", as_points(lanelet.right_vertices)),
            successors=tuple(other for other in lanelet.successor if other in roads),
            neighbours=tuple(other for other, is_same in sides if is_same and other in roads),
            speed_limit=min((limits.get(s, np.inf) for s in lanelet.traffic_signs), default=np.inf),
        )
    return lanes


def _track(obstacle: Any, step: float, is_fixed: bool) -> Track:
    name, prediction = f"obstacle {obstacle.obstacle_id}", getattr(obstacle, "prediction", None)
    if prediction is not None and not hasattr(prediction, "trajectory"):
        raise InputError(f"{name} has a set-based prediction, which is not modelled")
    states = [obstacle.initial_state, *(prediction.trajectory.state_list if prediction else ())]
    steps = np.array([state.time_step for state in states], int)
    if (gaps := np.diff(steps) != 1).any():
        raise InputError(f"{name} has no state for time step {steps[gaps.argmax()] + 1}")
    heading = _finite(name, np.array([_middle(state.orientation) for state in states]))
    boxes = [
        _rectangle_around(name, obstacle.occupancy_at_time(int(at)), angle)
        for at, angle in zip(steps, heading, strict=True)
    ]
    position, length, width = map(np.array, zip(*boxes, strict=True))
    # Where the file has no speed, it comes from the step before, and never from the one after.
    moved = np.diff(position, prepend=position[0]) * np.exp(-1j * heading)
    speed = [
        0.0 if is_fixed else _middle(getattr(state, "velocity", None), measured)
        for state, measured in zip(states, moved.real / step, strict=True)
    ]
    columns = position, wrapped(heading), _finite(name, np.array(speed)), length, width
    return Track(obstacle.obstacle_id, int(steps[0]), *columns, is_fixed)


def _rectangle_around(name: str, occupancy: Any, heading: float) -> tuple[complex, float, float]:
    """Its centre, length and width."""
    polygons, direction = _polygons(getattr(occupancy, "shape", occupancy)), np.exp(1j * heading)
    pairs = as_pairs(_finite(name, np.concatenate(polygons)) / direction)
    length, width = np.ptp(pairs, axis=0)
    area = sum(abs((p[:-1].conj() * p[1:]).imag.sum()) / 2 for p in polygons)
    if length * width - area > max(MAX_ADDED_AREA, area):
        raise InputError(
            f"{name} fills little of the {length:.0f} m by {width:.0f} m rectangle around it, and "
            "other shapes are not modelled"
        )
    return as_points(pairs.min(axis=0) + pairs.max(axis=0)) / 2 * direction, length, width


def _polygons(shape: Any) -> list[np.ndarray]:
    if parts := getattr(shape, "shapes", None) or getattr(shape, "occupancies", None):
        return [polygon for part in parts for polygon in _polygons(part)]
    if hasattr(shape, "radius"):
        # commonroad-io's own polygon of a circle has half the radius.
        centre = np.ravel(getattr(shape.center, "coords", shape.center))
        return [as_points(centre) + shape.radius * np.exp(2j * np.pi * np.arange(65) / 64)]
    return [as_points(shape.shapely_object.exterior.coords)]


def _middle(value: Any, otherwise: float = np.nan) -> float:
    if value is None:
        return otherwise
    return float((value.start + value.end) / 2 if hasattr(value, "start") else value)


def _finite(name: str, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds a number that is not finite")
    return values


def _unmodelled(scenario: Any, problems: int) -> tuple[str, ...]:
    network = scenario.lanelet_network
    signs = {
        element.traffic_sign_element_id.name.lower()
        for sign in network.traffic_signs
        for element in sign.traffic_sign_elements
    } - {"max_speed"}
    notes = {
        "Traffic lights are not modelled: the ego may run a red one.": network.traffic_lights,
        f"Traffic signs are not modelled, speed limits apart: {', '.join(sorted(signs))}.": signs,
        "Stop lines are not modelled.": any(lanelet.stop_line for lanelet in network.lanelets),
        "Right of way at intersections is not modelled.": network.intersections,
        "Phantom obstacles are not modelled.": scenario.phantom_obstacle,
        f"Only the first of {problems} planning problems is driven.": problems > 1,
    }
    return tuple(note for note, applies in notes.items() if applies)
