"""Confidence intervals for a risk, from independent samples of one distribution.

Asymptotic ones use the influence function, with a Cornish-Fisher correction for skew (Hall, 1992).
Unknown measures get the percentile bootstrap (Efron and Tibshirani, 1993).

`miss` is always the probability with which one end of an interval may be on the wrong side.
SciPy is imported where it is used, to keep it out of the package's start-up time.
"""

import dataclasses
import math
from collections.abc import Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Real

from jaxrb._common import labels
from jaxrb._common.checks import InputError, check_confidence, finite_number, whole_number
from jaxrb._rules.measures import CVaR, RiskFunction, VaR, WorstCase, has_builtin_formula
from jaxrb.statistics._distribution_free import quantile_limits, tail_mean_limits

__all__ = ["Interval", "interval"]

MIN_TAIL_SAMPLES = 5  # Fewer say next to nothing about their own spread.
_TINY = 1e-30  # Its reciprocal, which gradients meet, still fits in float32.
EXPONENTIAL_TAIL_SKEW = 3 / math.sqrt(2)
_MAX_RESAMPLE_SIZE = 50_000
Skew = TypeVar("Skew", float, Array)


@dataclasses.dataclass(frozen=True)
class Interval:
    """A risk and its limits. If `asymptotic`, the confidence is only reached with many samples."""

    estimate: float
    lower: float
    upper: float
    method: str
    asymptotic: bool


def interval(
    measure: RiskFunction,
    samples: Real[ArrayLike, " n"] | Sequence[float],
    confidence: float,
    maximum: float | None = None,
    seed: int = 0,
) -> Interval:
    """A two-sided interval for `measure` of the distribution behind `samples`.

    `maximum` states that every possible sample lies in [0, maximum]. `seed` drives the bootstrap,
    which only serves measures other than the four built in. A NaN sample makes everything NaN.

    >>> from jaxrb import Mean
    >>> no_collision = interval(Mean(), np.zeros(1000), 0.95, maximum=1.0)
    >>> no_collision.lower, round(no_collision.upper, 4), no_collision.asymptotic
    (0.0, 0.0044, False)
    """
    miss = (1 - check_confidence(confidence)) / 2
    seed = whole_number("seed", seed)
    if not callable(measure):
        raise InputError(f"measure must be callable, got {measure!r}")
    if maximum is not None:
        maximum = finite_number("maximum", maximum, minimum=0)
    values = checked_samples(samples, maximum)
    if np.isnan(values).any():
        return Interval(math.nan, math.nan, math.nan, "NaN among the samples", False)
    if not has_builtin_formula(measure):
        return _bootstrap(measure, values, miss, seed)

    support = (-math.inf, math.inf) if maximum is None else (0.0, maximum)
    if isinstance(measure, WorstCase):
        return Interval(float(values.max()), float(values.max()), support[1], "largest seen", False)
    descending = np.sort(values)[::-1]
    if isinstance(measure, VaR):
        estimate = float(descending[measure.rank(len(values)) - 1])
        limits = quantile_limits(descending, measure.tail, miss, support)
        return Interval(estimate, *limits, "order statistics", False)

    tail = tail_share(measure)
    estimate = _tail_mean(descending, tail)
    if maximum is None:
        return _asymptotic(descending, estimate, tail, miss)
    lower, upper = tail_mean_limits(descending, tail, miss, maximum)
    return Interval(
        estimate, min(lower, estimate), max(upper, estimate), "distribution-free", False
    )


def tail_share(measure: RiskFunction) -> float:
    """The measure's tail; the mean is the CVaR whose tail is everything."""
    return measure.tail if isinstance(measure, CVaR | VaR) else 1.0


def error_and_skew(
    excess: np.ndarray | Array, count: int, tail: float, xp: ModuleType
) -> tuple[Array, Array]:
    """Standard error and skewness of the estimate t + mean((X - t)+) / tail, in NumPy or JAX.

    `excess` holds X - t for the samples above t; the rest of the `count` samples have none.
    """
    mean = excess.sum() / count
    deviations, others = excess - mean, count - excess.shape[0]
    squares = (deviations**2).sum() + (others * mean**2 if others else 0.0)  # 0 * inf is NaN.
    norm = xp.sqrt(xp.maximum(squares, _TINY))
    # Scaling before cubing avoids overflow. Clipping changes no value, but keeps enclosures finite.
    skew = ((deviations / norm) ** 3).sum() - others * (mean / norm) ** 3
    error = xp.where(squares > _TINY, norm, 0.0) * (1 / (tail * math.sqrt(count * (count - 1))))
    return error, xp.minimum(xp.maximum(skew, -1.0), 1.0)


def critical_value(skew: Skew, tail_size: float, miss: float) -> Skew:
    """How many standard errors above an estimate with this skewness its upper limit lies.

    Student's quantile for the samples in the tail, plus the first- and second-order skewness terms
    of the Cornish-Fisher expansion of a studentised mean. Negate `skew` for the lower limit.
    """
    from scipy.special import ndtri, stdtrit

    z = -float(ndtri(miss))
    linear, quadratic = (2 * z**2 + 1) / 6, max(5 * z * (4 * z**2 - 1) / 72, 0.0)
    return -float(stdtrit(tail_size - 1, miss)) + linear * skew + quadratic * skew**2


