"""Functions with known Lipschitz constants, and seeded ones with known minima."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrb as rb


class Known(NamedTuple):
    violation: Callable[[jax.Array, Any], jax.Array]
    size: int
    constant: float
    """Over [-1, 1] in each variable."""
    measure: rb.RiskMeasure = rb.Mean()
    scenarios: np.ndarray | None = None

    def problem(self) -> rb.Problem:
        rulebook, ones = rb.Rulebook([rb.Rule("f", self.measure)]), np.ones(self.size)
        options = {"lower": -ones, "upper": ones, "scenarios": self.scenarios}
        return rb.Problem(self.violation, rulebook, **options)


def _huber(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(x) < 0.5, x**2 / 2, (jnp.abs(x) - 0.25) / 2)


GAINS = np.linspace(0.5, 2, 40)
ANGLES = 2 * np.pi * np.arange(40) / 40
WINDS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
KNOWN = {
    "the paper's valley": Known(
        lambda x, _: (0.5 - x[0]) ** 2 / 2 + (x[1] - x[0] ** 2) ** 2, 2, np.hypot(9.5, 4)
    ),
    "a product of waves": Known(lambda x, _: jnp.sin(3 * x[0]) * jnp.cos(4 * x[1]), 2, 4),
    "a narrow well": Known(
        lambda x, _: jnp.exp(-((x - 0.3) ** 2).sum() / 0.01), 3, 10 * np.sqrt(2 / np.e)
    ),
    "the largest magnitude": Known(lambda x, _: jnp.abs(x - 0.1).max(), 4, 1),
    "a sum of magnitudes": Known(lambda x, _: jnp.abs(x - 0.1) @ np.arange(1, 5), 4, 30**0.5),
    "a cone": Known(lambda x, _: jnp.linalg.norm((x - 0.2) * np.array([1, 2, 3])), 3, 3),
    "Huber's loss": Known(lambda x, _: _huber(x).sum(), 3, 0.75**0.5),
    "a soft maximum": Known(
        lambda x, _: jax.nn.logsumexp(x), 3, np.sqrt(np.e**4 + 2) / (np.e**2 + 2)
    ),
    "a clipped product": Known(lambda x, _: jnp.clip(x[0] * x[1], -0.5, 0.5), 2, 1.25**0.5),
    # The mean of the four directions that are nearest to the policy's.
    "a CVaR of headwinds": Known(
        lambda x, z: x @ z, 2, np.linalg.norm(WINDS[:4].mean(0)), rb.CVaR(0.1), WINDS
    ),
    # The gentlest gains are the worst ones.
    "a CVaR of gains": Known(
        lambda x, z: z * (x @ x - 3), 2, 8**0.5 * GAINS[:10].mean(), rb.CVaR(0.25), GAINS
    ),
    "a VaR of slopes": Known(
        lambda x, z: z * (x[0] + x[1] + 3), 2, 2**0.5 * GAINS[29], rb.VaR(0.25), GAINS
    ),
    "a mean distance": Known(lambda x, z: jnp.abs(x - z).sum(), 2, 2**0.5, rb.Mean(), WINDS / 2),
    "a VaR of hinges": Known(
        lambda x, z: jnp.maximum(z * (x[0] + x[1]), 0), 2, 2**0.5 * GAINS[29], rb.VaR(0.25), GAINS
    ),
}


def relu_network(seed: int) -> tuple[rb.Problem, float]:
    """Four inputs and two layers of 16, with the product of its layers' norms."""
    rng = np.random.default_rng(seed)
    layers = [
        (rng.normal(size=(m, n)) * np.sqrt(2 / n), 0.3 * rng.normal(size=m))
        for n, m in itertools.pairwise([4, 16, 16, 1])
    ]

    def network(x: jax.Array, _: None) -> jax.Array:
        for weights, bias in layers[:-1]:
            x = jax.nn.relu(weights @ x + bias)
        return (layers[-1][0] @ x + layers[-1][1])[0]

    product = np.prod([np.linalg.norm(weights, 2) for weights, _ in layers])
    return Known(network, 4, np.nan).problem(), float(product)


def wells(seed: int, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """A paraboloid over [-1, 1], with nine wells sunk into it, after GKLS (Gaviano et al., 2003).

    The least value is -1, in a well of radius 0.2 that is 0.66 from the vertex. It takes batches.
    """
    rng = np.random.default_rng([seed, size])
    vertex, centres = rng.uniform(-1, 1, size), np.full((1, size), 9.0)
    while np.abs(centres).max() > 0.95:
        direction = rng.normal(size=size)
        centres[0] = vertex + 0.66 * direction / np.linalg.norm(direction)
    while len(centres) < 9:
        if np.linalg.norm((new := rng.uniform(-1, 1, size)) - centres[0]) > 0.4:
            centres = np.vstack([centres, new])
    apart = np.linalg.norm(centres[:, None] - np.vstack([centres, vertex]), axis=2)
    radii = np.append(0.2, np.where(apart > 0, apart, np.inf).min(axis=1)[1:] / 2)
    rims = (apart[:, -1] - radii) ** 2
    floors = np.append(-1, (rims - rng.random(9) * np.minimum(2 * radii, rims + 0.9))[1:])

    def function(points: np.ndarray) -> np.ndarray:
        bowl = ((points - vertex) ** 2).sum(axis=-1, keepdims=True)
        shares = np.minimum(np.linalg.norm(points[..., None, :] - centres, axis=-1) / radii, 1)
        # The wells do not overlap, and each meets the bowl smoothly.
        blend = 1 - shares**2 * (3 - 2 * shares)
        return bowl[..., 0] + (blend * (floors - bowl)).sum(axis=-1)

    return function
