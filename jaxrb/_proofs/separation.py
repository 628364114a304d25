"""The rows that one function gives a linear program: tangents at given points, from its tape."""

import math
from dataclasses import dataclass, field

import numpy as np

from jaxrb._proofs import codes, linear_program, running
from jaxrb._proofs.function import Function
from jaxrb._proofs.linear_program import LEAST_UNIT, NOBODY, OBJECTIVE, STEP, LinearProgram, Rows
from jaxrb._proofs.lowering.graph import maximands

# The instructions to spend on a function once its cuts have shown that it is not convex.
NONCONVEX_INSTRUCTIONS = 100_000
# So many of the constraints get cuts in one round.
MOST_VIOLATED = 64
# A function's unit is its largest change over so many random steps.
PROBES = 8


@dataclass
class Limit:
    """A risk, or one constraint, that has to stay below a ceiling."""

    rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    margin: float = 0.0
    """How far inside the ceiling the solutions are kept."""
    clearance: float = 0.0
    """How far inside it a point has to be, for the oracle's rounding."""
    excess: float = -np.inf
    """Of the last solution over the ceiling."""


class Separator:
    """It remembers the columns of the tape's nodes. The objective has no ceiling."""

    def __init__(
        self, function: Function, ceiling: float | None, box: np.ndarray, program: LinearProgram
    ) -> None:
        self.function, self.ceiling, self.box, self.program = function, ceiling, box, program
        self.code, count = function.tape.code, len(function.tape.code.instructions)
        self.cost, self.is_convex = count * len(function.tail.weights), True
        # Constraints may differ in their units, so each gets its own rows and its own margin.
        is_split = ceiling is not None and function.count == 1 and not function.tail.rounding
        root = function.tape.root
        self._roots = maximands(root, function.tape.node) if is_split else [root]
        self.limits = {} if ceiling is None else {root: Limit() for root in self._roots}
        # By scenario, or by None for the shared work: the column of each node, on either side.
        self._columns: dict[int | None, np.ndarray] = {}
        self._trace = np.zeros(count, codes.TRACE_ENTRY)
        # At the first of the last points. It stays unknown for constraints that are split.
        self.value = math.nan
        self._units: dict[int, float] = {}
        # What the solver's precision and the rounding of a policy are worth, in those units.
        sizes, steps = np.abs(box[0, :2]).max(axis=0), program.units[1 : 1 + program.size]
        in_steps = (sizes[steps > 0] / steps[steps > 0]).max(initial=0)
        self._blur = 2 * linear_program.PRECISION + function.eps * in_steps

    def add_cuts(self, points: np.ndarray) -> int:
        """How many rows were added."""
        if len(self._roots) > 1:
            return self._add_each_constraint(points)
        risks, tails, weights = self.function.risks_at(points)
        self.value, limit = float(risks[0]), self.limits.get(self._roots[0])
        matters = self._matters(limit, risks) if limit else np.ones(len(points), bool)
        if not matters.any():
            return 0
        rows = self._of_worst_scenarios(points[matters], tails[matters], weights[matters])
        return self._add(rows, limit)

    def _matters(self, limit: Limit, values: np.ndarray) -> np.ndarray:
        excesses = values - (self.ceiling or 0.0)
        limit.excess = float(excesses[0])
        return (excesses > -2 * limit.margin) | (not len(self.program.solution))

    def _add(self, parts: list[Rows], limit: Limit | None) -> int:
        if not parts:
            return 0
        program, first = self.program, len(self.program.rows.owners)
        added = program.add_violated(linear_program.joined(parts))
        if limit:
            rows = first + np.flatnonzero(program.rows.owners[first:] == NOBODY)
            limit.rows = np.append(limit.rows, rows)
            program.tighten(rows, limit.margin)
        return added

    def _add_each_constraint(self, points: np.ndarray) -> int:
        self.is_convex, added = True, 0
        known, values = self._traced(points, 0)[0], self._trace["values"][:, 1 : 1 + len(points)]
        lanes = {
            root: (1 + np.flatnonzero(self._matters(limit, values[root]))).tolist()
            for root, limit in self.limits.items()
        }
        violated = [root for root in self._roots if lanes[root]]
        violated.sort(key=lambda root: -self.limits[root].excess / self._units[root])
        for root in violated[:MOST_VIOLATED]:
            running.keep_deadline()
            parts = [rows for lane in lanes[root] if (rows := self._rows(root, 0, known, lane))]
            parts += [self._risk_row([rows.owners[0]], np.ones(1)) for rows in parts[:1]]
            added += self._add(parts, self.limits[root])
        return added

    def _of_worst_scenarios(
        self, points: np.ndarray, tails: np.ndarray, weights: np.ndarray
    ) -> list[Rows]:
        """For each point, the cuts of its worst scenarios and of their weighted sum."""
        tails = np.where(weights > 0, tails, -1)
        self.is_convex, found, roots = True, [], {}
        for scenario in np.unique(tails[weights > 0]).tolist():
            running.keep_deadline()
            if not self.is_convex and self.cost > NONCONVEX_INSTRUCTIONS:
                return []
            known, is_bounded = self._traced(points, scenario)
            if not is_bounded:
                self.is_convex = False
                continue
            for lane in (1 + np.flatnonzero((tails == scenario).any(axis=1))).tolist():
                if rows := self._rows(self._roots[0], scenario, known, lane):
                    found.append(rows)
                    roots[scenario] = rows.owners[0]
        return found + [
            self._risk_row([roots[s] for s in tail[row > 0].tolist()], row[row > 0])
            for tail, row in zip(tails, weights, strict=True)
            if roots.keys() >= set(tail[row > 0].tolist())
        ]

    def _traced(self, points: np.ndarray, scenario: int) -> tuple[np.ndarray, bool]:
        """Trace the box in lane 0, then the points. The known numbers, and if it has a bound."""
        (lower, upper), first_probe = self.box[0, :2], 1 + len(points)
        if not self._units:
            steps = np.random.default_rng(0).choice([-STEP, STEP], (PROBES, len(lower)))
            points = np.vstack([points, np.clip(points[0] + steps * (upper - lower), lower, upper)])
        boxes = np.concatenate([self.box, np.stack([points, points, points, 0 * points], axis=1)])
        out, known = self.function.traced(boxes, np.array([scenario]), self._trace)
        if not self._units:
            values = self._trace["values"][self._roots]
            changes = np.abs(values[:, first_probe:] - values[:, [1]]).max(axis=1)
            # What is flat here gets its unit from its range.
            units = np.where(
                changes > 0, np.maximum(changes, LEAST_UNIT * np.abs(values[:, 1])), np.inf
            )
            self._units = dict(zip(self._roots, units.tolist(), strict=True))
        return known, out.low[0, 0] > -np.inf and not self.function.has_failed(out.high[0, 0])

    def _rows(self, root: int, scenario: int, known: np.ndarray, lane: int) -> Rows | None:
        count, trace = len(self._trace), self._trace
        out, lifted = running.cuts_below(self.code, root, known, trace, lane)
        if not len(out.nodes) or not trace["low"][root] > -np.inf:
            self.is_convex = False
            return None
        nodes, sides, constants, ends, variables, factors = out
        owners, steps = self._columns_of(scenario, nodes, sides), self.code.instructions[variables]
        if math.isnan(self.program.units[owners[0]]):
            self.program.set_units(owners[:1], np.array([self._units[root]]))
        column_of = np.zeros(count, int)
        column_of[nodes] = owners
        is_input = steps["operation"] == codes.INPUT
        columns = np.where(is_input, 1 + steps["detail"], column_of[variables])
        rows = Rows(
            owners,
            constants,
            np.repeat(np.arange(len(nodes)), np.diff(ends, prepend=0)),
            columns,
            factors,
        )
        values = trace["values"][:, lane]
        terms = factors * values[variables] * np.where(is_input, 1, lifted[variables])
        with np.errstate(invalid="ignore"):
            missed = sides * values[nodes] - rows.sums(terms)
            size = rows.sums(np.abs(terms)) - rows.constants + np.abs(rows.constants)
            ranges = trace["high"][nodes] - trace["low"][nodes]
        size_or_step = size + STEP * np.where(ranges < np.inf, ranges, 0)
        self.is_convex &= bool((missed <= 1e-3 * size_or_step).all())
        if root in self.limits and size[0] < np.inf:
            unit = self.program.units[owners[0]]
            self.limits[root].clearance = self.function.eps * size[0] + self._blur * unit
        return rows

    def _columns_of(self, scenario: int, nodes: np.ndarray, sides: np.ndarray) -> np.ndarray:
        found, is_shared = np.zeros(len(nodes), int), nodes < self.code.scenario_start
        for key, chosen in ((None, is_shared), (scenario, ~is_shared)):
            if not chosen.any():
                continue
            if key not in self._columns:
                self._columns[key] = np.zeros((len(self._trace), 2), np.int32)
            places = nodes[chosen], (sides[chosen] > 0).astype(int)
            columns = self._columns[key][places]
            if (new := columns == 0).any():
                trace, side = self._trace[places[0][new]], sides[chosen][new]
                ends = np.sort([side * trace["low"], side * trace["high"]], axis=0)
                columns[new] = self.program.add_columns(*ends)
                self._columns[key][places] = columns
            found[chosen] = columns
        return found

    def _risk_row(self, columns: list[int], weights: np.ndarray) -> Rows:
        """With its rounding, a term z is at least (1 - rounding) z - 2 rounding max(-z, 0)."""
        tail = self.function.tail
        loss = 2 * tail.rounding * weights @ np.maximum(-self.program.lower[columns], 0) + tail.lost
        constant = np.nextafter(-loss - (self.ceiling or 0.0), -np.inf)
        owner = OBJECTIVE if self.ceiling is None else NOBODY
        factors = (1 - tail.rounding) * weights
        return Rows(
            np.array([owner]),
            np.array([constant]),
            np.zeros(len(columns), int),
            np.array(columns),
            factors,
        )
