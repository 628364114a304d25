"""Whether local search or the boxes work next. Most goes to the side that is narrowing the gap."""

import numpy as np

from jaxrb._local.descent import MANY_VARIABLES
from jaxrb._search.effort.history import History
from jaxrb._search.state import State

# In the latter half of its work, a side is gaining if it took this share off the excess or the gap.
LOCAL_GAIN, BOXES_GAIN = 0.002, 0.2
# Local search's share of the work, by whether it is gaining and whether the boxes are.
SHARES = {(True, True): 0.5, (True, False): 0.9, (False, True): 0.05}
# Its share while neither gains: as a rule, and where the boxes explore by themselves.
IDLE_SHARE, IDLE_SHARE_BESIDE_DIRECT = 0.35, 0.1
# It gets this share instead where many variables make boxes useless.
SHARE_OF_MANY = 0.8
# Local search has the first turns to itself: so many, and more for each variable, up to a limit.
FIRST_TURNS, TURNS_A_VARIABLE, MOST_FIRST_TURNS = 8, 5, 60
# It has just gained if it did within so many turns, or this share of them.
RECENT_TURNS, RECENT_SHARE = 6, 0.25
# Without a clock, a gradient counts as so many evaluations or enclosures.
GRADIENT_WORK = 30
# That is far too little for a cheap JAX simulator. So after this many turns, a local search that
# gains nothing gets ever less.
PATIENT_TURNS = 300


class Turns:
    """For one level in one domain."""

    def __init__(self, state: State, idle_share: float = IDLE_SHARE) -> None:
        # After each turn of a side: its work so far, and the certificate that it moves.
        self.state, self.local, self.boxes = state, History(), History()
        size = state.problem.space.size
        self._own_turns = min(FIRST_TURNS + TURNS_A_VARIABLE * size, MOST_FIRST_TURNS)
        self._shares = SHARES | {
            (False, False): SHARE_OF_MANY if size >= MANY_VARIABLES else idle_share
        }
        self._credit, self._share = 0.0, 1.0
        self._was_local: bool | None
        self.resume()

    def resume(self) -> None:
        """Work on other levels is neither side's."""
        self._work, self._was_local = self._work_so_far(), None

    def _work_so_far(self) -> float:
        """Without a deadline the clock is not read, so that a seed gives one result."""
        meter = self.state.meter
        if meter.timed:
            return meter.spent().seconds
        usage = meter.usage
        steps = usage.evaluations + usage.enclosures + usage.model_steps
        return steps + GRADIENT_WORK * usage.gradient_evaluations

    def grant(self, turns: int) -> None:
        self._own_turns = max(self._own_turns, turns)

    def is_local(self) -> bool:
        """Account for the last turn, and say whose the next one is."""
        state, before, self._work = self.state, self._work, self._work_so_far()
        work, least = self._work - before, state.incumbents.least[state.level]
        if self._was_local and not state.meter.timed:
            # Among few whole numbers, every turn may ask for policies that are known already.
            work = max(work, 1)
        if self._was_local is not None:
            side = self.local if self._was_local else self.boxes
            value = least if self._was_local else state.covers[state.level].floor
            side.record(side.effort + work, value)
            self._credit += work * (self._share - self._was_local)
        if self._own_turns > 0:
            self._own_turns, self._share = self._own_turns - 1, 1.0
        else:
            are_gaining = (
                self._has_gained(self.local.at(self.local.effort / 2)),
                self._are_boxes_gaining(least),
            )
            self._share = self._shares[are_gaining] * (1 if are_gaining[0] else self._patience())
        self._was_local = self._share == 1 or self._credit > 0
        return self._was_local

    def _patience(self) -> float:
        if self.state.meter.timed or not self.state.problem.oracle.is_cheap:
            return 1
        return min(PATIENT_TURNS / (len(self.local) + 1), 1) ** 2

    def _has_gained(self, before: float) -> bool:
        state, now = self.state, self.local.latest
        worthwhile = LOCAL_GAIN * (now - state.incumbents.thresholds[state.level])
        return bool(
            now < np.inf
            and before - now > max(worthwhile, (state.incumbents.ties.tolerance or 0) / 10)
        )

    def _are_boxes_gaining(self, least: float) -> bool:
        before, now = self.boxes.at(self.boxes.effort / 2), self.boxes.latest
        return bool(before > -np.inf and now - before > BOXES_GAIN * (least - before))

    @property
    def has_just_gained(self) -> bool:
        turns = len(self.local)
        recent = max(RECENT_TURNS, int(RECENT_SHARE * turns))
        return turns > 0 and self._has_gained(self.local.values[max(turns - recent - 1, 0)])
