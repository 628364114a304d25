"""When to arrive, and how far to get within one horizon."""

import math
from typing import NamedTuple

import numpy as np

from jaxrb.driving._geometry import vehicle
from jaxrb.driving._planning.curves import HORIZON, FrenetState
from jaxrb.driving._planning.forecasts import Forecast
from jaxrb.driving._planning.mission import FREE, OFFSET, SPEED, STATION, Mission
from jaxrb.driving._planning.reference_path import WINDOW

# Cruising changes speed at this rate, and is worked out in steps of so many seconds.
CRUISE_ACCELERATION, CRUISE_STEP = 1.5, 0.25
# Arriving a second later is worth this integral of the squared acceleration. The last part of a
# goal's time is kept in reserve, until it is within so many seconds.
TIME_WEIGHT, TIME_RESERVE, RESERVE_SECONDS = 0.2, 0.2, 1.5
# Cruising follows at so many metres and seconds whoever will be this near the lane's centre.
QUEUE_GAP, TIME_GAP, LANE_HALF_WIDTH = 2.5, 1.2, 1.8


class Leader(NamedTuple):
    """Where cruising behind it puts the ego at the horizon, and its speed then."""

    station: float
    speed: float


def leader(mission: Mission, start: FrenetState, forecast: Forecast, lane: float) -> Leader:
    """Of the lane at this offset, in the median future. A fixed obstacle is none."""
    users, futures, path = forecast.users, forecast.futures, mission.path
    found = Leader(FREE[1], 0.0)
    first, last = start.station - 10, start.station + WINDOW
    for slot in np.flatnonzero(~users.is_fixed):
        median = np.argsort(futures.speed[:, -1, slot])[len(futures.speed) // 2]
        x, y, cos, sin, speed = (float(values[median, -1, slot]) for values in futures[:5])
        station, offset = path.project(mission.scene.start.position + x + 1j * y, first, last)
        is_aligned = np.cos(np.arctan2(sin, cos) - path.heading_at(station)) > 0.5
        if is_aligned and abs(offset - lane) < LANE_HALF_WIDTH:
            is_ahead = (
                path.project(users.position[slot], first, last)[0] > start.station + vehicle.CENTRE
            )
            room = (users.length[slot] + vehicle.LENGTH) / 2 + vehicle.CENTRE + QUEUE_GAP
            if is_ahead:
                found = min(found, Leader(station - room - TIME_GAP * speed, max(speed, 0)))
    return found


def schedule(
    mission: Mission, start: FrenetState, step: int, ahead: Leader, wait_at: float
) -> tuple[float, float]:
    """The seconds until it is easiest to arrive, and the station at the horizon on the way there.

    That way is to cruise, plus the cubic that mends what cruising would miss the goal by.
    """
    (first, last), target, offset = mission.goal.steps, mission.target, start.offset
    latest = max(last - TIME_RESERVE * (last - first), step + RESERVE_SECONDS / mission.scene.step)
    latest = last if mission.goal.is_only_time else min(round(latest), last)
    earliest = last if mission.goal.is_only_time else first
    times = np.arange(max(earliest - step, 1), max(latest - step, 1) + 1) * mission.scene.step
    seconds = HORIZON if mission.goal.is_only_time else max(times[-1], HORIZON)
    grid, stations, speeds = _cruising(mission, start, seconds)
    behind = np.maximum(ahead.station + ahead.speed * (grid - HORIZON), start.station)
    speeds = np.where(behind < stations, ahead.speed, speeds)
    stations = np.minimum(stations, behind)
    station, speed = (np.interp(times, grid, values) for values in (stations, speeds))
    further = np.clip(station, *target[STATION]) - station
    faster = np.clip(speed, *target[SPEED]) - speed
    aside = np.clip(offset, *target[OFFSET]) - offset
    effort = 3 * (further**2 + 4 * aside**2) / times**3 + faster**2 / times + TIME_WEIGHT * times
    arrival, further, speed = (values[effort.argmin()] for values in (times, further, speed))
    # With a free end speed, the easiest cubic gains 1.5 times its mean speed.
    faster = np.clip(speed + 1.5 * further / arrival, *target[SPEED]) - speed
    phase = min(HORIZON / arrival, 1)
    mended = phase**2 * ((3 - 2 * phase) * further - (1 - phase) * arrival * faster)
    waypoint = min(np.interp(HORIZON, grid, stations) + mended, target[STATION, 1])
    if wait_at < np.inf:
        waypoint = min(waypoint, _cruising(mission, start, HORIZON, wait_at)[1][-1], wait_at)
    return float(arrival), float(max(waypoint, start.station))


def _cruising(
    mission: Mission, start: FrenetState, seconds: float, wait_at: float = np.inf
) -> tuple[np.ndarray, ...]:
    """Times, and the stations and speeds of an ego that is alone and in no hurry."""
    grid = np.arange(0, seconds + CRUISE_STEP, CRUISE_STEP)
    stations, speeds = [float(start.station)], [float(start.speed)]
    change = CRUISE_ACCELERATION * CRUISE_STEP
    for _ in grid[1:]:
        station, speed = stations[-1], speeds[-1]
        wanted = mission.speeds[min(int(station + speed * CRUISE_STEP), len(mission.speeds) - 1)]
        wanted = min(wanted, math.sqrt(2 * CRUISE_ACCELERATION * max(wait_at - station, 0)))
        speeds.append(min(max(wanted, speed - 2 * change), speed + change))
        stations.append(station + (speed + speeds[-1]) / 2 * CRUISE_STEP)
    return grid, np.array(stations), np.array(speeds)
