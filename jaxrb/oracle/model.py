"""A problem as pure JAX: violations, risks and constraints of a batch of flat policies."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb import checks
from jaxrb.checks import InputError
from jaxrb.measures import RiskMeasure
from jaxrb.oracle.program import Program, trace
from jaxrb.rule import Rule
from jaxrb.space import PolicySpace, as_arrays

# More scenarios than this are simulated block by block, which bounds the memory of a rollout.
SCENARIO_BLOCK = 4096


class Model(eqx.Module):
    """Traced functions and their data. `measures[i]` is None where the risk is the violation."""

    violations: Program
    measures: tuple[Program | None, ...]
    constraints: Program | None
    scenarios: list[Array]

    @property
    def scenario_count(self) -> int:
        return len(self.scenarios[0]) if self.scenarios else 1

    @property
    def constraint_count(self) -> int:
        return self.constraints.graph.output_size if self.constraints else 0

    @property
    def primitives(self) -> set[str]:
        programs = self.violations, self.constraints, *self.measures
        return {name for program in programs if program for name in program.graph.primitives}

    def is_sampled(self, rule: int) -> bool:
        """Whether a rule depends on the scenario."""
        return any(self.violations.reads(rule)[1:])

    def samples(
        self, policies: Float[Array, "n d"], rules: Sequence[int]
    ) -> dict[int, Float[Array, "n scenarios"]]:
        """Each rule's violations, with a single column if the scenario does not matter."""
        found: dict[int, Array] = {}
        if fixed := sorted(rule for rule in rules if not self.is_sampled(rule)):
            program, unread = self.violations.only(fixed), [leaf[0] for leaf in self.scenarios]
            values = _each_policy(lambda policy: program(policy, *unread), policies)
            found |= {rule: value[:, None] for rule, value in zip(fixed, values, strict=True)}
        if sampled := sorted(set(rules) - set(fixed)):

            def simulate(scenario: list[Array]) -> list[Array]:
                return _each_policy(lambda x: self.violations.only(sampled)(x, *scenario), policies)

            # Policies are the inner axis: what a scenario looks up is then a contiguous row.
            if self.scenario_count <= SCENARIO_BLOCK:
                values = jax.vmap(simulate)(self.scenarios)
            else:
                values = jax.lax.map(simulate, self.scenarios, batch_size=SCENARIO_BLOCK)
            found |= {rule: value.T for rule, value in zip(sampled, values, strict=True)}
        return found

    def measure(self, rule: int, samples: Float[Array, "n scenarios"]) -> Float[Array, " n"]:
        program = self.measures[rule]
        if program is None:
            return samples[:, 0]
        return jax.vmap(program)(jnp.broadcast_to(samples, (len(samples), self.scenario_count)))[0]

    def risks(self, policies: Float[Array, "n d"], rules: Sequence[int]) -> Float[Array, "n rules"]:
        samples = self.samples(policies, rules)
        return jnp.stack([self.measure(rule, samples[rule]) for rule in rules], axis=1)

    def constraint_values(self, policies: Float[Array, "n d"]) -> Float[Array, "n constraints"]:
        if self.constraints is None:
            return jnp.zeros((len(policies), 0), policies.dtype)
        return _each_policy(self.constraints, policies)[0]


def _each_policy(function: Callable[[Array], list[Array]], policies: Array) -> list[Array]:
    # An innermost axis of length one would keep XLA from vectorising over the scenarios.
    if len(policies) == 1:
        return [value[None] for value in function(policies[0])]
    return jax.vmap(function)(policies)


def trace_model(
    violations: Callable[[Any, Any], Any],
    rules: Sequence[Rule],
    listed: Sequence[str],
    space: PolicySpace,
    scenarios: Any,
    constraints: Callable[[Any], Any] | None,
) -> Model:
    """Trace a user's functions. `listed` names their outputs if they return a sequence."""
    leaves, structure = scenario_arrays(scenarios, space.dtype)
    policy = jax.ShapeDtypeStruct((space.size,), space.dtype)

    def per_rule(function: Any, policy: Array, *scenario: Array) -> list[Array]:
        outputs = function(space.unflatten(policy), structure.unflatten(scenario))
        outputs = by_name(outputs, listed, [name for rule in rules for name in rule.sources])
        scalars = {name: _scalar(f"violation {name!r}", v, space) for name, v in outputs.items()}
        return [rule.violation(scalars) for rule in rules]

    def stacked(function: Any, policy: Array) -> Array:
        values = jax.tree.leaves(function(space.unflatten(policy)))
        if not values or any(jnp.result_type(value) == jnp.bool for value in values):
            raise InputError(f"constraints must return numbers that are <= 0, got {values}")
        return jnp.concatenate([jnp.ravel(value).astype(space.dtype) for value in values])

    one_scenario = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves]
    model = Model(
        trace(per_rule, violations, policy, *one_scenario),
        (),
        None if constraints is None else trace(stacked, constraints, policy),
        leaves,
    )
    samples = jax.ShapeDtypeStruct((model.scenario_count,), space.dtype)

    def measure(index: int, rule: Rule) -> Program | None:
        if isinstance(rule.risk, RiskMeasure) and not model.is_sampled(index):
            return None
        name = f"the risk measure of {rule.name!r}"
        return trace(lambda risk, values: _scalar(name, risk(values), space), rule.risk, samples)

    measures = tuple(measure(index, rule) for index, rule in enumerate(rules))
    return Model(model.violations, measures, model.constraints, leaves)


def by_name(outputs: Any, listed: Sequence[str], needed: Sequence[str]) -> dict[str, Any]:
    """The needed outputs of a user's function, which gave them by name or in listed order."""
    if hasattr(outputs, "_asdict"):
        outputs = outputs._asdict()
    if not isinstance(outputs, Mapping):
        is_sequence = isinstance(outputs, list | tuple) or getattr(outputs, "ndim", 0) > 0
        values = list(outputs) if is_sequence else [outputs]
        if len(values) != len(listed):
            raise InputError(
                f"the function must return one value for each of {', '.join(listed)}; "
                f"got {len(values)}"
            )
        outputs = dict(zip(listed, values, strict=True))
    for name in needed:
        if name not in outputs:
            raise InputError(
                f"the function returns nothing for rule {name!r}; it returns {list(outputs)}"
            )
    return {name: outputs[name] for name in needed}


def scenario_arrays(scenarios: Any, dtype: np.dtype) -> tuple[list[Array], Any]:
    """The leaves of the scenarios, on the device and in the working precision."""
    entries, structure = jax.tree.flatten_with_path(as_arrays(scenarios))
    if scenarios is None:
        return [], structure
    named = {
        jax.tree_util.keystr(path) or "scenarios": leaf if eqx.is_array(leaf) else np.asarray(leaf)
        for path, leaf in entries
    }
    checks.common_length(named)
    leaves = []
    for name, leaf in named.items():
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biuf":
            raise InputError(f"scenario array {name} must hold numbers, got {leaf.dtype}")
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            leaf = np.array(leaf, dtype)
        leaves.append(jax.device_put(leaf.copy()))
    return leaves, structure


def _scalar(name: str, value: Any, space: PolicySpace) -> Array:
    if value is None or isinstance(value, str) or jnp.size(jnp.asarray(value)) != 1:
        raise InputError(f"{name} must be one number, got {value!r}")
    return jnp.reshape(jnp.asarray(value), ()).astype(space.dtype)
