"""Confidence limits that hold for any distribution and any number of samples.

A quantile is bounded by order statistics, and a mean by betting (Waudby-Smith and Ramdas, 2024).
"""

import bisect
import functools
import itertools
import math

import numpy as np


@functools.lru_cache(maxsize=256)
def upper_rank(count: int, tail: float, miss: float) -> int:
    """The last rank, with the largest sample as 1, that bounds the VaR above; 0 if none does."""
    from scipy.special import betaincc

    def chance_of_fewer_in_tail(rank: int) -> float:
        return betaincc(rank, count - rank + 1, tail)

    return bisect.bisect_right(range(1, count + 1), miss, key=chance_of_fewer_in_tail)


def quantile_limits(
    descending: np.ndarray, tail: float, miss: float, support: tuple[float, float]
) -> tuple[float, float]:
    from_top = upper_rank(len(descending), tail, miss)
    from_bottom = upper_rank(len(descending), 1 - tail, miss)
    return (
        float(descending[-from_bottom]) if from_bottom else support[0],
        float(descending[from_top - 1]) if from_top else support[1],
    )


def tail_mean_limits(
    descending: np.ndarray, tail: float, miss: float, maximum: float
) -> tuple[float, float]:
    """Limits from CVaR = t + (maximum - t) E[Y] / tail, Y = (X - t)+ / (maximum - t), at t = VaR.

    Order statistics bracket the VaR. The limits on E[Y] need only hold at the true VaR, so trying
    every t in the bracket costs no confidence. Y falls as t rises, so a cell's ends bound it.
    """
    if tail == 1:
        cuts = np.zeros(2)
    else:
        bracket = quantile_limits(descending, tail, 0.1 * miss, (0.0, maximum))
        cuts, miss = np.linspace(*bracket, 25), 0.9 * miss
    grid = np.linspace(max(cuts[-1], descending[-1]), max(cuts[-1], descending[0]), 2048)
    values, counts = _spread_onto(np.union1d(cuts, grid), descending)

    def scaled_excess(cut: float) -> np.ndarray:
        return np.maximum(values - cut, 0) / ((maximum - cut) or 1.0)

    def risk(cut: float, mean: float) -> float:
        return float(min(cut + (maximum - cut) * mean / tail, maximum))

    cells = set(itertools.pairwise(cuts))
    return (
        min(risk(low, least_mean(scaled_excess(high), counts, miss)) for low, high in cells),
        max(
            risk(high, 1 - least_mean(1 - scaled_excess(low), counts, miss)) for low, high in cells
        ),
    )


def _spread_onto(grid: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Grid points and their counts, with each sample shared between its two neighbours.

    Sharing keeps the mean, so by Jensen's inequality it can only weaken `least_mean`.
    """
    position = np.interp(samples, grid, np.arange(len(grid)))
    below = position.astype(np.intp)
    moved_up = np.bincount(below, position - below, len(grid))
    counts = np.bincount(below, minlength=len(grid)) - moved_up + np.roll(moved_up, 1)
    return grid[counts > 0], counts[counts > 0]


def least_mean(values: np.ndarray, counts: np.ndarray, miss: float) -> float:
    """A lower limit on the mean of a variable in [0, 1], valid for any number of samples.

    At the true mean m, prod(1 - s + s X / m) has expectation 1 for each stake s in [0, 1], and so
    has a fixed mixture of stakes. By Markov's inequality it reaches 1 / miss with probability at
    most `miss`. It falls as m rises, so every m below the crossing is ruled out.
    """
    from scipy.optimize import brentq

    count = round(counts.sum())
    mean = float(counts @ values) / count
    if mean < 1e-30:
        return 0.0
    # Useful stakes run from 1 / count to 1. The full one, best if no event was seen, gets half.
    steps = max(math.ceil(math.log(count, 3)), 1)
    stakes = 3.0 ** -np.arange(steps + 1)[:, None]
    log_shares = np.log([0.5] + [0.5 / steps] * steps)

    def evidence_against(log_mean: float) -> float:
        with np.errstate(divide="ignore"):
            growth = np.log1p(stakes * (values / math.exp(log_mean) - 1))
        return np.logaddexp.reduce(log_shares + (growth * counts).sum(axis=1)) + math.log(miss)

    least = math.log(mean * 1e-12)
    if evidence_against(least) <= 0:
        return 0.0
    return math.exp(brentq(evidence_against, least, math.log(mean), xtol=1e-14))
