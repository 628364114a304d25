"""A linear program that grows, solved by HiGHS, whose duals become a safe bound.

The solver only suggests multipliers. Any non-negative ones give a valid bound, which is computed
here from the rows as they were given, and rounded down (Neumaier and Shcherbina, 2004).
The solver's tolerances are absolute, so it gets every column and row in a unit of its own.
"""

import functools
import math
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxrb._common.progress import compilations
from jaxrb._proofs import running

# The column of the objective, and the owner of a row that limits other columns.
OBJECTIVE, NOBODY = 0, -1
# HiGHS rejects numbers that are much larger.
LARGEST = 1e14
# A coordinate's unit is this share of the box, and a function's is its change over such a step.
STEP = 1e-3
# In those units, the violation that the solver puts up with.
PRECISION = 1e-8
# As a share of a value. In a smaller unit, that violation would be lost in rounding.
LEAST_UNIT = 1e-6


@functools.cache
def highs() -> ModuleType:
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

    def __init__(self, lower: np.ndarray, upper: np.ndarray, centre: np.ndarray) -> None:
        """The solution is expected near the `centre`."""
        highspy = highs()
        self._highs = highspy.Highs()
        self._status = highspy.HighsModelStatus
        options = {"output_flag": False, "presolve": "off", "solver": "simplex"}
        options |= {"primal_feasibility_tolerance": PRECISION, "small_matrix_value": 1e-12}
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
        self.size = len(lower)
        self.lower, self.upper = np.append(-np.inf, lower), np.append(np.inf, upper)
        # The solver's column is (ours - origin) / unit. A unit is NaN until a row reads it.
        self.units = np.append(np.nan, STEP * (upper - lower))
        self._origins = np.append(0.0, centre)
        scale = np.where(self.units > 0, self.units, 1)
        ends = (self.lower - self._origins) / scale, (self.upper - self._origins) / scale
        self._highs.addVars(self.size + 1, *ends)
        self._highs.changeColCost(OBJECTIVE, 1.0)
        self.rows = Rows(*(np.empty(0, kind) for kind in (int, float, int, int, float)))
        self._row_units, self._row_bounds = np.empty(0), np.empty(0)
        self.solution = np.empty(0)

    def add_columns(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        first, count = len(self.lower), len(lower)
        self._highs.addVars(count, np.full(count, -np.inf), np.full(count, np.inf))
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        self.units = np.append(self.units, np.full(count, np.nan))
        self._origins = np.append(self._origins, np.zeros(count))
        return np.arange(first, first + count)

    def set_units(self, columns: np.ndarray, units: np.ndarray) -> None:
        """Of those that have none yet. None is larger than a step across its column's range."""
        is_new = np.isnan(self.units[columns])
        columns, units = columns[is_new], units[is_new]
        lower, upper = self.lower[columns], self.upper[columns]
        units = np.fmin(units, STEP * (upper - lower))
        units = np.maximum(units, LEAST_UNIT * np.abs(np.clip(0, lower, upper)))
        self.units[columns] = np.where((units > 1e-200) & (units < np.inf), units, 1.0)
        lower = np.minimum(lower / self.units[columns], LARGEST)
        self._highs.changeColsBounds(len(columns), columns, lower, np.full(len(columns), np.inf))

    def _hand_down_units(self, rows: Rows) -> None:
        """A column's unit is what moves its first reader by one of that reader's."""
        while (unset := np.isnan(self.units[rows.columns]) & (rows.factors != 0)).any():
            readers = np.where(rows.owners == NOBODY, np.nan, self.units[rows.owners])[rows.rows]
            if (is_next := unset & ~np.isnan(readers)).any():
                unset = is_next
            units = readers[unset] / np.abs(rows.factors[unset])
            order = np.argsort(units)
            columns, least = np.unique(rows.columns[unset][order], return_index=True)
            self.set_units(columns, units[order][least])

    def add_violated(self, rows: Rows) -> int:
        """Add those of the rows that the last solution does not meet; how many there were."""
        self._hand_down_units(rows)
        owned = np.flatnonzero(rows.owners != NOBODY)
        slopes = np.nan_to_num(rows.factors * self.units[rows.columns], posinf=np.inf)
        sizes = np.bincount(rows.rows, np.abs(slopes), len(rows.owners))
        owners = np.unique(rows.owners[owned], return_index=True)
        self.set_units(owners[0], sizes[owned][owners[1]])
        units = np.where(rows.owners == NOBODY, sizes, self.units[rows.owners])
        units = np.where(units > 0, units, 1.0)
        values = np.full(len(self.lower) + 1, np.nan)
        values[: len(self.solution)], values[NOBODY] = self.solution, 0
        with np.errstate(all="ignore"):
            terms = rows.factors * values[rows.columns]
            slack = values[rows.owners] - rows.sums(terms)
            rounding = 1e-14 * (rows.sums(np.abs(terms)) + 2 * np.abs(rows.constants))
            bounds = rows.sums(rows.factors * self._origins[rows.columns]) / units
            is_met = slack >= -2 * PRECISION * units - rounding
            kept = (np.abs(bounds) + sizes / units < LARGEST) & ~is_met
        slopes = slopes[kept[rows.rows]] / units[rows.rows[kept[rows.rows]]]
        self._add(rows.take(kept), slopes, bounds[kept], units[kept])
        return int(kept.sum())

    def _add(self, rows: Rows, slopes: np.ndarray, bounds: np.ndarray, units: np.ndarray) -> None:
        owned, count = np.flatnonzero(rows.owners != NOBODY), len(rows.owners)
        places = np.concatenate([rows.rows, owned])
        order = np.argsort(places, kind="stable")
        columns = np.concatenate([rows.columns, rows.owners[owned]])[order]
        factors = np.concatenate([-slopes, np.ones(len(owned))])[order]
        starts = np.searchsorted(places[order], np.arange(count))
        free = np.full(count, np.inf)
        self._highs.addRows(count, bounds, free, len(columns), starts, columns, factors)
        self.rows = joined([self.rows, rows])
        self._row_units = np.append(self._row_units, units)
        self._row_bounds = np.append(self._row_bounds, bounds)

    def tighten(self, rows: np.ndarray, margin: float) -> None:
        """Keep solutions this far inside some rows. Bounds go on speaking of the rows as given."""
        for row in rows.tolist():
            bound = self._row_bounds[row] + margin / self._row_units[row]
            self._highs.changeRowBounds(row, min(bound, LARGEST), np.inf)

    def solve(self, seconds: float) -> tuple[float, bool]:
        """A lower bound of the objective, and whether there is a new solution."""
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + max(seconds, 1e-3))
        running.in_parallel(lambda _: highs.run(), [None], has_own_limit=True)
        status = highs.getModelStatus()
        if status == self._status.kInfeasible:
            ray = np.asarray(highs.getDualRay()[2]) * (self.rows.owners != OBJECTIVE)
            ray /= self._row_units
            return (math.inf if self._least(ray) > 0 else -math.inf), False
        if status != self._status.kOptimal:
            return -math.inf, False
        found = highs.getSolution()
        self.solution = self._origins + self.units * np.asarray(found.col_value)
        duals = np.maximum(found.row_dual, 0) * (self.units[OBJECTIVE] / self._row_units)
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
