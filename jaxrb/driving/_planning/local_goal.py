"""What the goal, which may be far beyond the horizon, asks of one plan."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.driving._geometry.arrays import Values, namespace
from jaxrb.driving._geometry.vehicle import MAX_SPEED
from jaxrb.driving._planning.arrival import leader, schedule
from jaxrb.driving._planning.curves import HORIZON, TIMES, Ego, FrenetState
from jaxrb.driving._planning.mission import FREE, OFFSET, STATION, Mission
from jaxrb.driving._planning.prediction import Forecast

# How many metres a miss of one unit counts as, by the ranges' rows. Before a waypoint there is
# time to change lanes again, so its offset matters less.
GOAL_WEIGHTS, WAYPOINT_WEIGHTS = np.array([1.0, 2.0, 1.0, 10.0]), np.array([1.0, 0.5, 1.0, 10.0])
# The same for ending between two lanes, for leaving the corridor, and for being outside the own
# lanes, above all at the end.
LANE_CENTRING_WEIGHT, CORRIDOR_WEIGHT = 2.0, 0.3
OFF_ROUTE_WEIGHTS = np.append(5 * np.minimum(TIMES[:-1], 1), 30)
# How near a plan should end to a waypoint, along and across, and how far it may be from any lane.
STATION_TOLERANCE, OFFSET_TOLERANCE, CORRIDOR = 0.5, 0.15, 0.5
MIN_LANE_WIDTH = 2.5
# From this time on, the ego should be in a lane.
SETTLING_TIME = 2.5


class LocalGoal(NamedTuple):
    """Ranges for the ego's station, offset, speed and yaw at one time, and for its way there."""

    when: Float[np.ndarray, " times"]
    """Weights that interpolate between the grid times."""
    ranges: Float[np.ndarray, "4 2"]
    weights: Float[np.ndarray, "4"]
    lanes: Float[np.ndarray, "4"]
    """The offsets of the lane aimed for, of those right and left of the ego, and of its own."""
    road_end: Float[np.ndarray, " times"]
    """The last station of the road at each grid time. It does not count after the arrival."""

    def missed_by(self, ego: Ego, own_lanes: Array) -> Array:
        """The least and the greatest offset in the own lanes are given for each grid time."""
        state = jnp.stack([ego.station, ego.offset, ego.speed, ego.yaw]) @ self.when
        now, wanted = ego.offset[0], self.lanes[0]
        corridor = jnp.stack(
            [jnp.minimum(now, wanted - CORRIDOR), jnp.maximum(now, wanted + CORRIDOR)]
        )
        from_lanes = jnp.abs(ego.offset[TIMES >= SETTLING_TIME, None] - self.lanes).min(axis=1)
        return (
            outside(state, self.ranges) @ self.weights
            + LANE_CENTRING_WEIGHT * jnp.maximum(from_lanes - CORRIDOR, 0).mean()
            + CORRIDOR_WEIGHT * outside(ego.offset, corridor).max()
            + (OFF_ROUTE_WEIGHTS * outside(ego.offset, own_lanes)).max()
        )


def outside(values: Values, ranges: Values) -> Values:
    xp = namespace(values)
    return xp.maximum(xp.maximum(ranges[..., 0] - values, values - ranges[..., 1]), 0)


def local_goal_from(
    mission: Mission, start: FrenetState, step: int, forecast: Forecast
) -> LocalGoal:
    """The goal itself if it is within the horizon; else a waypoint on an easy way to it."""
    seconds_left = (mission.goal.steps[1] - step) * mission.scene.step
    lanes = _lanes(mission, start, may_skip=seconds_left < 2 * HORIZON)
    arrival, waypoint = schedule(mission, start, step, leader(mission, start, forecast, lanes[0]))
    if arrival <= HORIZON and not mission.goal.is_only_time:
        when, ranges, weights = arrival, mission.target, GOAL_WEIGHTS
    else:
        when, ranges, weights = HORIZON, np.array([FREE] * 4), WAYPOINT_WEIGHTS
        ranges[STATION] = waypoint - STATION_TOLERANCE, waypoint + STATION_TOLERANCE
        ranges[OFFSET] = lanes[0] - OFFSET_TOLERANCE, lanes[0] + OFFSET_TOLERANCE
        # An ego that waits in its goal must not creep out of it for the sake of a waypoint.
        if waypoint + STATION_TOLERANCE > mission.target[STATION, 1]:
            ranges[[STATION, OFFSET]] = mission.target[[STATION, OFFSET]]
        # The less time there is to change lanes afterwards, the more the offset matters.
        if mission.goal.area:
            weights = weights + (GOAL_WEIGHTS - weights) * max(3 - 2 * arrival / HORIZON, 0)
    beyond_arrival = np.maximum(TIMES - arrival, 0) * MAX_SPEED
    return LocalGoal(
        when=np.array([np.interp(when, TIMES, row) for row in np.eye(len(TIMES))]),
        ranges=ranges,
        weights=weights,
        lanes=lanes,
        road_end=mission.path.end + beyond_arrival,
    )


def _lanes(mission: Mission, start: FrenetState, may_skip: bool) -> np.ndarray:
    """A plan is asked for one lane change, unless time is short."""
    width = mission.lane_widths[int(np.clip(start.station, 0, len(mission.lane_widths) - 1))]
    width, target = max(width, MIN_LANE_WIDTH), mission.target_offset
    own = round((start.offset - target) / width)
    wanted = 0 if may_skip else own - np.sign(own)
    return target + width * np.array([wanted, own - 1, own + 1, own])
