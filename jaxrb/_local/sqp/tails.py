"""Which scenarios a step has to model for a rule, and how they make its risk."""

import math
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrb._rules.measures import CVaR, RiskFunction, VaR, WorstCase

# Only the scenarios near a tail are differentiated, if that spares so many.
LEAST_SPARED = 24
# As many scenarios as there are variables may tie at an optimum. So many are allowed for.
MOST_TIES = 16
# This is added to samples at most a few times, and so only orders those at zero.
TIE_BREAK = 1e-25
# The share of its weight that a violation keeps with each step.
FADING = 0.8

Samples: TypeAlias = dict[int, Float[Array, " scenarios"]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tail:
    """The model of a risk is, by kind:

    ranks     a sum of the worst samples with the `weights`, in order
    shares    the mean of a tail, of which each scenario's `weights` is its share
    quantile  the worst of the samples that are not beyond the risk, which lies above the risk
    tangent   linear in the samples
    """

    weights: Float[ArrayLike, " weights"]
    kind: Literal["ranks", "shares", "quantile", "tangent"] = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    """How many scenarios are differentiated."""

    @classmethod
    def of_one(cls, dtype: DTypeLike) -> "Tail":
        """Where the scenario does not matter."""
        return cls(np.ones(0, dtype), "tangent", 1)

    def counts(self, samples: Float[Array, " n"], risk: Float[Array, ""]) -> Bool[Array, " n"]:
        is_within = samples <= risk + TIE_BREAK / (1 - FADING)
        return is_within if self.kind == "quantile" else jnp.ones(len(samples), bool)

    def nearest(self, samples: Float[Array, " n"], risk: Float[Array, ""]) -> Int[Array, " size"]:
        return jax.lax.top_k(jnp.where(self.counts(samples, risk), samples, -jnp.inf), self.size)[1]


def remembered(recent: Samples, samples: Samples) -> Samples:
    """By rule, how much each scenario was among the few violated ones, over the last steps."""
    violated = {rule: (x > 0).astype(x.dtype) for rule, x in samples.items()}
    return {i: FADING * recent[i] + x / (1 + x.sum()) for i, x in violated.items()}


def untied(samples: Samples, recent: Samples) -> Samples:
    """A hinge hides how near a scenario is to the tail. Those that were in it lately come first."""
    return {rule: x + TIE_BREAK * recent[rule].astype(x.dtype) for rule, x in samples.items()}


def tail_of(
    measure: RiskFunction,
    count: int,
    variables: int,
    dtype: DTypeLike,
    dual_weights: np.ndarray | None,
    shares: Float[Array | np.ndarray, " scenarios"] | None,
) -> Tail:
    """`shares` are the probabilities over the tail's, if they are given and it has one."""
    kind: Literal["ranks", "quantile"] = "quantile" if type(measure) is VaR else "ranks"
    if type(measure) is CVaR and shares is not None:
        # A weighted tail has no fixed length.
        return Tail(shares.astype(dtype), "shares", count)
    weights = np.ones(1) if type(measure) in (VaR, WorstCase) else dual_weights
    if weights is None or (len(weights) == count > 1 and weights[0] == weights[-1]):
        return Tail(np.ones(0, dtype), "tangent", count)
    # Scenarios further off cannot enter the tail within a step that the model is good for.
    size = 8 * math.ceil(max(1.5 * len(weights) + 1, min(variables + 1, MOST_TIES)) / 8)
    return Tail(weights.astype(dtype), kind, size if size + LEAST_SPARED <= count else count)
