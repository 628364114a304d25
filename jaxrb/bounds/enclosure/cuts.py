"""Affine bounds below a weighted sum over scenarios, each of which is a maximum of pieces."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb.bounds.enclosure.forms import eps, tiny

CUTS = 8


def weighted_cuts(
    weights: Float[Array, " s"],
    floors: Float[Array, "s boxes"],
    offsets: Float[Array, "s boxes pieces"],
    slopes: Float[Array, "s boxes pieces d"],
    start: Float[Array, "boxes d"],
) -> tuple[Array, Array, Array]:
    """A lower bound, and the offsets and slopes of rows. Scenario s is at least `floors[s]`.

    Any one piece from each scenario gives a row. The best choice depends on the point, so rows are
    taken along a descent from `start`, which passes around the minimum that they should pin down.
    """
    # Our sum and the risk measure's each round once a term.
    relative = math.expm1((len(weights) + 4) * eps(floors))

    def below(terms: Array, sizes: Array) -> Array:
        return weights @ terms - relative * (weights @ sizes) - len(weights) * tiny(terms)

    def cut(point: Array, step: Array) -> tuple[Array, tuple[Array, Array]]:
        heights = offsets + (slopes * point[:, None]).sum(-1)
        best = heights.argmax(-1, keepdims=True)
        offset = jnp.take_along_axis(offsets, best, -1)[..., 0]
        slope = jnp.take_along_axis(slopes, best[..., None], -2)[..., 0, :]
        flat = heights.max(-1) < floors
        offset, slope = jnp.where(flat, floors, offset), jnp.where(flat[..., None], 0, slope)
        total = jnp.tensordot(weights, slope, 1)
        move = total / (jnp.abs(total).max(-1, keepdims=True) + tiny(total))
        row = below(offset, jnp.abs(offset) + jnp.abs(slope).sum(-1)), total
        return jnp.clip(point - step * jnp.clip(3 * move, -1, 1), -1, 1), row

    count = CUTS if offsets.shape[-1] > 1 else 1
    steps = 1 / jnp.arange(1, count + 1, dtype=start.dtype)
    rows = jax.lax.scan(cut, start, steps)[1]
    low = below(floors, jnp.abs(floors))
    low = jnp.where((floors >= 0).all(0) & (low < 0), 0, low)
    # A mean adds before it divides, and may overflow downwards where our sum does not.
    low = jnp.where(jnp.isfinite(2 * jnp.minimum(floors, 0).sum(0)), low, jnp.nan)
    return low, rows[0].T, rows[1].swapaxes(0, 1)
