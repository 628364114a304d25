"""The search loop: Algorithm 1, with its bounds, selection and proposals as settings."""

import math
from collections.abc import Callable

import numpy as np

from jaxrb.search import by_constants
from jaxrb.search.bounding import Bounding
from jaxrb.search.budget import Amounts
from jaxrb.search.episodes import start_compiling
from jaxrb.search.proof_watch import ProofsWithdrawn
from jaxrb.search.proposals import Proposals
from jaxrb.search.refinement import Refinement
from jaxrb.search.state import State
from jaxrb.search.stopping import StopReason

# A level that later, unsatisfied levels wait for gets this share of what is left.
LEVEL_SHARE = 0.8
# Gaps this many eps of the risk wide are rounding; no search can close them.
ROUNDING_ULPS = 1024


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
        if self.state.method.propose and self.limit.evaluations > 1:
            start_compiling(self.state.problem)
        if not self.state.archive.count:
            self._evaluate_start()
        try:
            return self._passes()
        except ProofsWithdrawn:
            return self._passes()

    def _passes(self) -> StopReason:
        """Go over the levels until the budget is spent, or more of it would change nothing."""
        state = self.state
        while True:
            before, endings = state.meter.spent(), {}
            level = 0
            while level < self.levels:
                endings[level] = self._work_on(level)
                if state.standing.best is None:
                    self.bounding.review(final=True)
                    return StopReason.INFEASIBLE if self._empty() else StopReason.NO_FEASIBLE_POLICY
                improved = self._improved_level()
                level = level + 1 if improved is None else improved
            self._watch(final=True)
            after = state.meter.spent()
            reason = self._reason(endings, after)
            # Later levels left some budget, so go back to the one that is still open.
            again = reason is StopReason.LEVEL_BUDGET and min(self.per_level) == math.inf
            if not again or after[:2] == before[:2]:
                return reason

    def _watch(self, final: bool = False) -> None:
        self.bounding.review(final)
        by_constants.watch(self.state)
        self.state.certify()

    def _evaluate_start(self) -> None:
        """Even a zero budget evaluates one policy, or there would be nothing to certify."""
        state, problem = self.state, self.state.problem
        boxes = state.stages[0].boxes
        start = boxes.lower[0] / 2 + boxes.upper[0] / 2 if problem.start is None else problem.start
        before = state.meter.spent()
        state.evaluate(start[None])
        state.time_batch(1, before)

    def _work_on(self, level: int) -> StopReason:
        state, method = self.state, self.state.method
        state.move_to(level)
        state.stalls.pop(level, None)
        begun = state.meter.spent()
        state.limit = self._level_limit(begun)
        refinement = Refinement(self.bounding, self.tolerance, self.max_boxes)
        proposals = Proposals(state) if method.propose else None
        if method.as_printed:
            refinement.bound_all(max(self.limit.evaluations - begun.evaluations, 0))
        while True:
            self._watch()
            self.after_step()
            if self._settled(level):
                return StopReason.TOLERANCE
            if self._improved_level() is not None:
                return StopReason.LEVEL_BUDGET
            state.limit = self._level_limit(begun)
            left = state.left()
            if left.exhausted():
                return refinement.stalling.judge_pace() or StopReason.LEVEL_BUDGET
            if proposals and proposals.step(left.evaluations):
                continue
            if ending := refinement.step():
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
            if theirs[level] > ours[level]:
                break
        return None

    def _reason(self, endings: dict[int, StopReason], spent: Amounts) -> StopReason:
        """Judged by the gaps as they are now: work on one level can open or close another's."""
        state = self.state
        if (state.standing.ceilings <= state.thresholds).all() and not state.method.map_out:
            return StopReason.SATISFIED
        unfinished = list(filter(None, map(self._why_open, endings, endings.values())))
        if not unfinished:
            return StopReason.TOLERANCE
        if unfinished[0] is StopReason.STALLED:
            return StopReason.STALLED
        left = self.limit.plus(spent, -1)
        # A bisection needs two evaluations.
        if name := left._replace(evaluations=left.evaluations - 1).exhausted():
            return StopReason[name.removeprefix("search_").upper()]
        return StopReason.LEVEL_BUDGET if StopReason.LEVEL_BUDGET in unfinished else unfinished[0]

    def _why_open(self, level: int, ending: StopReason) -> StopReason | None:
        gap = self.state.gap(level)
        # A method that maps the cover out has work left on a closed gap.
        maps_out = self.state.method.map_out and self.tolerance is None
        if gap <= (self.tolerance or 0):
            return ending if maps_out and ending is not StopReason.TOLERANCE else None
        if ending is not StopReason.TOLERANCE:
            return ending
        return StopReason.RESOLUTION if gap <= self._rounding(level) else StopReason.LEVEL_BUDGET
