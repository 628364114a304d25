"""A risk's gradient is a weighted sum of the scenarios'. Which weights can it have on a box?"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb._proofs.tails import Tail

ByScenario = Float[np.ndarray, "boxes scenarios"]
EPS = float(np.finfo(float).eps)


class Weights(NamedTuple):
    """Each lies between two numbers, and they add up to `total`."""

    least: ByScenario
    most: ByScenario
    total: float
    rounding: float

    @classmethod
    def of(cls, tail: Tail, low: ByScenario, high: ByScenario) -> "Weights":
        """From the bounds of the violations."""
        count = low.shape[1]
        rounding = tail.rounding + 4 * (count + 8) * EPS
        if tail.shares is None:
            least, most = _by_rank(tail.weights, low, high)
            return cls(least, most, float(tail.weights.sum()), rounding)
        shares = tail.shares.values
        if tail.shares.kind == "mean":
            fixed = np.broadcast_to(shares, low.shape)
            return cls(fixed, fixed, float(shares.sum()), rounding)
        surely, maybe = _mass_above(shares, low, high)
        surely, maybe = surely * (1 - rounding), maybe * (1 + rounding) + rounding * shares
        if tail.shares.kind == "cvar":
            least, most = (np.clip(1 - mass, 0, shares) for mass in (maybe, surely))
            return cls(least, most, min(float(shares.sum()), 1), rounding)
        # If the shares do not fill the tail, the least sample does.
        may_fill = maybe + shares >= min(1, shares.sum() * (1 - rounding))
        return cls(np.zeros_like(low), ((surely <= 1) & may_fill).astype(float), 1, rounding)

    def largest_sum(self, values: ByScenario) -> Float[np.ndarray, " boxes"]:
        """What is left of the total goes to the largest values first."""
        values, room = np.where(self.most > 0, values, 0), self.most - self.least
        weights, is_finite = self.least, np.asarray((values < np.inf).all(axis=1))
        values = np.where(is_finite[:, None], values, 0)
        if room.any():
            order = np.argsort(-values, axis=1)
            values, weights, room = (
                np.take_along_axis(x, order, 1) for x in (values, weights, room)
            )
            left = self.total - weights.sum(axis=1, keepdims=True) - (room.cumsum(axis=1) - room)
            weights = weights + np.clip(left, 0, room)
        with np.errstate(over="ignore", invalid="ignore"):
            size = np.vecdot(weights, np.abs(values)) + room.any(axis=1) * np.abs(values).max(
                axis=1
            )
            found = np.vecdot(weights, values) + self.rounding * size
        return np.where(is_finite & ~np.isnan(found), found, np.inf)


def _by_rank(weights: np.ndarray, low: ByScenario, high: ByScenario) -> tuple[np.ndarray, ...]:
    count = low.shape[1]
    weights = np.pad(weights, (0, count - len(weights)))
    if (weights == weights[0]).all():
        return (np.broadcast_to(weights, low.shape),) * 2
    best, worst = (x.astype(int) for x in _mass_above(np.ones(count), low, high))
    down_to, from_on = np.maximum.accumulate(weights), np.maximum.accumulate(weights[::-1])[::-1]
    is_known = (best == worst) | (np.diff(weights) <= 0).all()
    least = np.where(is_known, weights[worst], 0)
    return least, np.where(best == worst, least, np.minimum(down_to[worst], from_on[best]))


def _mass_above(masses: np.ndarray, low: ByScenario, high: ByScenario) -> tuple[np.ndarray, ...]:
    """For each scenario: that of the others which surely are worse, and of those which may be."""
    count = len(masses)
    # Stable, so that at a tie every upper bound comes before every lower one.
    order = np.argsort(-np.hstack([high, low]), axis=1, kind="stable")
    places, ranked = np.argsort(order, axis=1), masses[order % count]
    of_lows, of_highs = (np.cumsum(ranked * x, axis=1) for x in (order >= count, order < count))
    surely = np.take_along_axis(of_lows, places[:, :count], 1)
    return surely, np.take_along_axis(of_highs, places[:, count:], 1) - masses
