"""An upper confidence limit of one policy's risk, from the histogram of its violations.

The mean of a tail is at most t + E[(X - t)+] / tail for every t, so only a mean has to be bounded.
`miss` is the probability with which a limit may be too low.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxrb.statistics._distribution_free import least_mean, upper_rank
from jaxrb.statistics._estimand import Estimand
from jaxrb.statistics._histogram import HUGE, Histogram
from jaxrb.statistics.intervals import EXPONENTIAL_TAIL_SKEW, critical_value

# An asymptotic limit needs so many draws in the tail, and so many of them to differ.
TAIL_DRAWS = 10


def upper_limit(
    estimand: Estimand, seen: Histogram, miss: float, cut: float, unseen: Callable[[], float]
) -> float:
    """Infinite if the draws give none.

    Args:
        cut: where the tail begins, as far as other draws than these tell.
        unseen: the size to assume of an event that no draw has shown; NaN if nothing tells.
    """
    if not estimand.estimate(seen) < math.inf:
        return math.inf
    if not estimand.is_quantile:
        limit = _of_tail_mean(estimand, seen, miss, cut, unseen)
    elif estimand.is_weighted:
        limit = _of_weighted_quantile(seen, estimand.tail, miss)
    else:
        rank = upper_rank(seen.count, estimand.tail, miss)
        limit = float(seen.edges[np.argmax(seen.beyond() < rank)]) if rank else math.inf
    limit = min(limit, math.inf if estimand.maximum is None else estimand.maximum)
    return limit if limit < HUGE else math.inf


def draws_to_reach_tail(estimand: Estimand, miss: float) -> float:
    """With fewer, there is no limit."""
    return (TAIL_DRAWS if estimand.is_asymptotic else -math.log(miss)) / estimand.tail


def _of_tail_mean(
    estimand: Estimand, seen: Histogram, miss: float, cut: float, unseen: Callable[[], float]
) -> float:
    tail, maximum = estimand.tail, estimand.maximum
    if maximum is None or estimand.is_weighted:
        return _asymptotic(estimand, seen, miss, unseen if maximum is None else lambda: maximum)
    if estimand.is_indicator:
        return _binomial(round(seen.above[0] @ seen.edges), seen.count, miss) / tail
    cut = min(max(cut, 0), maximum) if tail < 1 else 0.0
    shares = (seen.edges.clip(cut, maximum) - cut) / (maximum - cut or 1)
    is_seen = seen.shared[0] > 0
    excess = 1 - least_mean(1 - shares[is_seen], seen.shared[0, is_seen], miss)
    return cut + (maximum - cut) * excess / tail


def _asymptotic(
    estimand: Estimand, seen: Histogram, miss: float, unseen: Callable[[], float]
) -> float:
    tail, cut = estimand.tail, estimand.cut(seen)
    in_tail = seen.effective_size(seen.edges >= cut) if estimand.is_weighted else tail * seen.count
    if in_tail < TAIL_DRAWS:
        return math.inf
    # Of ten draws in the tail, the cut itself may be one.
    if (size := seen.effective_size(seen.edges > cut)) >= TAIL_DRAWS - 1:
        error, skew = seen.error_and_skew(np.maximum(seen.edges - cut, 0), seen.shared)
        return estimand.estimate(seen) + _half_width(error, skew, size, miss) / tail
    # So few say nothing of their spread. Each beyond the cut counts as the largest there may be.
    largest = np.fmax(unseen(), seen.edges[-1] - seen.edges[0] or np.nan)
    hits = seen.above[0, seen.edges > cut].sum() / seen.heaviest
    share = _binomial(hits, seen.weight / seen.heaviest, miss)
    return math.inf if np.isnan(largest) else cut + float(largest) * share / tail


def _of_weighted_quantile(seen: Histogram, tail: float, miss: float) -> float:
    """Woodruff's (1952): the limit of the probability beyond the estimate, mapped to a value."""
    cut = seen.quantile(tail)
    if seen.effective_size(seen.edges >= cut) < TAIL_DRAWS:
        return math.inf
    if (size := seen.effective_size(seen.edges > cut)) >= TAIL_DRAWS - 1:
        error, skew = seen.error_and_skew(1.0 * (seen.edges > cut), seen.above)
        allowed = tail - _half_width(error, skew, size, miss)
    else:
        allowed = min(tail - _binomial(0, seen.weight / seen.heaviest, miss), 0)
    return seen.quantile(allowed) if allowed >= 0 else math.inf


def _half_width(error: float, skew: float, size: float, miss: float) -> float:
    # A sample that missed the large values also looks less skewed than its source.
    return error * critical_value(max(skew, EXPONENTIAL_TAIL_SKEW / math.sqrt(size)), size, miss)


def _binomial(hits: float, count: float, miss: float) -> float:
    """Clopper and Pearson's (1934) upper limit of a probability."""
    from scipy.special import betainccinv

    return float(betainccinv(hits + 1, count - hits, miss)) if hits < count else 1.0
