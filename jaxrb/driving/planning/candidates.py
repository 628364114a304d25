"""The policies that one plan tries: manoeuvres first, then variations of the best."""

import numpy as np

from jaxrb import Problem
from jaxrb.driving import vehicle
from jaxrb.driving.bezier import bernstein
from jaxrb.driving.planning import curves
from jaxrb.driving.planning.aim import Aim
from jaxrb.driving.planning.course import OFFSET, SPEED, STATION, YAW
from jaxrb.driving.planning.curves import ACROSS, ALONG, DURATIONS, HORIZON, TIMES, Start
from jaxrb.driving.planning.path import OFFSETS
from jaxrb.driving.planning.rules import JERK_SECONDS

LOWER = np.repeat([-vehicle.MAX_BRAKING, OFFSETS[0]], 3)
UPPER = np.repeat([vehicle.MAX_ACCELERATION, OFFSETS[-1]], 3)
# Policies in the first round, in each later one, and the later rounds.
FIRST_ROUND, LATER_ROUND, LATER_ROUNDS = 96, 64, 3
# Steady accelerations, then letting a car pass, and getting ahead of one.
PACES = [*([a] * 3 for a in (-9, -5, -2.5, -1, 0, 1.5, 4)), [-4, 0, 3], [3, 0, -3]]
# A sideways move within a lane, in metres.
SIDESTEP = 1.0
# Variations have a spread between these shares of SPREAD, in m/s² and metres.
SPREAD, SCALES = np.array([2.0, 3.0, 3.0, 1.0, 1.0, 1.0]), (0.02, 1.0)
PHASES = np.linspace(0, 1, 25)
# How much more the aim counts than the effort, when a curve is fitted to it.
AIM_WEIGHT = 100.0


def search(
    problem: Problem, seeds: np.ndarray, lanes: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    """The best policy and its risks; None if none was feasible. The first seed wins ties."""
    along = [*seeds[:, ALONG], *PACES]
    offsets = [*lanes[1:], *(lanes[-1] + SIDESTEP * np.array([-1, 1]))]
    across = [*seeds[:, ACROSS], *(np.full(3, offset) for offset in offsets)]
    new = np.array([[*first, *second] for first in along for second in across])
    new = np.vstack([new, _variations(seeds[0], seeds, FIRST_ROUND - len(new), rng)])
    policies, risks = np.empty((0, len(LOWER))), np.empty((0, len(problem.rulebook)))
    for _ in range(1 + LATER_ROUNDS):
        new = new.clip(LOWER, UPPER).astype(np.float32)
        found = problem.risks(new)
        is_usable = problem.feasible(new) & np.isfinite(found).all(axis=1)
        policies, risks = (
            np.vstack([policies, new[is_usable]]),
            np.vstack([risks, found[is_usable]]),
        )
        best = _best(problem, risks) if len(risks) else None
        new = _variations(seeds[0] if best is None else policies[best], seeds, LATER_ROUND, rng)
    return None if best is None else (policies[best], risks[best])


def _best(problem: Problem, risks: np.ndarray) -> int:
    """Lexicographically, with each rule's slack. Of equals, the one with least risk, lowest first."""
    rows = np.arange(len(risks))
    for level, rule in enumerate(problem.rulebook):
        least = risks[rows, level].min()
        rows = rows[
            risks[rows, level]
            <= (rule.threshold if least <= rule.threshold else least + rule.slack)
        ]
    return int(rows[np.lexsort(risks[rows].T)[0]])


def _variations(
    best: np.ndarray, seeds: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Of one curve or both: at random, or some of the way toward a seed."""
    scales = np.exp(rng.uniform(*np.log(SCALES), (count, 1)))
    moves = scales * SPREAD * rng.standard_normal((count, len(best)))
    blended = count // 4
    moves[:blended] = rng.random((blended, 1)) * (
        seeds[rng.integers(len(seeds), size=blended)] - best
    )
    moves[0::3, ALONG] = moves[1::3, ACROSS] = 0
    return best + moves


def continued(policy: np.ndarray, then: Start, now: Start, seconds: float) -> np.ndarray:
    """The policy that comes nearest to going on with an earlier one."""
    accelerations = bernstein(2, np.minimum(PHASES + seconds / HORIZON, 1)) @ policy[ALONG]
    phases = np.clip((now.station + PHASES * now.span - then.station) / then.span, 0, 1)
    offsets = bernstein(curves.OFFSET_DEGREE, phases) @ curves.offset_points(
        then, policy[ACROSS], np
    )
    basis = bernstein(curves.OFFSET_DEGREE, PHASES)
    return np.append(_fit(bernstein(2, PHASES), accelerations), _fit_offsets(now, basis, offsets))


def toward(aim: Aim, start: Start, acceleration: float) -> np.ndarray:
    """The policy that meets the aim with the least effort, if nothing is in its way."""
    accelerations = _accelerations_toward(aim, start, acceleration)
    phase = min(float(curves.progress(start, accelerations, np)[1] @ aim.when) / start.span, 1)
    degree = curves.OFFSET_DEGREE
    points = np.eye(degree + 1)
    bends = bernstein(degree - 2, PHASES) @ np.diff(points, 2, axis=0)
    place = bernstein(degree, phase)[0]
    slope = bernstein(degree - 1, phase)[0] @ np.diff(points, axis=0) * degree / start.span
    rows = [*bends, AIM_WEIGHT * place, AIM_WEIGHT * slope]
    goals = np.clip(start.offsets[0], *aim.ranges[OFFSET]), np.clip(0, *aim.ranges[YAW])
    wanted = np.append(np.zeros(len(bends)), AIM_WEIGHT * np.array(goals))
    return np.append(accelerations, _fit_offsets(start, np.array(rows), wanted))


def _accelerations_toward(aim: Aim, start: Start, acceleration: float) -> np.ndarray:
    """Least squares, with a row for each range that the solution would otherwise miss."""
    means = np.diff(curves.SPEED_GAIN, axis=0) / DURATIONS[:, None]
    weights = np.sqrt(DURATIONS)[:, None]
    jerks = JERK_SECONDS * np.diff(means, axis=0, prepend=0) / DURATIONS[:, None]
    rows, wanted = [*(weights * means), *(weights * jerks)], [0.0] * (2 * len(DURATIONS))
    wanted[len(DURATIONS)] = JERK_SECONDS * acceleration / np.sqrt(DURATIONS[0])
    effects = {
        STATION: (
            start.station + start.rate * (TIMES @ aim.when),
            aim.when @ curves.INTEGRAL @ curves.SPEED_GAIN,
        ),
        SPEED: (start.rate, aim.when @ curves.SPEED_GAIN),
    }
    found = _fit(np.array(rows), np.array(wanted))
    for row in (STATION, SPEED, STATION):
        coasting, effect = effects[row]
        value = coasting + effect @ found
        if value != (nearest := np.clip(value, *aim.ranges[row])):
            rows.append(AIM_WEIGHT * effect)
            wanted.append(AIM_WEIGHT * (nearest - coasting))
            found = _fit(np.array(rows), np.array(wanted))
    return found.clip(LOWER[ALONG], UPPER[ALONG])


def _fit_offsets(start: Start, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The free control points, for rows that weigh all of them."""
    free = np.column_stack([rows[:, 3:5], rows[:, 5:].sum(axis=1)])
    return _fit(free, wanted - rows[:, :3] @ start.offsets)


def _fit(rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(rows, wanted)[0]
