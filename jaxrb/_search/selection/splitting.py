"""Along which side a proof gains most from a bisection. Probes show where its errors come from."""

import numpy as np

from jaxrb._proofs.function import MAX_SYMBOLS
from jaxrb._proofs.logarithms import LogCoordinates
from jaxrb._search.bounds.box_bounds import BoxBounds
from jaxrb._search.boxes import Boxes

# About so many boxes are enclosed in one probe, and so many times more between two probes.
PROBE_BOXES, PROBE_INTERVAL = 64, 16
# Every axis keeps this weight against the best one, so that boxes shrink in all directions.
LEAST_WEIGHT = 0.02
# Probes are this much smaller than their boxes, whose errors may be too large to tell anything.
PROBE_SCALE = 0.25
# What the errors of constraints and earlier levels count, and what earlier probes do.
LIMIT_WEIGHT, MEMORY = 0.1, 0.7
# A positive side whose ends are this many times apart is split at its geometric middle.
WIDE = 100


class Splitting:
    """For one level."""

    def __init__(self, bounds: BoxBounds) -> None:
        self.bounds, self.state, self.space = bounds, bounds.state, bounds.problem.space
        self.gains, self.lengths = np.zeros(self.space.size), np.zeros(self.space.size)
        self.bounded = self.next_probe = 0

    @property
    def coordinates(self) -> LogCoordinates:
        """Those in which sides are measured and halved."""
        space, proofs = self.space, self.bounds.proofs
        if proofs is None or not self.bounds.proves(self.state.level):
            return LogCoordinates(np.zeros(space.size, bool))
        is_wide = space.upper > WIDE * space.lower
        return LogCoordinates((space.lower > 0) & (is_wide | proofs.logarithms.pays))

    def scores(self, parents: Boxes) -> np.ndarray:
        """By side: about what halving it gains."""
        return self._weights(parents) * self._shares(parents)

    def _shares(self, boxes: Boxes) -> np.ndarray:
        of = self.coordinates.of
        whole = of(self.space.upper) - of(self.space.lower)
        return (of(boxes.upper) - of(boxes.lower)) / np.where(whole > 0, whole, 1)

    def _weights(self, parents: Boxes) -> np.ndarray:
        """Per axis, what share of the forms' errors a unit of relative length causes.

        For a given error, a box is largest when every axis causes the same share of it.
        """
        count = min(len(parents.low), max(PROBE_BOXES // (self.space.size + 1), 1))
        cost = count * (self.space.size + 1)
        affordable = self.state.allowance.left().evaluations > 2 * len(parents.low) + 8 * cost
        if self.bounded >= self.next_probe and affordable and 1 < self.space.size <= MAX_SYMBOLS:
            chosen = self.state.rng.choice(len(parents.low), count, replace=False)
            with self.bounds.until_the_deadline():
                self._probe(parents.take(chosen))
            self.next_probe = self.bounded + min(self.bounded + cost, PROBE_INTERVAL * cost)
        self.bounded += 2 * len(parents.low)
        if not self.gains.any():
            return np.ones(self.space.size)
        return _relative(self.gains / np.maximum(self.lengths, 1e-300)) + LEAST_WEIGHT

    def _probe(self, boxes: Boxes) -> None:
        """Halve small copies of some boxes, an axis at a time, and see how the errors fall."""
        proofs, size = self.bounds.proofs, self.space.size
        assert proofs is not None
        coordinates = self.coordinates
        lower, upper, guesses = map(coordinates.of, (boxes.lower, boxes.upper, boxes.guesses))
        sides, middles = upper - lower, lower / 4 + upper / 4 + guesses / 2
        radii = PROBE_SCALE / 2 * sides[:, None] * (1 - np.eye(size + 1, size, k=-1) / 2)
        corners = ((middles[:, None] + side * radii).reshape(-1, size) for side in (-1, 1))
        self.gains *= MEMORY
        for rule, errors in proofs.errors(*map(coordinates.policies, corners)).items():
            errors = errors.reshape(-1, size + 1)
            with np.errstate(all="ignore"):
                gains = np.fmax(1 - errors[:, 1:] / errors[:, :1], 0)
            self.gains += gains.sum(0) * (1 if rule == self.state.level else LIMIT_WEIGHT)
        self.lengths = MEMORY * self.lengths + _relative(self._shares(boxes)).sum(0)


def _relative(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.max(axis=-1, keepdims=True), 1e-300)
