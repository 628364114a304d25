"""Small linear programs over the cube [-1, 1]^d, one for each box of a batch.

A row is `offset + slope . xi`. The simplex method only suggests multipliers: any non-negative
ones give a valid bound, which is computed apart and rounded down.
"""

from typing import NamedTuple

import numpy as np

# Far more than float64 can lose in the few hundred additions behind one bound.
ROUNDING = 1e-13
# The step along a ray that proves the rows contradictory.
RAY = 1e9


class Rows(NamedTuple):
    offsets: np.ndarray
    """(boxes, rows); minus infinity marks a row that says nothing."""
    slopes: np.ndarray
    """(boxes, rows, d)"""

    def shifted(self, amount: float) -> "Rows":
        """The rows less `amount`, rounded down."""
        return Rows(np.nextafter(self.offsets - amount, -np.inf), self.slopes)

    def take(self, boxes: np.ndarray) -> "Rows":
        return Rows(self.offsets[boxes], self.slopes[boxes])


def joined(*parts: Rows) -> Rows:
    return Rows(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))


class Solution(NamedTuple):
    bound: np.ndarray
    """At most the least value of max(objective) where all limits are <= 0."""
    point: np.ndarray
    """Roughly where that value is taken."""
    blend: Rows
    """One row that is at most max(objective) wherever all limits are <= 0."""


def minimise(objective: Rows, limits: Rows) -> Solution:
    rows, pieces = joined(objective, limits), objective.offsets.shape[1]
    usable = np.isfinite(rows.offsets)
    offsets = np.where(usable, rows.offsets, 0)
    weights, point = _dual_simplex(offsets, rows.slopes, usable, pieces)
    total = weights[:, :pieces].sum(1, keepdims=True)
    weights = weights / np.where(total > 0, total, 1)
    slope = (weights[:, None] @ rows.slopes)[:, 0]
    size = (weights * (np.abs(offsets) + np.abs(rows.slopes).sum(2))).sum(1)
    offset = (weights * offsets).sum(1) - ROUNDING * (1 + slope.shape[1] / 100) * size
    valid = (total[:, 0] > 0) & np.isfinite(offset)
    offset, slope = np.where(valid, offset, -np.inf), np.where(valid[:, None], slope, 0)
    blend = Rows(offset[:, None], slope[:, None])
    return Solution(offset - np.abs(slope).sum(1), point, blend)


def contract(limits: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Ends of a box in the cube that holds all points where every row is <= 0; crossed if none."""
    sizes = np.abs(limits.slopes)
    spread = sizes.sum(2)
    room = spread - limits.offsets
    room += ROUNDING * (1 + sizes.shape[2] / 100) * (spread + np.abs(limits.offsets))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # A row is least at one end of an axis, and allows this much travel from there.
        travel = room[..., None] / sizes
    upper = np.where(limits.slopes > 0, travel, 2).min(1, initial=2) - 1 + ROUNDING
    lower = 1 - np.where(limits.slopes < 0, travel, 2).min(1, initial=2) - ROUNDING
    return np.where((room < 0).any(1, keepdims=True), np.inf, lower), upper


def _dual_simplex(
    offsets: np.ndarray, slopes: np.ndarray, usable: np.ndarray, pieces: int
) -> tuple[np.ndarray, np.ndarray]:
    """Multipliers of the rows, and a point, for min t: piece <= t, limit <= 0, xi in the cube."""
    boxes, count, size = slopes.shape
    every = np.arange(boxes)
    spread = np.abs(slopes).sum(2)
    scale = spread.copy()
    scale[:, :pieces] = spread[:, :pieces].max(1, keepdims=True)
    # A flatter row would overflow when it is scaled.
    scale = np.where(scale > 1e-30 * np.abs(offsets).max(1, keepdims=True), scale, 1.0)
    # Constraints are matrix @ (xi, t) <= limit: the rows, then the cube's upper and lower faces.
    matrix = np.zeros((boxes, count + 2 * size, size + 1))
    matrix[:, :count, :size] = slopes / scale[..., None]
    matrix[:, :pieces, size] = -1
    matrix[:, count:, :size] = np.concatenate([np.eye(size), -np.eye(size)])
    limit = np.ones((boxes, count + 2 * size))
    limit[:, :count] = np.where(usable, -offsets / scale, 1e30)

    # Start at the corner where the best single piece is least.
    first = np.where(usable, offsets - spread, -np.inf)[:, :pieces].argmax(1)
    gradient = matrix[every, first, :size]
    sign = np.where(gradient > 0, -1.0, 1.0)
    basis = np.column_stack([count + np.arange(size) + size * (sign < 0), first])
    # From a flat piece all ratios would tie at zero, and the method would wander.
    nudge = 1e-9 * np.sqrt(np.arange(2, size + 2))
    multipliers = np.column_stack([np.abs(gradient) + nudge, np.ones(boxes)])
    inverse = np.zeros((boxes, size + 1, size + 1))
    inverse[:, np.arange(size), np.arange(size)] = sign
    inverse[:, size] = np.column_stack([gradient * sign, -np.ones(boxes)])
    point = np.zeros((boxes, size + 1))
    weights = np.zeros_like(limit)

    live = every[usable[every, first]]
    state = [array[live] for array in (matrix, limit, basis, multipliers, inverse)]
    for remaining in reversed(range(min(6 * size + 8, 128))):
        matrix, limit, basis, multipliers, inverse = state
        here = np.arange(len(live))
        vertex = inverse @ np.take_along_axis(limit, basis, 1)[..., None]
        violation = (matrix @ vertex)[..., 0] - limit
        entering = violation.argmax(1)
        direction = (matrix[here, entering][:, None] @ inverse)[:, 0]
        ratios = np.where(direction > 1e-9, multipliers / np.maximum(direction, 1e-9), np.inf)
        leaving, step = ratios.argmin(1), ratios.min(1)
        optimal = ~(violation[here, entering] > 1e-7) | (remaining == 0)
        done = optimal | (step > RAY)
        step = np.where(optimal, 0, np.minimum(step, RAY))
        multipliers = np.maximum(multipliers - step[:, None] * direction, 0)
        point[live[done]] = vertex[done, :, 0]
        weights[live[done, None], basis[done]] = multipliers[done]
        weights[live[done], entering[done]] += step[done]
        if done.all():
            break
        pivot = np.where(done, 1, direction[here, leaving])
        column = inverse[here, :, leaving] / pivot[:, None]
        inverse -= column[:, :, None] * direction[:, None]
        inverse[here, :, leaving] = column
        basis[here, leaving], multipliers[here, leaving] = entering, step
        state = [matrix, limit, basis, multipliers, inverse]
        if done.any():
            live, state = live[~done], [array[~done] for array in state]
    weights = np.where(usable, weights[:, :count] / scale, 0)
    return weights, np.clip(np.nan_to_num(point[:, :size]), -1, 1)
