"""Exact evaluations, held against what was proved of the boxes that they lie in."""

from typing import NamedTuple

import numpy as np

from jaxrb._results.contradiction import Contradiction
from jaxrb._search.bounds.locating import containing
from jaxrb._search.boxes import Boxes
from jaxrb._search.parts import BoundsWithdrawn
from jaxrb._search.state import State

# Claims about discarded boxes are kept up to so many numbers. The first boxes are the largest.
LEDGER_NUMBERS = 2**23
# Before a search ends, so many of its best evaluations are checked against all boxes once more.
# They are fewer, down to the second number, where that makes more pairs than the third.
FINAL_ROWS, FEWEST_ROWS, FINAL_PAIRS = 4096, 16, 2**23


class Claims(NamedTuple):
    """What was proved of some boxes, for one level."""

    lower: np.ndarray
    upper: np.ndarray
    floors: np.ndarray
    """(boxes, rules + 1): of each risk, then of the largest constraint, in the whole box."""
    high: np.ndarray
    """Of the level's risk, in the whole box."""
    low: np.ndarray
    """Of the level's risk, among feasible policies whose earlier risks are within `domain`."""
    domain: np.ndarray

    def take(self, rows: np.ndarray) -> "Claims":
        return Claims(*(column[rows] for column in self[:-1]), self.domain)  # type: ignore[call-arg]


class ProofWatch:
    """At the first contradiction, it withdraws all proofs and raises `BoundsWithdrawn`."""

    def __init__(self, state: State, contradictions: tuple[Contradiction, ...]) -> None:
        self.state, self.contradictions = state, contradictions
        self._ledger: list[Claims] = []
        self._numbers = 0
        # Evaluations before this row have met every box there was at their time.
        self.seen = 0

    def check(self, claims: Claims, rows: np.ndarray, boxes: np.ndarray) -> None:
        """Hold evaluation `rows[i]` against box `boxes[i]`, if it lies there."""
        archive, level = self.state.archive, len(claims.domain)
        points = archive.points[rows]
        inside = ((claims.lower[boxes] <= points) & (points <= claims.upper[boxes])).all(axis=1)
        rows, boxes = rows[inside], boxes[inside]
        values = np.column_stack([archive.risks[rows], archive.infeasibility[rows]])
        floors, ceilings = claims.floors[boxes], np.full(values.shape, np.inf)
        ceilings[:, level] = claims.high[boxes]
        within = archive.eligible[rows] & (values[:, :level] <= claims.domain).all(axis=1)
        conditional = np.full(values.shape, -np.inf)
        conditional[within, level] = claims.low[boxes[within]]
        for bounds, beyond in ((floors, np.less), (ceilings, np.greater), (conditional, np.less)):
            for place, column in np.argwhere(beyond(values, bounds) & np.isfinite(values))[:1]:
                self._withdraw(rows[place], column, values[place, column], bounds[place, column])

    def remember(self, discarded: Claims) -> None:
        if not len(discarded.low) or self._numbers > LEDGER_NUMBERS:
            return
        self._numbers += sum(column.size for column in discarded)
        self._ledger.append(discarded)
        # Joining batches of like size keeps the ledger short, and each box is copied few times.
        while len(self._ledger) > 1:
            older, newer = self._ledger[-2:]
            if len(older.low) > 2 * len(newer.low) or not np.array_equal(
                older.domain, newer.domain
            ):
                break
            columns = map(np.concatenate, zip(older[:-1], newer[:-1], strict=True))
            self._ledger[-2:] = [Claims(*columns, newer.domain)]  # type: ignore[call-arg]

    def remember_pruned(self, boxes: Boxes) -> None:
        """Keep watching boxes that are dropped because a better policy has been found."""
        state, count = self.state, len(boxes.proof)
        floors = np.full((count, len(state.incumbents.thresholds) + 1), -np.inf)
        bounds = floors, np.full(count, np.inf), boxes.proof
        self.remember(
            Claims(boxes.lower, boxes.upper, *bounds, state.incumbents.reach[: state.level])
        )

    def review(self, final: bool) -> None:
        """Hold the new evaluations, or in the end the best ones too, against all boxes."""
        state, archive = self.state, self.state.archive
        rows = np.arange(self.seen, archive.count)[-FINAL_ROWS:]
        if final:
            with np.errstate(invalid="ignore"):
                excess = np.maximum(archive.risks - state.incumbents.reach, 0).sum(axis=1)
            known = sum(len(claims.low) for claims in self._ledger)
            known += sum(len(cover.boxes.low) for cover in state.covers)
            count = min(max(FINAL_PAIRS // (1 + known), FEWEST_ROWS), FINAL_ROWS, archive.count)
            rows = np.union1d(rows, np.argpartition(excess, count - 1)[:count])
        self.seen = archive.count
        if not len(rows):
            return
        for claims in self._ledger:
            places, boxes = containing(archive.points[rows], claims.lower, claims.upper)
            self.check(claims, rows[places], boxes)
        for level in range(len(state.covers)):
            self._in_cover(level, rows)

    def _in_cover(self, level: int, rows: np.ndarray) -> None:
        """A level's boxes hold every policy within its ceilings, and bound those that they hold."""
        state, archive, boxes = self.state, self.state.archive, self.state.covers[level].boxes
        ceilings = state.incumbents.reach[: level + 1]
        rows = rows[archive.eligible[rows] & (archive.risks[rows, :level] <= ceilings[:-1]).all(1)]
        points, risks = archive.points[rows], archive.risks[rows, level]
        places, holders = containing(points, boxes.lower, boxes.upper)
        for pair in np.flatnonzero(risks[places] < boxes.proof[holders])[:1]:
            place = places[pair]
            self._withdraw(rows[place], level, risks[place], boxes.proof[holders[pair]])
        # A stored search may count a policy just outside the region, where no box has to be.
        lost = np.zeros(len(rows), bool)
        lost[containing(points, *state.evaluator.searched)[0]] = True
        lost[places] = False
        for place in np.flatnonzero(lost & (risks <= ceilings[-1]))[:1]:
            # It was cut off a box, as worse than the best policy of the time or as inadmissible.
            ceiling = state.covers[level].ceilings[level]
            bound = ceiling if ceiling > risks[place] else np.inf
            self._withdraw(rows[place], level, risks[place], bound)

    def _withdraw(self, row: int, column: int, value: float, bound: float) -> None:
        """One wrong rule of the prover may be in any function, so none of its proofs is kept."""
        state, name = self.state, (*self.state.problem.rulebook.names, None)[column]
        found = Contradiction(name, state.archive.points[row].copy(), float(value), float(bound))
        state.covers.forget_bounds()
        self.contradictions += (found,)
        raise BoundsWithdrawn
