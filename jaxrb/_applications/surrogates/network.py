"""A network from a policy to its risks, and its training."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb._applications.surrogates.data import Evaluated
from jaxrb._problem.space import PolicySpace

BATCH, RATE, DECAY = 256, 1e-2, 1e-2
# A risk has a floor if it has its least value for this share of the policies.
FLOOR_SHARE = 0.02


class Network(eqx.Module):
    """It is a simulator for `Problem`. Its layers see inputs and outputs of about unit size.

    A violation is often exactly zero on a wide region. Below such a floor the layers are free, and
    the result is cut off. Otherwise a search would chase their ripples there.
    """

    layers: eqx.nn.MLP
    middle: np.ndarray
    radius: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    floor: np.ndarray
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, policy: Any, scenario: Any = None) -> dict[str, Array]:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(policy)])
        outputs = self.layers((flat - self.middle) / self.radius)
        risks = jnp.maximum(self.mean + self.spread * outputs, self.floor)
        return dict(zip(self.names, risks, strict=True))


def trained(
    space: PolicySpace,
    names: tuple[str, ...],
    data: Evaluated,
    *,
    width: int,
    depth: int,
    steps: int,
    seed: int,
) -> Network:
    policies, risks = data
    middle, radius = space.lower + space.width / 2, space.scale / 2
    mean, spread, least = risks.mean(axis=0), risks.std(axis=0), risks.min(axis=0)
    has_floor = (risks == least).sum(axis=0) >= max(FLOOR_SHARE * len(risks), 3)
    targets, at_floor = (
        (risks - mean) / np.where(spread > 0, spread, 1),
        has_floor & (risks == least),
    )
    first, second = jax.random.split(jax.random.key(seed))
    shape = space.size, len(names), width, depth
    layers = eqx.nn.MLP(*shape, activation=jax.nn.silu, dtype=jnp.float32, key=first)
    inputs = ((policies - middle) / radius).astype(np.float32)
    layers = _descend(layers, inputs, targets.astype(np.float32), at_floor, second, steps)
    # Without a floor, one that no output reaches.
    floor = np.where(has_floor, least, -np.finfo(np.float32).max)
    return Network(layers, middle, radius, mean, spread, floor, names)


@eqx.filter_jit
def _descend(
    layers: eqx.nn.MLP,
    inputs: Any,
    targets: Any,
    at_floor: Any,
    key: Array,
    steps: int,
) -> eqx.nn.MLP:
    """Least squares by AdamW. Where a risk is at its floor, only an output above it is a miss."""
    import optax

    weights, rest = eqx.partition(layers, eqx.is_array)
    optimiser = optax.adamw(optax.cosine_decay_schedule(RATE, steps), b2=0.99, weight_decay=DECAY)

    def loss(weights: Any, rows: Array) -> Array:
        misses = jax.vmap(eqx.combine(weights, rest))(inputs[rows]) - targets[rows]
        return jnp.mean(jnp.where(at_floor[rows], jnp.maximum(misses, 0), misses) ** 2)

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        weights, state = carry
        count = len(inputs)
        rows = jnp.arange(count) if count <= BATCH else jax.random.randint(key, (BATCH,), 0, count)
        updates, state = optimiser.update(jax.grad(loss)(weights, rows), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    start = weights, optimiser.init(weights)
    (weights, _), _ = jax.lax.scan(step, start, jax.random.split(key, steps))
    return eqx.combine(weights, rest)
