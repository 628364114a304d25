"""Kelley's (1960) cutting planes over one box, which are exact for a convex problem of any size.

Each round takes cuts from the tapes at the linear program's last solution, for the scenarios that
are worst there, and solves again. Only the rows that matter are ever made. Each round also
cuts half way to a good policy, as in the in-out method (Ben-Ameur and Neto, 2007).
"""

import contextlib
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxrb._common.types import Point, Points
from jaxrb._proofs import running
from jaxrb._proofs.function import Function
from jaxrb._proofs.linear_program import OBJECTIVE, LinearProgram
from jaxrb._proofs.relaxation import Criterion
from jaxrb._proofs.running import PackedBoxes
from jaxrb._proofs.separation import NONCONVEX_INSTRUCTIONS, Separator

# A function that takes more instructions than this for a round is left out.
ROUND_INSTRUCTIONS = 2_000_000
# Rounds in all, in a row without a higher bound, and on a problem that is not convex.
MAX_ROUNDS, IDLE_ROUNDS, NONCONVEX_ROUNDS = 1000, 100, 30
# Rounds that look for a point strictly inside the limits, after the bound has settled.
INWARD_ROUNDS = 12
# A larger share of a value is more than its rounding.
NEARLY = 1e-3
# HiGHS cannot be interrupted, so it never gets longer than this at a time.
SOLVE_SECONDS = 10.0


class CuttingResult(NamedTuple):
    bound: float
    """Of the objective, over the policies of the box that are within the limits."""
    candidates: Points
    is_convex: bool
    """Whether the last cuts met the functions where they were taken."""
    attained: float
    """The objective just inside all limits, or infinite if they leave no room beyond rounding.
    Minus infinity, unless the bound is exact but for rounding."""


def is_worth_cutting(function: Function) -> bool:
    size = len(function.tape.code.instructions) * max(
        len(function.tail.weights), function.count // 2
    )
    return function.tail.is_convex and not function.tape.has_measure and size <= ROUND_INSTRUCTIONS


def bound_by_cuts(
    criteria: Mapping[int, Criterion],
    box: PackedBoxes,
    start: Point,
    *,
    enough: float,
    tolerance: float,
) -> CuttingResult:
    """Bound the first criterion over one box, from cuts near a good policy.

    It ends early at a point within the limits where the objective is `enough`, or as soon as the
    bound is within the `tolerance` of the objective's ceiling.
    """
    planes, attained = _Kelley(criteria, box, start, enough, tolerance), -math.inf
    with contextlib.suppress(running.OutOfTime):
        if planes.raise_bound():
            attained = planes.move_inwards()
    candidates = np.array([*planes.candidates[-3:], planes.point])
    return CuttingResult(planes.bound, candidates, planes.is_convex, attained)


class _Kelley:
    def __init__(
        self,
        criteria: Mapping[int, Criterion],
        box: PackedBoxes,
        start: Point,
        enough: float,
        tolerance: float,
    ) -> None:
        self._corners, self._enough, self._tolerance = box[0, :2], enough, tolerance
        self._cutoff = next(iter(criteria.values())).ceiling
        self.point = self._anchor = np.clip(start, *self._corners)
        self._program = LinearProgram(box[0, 0], box[0, 1], self._anchor)
        self._separators = [
            Separator(encloser.function, ceiling if place else None, box, self._program)
            for place, (encloser, ceiling) in enumerate(criteria.values())
            if encloser and is_worth_cutting(encloser.function)
        ]
        self._has_all_criteria = len(self._separators) == len(criteria)
        self._limits = [limit for each in self._separators for limit in each.limits.values()]
        self.bound, self.is_convex = -math.inf, False
        self.candidates: list[Point] = []
        self._round = self._last_gain = 0
        self._is_settled = self._is_stuck = False

    def raise_bound(self) -> bool:
        """Whether it ended because cuts have no more to give."""
        while self._separate():
            if self._is_settled:
                return True
            if not self._solve():
                break
        return False

    def move_inwards(self) -> float:
        """A relaxation's solution is just outside its limits. Gives `CuttingResult.attained`."""
        is_exact, attained = self._has_all_criteria and self._cuts_meet_functions(), -math.inf
        for left in range(INWARD_ROUNDS, -1, -1):
            near = [limit for limit in self._limits if limit.excess > -limit.clearance]
            for limit in near:
                limit.margin += 1.5 * (limit.excess + limit.clearance) + limit.clearance
                self._program.tighten(limit.rows, limit.margin)
            if is_exact and self.is_convex:
                attained = math.inf if near else self._value
            if not (near and left and self._solve() and self._separate()):
                break
        return attained

    @property
    def _value(self) -> float:
        return self._separators[0].value

    @property
    def _is_inside(self) -> bool:
        return all(limit.excess <= 0 for limit in self._limits)

    def _separate(self) -> bool:
        """Add cuts at the point. False if the problem is not convex, and has had its rounds."""
        points = [self.point, (self.point + self._anchor) / 2] if self._round else [self.point]
        added = sum(each.add_cuts(np.array(points)) for each in self._separators)
        is_close = self._is_inside and self._value - self.bound <= self._tolerance / 4
        self._is_settled = self._is_stuck or not added or is_close
        if self._round and (self._is_inside or self._is_settled):
            self.candidates.append(self.point)
        self.is_convex = all(each.is_convex for each in self._separators)
        spent = self._round * sum(each.cost for each in self._separators)
        is_cheap = spent < NONCONVEX_INSTRUCTIONS and self._round < NONCONVEX_ROUNDS
        return self.is_convex or (is_cheap and not self._is_settled)

    def _solve(self) -> bool:
        """Go on to the next point. False if there is none, or no use for one."""
        program = self._program
        before = self._program.solution
        seconds = running.seconds_left.get()()
        if seconds <= 0 or (self._round and self._is_inside and self._value <= self._enough):
            return False
        found, has_point = program.solve(min(seconds, SOLVE_SECONDS))
        if found > self.bound:
            self.bound, self._last_gain = found, self._round
        is_idle = self._round - self._last_gain > IDLE_ROUNDS
        if not has_point or is_idle or self._cutoff - self.bound <= self._tolerance:
            return False
        # The new rows are too fine for the solver.
        self._is_stuck = np.array_equal(before, program.solution)
        self.point = np.clip(program.solution[1 : 1 + program.size], *self._corners)
        self._round += 1
        return self._round < MAX_ROUNDS

    def _cuts_meet_functions(self) -> bool:
        """At the last solution, as closely as rounding may."""
        scale = abs(self._value) + self._program.units[OBJECTIVE]
        are_met = all(NEARLY * limit.excess <= limit.clearance for limit in self._limits)
        return are_met and self._value - self.bound <= NEARLY * scale
