"""Confidence intervals for a risk, from independent samples with importance weights.

The weights are scaled to a sum of one, so an estimate is a ratio of two means, and its error
follows from its influence function. Nothing bounds a weight that has not been drawn, so there are
no distribution-free intervals here. The VaR's interval is that of Woodruff (1952).
"""

import math

import numpy as np

from jaxrb._rules.measures import RiskFunction, VaR, WorstCase, shares_of
from jaxrb._rules.probabilities import Weights
from jaxrb._rules.shares import Shares
from jaxrb.statistics.intervals import (
    EXPONENTIAL_TAIL_SKEW,
    MIN_TAIL_SAMPLES,
    Interval,
    checked_samples,
    critical_value,
    degenerate_interval,
    error_and_skew,
    interval,
    tail_share,
)

METHOD = "weighted influence function"


def weighted_interval(
    given: Weights,
    measure: RiskFunction,
    samples: np.ndarray,
    confidence: float,
    maximum: float | None,
) -> Interval:
    """As `interval`, for weighted samples."""
    samples, given = samples[given.values > 0], given.take(given.values > 0)
    values, shares = checked_samples(samples, maximum), shares_of(measure, given, float)
    if shares is None or np.isnan(values).any():
        return interval(WorstCase(), samples, confidence, maximum)
    order = np.argsort(-values)
    values, ranked, in_tail = values[order], given.take(order), shares.weights(order)
    weights = ranked.values
    tail, miss = tail_share(measure), (1 - confidence) / 2
    # Clipped, because rounding must not lift a constant sample over a threshold it sits on.
    estimate = float(np.clip(in_tail[in_tail > 0] @ values[in_tail > 0], values[-1], values[0]))
    least, most = (-math.inf, math.inf) if maximum is None else (0.0, maximum)
    if degenerate := degenerate_interval(values, estimate):
        # The user has said what a rare event may cost, and no weighted sample rules one out.
        upper = degenerate.upper if maximum is None else maximum
        return Interval(estimate, degenerate.lower, upper, degenerate.method, degenerate.asymptotic)

    def quantile(beyond: float) -> float:
        if not 0 < beyond < 1:
            return most if beyond <= 0 else least
        return float(values[Shares.of_var(ranked, beyond).weights(np.arange(len(values))).argmax()])

    cut = values[-1] if tail == 1 else quantile(tail)
    # Kish's effective sample size of the tail.
    worst = weights[values >= cut] / weights[values >= cut].max()
    size = worst.sum() ** 2 / (worst @ worst)
    if size < MIN_TAIL_SAMPLES:
        return Interval(estimate, least, most, "too few tail samples", False)
    if isinstance(measure, VaR):
        # The limits of the probability beyond the estimate, mapped back to values.
        below, above = _half_widths(weights, values >= cut, size, miss)
        lower, upper = quantile(tail + below), quantile(tail - above)
    else:
        below, above = _half_widths(weights, np.maximum(values - cut, 0), size, miss)
        lower, upper = estimate - below / tail, estimate + above / tail
    return Interval(estimate, max(lower, least), min(upper, most), METHOD, True)


def _half_widths(
    weights: np.ndarray, values: np.ndarray, size: float, miss: float
) -> tuple[float, float]:
    """How far below and above a weighted mean its limits lie."""
    influence = len(values) * weights * (values - weights @ values)
    unit = np.abs(influence).max() or 1.0
    error, skew = map(float, error_and_skew(influence / unit, len(values), 1.0, np))
    # A sample that missed the large values also looks less skewed than its source.
    skews = -skew, max(skew, EXPONENTIAL_TAIL_SKEW / math.sqrt(size))
    below, above = (float(unit * error * critical_value(x, size, miss)) for x in skews)
    return max(below, 0.0), above
