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
BATCH_ELEMENTS = 2**15


class JaxOracle:
    def __init__(self, model: Model, space: PolicySpace) -> None:
        self.model = model
        self.dtype = space.dtype
        self.x64 = space.dtype == np.float64
        self.rules = tuple(range(len(model.measures)))
        self._kernels: dict[Hashable, Kernel] = {}

    @property
    def differentiable(self) -> bool:
        used = self.model.primitives
        opaque = used & {"pure_callback", "io_callback", "ffi_call", "nextafter"}
        return not opaque and not used >= {"while", "custom_vjp_call"}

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


def jacobian(
    model: Model,
    function: Callable[[Array], Any],
    point: Array,
    outputs: int,
    forward_up_to: int = 16,
) -> tuple[Any, Any]:
    """The value and the Jacobian of a function with about so many outputs."""
    # Forward mode stores no trajectory, but its cost grows with the number of variables.
    reverse = len(point) > max(forward_up_to, 4 * outputs - 4) and "while" not in model.primitives
    # A custom VJP has no forward mode.
    if reverse or "custom_vjp_call" in model.primitives:
        return jax.jacrev(lambda x: (function(x),) * 2, has_aux=True)(point)[::-1]
    basis = jnp.eye(len(point), dtype=point.dtype)
    value, rows = jax.vmap(lambda t: jax.jvp(function, (point,), (t,)), out_axes=(None, -1))(basis)
    return value, rows


def _gradients(model: Model, policies: Array, rules: tuple[int, ...]) -> Array:
    def risks(policy: Array) -> Array:
        return model.risks(policy[None], rules)[0]

    return jax.vmap(lambda policy: jacobian(model, risks, policy, len(rules))[1])(policies)


def _infeasibility(model: Model, policies: Array) -> Array:
    values = model.constraint_values(policies)
    return jnp.where(jnp.isnan(values).any(axis=1), jnp.nan, values.max(axis=1, initial=-jnp.inf))


def _evaluate(model: Model, policies: Array, rules: tuple[int, ...]) -> tuple[Array, Array]:
    return model.risks(policies, rules), _infeasibility(model, policies)
