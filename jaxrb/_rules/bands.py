"""The risk of the most favourable distribution in a confidence band: a sum of sorted samples.

`statistics/_lower.py` works out the weights. They are here since both oracles and proofs read them.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb._rules.measures import RiskFunction, RiskMeasure, VaR, is_builtin


class Band(RiskMeasure):
    """Weights by rank, the largest sample's first. They may rise, so it is not convex."""

    weights: Float[np.ndarray, " ranks"]
    convex: Float[np.ndarray, " ranks"] | None
    """Those of a convex measure near it; None where a linear program is of no use."""

    @property
    def row_length(self) -> int:
        """The terms are added up in rows, or the allowance for rounding would be far larger."""
        return math.ceil(math.sqrt(len(self.weights)))

    def reduce(self, samples: Float[Array, "*batch n"]) -> Float[Array, "*batch"]:
        worst, side = jax.lax.top_k(samples, len(self.weights))[0], self.row_length
        weights = jnp.asarray(self.weights, worst.dtype)
        terms = weights * jnp.where(weights > 0, worst, 0)
        terms = jnp.pad(terms, [*[(0, 0)] * (terms.ndim - 1), (0, side**2 - len(weights))])
        rows = terms.reshape(*terms.shape[:-1], side, side).sum(-1)
        return jax.lax.optimization_barrier(rows).sum(-1)


def rank_weights(measure: RiskFunction, count: int) -> Float[np.ndarray, " ranks"]:
    """Of a built-in measure or a band, on so many samples."""
    if isinstance(measure, Band):
        return measure.weights
    if isinstance(measure, VaR):
        return np.eye(1, measure.rank(count), measure.rank(count) - 1)[0]
    assert is_builtin(measure) and not isinstance(measure, VaR)
    return measure.dual_weights(count)
