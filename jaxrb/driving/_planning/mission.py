"""What is worked out once for a scene: the path to a goal, and the law and speeds along it."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxrb import InputError
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._planning import road_edges
from jaxrb.driving._planning.junctions import Junctions
from jaxrb.driving._planning.reference_path import (
    BEHIND,
    OFFSETS,
    WINDOW,
    ReferencePath,
    braking_toward,
)
from jaxrb.driving._planning.route import Section, centre_line, lanes_along, routes
from jaxrb.driving._planning.route_law import RouteLaw
from jaxrb.driving._scenes.scene import GoalRegion, Range, Scene, is_on
from jaxrb.driving._scenes.shapes import inside, wrapped

MIN_CRUISE_SPEED = 10.0
# Cruising keeps to this acceleration in bends, and to this share of the steering rate.
BEND_ACCELERATION, BEND_BRAKING, STEERING_SHARE = 2.5, 1.5, 0.6
# Plans aim inside a goal's ranges by this share of them, up to so many metres, m/s and radians.
INSET, MAX_INSET = 0.3, (3.0, 1.0, 1.0, 0.1)
# The rows of a target, and a range that asks for nothing.
STATION, OFFSET, SPEED, YAW = range(4)
FREE = -1e6, 1e6
GOAL_SPACING, ROUTES_TRIED = 0.2, 8


@dataclass(frozen=True, eq=False)
class Mission:
    scene: Scene
    goal: GoalRegion
    path: ReferencePath
    junctions: Junctions
    law: RouteLaw
    first_station: float
    target: np.ndarray
    """The ranges of station, offset, speed and yaw that lie safely within the goal."""
    speeds: np.ndarray
    """For cruising, at each whole station."""
    lane_widths: np.ndarray

    @functools.cached_property
    def leeway(self) -> np.ndarray:
        return road_edges.leeway(self.scene, self.path)

    def locate(self, state: VehicleState, last_station: float) -> tuple[float, float]:
        """The rear axle's station and offset, one time step after it was at this station."""
        reach = 2 + 2 * state.speed * self.scene.step
        return self.path.project(state.rear_axle, last_station - 2, last_station + reach)

    @property
    def target_offset(self) -> float:
        return float(np.clip(0, *self.target[OFFSET]))


def mission_of(scene: Scene) -> Mission:
    """To the first goal that has a route."""
    seconds = (scene.last_step - scene.first_step) * scene.step
    reach = WINDOW + seconds * max(scene.start.speed, scene.cruise_speed or MIN_CRUISE_SPEED)
    for goal in scene.goals:
        found = routes(scene, goal, WINDOW if goal.area else reach)
        for route, _ in zip(found, range(ROUTES_TRIED), strict=False):
            path = _path_along(scene, goal, route)
            first_lane = 2 * BEHIND + scene.lanes[route[0][-1]].length
            station, _ = path.project(scene.start.rear_axle, 0, first_lane)
            if (target := _target(path, goal, station)) is not None:
                junctions, ends = Junctions(scene.lanes), _section_ends(scene, route, path)
                law = RouteLaw(junctions, route, path, ends)
                widths = np.array([scene.lanes[section[-1]].width for section in route])
                widths = widths[np.searchsorted(ends[:-1], path.stations)]
                speeds = _speeds(scene, law.posted, path)
                return Mission(scene, goal, path, junctions, law, station, target, speeds, widths)
    x, y = scene.start.position.real, scene.start.position.imag
    raise InputError(
        f"{scene.name} has no route: no lanes lead forward from the ego, at ({x:.1f}, {y:.1f}) "
        f"with heading {scene.start.heading:.2f}, to a goal"
    )


def _obstacles_on(scene: Scene, line: np.ndarray) -> np.ndarray:
    """The corners of the fixed obstacles that an ego on this line would touch."""
    users = next(scene.traffic.unfold(scene.first_step, scene.step)).users
    fixed = users.take(users.is_fixed)
    local = (line[:, None] - fixed.position) * np.exp(-1j * fixed.heading)
    gaps = np.maximum(abs(local.real) - fixed.length / 2, abs(local.imag) - fixed.width / 2)
    fixed = fixed.take(gaps.min(axis=0) < vehicle.WIDTH / 2)
    return vehicle.corners(fixed.position, fixed.heading, fixed.length, fixed.width)


