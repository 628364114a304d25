"""Where a plan's search starts: the last plans carried forward, and a fit to the local goal."""

import numpy as np

from jaxrb.driving._geometry.arrays import Values
from jaxrb.driving._planning import curves
from jaxrb.driving._planning.curves import (
    ACROSS,
    ALONG,
    DURATIONS,
    INTEGRAL,
    LATER,
    RAMPS,
    SPLINE,
    TIMES,
    FrenetState,
)
from jaxrb.driving._planning.local_goal import LocalGoal
from jaxrb.driving._planning.mission import OFFSET, SPEED, STATION, YAW
from jaxrb.driving._planning.rules import JERK_SECONDS

PHASES = np.linspace(0, 1, 25)
OFFSET_BASIS, BENDS = (
    SPLINE(SPLINE.points, SPLINE.length * PHASES, derivative) for derivative in (0, 2)
)
# The accelerations at the knots to each step's acceleration and jerk. Discomfort grows with the sum
# of their squares.
_JERKS = JERK_SECONDS * np.diff(RAMPS, axis=0) / DURATIONS[:, None]
EFFORT = np.vstack(
    [np.sqrt(DURATIONS)[:, None] * x for x in ((RAMPS[1:] + RAMPS[:-1]) / 2, _JERKS)]
)
# How much more the local goal counts than the effort, when a curve is fitted to it.
GOAL_WEIGHT = 100.0


def continued(
    policies: np.ndarray, then: FrenetState, now: FrenetState, seconds: float
) -> np.ndarray:
    """The policies that come nearest to going on with these earlier ones."""
    phases = (now.station + SPLINE.length * PHASES * now.pace - then.station) / then.pace
    further, found = SPLINE(SPLINE.points, phases), []
    for policy in policies:
        planned = RAMPS @ curves.knots(then, policy[ALONG])
        gained = INTEGRAL[1:] @ np.interp(TIMES + seconds, TIMES, planned)
        accelerations = _fit_knots(now, INTEGRAL[1:] @ RAMPS / LATER[:, None], gained / LATER)
        offsets = further @ curves.offset_points(then, policy[ACROSS])
        found.append([*accelerations, *_fit_offsets(now, OFFSET_BASIS, offsets)])
    return np.array(found)


def toward(goal: LocalGoal, start: FrenetState) -> np.ndarray:
    """The policy that meets the local goal with the least effort, if nothing is in its way."""
    accelerations = _accelerations_toward(goal, start)
    covered = INTEGRAL @ curves.speeds(start, accelerations) / start.stretch
    phase = np.array([covered @ goal.when / start.pace])
    place, slope = SPLINE(SPLINE.points, phase), SPLINE(SPLINE.points, phase, 1) / start.pace
    rows = np.vstack([BENDS, GOAL_WEIGHT * place, GOAL_WEIGHT * slope])
    goals = np.clip(goal.lanes[0], *goal.ranges[OFFSET]), np.clip(0, *goal.ranges[YAW])
    wanted = np.append(np.zeros(len(BENDS)), GOAL_WEIGHT * np.array(goals))
    return np.append(accelerations, _fit_offsets(start, rows, wanted))


def _accelerations_toward(goal: LocalGoal, start: FrenetState) -> np.ndarray:
    """Least squares, with a row for each range that the solution would otherwise miss."""
    rows, wanted = list(EFFORT), [0.0] * len(EFFORT)
    effects = {
        STATION: (
            start.station + start.speed * (TIMES @ goal.when) / start.stretch,
            goal.when @ INTEGRAL @ INTEGRAL @ RAMPS / start.stretch,
        ),
        SPEED: (start.speed, goal.when @ INTEGRAL @ RAMPS),
    }
    found = _fit_knots(start, np.array(rows), np.array(wanted))
    for row in (STATION, SPEED, STATION):
        coasting, effect = effects[row]
        value = coasting + effect @ curves.knots(start, found)
        if value != (nearest := np.clip(value, *goal.ranges[row])):
            rows.append(GOAL_WEIGHT * effect)
            wanted.append(GOAL_WEIGHT * (nearest - coasting))
            found = _fit_knots(start, np.array(rows), np.array(wanted))
    return found.clip(curves.LOWER[ALONG], curves.UPPER[ALONG])


def _fit_knots(start: FrenetState, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The free accelerations, for rows that weigh all the knots."""
    free = rows[:, 1:] + start.lag * rows[:, :1] * [1, 0, 0]
    return _fit(free, wanted - (1 - start.lag) * start.acceleration * rows[:, 0])


def _fit_offsets(start: FrenetState, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The free control points, for rows that weigh all of them."""
    free = np.column_stack([rows[:, 3:-3], rows[:, -3:].sum(axis=1)])
    return _fit(free, wanted - rows[:, :3] @ start.points)


def _fit(rows: Values, wanted: Values) -> np.ndarray:
    return np.linalg.lstsq(rows, wanted)[0]
