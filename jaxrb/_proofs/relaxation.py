"""The linear relaxation of one function under limits on others, for a batch of boxes.

It is built from affine forms, as by Ninin, Messine and Hansen (2015), and also tightens the boxes.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb._common.types import Points
from jaxrb._proofs import codes, running
from jaxrb._proofs.codes import LANES
from jaxrb._proofs.function import Encloser
from jaxrb._proofs.kernels.loading import kernels

# A batch's rows take at most about so many numbers.
BATCH_NUMBERS = 2**23


class Criterion(NamedTuple):
    encloser: Encloser | None
    """None for an objective that cannot be proved."""
    ceiling: float
    """Policies above it do not count."""


class Contraction(NamedTuple):
    """What is proved of each box of a batch."""

    lower: Points
    upper: Points
    """The box, shrunk to the part that can hold a policy within all the ceilings."""
    low: Float[np.ndarray, " n"]
    """A lower bound of the objective there; infinite if there is no such part."""
    points: Points
    """Where the objective is expected to be least."""


def largest_batch(criteria: Mapping[int, Criterion], size: int) -> int:
    rows = sum(encloser.function.rows for encloser, _ in criteria.values() if encloser)
    return max(BATCH_NUMBERS // ((rows + 8) * (size + 2)) // LANES, 2) * LANES


class Relaxation:
    """The first criterion is the objective. Each only counts in the boxes that it is included in.

    Its rows are in this thread's buffer, so it is only good until the next one is made.
    """

    def __init__(
        self,
        criteria: Mapping[int, Criterion],
        lower: Points,
        upper: Points,
        guesses: Points,
        dtype: np.dtype,
    ) -> None:
        """`guesses` are policies near which each box's minimum is expected. They only guide."""
        self.criteria, self.lower, self.upper = criteria, lower, upper
        self.boxes, (count, size) = running.packed(lower, upper, dtype), lower.shape
        self.cutoff = next(iter(criteria.values())).ceiling
        # Of the objective among the policies that meet the limits; and of each criterion alone.
        self.low = np.full(count, -np.inf)
        self.floors = {key: np.full(count, -np.inf) for key in criteria}
        # By how much each criterion's affine forms may miss it.
        self.errors = {key: np.full(count, np.nan) for key in criteria}
        middle, radius = self.boxes[:, 2], self.boxes[:, 3]
        point = (np.clip(guesses, lower, upper) - middle) / np.where(radius > 0, radius, 1)
        self._found = codes.BoxSolutions(
            self.low.copy(), point, -np.ones((count, size)), np.ones((count, size))
        )
        self._guesses = self.points
        self._order = _neighbours_together(self._guesses)
        self._programs = self._blank_programs()

    def _blank_programs(self) -> codes.BoxPrograms:
        parts, rows = np.zeros(len(self.criteria), codes.PART), 0
        terms, weights = np.empty(0, codes.TERM), np.empty(0)
        for part, (encloser, ceiling) in zip(parts, self.criteria.values(), strict=True):
            part["ceiling"] = ceiling
            if encloser is None or not encloser.function.rows:
                continue
            function = encloser.function
            epigraph, tail = function.tape.epigraph, function.tail.convex
            assert tail is not None
            part["first_row"], part["scenarios"] = rows, function.columns
            part["first_term"], part["terms"] = len(terms), len(epigraph.terms)
            part["first_weight"], part["weights"] = len(weights), len(tail.weights)
            part["height"], part["rounding"] = epigraph.height, tail.rounding
            part["ceiling"] += tail.lost
            part["room"] = 0.0 if tail.shares is None else tail.shares.whole
            terms, weights = np.append(terms, epigraph.terms), np.append(weights, tail.weights)
            rows += function.rows
        count, size = self.lower.shape
        present = np.zeros((count, len(parts)), bool)
        data = running.buffer("rows", count, rows, size + 2)
        shares = np.zeros((count, len(parts), parts["scenarios"][parts["room"] > 0].max(initial=0)))
        return codes.BoxPrograms(parts, terms, weights, present, data, shares)

    @property
    def open(self) -> np.ndarray:
        """Which boxes may still hold a policy within the ceilings."""
        found = self._found
        return (
            (self.low <= self.cutoff) & (self.low < np.inf) & (found.start[:, 0] <= found.end[:, 0])
        )

    @property
    def points(self) -> np.ndarray:
        """Where each box's relaxation is least."""
        return np.clip(
            self.boxes[:, 2] + self.boxes[:, 3] * self._found.point, self.lower, self.upper
        )

    def include(self, key: int, wanted: np.ndarray | None = None) -> None:
        """Enclose a criterion in the open boxes, or in those of them that are wanted."""
        (encloser, ceiling), number = self.criteria[key], list(self.criteria).index(key)
        chosen = self._order[(self.open if wanted is None else self.open & wanted)[self._order]]
        if encloser is None or not len(chosen):
            return
        programs, function = self._programs, encloser.function
        rows = programs.rows if function.rows else None
        first_row = int(programs.parts["first_row"][number])
        found = encloser.enclose(
            self.boxes, chosen, self._guesses, ceiling, rows=rows, first_row=first_row
        )
        floor, usable, error, scenarios = found
        if function.rows and (shares := function.tail.shares) is not None:
            programs.shares[chosen, number] = 0
            programs.shares[chosen, number, : scenarios.shape[1]] = shares.values[scenarios]
        self.floors[key][chosen], self.errors[key][chosen] = floor, error
        programs.present[chosen, number] = usable & bool(function.rows)
        if number:
            floor = np.where(floor > ceiling, np.inf, -np.inf)
        self.low[chosen] = np.maximum(self.low[chosen], floor)

    def solve(self, wanted: np.ndarray | None = None, tightens: bool = False) -> None:
        programs, size = self._programs, self.lower.shape[1]
        chosen = np.flatnonzero(
            self.open & programs.present.any(axis=1) & (True if wanted is None else wanted)
        )
        scenarios = int(programs.parts["scenarios"].max())
        cuts = (4 * size + 12) * len(self.criteria)

        def solve_chunk(chunk: slice) -> None:
            wide = np.zeros((cuts, size + 2)), np.zeros((scenarios, size + 2))
            whole = np.zeros(scenarios, np.int64), np.zeros(size + 1, np.int64)
            workspace = codes.SimplexWorkspace(
                *wide, *whole, np.zeros((size + 1, size + 1)), np.zeros((9, size + 2))
            )
            kernels().solve(programs, chosen[chunk], self._found, workspace, tightens)

        running.in_parallel(solve_chunk, running.chunks(len(chosen)))
        objective = next(iter(self.criteria.values())).encloser
        lost = objective.function.tail.lost if objective else 0.0
        self.low[chosen] = np.maximum(self.low[chosen], self._found.bound[chosen] - lost)

    def contract(self) -> Contraction:
        self.solve(tightens=True)
        middle, radius = self.boxes[:, 2], self.boxes[:, 3]
        rounding = 4e-16 * (np.abs(middle) + radius)
        lower = np.maximum(self.lower, middle + radius * self._found.start - rounding)
        upper = np.minimum(self.upper, middle + radius * self._found.end + rounding)
        kept = self.open & (lower <= upper).all(axis=1)
        lower[~kept], upper[~kept] = self.lower[~kept], self.upper[~kept]
        return Contraction(lower, upper, np.where(kept, self.low, np.inf), self.points)


def _neighbours_together(points: np.ndarray) -> np.ndarray:
    """An order in which each run of LANES points lies close together, so it shares its tail."""
    order, waiting = np.arange(len(points)), [(0, len(points))]
    spans = np.ptp(points, axis=0)
    scaled = points / np.where(spans > 0, spans, 1)
    while waiting:
        start, end = waiting.pop()
        if end - start > LANES:
            some = scaled[order[start:end]]
            order[start:end] = order[start:end][np.argsort(some[:, np.ptp(some, axis=0).argmax()])]
            middle = start + max((end - start) // (2 * LANES), 1) * LANES
            waiting += [(start, middle), (middle, end)]
    return order