def _path_along(scene: Scene, goal: GoalRegion, route: list[Section]) -> ReferencePath:
    """Other lanes are needed at obstacles, and for a start or a goal that lies on them."""
    line, own = centre_line(scene.lanes, route), lanes_along(scene.lanes, route)
    middles = [polygon[1:].mean() for polygon in goal.area if not inside([polygon], line).any()]
    ends, obstacles = np.array([scene.start.position, *middles]), _obstacles_on(scene, line)
    path = ReferencePath(scene, line, own, np.append(obstacles, ends[~is_on(own, ends)]))
    for corners in obstacles:
        path.lead_around(corners)
    return path


def _target(path: ReferencePath, goal: GoalRegion, start: float) -> np.ndarray | None:
    """None if the path does not pass the goal."""
    along: Range = FREE
    across: Range = FREE
    yaw: Range = FREE
    if goal.area:
        stations = np.arange(start + vehicle.CENTRE, path.end, GOAL_SPACING)
        is_in = inside(goal.area, path.place(stations[:, None], OFFSETS))
        is_in &= np.interp(stations, path.stations, path.left)[:, None] >= OFFSETS
        is_in &= np.interp(stations, path.stations, path.right)[:, None] <= OFFSETS
        if not is_in.any():
            return None
        # The widest part of the goal that is nearest to the path, then its length there.
        column = np.where(is_in.any(axis=0), np.abs(OFFSETS), np.inf).argmin()
        rows = _run(is_in[:, column], is_in[:, column].argmax())
        row = (rows[0] + rows[1]) // 2
        across = tuple(OFFSETS[list(_run(is_in[row], column))])
        column = np.abs(OFFSETS - np.clip(0, *_inset(across, MAX_INSET[OFFSET]))).argmin()
        along = tuple(stations[list(_run(is_in[:, column], row))] - vehicle.CENTRE)
        if goal.heading[1] < np.inf:
            middle = wrapped(np.mean(goal.heading) - path.heading_at(sum(along) / 2))
            yaw = tuple(middle + np.ptp(goal.heading) * np.array([-0.5, 0.5]))
    # A standstill is no edge to keep away from.
    slowest = goal.speed[0] if goal.speed[0] > 0 else -min(goal.speed[1], FREE[1])
    ranges = along, across, (slowest, min(goal.speed[1], FREE[1])), yaw
    return np.array(list(map(_inset, ranges, MAX_INSET)))


def _run(flags: np.ndarray, index: int | np.intp) -> tuple[int, int]:
    """The first and the last of the true flags around this one."""
    gaps = np.flatnonzero(~flags)
    return gaps[gaps < index].max(initial=-1) + 1, gaps[gaps > index].min(initial=len(flags)) - 1


def _inset(limits: Range, most: float) -> Range:
    inset = min(INSET * (limits[1] - limits[0]), most)
    return limits[0] + inset, limits[1] - inset


def _section_ends(scene: Scene, route: list[Section], path: ReferencePath) -> np.ndarray:
    ends = [2.0 * BEHIND]
    for lane in (scene.lanes[section[-1]] for section in route):
        guess = ends[-1] + lane.length
        ends.append(path.project(lane.centre[-1], guess - BEHIND, guess + BEHIND)[0])
    return np.maximum.accumulate(ends[1:])


def _speeds(scene: Scene, limits: np.ndarray, path: ReferencePath) -> np.ndarray:
    cruise = scene.cruise_speed or max(scene.start.speed, MIN_CRUISE_SPEED)
    speeds = np.minimum(cruise, limits)
    speeds = np.minimum(
        speeds, np.sqrt(BEND_ACCELERATION / np.maximum(np.abs(path.curvature), 1e-9))
    )
    steering = np.abs(np.gradient(np.arctan(vehicle.WHEELBASE * path.curvature)))
    speeds = np.minimum(speeds, STEERING_SHARE * vehicle.MAX_STEERING_RATE / (steering + 1e-9))
    return braking_toward(speeds, BEND_BRAKING)
