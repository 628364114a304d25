"""Seeded random programs of three numbers."""

import jax.numpy as jnp
import numpy as np
from jax import lax, nn


def _loop(a, b):
    def step(state, _):
        u, worst = state
        u = 0.5 * u - 0.25 * jnp.minimum(u, b) + 0.125
        return (u, jnp.maximum(worst, u)), None

    return lax.scan(step, (a, b), length=4)[0][1]


# Each is continuous and defined everywhere, so that any composition must converge.
STEPS = [
    lambda a, b: a + b,
    lambda a, b: a - 0.75 * b,
    lambda a, b: a * b / 2,
    lambda a, b: a / (1 + b * b),
    lambda a, b: jnp.maximum(a, b),
    lambda a, b: jnp.minimum(a, 0.25) - b,
    lambda a, b: jnp.abs(a - b),
    lambda a, b: jnp.sin(3 * a) + b,
    lambda a, b: jnp.tanh(a) * b,
    lambda a, b: jnp.exp(-a * a) - b,
    lambda a, b: jnp.log(1 + jnp.abs(a)) + b,
    lambda a, b: jnp.hypot(a, b),
    lambda a, b: jnp.arctan2(a, 1 + nn.relu(b)),
    lambda a, b: jnp.where(a > b, a - b, 0.5 * (b - a)),
    lambda a, b: jnp.sort(jnp.stack([a, b, -a]))[1],
    lambda a, b: jnp.stack([a, -b, b - a]).max(),
    _loop,
]


def random_program(seed, length):
    """A function that returns every intermediate value."""
    rng = np.random.default_rng(seed)
    steps = rng.integers(len(STEPS), size=length)
    others = [rng.integers(3 + done) for done in range(length)]

    def program(x):
        values = list(x)
        for step, other in zip(steps, others, strict=True):
            values.append(STEPS[step](values[-1], values[other]))
        return jnp.stack(values[3:])

    return program
