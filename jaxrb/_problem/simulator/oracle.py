"""The oracle of a JAX simulator: any number of policies, in a few compiled batch sizes."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb._common.types import Points, Risks
from jaxrb._problem.batch import Batch, Outcome
from jaxrb._problem.oracle import Oracle
from jaxrb._problem.simulator.derivatives import jacobian, why_no_gradient, with_open_loops
from jaxrb._problem.simulator.kernel import Compiling, Kernel
from jaxrb._problem.simulator.model import Model
from jaxrb._problem.simulator.program import Program, digest
from jaxrb._problem.simulator.sharding import batch_kernel
from jaxrb._problem.simulator.simulation import Simulation

# Pairs of policy and scenario in one batch: enough to fill vector lanes, few enough for the cache.
BATCH_ELEMENTS = 2**15
# A gradient counts as so many evaluations there.
GRADIENT_COST = 8
# Up to so many small batches are run, since a larger size would have to be compiled first. A search
# asks for all numbers of policies, and puts up with more.
BATCHES, SEARCH_BATCHES = 4, 32
# The one size of batch that is compiled ahead for the constraints alone.
CONSTRAINT_ROWS = 64

SearchGradients: TypeAlias = Callable[["JaxOracle", Points, tuple[int, ...]], np.ndarray | None]
"""Gradients from code that was compiled for a search; None if that has none."""


class JaxOracle(Oracle):
    """`traced` is the model as the user wrote it. Nothing is compiled before it is needed.

    A question gets code that does just what it asks, unless `is_compiled`: then the search's code
    answers it, which does more but is there already.
    """

    kind, is_cheap = "JAX simulator", True

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.traced = simulation, simulation.model()
        self.dtype, self._size = simulation.signature.space.dtype, simulation.signature.space.size
        self.x64 = self.dtype == np.float64
        self.rules = tuple(range(len(simulation.measures)))
        self._kernels: dict[Hashable, Kernel] = {}
        self._search_gradients: SearchGradients | None = None

    @property
    def is_compiled(self) -> bool:
        return self._search_gradients is not None

    def replaced(self, simulation: Simulation) -> "JaxOracle":
        """That of another simulation, which shares the compiled code if it has the same form."""
        new = JaxOracle(simulation)
        if self.is_compiled and new.traced.form == self.traced.form:
            new._search_gradients = self._search_gradients
        return new

    @property
    def white_box(self) -> "JaxOracle":
        return self

    def __str__(self) -> str:
        return f"{self.traced.scenario_count} scenarios, {self.dtype}"

    def __reduce__(self) -> tuple[type["JaxOracle"], tuple[Simulation]]:
        return JaxOracle, (self.simulation,)

    @functools.cached_property
    def digest(self) -> str:
        """Of all its functions, with their arrays."""
        return digest(program.digest() for program in self.traced.programs)

    @functools.cached_property
    def _staged(self) -> tuple[Model, bool]:
        # The first use may be inside a function that the user is tracing.
        with jax.core.eval_context():
            return self.traced.specialised(self.x64)

    @property
    def model(self) -> Model:
        """The function that is both evaluated and proved."""
        return self._staged[0]

    @property
    def for_gradients(self) -> Model:
        model, keeps_derivatives = self._staged
        return model if keeps_derivatives else self.traced

    @functools.cached_property
    def for_forward_mode(self) -> Model | None:
        """None if it has no forward mode, as far as that shows without compiling."""
        model = with_open_loops(self.for_gradients)
        return None if model is None or why_no_gradient(model, self._size, self.dtype) else model

    @functools.cached_property
    def no_gradient(self) -> str | None:
        """Why JAX cannot differentiate it in either mode."""
        if self.for_forward_mode:
            return None
        return why_no_gradient(self.for_gradients, self._size, self.dtype)

    @functools.cached_property
    def _one(self) -> Kernel:
        return Kernel(_outcome, self.model.mapped(Program.fenced), self.x64, "the oracle")

    def fill(self, batch: Batch) -> None:
        # A few policies go one by one, which descent needs anyway.
        if len(batch.points) < min(
            SEARCH_BATCHES, BATCH_ELEMENTS * 64 // self.traced.scenario_count
        ):
            batch.outcomes = self.outcomes(batch.points)
            batch.risks[:] = [outcome.risks for outcome in batch.outcomes]
            batch.infeasibility[:] = [x.constraints.max(initial=-np.inf) for x in batch.outcomes]
        else:
            kernel, points = self.kernel(_evaluate), batch.points.astype(self.dtype)
            found = kernel.map(self._search_sizes, points, batches=SEARCH_BATCHES)
            batch.risks[:], batch.infeasibility[:] = found
        batch.done[:] = True

    def screen(self, points: Points) -> tuple[Risks, np.ndarray]:
        return self.evaluate(points) if self.is_compiled else self.map(_evaluate, points)

    def outcomes(self, points: Points, risks: Risks | None = None) -> list[Outcome]:
        """With their details. `risks` are those that an earlier evaluation gave."""
        started = [self._one.start(point) for point in points.astype(self.dtype)]
        found = []
        for row, (values, samples) in enumerate(started):
            values = np.asarray(values).astype(float)
            own, constraints = values[: len(self.rules)], values[len(self.rules) :]
            columns = {
                rule: np.asarray(column)
                for rule, column in samples.items()
                if self.traced.is_sampled(rule)
            }
            own = own if risks is None else risks[row]
            found.append(Outcome(points[row], own, constraints, columns))
        return found

    def start_compiling(self) -> list[Compiling]:
        """All that `fill` can need, and the constraints alone."""
        point, kernel = np.zeros(self._size, self.dtype), self.kernel(_evaluate)
        batches = [np.tile(point, (size * kernel.devices, 1)) for size in self._search_sizes]
        started = [self.start_compiling_one(), *map(kernel.start_compiling, batches)]
        if self.traced.constraints:
            rows = np.tile(point, (CONSTRAINT_ROWS * kernel.devices, 1))
            started.append(self.kernel(_infeasibility).start_compiling(rows))
        return started

    def finish_compiling(self, gradients: SearchGradients) -> None:
        """Answer from that code from now on. A search also needs the digests, slow at first."""
        _ = self.digest, self.simulation.scenarios.digest
        self._search_gradients = gradients

    def start_compiling_one(self) -> Compiling:
        return self._one.start_compiling(np.zeros(self._size, self.dtype))

    @property
    def _search_sizes(self) -> list[int]:
        sizes = self.sizes(1)
        return [size for size in sizes if size > 2] or sizes[-1:]

    def risks(self, points: Points, rules: tuple[int, ...]) -> Risks:
        if self.is_compiled:
            return super().risks(points, rules).astype(self.dtype)
        return self.map(Model.risks, points, rules=rules)

    def infeasibility(self, points: Points) -> np.ndarray:
        if not self.traced.constraints:
            return np.full(len(points), -np.inf, self.dtype)
        if self.is_compiled:
            kernel = self.kernel(_infeasibility)
            return kernel.map([CONSTRAINT_ROWS], points.astype(self.dtype), batches=1)
        return self.map(_infeasibility, points)

    def samples(self, points: Points, rules: tuple[int, ...]) -> dict[int, np.ndarray]:
        """A single column where the scenario does not matter."""
        if not self.is_compiled:
            return self.map(Model.samples, points, rules=rules)
        rows = []
        for values, samples in map(self._one, points.astype(self.dtype)):
            rows.append({rule: samples.get(rule, values[rule : rule + 1]) for rule in rules})
        return {rule: np.stack([row[rule] for row in rows]) for rule in rules}

    def gradients(self, points: Points, rules: tuple[int, ...]) -> np.ndarray:
        by_search = self._search_gradients
        if by_search and (found := by_search(self, points, rules)) is not None:
            return found
        return self.map(_gradients, points, rules=rules, differentiates=True)

    def map(
        self,
        function: Callable[..., Any],
        points: Points,
        differentiates: bool = False,
        **settings: Hashable,
    ) -> Any:
        """Run `function(model, policies, **settings)`."""
        sizes = self.sizes(GRADIENT_COST if differentiates else math.prod(points.shape[1:-1]))
        kernel = self.kernel(function, differentiates, **settings)
        return kernel.map(sizes, points.astype(self.dtype), batches=BATCHES)

    def kernel(
        self, function: Callable[..., Any], differentiates: bool = False, **settings: Any
    ) -> Kernel:
        key = (function, *settings.items())
        if key not in self._kernels:
            model = self.for_gradients if differentiates else self.model.mapped(Program.fenced)
            purpose = "the gradients" if differentiates else "the oracle"
            self._kernels[key] = batch_kernel()(function, model, self.x64, purpose, **settings)
        return self._kernels[key]

    def sizes(self, cost: int) -> list[int]:
        """Powers of two, a factor of eight or so apart, so that few compilations serve every need.

        One row counts as `cost` evaluations.
        """
        largest = BATCH_ELEMENTS // (cost * self.traced.scenario_count)
        sizes = [2 ** max(largest.bit_length() - 1, 0)]
        while sizes[0] > 2:
            sizes.insert(0, sizes[0] // 8 if sizes[0] > 32 else 2)
        return sizes


def _gradients(model: Model, policies: Array, rules: tuple[int, ...]) -> Array:
    def risks(policy: Array) -> Array:
        return model.risks(policy[None], rules)[0]

    return jax.vmap(lambda policy: jacobian(model, risks, policy, len(rules)))(policies)


def _infeasibility(model: Model, policies: Array) -> Array:
    values = model.constraint_values(policies)
    return jnp.where(jnp.isnan(values).any(axis=1), jnp.nan, values.max(axis=1, initial=-jnp.inf))


def _evaluate(model: Model, policies: Array) -> tuple[Array, Array]:
    return model.risks(policies, range(len(model.measures))), _infeasibility(model, policies)


def _outcome(model: Model, policy: Array) -> tuple[Array, dict[int, Array]]:
    """The risks and the constraints in one vector, and the samples behind each measure."""
    rules = range(len(model.measures))
    samples = model.samples(policy[None], rules)
    risks = [model.measure(rule, samples[rule]) for rule in rules]
    values = jnp.concatenate([*risks, model.constraint_values(policy[None])[0]])
    return values, {rule: samples[rule][0] for rule in rules if model.measures[rule]}
