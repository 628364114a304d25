"""What the goal, which may be far beyond the horizon, asks of one plan."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb.driving.geometry import namespace
from jaxrb.driving.planning.course import Course
from jaxrb.driving.planning.curves import HORIZON, TIMES, Ego, Start

# The ranges' rows. A miss of 1 m/s, or of a tenth of a radian, counts as a metre.
STATION, OFFSET, SPEED, YAW = range(4)
WEIGHTS = np.array([1.0, 1.0, 1.0, 10.0])
# The weights of a metre outside the corridor, and outside the own lanes from the first second on.
STRAYING, TRESPASSING = 0.3, 10 * np.minimum(TIMES, 1)
FREE = 1e4
# How near a plan should end to a waypoint, and stay to the way there, in metres.
WAYPOINT_REACH, CENTRED, CORRIDOR = 0.5, 0.15, 0.5
# One plan is asked for one lane change at most.
LANE_WIDTH = 3.7
# Cruising changes speed at this rate, and is worked out in steps of so many seconds.
GENTLE, CRUISE_STEP = 1.5, 0.25
# Arriving a second later is worth this integral of the squared acceleration. The last part of a
# goal's time is kept in reserve.
HASTE, RESERVE = 0.2, 0.2


class Aim(NamedTuple):
    """Ranges for the ego's station, offset, speed and yaw at one time, and for its way there."""

    when: Any
    """Weights that interpolate between the grid times."""
    ranges: Any
    corridor: Any
    """The least and the greatest offset."""
    road_end: Any
    """The last station of the road at each grid time. It does not count after the drive's end."""

    def missed_by(self, ego: Ego, own_lanes: Array) -> Array:
        """The least and the greatest offset in the own lanes are given for each grid time."""
        state = jnp.stack([ego.station, ego.offset, ego.speed, ego.yaw]) @ self.when
        straying = STRAYING * _outside(ego.offset, self.corridor).max()
        trespassing = (TRESPASSING * _outside(ego.offset, own_lanes)).max()
        return miss(state, self.ranges) + straying + trespassing


def miss(state: Any, ranges: Any) -> Any:
    return _outside(state, ranges) @ WEIGHTS


def _outside(values: Any, ranges: Any) -> Any:
    xp = namespace(values)
    return xp.maximum(xp.maximum(ranges[..., 0] - values, values - ranges[..., 1]), 0)


def aim_from(course: Course, start: Start, step: int) -> Aim:
    """The goal itself if it is within the horizon; else a waypoint on an easy way to it.

    That way is to cruise, plus the cubic that mends what cruising would miss the goal by.
    """
    goal, target, offset = course.goal, course.target, start.offsets[0]
    steps = np.arange(max(goal.steps[0], step + 1), max(goal.steps[1], step + 1) + 1)
    times = (steps - step) * course.scene.step
    if not goal.area:
        times = times[-1:]
    reserved = int(RESERVE * (goal.steps[1] - goal.steps[0]))
    times = times[: max(len(times) - reserved, 1)]
    grid, stations, speeds = _cruising(course, start, max(times[-1], HORIZON))
    station, speed = (np.interp(times, grid, values) for values in (stations, speeds))
    further = np.clip(station, *target[STATION]) - station
    faster = np.clip(speed, *target[SPEED]) - speed
    aside = np.clip(offset, *target[OFFSET]) - offset
    effort = 3 * (further**2 + 4 * aside**2) / times**3 + faster**2 / times + HASTE * times
    best = int(effort.argmin())
    arrival, ranges = times[best], target.copy()
    centre = course.target_offset
    if arrival > HORIZON or not goal.area:
        # With a free end speed, the easiest cubic gains this much.
        gained = np.clip(speed + 1.5 * further / times, *target[SPEED])[best] - speed[best]
        phase = min(HORIZON / arrival, 1)
        mended = phase**2 * ((3 - 2 * phase) * further[best] - (1 - phase) * arrival * gained)
        waypoint = min(np.interp(HORIZON, grid, stations) + mended, target[STATION, 1])
        centre = np.clip(centre, offset - LANE_WIDTH, offset + LANE_WIDTH)
        ranges[OFFSET] = centre - CENTRED, centre + CENTRED
        if arrival > HORIZON:
            ranges[[SPEED, YAW]] = -FREE, FREE
        if arrival > HORIZON or goal.is_only_time:
            ranges[STATION] = max(waypoint, start.station) + WAYPOINT_REACH * np.array([-1, 1])
    when = HORIZON if goal.is_only_time else min(arrival, HORIZON)
    return Aim(
        when=np.array([np.interp(when, TIMES, row) for row in np.eye(len(TIMES))]),
        ranges=ranges,
        corridor=np.array([min(offset, centre - CORRIDOR), max(offset, centre + CORRIDOR)]),
        road_end=course.path.end
        + FREE * (np.append(0, TIMES[:-1]) >= arrival)
        + np.maximum(TIMES - arrival, 0) * start.rate,
    )


def _cruising(course: Course, start: Start, seconds: float) -> tuple[np.ndarray, ...]:
    """Times, and the stations and speeds of an ego that is alone and in no hurry."""
    grid = np.arange(0, seconds + CRUISE_STEP, CRUISE_STEP)
    stations, speeds, change = [float(start.station)], [float(start.rate)], GENTLE * CRUISE_STEP
    for _ in grid[1:]:
        station, speed = stations[-1], speeds[-1]
        wanted = course.speeds[min(int(station + speed * CRUISE_STEP), len(course.speeds) - 1)]
        speeds.append(min(max(wanted, speed - 2 * change), speed + change))
        stations.append(station + (speed + speeds[-1]) / 2 * CRUISE_STEP)
    return grid, np.array(stations), np.array(speeds)
