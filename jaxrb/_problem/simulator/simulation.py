"""A user's simulator, constraints, risk measures and scenarios, as they were when given."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrb._common.checks import InputError
from jaxrb._common.types import ByRule, Constraints, Simulator
from jaxrb._problem.outputs import by_name, named
from jaxrb._problem.simulator.compat import TreeDef
from jaxrb._problem.simulator.model import Model
from jaxrb._problem.simulator.program import Program, trace
from jaxrb._problem.simulator.scenarios import ScenarioSet
from jaxrb._problem.simulator.traced_function import TracedFunction
from jaxrb._problem.space import PolicySpace
from jaxrb._rules.measures import RiskFunction, RiskMeasure, is_builtin, shares_of
from jaxrb._rules.probabilities import Weights
from jaxrb._rules.rule import Rule, bare
from jaxrb._rules.shares import Shares


@dataclass(frozen=True)
class Signature:
    """All that the trace of a simulator depends on, besides the simulator."""

    space: PolicySpace
    rules: tuple[Rule, ...]
    listed: tuple[str, ...]
    """The names of the outputs, if they come as a sequence."""
    structure: TreeDef
    scenario: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(
        cls,
        space: PolicySpace,
        rules: Sequence[Rule],
        listed: Sequence[str],
        structure: TreeDef,
        scenarios: Sequence[Array],
    ) -> "Signature":
        readers = tuple(bare(rule.name, rule.parts, rule.weights) for rule in rules)
        one = tuple(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in scenarios)
        return cls(space, readers, tuple(listed), structure, one)

    def trace(self, simulator: Simulator) -> Program:
        by_position = False

        def call(simulator: Simulator, policy: Array, *scenario: Array) -> list[Array]:
            nonlocal by_position
            outputs = simulator(self.space.unflatten(policy), self.structure.unflatten(scenario))
            by_position = named(outputs) is None
            return self._per_rule(outputs)

        program = _trace(call, simulator, self.space.size, self.space.dtype, *self.scenario)
        return replace(program, by_position=by_position)

    def _per_rule(self, outputs: ByRule) -> list[Array]:
        needed = [name for rule in self.rules for name in rule.sources]
        scalars = {
            name: _scalar(f"violation {name!r}", value, self.space.dtype)
            for name, value in by_name(outputs, self.listed, needed).items()
        }
        return [rule.violation(scalars) for rule in self.rules]


@dataclass(frozen=True)
class TracedMeasure:
    """A rule's risk measure, traced for so many samples, with these probabilities."""

    given: RiskFunction
    count: int
    probabilities: Weights | None
    traced: TracedFunction[RiskFunction]
    dual_weights: np.ndarray | None
    shares: Shares | None
    """These take the place of the dual weights where the probabilities matter."""

    @classmethod
    def of(
        cls, rule: Rule, scenarios: ScenarioSet, earlier: "TracedMeasure | None"
    ) -> "TracedMeasure":
        count, probabilities, dtype = scenarios.count, scenarios.weights, scenarios.dtype
        if earlier and earlier.count == count and earlier.probabilities is probabilities:
            return earlier
        name = f"the risk measure of {rule.name!r}"
        risk = earlier.as_built() if earlier else rule.risk
        try:
            shares = None if probabilities is None else shares_of(risk, probabilities, dtype)
        except InputError as error:
            raise InputError(f"rule {rule.name!r}: {error}") from None
        risk = risk if shares is None else shares.function()
        if earlier and earlier.count == count and shares is not None:
            traced = earlier.traced.replaced(risk)
        else:
            tracer = functools.partial(trace_measure, name, count, dtype)
            traced = TracedFunction(name, risk, tracer)
        weights = risk.dual_weights(count) if isinstance(risk, RiskMeasure) else None
        weights = None if weights is None else np.array(weights, float)
        return cls(rule.risk, count, probabilities, traced, weights, shares)

    def as_built(self) -> RiskFunction:
        return self.given if is_builtin(self.given) else self.traced.as_built()