def checked_samples(samples: object, maximum: float | None) -> np.ndarray:
    values = labels.unmasked("the array of samples", samples)
    if values.dtype.kind not in "biuf" or values.ndim != 1 or values.size == 0:
        raise InputError(
            f"samples must be a vector of at least one number, got {values.dtype} "
            f"of shape {values.shape}"
        )
    if maximum is not None:
        # Compared in the samples' own precision: float32(0.1) does not exceed a maximum of 0.1.
        outside = np.flatnonzero((values < 0) | (values > maximum))
        if outside.size:
            raise InputError(
                f"sample {outside[0]} is {values[outside[0]]!s}, outside [0, maximum={maximum}]"
            )
        return np.minimum(values, maximum, dtype=np.float64)
    return values.astype(np.float64, copy=False)


def _tail_mean(descending: np.ndarray, tail: float) -> float:
    weights = CVaR(tail).dual_weights(len(descending))
    worst = descending[: len(weights)]
    # Clipped, because rounding must not lift a constant sample over a threshold it sits on.
    with np.errstate(invalid="ignore"):
        return float(np.clip((weights * worst).sum(), worst[-1], worst[0]))


def degenerate_interval(values: np.ndarray, estimate: float) -> Interval | None:
    """The answer for samples from which no spread can be estimated."""
    if not (math.isfinite(estimate) and np.isfinite(values).all()):
        return Interval(estimate, -math.inf, math.inf, "not finite", False)
    if len(values) > 1 and values.min() == values.max():
        return Interval(estimate, estimate, estimate, "no spread seen", True)
    if len(values) < MIN_TAIL_SAMPLES:
        return Interval(estimate, -math.inf, math.inf, "too few samples", False)
    return None


def _asymptotic(descending: np.ndarray, estimate: float, tail: float, miss: float) -> Interval:
    if degenerate := degenerate_interval(descending, estimate):
        return degenerate
    count, quantile = len(descending), VaR(tail)
    size = quantile.tail_size(count)
    least_quantile, _ = quantile_limits(descending, tail, miss, (-math.inf, math.inf))
    if size < MIN_TAIL_SAMPLES:  # All that is left to say is that CVaR >= VaR.
        return Interval(estimate, least_quantile, math.inf, "too few tail samples", False)

    def limits_at(cut: float) -> tuple[float, float]:
        excess = descending[descending > cut] - cut
        unit = excess.max(initial=0.0) or 1.0
        error, skew = map(float, error_and_skew(excess / unit, count, tail, np))
        centre = cut + excess.sum() / size
        # A sample that missed the large values also looks less skewed than its source.
        upper_skew = max(skew, EXPONENTIAL_TAIL_SKEW / math.sqrt(size))
        return (
            float(centre - unit * error * critical_value(-skew, size, miss)),
            float(centre + unit * error * critical_value(upper_skew, size, miss)),
        )

    cut = descending[quantile.rank(count) - 1]
    lower, upper = limits_at(cut)
    if tail < 1:
        # Ties can fill the sample's tail and hide its spread, though the true tail reaches lower.
        lower = min(lower, limits_at(max(least_quantile, descending[-1]))[0])
    method = "influence function" if descending[0] > cut else "no spread seen in the tail"
    return Interval(estimate, min(lower, estimate), max(upper, estimate), method, True)


def _bootstrap(measure: RiskFunction, values: np.ndarray, miss: float, seed: int) -> Interval:
    """The percentile bootstrap, with one resample in memory at a time."""

    def risk(samples: np.ndarray) -> float:
        with jax.enable_x64(True):
            result = np.asarray(measure(jnp.asarray(samples)))
        if result.shape != ():
            raise InputError(f"{measure!r} must return one number, got shape {result.shape}")
        return float(result)

    estimate = risk(values)
    if degenerate := degenerate_interval(values, estimate):
        return degenerate
    resamples = min(max(999, math.ceil(5 / miss)), 19_999)
    rank = math.floor((resamples + 1) * miss)
    if rank == 0:
        return Interval(estimate, -math.inf, math.inf, "confidence too high to bootstrap", False)
    rng, size = np.random.default_rng(seed), min(len(values), _MAX_RESAMPLE_SIZE)
    risks = np.sort([risk(rng.choice(values, size)) for _ in range(resamples)])
    if not np.isfinite(risks).all():
        return Interval(estimate, -math.inf, math.inf, "not finite", False)
    # Smaller resamples scatter more than the whole sample does, by the square root of the ratio.
    lower, upper = estimate + (risks[[rank - 1, -rank]] - estimate) * math.sqrt(size / len(values))
    return Interval(
        estimate, min(float(lower), estimate), max(float(upper), estimate), "bootstrap", True
    )
