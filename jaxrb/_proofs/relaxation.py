"""The linear relaxation of one function under limits on others, for a batch of boxes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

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

    lower: np.ndarray
    upper: np.ndarray
    """The box, shrunk to the part that can hold a policy within all the ceilings."""
    low: np.ndarray
    """A lower bound of the objective there; infinite if there is no such part."""
    points: np.ndarray
    """Where the objective is expected to be least."""


def largest_batch(criteria: Mapping[int, Criterion], size: int) -> int:
    rows = sum(
        criterion.encloser.function.rows for criterion in criteria.values() if criterion.encloser
    )
    return max(BATCH_NUMBERS // ((rows + 8) * (size + 2)) // LANES, 2) * LANES


class Relaxation:
    """The first goal is the objective. Each one only counts in the boxes that it is included in.

    Its rows are in this thread's buffer, so it is only good until the next one is made.
    """

    def __init__(
        self,
        criteria: Mapping[int, Criterion],
        lower: np.ndarray,
        upper: np.ndarray,
        guesses: np.ndarray,
        dtype: np.dtype,
    ) -> None:
        """`guesses` are policies near which each box's minimum is expected. They only guide."""
        self.criteria, self.lower, self.upper = criteria, lower, upper
        self.boxes, (count, size) = running.packed(lower, upper, dtype), lower.shape
        self.cutoff = next(iter(criteria.values())).ceiling
        # Of the objective, among the policies that meet the limits; and of each goal by itself.
        self.low = np.full(count, -np.inf)
        self.floors = {key: np.full(count, -np.inf) for key in criteria}
        # By how much each goal's affine forms may miss it.
        self.errors = {key: np.full(count, np.nan) for key in criteria}
        middle, radius = self.boxes[:, 2], self.boxes[:, 3]
        point = (np.clip(guesses, lower, upper) - middle) / np.where(radius > 0, radius, 1)
        self._found = codes.BoxSolutions(
            self.low.copy(), point, -np.ones((count, size)), np.ones((count, size))
        )
        self._guesses = self.points
        self._order = _neighbours_together(self._guesses)
        self.functions = self._functions()

    def _functions(self) -> codes.BoxPrograms:
        parts, terms, weights, rows = [], [np.empty(0, codes.TERM)], [np.empty(0)], 0
        for encloser, ceiling in self.criteria.values():
            if encloser is None or not encloser.function.rows:
                parts.append((0, 0, 0, 0, 0, 0, 0, 0.0, ceiling, 0.0))
                continue
            function = encloser.function
            epigraph = encloser.function.tape.epigraph
            tail = encloser.function.tail
            places = (
                sum(map(len, terms)),
                len(epigraph.terms),
                sum(map(len, weights)),
                len(tail.weights),
            )
            room = 0.0 if tail.shares is None else tail.shares.whole
            numbers = tail.rounding, ceiling + tail.lost, room
            parts.append((rows, function.columns, epigraph.height, *places, *numbers))
            terms = [*terms, epigraph.terms]
            weights = [*weights, tail.weights]
            rows = rows + function.rows
        count, size = self.lower.shape
        present = np.zeros((count, len(parts)), bool)
        data = running.buffer("rows", count, rows, size + 2)
        table = np.array(parts, codes.PART)
        shares = np.zeros((count, len(parts), table["scenarios"][table["room"] > 0].max(initial=0)))
        return codes.BoxPrograms(
            table, np.concatenate(terms), np.concatenate(weights), present, data, shares
        )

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
        """Enclose a goal in the open boxes, or in those of them that are wanted."""
        (encloser, ceiling), number = self.criteria[key], list(self.criteria).index(key)
        chosen = self._order[(self.open if wanted is None else self.open & wanted)[self._order]]
        if encloser is None or not len(chosen):
            return
        rows = {}
        if encloser.function.rows:
            rows = {
                "rows": self.functions.rows,
                "first_row": int(self.functions.parts["first_row"][number]),
            }
        found = encloser.enclose(self.boxes, chosen, self._guesses, ceiling, **rows)
        floor, usable, error, scenarios = found
        if rows and (shares := encloser.function.tail.shares) is not None:
            self.functions.shares[chosen, number] = 0
            self.functions.shares[chosen, number, : scenarios.shape[1]] = shares.values[scenarios]
        self.floors[key][chosen], self.errors[key][chosen] = floor, error
        self.functions.present[chosen, number] = usable & bool(rows)
        if number:
            floor = np.where(floor > ceiling, np.inf, -np.inf)
        self.low[chosen] = np.maximum(self.low[chosen], floor)

    def solve(self, wanted: np.ndarray | None = None, tightens: bool = False) -> None:
        functions, size = self.functions, self.lower.shape[1]
        chosen = np.flatnonzero(
            self.open & functions.present.any(axis=1) & (True if wanted is None else wanted)
        )
        scenarios = int(functions.parts["scenarios"].max())
        cuts = (4 * size + 12) * len(self.criteria)

        def solve_share(share: slice) -> None:
            wide = np.zeros((cuts, size + 2)), np.zeros((scenarios, size + 2))
            whole = np.zeros(scenarios, np.int64), np.zeros(size + 1, np.int64)
            simplex_arrays = codes.SimplexWorkspace(
                *wide, *whole, np.zeros((size + 1, size + 1)), np.zeros((9, size + 2))
            )
            kernels().solve(functions, chosen[share], self._found, simplex_arrays, tightens)

        running.in_parallel(solve_share, running.shares(len(chosen)))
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
