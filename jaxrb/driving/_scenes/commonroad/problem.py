"""A planning problem: the ego's start, and its goals."""

import math
from collections.abc import Mapping
from xml.etree.ElementTree import Element

import numpy as np

from jaxrb import InputError
from jaxrb._common import checks
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._scenes.commonroad.elements import child, exact, interval, optional, point, whole
from jaxrb.driving._scenes.commonroad.outlines import area_of
from jaxrb.driving._scenes.commonroad.schema import Unmodelled
from jaxrb.driving._scenes.scene import GoalRegion, Lane

# In m/s. Less than this, backwards or sideways, is noise.
NOISE = 0.1


def start_of(state: Element, unmodelled: Unmodelled) -> VehicleState:
    speed = exact(state, "velocity")
    if not -NOISE <= speed <= vehicle.MAX_SPEED:
        raise InputError(
            f"the ego drives forward at up to {vehicle.MAX_SPEED:g} m/s, but starts at {speed}"
        )
    yaw_rate, slip, stated = (exact(state, x, 0) for x in ("yawRate", "slipAngle", "acceleration"))
    # At a crawl, a measured yaw rate says little about the steering.
    pace = max(speed, 1.0)
    most = min(vehicle.GRIP / pace, math.tan(vehicle.MAX_STEERING) * pace / vehicle.WHEELBASE)
    steering = math.atan(vehicle.WHEELBASE * np.clip(yaw_rate, -most, most) / pace)
    acceleration = float(np.clip(stated, -vehicle.MAX_BRAKING, vehicle.MAX_ACCELERATION))
    for name, value, is_cut in (
        ("yaw rate", yaw_rate, abs(yaw_rate) > most),
        ("acceleration", stated, acceleration != stated),
    ):
        if is_cut:
            unmodelled.add("The ego's start is cut to the car's limits: {}.", f"{name} {value:g}")
    if abs(speed * math.sin(slip)) > NOISE:
        unmodelled.add("The ego's first slip angle is not modelled: {} rad.", f"{slip:.2g}")
    position, heading = point(child(child(state, "position"), "point")), exact(state, "orientation")
    return VehicleState(position, heading, max(speed, 0.0), steering, acceleration)


def goals_of(
    problem: Element, lanelets: Mapping[int, Lane], first_step: int, unmodelled: Unmodelled
) -> tuple[GoalRegion, ...]:
    goals = []
    for count, state in enumerate(problem.findall("goalState"), start=1):
        goal = _goal(state, lanelets)
        if (steps := goal.steps[1] - first_step) > 0:
            checks.whole_number("the steps to the goal", steps, maximum=checks.MAX_STEPS)
            goals.append(goal)
        else:
            unmodelled.add("Goals that end by the first time step are left out: goal {}.", count)
    if not goals:
        raise InputError(f"it has no goal that lasts beyond the first time step, {first_step}")
    return tuple(goals)


def _goal(state: Element, lanelets: Mapping[int, Lane]) -> GoalRegion:
    first, last = (whole("<time>", end) for end in interval(state, "time"))
    position = optional(state, "position")
    return GoalRegion(
        steps=(first, last),
        area=() if position is None else tuple(area_of(position, lanelets, is_goal=True)),
        speed=interval(state, "velocity", GoalRegion.speed),
        heading=interval(state, "orientation", GoalRegion.heading),
    )
