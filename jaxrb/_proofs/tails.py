"""How a risk follows from its violations: as a weighted sum of the worst ones."""

import math
from typing import NamedTuple

import numpy as np

from jaxrb._problem.simulator.simulation import TracedMeasure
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

    @property
    def is_convex(self) -> bool:
        if self.shares is not None:
            return self.shares.kind != "var"
        return bool((np.diff(self.weights) <= 0).all())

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
        rank = measure.given.rank(measure.count)
        return Tail(np.eye(1, rank, rank - 1)[0], 0.0, 0.0)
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
