"""Boxes of policies with their bounds, as a table of arrays, and bisecting them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrb._problem.space import PolicySpace

NOT_EXCLUDED = -1
UNEVALUATED = -1
HINT = 60
PENDING, READY, ATOM, HALF = range(4)


class Boxes(NamedTuple):
    """One row a box, oldest first. Never changed in place, so a snapshot costs nothing.

    A box that a proof prunes is dropped. One that a Lipschitz bound prunes only lies dormant,
    since the constant may turn out too small.
    """

    lower: np.ndarray
    upper: np.ndarray
    anchor: np.ndarray
    """The archive row of a policy evaluated in or near the box, or UNEVALUATED."""
    proof: np.ndarray
    """The proved part of `low`."""
    low: np.ndarray
    high: np.ndarray
    """Bounds of the level's risk."""
    excluded_by: np.ndarray
    """An earlier level whose Lipschitz bound puts the box outside the domain, or NOT_EXCLUDED."""
    status: np.ndarray
    """PENDING until bounded for this level, then READY, or ATOM if too small to split.
    A box is a HALF only between its parent's bisection and its own bounds."""
    side: np.ndarray
    """The longest side."""
    share: np.ndarray
    """The fraction of the policy box's volume."""
    hint: np.ndarray
    """Where in the box a proof expects the least risk, from -HINT to HINT along each axis."""

    @property
    def guesses(self) -> np.ndarray:
        """The policies that the hints stand for."""
        return self.lower + (self.upper - self.lower) * (0.5 + self.hint / (2 * HINT))

    def take(self, rows: np.ndarray) -> "Boxes":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Boxes(*[column.take(rows, 0) for column in self])

    def replaced(self, kept: np.ndarray, new: "Boxes") -> "Boxes":
        """The rows marked as kept, then the new ones."""
        rows = np.flatnonzero(kept)
        columns = []
        for old, added in zip(self, new, strict=True):
            column = np.empty((len(rows) + len(added), *old.shape[1:]), old.dtype)
            old.take(rows, 0, out=column[: len(rows)], mode="clip")
            column[len(rows) :] = added
            columns.append(column)
        return Boxes(*columns)

    def alive(self, ceiling: float) -> np.ndarray:
        """The paper's three prunings. With a zero excess, the ceiling is the threshold."""
        return (self.low <= ceiling) & (self.excluded_by == NOT_EXCLUDED)

    def for_next_level(self) -> "Boxes":
        unknown = np.full_like(self.low, -np.inf)
        pending = np.full_like(self.status, PENDING)
        return self._replace(proof=unknown, low=unknown, high=-unknown, status=pending)


def joined(parts: Sequence[Boxes]) -> Boxes:
    return Boxes(*map(np.concatenate, zip(*parts, strict=True)))


def unbounded(lower: np.ndarray, upper: np.ndarray, space: PolicySpace) -> Boxes:
    """Boxes of which nothing is known yet."""
    unknown, sides = np.full(len(lower), -np.inf), upper - lower
    return Boxes(
        lower,
        upper,
        np.full(len(lower), UNEVALUATED),
        unknown,
        unknown,
        -unknown,
        np.full(len(lower), NOT_EXCLUDED, np.int16),
        np.full(len(lower), PENDING, np.int8),
        *measured(sides, space),
        np.zeros(lower.shape, np.int8),
    )


def measured(sides: np.ndarray, space: PolicySpace) -> tuple[np.ndarray, np.ndarray]:
    """Each box's longest side and share of the volume, leaving out axes of zero width.

    Along an integer axis, the whole numbers are counted.
    """
    sizes, whole = sides + space.integers, space.width + space.integers
    relative = sizes / whole if whole.all() else sizes[:, whole > 0] / whole[whole > 0]
    return sides.max(axis=1), relative.prod(axis=1)


def splittable_sides(boxes: Boxes, space: PolicySpace) -> np.ndarray:
    resolution = 4 * np.finfo(space.dtype).eps * np.maximum(-boxes.lower, boxes.upper)
    # Near zero, floats resolve far more finely than any simulator does.
    resolution = np.maximum(resolution, 2.0**-60 * space.scale)
    return boxes.upper - boxes.lower > resolution * ~space.integers


def bisected(
    parents: Boxes, axis: np.ndarray, space: PolicySpace, is_geometric: np.ndarray
) -> Boxes:
    """Both halves of each box. They inherit its anchor and proof until they get their own."""
    halves = parents.take(np.repeat(np.arange(len(parents.low)), 2))
    first = np.arange(0, len(halves.low), 2)
    sides = halves.lower[first, axis], halves.upper[first, axis]
    halves.upper[first, axis], halves.lower[first + 1, axis] = space.divide(
        *sides, axis, is_geometric[axis]
    )
    for rows, shift in ((first, HINT), (first + 1, -HINT)):
        halves.hint[rows, axis] = np.clip(
            2 * halves.hint[rows, axis].astype(int) + shift, -HINT, HINT
        )
    halves.status[:] = HALF
    return halves


def first_by(key: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the marked rows, with the least keys; the oldest win ties."""
    rows = np.flatnonzero(candidates)
    if len(rows) <= count or not count:
        return rows[:count]
    key = key[rows]
    if count == 1:
        return rows[[key.argmin()]]
    last = np.partition(key, count - 1)[count - 1]
    sure = rows[key < last]
    return np.concatenate([sure, rows[key == last][: count - len(sure)]])
