"""The method of multipliers (Hestenes, 1969; Powell, 1969), for many variables.

Projected L-BFGS (Nocedal, 1980) minimises the augmented Lagrangian first, since it converges fast
where the problem is smooth. Adam (Kingma and Ba, 2015) follows, which is slower but is not stopped
by kinks and rough ground. The oracle only sees points that are better.
"""

import collections
import math
from collections.abc import Generator, Iterator

import numpy as np

from jaxrb._local.lagrangian import FIRST_PENALTY, Lagrangian, WeightedGradient
from jaxrb._local.task import NO_POLICIES, Moves, Task

# L-BFGS's last steps, each with its change of the gradient.
Pairs = collections.deque[tuple[np.ndarray, np.ndarray]]
# A better point waits for the oracle for so many gradients, in case of a still better one.
WAITING = 4
# L-BFGS: pairs that it remembers, steps between updates of the multipliers, and such updates.
MEMORY, ROUND, ROUNDS = 20, 25, 40
# It ends after so many rounds that gain less than this share of the excess.
IDLE_ROUNDS, LEAST_GAIN = 3, 1e-3
# Adam's first learning rate is the best of these in so many steps. Then it takes so many.
RATES, TRIAL_STEPS, ADAM_STEPS = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4), 10, 400
# The share of their update that its multipliers take in a step. A violation of so many steps'
# length has an update of one.
DUAL_RATE, UNIT_VIOLATION = 0.05, 3.0
# Gradients are cut to this multiple of their usual length.
CLIPPING = 2.0


def search(task: Task, gradient: WeightedGradient) -> Moves:
    lagrangian, shown, waited = Lagrangian(task, gradient), None, WAITING
    yield task.starts[:1]
    for _ in _steps(lagrangian, task.to_cube(task.starts[0])):
        task.count_model_step()
        best = lagrangian.best_point
        if best is None or best is shown or (waited < WAITING and not lagrangian.is_satisfied):
            waited += 1
            yield NO_POLICIES
        else:
            shown, waited = best, 0
            yield task.from_cube(best)[None]
    if lagrangian.best_point is not None and lagrangian.best_point is not shown:
        yield task.from_cube(lagrangian.best_point)[None]


def _steps(lagrangian: Lagrangian, point: np.ndarray) -> Iterator[None]:
    """It pauses after each gradient."""
    if not lagrangian(point)[1].any():
        lagrangian.descend_on_last_rule()
    point = yield from _quasi_newton(lagrangian, point)
    point = point if lagrangian.best_point is None else lagrangian.best_point
    rate = yield from _best_rate(lagrangian, point)
    yield from _adam(lagrangian, point, rate, ADAM_STEPS)


def _quasi_newton(lagrangian: Lagrangian, point: np.ndarray) -> Generator[None, None, np.ndarray]:
    """The penalty grows while the limits are not approached. Returns the last point."""
    pairs: Pairs = collections.deque(maxlen=MEMORY)
    idle, last_violation, last = 0, np.inf, np.inf
    for _ in range(ROUNDS):
        point, values = yield from _lbfgs(lagrangian, point, pairs)
        if not np.isfinite(values).all():
            break
        violation, now = lagrangian.violation(values), values[lagrangian.objective]
        lagrangian.multipliers = lagrangian.updated_multipliers(values)
        lagrangian.margin = max(violation, 0) / 2 + lagrangian.margin / 4
        if violation > max(last_violation / 2, 0):
            lagrangian.penalty *= 4
            pairs.clear()
        excess = now - lagrangian.targets[lagrangian.objective]
        idle = idle + 1 if abs(last - now) <= LEAST_GAIN * abs(excess) else 0
        if idle >= IDLE_ROUNDS:
            break
        last_violation, last = violation if violation > 0 else np.inf, now
    return point


def _lbfgs(
    lagrangian: Lagrangian, point: np.ndarray, pairs: Pairs
) -> Generator[None, None, tuple[np.ndarray, np.ndarray]]:
    """One round, in the variables that no face holds. Returns the point and its values."""
    (merit, slope), values = lagrangian(point), lagrangian.values
    yield
    for _ in range(ROUND):
        is_free = ~(((point <= 0) & (slope > 0)) | ((point >= 1) & (slope < 0)))
        if not (slope * is_free).any():
            break
        move = -_inverse_hessian_times(slope * is_free, pairs) * is_free
        move *= min(1, 0.5 / np.abs(move).max(initial=1e-300))
        for length in 0.3 ** np.arange(6):
            trial = np.clip(point + length * move, 0, 1)
            found, there = lagrangian(trial)
            yield
            if found < merit + 1e-4 * min(slope @ (trial - point), 0):
                break
        else:
            pairs.clear()
            break
        if (trial - point) @ (there - slope) > 1e-10 * ((there - slope) ** 2).sum():
            pairs.append((trial - point, there - slope))
        point, merit, slope, values = trial, found, there, lagrangian.values
    return point, values


def _inverse_hessian_times(vector: np.ndarray, pairs: Pairs) -> np.ndarray:
    """The two-loop recursion. Before any curvature is known, it gives a short step."""
    if not pairs:
        return 0.01 * vector / np.abs(vector).max()
    shares = []
    for step, change in reversed(pairs):
        shares.append(step @ vector / (step @ change))
        vector = vector - shares[-1] * change
    step, change = pairs[-1]
    vector = vector * (step @ change) / (change @ change)
    for (step, change), share in zip(pairs, reversed(shares), strict=True):
        vector = vector + step * (share - change @ vector / (step @ change))
    return vector


def _best_rate(lagrangian: Lagrangian, point: np.ndarray) -> Generator[None, None, float]:
    multipliers, merits = lagrangian.multipliers, []
    lagrangian.margin = 0.0
    for rate in RATES:
        yield from _adam(lagrangian, point, rate, TRIAL_STEPS)
        lagrangian.multipliers, lagrangian.penalty = multipliers, FIRST_PENALTY
        merits.append(np.nan_to_num(lagrangian.merit(lagrangian.values), nan=np.inf))
    return RATES[np.argmin(merits)]


def _adam(
    lagrangian: Lagrangian, point: np.ndarray, first_rate: float, steps: int
) -> Iterator[None]:
    """The rate falls along a cosine, and the penalty rises as it does."""
    mean, square = np.zeros((2, len(point)))
    safe, usual = point, 0.0
    for number in range(1, steps + 1):
        rate = first_rate * (0.505 + 0.495 * math.cos(math.pi * number / steps))
        stride = rate * math.sqrt(len(point))
        lagrangian.penalty = 1 / (UNIT_VIOLATION * stride)
        merit, slope = lagrangian(point)
        yield
        if merit == np.inf:
            point, first_rate = safe, first_rate / 2
            continue
        safe, updated = point, lagrangian.updated_multipliers(lagrangian.values)
        lagrangian.multipliers = (1 - DUAL_RATE) * lagrangian.multipliers + DUAL_RATE * updated
        # One steep gradient would otherwise stall the next hundreds of steps.
        length = float(np.linalg.norm(slope))
        slope = slope * min(1, CLIPPING * usual / length) if usual and length else slope
        usual += (float(np.linalg.norm(slope)) - usual) / min(number, 20)
        mean, square = 0.9 * mean + 0.1 * slope, 0.99 * square + 0.01 * slope**2
        move = mean / (1 - 0.9**number) / (np.sqrt(square / (1 - 0.99**number)) + 1e-12)
        point = np.clip(point - rate * move, 0, 1)
