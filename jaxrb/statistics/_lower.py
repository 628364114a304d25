"""A lower confidence limit of a risk, as a measure of the samples that the prover can bound.

If k of n draws exceed a value, the true probability of that is at least G(k). Giving the k largest
samples the probability G(k), for every k, makes the most favourable distribution in that band. Its
risk never falls when a sample rises. `miss` is the probability with which it may be too high.
"""

import math

import numpy as np

from jaxrb._rules.bands import Band, rank_weights
from jaxrb._rules.measures import RiskFunction, VaR
from jaxrb._rules.shares import Shares
from jaxrb.statistics._distribution_free import upper_rank
from jaxrb.statistics._estimand import Estimand
from jaxrb.statistics._histogram import Histogram
from jaxrb.statistics.intervals import critical_value

# The simultaneous band is tightest at the tail's edge, and at probabilities so many times smaller.
SPACING = 16
# A smaller part of the tail is left out, since float32 could lose it.
NEGLIGIBLE = 1e-9


def lower_measure(estimand: Estimand, count: int, miss: float) -> RiskFunction | None:
    """For so many equally likely samples. None if they give no limit."""
    tail = estimand.tail
    if estimand.is_quantile:
        from_bottom = upper_rank(count, 1 - tail, miss)
        return VaR((count - from_bottom + 0.5) / count) if from_bottom else None
    # The tail's share of the draws, and ample room for its limit.
    ranks = np.arange(1, min(count, math.ceil(2 * tail * count - 20 * math.log(miss))) + 1)
    is_pointwise = estimand.is_asymptotic or estimand.is_indicator
    band = (
        _pointwise(ranks, count, miss) if is_pointwise else _simultaneous(ranks, count, miss, tail)
    )
    filled = np.minimum(band / tail, 1)
    # What is left of the tail lies at zero if no violation is negative, or else at the least seen.
    if estimand.maximum is None:
        filled[-1] = 1
    filled = np.where(filled < NEGLIGIBLE, 0, filled)[: int(filled.argmax()) + 1]
    # Even weights on the same ranks are convex, and much nearer to it than the measure's own.
    even = np.full(len(filled), filled[-1] / len(filled))
    return Band(np.diff(filled, prepend=0), None if estimand.is_indicator else even)


def largest_margin(estimand: Estimand, band: Band, count: int) -> float:
    """How far the band can lie below the measure, on any samples up to the maximum."""
    assert estimand.maximum is not None
    own, banded = (
        np.cumsum(np.pad(x, (0, count - len(x))))
        for x in (rank_weights(estimand.measure, count), band.weights)
    )
    return estimand.maximum * float((own - banded).max())


def _pointwise(ranks: np.ndarray, count: int, miss: float) -> np.ndarray:
    """Clopper and Pearson's limits, each by itself. That is exact where there are two values.

    Otherwise a risk's error is a sum of those at all values, whose standard deviation is at most
    the sum of theirs. So the limit still holds asymptotically.
    """
    from scipy.special import betaincinv

    return np.maximum.accumulate(betaincinv(ranks, count - ranks + 1, miss))


def _simultaneous(ranks: np.ndarray, count: int, miss: float, tail: float) -> np.ndarray:
    """Limits that hold at all values together, by Ville's inequality.

    If K(u) of n uniform draws are below u, then (1 + a / u)^K(u) / (1 + a)^n is a martingale as u
    falls from 1. So it stays below 1 / miss for all u. Solving that for u gives the limit.
    """
    places = max(math.ceil(math.log(max(tail * count / SPACING, 1), SPACING)), 1)
    evidence, limits = math.log(places / miss), np.zeros(len(ranks))
    for probability in min(tail, 0.5) / SPACING ** np.arange(places):
        a = math.sqrt(2 * evidence * probability / ((1 - probability) * count))
        with np.errstate(over="ignore"):
            limits = np.maximum(limits, a / np.expm1((count * math.log1p(a) + evidence) / ranks))
    return limits


def normal_margin(estimand: Estimand, seen: Histogram, miss: float) -> float:
    """How far one policy's asymptotic limit lies below its estimate of a tail's mean."""
    if not estimand.estimate(seen) < math.inf:
        return math.inf
    cut, size = estimand.cut(seen), max(estimand.tail * seen.count, 2)
    error, skew = seen.error_and_skew(np.maximum(seen.edges - cut, 0), seen.shared)
    return error * critical_value(max(-skew, 0.0), size, miss) / estimand.tail


def stake(estimand: Estimand, seen: Histogram, count: int, miss: float) -> float:
    """For `weighted_lower_measure`: the best one for a policy like that of the histogram."""
    squares = seen.above[1, seen.edges > estimand.cut(seen)].sum() / seen.weight**2 * seen.count
    return math.sqrt(-2 * math.log(miss / 2) / max(count * (squares or estimand.tail**2), 1e-12))


def weighted_lower_measure(
    estimand: Estimand, probabilities: np.ndarray, miss: float, stake: float
) -> Shares | None:
    """With ratios w, the product of 1 + stake w over the draws in an event of probability p has a
    mean of at most exp(stake n p). Markov's inequality turns that into a limit of p.

    Half of `miss` goes to the mean of the ratios, by which they have been scaled.
    """
    from scipy.special import ndtri

    count, tail = len(probabilities), estimand.tail
    ratios = count * probabilities
    scale = 1 - float(ndtri(miss / 2)) * ratios.std() / math.sqrt(count)
    shares = np.log1p(stake * ratios) / (stake * count * scale * tail)
    skipped = -math.log(miss / 2) / (stake * count * tail)
    if estimand.is_quantile:
        return Shares.of_quantile(shares / (1 + skipped)) if shares.sum() > 1 + skipped else None
    return Shares.of_band(shares, skipped)
