"""How a risk follows from its violations: as a weighted sum of the worst ones."""

import math
from typing import NamedTuple

import numpy as np

from jaxrb._problem.simulator.simulation import TracedMeasure
from jaxrb._rules.bands import Band, rank_weights
from jaxrb._rules.measures import VaR, is_builtin
from jaxrb._rules.shares import Shares


class Tail(NamedTuple):
    weights: np.ndarray
    """By rank, the largest first. With shares, only their number counts: the most in a tail."""
    rounding: float
    """The relative error of each term, in the program and here,"""
    lost: float
    """and what underflow can take."""
    shares: Shares | None = None
    """If the scenarios are not equally likely."""
    stand_in: np.ndarray | None = None
    """For a confidence band, the convex weights that a linear program takes in place of its own."""

    @property
    def is_convex(self) -> bool:
        if self.shares is not None:
            return self.shares.kind in ("mean", "cvar")
        return bool((np.diff(self.weights) <= 0).all())

    @property
    def convex(self) -> "Tail | None":
        """What a linear program can take: this risk, or one above it by at most the `margin`."""
        if self.stand_in is not None:
            return self._replace(weights=self.stand_in, stand_in=None)
        return self if self.is_convex else None

    def margin(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """What to take off every sample, so that the stand-in lies below the band.

        These are bounds on the same scenarios. The sample of a rank lies between those of its rank.
        """
        assert self.stand_in is not None
        low, high = (-np.sort(-x, axis=1)[:, : len(self.stand_in)] for x in (low, high))
        moved, size = self.stand_in - self.weights, np.maximum(-low, high)
        with np.errstate(invalid="ignore", over="ignore"):
            margin = np.where(moved > 0, high, low) @ moved
            margin += 2 * self.rounding * (size @ (self.stand_in + self.weights))
        return np.where(np.isnan(margin), np.inf, np.maximum(margin, 0) / self.stand_in.sum())

    def of_equal_samples(self) -> "Tail":
        """The same risk of one sample that stands for all."""
        mass = 1.0 if self.shares is not None else min(math.fsum(self.weights), 1.0)
        return Tail(np.array([mass]), self.rounding, self.lost)

    def needs_order(self, count: int) -> bool:
        """Whether the weights of so many scenarios depend on their ranks."""
        if self.shares is not None:
            return self.shares.kind != "mean"
        return len(self.weights) < count or self.weights[0] != self.weights[-1]

    def needed(self, order: np.ndarray) -> int:
        """How many of the first scenarios fill the tail, in every row."""
        return len(self.weights) if self.shares is None else self.shares.needed(order)

    def worst(self, values: np.ndarray, scenarios: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each row, in descending order: values, their scenarios, and their weights."""
        places = np.argsort(-values, axis=1, kind="stable")[:, : len(self.weights)]
        order = np.take_along_axis(np.broadcast_to(scenarios, values.shape), places, 1)
        weights = self.weights if self.shares is None else self.shares.weights(order)
        worst = np.where(weights > 0, np.take_along_axis(values, places, 1), 0.0)
        return worst, order, np.broadcast_to(weights, worst.shape)

    def edge(self, values: np.ndarray) -> np.ndarray:
        """For each row of all scenarios, the least value in the tail."""
        if self.shares is None:
            return -np.partition(-values, len(self.weights) - 1, axis=1)[:, len(self.weights) - 1]
        worst, _, weights = self.worst(values, np.arange(values.shape[1]))
        return worst.min(axis=1, where=weights > 0, initial=np.inf)

    def bound(self, values: np.ndarray, scenarios: np.ndarray, side: int) -> np.ndarray:
        """From lower bounds of enough scenarios if `side` is -1, or else upper bounds of all."""
        if self.shares is None:
            # A plain sort is many times faster than one that tells the order.
            weights = self.weights
            worst = np.where(weights > 0, -np.sort(-values, axis=1)[:, : len(weights)], 0.0)
        else:
            worst, _, weights = self.worst(values, scenarios)
        with np.errstate(over="ignore", invalid="ignore"):
            total = np.vecdot(worst * (1 + side * self.rounding * np.sign(worst)), weights)
        total = np.where(np.isnan(total), side * np.inf, total + side * self.lost)
        keeps_sign = (side * worst <= 0).all(axis=1) & (side * total > 0)
        return np.where(keeps_sign, 0.0, total)


EXACTLY = Tail(np.ones(1), 0.0, 0.0)


def tail_of(measure: TracedMeasure | None, dtype: np.dtype) -> Tail | None:
    """None if the measure itself has to be enclosed."""
    if measure is None:
        return EXACTLY
    if (shares := measure.shares) is not None:
        most = np.ones(shares.needed(np.argsort(shares.values)))
        # A weight is rounded too, on its way from two words to a float.
        allowances = (0.0, 0.0) if shares.kind == "var" else _allowances(len(most) + 4, dtype)
        return Tail(most, *allowances, shares)
    if type(measure.given) is VaR:
        return Tail(rank_weights(measure.given, measure.count), 0.0, 0.0)
    if isinstance(band := measure.given, Band):
        # The oracle adds the terms up in rows, and the proofs all at once.
        in_rows = _allowances(2 * band.row_length, dtype)[0]
        at_once = _allowances(len(band.weights), np.dtype(float))[0]
        lost = _allowances(len(band.weights), dtype)[1]
        return Tail(band.weights, in_rows + at_once, lost, stand_in=band.convex)
    if measure.dual_weights is None:
        return None
    # These return their one sample as it is. A subclass may round it.
    if len(measure.dual_weights) == 1 and is_builtin(measure.given):
        return EXACTLY
    return Tail(measure.dual_weights, *_allowances(len(measure.dual_weights), dtype))


def _allowances(terms: int, dtype: np.dtype) -> tuple[float, float]:
    limits = np.finfo(dtype)
    rounding = math.expm1((terms + 4) * (float(limits.eps) + 2.0**-52) / 2)
    return rounding, 4 * terms * float(limits.tiny)
