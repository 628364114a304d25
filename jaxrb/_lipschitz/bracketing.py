"""Both sides of a risk's Lipschitz constant, by branch and bound on the length of its gradient.

A risk that is Lipschitz on each of some closed boxes is so on their convex union, with the largest
of their constants. So the bound is valid whenever the work stops.
"""

import contextlib
import math
import time
from typing import NamedTuple

import numpy as np

from jaxrb._common.types import Point, Points
from jaxrb._lipschitz.constants import dual
from jaxrb._problem.problem import Problem
from jaxrb._proofs import running
from jaxrb._proofs.codes import FIELDS, LANES
from jaxrb._proofs.function import Throttle
from jaxrb._proofs.kernels import loading
from jaxrb._proofs.preparation import finished
from jaxrb._proofs.refusals import Refusal
from jaxrb._proofs.slopes.function import SlopeFunction, Slopes, prepare_slopes

# As shares of the whole box's sides: a box that is not split further, and one for a lower bound.
SMALLEST, PROBE = 2.0**-24, 2.0**-30
# A rule's turn, and the most results of one batch, and coordinates of all boxes.
TURN_SECONDS, MOST_NUMBERS, MOST_COORDINATES = 0.25, 2**23, 2**24
# A box with more kinks is not worth bounding case by case.
MOST_KINKS = 6
# Every axis keeps this weight against the best one, and its last gains keep that.
LEAST_WEIGHT, MEMORY = 0.01, 0.8
# The bound of a flat risk is not quite zero.
NEGLIGIBLE = 1e-100
OUT_OF_TIME = "the time ran out"


class _Boxes(NamedTuple):
    lower: Points
    upper: Points
    slopes: Slopes

    def take(self, rows: np.ndarray) -> "_Boxes":
        return _Boxes(self.lower[rows], self.upper[rows], Slopes(*(x[rows] for x in self.slopes)))

    def joined(self, other: "_Boxes") -> "_Boxes":
        slopes = Slopes(*map(np.concatenate, zip(self.slopes, other.slopes, strict=True)))
        lower, upper = map(np.concatenate, zip(self[:2], other[:2], strict=True))
        return _Boxes(lower, upper, slopes)


