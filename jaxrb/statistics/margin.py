"""A risk plus a margin for sampling error, cheap and smooth enough to optimise against."""

import dataclasses
import math
import weakref
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Real

from jaxrb._common.checks import InputError, check_confidence
from jaxrb._problem.problem import Problem
from jaxrb._problem.simulator.oracle import JaxOracle
from jaxrb._rules.measures import CVaR, Mean, RiskFunction, VaR, WorstCase, has_builtin_formula
from jaxrb._rules.rule import Rule
from jaxrb.statistics._distribution_free import upper_rank
from jaxrb.statistics.intervals import (
    MIN_TAIL_SAMPLES,
    critical_value,
    error_and_skew,
    tail_share,
)

__all__ = ["UpperConfidence"]

# A sample that understates a risk has missed its large values, so it understates the skewness too.
# The skewness seen is therefore multiplied, and some is added per square root of the tail's size.
# Both numbers were chosen by simulation, to hold for lognormals and rare events at 200 samples.
_SEEN_SKEW_FACTOR = 2.0
_UNSEEN_SKEW = 1.5

# By confidence. They are kept so that what was compiled for them is, too.
_with_margins: weakref.WeakKeyDictionary[Problem, dict[float, Problem]] = (
    weakref.WeakKeyDictionary()
)


class UpperConfidence(eqx.Module):
    """A one-sided upper confidence bound on a risk: exact for VaR, asymptotic for Mean and CVaR.

    It is no `RiskMeasure`: raising a low sample narrows the spread, which can lower the bound.

    >>> samples = jnp.arange(200.0)
    >>> float(VaR(tail=0.1)(samples)), float(UpperConfidence(VaR(tail=0.1), 0.95)(samples))
    (179.0, 187.0)
    """

    measure: Mean | CVaR | VaR
    confidence: float = eqx.field(static=True)

    def __init__(self, measure: RiskFunction, confidence: float) -> None:
        if not has_builtin_formula(measure) or isinstance(measure, WorstCase):
            raise InputError(f"a confidence margin needs Mean, CVaR or VaR, got {measure!r}")
        self.measure = measure
        self.confidence = check_confidence(confidence)

    def __call__(self, samples: Real[ArrayLike, " n"]) -> Float[Array, ""]:
        """The bound from a vector of samples; NaN if any of them is NaN."""
        values = jnp.asarray(samples)
        if values.ndim != 1:
            raise InputError(f"samples must be a vector, got shape {values.shape}")
        count, needed = len(values), self.samples_needed()
        if count < needed:
            raise InputError(
                f"{self.measure!r} at confidence {self.confidence} needs at least "
                f"{needed:,} samples, got {count:,}"
            )
        risk = self.measure(values)
        values = values.astype(risk.dtype)
        if isinstance(self.measure, VaR):
            rank = upper_rank(count, self.measure.tail, 1 - self.confidence)
            # At the count that is just enough, rounding may put the rank at 0.
            bound = jax.lax.top_k(values, max(rank, 1))[0][-1]
        else:
            bound = risk + self._margin(values)
        # The comparison fails for a NaN or infinite risk, which is then passed on as it is.
        return jnp.where(risk < jnp.inf, jnp.maximum(bound, risk), risk)

    def samples_needed(self) -> int:
        """The fewest samples from which the bound can be computed."""
        tail = tail_share(self.measure)
        # With fewer, the whole sample misses the tail more often than the confidence allows.
        to_reach_tail = math.log1p(-self.confidence) / math.log1p(-tail) if tail < 1 else 1
        to_see_spread = 0 if isinstance(self.measure, VaR) else MIN_TAIL_SAMPLES / tail
        return math.ceil(max(to_reach_tail, to_see_spread) * (1 - 1e-13))

    def _margin(self, values: Float[Array, " n"]) -> Float[Array, ""]:
        count, tail = len(values), tail_share(self.measure)
        quantile = VaR(tail)
        size = quantile.tail_size(count)
        # Measuring from a sample, not from a rounded mean, gives equal samples no margin at all.
        if tail == 1:
            excess = values - values.min()
        else:
            worst = jax.lax.top_k(values, quantile.rank(count))[0]
            excess = worst[:-1] - worst[-1]
        error, skew = error_and_skew(excess, count, tail, jnp)
        assumed_skew = _SEEN_SKEW_FACTOR * jnp.maximum(skew, 0.0) + _UNSEEN_SKEW / math.sqrt(size)
        return error * critical_value(assumed_skew, size, 1 - self.confidence)


def with_margins(problem: Problem, confidence: float) -> Problem:
    """The problem in which each sampled rule's risk is its upper confidence bound."""
    known = _with_margins.setdefault(problem, {})
    if check_confidence(confidence) not in known:
        rulebook, oracle = problem.listed_rulebook, problem.simulator("confidence")
        for rule in _rules_with_margins(oracle, problem.rulebook.rules, confidence):
            rulebook = rulebook.with_rule(rule.name, risk=rule.risk, lipschitz=rule.lipschitz)
        known[confidence] = problem.replace(rulebook=rulebook)
    return known[confidence]


def _rules_with_margins(oracle: JaxOracle, rules: Sequence[Rule], confidence: float) -> list[Rule]:
    if not oracle.traced.scenarios:
        raise InputError(f"confidence={confidence} needs scenarios, but this problem has none")
    if oracle.simulation.scenarios.weights is not None:
        raise InputError(
            f"confidence={confidence} cannot take probabilities: its margin is for equally likely "
            "scenarios. Solve without it, and validate the policy"
        )
    found = list(rules)
    for index, (rule, measure) in enumerate(zip(rules, oracle.simulation.measures, strict=True)):
        if measure and oracle.traced.is_sampled(index):
            try:
                risk = UpperConfidence(measure.as_built(), confidence)
            except InputError as error:
                raise InputError(f"rule {rule.name!r}: {error}") from None
            # A constant given for the risk says nothing of its confidence bound.
            found[index] = dataclasses.replace(rule, risk=risk, lipschitz=None)
    return found
