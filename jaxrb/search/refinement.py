"""One level's steps on the cover: a batch of boxes at a time is bounded, or bisected."""

import math

import numpy as np

from jaxrb.search import cover
from jaxrb.search.bounding import Bounding
from jaxrb.search.cover import PENDING, UNEVALUATED
from jaxrb.search.splitting import Splitting
from jaxrb.search.stalling import Stalling
from jaxrb.search.stopping import StopReason

# Evaluations kept for each box of the cover's cap, before memory counts as used up.
ROWS_PER_BOX = 4
# A long preparation gives the search a turn after so long.
PREPARING_SECONDS = 1.0


class Refinement:
    def __init__(self, bounding: Bounding, tolerance: float | None, max_boxes: int) -> None:
        self.state, self.bounding, self.splitting = bounding.state, bounding, Splitting(bounding)
        self.tolerance, self.max_boxes = tolerance, max_boxes
        self.stalling = Stalling(bounding, tolerance)

    def bound_all(self, evaluations: float) -> None:
        """The paper bounds every box at the start of a level, whatever is left of its clock."""
        state, before = self.state, self.state.meter.spent().evaluations
        if not self.bounding.prepare(evaluations, state.left().seconds):
            return
        evaluations -= state.meter.spent().evaluations - before
        boxes = state.stages[state.level].boxes
        pending = boxes.status == PENDING
        costs = np.cumsum(pending if self.bounding.proofs else boxes.anchor == UNEVALUATED)
        count = int(np.count_nonzero(pending & (costs <= evaluations)))
        while count and (seconds := state.left().seconds) > 0:
            size = count if seconds == math.inf else int(min(count, state.affordable()))
            pending = state.stages[state.level].boxes.status == PENDING
            self._replace(np.flatnonzero(pending)[:size], split=False)
            count -= size

    def step(self) -> StopReason | None:
        """Bound or bisect one batch, or say why not."""
        state, level = self.state, self.state.level
        left = state.left()
        if not self.bounding.prepare(left.evaluations, min(left.seconds, PREPARING_SECONDS)):
            return None
        boxes, ceiling = state.stages[level].boxes, state.standing.ceilings[level]
        refinable = boxes.alive(ceiling)
        if ceiling <= state.thresholds[level]:
            refinable &= boxes.high > ceiling
        if not refinable.any():
            return StopReason.TOLERANCE
        left = state.left()
        proofs = self.bounding.proofs
        if proofs and not (state.method.map_out or left.exhausted()) and proofs.cut(self.tolerance):
            return None
        size = 0 if left.exhausted() else int(min(self._batch(len(boxes.low)), left.evaluations))
        if size and (pending := refinable & (boxes.status == PENDING)).any():
            self._replace(cover.first_by(boxes.low, pending, size), split=False)
            return None
        if ending := self.stalling.check():
            return ending
        room = self.max_boxes - len(boxes.low)
        if room <= 0 or state.archive.count > max(ROWS_PER_BOX * self.max_boxes, 10**6):
            return StopReason.MEMORY
        count = int(min(size // 2, left.iterations, room))
        if not count:
            return StopReason.LEVEL_BUDGET
        chosen = self.splitting.select(
            refinable, count, self.tolerance or 0, self.stalling.cause is not None
        )
        if not len(chosen):
            return self.stalling.at_the_end()
        self._replace(chosen, split=True)
        state.meter.usage.iterations += len(chosen)
        return None

    def _batch(self, boxes: int) -> float:
        """Boxes to bound at once: a share of the cover, so that passes over it cost little."""
        state = self.state
        if state.method.as_printed:
            return 2
        wanted = max(min(boxes, 1024), boxes // 8, 16)
        return max(min(wanted, state.affordable(), max(16, state.left().evaluations / 8)), 2)

    def _replace(self, rows: np.ndarray, split: bool) -> None:
        state, level = self.state, self.state.level
        if not len(rows):
            return
        start, stage = state.meter.spent(), state.stages[level]
        chosen = stage.boxes.take(rows)
        new = self.splitting.split(chosen) if split else self.bounding.bound(chosen, split=False)
        kept = stage.boxes.proof <= state.standing.ceilings[level]
        if not kept.all():
            self.bounding.watch.outbid(stage.boxes.take(~kept))
        kept[rows] = False
        state.stages[level] = stage._replace(boxes=stage.boxes.replaced(kept, new))
        state.time_batch(len(rows) * (1 + split), start)