class Bracket:
    """One rule's. `attained` and `proved` bound its constant from below and from above."""

    def __init__(self, problem: Problem, rule: int, norm: float, start: Point) -> None:
        """`start` is the steepest policy that is known."""
        self._oracle, self._space = problem.simulator("a proved constant"), problem.space
        self._preparing = prepare_slopes(self._oracle, self._space, rule, dual(norm))
        self._function: SlopeFunction | None = None
        self.attained, self.witness, self.boxes, self.is_done = 0.0, start, 0, False
        self._obstacle = OUT_OF_TIME
        unknown = Slopes(*np.array([[0], [np.inf], [np.inf], [np.inf]]))
        self._open = _Boxes(self._space.lower[None], self._space.upper[None], unknown)
        # The largest bound among the boxes that need no more work.
        self._closed, self._seconds_a_box, self._next_trial = 0.0, math.inf, 0
        self._gains, self._trials = np.zeros((2, self._space.size))
        self._cases, self._rng = Throttle(0.2, trials=1 / 64), np.random.default_rng(0)

    @property
    def proved(self) -> float:
        return float(self._open.slopes.most.max(initial=self._closed))

    @property
    def obstacle(self) -> str | None:
        """Why the bound is infinite."""
        return self._obstacle if self.proved == math.inf else None

    def work(self, tolerance: float, deadline: float) -> None:
        """For about one turn."""
        end = min(time.perf_counter() + TURN_SECONDS, deadline)
        if self._function is None:
            return self._prepare(end)
        token = running.seconds_left.set(lambda: deadline - time.perf_counter())
        try:
            with contextlib.suppress(running.OutOfTime):
                while not self.is_done and time.perf_counter() < end:
                    self._refine(self._function, tolerance)
        finally:
            running.seconds_left.reset(token)

    def _prepare(self, deadline: float) -> None:
        found = finished(self._preparing, deadline, self._oracle.x64)
        if isinstance(found, Refusal):
            self._obstacle, self.is_done = f"it uses {found.operation}{found.place}", True
        elif found is not None:
            self._function, self._symbols = found, found.symbol_choices[0]

    def _refine(self, function: SlopeFunction, tolerance: float) -> None:
        start, boxes, rows = time.perf_counter(), self._open, self._steepest(function)
        parents = boxes.take(rows)
        axes = self._axes(parents) if self.boxes else None
        lower, upper = parents[:2] if axes is None else _halves(parents, axes)
        self._choose_symbols(function, lower, upper)
        found = self._bounded(function, lower, upper, tolerance)
        if axes is not None:
            found = found._replace(most=np.minimum(found.most, np.repeat(parents.slopes.most, 2)))
            self._learn(parents, axes, found)
        self.boxes += len(lower)
        boxes = boxes.take(np.delete(np.arange(len(boxes.lower)), rows))
        self._keep(function, boxes.joined(_Boxes(lower, upper, found)), tolerance)
        self._seconds_a_box = (time.perf_counter() - start) / len(lower)

    def _steepest(self, function: SlopeFunction) -> np.ndarray:
        """Of boxes with no bound the newest, which leads straight down to a jump."""
        most = self._open.slopes.most
        affordable = min(TURN_SECONDS / self._seconds_a_box, MOST_NUMBERS / function.numbers)
        count = int(max(min(max(len(most) / 2, 4 * LANES), affordable), 1.5 * LANES) / 2)
        if len(unbounded := np.flatnonzero(most == np.inf)):
            return unbounded[np.argsort(self._shares(self._open.take(unbounded)).sum(1))[:count]]
        return np.argpartition(-most, min(count, len(most)) - 1)[:count]

    def _shares(self, boxes: _Boxes) -> np.ndarray:
        return (boxes.upper - boxes.lower) / self._space.scale

    def _axes(self, boxes: _Boxes) -> np.ndarray:
        """Where halving has gained most, for the length of the side."""
        shares = self._shares(boxes)
        weights = self._gains / np.maximum(self._trials, 1e-300)
        weights = np.where(self._trials > 0, weights / (weights.max() or 1), 1) + LEAST_WEIGHT
        weights = np.where(boxes.slopes.most[:, None] < np.inf, weights, 1)
        # The noise lets one batch compare several axes.
        scores = weights * shares * self._rng.uniform(0.6, 1, shares.shape)
        return np.where(shares > SMALLEST, scores, 0).argmax(axis=1)

    def _learn(self, parents: _Boxes, axes: np.ndarray, halves: Slopes) -> None:
        shares, before = self._shares(parents), parents.slopes.most
        sides = (shares / shares.max(axis=1, keepdims=True))[np.arange(len(axes)), axes]
        with np.errstate(all="ignore"):
            gains = (before - halves.most.reshape(-1, 2).mean(axis=1)) / (
                before - parents.slopes.least
            )
        is_known, size = np.isfinite(gains), len(self._gains)
        self._gains = MEMORY * self._gains + np.bincount(axes[is_known], gains[is_known], size)
        self._trials = MEMORY * self._trials + np.bincount(axes[is_known], sides[is_known], size)

    def _choose_symbols(self, function: SlopeFunction, lower: Points, upper: Points) -> None:
        """Symbols for a loop's errors take time, so they have to pay for it."""
        if len(function.symbol_choices) > 1 and self.boxes >= self._next_trial:
            few, many = function.symbol_choices
            rough, sharp = (function.over(lower[:LANES], upper[:LANES], x) for x in (few, many))
            worth = math.sqrt((FIELDS + sum(many)) / (FIELDS + sum(few)))
            rough_width, sharp_width = (np.median(x.most - x.least) for x in (rough, sharp))
            self._symbols = few if rough_width < worth * sharp_width else many
            self._next_trial = 4 * self.boxes + 8 * LANES

    def _bounded(
        self, function: SlopeFunction, lower: Points, upper: Points, tolerance: float
    ) -> Slopes:
        """Tiny boxes in some of them give a lower bound."""
        count, probes = len(lower), self._probes(lower, upper)
        lower, upper = (np.vstack(pair) for pair in zip((lower, upper), probes, strict=True))
        found = function.over(lower, upper, self._symbols)
        if found.least[row := found.least.argmax()] > self.attained:
            self.attained, self.witness = float(found.least[row]), lower[row] / 2 + upper[row] / 2
        found = Slopes(*(x[:count] for x in found))
        above = found.most - self.attained
        is_kinked = (found.kinks > 0) & (found.kinks <= MOST_KINKS) & (found.flags == 0)
        rows = self._cases.choose(np.flatnonzero(is_kinked & (above > tolerance * self.attained)))
        if len(rows := rows[: max(MOST_NUMBERS // (LANES * function.numbers), 1)]):
            most = function.over(lower[rows], upper[rows], self._symbols, by_cases=True).most
            self._cases.record(most - self.attained < above[rows] / 4)
            found.most[rows] = np.minimum(found.most[rows], most)
        return found

    def _probes(self, lower: Points, upper: Points) -> tuple[Points, Points]:
        """At corners and middles of sides, since slopes are often steepest on a face."""
        space, rows = self._space, self._rng.integers(len(lower), size=max(len(lower) // 8, 7))
        shares = self._rng.integers(3, size=lower[rows].shape) / 2
        points = np.vstack([self.witness, lower[rows] * (1 - shares) + upper[rows] * shares])
        reach = np.maximum(PROBE * space.width, 2 * np.abs(np.spacing(points)))
        return np.maximum(points - reach, space.lower), np.minimum(points + reach, space.upper)

    def _keep(self, function: SlopeFunction, boxes: _Boxes, tolerance: float) -> None:
        most, flags = boxes.slopes.most, boxes.slopes.flags
        is_smallest = self._shares(boxes).max(axis=1) <= SMALLEST
        if (most == np.inf).any():
            row = np.where(most == np.inf, self._shares(boxes).sum(axis=1), np.inf).argmin()
            cause = function.obstacle(flags[row])
            self._obstacle = cause if is_smallest[row] else f"{OUT_OF_TIME}, and so far {cause}"
        self._closed = most.max(where=is_smallest, initial=self._closed)
        is_open = most > max((1 + tolerance) * self.attained, self._closed, NEGLIGIBLE)
        self._closed = most.max(where=~is_open, initial=self._closed)
        self._open = boxes.take(np.flatnonzero(is_open))
        self.is_done = not 0 < self._open.lower.size <= MOST_COORDINATES


def _halves(boxes: _Boxes, axes: np.ndarray) -> tuple[Points, Points]:
    lower, upper = (np.repeat(x, 2, axis=0) for x in boxes[:2])
    first = np.arange(0, len(lower), 2)
    middles = lower[first, axes] / 2 + upper[first, axes] / 2
    upper[first, axes] = lower[first + 1, axes] = middles
    return lower, upper


def brackets(
    problem: Problem, starts: Points, norm: float, tolerance: float, seconds: float
) -> list[Bracket]:
    """The rules take turns. Ctrl-C ends the work, as the time does."""
    found = [Bracket(problem, rule, norm, start) for rule, start in enumerate(starts)]
    with contextlib.suppress(KeyboardInterrupt):
        loading.kernels(None)
        deadline, spent = time.perf_counter() + seconds, dict.fromkeys(found, 0.0)
        while spent and (now := time.perf_counter()) < deadline:
            bracket = min(spent, key=spent.__getitem__)
            bracket.work(tolerance, deadline)
            spent[bracket] += time.perf_counter() - now
            if bracket.is_done:
                del spent[bracket]
    return found
