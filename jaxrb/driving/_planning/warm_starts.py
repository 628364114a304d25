"""Where a plan's search starts: the last plans carried forward, and a fit to the local goal."""

import numpy as np

from jaxrb.driving._geometry.arrays import Values
from jaxrb.driving._geometry.bezier import bernstein
from jaxrb.driving._planning import curves
from jaxrb.driving._planning.curves import (
    ACROSS,
    ALONG,
    DURATIONS,
    HORIZON,
    SPLINE,
    TIMES,
    FrenetState,
)
from jaxrb.driving._planning.local_goal import LocalGoal
from jaxrb.driving._planning.mission import OFFSET, SPEED, STATION, YAW
from jaxrb.driving._planning.rules import JERK_SECONDS

PHASES = np.linspace(0, 1, 25)
ACCELERATION_BASIS = bernstein(2, PHASES)
OFFSET_BASIS, BENDS = (
    SPLINE(SPLINE.points, SPLINE.length * PHASES, derivative) for derivative in (0, 2)
)
# The acceleration's control points to each step's acceleration, then to its jerk. Discomfort
# grows with the sum of their squares.
_MEANS = np.diff(curves.SPEED_GAIN, axis=0) / DURATIONS[:, None]
_JERKS = JERK_SECONDS * np.diff(_MEANS, axis=0, prepend=0) / DURATIONS[:, None]
EFFORT = np.vstack([np.sqrt(DURATIONS)[:, None] * rows for rows in (_MEANS, _JERKS)])
# How much more the local goal counts than the effort, when a curve is fitted to it.
GOAL_WEIGHT = 100.0


def continued(
    policies: np.ndarray, then: FrenetState, now: FrenetState, seconds: float
) -> np.ndarray:
    """The policies that come nearest to going on with these earlier ones."""
    later = bernstein(2, np.minimum(PHASES + seconds / HORIZON, 1))
    phases = (now.station + SPLINE.length * PHASES * now.pace - then.station) / then.pace
    further, found = SPLINE(SPLINE.points, phases), []
    for policy in policies:
        accelerations = _fit(ACCELERATION_BASIS, later @ policy[ALONG])
        offsets = further @ curves.offset_points(then, policy[ACROSS])
        found.append([*accelerations, *_fit_offsets(now, OFFSET_BASIS, offsets)])
    return np.array(found)


def toward(goal: LocalGoal, start: FrenetState, acceleration: float) -> np.ndarray:
    """The policy that meets the local goal with the least effort, if nothing is in its way."""
    accelerations = _accelerations_toward(goal, start, acceleration)
    phase = np.array([curves.progress(start, accelerations)[1] @ goal.when / start.pace])
    place, slope = SPLINE(SPLINE.points, phase), SPLINE(SPLINE.points, phase, 1) / start.pace
    rows = np.vstack([BENDS, GOAL_WEIGHT * place, GOAL_WEIGHT * slope])
    goals = np.clip(goal.lanes[0], *goal.ranges[OFFSET]), np.clip(0, *goal.ranges[YAW])
    wanted = np.append(np.zeros(len(BENDS)), GOAL_WEIGHT * np.array(goals))
    return np.append(accelerations, _fit_offsets(start, rows, wanted))


def _accelerations_toward(goal: LocalGoal, start: FrenetState, acceleration: float) -> np.ndarray:
    """Least squares, with a row for each range that the solution would otherwise miss."""
    rows, wanted = list(EFFORT), [0.0] * len(EFFORT)
    wanted[len(DURATIONS)] = JERK_SECONDS * acceleration / np.sqrt(DURATIONS[0])
    effects = {
        STATION: (
            start.station + start.rate * (TIMES @ goal.when),
            goal.when @ curves.INTEGRAL @ curves.SPEED_GAIN,
        ),
        SPEED: (start.rate, goal.when @ curves.SPEED_GAIN),
    }
    found = _fit(np.array(rows), np.array(wanted))
    for row in (STATION, SPEED, STATION):
        coasting, effect = effects[row]
        value = coasting + effect @ found
        if value != (nearest := np.clip(value, *goal.ranges[row])):
            rows.append(GOAL_WEIGHT * effect)
            wanted.append(GOAL_WEIGHT * (nearest - coasting))
            found = _fit(np.array(rows), np.array(wanted))
    return found.clip(curves.LOWER[ALONG], curves.UPPER[ALONG])


def _fit_offsets(start: FrenetState, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The free control points, for rows that weigh all of them."""
    free = np.column_stack([rows[:, 3:-3], rows[:, -3:].sum(axis=1)])
    return _fit(free, wanted - rows[:, :3] @ start.points)


def _fit(rows: Values, wanted: Values) -> np.ndarray:
    return np.linalg.lstsq(rows, wanted)[0]
