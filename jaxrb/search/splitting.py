"""Which boxes are split, and where."""

import numpy as np

from jaxrb.bounds.proved import CONSTRAINTS
from jaxrb.search import cover
from jaxrb.search.bounding import Bounding
from jaxrb.search.cover import ATOM, Boxes, first_by

# About so many boxes are enclosed in one probe, and so many times more between two probes.
PROBE_BOXES, PROBE_INTERVAL = 64, 16
# Every axis keeps this weight against the best one, so that boxes shrink in all directions.
LEAST_WEIGHT = 0.05


class Splitting:
    """For one level. Lipschitz bounds gain most from the longest side; proofs have to be asked."""

    def __init__(self, bounding: Bounding) -> None:
        self.bounding, self.state, self.space = bounding, bounding.state, bounding.problem.space
        self.gains, self.lengths = np.zeros(self.space.size), np.zeros(self.space.size)
        self.bounded = self.next_probe = 0

    def select(self, refinable: np.ndarray, count: int, tolerance: float) -> np.ndarray:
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
        blind = ceiling == np.inf or (
            self.bounding.problem.constraints is not None and not self.bounding.proves(CONSTRAINTS)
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
        resolution = 4 * np.finfo(self.space.dtype).eps * np.maximum(-parents.lower, parents.upper)
        # Near zero, floats resolve far more finely than any simulator does.
        score = np.where(sides > np.maximum(resolution, 2.0**-60 * self.space.scale), score, -1)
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
        """Per axis, how much of the relaxation's error a unit of relative length causes."""
        count = min(len(parents.low), max(PROBE_BOXES // (self.space.size + 1), 1))
        cost = count * (self.space.size + 1)
        affordable = self.state.left().evaluations > 2 * len(parents.low) + 8 * cost
        if self.bounded >= self.next_probe and affordable and self.space.size > 1:
            self._probe(parents.take(self.state.rng.choice(len(parents.low), count, replace=False)))
            self.next_probe = self.bounded + min(self.bounded + cost, PROBE_INTERVAL * cost)
        self.bounded += 2 * len(parents.low)
        return _relative(self.gains / np.maximum(self.lengths, 1e-300)) + LEAST_WEIGHT

    def _probe(self, boxes: Boxes) -> None:
        """Narrow sample boxes about their middles, an axis at a time, and see what improves."""
        state, bounding, size = self.state, self.bounding, self.space.size
        sides = boxes.upper - boxes.lower
        guesses = np.repeat(state.archive.points[boxes.anchor], size + 1, axis=0)
        trim = np.eye(size + 1, size, k=-1) * sides[:, None] / 4
        lower = (boxes.lower[:, None] + trim).reshape(-1, size)
        upper = (boxes.upper[:, None] - trim).reshape(-1, size)
        relaxation, everywhere = (
            bounding.relaxation(lower, upper, np.inf, guesses),
            np.ones(len(lower), bool),
        )
        for level in sorted(bounding.binding & set(range(state.level))):
            bounding.restrict(relaxation, level, everywhere)
        relaxation.solve(everywhere)
        # The rows' height at the middle shows their error alone; the bound also sees constraints.
        self.gains *= 0.7
        for values in (relaxation.objective.offsets.max(axis=1), relaxation.low):
            values = np.where(np.isfinite(values), values, np.nan).reshape(-1, size + 1)
            gains = np.fmax(values[:, 1:] - values[:, :1], 0)
            self.gains += (gains / np.maximum(gains.sum(1, keepdims=True), 1e-300)).sum(0)
        self.lengths = 0.7 * self.lengths + _relative(sides / self.space.scale).sum(0)


def _relative(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.max(axis=-1, keepdims=True), 1e-300)
