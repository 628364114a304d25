"""Whether a level's gap has stopped closing, and what holds it open."""

import bisect
import itertools
import math

import numpy as np

from jaxrb._proofs import running
from jaxrb._proofs.diagnosis import diagnose
from jaxrb._proofs.function import MAX_SYMBOLS
from jaxrb._results.stopping import StopReason
from jaxrb._search.bounds.box_bounds import BoxBounds
from jaxrb._search.bounds.by_cuts import UNCHANGED
from jaxrb._search.cover import Boxes, splittable_sides
from jaxrb._search.selection.outlook import HOPELESS, PACE_WORK, Outlook, extended
from jaxrb._search.state import State

# The lowest box is first followed down after so many enclosures, and then at each doubling.
FIRST_DIVE = 500
# Once a gap is known to stay, the search still looks for policies until its work has grown so much.
GRACE = 3
# The pace is judged after so many seconds.
PACE_SECONDS = 45.0
# Boxes of very many variables are judged this early, if the time is up anyway.
EARLY_SECONDS = 3.0


class Stalling:
    """For one level."""

    def __init__(self, bounds: BoxBounds) -> None:
        self.bounds, self.state = bounds, bounds.state
        self.tolerance = self.state.ties.tolerance or 0.0
        self._start = self.state.meter.spent()
        self._seconds: list[float] = []
        self._gaps: list[float] = []
        self._outlook = Outlook(self.state)
        self._blurs: dict[int | None, float] = {}
        self._next_dive, self._gap_at_dive = float(FIRST_DIVE), math.inf
        # Why the gap stays, and the work at which to give up.
        self.cause: str | None = None
        self._last_work = math.inf

    def check(self) -> StopReason | None:
        """Call this before each bisection."""
        with self.bounds.until_the_deadline():
            return self._check()
        return StopReason.LEVEL_BUDGET

    def _check(self) -> StopReason | None:
        state, spent = self.state, self.state.meter.spent().plus(self._start, -1)
        gap, work = state.open_gap(state.level), spent.evaluations
        unchanged = bool(self._gaps) and UNCHANGED * self._gaps[-1] < gap
        self._seconds.append(spent.seconds)
        self._gaps.append(gap)
        if unchanged and self._is_at_rounding(gap):
            return StopReason.RESOLUTION
        if work >= self._last_work:
            return self._stalled(self.cause) if self.cause else StopReason.RESOLUTION
        if work >= self._next_dive and self.bounds.proves(state.level):
            if gap > UNCHANGED * self._gap_at_dive and self._last_work == math.inf:
                self._dive(work)
            self._next_dive, self._gap_at_dive = 2 * work, gap
        if ending := self._outlook.judge(spent):
            return self._stalled(ending)
        return self.judge_pace() if min(state.limit) == math.inf else None

    def after_cuts(self) -> StopReason | None:
        state, proofs = self.state, self.bounds.proofs
        if proofs is None or not proofs.are_at_rounding:
            return None
        state.stalls[state.level] = (
            "the problem is convex, and the gap is all that the rounding of "
            f"{state.problem.space.dtype} may be worth, in this rule and in those that limit it"
        )
        return StopReason.RESOLUTION

    def judge_pace(self) -> StopReason | None:
        """Extend the last three quarters of the way as a power of the time."""
        state, spent = self.state, self.state.meter.spent().plus(self._start, -1)
        if self.cause:
            return self._stalled(self.cause) if min(state.limit) < math.inf else None
        is_early = spent.seconds < PACE_SECONDS or spent.evaluations < PACE_WORK
        if state.problem.space.size > MAX_SYMBOLS and min(state.limit) < math.inf:
            is_early = spent.seconds < EARLY_SECONDS
        if is_early or not self._gaps:
            return None
        gap = state.open_gap(state.level)
        before = self._gaps[max(bisect.bisect(self._seconds, spent.seconds / 4) - 1, 0)]
        if gap == math.inf or gap <= self.tolerance or before * 0.01 > gap:
            return None
        expected = extended(before, gap, HOPELESS)
        if expected <= (self.tolerance or gap / 2):
            return None
        kind = "proofs" if self.bounds.proves(state.level) else "Lipschitz bounds"
        return self._stalled(
            f"the gap went from {before:.3g} to {gap:.3g} while the time grew fourfold: {kind} "
            f"are too loose on boxes of {state.problem.space.size} variables. Shrink the box "
            "around the policy, use fewer variables or a shorter horizon, or accept this gap"
        )

    def _stalled(self, cause: str) -> StopReason:
        self.state.stalls[self.state.level] = cause
        return StopReason.STALLED

    def _is_at_rounding(self, gap: float) -> bool:
        """Whether the gap is as narrow as the allowance for rounding at the best policy itself."""
        state, proofs, best = self.state, self.bounds.proofs, self.state.standing.best
        if proofs is None or best is None or not self.bounds.proves(state.level):
            return False
        risk, dtype = state.archive.risks[best, state.level], state.problem.space.dtype
        # A larger blur comes from a jump next to the policy, and others may be far sharper.
        limit = 4 * np.sqrt(np.finfo(dtype).eps) * max(abs(risk), 1)
        if gap > 10 * limit:
            return False
        if best not in self._blurs:
            point = state.archive.points[[best]]
            with state.meter.charging("oracle_seconds"):
                low = proofs.prover.functions[state.level].interval_bounds(
                    running.packed(point, point, dtype)
                )[0]
            self._blurs[best] = float(risk - low[0]) if risk - low[0] < limit else 0.0
        # Constraints and earlier levels add blurs of their own, hence the factor.
        return gap <= 10 * self._blurs[best] and self.tolerance <= self._blurs[best]

    def _dive(self, work: float) -> None:
        """Follow the lowest bound down to the smallest box. If it stays, so does the gap."""
        state, proofs, level = self.state, self.bounds.proofs, self.state.level
        assert proofs is not None
        boxes, ceiling = state.stages[level].boxes, state.reach[level]
        box = boxes.take(np.lexsort([boxes.share, boxes.proof])[:1])
        floor = max(box.proof[0], state.thresholds[level])
        stuck_below = (
            floor + (1 - UNCHANGED) * (state.aim(level) - floor) if ceiling < np.inf else np.inf
        )
        while (parts := _sixteenths(box, self.state)) is not None:
            left = state.left()
            if left.exhausted() or left.evaluations < 4 * len(parts.low):
                return
            found = proofs.relaxed(parts, ceiling, thorough=True)[1]
            lowest = found.low.argmin()
            if not found.low[lowest] < stuck_below:
                return
            box = parts._replace(lower=found.lower, upper=found.upper).take(np.array([lowest]))
        middle = box.lower / 2 + box.upper / 2
        state.evaluate(np.concatenate([box.lower, middle, box.upper]))
        state.certify()
        if state.reach[level] < ceiling:
            return
        self._last_work, self.cause = GRACE * work, self._diagnosis(box)

    def at_the_end(self) -> StopReason:
        """No box that matters can be split any further."""
        boxes = self.state.stages[self.state.level].boxes
        cause = self._diagnosis(boxes.take(np.argsort(boxes.low)[:1]))
        return self._stalled(cause) if cause else StopReason.RESOLUTION

    def _diagnosis(self, box: Boxes) -> str | None:
        state, proofs = self.state, self.bounds.proofs
        packed = running.packed(box.lower, box.upper, state.problem.space.dtype)
        names = (*map(repr, state.problem.rulebook.names), "the constraints")
        for rule, goal in proofs.goals(np.inf).items() if proofs else ():
            if goal.encloser and (cause := diagnose(goal.encloser.function, packed)):
                policy = packed[0, 2].round(6).tolist()
                return f"no bound closes in on the policy {policy}: in {names[rule]}, {cause}"
        return None


def _sixteenths(box: Boxes, state: State) -> Boxes | None:
    """One box, halved along up to four of its relatively longest sides."""
    space = state.problem.space
    lengths = np.where(splittable_sides(box, space), (box.upper - box.lower) / space.scale, 0)[0]
    axes = [axis for axis in np.argsort(-lengths)[:4] if lengths[axis] > 2.0**-40]
    if not axes:
        return None
    halves = np.array(list(itertools.product([False, True], repeat=len(axes))))
    parts = box.take(np.zeros(len(halves), int))
    end, start = space.divide(box.lower[0, axes], box.upper[0, axes], axes)
    parts.lower[:, axes] = np.where(halves, start, parts.lower[:, axes])
    parts.upper[:, axes] = np.where(halves, parts.upper[:, axes], end)
    return parts
