"""A multilayer perceptron from a policy to its risks.

It is trained by AdamW (Loshchilov and Hutter, 2019), with a cosine decay of the learning rate.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxrb import Problem
from jaxrb._applications.surrogates.data import Evaluated
from jaxrb._common.types import PerRule, Point, Policy

BATCH_SIZE, LEARNING_RATE, WEIGHT_DECAY = 256, 1e-2, 1e-2
# A risk has a floor if it has its least value for this share of the policies.
FLOOR_SHARE = 0.02


class Network(eqx.Module):
    """It is a simulator for `Problem`. Its layers see inputs and outputs of about unit size.

    A violation is often exactly zero on a wide region. Below such a floor the layers are free, and
    the result is cut off. Otherwise a search would chase their ripples there.
    """

    layers: eqx.nn.MLP
    middle: Point
    radius: Point
    mean: PerRule
    spread: PerRule
    floor: PerRule
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, policy: Policy, scenario: object = None) -> dict[str, Float[Array, ""]]:
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(policy)])
        outputs = self.layers((flat - self.middle) / self.radius)
        risks = jnp.maximum(self.mean + self.spread * outputs, self.floor)
        return dict(zip(self.names, risks, strict=True))


def trained(
    problem: Problem, data: Evaluated, *, width: int, depth: int, steps: int, seed: int
) -> Network:
    (policies, risks), space, names = data, problem.space, problem.rulebook.names
    middle, radius = space.lower + space.width / 2, space.scale / 2
    mean, spread, least = risks.mean(axis=0), risks.std(axis=0), risks.min(axis=0)
    has_floor = (risks == least).sum(axis=0) >= max(FLOOR_SHARE * len(risks), 3)
    targets = (risks - mean) / np.where(spread > 0, spread, 1)
    at_floor = has_floor & (risks == least)
    first, second = jax.random.split(jax.random.key(seed))
    shape = space.size, len(names), width, depth
    layers = eqx.nn.MLP(*shape, activation=jax.nn.silu, dtype=jnp.float32, key=first)
    inputs = ((policies - middle) / radius).astype(np.float32)
    layers = _train(layers, inputs, targets.astype(np.float32), at_floor, second, steps)
    # Without a floor, one that no output reaches.
    floor = np.where(has_floor, least, -np.finfo(np.float32).max)
    return Network(layers, middle, radius, mean, spread, floor, names)


@eqx.filter_jit
def _train(
    layers: eqx.nn.MLP,
    inputs: Float[Array | np.ndarray, "n d"],
    targets: Float[Array | np.ndarray, "n rules"],
    at_floor: Bool[Array | np.ndarray, "n rules"],
    key: Array,
    steps: int,
) -> eqx.nn.MLP:
    """Least squares by AdamW. Where a risk is at its floor, only an output above it is a miss."""
    import optax

    weights, rest = eqx.partition(layers, eqx.is_array)
    optimiser = optax.adamw(
        optax.cosine_decay_schedule(LEARNING_RATE, steps), b2=0.99, weight_decay=WEIGHT_DECAY
    )

    def loss(weights: eqx.nn.MLP, rows: Array) -> Array:
        misses = jax.vmap(eqx.combine(weights, rest))(inputs[rows]) - targets[rows]
        return jnp.mean(jnp.where(at_floor[rows], jnp.maximum(misses, 0), misses) ** 2)

    def step(carry: PyTree, key: Array) -> tuple[PyTree, None]:
        weights, state = carry
        count = len(inputs)
        rows = (
            jnp.arange(count)
            if count <= BATCH_SIZE
            else jax.random.randint(key, (BATCH_SIZE,), 0, count)
        )
        updates, state = optimiser.update(jax.grad(loss)(weights, rows), state, weights)
        return (optax.apply_updates(weights, updates), state), None

    start = weights, optimiser.init(weights)
    (weights, _), _ = jax.lax.scan(step, start, jax.random.split(key, steps))
    return eqx.combine(weights, rest)
