"""Which level is worked on, for how long, and why the search ends."""

import math
from collections.abc import Iterator

import numpy as np

from jaxrb._results.stopping import StopReason
from jaxrb._search.budget import Amounts
from jaxrb._search.state import State

# A level that later, unsatisfied levels wait for gets this share of what is left.
LEVEL_SHARE = 0.8


class Schedule:
    """The paper's: each level once, refined for as long as its budget lasts."""

    def __init__(self, state: State, budget: Amounts, per_level: Amounts) -> None:
        self.state = state
        self.per_level = per_level
        self.tolerance = state.incumbents.ties.tolerance
        self._start = self._begun = state.meter.spent()
        self.limit, self.count = self._start.plus(budget), len(state.incumbents.thresholds)
        self._endings: dict[int, StopReason] = {}

    def levels(self) -> Iterator[int]:
        """One pass."""
        self._start, self._endings, level = self.state.meter.spent(), {}, 0
        while level < self.count:
            yield level
            if self.state.incumbents.best is None:
                return
            reopened = self._reopened()
            level = level + 1 if reopened is None else reopened

    def begin_level(self) -> None:
        self._begun = self.state.meter.spent()
        self.state.allowance.set_limit(self._level_limit(False))

    def evaluations_left(self) -> float:
        return max(self.limit.evaluations - self._begun.evaluations, 0)

    def ending(self, is_gaining: bool) -> StopReason | None:
        """Why the current level is over, if it is."""
        state = self.state
        if state.covers.is_empty if state.incumbents.best is None else self._is_settled():
            return StopReason.TOLERANCE
        state.allowance.set_limit(self._level_limit(is_gaining))
        is_over = self._reopened() is not None or state.allowance.left().exhausted()
        return StopReason.LEVEL_BUDGET if is_over else None

    def end_level(self, ending: StopReason) -> None:
        self._endings[self.state.level] = ending

    def stop_reason(self) -> StopReason | None:
        """After a pass. None asks for another: later levels left budget for one that is open."""
        state, spent = self.state, self.state.meter.spent()
        if state.incumbents.best is None:
            return StopReason.INFEASIBLE if state.covers.is_empty else StopReason.NO_FEASIBLE_POLICY
        reason = self._reason(spent)
        if reason is not StopReason.LEVEL_BUDGET or min(self.per_level) < math.inf:
            return reason
        # A pass that had budget and found nothing to do would be repeated for ever.
        return None if spent[:2] != self._start[:2] else StopReason.RESOLUTION

    def _level_limit(self, is_gaining: bool) -> Amounts:
        if self.state.level == self.count - 1 or self.state.incumbents.best is None:
            return self.limit
        limit, share = self.limit.within(self._begun.plus(self.per_level)), self._share(is_gaining)
        if share == 1:
            return limit
        part = self._begun.plus(self.limit.plus(self._begun, -1), share)
        return limit.within(Amounts(np.ceil(part[0]), np.ceil(part[1]), *part[2:]))

    def _share(self, is_gaining: bool) -> float:
        """Of what was left when the level began."""
        return 1

    def _reopened(self) -> int | None:
        """An earlier level to go back to."""
        return None

    def _is_settled(self) -> bool:
        certificates, level = self.state.certificates, self.state.level
        target = certificates.target(level) - self.state.incumbents.thresholds[level]
        gap = target - certificates.least_excess(level)
        return self.tolerance is not None and gap <= self.tolerance

    def _reason(self, spent: Amounts) -> StopReason:
        """Judged by the gaps as they are now: work on one level can open or close another's."""
        unfinished = list(filter(None, map(self._why_open, self._endings, self._endings.values())))
        if not unfinished:
            return StopReason.TOLERANCE
        # More budget is of no use to a level that has stopped by itself.
        if unfinished[0] is StopReason.STALLED or StopReason.LEVEL_BUDGET not in unfinished:
            return unfinished[0]
        name = self.limit.plus(spent, -1).used_up()
        return StopReason[name.removeprefix("search_").upper()] if name else StopReason.LEVEL_BUDGET

    def _why_open(self, level: int, ending: StopReason) -> StopReason | None:
        gap = self.state.certificates.open_gap(level)
        if gap <= (self.tolerance or 0):
            return self._why_open_without_gap(ending)
        if ending is not StopReason.TOLERANCE:
            return ending
        is_rounding = gap <= 2 * self.state.certificates.rounding(level)
        return StopReason.RESOLUTION if is_rounding else StopReason.LEVEL_BUDGET

    def _why_open_without_gap(self, ending: StopReason) -> StopReason | None:
        """There is still a cover to shrink."""
        return ending if self.tolerance is None and ending is not StopReason.TOLERANCE else None


class EvenShares(Schedule):
    """Levels share the budget evenly, and one that a later evaluation improves is opened again."""

    def _share(self, is_gaining: bool) -> float:
        return 1 / (self.count - self.state.level)

    def _reopened(self) -> int | None:
        return self.state.incumbents.beaten_level()


class HighestFirst(EvenShares):
    """A level is left once its gap is closed, and gets most of the budget until then."""

    def _share(self, is_gaining: bool) -> float:
        are_waiting = not self.state.incumbents.are_satisfied[self.state.level + 1 :].all()
        return LEVEL_SHARE if are_waiting and not is_gaining else 1

    def _is_settled(self) -> bool:
        certificates, level = self.state.certificates, self.state.level
        if certificates.upper(level) == 0:
            return True
        if self.tolerance is not None:
            return super()._is_settled()
        is_decided = certificates.least_excess(level) > 0 or certificates.error_gap(level) > 0
        return is_decided and certificates.open_gap(level) <= 2 * certificates.rounding(level)

    def _reason(self, spent: Amounts) -> StopReason:
        is_satisfied = self.state.incumbents.are_satisfied.all()
        return StopReason.SATISFIED if is_satisfied else super()._reason(spent)

    def _why_open_without_gap(self, ending: StopReason) -> StopReason | None:
        return None


class Doubting(HighestFirst):
    """Without a tolerance, a gap that only estimates have closed is no reason to stop looking."""

    def _is_settled(self) -> bool:
        if self.tolerance is None:
            return self.state.certificates.upper(self.state.level) == 0
        return super()._is_settled()
