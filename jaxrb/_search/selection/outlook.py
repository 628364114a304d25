"""Whether a gap below the first unsatisfied rule is worth waiting for, under a tolerance.

Its domain is a thin shell around a higher optimum, so it is often far harder than that one.
"""

import bisect
import math

from jaxrb._common.tables import number
from jaxrb._search.budget import Amounts
from jaxrb._search.state import State

# No pace is judged on fewer boxes or evaluations. It is hopeless if the rest of the way would take
# so many times as long.
PACE_WORK, HOPELESS = 2000, 100
# Such a level gets at least so many seconds, or so much work where no clock may be read; and at
# least this share of what the search had before it.
LEAST_SECONDS, LEAST_WORK, LEAST_SHARE = 5.0, 20_000, 0.25


def extended(before: float, now: float, times: float) -> float:
    """A gap after so many times the effort, as a power of it. `before` was at a quarter of it."""
    return now * (now / max(before, now)) ** math.log(times, 4)


class Outlook:
    """For one level."""

    def __init__(self, state: State) -> None:
        self.state, self._before = state, state.meter.spent()
        # Each with the effort so far: the least risks, and the gaps since there has been a bound.
        self._aims: list[tuple[float, float]] = []
        self._gaps: list[tuple[float, float]] = []

    def judge(self, spent: Amounts) -> str | None:
        """Why to leave the gap open, if it is hopeless. `spent` is on this level."""
        state, level, tolerance = self.state, self.state.level, self.state.ties.tolerance
        first = next((i for i in range(level) if state.upper_certificate(i) > 0), None)
        if tolerance is None or first is None:
            return None
        # A search with a limit on its work alone has to be reproducible.
        by_clock = state.meter.timed or min(state.limit) == math.inf
        unit, least = ("seconds", LEAST_SECONDS) if by_clock else ("evaluations", LEAST_WORK)
        effort, aim = getattr(spent, unit), state.aim(level)
        gap = aim - state.stages[level].floor
        self._aims.append((effort, aim))
        self._gaps += [(effort, gap)] * bool(gap < math.inf)
        least = max(least, LEAST_SHARE * getattr(self._before, unit))
        # The boxes of the level before are bounded first, which shows nothing of the pace.
        bisecting = effort - self._aims[0][0]
        if effort < least or bisecting < least / 2 or spent.evaluations < PACE_WORK:
            return None
        if _at(self._aims, effort / 2) - aim > tolerance:
            return None
        quarter = effort - 0.75 * bisecting
        if gap < math.inf and extended(_at(self._gaps, quarter), gap, HOPELESS) <= tolerance:
            return None
        return (
            f"it lies below {state.problem.rulebook.names[first]!r}, which is not satisfied, and "
            f"at its pace a gap of {number(state.open_gap(level))} would not come near the "
            "tolerance. So it is left open; without a tolerance, the whole budget is used"
        )


def _at(history: list[tuple[float, float]], effort: float) -> float:
    return history[max(bisect.bisect(history, (effort,)) - 1, 0)][1]
