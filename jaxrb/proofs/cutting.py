"""A bound over one box by cutting planes, which is exact for a convex problem of any size.

Each round takes cuts from the tapes at the linear program's last solution, for the scenarios that
are worst there, and solves again. Only the rows that matter are ever made.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxrb.proofs import codes, linear_program, running
from jaxrb.proofs.function import Function
from jaxrb.proofs.kernels.loading import kernels
from jaxrb.proofs.linear_program import NOBODY, OBJECTIVE, LinearProgram, Rows
from jaxrb.proofs.relaxation import Goal

# A function that takes more instructions than this for a round is left out.
ROUND_INSTRUCTIONS = 2_000_000
# Rounds in all, and instructions in all once the cuts have shown that the problem is not convex.
MAX_ROUNDS, NONCONVEX_INSTRUCTIONS = 1000, 100_000
# Rounds that look for a point strictly inside the limits, after the bound has settled.
INWARD_ROUNDS = 12
# HiGHS cannot be interrupted, so it never gets longer than this at a time.
SOLVE_SECONDS = 10.0


class Outcome(NamedTuple):
    bound: float
    """Of the objective, over the policies of the box that are within the limits."""
    candidates: np.ndarray
    is_convex: bool
    """Whether the last cuts met the functions where they were taken."""


class _Source:
    """Makes cuts of one function, and remembers the columns of its nodes."""

    def __init__(
        self, function: Function, ceiling: float | None, box: np.ndarray, program: LinearProgram
    ) -> None:
        """The objective has no ceiling."""
        self.function, self.ceiling, self.box, self.program = function, ceiling, box, program
        self.code, count = function.tape.code, len(function.tape.code.instructions)
        self.cost = count * len(function.tail.weights)
        self.is_convex, self.margin, self.limit_rows = True, 0.0, np.empty(0, int)
        # By scenario, or by None for the shared work: the column of each node, on either side.
        self._columns: dict[int | None, np.ndarray] = {}
        self._notes = np.zeros(count, codes.NOTE)
        self._room = 4 * len(self.code.operands) + 1000

    def cuts(self, points: np.ndarray, tails: np.ndarray, weights: np.ndarray) -> list[Rows]:
        """For each point, of its worst scenarios and of their weighted sum."""
        tails = np.where(weights > 0, tails, -1)
        self.is_convex = True
        boxes = np.concatenate([self.box, np.stack([points, points, points, 0 * points], axis=1)])
        members, found, roots = running.in_groups(np.arange(len(boxes))), [], {}
        for scenario in np.unique(tails[weights > 0]).tolist():
            running.keep_deadline()
            if not self.is_convex and self.cost > NONCONVEX_INSTRUCTIONS:
                return []
            job = self.function.job(boxes, members, np.array([scenario]))
            job = job._replace(symbols=job.symbols._replace(mixed=0, pairs=0))
            out = running.findings(len(boxes), 1, notes=self._notes)
            known = running.run_here(self.function.tape, job, out)
            if not out.low[0, 0] > -np.inf or self.function.has_failed(out.high[0, 0]):
                self.is_convex = False
                continue
            for lane in 1 + np.flatnonzero((tails == scenario).any(axis=1)):
                if rows := self._rows(scenario, known, int(lane)):
                    found.append(rows)
                    roots[scenario] = rows.owners[0]
        return found + [
            self._risk_row([roots[s] for s in tail[row > 0].tolist()], row[row > 0])
            for tail, row in zip(tails, weights, strict=True)
            if roots.keys() >= set(tail[row > 0].tolist())
        ]

    def _rows(self, scenario: int, known: np.ndarray, lane: int) -> Rows | None:
        count, notes = len(self._notes), self._notes
        trail = codes.Trail(
            np.zeros(count), np.zeros(count, bool), np.zeros(count + 2, np.int64), np.zeros(count)
        )
        sizes = [count + 1] * 4 + [self._room] * 2
        out = codes.Cuts(*map(np.empty, sizes, (np.int64, float, float, np.int64, np.int64, float)))
        made = kernels().cuts(self.code, self.function.tape.root, known, notes, lane, trail, out)
        if made < 0:
            self.is_convex = False
            return None
        nodes, sides, ends = out.nodes[:made], out.sides[:made], out.ends[:made]
        variables, factors = out.variables[: ends[-1]], out.factors[: ends[-1]]
        owners, steps = self._columns_of(scenario, nodes, sides), self.code.instructions[variables]
        column_of = np.zeros(count, int)
        column_of[nodes] = owners
        is_input = steps["operation"] == codes.INPUT
        columns = np.where(is_input, 1 + steps["detail"], column_of[variables])
        rows = Rows(
            owners,
            out.constants[:made],
            np.repeat(np.arange(made), np.diff(ends, prepend=0)),
            columns,
            factors,
        )
        values = notes["values"][:, lane]
        terms = factors * values[variables] * np.where(is_input, 1, trail.lifted[variables])
        with np.errstate(invalid="ignore"):
            missed = sides * values[nodes] - rows.sums(terms)
            size = 1 + rows.sums(np.abs(terms)) - rows.constants + np.abs(rows.constants)
        self.is_convex &= bool((missed <= 1e-3 * size).all())
        return rows

    def _columns_of(self, scenario: int, nodes: np.ndarray, sides: np.ndarray) -> np.ndarray:
        found, is_shared = np.zeros(len(nodes), int), nodes < self.code.scenario_start
        for key, chosen in ((None, is_shared), (scenario, ~is_shared)):
            if not chosen.any():
                continue
            if key not in self._columns:
                self._columns[key] = np.zeros((len(self._notes), 2), np.int32)
            places = nodes[chosen], (sides[chosen] > 0).astype(int)
            columns = self._columns[key][places]
            if (new := columns == 0).any():
                notes, side = self._notes[places[0][new]], sides[chosen][new]
                ends = np.sort([side * notes["low"], side * notes["high"]], axis=0)
                columns[new] = self.program.add_columns(*ends)
                self._columns[key][places] = columns
            found[chosen] = columns
        return found

    def _risk_row(self, columns: list[int], weights: np.ndarray) -> Rows:
        """With its rounding, a term z is at least (1 - rounding) z - 2 rounding max(-z, 0)."""
        tail = self.function.tail
        loss = 2 * tail.rounding * weights @ np.maximum(-self.program.lower[columns], 0) + tail.lost
        constant = np.nextafter(-loss - (self.ceiling or 0.0), -np.inf)
        owner, factors = (
            OBJECTIVE if self.ceiling is None else NOBODY,
            (1 - tail.rounding) * weights,
        )
        return Rows(
            np.array([owner]),
            np.array([constant]),
            np.zeros(len(columns), int),
            np.array(columns),
            factors,
        )


def is_worth_cutting(function: Function) -> bool:
    size = len(function.tape.code.instructions) * max(
        len(function.tail.weights), function.count // 2
    )
    return function.tail.is_convex and not function.tape.has_measure and size <= ROUND_INSTRUCTIONS


def cut_down(
    goals: Mapping[int, Goal],
    box: np.ndarray,
    start: np.ndarray,
    *,
    enough: float,
    tolerance: float,
) -> Outcome:
    """Bound the first goal over a packed box, from cuts near a good policy.

    It ends early at a point within the limits where the objective is `enough`, or as soon as the
    bound is within the `tolerance` of the objective's ceiling.
    """
    lower, upper = box[0, :2]
    program, cutoff = LinearProgram(lower, upper), next(iter(goals.values())).ceiling
    sources = [
        _Source(goal.tactics.function, goal.ceiling if place else None, box, program)
        for place, goal in enumerate(goals.values())
        if goal.tactics and is_worth_cutting(goal.tactics.function)
    ]
    anchor = point = np.clip(start, lower, upper)
    bound, candidates, inward, cost = -math.inf, [], 0, sum(source.cost for source in sources)
    is_convex = False
    for number in range(MAX_ROUNDS):
        # Cuts half way from a good policy keep the solutions from jumping about.
        points = np.array([point, (point + anchor) / 2])[: 1 + (number > 0)]
        try:
            added, risks = _add_cuts(program, sources, points)
        except running.OutOfTime:
            break
        passed = [
            risk - (source.ceiling or 0.0)
            for source, risk in zip(sources[1:], risks[1:], strict=True)
        ]
        is_inside = max(passed, default=-1) <= 0
        settled = not added or (is_inside and risks[0] - bound <= tolerance / 4)
        if number and (is_inside or settled):
            candidates.append(point)
        is_convex = all(source.is_convex for source in sources)
        if not is_convex and (settled or number * cost >= NONCONVEX_INSTRUCTIONS or number >= 30):
            break
        if settled or inward:
            inward += 1
            if not _move_inwards(program, sources[1:], passed) or inward > INWARD_ROUNDS:
                break
        if (number and is_inside and risks[0] <= enough) or (
            left := running.seconds_left.get()()
        ) <= 0:
            break
        found, has_point = program.solve(min(left, SOLVE_SECONDS))
        bound = max(bound, found)
        if not has_point or cutoff - bound <= tolerance:
            break
        point = np.clip(program.solution[1 : 1 + len(lower)], lower, upper)
    return Outcome(bound, np.array([*candidates[-3:], point]), is_convex)


def _add_cuts(
    program: LinearProgram, sources: list[_Source], points: np.ndarray
) -> tuple[int, list[float]]:
    """How many rows were added, and each function's value at the first point."""
    added, values = 0, []
    for source in sources:
        risks, tails, weights = source.function.risks_at(points)
        values.append(float(risks[0]))
        matters = np.ones(len(points), bool)
        if source.ceiling is not None and len(program.solution):
            matters = risks > source.ceiling - 2 * source.margin
        chosen = points[matters], tails[matters], weights[matters]
        if matters.any() and (rows := source.cuts(*chosen)):
            first = len(program.rows.owners)
            added += program.add_violated(linear_program.joined(rows))
            limits = first + np.flatnonzero(program.rows.owners[first:] == NOBODY)
            source.limit_rows = np.append(source.limit_rows, limits)
            program.tighten(limits, source.margin)
    return added, values


def _move_inwards(program: LinearProgram, limits: list[_Source], passed: list[float]) -> bool:
    """A relaxation's solution is just outside its limits. False once it is clear of them all."""
    moved = False
    for source, amount in zip(limits, passed, strict=True):
        clearance = 1e-6 * abs(source.ceiling or 0.0) + 2e-7
        if amount > -clearance:
            source.margin, moved = source.margin + 1.5 * (amount + clearance) + clearance, True
            program.tighten(source.limit_rows, source.margin)
    return moved
