"""Risk measures: jittable, differentiable maps from samples to one number.

The CVaR is that of Rockafellar and Uryasev (2002), which also holds for discrete distributions.
Stored results name a measure by its class, so these classes keep their names.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Real

from jaxrb._common import labels
from jaxrb._common.checks import InputError, finite_number
from jaxrb._rules.probabilities import Weights, meant_tail
from jaxrb._rules.shares import Shares

RiskFunction: TypeAlias = Callable[[Float[Array, " n"]], Float[Array, ""]]


class RiskMeasure(eqx.Module):
    """A measure that never falls when a sample rises, and maps a constant to itself.

    Proofs rely on both properties. A rule also accepts any plain JAX function from a vector of
    samples to a scalar, of which nothing is assumed.
    """

    def __call__(
        self,
        samples: Real[ArrayLike, "*batch n"] | Sequence[float],
        probabilities: Real[ArrayLike, " n"] | Sequence[float] | None = None,
    ) -> Float[Array, "*batch"]:
        """The risk of the samples along the last axis; NaN if any of them is NaN.

        They are equally likely, unless `probabilities` gives a known weight for each. If both
        have labels, those pair them.

        >>> float(CVaR(tail=0.5)([0.0, 4.0], probabilities=[3, 1]))
        2.0
        """
        rows = samples.axes[-1] if labels.is_pandas(samples) else None
        if np.ma.isMaskedArray(samples):
            samples = labels.unmasked("the array of samples", samples)
        values = jnp.atleast_1d(jnp.asarray(samples))
        if values.shape[-1] == 0:
            raise InputError(f"{self!r} needs at least one sample, got shape {values.shape}")
        if not jnp.issubdtype(values.dtype, jnp.floating):
            values = values.astype(float)
        if probabilities is not None:
            weights = Weights.of(probabilities, values.shape[-1], rows)
            if not weights.values.all():
                values = values[..., weights.substitutes]
            if (shares := shares_of(self, weights, values.dtype)) is not None:
                return _along_last_axis(shares.function(), values)
        # Sorting and maxima may drop a NaN, which would hide a failed simulation.
        return jnp.where(jnp.isnan(values).any(axis=-1), jnp.nan, self.reduce(values))

    @abc.abstractmethod
    def reduce(self, samples: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
        """The risk along the last axis."""

    def dual_weights(self, count: int) -> Float[np.ndarray, " tail"] | None:
        """Weights of the largest samples, largest first, if the risk is such a weighted sum.

        They must not increase. Then the same weights on any other samples bound the risk below.
        """
        return None


class Mean(RiskMeasure):
    """The expected value.

    >>> float(Mean()([0.0, 1.0, 5.0]))
    2.0
    """

    def reduce(self, samples: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
        return samples.mean(axis=-1)

    def dual_weights(self, count: int) -> Float[np.ndarray, " tail"]:
        return np.full(count, 1 / count)


class WorstCase(RiskMeasure):
    """The largest sample.

    >>> float(WorstCase()([0.0, 5.0, 1.0]))
    5.0
    """

    def reduce(self, samples: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
        return samples.max(axis=-1)

    def dual_weights(self, count: int) -> Float[np.ndarray, " tail"]:
        return np.ones(1)


class TailMeasure(RiskMeasure):
    """A measure of the worst share `tail` of outcomes. `tail` is not a confidence level."""

    tail: float = eqx.field(static=True)

    def __init__(self, tail: float) -> None:
        dtype = getattr(tail, "dtype", float)
        number = finite_number("tail", np.float32(tail) if dtype == jnp.bfloat16 else tail)
        if not 0 < number <= 1:
            raise InputError(f"tail must lie in (0, 1], got {tail}")
        self.tail = meant_tail(number, dtype)

    def tail_size(self, count: int) -> float:
        """How many of `count` samples the tail holds; 0.07 * 100 is 7, not 7.000000000000001."""
        size = self.tail * count
        return float(round(size)) if math.isclose(size, round(size), rel_tol=1e-12) else size


class VaR(TailMeasure):
    """Value at risk: the least sample t with P(X > t) <= tail.

    >>> float(VaR(tail=0.25)([0, 1, 2, 3, 4]))
    3.0
    """

    def rank(self, count: int) -> int:
        """The value at risk's place among `count` samples, counting the largest as 1."""
        return min(math.floor(self.tail_size(count)) + 1, count)

    def reduce(self, samples: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
        return jax.lax.top_k(samples, self.rank(samples.shape[-1]))[0][..., -1]


class CVaR(TailMeasure):
    """Conditional value at risk: min over t of t + E[(X - t)+] / tail.

    That is the mean of the tail, in which a sample that the tail cuts through counts in part.

    >>> round(float(CVaR(tail=0.25)([0, 1, 2, 3, 4])), 5)
    3.8
    """

    def reduce(self, samples: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
        weights = self.dual_weights(samples.shape[-1])
        worst = jax.lax.top_k(samples, len(weights))[0]
        return (worst * jnp.broadcast_to(jnp.asarray(weights, worst.dtype), worst.shape)).sum(-1)

    def dual_weights(self, count: int) -> Float[np.ndarray, " tail"]:
        size = self.tail_size(count)
        return np.minimum(size - np.arange(math.ceil(size)), 1) / size


@jax.jit
def _along_last_axis(
    risk: RiskFunction, samples: Float[Array, "*batch n"]
) -> Float[Array, "*batch"]:
    return jnp.vectorize(risk, signature="(n)->()")(samples)


def is_builtin(measure: object) -> TypeGuard[Mean | WorstCase | VaR | CVaR]:
    """Whether its formula is known, and cannot change. A subclass may compute anything."""
    return type(measure) in (Mean, WorstCase, VaR, CVaR)


def has_builtin_formula(measure: object) -> TypeGuard[Mean | WorstCase | VaR | CVaR]:
    """Also true of a subclass that inherits `reduce`, whose sampling error is then known."""
    formulas = Mean.reduce, WorstCase.reduce, VaR.reduce, CVaR.reduce
    return isinstance(measure, RiskMeasure) and type(measure).reduce in formulas


def as_builtin(measure: RiskFunction, rule: str) -> Mean | WorstCase | VaR | CVaR:
    """The built-in measure with the same formula. Only those have confidence limits."""
    if not has_builtin_formula(measure):
        name = getattr(measure, "__name__", type(measure).__name__)
        raise InputError(
            f"rule {rule!r}: the true risk can be bounded for Mean, CVaR, VaR and WorstCase, but "
            f"not for {name}. Solve on fixed scenarios, and validate the policy"
        )
    if isinstance(measure, TailMeasure):
        return (VaR if isinstance(measure, VaR) else CVaR)(measure.tail)
    return Mean() if isinstance(measure, Mean) else WorstCase()


def taking_probabilities(measure: RiskFunction) -> Mean | WorstCase | VaR | CVaR:
    """It refuses any other."""
    if not is_builtin(measure):
        name = getattr(measure, "__name__", type(measure).__name__)
        raise InputError(
            f"{name} cannot take probabilities; only Mean, WorstCase, VaR and CVaR can. "
            "Repeat scenarios in proportion to their weights instead"
        )
    return measure


def shares_of(measure: RiskFunction, weights: Weights, dtype: DTypeLike) -> Shares | None:
    """How a measure weighs scenarios of unequal probability. None if it has no need to."""
    if isinstance(measure, Shares):
        return measure
    measure = taking_probabilities(measure)
    if isinstance(measure, WorstCase):
        return None
    if isinstance(measure, VaR):
        return Shares.of_var(weights, measure.tail)
    if isinstance(measure, Mean) or measure.tail == 1:
        return Shares.of_mean(weights.values, dtype)
    return Shares.of_cvar(weights.values, measure.tail)
