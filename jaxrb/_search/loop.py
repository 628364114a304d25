"""Algorithm 1 of the paper. The numbers on the right are its lines."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxrb._problem.batch import Unfinished
from jaxrb._results.stopping import StopReason
from jaxrb._search.boxes import ATOM, PENDING
from jaxrb._search.effort.schedule import Schedule
from jaxrb._search.parts import Bounds, BoundsWithdrawn, Proposals, Selection
from jaxrb._search.state import State

# A long preparation of bounds gives the search a turn after so long.
PREPARING_SECONDS = 0.25


@dataclass
class Search:
    state: State  # 1, 2
    bounds: Bounds
    selection: Selection
    proposals: Proposals
    schedule: Schedule

    def run(self, after_step: Callable[[], None]) -> StopReason:
        if self.schedule.evaluations_left() > 1:
            self.proposals.begin()
        self.state.evaluator.evaluate_start()  # 3
        while True:
            try:
                for level in self.schedule.levels():  # 4
                    self.schedule.end_level(self._work_in_time(level, after_step))
                self.certify(final=True)
                if reason := self.schedule.stop_reason():
                    return reason  # 31
            except BoundsWithdrawn:
                continue

    def _work_in_time(self, level: int, after_step: Callable[[], None]) -> StopReason:
        try:
            return self._work_on(level, after_step)
        except Unfinished:
            self.certify()
            return StopReason.LEVEL_BUDGET

    def _work_on(self, level: int, after_step: Callable[[], None]) -> StopReason:
        state, bounds = self.state, self.bounds
        selection, proposals = self.selection, self.proposals
        state.move_to(level)  # 5, and 28 and 29 of the level before
        self.schedule.begin_level()
        proposals.begin_level()
        for rows in selection.begin_level(self.schedule.evaluations_left()):
            self._refine(rows)  # 6
        while True:
            self.certify()  # 7, 26
            after_step()
            if ending := self.schedule.ending(proposals.has_just_gained):  # 8
                if ending is StopReason.TOLERANCE and proposals.take_last_turn():
                    continue
                return selection.stop_reason(ending)
            if proposals.take_turn(bounds.have_time):
                continue
            if not bounds.prepare(PREPARING_SECONDS) or bounds.tighten():
                continue
            refinable = state.covers.refinable()  # 9 to 14
            if not refinable.any():  # 15
                return StopReason.TOLERANCE  # 16
            chosen = selection.select(refinable)  # 19
            if isinstance(chosen, StopReason):
                return chosen
            self._refine(chosen)  # 20 to 25

    def _refine(self, rows: np.ndarray) -> None:
        state, start = self.state, self.state.meter.spent()
        chosen = state.covers.boxes.take(rows)
        parts = self.selection.bisect(chosen)  # 20
        is_atom = parts.status == ATOM
        bounded = self.bounds.bound(parts.take(~is_atom))  # 22 to 25
        if bounded is not None:
            self.bounds.drop(state.covers.replace(rows, parts.take(is_atom), bounded))  # 21
            state.meter.usage.iterations += int(np.count_nonzero(chosen.status != PENDING))
            state.allowance.note_batch(len(parts.low), start)

    def certify(self, final: bool = False) -> None:
        self.bounds.review(final)
        self.state.certify()
