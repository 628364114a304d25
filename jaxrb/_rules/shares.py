"""Risks over scenarios of unequal probability.

A scenario's share is its probability over the tail's. From the worst scenario down, each gets its
share as its weight, until the weights add up to one. Shares are multiples of 2^-52 and are added
without rounding, so the oracle and the proofs cut the tail at the very same place.
"""

import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxrb._rules.probabilities import Weights

Kind = Literal["mean", "cvar", "var"]
# JAX may have no integers of 64 bits, so a share comes in two words.
BITS, LOW_BITS = 52, 32


class Shares(NamedTuple):
    values: np.ndarray
    kind: Kind

    @classmethod
    def of_mean(cls, probabilities: np.ndarray, dtype: DTypeLike) -> "Shares":
        """No tail is cut, so these need no rounding. The hardware may read subnormals as zero."""
        return cls(np.where(probabilities < np.finfo(dtype).tiny, 0, probabilities), "mean")

    @classmethod
    def of_cvar(cls, probabilities: np.ndarray, tail: float) -> "Shares":
        return cls(np.ceil(np.minimum(probabilities, tail) / tail * 2**BITS) / 2**BITS, "cvar")

    @classmethod
    def of_var(cls, weights: Weights, tail: float) -> "Shares":
        """Less their rounding, so that scenarios which just fill the tail lie beyond the risk."""
        shares = np.minimum(np.minimum(weights.values, 4 * tail) / tail * (1 - weights.rounding), 1)
        return cls(np.floor(shares * 2**BITS) / 2**BITS, "var")

    @property
    def whole(self) -> float:
        """The sum at which the tail is full."""
        return math.inf if self.kind == "mean" else 1.0

    def room(self, order: np.ndarray) -> np.ndarray:
        """What is left of the tail before each of these scenarios, along the last axis."""
        room = np.full(order.shape, self.whole)
        room[..., 1:] -= np.cumsum(self.values[order[..., :-1]], axis=-1)
        return room

    def weights(self, order: np.ndarray) -> np.ndarray:
        """Of scenarios in descending order, which are all there are or else fill the tail."""
        room = self.room(order)
        if self.kind != "var":
            return np.clip(room, 0, self.values[order])
        last = np.count_nonzero(room > 0, axis=-1, keepdims=True) - 1
        return (np.arange(order.shape[-1]) == last).astype(float)

    def needed(self, order: np.ndarray) -> int:
        """How many of the first scenarios fill the tail, in every row."""
        return int(np.max(np.count_nonzero(self.room(order) > 0, axis=-1)))

    def function(self) -> "WeightedRisk":
        high, low = np.divmod((self.values * 2**BITS).astype(np.int64), 2**LOW_BITS)
        return WeightedRisk(self.values, high.astype(np.uint32), low.astype(np.uint32), self.kind)


class WeightedRisk(eqx.Module):
    """The same weights in JAX. The shares are data, so others need no compiling."""

    values: np.ndarray
    high: np.ndarray
    low: np.ndarray
    kind: Kind = eqx.field(static=True)

    def __call__(self, samples: Float[Array, " n"]) -> Float[Array, ""]:
        shares = jnp.asarray(self.values, samples.dtype)
        if self.kind == "mean":
            # A sum would make NaN of an infinite sample without weight.
            risk = (shares * jnp.where(shares > 0, samples, 0)).sum()
        else:
            descending, order = jax.lax.top_k(samples, len(samples))
            room = _room(jnp.asarray(self.high)[order], jnp.asarray(self.low)[order], samples.dtype)
            if self.kind == "var":
                risk = descending[jnp.count_nonzero(room) - 1]
            else:
                weights = jnp.minimum(room, shares[order])
                risk = (weights * jnp.where(weights > 0, descending, 0)).sum()
        return jnp.where(jnp.isnan(samples).any(), jnp.nan, risk)


def _room(high: Array, low: Array, dtype: DTypeLike) -> Array:
    """`Shares.room`, or zero where that is negative. Only its conversion to `dtype` rounds."""
    high, low = (jnp.pad(word[:-1], (1, 0)) for word in (high, low))
    lows, whole = jnp.cumsum(low, dtype=jnp.uint32), 2 ** (BITS - LOW_BITS)
    highs = jnp.cumsum(high + (lows < low).astype(jnp.uint32), dtype=jnp.uint32)
    # The sum may wrap around, but only long after the tail is full.
    is_open = jax.lax.cummax(highs) < whole
    room = (whole - 1 - highs).astype(dtype) + ((~lows).astype(dtype) + 1) / 2.0**LOW_BITS
    return jnp.where(is_open, room / whole, 0)
