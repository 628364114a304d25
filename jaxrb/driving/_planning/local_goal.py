"""What the goal, which may be far beyond the horizon, asks of one plan."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.driving._geometry.arrays import Values, namespace
from jaxrb.driving._planning import curves
from jaxrb.driving._planning.arrival import leader, schedule
from jaxrb.driving._planning.curves import HORIZON, TIMES, Ego, FrenetState
from jaxrb.driving._planning.duties import NOWHERE, Duties
from jaxrb.driving._planning.forecasts import Forecast
from jaxrb.driving._planning.mission import FREE, OFFSET, SPEED, STATION, Mission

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
# An ego that only has to last keeps so many metres from the road's end for each second to go.
END_RESERVE = 0.5
# From this time on, the ego should be in a lane.
SETTLING_TIME = 2.5
# The ego aims to wait so far before a line. It comes to rest there with at most this braking, in at
# least so many seconds, and it is the speed that matters then.
WAITING_GAP, STOPPING_BRAKING, MIN_STOPPING_TIME = 0.8, 2.5, 0.4
AT_REST_WEIGHTS = np.array([1.0, 0.0, 5.0, 1.0])


class LocalGoal(NamedTuple):
    """Ranges for the ego's station, offset, speed and yaw at one time, and for its way there."""

    when: Float[np.ndarray, " times"]
    """Weights that interpolate between the grid times."""
    ranges: Float[np.ndarray, "4 2"]
    weights: Float[np.ndarray, "4"]
    lanes: Float[np.ndarray, "4"]
    """The offsets of the lane aimed for, of those right and left of the ego, and of its own."""
    road_end: float
    """Its last station, which only counts until the arrival."""
    arrival: Float[np.ndarray, " times"]
    """Weights as for `when`."""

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


def waiting_place(duties: Duties, start: FrenetState, policy: np.ndarray) -> float:
    """Where the law has the ego wait. At amber, that is only so if the last policy stops."""
    reached = start.station + curves.INTEGRAL[-1] @ curves.speeds(start, policy[curves.ALONG])
    is_waiting = (duties.red_lines + 1 > reached) | (duties.cleared == NOWHERE)
    amber = duties.amber_line if duties.amber_line + 1 > reached else NOWHERE
    line = min(duties.red_lines[is_waiting].min(initial=NOWHERE), amber, duties.stop_sign_line)
    return line - WAITING_GAP if line < NOWHERE else np.inf


def local_goal_from(
    mission: Mission, start: FrenetState, step: int, forecast: Forecast, wait_at: float
) -> LocalGoal:
    """The goal itself if it is within the horizon; else a waypoint on an easy way to it."""
    seconds_left = (mission.goal.steps[1] - step) * mission.scene.step
    lanes = _lanes(mission, start, may_skip=seconds_left < 2 * HORIZON)
    ahead = leader(mission, start, forecast, lanes[0])
    arrival, waypoint = schedule(mission, start, step, ahead, wait_at)
    is_held = wait_at < mission.target[STATION, 0]
    wait_at = min(wait_at, mission.target[STATION, 1])
    if arrival <= HORIZON and not (mission.goal.is_only_time or is_held):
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
        # A waypoint that is always a horizon away would never bring the ego to rest.
        stopping = 2 * (wait_at - start.station) / max(start.speed, 1e-3)
        if waypoint >= wait_at - STATION_TOLERANCE and stopping < HORIZON:
            when = min(max(stopping, start.speed / STOPPING_BRAKING, MIN_STOPPING_TIME), HORIZON)
            ranges[SPEED], weights = (FREE[0], 0), weights * AT_REST_WEIGHTS
    return LocalGoal(
        when=curves.interpolating(when),
        ranges=ranges,
        weights=weights,
        lanes=lanes,
        road_end=mission.path.end - END_RESERVE * min(arrival, HORIZON) * mission.goal.is_only_time,
        arrival=curves.interpolating(arrival),
    )


def _lanes(mission: Mission, start: FrenetState, may_skip: bool) -> np.ndarray:
    """A plan is asked for one lane change, unless time is short."""
    width = mission.lane_widths[int(np.clip(start.station, 0, len(mission.lane_widths) - 1))]
    width, target = max(width, MIN_LANE_WIDTH), mission.target_offset
    own = round((start.offset - target) / width)
    wanted = 0 if may_skip else own - np.sign(own)
    return target + width * np.array([wanted, own - 1, own + 1, own])