@dataclass(frozen=True)
class Simulation:
    """`measures[i]` is None where the risk is the violation itself."""

    signature: Signature
    violations: TracedFunction[Simulator]
    constraints: TracedFunction[Constraints] | None
    measures: tuple[TracedMeasure | None, ...]
    scenarios: ScenarioSet

    @classmethod
    def of(
        cls,
        simulator: Simulator,
        constraints: Constraints | None,
        space: PolicySpace,
        rules: Sequence[Rule],
        listed: Sequence[str],
        scenarios: ScenarioSet,
    ) -> "Simulation":
        signature = Signature.of(space, rules, listed, scenarios.structure, scenarios.leaves)
        violations = TracedFunction("the simulator", simulator, signature.trace)
        limits = None if constraints is None else _traced_constraints(space, constraints)
        return cls(signature, violations, limits, (), scenarios)._measured(rules)

    def replaced(
        self,
        rules: Sequence[Rule],
        listed: Sequence[str],
        scenarios: ScenarioSet,
        simulator: Simulator | None,
        constraints: Constraints | None,
    ) -> "Simulation":
        """Traces only what the change affects. None keeps the simulator, or the constraints."""
        space, violations, limits = self.signature.space, self.violations, self.constraints
        signature = Signature.of(space, rules, listed, scenarios.structure, scenarios.leaves)
        with jax.enable_x64(space.dtype == np.float64):
            if signature != self.signature:
                simulator = violations.as_built() if simulator is None else simulator
                violations = TracedFunction(violations.name, simulator, signature.trace)
            elif simulator is not None:
                violations = violations.replaced(simulator)
            if constraints is not None and limits is not None:
                limits = limits.replaced(constraints)
            elif constraints is not None:
                limits = _traced_constraints(space, constraints)
            new = Simulation(signature, violations, limits, self.measures, scenarios)
            return new._measured(rules)

    def _measured(self, rules: Sequence[Rule]) -> "Simulation":
        measures: list[TracedMeasure | None] = []
        for rule, sampled in zip(rules, self._sampled(), strict=True):
            if isinstance(rule.risk, RiskMeasure) and not sampled:
                measures.append(None)
                continue
            # Comparing measures is slow, and mostly the very same one is there.
            known = sorted(filter(None, self.measures), key=lambda m: m.given is not rule.risk)
            earlier = next((m for m in known if _same(m.given, rule.risk)), None)
            measures.append(TracedMeasure.of(rule, self.scenarios, earlier))
        return replace(self, measures=tuple(measures))

    def _sampled(self) -> tuple[bool, ...]:
        rules = range(len(self.signature.rules))
        return tuple(any(self.violations.program.reads(rule)[1:]) for rule in rules)

    def model(self) -> Model:
        return Model(
            self.violations.program,
            tuple(measure.traced.program if measure else None for measure in self.measures),
            self.constraints.program if self.constraints else None,
            self.scenarios.leaves,
            self._sampled(),
        )


def _same(first: RiskFunction, second: RiskFunction) -> bool:
    """Equal objects of another class may read something that has changed in between."""
    return first is second or (is_builtin(first) and bool(first == second))


def _trace(
    call: Callable[..., object],
    function: object,
    size: int,
    dtype: np.dtype,
    *more: jax.ShapeDtypeStruct,
) -> Program:
    with jax.enable_x64(dtype == np.float64):
        return trace(call, function, jax.ShapeDtypeStruct((size,), dtype), *more)


def _traced_constraints(
    space: PolicySpace, constraints: Constraints
) -> TracedFunction[Constraints]:
    tracer = functools.partial(trace_constraints, space)
    return TracedFunction("the constraint function", constraints, tracer)


def trace_constraints(space: PolicySpace, constraints: Constraints) -> Program:
    def stacked(function: Constraints, policy: Array) -> Array:
        values = jax.tree.leaves(function(space.unflatten(policy)))
        if not values or any(jnp.result_type(value) == jnp.bool for value in values):
            raise InputError(f"constraints must return numbers that are <= 0, got {values}")
        return jnp.concatenate([jnp.ravel(value).astype(space.dtype) for value in values])

    return _trace(stacked, constraints, space.size, space.dtype)


def trace_measure(name: str, count: int, dtype: np.dtype, risk: RiskFunction) -> Program:
    return _trace(lambda risk, values: _scalar(name, risk(values), dtype), risk, count, dtype)


def _scalar(name: str, value: ArrayLike | None, dtype: np.dtype) -> Array:
    if value is None or isinstance(value, str) or jnp.size(jnp.asarray(value)) != 1:
        raise InputError(f"{name} must be one number, got {value!r}")
    return jnp.reshape(jnp.asarray(value), ()).astype(dtype)
