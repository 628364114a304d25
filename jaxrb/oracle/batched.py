"""The oracle of a JAX simulator: any number of policies, in a few compiled batch sizes."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb.oracle.batch import Batch
from jaxrb.oracle.kernel import Kernel
from jaxrb.oracle.model import Model
from jaxrb.oracle.sharding import batch_kernel
from jaxrb.oracle.simulation import Simulation

# Pairs of policy and scenario in one batch: enough to fill vector lanes, few enough for the cache.
BATCH_ELEMENTS = 2**15
# A gradient counts as so many evaluations there.
GRADIENT_COST = 8
# A search runs up to so many small batches, since a larger size would have to be compiled first.
SEARCH_BATCHES = 32


class JaxOracle:
    """`traced` is the model as the user wrote it. Nothing is compiled before it is needed."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.traced = simulation, simulation.model()
        self.dtype = simulation.signature.space.dtype
        self.x64 = self.dtype == np.float64
        self.rules = tuple(range(len(simulation.measures)))
        self._kernels: dict[Hashable, Kernel] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return JaxOracle, (self.simulation,)

    @functools.cached_property
    def _staged(self) -> tuple[Model, bool]:
        # The first use may be inside a function that the user is tracing.
        with jax.core.eval_context():
            return self.traced.staged(self.x64)

    @property
    def model(self) -> Model:
        """The function that is both evaluated and proved."""
        return self._staged[0]

    @property
    def for_gradients(self) -> Model:
        model, keeps_derivatives = self._staged
        return model if keeps_derivatives else self.traced

    @property
    def differentiable(self) -> bool:
        used = self.traced.primitives
        opaque = used & {"pure_callback", "io_callback", "ffi_call", "nextafter"}
        return not opaque and not used >= {"while", "custom_vjp_call"}

    def evaluate(self, points: np.ndarray, batches: int = 4) -> tuple[np.ndarray, np.ndarray]:
        """All risks, and the largest constraint value."""
        risks, infeasibility = self.map(_evaluate, points, batches=batches, rules=self.rules)
        return risks.astype(float), infeasibility.astype(float)

    def fill(self, batch: Batch) -> None:
        batch.risks[:], batch.infeasibility[:] = self.evaluate(batch.points, SEARCH_BATCHES)
        batch.done[:] = True

    def risks(self, points: np.ndarray, rules: tuple[int, ...]) -> np.ndarray:
        return self.map(Model.risks, points, rules=rules)

    def infeasibility(self, points: np.ndarray) -> np.ndarray:
        return self.map(_infeasibility, points)

    def samples(self, points: np.ndarray, rules: tuple[int, ...]) -> dict[int, np.ndarray]:
        return self.map(Model.samples, points, rules=rules)

    def gradients(self, points: np.ndarray, rules: tuple[int, ...]) -> np.ndarray:
        return self.map(_gradients, points, rules=rules, differentiates=True)

    def map(
        self,
        function: Callable[..., Any],
        points: np.ndarray,
        differentiates: bool = False,
        batches: int = 4,
        **settings: Hashable,
    ) -> Any:
        """Run `function(model, policies, **settings)`."""
        key = (function, *settings.items())
        if key not in self._kernels:
            model = self.for_gradients if differentiates else self.model.fenced()
            self._kernels[key] = batch_kernel(function, model, self.x64, **settings)
        cost = GRADIENT_COST if differentiates else math.prod(points.shape[1:-1])
        sizes = batch_sizes(BATCH_ELEMENTS // (cost * self.traced.scenario_count))
        return self._kernels[key].map(sizes, points.astype(self.dtype), batches=batches)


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
