"""A bound over one box by cutting planes, which is exact for a convex problem of any size.

Each round takes cuts from the tapes at the linear program's last solution, for the scenarios that
are worst there, and solves again. Only the rows that matter are ever made.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxrb._proofs import running
from jaxrb._proofs.function import Function
from jaxrb._proofs.linear_program import OBJECTIVE, LinearProgram
from jaxrb._proofs.relaxation import Criterion
from jaxrb._proofs.separation import NONCONVEX_INSTRUCTIONS, Limit, Separator

# A function that takes more instructions than this for a round is left out.
ROUND_INSTRUCTIONS = 2_000_000
# Rounds in all, and in a row without a higher bound.
MAX_ROUNDS, IDLE_ROUNDS = 1000, 100
# Rounds that look for a point strictly inside the limits, after the bound has settled.
INWARD_ROUNDS = 12
# A larger share of a value is more than its rounding.
NEARLY = 1e-3
# HiGHS cannot be interrupted, so it never gets longer than this at a time.
SOLVE_SECONDS = 10.0


class CuttingResult(NamedTuple):
    bound: float
    """Of the objective, over the policies of the box that are within the limits."""
    candidates: np.ndarray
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
    box: np.ndarray,
    start: np.ndarray,
    *,
    enough: float,
    tolerance: float,
) -> CuttingResult:
    """Bound the first goal over a packed box, from cuts near a good policy.

    It ends early at a point within the limits where the objective is `enough`, or as soon as the
    bound is within the `tolerance` of the objective's ceiling.
    """
    lower, upper = box[0, :2]
    anchor = point = np.clip(start, lower, upper)
    program, cutoff = LinearProgram(lower, upper, anchor), next(iter(criteria.values())).ceiling
    sources = [
        Separator(criterion.encloser.function, criterion.ceiling if place else None, box, program)
        for place, criterion in enumerate(criteria.values())
        if criterion.encloser and is_worth_cutting(criterion.encloser.function)
    ]
    limits = [limit for source in sources for limit in source.limits.values()]
    candidates: list[np.ndarray] = []
    bound, inward, last_gain, cost = -math.inf, 0, 0, sum(source.cost for source in sources)
    is_convex, is_stuck, is_exact, attained = False, False, False, -math.inf
    for number in range(MAX_ROUNDS):
        # Cuts half way from a good policy keep the solutions from jumping about.
        points = np.array([point, (point + anchor) / 2])[: 1 + (number > 0)]
        try:
            added, risks = zip(*[source.add_cuts(points) for source in sources], strict=True)
        except running.OutOfTime:
            return CuttingResult(bound, np.array([*candidates[-3:], point]), is_convex, -math.inf)
        is_inside = all(limit.excess <= 0 for limit in limits)
        settled = is_stuck or not any(added) or (is_inside and risks[0] - bound <= tolerance / 4)
        if number and (is_inside or settled):
            candidates.append(point)
        is_convex = all(source.is_convex for source in sources)
        if not is_convex and (settled or number * cost >= NONCONVEX_INSTRUCTIONS or number >= 30):
            break
        if settled and not inward:
            is_exact = len(sources) == len(criteria) and _are_met(program, risks[0], bound, limits)
        if settled or inward:
            inward, is_clear = inward + 1, not _move_inwards(program, limits)
            if is_exact and is_convex:
                attained = risks[0] if is_clear else math.inf
            if is_clear or inward > INWARD_ROUNDS:
                break
        if (number and is_inside and risks[0] <= enough) or (
            left := running.seconds_left.get()()
        ) <= 0:
            break
        before = program.solution
        found, has_point = program.solve(min(left, SOLVE_SECONDS))
        bound, last_gain = max(bound, found), number if found > bound else last_gain
        if not has_point or cutoff - bound <= tolerance or number - last_gain > IDLE_ROUNDS:
            break
        # The new rows are too fine for the solver.
        is_stuck = np.array_equal(before, program.solution)
        point = np.clip(program.solution[1 : 1 + len(lower)], lower, upper)
    return CuttingResult(bound, np.array([*candidates[-3:], point]), is_convex, attained)


def _are_met(program: LinearProgram, value: float, bound: float, limits: list[Limit]) -> bool:
    """Whether the cuts meet the functions at the last solution, as closely as rounding may."""
    is_near = value - bound <= NEARLY * (abs(value) + program.units[OBJECTIVE])
    return is_near and all(NEARLY * limit.excess <= limit.clearance for limit in limits)


def _move_inwards(program: LinearProgram, limits: list[Limit]) -> bool:
    """A relaxation's solution is just outside its limits. False once it is clear of them all."""
    near = [limit for limit in limits if limit.excess > -limit.clearance]
    for limit in near:
        limit.margin += 1.5 * (limit.excess + limit.clearance) + limit.clearance
        program.tighten(limit.rows, limit.margin)
    return bool(near)
