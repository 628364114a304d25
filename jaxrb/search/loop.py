"""The search loop: Algorithm 1, with its bounds, selection and proposals as settings."""

import math
from collections.abc import Callable

import numpy as np

from jaxrb.search import cover
from jaxrb.search.bounding import Bounding
from jaxrb.search.budget import Amounts
from jaxrb.search.cover import PENDING
from jaxrb.search.proposals import Proposals
from jaxrb.search.splitting import Splitting
from jaxrb.search.state import State
from jaxrb.search.stopping import StopReason

# A level that later, unsatisfied levels wait for gets this share of what is left.
LEVEL_SHARE = 0.8
# Gaps this many eps of the risk wide are rounding; no search can close them.
ROUNDING_ULPS = 1024
# Evaluations kept for each box of the cover's cap, before memory counts as used up.
ROWS_PER_BOX = 4


class Search:
    def __init__(
        self,
        state: State,
        bounding: Bounding,
        budget: Amounts,
        per_level: Amounts,
        tolerance: float | None,
        max_boxes: int,
        after_step: Callable[[], None],
    ) -> None:
        self.state, self.bounding, self.after_step = state, bounding, after_step
        self.per_level, self.tolerance, self.max_boxes = per_level, tolerance, max_boxes
        self.limit = state.meter.spent().plus(budget)
        self.levels = len(state.thresholds)

    def run(self) -> StopReason:
        state = self.state
        if not state.archive.count:
            self._evaluate_start()
        while True:
            before, endings = state.meter.spent(), {}
            level = 0
            while level < self.levels:
                endings[level] = self._work_on(level)
                if state.standing.best is None:
                    return StopReason.INFEASIBLE if self._empty() else StopReason.NO_FEASIBLE_POLICY
                improved = self._improved_level()
                level = level + 1 if improved is None else improved
            after = state.meter.spent()
            reason = self._reason(list(endings.values()), after)
            # Later levels left some budget, so go back to the one that ran out of its share.
            again = reason is StopReason.LEVEL_BUDGET and min(self.per_level) == math.inf
            if not again or after[:2] == before[:2]:
                return reason

    def _evaluate_start(self) -> None:
        """Even a zero budget evaluates one policy, or there would be nothing to certify."""
        state, problem = self.state, self.state.problem
        boxes = state.stages[0].boxes
        start = boxes.lower[0] / 2 + boxes.upper[0] / 2
        if problem.initial is not None:
            start = problem.space.flatten("initial", problem.initial)
        before = state.meter.spent()
        state.evaluate(start[None])
        state.time_batch(1, before)

    def _work_on(self, level: int) -> StopReason:
        state, method = self.state, self.state.method
        state.move_to(level)
        begun = state.meter.spent()
        state.limit = self._level_limit(begun)
        self.splitting = Splitting(self.bounding)
        self.last_gap = math.inf
        self.blur: tuple[int | None, float] = None, 0.0
        proposals = Proposals(state) if method.propose else None
        if method.as_printed and self.limit.evaluations > begun.evaluations:
            self._bound_pending(self.limit.evaluations - begun.evaluations)
        while True:
            self.bounding.watch()
            state.certify()
            self.after_step()
            if self._settled(level):
                return StopReason.TOLERANCE
            if self._improved_level() is not None:
                return StopReason.LEVEL_BUDGET
            state.limit = self._level_limit(begun)
            left = state.left()
            if left.exhausted():
                return StopReason.LEVEL_BUDGET
            if proposals and proposals.step(left.evaluations):
                continue
            if ending := self._refine(left):
                state.certify()
                return ending

    def _level_limit(self, begun: Amounts) -> Amounts:
        state = self.state
        if state.level == self.levels - 1 or state.standing.best is None:
            return self.limit
        limit = self.limit.within(begun.plus(self.per_level))
        if state.method.as_printed:
            return limit
        later = slice(state.level + 1, None)
        if state.method.map_out:
            share = 1 / (self.levels - state.level)
        else:
            share = LEVEL_SHARE if (state.standing.ceilings > state.thresholds)[later].any() else 1
        part = begun.plus(self.limit.plus(begun, -1), share)
        return limit.within(Amounts(np.ceil(part[0]), np.ceil(part[1]), *part[2:]))

    def _rounding(self, level: int) -> float:
        eps = float(np.finfo(self.state.problem.space.dtype).eps)
        return ROUNDING_ULPS * eps * abs(self.state.standing.ceilings[level])

    def _settled(self, level: int) -> bool:
        """Whether the gap is as small as was asked for."""
        state = self.state
        lower, upper = state.lower_certificate(level), state.upper_certificate(level)
        if upper == math.inf:
            return self._empty()
        if self.tolerance is not None:
            return upper - lower <= self.tolerance
        if state.method.map_out:
            return False
        return upper == 0 or (lower > 0 and upper - lower <= self._rounding(level))

    def _empty(self) -> bool:
        return not len(self.state.stages[0].boxes.low)

    def _improved_level(self) -> int | None:
        """An earlier level that an evaluated policy beats by more than a tie."""
        state = self.state
        best, champion = state.standing.best, state.standing.champion
        if state.method.as_printed or best is None or champion is None or champion == best:
            return None
        ours, theirs = np.maximum(state.archive.risks[[best, champion]], state.thresholds)
        for level in range(state.level):
            tie = max(self._rounding(level), self.tolerance or 0)
            if (
                ours[level] - theirs[level] > tie
                or theirs[level] == state.thresholds[level] < ours[level]
            ):
                return level
        return None

    def _bound_pending(self, evaluations: float) -> None:
        """The paper bounds every box at the start of a level, whatever is left of the budget."""
        state = self.state
        self.bounding.prepare(state.level, evaluations)
        boxes = state.stages[state.level].boxes
        left = self.limit.evaluations - state.meter.spent().evaluations
        costs = np.cumsum(
            boxes.anchor == cover.UNEVALUATED
            if not self.bounding.prover
            else boxes.status == PENDING
        )
        self._replace(np.flatnonzero((boxes.status == PENDING) & (costs <= left)), split=False)

    def _refine(self, left: Amounts) -> StopReason | None:
        """Bound or bisect one batch of boxes, or say why not."""
        state, level = self.state, self.state.level
        known = state.constants.values.copy()
        self.bounding.prepare(level, left.evaluations)
        if not np.array_equal(known, state.constants.values, equal_nan=True):
            return None
        boxes, ceiling = state.stages[level].boxes, state.standing.ceilings[level]
        refinable = boxes.alive(ceiling)
        if ceiling <= state.thresholds[level]:
            refinable &= boxes.high > ceiling
        if not refinable.any():
            return StopReason.TOLERANCE
        size = max(int(min(self._batch(len(boxes.low)), state.left().evaluations)), 0)
        if (pending := refinable & (boxes.status == PENDING)).any() and size:
            self._replace(cover.first_by(boxes.low, pending, size), split=False)
            return None
        if self._at_rounding():
            return StopReason.RESOLUTION
        room = min(
            self.max_boxes - len(boxes.low), ROWS_PER_BOX * self.max_boxes - state.archive.count
        )
        if room <= 0:
            return StopReason.MEMORY
        count = int(min(size // 2, left.iterations, room))
        if not count:
            return StopReason.LEVEL_BUDGET
        chosen = self.splitting.select(refinable, count, self.tolerance or 0)
        if not len(chosen):
            return StopReason.RESOLUTION
        self._replace(chosen, split=True)
        state.meter.usage.iterations += len(chosen)
        return None

    def _at_rounding(self) -> bool:
        """Whether the gap has stalled at the width of the proofs' own rounding allowance."""
        state, level = self.state, self.state.level
        lower, upper = state.lower_certificate(level), state.upper_certificate(level)
        gap, before = upper - lower, self.last_gap
        self.last_gap = gap
        if state.method.map_out or not 0.9 * before < gap < math.inf:
            return False
        if self.blur[0] != state.standing.best:
            self.blur = state.standing.best, self.bounding.blur()
        return gap <= (3 if self.tolerance is None else 1.2) * self.blur[1]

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
        kept[rows] = False
        state.stages[level] = stage._replace(boxes=stage.boxes.replaced(kept, new))
        state.time_batch(len(rows) * (1 + split), start)

    def _reason(self, endings: list[StopReason], spent: Amounts) -> StopReason:
        state = self.state
        if (state.standing.ceilings <= state.thresholds).all() and not state.method.map_out:
            return StopReason.SATISFIED
        unfinished = [ending for ending in endings if ending is not StopReason.TOLERANCE]
        if not unfinished:
            return StopReason.TOLERANCE
        left = self.limit.plus(spent, -1)
        # A bisection needs two evaluations.
        if name := left._replace(evaluations=left.evaluations - 1).exhausted():
            return StopReason[name.removeprefix("search_").upper()]
        return StopReason.LEVEL_BUDGET if StopReason.LEVEL_BUDGET in unfinished else unfinished[0]
