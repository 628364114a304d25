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

Kind = Literal["mean", "cvar", "var", "band"]
# JAX may have no integers of 64 bits, so a share comes in two words.
BITS, LOW_BITS = 52, 32
# Those of a confidence band come in one, which leaves room to skip so many tails.
BAND_BITS, MOST_SKIPPED = 28, 3


class Shares(NamedTuple):
    values: np.ndarray
    kind: Kind
    skipped: float = 0.0
    """So much of the worst shares gets no weight."""

    def __call__(self, samples: Float[Array, " n"]) -> Float[Array, ""]:
        return self.function()(samples)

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
        return cls.of_quantile(np.minimum(weights.values, 4 * tail) / tail * (1 - weights.rounding))

    @classmethod
    def of_quantile(cls, shares: np.ndarray) -> "Shares":
        return cls(np.floor(np.minimum(shares, 1) * 2**BITS) / 2**BITS, "var")

    @classmethod
    def of_band(cls, shares: np.ndarray, skipped: float) -> "Shares | None":
        """If they do not fill the tail, the least sample does. None if too much is skipped."""
        if skipped > MOST_SKIPPED:
            return None
        values = np.floor(np.minimum(shares, 1 + MOST_SKIPPED) * 2**BAND_BITS) / 2**BAND_BITS
        return cls(values, "band", math.ceil(skipped * 2**BAND_BITS) / 2**BAND_BITS)

    @property
    def whole(self) -> float:
        """The sum at which the tail is full."""
        return math.inf if self.kind == "mean" else 1.0 + self.skipped

    def room(self, order: np.ndarray) -> np.ndarray:
        """What is left of the tail before each of these scenarios, along the last axis."""
        room = np.full(order.shape, self.whole)
        room[..., 1:] -= np.cumsum(self.values[order[..., :-1]], axis=-1)
        return room

    def weights(self, order: np.ndarray) -> np.ndarray:
        """Of scenarios in descending order, which are all there are or else fill the tail."""
        room = self.room(order)
        if self.kind == "band":
            return -np.diff(np.clip(room, 0, 1), axis=-1, append=0)
        if self.kind != "var":
            return np.clip(room, 0, self.values[order])
        last = np.count_nonzero(room > 0, axis=-1, keepdims=True) - 1
        return (np.arange(order.shape[-1]) == last).astype(float)

    def needed(self, order: np.ndarray) -> int:
        """How many of the first scenarios fill the tail, in every row."""
        return int(np.max(np.count_nonzero(self.room(order) > 0, axis=-1)))

    def function(self) -> "WeightedRisk | WeightedBand":
        if self.kind == "band":
            units = (np.append(self.values, self.skipped) * 2**BAND_BITS).astype(np.uint32)
            return WeightedBand(units[:-1], units[-1:])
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


class WeightedBand(eqx.Module):
    """The same for the kind "band", in whole units."""

    shares: np.ndarray
    skipped: np.ndarray

    def __call__(self, samples: Float[Array, " n"]) -> Float[Array, ""]:
        descending, order = jax.lax.top_k(samples, len(samples))
        # The sum may wrap around, but only long after the tail is full.
        sums = jax.lax.cummax(jnp.cumsum(jnp.asarray(self.shares)[order], dtype=jnp.uint32))
        full = self.skipped + 2**BAND_BITS
        ends = jnp.concatenate([self.skipped, jnp.clip(sums[:-1], self.skipped, full), full])
        weights = jnp.diff(ends).astype(samples.dtype) / 2**BAND_BITS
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
