"""Which boxes are split, and where."""

import numpy as np

from jaxrb.proofs.function import MAX_SYMBOLS
from jaxrb.proofs.preparation import CONSTRAINTS
from jaxrb.search import cover
from jaxrb.search.bounding import Bounding
from jaxrb.search.cover import ATOM, Boxes, first_by

# About so many boxes are enclosed in one probe, and so many times more between two probes.
PROBE_BOXES, PROBE_INTERVAL = 64, 16
# Every axis keeps this weight against the best one, so that boxes shrink in all directions.
LEAST_WEIGHT = 0.02
# Probes are this much smaller than their boxes, whose errors may be too large to tell anything.
PROBE_SCALE = 0.25
# What the errors of constraints and earlier levels count, and what earlier probes do.
LIMIT_WEIGHT, MEMORY = 0.1, 0.7


class Splitting:
    """For one level. Lipschitz bounds gain most from the longest side; proofs have to be asked."""

    def __init__(self, bounding: Bounding) -> None:
        self.bounding, self.state, self.space = bounding, bounding.state, bounding.problem.space
        self.gains, self.lengths = np.zeros(self.space.size), np.zeros(self.space.size)
        self.bounded = self.next_probe = 0

    def select(
        self, refinable: np.ndarray, count: int, tolerance: float, is_stuck: bool
    ) -> np.ndarray:
        state, level = self.state, self.state.level
        boxes, ceiling = state.stages[level].boxes, state.standing.ceilings[level]
        splittable = refinable & (boxes.status != ATOM)
        if state.method.selection == "widest":
            return first_by(
                -(boxes.side if state.method.as_printed else boxes.share), splittable, count
            )
        if state.method.as_printed:
            return first_by(boxes.low, splittable, count)
        splittable &= boxes.low < ceiling - tolerance
        # Bounds that are infinite, or blind to the constraints, would draw all effort to one spot.
        informed = splittable & (boxes.low > -np.inf)
        blind = (
            is_stuck
            or ceiling == np.inf
            or (
                self.bounding.problem.constraints is not None
                and not self.bounding.proves(CONSTRAINTS)
            )
        )
        if not blind and np.array_equal(informed, splittable):
            return first_by(boxes.low, splittable, count)
        lowest = first_by(boxes.low, informed, count // 2)
        splittable[lowest] = False
        return np.concatenate([lowest, first_by(-boxes.share, splittable, count - len(lowest))])

    def split(self, parents: Boxes) -> Boxes:
        """The bounded halves of these boxes; one that is too small comes back as an ATOM."""
        sides = parents.upper - parents.lower
        score = sides
        if not self.state.method.as_printed and self.bounding.proves(self.state.level):
            score = self._weights(parents) * sides / self.space.scale
        score = np.where(cover.splittable_sides(parents, self.space), score, -1)
        axis = score.argmax(axis=1)
        atoms = score[np.arange(len(axis)), axis] < 0
        if not atoms.any():
            return self.bounding.bound(cover.bisected(parents, axis), split=True)
        marked = parents._replace(status=np.full_like(parents.status, ATOM))
        return (
            marked.take(atoms)
            if atoms.all()
            else marked.replaced(atoms, self.split(parents.take(~atoms)))
        )

    def _weights(self, parents: Boxes) -> np.ndarray:
        """Per axis, what share of the forms' errors a unit of relative length causes.

        For a given error, a box is largest when every axis causes the same share of it.
        """
        count = min(len(parents.low), max(PROBE_BOXES // (self.space.size + 1), 1))
        cost = count * (self.space.size + 1)
        affordable = self.state.left().evaluations > 2 * len(parents.low) + 8 * cost
        if self.bounded >= self.next_probe and affordable and 1 < self.space.size <= MAX_SYMBOLS:
            self._probe(parents.take(self.state.rng.choice(len(parents.low), count, replace=False)))
            self.next_probe = self.bounded + min(self.bounded + cost, PROBE_INTERVAL * cost)
        self.bounded += 2 * len(parents.low)
        if not self.gains.any():
            return np.ones(self.space.size)
        return _relative(self.gains / np.maximum(self.lengths, 1e-300)) + LEAST_WEIGHT

    def _probe(self, boxes: Boxes) -> None:
        """Halve small copies of some boxes, an axis at a time, and see how the errors fall."""
        proofs, size = self.bounding.proofs, self.space.size
        assert proofs is not None
        sides = boxes.upper - boxes.lower
        middles = boxes.lower / 4 + boxes.upper / 4 + boxes.guesses / 2
        radii = PROBE_SCALE / 2 * sides[:, None] * (1 - np.eye(size + 1, size, k=-1) / 2)
        corners = ((middles[:, None] + side * radii).reshape(-1, size) for side in (-1, 1))
        self.gains *= MEMORY
        for rule, errors in proofs.errors(*corners).items():
            errors = errors.reshape(-1, size + 1)
            with np.errstate(all="ignore"):
                gains = np.fmax(1 - errors[:, 1:] / errors[:, :1], 0)
            self.gains += gains.sum(0) * (1 if rule == self.state.level else LIMIT_WEIGHT)
        self.lengths = MEMORY * self.lengths + _relative(sides / self.space.scale).sum(0)


def _relative(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.max(axis=-1, keepdims=True), 1e-300)
