"""Work that needs no policy is done once, and its results become data.

Compiled twice, the same clock or random draw can come out differently, and a timer then fires a
step apart. So the oracle and the proofs both run the staged program, and read the same tables.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.binding_times import POLICY, SCENARIO, AnnotatedJaxpr, annotate
from jaxrb._problem.simulator.interpreters import Loader, Reader, TableIndex, Tables
from jaxrb._problem.simulator.kernel import Kernel, tracing
from jaxrb._problem.simulator.program import ComputationGraph, Program

# More scenarios than this are simulated block by block, which bounds the memory of a rollout.
SCENARIO_BLOCK = 4096
# A program whose tables would be larger stays as it is.
MAX_TABLE_BYTES = 2**29
PURPOSE = "the work that needs no policy"
# A program's constants and parameters, and the leaves of the scenarios.
Data = tuple[list[Array], list[Array], list[Array]]


class Staged(NamedTuple):
    program: Program
    """A function of (policy, *scenario, *that scenario's row of each table)."""
    tables: list[Array]
    keeps_derivatives: bool
    """False if a function with a custom derivative had to be taken apart."""


def specialise(program: Program, scenarios: list[Array], x64: bool) -> Staged:
    """Stage a function of (policy, *scenario)."""
    analysis = _analysis(program.graph, len(scenarios), x64)
    if not analysis.tabulation.steps:
        return Staged(program, [], True)
    data, lengths = (program.constants, program.parameters, scenarios), {}
    if analysis.has_while:
        lengths = Kernel(_lengths, data, x64, PURPOSE, analysis=analysis).start()
    split = _split(analysis, tuple((n, max(int(steps), 1)) for n, steps in lengths.items()), x64)
    count = len(scenarios[0]) if scenarios else 1
    if not 0 < _bytes(split.shared) + count * _bytes(split.own) <= MAX_TABLE_BYTES:
        return Staged(program, [], True)
    shared, own = Kernel(_tables, data, x64, PURPOSE, split=split).start()
    parameters = [*program.constants, *program.parameters, *shared]
    return Staged(Program(split.constants, parameters, split.graph), own, analysis.keeps_rules)


class _Analysis:
    """The plan of a graph whose inputs are (*parameters, policy, *scenario)."""

    def __init__(self, graph: ComputationGraph, scenario_leaves: int) -> None:
        self.jaxpr = graph.jaxpr
        self.parameter_count = len(self.jaxpr.invars) - scenario_leaves - 1
        inputs = [0] * self.parameter_count + [POLICY] + [SCENARIO] * scenario_leaves
        self.tabulation = TableIndex(annotate(self.jaxpr, inputs))
        opened = {step.equation.primitive.name for step in self.tabulation.steps if step.inner}
        self.has_while = "while" in opened
        self.keeps_rules = not opened & compat.CUSTOM_DERIVATIVES
        # Under `vmap`, other generators draw for the whole batch from its first key.
        self.one_at_a_time = any(map(draws_by_batch, compat.equations(self.jaxpr)))

    def plan(self, constants: list[Array]) -> AnnotatedJaxpr:
        return dataclasses.replace(self.tabulation.plan, constants=constants)

    def record(self, lengths: dict[int, int] | None, data: Data) -> Tables:
        """What a `Loader` finds in one scenario."""
        constants, parameters, scenario = data
        recorder = Loader(self.tabulation, lengths)
        return recorder.run(self.plan(constants), [*parameters, None, *scenario])[1]

    def record_all(self, lengths: dict[int, int] | None, data: Data) -> Tables:
        """The same, with a leading axis for the scenarios."""
        constants, parameters, scenarios = data

        def record(scenario: list[Array]) -> Tables:
            return self.record(lengths, (constants, parameters, scenario))

        if not scenarios:
            return jax.tree.map(lambda table: table[None], record([]))
        if self.one_at_a_time:
            return jax.lax.map(record, scenarios)
        if len(scenarios[0]) > SCENARIO_BLOCK:
            return jax.lax.map(record, scenarios, batch_size=SCENARIO_BLOCK)
        return jax.vmap(record)(scenarios)


class _Split:
    """The staged graph for `while` loops of these lengths, and the tables that it reads.

    `shared` and `own` give each table's shape, by its step's number and its place in the results.
    """

    def __init__(self, analysis: _Analysis, lengths: tuple[tuple[int, int], ...]) -> None:
        self.analysis, self.lengths = analysis, dict(lengths)
        constants, inputs = (
            [variable.aval for variable in variables]
            for variables in (analysis.jaxpr.constvars, analysis.jaxpr.invars)
        )
        first = analysis.parameter_count
        parameters, arguments = inputs[:first], inputs[first:]
        record = functools.partial(analysis.record, self.lengths)
        tables = jax.eval_shape(record, (constants, parameters, arguments[1:]))
        own = analysis.tabulation.varying(tables, SCENARIO)
        shared = {number: table for number, table in tables.items() if number not in own}

        def replay(constants: Any, parameters: Any, shared: Any, arguments: Any, own: Any) -> Any:
            player = Reader(analysis.tabulation, self.lengths)
            return player.run(analysis.plan(constants), shared | own, *parameters, *arguments)

        everything = constants, parameters, shared, arguments, own
        jaxpr, self.constants = compat.opened(jax.make_jaxpr(replay)(*everything))
        fixed = [isinstance(part, list) for part in everything for _ in jax.tree.leaves(part)]
        jaxpr, used = compat.without_unused(jaxpr, fixed)
        self.graph = ComputationGraph(jaxpr)
        _, _, shared_used, _, own_used = jax.tree.unflatten(jax.tree.structure(everything), used)
        self.shared, self.own = _those_used(shared, shared_used), _those_used(own, own_used)


@functools.lru_cache(maxsize=256)
def _analysis(graph: ComputationGraph, scenario_leaves: int, x64: bool) -> _Analysis:
    with tracing(x64, PURPOSE):
        return _Analysis(graph, scenario_leaves)


@functools.lru_cache(maxsize=256)
def _split(analysis: _Analysis, lengths: tuple[tuple[int, int], ...], x64: bool) -> _Split:
    with tracing(x64, PURPOSE):
        return _Split(analysis, lengths)


def _those_used(tables: Tables, used: Tables) -> dict[tuple[int, int], Any]:
    return {(n, i): tables[n][i] for n in sorted(tables) for i, yes in enumerate(used[n]) if yes}


def _bytes(shapes: dict[tuple[int, int], Any]) -> int:
    return sum(shape.size * shape.dtype.itemsize for shape in shapes.values())


def draws_by_batch(equation: compat.Equation) -> bool:
    kinds = {str(getattr(atom.aval, "dtype", "")) for atom in equation.invars}
    other_keys = any(kind.startswith("key<") and kind != "key<fry>" for kind in kinds)
    return other_keys or equation.primitive.name == "rng_bit_generator"


def _lengths(data: Data, analysis: _Analysis) -> Tables:
    return jax.tree.map(jnp.max, analysis.record_all(None, data))


def _tables(data: Data, split: _Split) -> tuple[list[Array], list[Array]]:
    constants, parameters, scenarios = data
    tables = first = split.analysis.record_all(split.lengths, data)
    if scenarios and (len(scenarios[0]) > SCENARIO_BLOCK or split.analysis.one_at_a_time):
        # A loop over the scenarios would stack the shared tables too.
        alone = constants, parameters, [leaf[:1] for leaf in scenarios]
        first = split.analysis.record_all(split.lengths, alone)
    return [first[n][i][0] for n, i in split.shared], [tables[n][i] for n, i in split.own]
