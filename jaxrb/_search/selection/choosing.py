"""Each method's choice of the boxes to bisect."""

import math
from collections.abc import Iterator

import numpy as np

from jaxrb._proofs.function import MAX_SYMBOLS
from jaxrb._proofs.preparation import CONSTRAINTS
from jaxrb._results.stopping import StopReason
from jaxrb._search.bounds.box_bounds import BoxBounds
from jaxrb._search.boxes import (
    ATOM,
    PENDING,
    UNEVALUATED,
    Boxes,
    bisected,
    first_by,
    joined,
    splittable_sides,
)
from jaxrb._search.effort.stalling import Stalling
from jaxrb._search.selection.splitting import Splitting

# Evaluations kept for each box of the cover's cap, before memory counts as used up.
ROWS_PER_BOX = 4
# An integer variable with so few values left is split before any other.
FEW_CHOICES = 16


class Widest:
    """The paper's: the widest box, one at a time, along its longest side."""

    def __init__(self, bounds: BoxBounds, max_boxes: int) -> None:
        self.bounds, self.state, self.max_boxes = bounds, bounds.state, max_boxes
        self.stalls: dict[int, str] = {}

    def begin_level(self, evaluations: float) -> Iterator[np.ndarray]:
        self.stalls.pop(self.state.level, None)
        return self._bounded_first(evaluations)

    def _bounded_first(self, evaluations: float) -> Iterator[np.ndarray]:
        """All boxes, whatever is left of the paper's clock."""
        state, before = self.state, self.state.meter.spent().evaluations
        if not self.bounds.prepare(math.inf, evaluations):
            return
        evaluations -= state.meter.spent().evaluations - before
        pending = state.covers.boxes.status == PENDING
        costs = np.cumsum(
            pending if self.bounds.proofs else state.covers.boxes.anchor == UNEVALUATED
        )
        count = int(np.count_nonzero(pending & (costs <= evaluations)))
        while count and (seconds := state.allowance.left().seconds) > 0:
            size = count if seconds == math.inf else int(min(count, state.allowance.affordable()))
            yield np.flatnonzero(state.covers.boxes.status == PENDING)[:size]
            count -= size

    def select(self, refinable: np.ndarray) -> np.ndarray | StopReason:
        state, boxes, left = self.state, self.state.covers.boxes, self.state.allowance.left()
        size = 0 if left.exhausted() else int(min(self._batch(), left.evaluations))
        if size and (pending := refinable & (boxes.status == PENDING)).any():
            return first_by(boxes.low, pending, size)
        if ending := self._stalled():
            return ending
        room = self.max_boxes - len(boxes.low)
        if room <= 0 or state.archive.count > max(ROWS_PER_BOX * self.max_boxes, 10**6):
            return StopReason.MEMORY
        if not (count := int(min(size // 2, left.iterations, room))):
            return StopReason.LEVEL_BUDGET
        chosen = self._choose(refinable & (boxes.status != ATOM), count)
        return chosen if len(chosen) else Stalling(self.bounds, self.stalls).at_the_end()

    def bisect(self, boxes: Boxes) -> Boxes:
        if (boxes.status == PENDING).all():
            return boxes
        space = self.state.problem.space
        scores = np.where(splittable_sides(boxes, space), self._scores(boxes), -1)
        is_atom = scores.max(axis=1) < 0
        parents, axes = boxes.take(~is_atom), scores[~is_atom].argmax(axis=1)
        halves = bisected(parents, axes, space, self._geometric())
        if not is_atom.any():
            return halves
        atoms = boxes._replace(status=np.full_like(boxes.status, ATOM)).take(is_atom)
        return joined([atoms, halves])

    def stop_reason(self, ending: StopReason) -> StopReason:
        return ending

    def _geometric(self) -> np.ndarray:
        """The axes that are split at the geometric middle."""
        return np.zeros(self.state.problem.space.size, bool)

    def _batch(self) -> float:
        """How many boxes to bound at once."""
        return 2

    def _stalled(self) -> StopReason | None:
        return None

    def _choose(self, splittable: np.ndarray, count: int) -> np.ndarray:
        return first_by(-self.state.covers.boxes.side, splittable, count)

    def _scores(self, boxes: Boxes) -> np.ndarray:
        """By side. The highest is split."""
        return boxes.upper - boxes.lower


class Lowest(Widest):
    """The paper's best-first baselines."""

    def _choose(self, splittable: np.ndarray, count: int) -> np.ndarray:
        return first_by(self.state.covers.boxes.low, splittable, count)


class LargestInBatches(Widest):
    """Boxes are only bounded when their turn comes, and split where a proof gains most."""

    def begin_level(self, evaluations: float) -> Iterator[np.ndarray]:
        self._splitting = Splitting(self.bounds)
        return super().begin_level(evaluations)

    def _bounded_first(self, evaluations: float) -> Iterator[np.ndarray]:
        return iter(())

    def _batch(self) -> float:
        """A share of the cover, so that passes over it cost little."""
        state, boxes = self.state, len(self.state.covers.boxes.low)
        wanted = max(min(boxes, 1024), boxes // 8, 16)
        return max(
            min(
                wanted,
                state.allowance.affordable(),
                max(16, state.allowance.left().evaluations / 8),
            ),
            2,
        )

    def _choose(self, splittable: np.ndarray, count: int) -> np.ndarray:
        return first_by(-self.state.covers.boxes.share, splittable, count)

    def _geometric(self) -> np.ndarray:
        return self._splitting.coordinates.axes

    def _scores(self, boxes: Boxes) -> np.ndarray:
        sides = super()._scores(boxes)
        if not self.bounds.proves(self.state.level):
            return sides
        space = self.state.problem.space
        scores = self._splitting.scores(boxes)
        # Probes cannot show what the fractions between whole numbers cost a bound.
        is_choice = space.integers & ((sides < FEW_CHOICES) | (space.size > MAX_SYMBOLS))
        return scores + is_choice * 2 * scores.max(initial=0)


class LowestInBatches(LargestInBatches):
    """The boxes that hold the gap open, for as long as it closes."""

    def begin_level(self, evaluations: float) -> Iterator[np.ndarray]:
        self._stalling = Stalling(self.bounds, self.stalls)
        return super().begin_level(evaluations)

    def select(self, refinable: np.ndarray) -> np.ndarray | StopReason:
        return self._stalling.after_cuts() or super().select(refinable)

    def stop_reason(self, ending: StopReason) -> StopReason:
        is_spent = ending is StopReason.LEVEL_BUDGET and self.state.allowance.left().exhausted()
        return (is_spent and self._stalling.when_out_of_budget()) or ending

    def _stalled(self) -> StopReason | None:
        return self._stalling.check()

    def _choose(self, splittable: np.ndarray, count: int) -> np.ndarray:
        state = self.state
        boxes = self.state.covers.boxes
        target = self.state.certificates.target(self.state.level)
        splittable &= boxes.low < target - (state.incumbents.ties.tolerance or 0)
        # Bounds that are infinite, or blind to the constraints, would draw all effort to one spot.
        informed = splittable & (boxes.low > -np.inf)
        is_blind = state.problem.constraints is not None and not self.bounds.proves(CONSTRAINTS)
        is_stuck = self._stalling.cause is not None or target == np.inf
        if not (is_blind or is_stuck) and np.array_equal(informed, splittable):
            return first_by(boxes.low, splittable, count)
        lowest = first_by(boxes.low, informed, count // 2)
        splittable[lowest] = False
        return np.concatenate([lowest, super()._choose(splittable, count - len(lowest))])


class NoBoxes(Widest):
    """Without bounds, a level is over when the proposals leave their turn."""

    def _bounded_first(self, evaluations: float) -> Iterator[np.ndarray]:
        return iter(())

    def select(self, refinable: np.ndarray) -> np.ndarray | StopReason:
        return StopReason.CONVERGED
