"""Whether a level's gap has stopped closing, and what holds it open."""

import itertools
import math

import numpy as np

from jaxrb._proofs import running
from jaxrb._proofs.diagnosis import diagnose
from jaxrb._proofs.function import MAX_SYMBOLS
from jaxrb._results.stopping import StopReason
from jaxrb._search.bounds.box_bounds import BoxBounds
from jaxrb._search.bounds.by_cuts import UNCHANGED
from jaxrb._search.boxes import Boxes, splittable_sides
from jaxrb._search.effort.pace import PATIENCE, SHORT_PATIENCE, Pace
from jaxrb._search.state import State

# The lowest box is first followed down after so many enclosures, and then at each doubling.
FIRST_DIVE = 500
# Once a gap is known to stay, the search still looks for policies until its work has grown so much.
GRACE = 3


class Stalling:
    """For one level."""

    def __init__(self, bounds: BoxBounds, stalls: dict[int, str]) -> None:
        """By level, `stalls` gets what holds a gap open."""
        self.bounds, self.state, self._stalls = bounds, bounds.state, stalls
        self.tolerance = self.state.incumbents.ties.tolerance or 0.0
        self._pace, self._last_gap = Pace(self.state), math.inf
        # By the best policy's row, how far rounding puts its own enclosure below its risk.
        self._roundings: dict[int, float] = {}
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
        state, work = self.state, self._pace.spent.evaluations
        gap = state.certificates.open_gap(state.level)
        unchanged, self._last_gap = UNCHANGED * self._last_gap < gap, gap
        self._pace.record()
        if unchanged and self._is_at_rounding(gap):
            return StopReason.RESOLUTION
        if work >= self._last_work:
            return self._stalled(self.cause) if self.cause else StopReason.RESOLUTION
        if work >= self._next_dive and self.bounds.proves(state.level):
            if gap > UNCHANGED * self._gap_at_dive and self._last_work == math.inf:
                self._dive(work)
            self._next_dive, self._gap_at_dive = 2 * work, gap
        if cause := self._pace.why_to_leave_lower_level():
            return self._stalled(cause)
        return None if state.allowance.is_limited or self.cause else self._judge_pace(PATIENCE)

    def after_cuts(self) -> StopReason | None:
        state, proofs = self.state, self.bounds.proofs
        if proofs is None or not proofs.are_at_rounding:
            return None
        self._stalls[state.level] = (
            "the problem is convex, and the gap is all that the rounding of "
            f"{state.problem.space.dtype} may be worth, in this rule and in those that limit it"
        )
        return StopReason.RESOLUTION

    def when_out_of_budget(self) -> StopReason | None:
        """Whether more of it would be of no use."""
        if self.cause:
            return self._stalled(self.cause)
        is_large = self.state.problem.space.size > MAX_SYMBOLS
        return self._judge_pace(SHORT_PATIENCE if is_large else PATIENCE)

    def _judge_pace(self, patience: float) -> StopReason | None:
        bounds = "proofs" if self.bounds.proves(self.state.level) else "Lipschitz bounds"
        cause = self._pace.why_to_give_up(patience, bounds)
        return self._stalled(cause) if cause else None

    def _stalled(self, cause: str) -> StopReason:
        self._stalls[self.state.level] = cause
        return StopReason.STALLED

    def _is_at_rounding(self, gap: float) -> bool:
        """Whether the gap is as narrow as the allowance for rounding at the best policy itself."""
        state, proofs, best = self.state, self.bounds.proofs, self.state.incumbents.best
        if proofs is None or best is None or not self.bounds.proves(state.level):
            return False
        risk, dtype = state.archive.risks[best, state.level], state.problem.space.dtype
        # A larger allowance comes from a jump next to the policy, and others may be far sharper.
        limit = 4 * np.sqrt(np.finfo(dtype).eps) * max(abs(risk), 1)
        if gap > 10 * limit:
            return False
        if best not in self._roundings:
            point = state.archive.points[[best]]
            with state.meter.charging("oracle_seconds"):
                low = proofs.prover.functions[state.level].interval_bounds(
                    running.packed(point, point, dtype)
                )[0]
            self._roundings[best] = float(risk - low[0]) if risk - low[0] < limit else 0.0
        # Constraints and earlier levels add roundings of their own, hence the factor.
        return gap <= 10 * self._roundings[best] and self.tolerance <= self._roundings[best]

    def _dive(self, work: float) -> None:
        """Follow the lowest bound down to the smallest box. If it stays, so does the gap."""
        state, proofs, level = self.state, self.bounds.proofs, self.state.level
        assert proofs is not None
        boxes, ceiling = state.covers[level].boxes, state.incumbents.reach[level]
        box = boxes.take(np.lexsort([boxes.share, boxes.proof])[:1])
        floor = max(box.proof[0], state.incumbents.thresholds[level])
        stuck_below = (
            floor + (1 - UNCHANGED) * (state.certificates.target(level) - floor)
            if ceiling < np.inf
            else np.inf
        )
        while (parts := _sixteenths(box, self.state)) is not None:
            left = state.allowance.left()
            if left.exhausted() or left.evaluations < 4 * len(parts.low):
                return
            found = proofs.relaxed(parts, ceiling, thorough=True)[1]
            lowest = found.low.argmin()
            if not found.low[lowest] < stuck_below:
                return
            box = parts._replace(lower=found.lower, upper=found.upper).take(np.array([lowest]))
        middle = box.lower / 2 + box.upper / 2
        state.evaluator.evaluate(np.concatenate([box.lower, middle, box.upper]))
        state.certify()
        if state.incumbents.reach[level] < ceiling:
            return
        self._last_work, self.cause = GRACE * work, self._diagnosis(box)

    def at_the_end(self) -> StopReason:
        """No box that matters can be split any further."""
        boxes = self.state.covers[self.state.level].boxes
        cause = self._diagnosis(boxes.take(np.argsort(boxes.low)[:1]))
        return self._stalled(cause) if cause else StopReason.RESOLUTION

    def _diagnosis(self, box: Boxes) -> str | None:
        state, proofs = self.state, self.bounds.proofs
        packed = running.packed(box.lower, box.upper, state.problem.space.dtype)
        names = (*map(repr, state.problem.rulebook.names), "the constraints")
        for rule, criterion in proofs.criteria(np.inf).items() if proofs else ():
            if criterion.encloser and (cause := diagnose(criterion.encloser.function, packed)):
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
