"""The oracle of a JAX simulator: any number of policies, in a few compiled batch sizes."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb.oracle.kernel import Kernel
from jaxrb.oracle.model import Model
from jaxrb.oracle.sharding import batch_kernel
from jaxrb.space import PolicySpace

# Pairs of policy and scenario in one batch: enough to fill vector lanes, few enough for the cache.
BATCH_ELEMENTS = 2**14


class JaxOracle:
    def __init__(self, model: Model, space: PolicySpace) -> None:
        self.model = model
        self.dtype = space.dtype
        self.x64 = space.dtype == np.float64
        self.rules = tuple(range(len(model.measures)))
        self._kernels: dict[Hashable, Kernel] = {}

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All risks, and the largest constraint value."""
        risks, infeasibility = self.map(_evaluate, points, rules=self.rules)
        return risks.astype(float), infeasibility.astype(float)

    def risks(self, points: np.ndarray, rules: tuple[int, ...]) -> np.ndarray:
        return self.map(Model.risks, points, rules=rules)

    def infeasibility(self, points: np.ndarray) -> np.ndarray:
        return self.map(_infeasibility, points)

    def samples(self, points: np.ndarray, rules: tuple[int, ...]) -> dict[int, np.ndarray]:
        return self.map(Model.samples, points, rules=rules)

    def gradients(self, points: np.ndarray, rules: tuple[int, ...]) -> np.ndarray:
        return self.map(_gradients, points, rules=rules, cost=8)

    def map(
        self, function: Callable[..., Any], points: np.ndarray, cost: int = 1, **settings: Hashable
    ) -> Any:
        """Run `function(model, policies, **settings)`, which costs `cost` plain evaluations."""
        key = (function, *settings.items())
        if key not in self._kernels:
            self._kernels[key] = batch_kernel(function, self.model, self.x64, **settings)
        sizes = batch_sizes(BATCH_ELEMENTS // (cost * self.model.scenario_count))
        return self._kernels[key].map(sizes, points.astype(self.dtype))


def batch_sizes(largest: int, smallest: int = 2) -> list[int]:
    """Powers of two, a factor of eight or so apart, so that few compilations serve every need."""
    sizes = [2 ** max(largest.bit_length() - 1, 0)]
    while sizes[0] > smallest:
        sizes.insert(0, max(sizes[0] // 8, smallest) if sizes[0] > 16 * smallest else smallest)
    return sizes


def linearise(model: Model, policies: Array, rules: tuple[int, ...]) -> tuple[Array, Array]:
    """Risks (n, rules) and their gradients (n, rules, d)."""

    def risks(policy: Array) -> tuple[Array, Array]:
        values = model.risks(policy[None], rules)[0]
        return values, values

    # Forward mode stores no trajectory and passes through while loops, but grows with d.
    mode = jax.jacfwd if policies.shape[1] <= max(16, 4 * len(rules)) else jax.jacrev
    gradients, values = jax.vmap(mode(risks, has_aux=True))(policies)
    return values, gradients


def _gradients(model: Model, policies: Array, rules: tuple[int, ...]) -> Array:
    return linearise(model, policies, rules)[1]


def _infeasibility(model: Model, policies: Array) -> Array:
    values = model.constraint_values(policies)
    return jnp.where(jnp.isnan(values).any(axis=1), jnp.nan, values.max(axis=1, initial=-jnp.inf))


def _evaluate(model: Model, policies: Array, rules: tuple[int, ...]) -> tuple[Array, Array]:
    return model.risks(policies, rules), _infeasibility(model, policies)
