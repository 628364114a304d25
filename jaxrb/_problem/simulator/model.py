"""A problem as pure JAX: violations, risks and constraints of a batch of flat policies."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb._problem.simulator.partial_evaluation import SCENARIO_BLOCK, specialise
from jaxrb._problem.simulator.program import Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """Traced functions and their data. `measures[i]` is None where the risk is the violation."""

    violations: Program
    measures: tuple[Program | None, ...]
    constraints: Program | None
    scenarios: list[Array]
    sampled: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    """For each rule, whether it depends on the scenario."""

    @property
    def scenario_count(self) -> int:
        return len(self.scenarios[0]) if self.scenarios else 1

    @property
    def constraint_count(self) -> int:
        return self.constraints.graph.output_size if self.constraints else 0

    @property
    def programs(self) -> list[Program]:
        return list(filter(None, (self.violations, self.constraints, *self.measures)))

    @property
    def form(self) -> Hashable:
        """Models of one form differ only in the values of their arrays."""
        return tuple(program.graph for program in self.programs), self.scenario_count

    @property
    def primitives(self) -> set[str]:
        return {name for program in self.programs for name in program.graph.primitives}

    def is_sampled(self, rule: int) -> bool:
        """Whether a rule depends on the scenario."""
        return self.sampled[rule]

    def specialised(self, x64: bool) -> tuple["Model", bool]:
        """Partially evaluated; and whether custom derivatives survived."""
        simulation = specialise(self.violations, self.scenarios, x64)
        others = [specialise(p, [], x64) if p else None for p in (self.constraints, *self.measures)]
        constraints, *measures = (found.program if found else None for found in others)
        scenarios = [*self.scenarios, *simulation.tables]
        model = Model(simulation.program, tuple(measures), constraints, scenarios, self.sampled)
        return model, all(found.keeps_derivatives for found in (simulation, *others) if found)

    def mapped(self, change: Callable[[Program], Program]) -> "Model":
        return dataclasses.replace(
            self,
            violations=change(self.violations),
            measures=tuple(program and change(program) for program in self.measures),
            constraints=self.constraints and change(self.constraints),
        )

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
