"""A linear program that grows, solved by HiGHS, whose duals become a safe bound.

The solver only suggests multipliers. Any non-negative ones give a valid bound, which is computed
here from the rows as they were given, and rounded down (Neumaier and Shcherbina, 2004).
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxrb.progress import compilations
from jaxrb.proofs import running

# The column of the objective, and the owner of a row that limits other columns.
OBJECTIVE, NOBODY = 0, -1
# HiGHS rejects numbers that are much larger.
LARGEST = 1e14


@functools.cache
def highs() -> Any:
    """Imported late, since most problems never need it."""
    with compilations.timed("loading HiGHS"):
        import highspy
    return highspy


class Rows(NamedTuple):
    """Row i says `owners[i] >= constants[i] + sum(factor * column)`, with 0 for NOBODY."""

    owners: np.ndarray
    constants: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    factors: np.ndarray

    def take(self, kept: np.ndarray) -> "Rows":
        entries = kept[self.rows]
        rows = (np.cumsum(kept) - 1)[self.rows[entries]]
        return Rows(
            self.owners[kept],
            self.constants[kept],
            rows,
            self.columns[entries],
            self.factors[entries],
        )

    def sums(self, terms: np.ndarray) -> np.ndarray:
        return self.constants + np.bincount(self.rows, terms, len(self.owners))


def joined(parts: list[Rows]) -> Rows:
    starts = np.cumsum([0, *(len(part.owners) for part in parts)])
    shifted = [
        part._replace(rows=part.rows + start) for part, start in zip(parts, starts, strict=False)
    ]
    return Rows(*map(np.concatenate, zip(*shifted, strict=True)))


class LinearProgram:
    """Columns 1 to d are the policy. A later one is at least its rows, and only adds to others'."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        highspy = highs()
        self._highs: Any = highspy.Highs()
        self._status = highspy.HighsModelStatus
        options: dict[str, Any] = {"output_flag": False, "presolve": "off", "solver": "simplex"}
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
        self.size = len(lower)
        self.lower, self.upper = np.append(-np.inf, lower), np.append(np.inf, upper)
        ends = np.minimum(self.lower, LARGEST), np.maximum(self.upper, -LARGEST)
        self._highs.addVars(self.size + 1, *ends)
        self._highs.changeColCost(OBJECTIVE, 1.0)
        self.rows = Rows(*(np.empty(0, kind) for kind in (int, float, int, int, float)))
        self.solution = np.empty(0)

    def add_columns(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        first = len(self.lower)
        self._highs.addVars(len(lower), np.minimum(lower, LARGEST), np.full(len(lower), np.inf))
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        return np.arange(first, len(self.lower))

    def add_violated(self, rows: Rows) -> int:
        """Add those of the rows that the last solution does not meet; how many there were."""
        values = np.full(len(self.lower) + 1, np.nan)
        values[: len(self.solution)], values[NOBODY] = self.solution, 0
        terms = rows.factors * values[rows.columns]
        slack = values[rows.owners] - rows.sums(terms)
        sizes = np.abs(rows.constants) + np.bincount(rows.rows, np.abs(rows.factors), len(slack))
        rows = rows.take((sizes < LARGEST) & ~(slack >= -2e-7 - 1e-9 * np.abs(rows.constants)))
        owned = np.flatnonzero(rows.owners != NOBODY)
        places = np.concatenate([rows.rows, owned])
        order = np.argsort(places, kind="stable")
        columns = np.concatenate([rows.columns, rows.owners[owned]])[order]
        factors = np.concatenate([-rows.factors, np.ones(len(owned))])[order]
        starts, count = (
            np.searchsorted(places[order], np.arange(len(rows.owners))),
            len(rows.owners),
        )
        self._highs.addRows(
            count, rows.constants, np.full(count, np.inf), len(columns), starts, columns, factors
        )
        self.rows = joined([self.rows, rows])
        return count

    def tighten(self, rows: np.ndarray, margin: float) -> None:
        """Keep solutions this far inside some rows. Bounds go on speaking of the rows as given."""
        for row in rows.tolist():
            self._highs.changeRowBounds(row, self.rows.constants[row] + margin, np.inf)

    def solve(self, seconds: float) -> tuple[float, bool]:
        """A lower bound of the objective, and whether there is a new solution."""
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 1e-3))
        running.side_by_side(lambda _: highs.run(), [None], has_own_limit=True)
        status = highs.getModelStatus()
        if status == self._status.kInfeasible:
            ray = np.asarray(highs.getDualRay()[2]) * (self.rows.owners != OBJECTIVE)
            return (math.inf if self._least(ray) > 0 else -math.inf), False
        if status != self._status.kOptimal:
            return -math.inf, False
        found = highs.getSolution()
        self.solution, duals = np.asarray(found.col_value), np.maximum(found.row_dual, 0)
        weight = duals[self.rows.owners == OBJECTIVE].sum()
        if not weight > 0:
            return -math.inf, True
        bound = self._least(duals) / weight
        return bound - len(duals) * 2.0**-52 * abs(bound), True

    def _least(self, duals: np.ndarray) -> float:
        """The least value of the rows' weighted sum, without the objective's column."""
        rows, count = self.rows.take(duals > 0), len(self.lower)
        duals, upper = duals[duals > 0], self._ceilings(rows)
        terms, owned = duals[rows.rows] * rows.factors, rows.owners > OBJECTIVE
        slopes = np.bincount(rows.columns, terms, count) - np.bincount(
            rows.owners[owned], duals[owned], count
        )
        sizes = np.bincount(rows.columns, np.abs(terms), count) + np.bincount(
            rows.owners[owned], duals[owned], count
        )
        used = sizes > 0
        slopes, lower, upper = slopes[used], self.lower[used], upper[used]
        total = duals @ rows.constants + np.minimum(slopes * lower, slopes * upper).sum()
        size = duals @ np.abs(rows.constants) + sizes[used] @ np.maximum(-lower, upper)
        least = total - (len(duals) + count + 4) * 2.0**-52 * size
        return float(least) if np.isfinite(least) else -math.inf

    def _ceilings(self, rows: Rows) -> np.ndarray:
        """No column has to be larger than its rows can ask, however large its value may be."""
        rows = rows.take(rows.owners > OBJECTIVE)
        ceilings = np.where(np.arange(len(self.lower)) <= self.size, self.upper, self.lower)
        for _ in range(100):
            terms = np.maximum(
                rows.factors * self.lower[rows.columns], rows.factors * ceilings[rows.columns]
            )
            raised = ceilings.copy()
            np.maximum.at(
                raised,
                rows.owners,
                rows.sums(terms + 1e-9 * np.abs(terms)) + 1e-9 * np.abs(rows.constants),
            )
            raised = np.minimum(raised, self.upper)
            if np.array_equal(raised, ceilings):
                return ceilings
            ceilings = raised
        return self.upper
