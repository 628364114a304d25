"""Whether a level's gap closes fast enough to be worth waiting for."""

import math

from jaxrb._common.tables import number
from jaxrb._search.budget import Amounts
from jaxrb._search.effort.history import History
from jaxrb._search.state import State

# A pace is hopeless if the rest of the way would take so many times as long.
HOPELESS = 100
# It is judged after so many seconds: as a rule, and where a gap is expected to stay.
PATIENCE, SHORT_PATIENCE = 45.0, 5.0
# So many boxes or evaluations stand for a second, where no clock may be read. A slow oracle is not
# judged on less than half of that.
WORK_A_SECOND = 4000
# Below an unsatisfied rule, a level gets at least this share of the effort before it.
LEAST_SHARE = 0.25


class Pace:
    """For one level."""

    def __init__(self, state: State) -> None:
        self._state, self._start = state, state.meter.spent()
        self._tolerance = state.incumbents.ties.tolerance
        self._targets, self._gaps = History(), History()

    @property
    def spent(self) -> Amounts:
        return self._state.meter.spent().plus(self._start, -1)

    def record(self) -> None:
        state, effort = self._state, self._seconds(self.spent)
        target = state.certificates.target(state.level)
        self._targets.record(effort, target)
        if target < math.inf and state.covers[state.level].floor > -math.inf:
            self._gaps.record(effort, target - state.covers[state.level].floor)

    def why_to_leave_lower_level(self) -> str | None:
        """Its domain is a thin shell around a higher optimum, and often far harder than that."""
        state, is_satisfied = self._state, self._state.incumbents.are_satisfied[: self._state.level]
        if self._tolerance is None or is_satisfied.all():
            return None
        patience = max(SHORT_PATIENCE, LEAST_SHARE * self._seconds(self._start))
        recent_gain = self._targets.at(self._targets.effort / 2) - self._targets.latest
        if recent_gain > self._tolerance or not self._is_hopeless(patience):
            return None
        first = state.problem.rulebook.names[int(is_satisfied.argmin())]
        return (
            f"it lies below {first!r}, which is not satisfied, and at its pace a gap of "
            f"{number(state.certificates.open_gap(state.level))} would not come near the "
            "tolerance. So it is left open; without a tolerance, the whole budget is used"
        )

    def why_to_give_up(self, patience: float, bounds: str) -> str | None:
        if not self._is_hopeless(patience):
            return None
        state = self._state
        return (
            f"at its pace, a gap of {number(state.certificates.open_gap(state.level))} would not "
            f"close in {HOPELESS} times as long: {bounds} are too loose on boxes of "
            f"{state.problem.space.size} variables. Shrink the box around the policy, use fewer "
            "variables or a shorter horizon, or accept this gap"
        )

    def _is_hopeless(self, patience: float) -> bool:
        """Extend the last three quarters of the way as a power of the effort."""
        state, spent = self._state, self.spent
        if not len(self._targets) or spent.evaluations < WORK_A_SECOND / 2:
            return False
        # The boxes of the level before are bounded first, which shows nothing of the pace.
        effort = self._seconds(spent)
        bisecting = effort - self._targets.efforts[0]
        open_gap = state.certificates.open_gap(state.level)
        goal = self._tolerance or open_gap / 2
        if effort < patience or bisecting < patience / 2 or not goal < open_gap < math.inf:
            return False
        if not len(self._gaps):
            return True
        gap, before = self._gaps.latest, self._gaps.at(effort - 0.75 * bisecting)
        return gap > goal and gap * (gap / max(before, gap)) ** math.log(HOPELESS, 4) > goal

    def _seconds(self, spent: Amounts) -> float:
        """A search with a limit on its work alone has to be reproducible."""
        by_clock = self._state.meter.timed or not self._state.allowance.is_limited
        return spent.seconds if by_clock else spent.evaluations / WORK_A_SECOND
