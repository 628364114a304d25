"""Partial evaluation: work that needs no policy is done once, and its results become data.

Compiled twice, the same clock or random draw can come out differently, and a timer then fires a
step apart. So the oracle and the proofs both run the residual program, and read the same tables.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.binding_times import POLICY, SCENARIO, annotate
from jaxrb._problem.simulator.interpreters import Loader, Reader, TableIndex, Tables
from jaxrb._problem.simulator.kernel import Kernel, tracing
from jaxrb._problem.simulator.program import ComputationGraph, Program

# More scenarios than this are simulated block by block, which bounds the memory of a rollout.
SCENARIO_BLOCK = 4096
# A program whose tables would be larger stays as it is.
MAX_TABLE_BYTES = 2**29
PURPOSE = "the work that needs no policy"
Arrays = list[Array]
# A program's constants and parameters, which are common to all scenarios; and the scenarios.
Data = tuple[Arrays, Arrays]


class Residual(NamedTuple):
    program: Program
    """A function of (policy, *scenario, *that scenario's row of each table)."""
    tables: Arrays
    keeps_derivatives: bool
    """False if a function with a custom derivative had to be taken apart."""


def specialise(program: Program, scenarios: Arrays, x64: bool) -> Residual:
    """What is left of a function of (policy, *scenario), once the scenarios are known."""
    analysis = _analysis(program.graph, len(scenarios), x64)
    if not analysis.index.operations:
        return Residual(program, [], True)
    common = [*program.constants, *program.parameters]
    data, lengths = (common, scenarios), {}
    if analysis.has_while:
        lengths = Kernel(_lengths, data, x64, PURPOSE, analysis=analysis).start()
    split = _split(analysis, tuple((n, max(int(steps), 1)) for n, (steps,) in lengths.items()), x64)
    if not 0 < split.table_bytes(len(scenarios[0]) if scenarios else 1) <= MAX_TABLE_BYTES:
        return Residual(program, [], True)
    shared, own = Kernel(_tables, data, x64, PURPOSE, split=split).start()
    residual = Program(split.constants, [*common, *shared], split.graph)
    return Residual(residual, own, analysis.keeps_derivatives)


class _Analysis:
    """The binding times of a graph whose inputs are (*common, policy, *scenario)."""

    def __init__(self, graph: ComputationGraph, scenario_leaves: int) -> None:
        jaxpr = graph.jaxpr
        policy = len(jaxpr.invars) - scenario_leaves - 1
        self.common = [variable.aval for variable in jaxpr.constvars + jaxpr.invars[:policy]]
        self.arguments = [variable.aval for variable in jaxpr.invars[policy:]]
        block = annotate(jaxpr, [0] * policy + [POLICY] + [SCENARIO] * scenario_leaves)
        # The constants are data too, so they are passed with the other inputs.
        self.block, self.index = dataclasses.replace(block, constants=[]), TableIndex(block)
        opened = {op.equation.primitive.name for op in self.index.operations if op.inner}
        self.has_while = "while" in opened
        self.keeps_derivatives = not opened & compat.CUSTOM_DERIVATIVES
        self.one_at_a_time = any(map(draws_by_batch, compat.equations(jaxpr)))

    def load(self, lengths: dict[int, int] | None, common: Arrays, scenario: Arrays) -> Tables:
        return Loader(self.index, lengths).run(self.block, [*common, None, *scenario])[1]

    def in_each(self, load: Callable[[Arrays], PyTree[Array]], scenarios: Arrays) -> PyTree[Array]:
        """The results have a leading axis for the scenarios."""
        if not scenarios:
            return jax.tree.map(lambda table: table[None], load([]))
        if self.one_at_a_time:
            return jax.lax.map(load, scenarios)
        if len(scenarios[0]) > SCENARIO_BLOCK:
            return jax.lax.map(load, scenarios, batch_size=SCENARIO_BLOCK)
        return jax.vmap(load)(scenarios)


class _Split:
    """For `while` loops of these lengths: the residual graph, and the loader of its tables.

    A table is a scenario's own, or else shared by all.
    """

    def __init__(self, analysis: _Analysis, lengths: dict[int, int]) -> None:
        def load(common: Arrays, scenario: Arrays) -> tuple[Tables, Tables]:
            tables = analysis.load(lengths, common, scenario)
            own = analysis.index.varying(tables, SCENARIO)
            return {number: table for number, table in tables.items() if number not in own}, own

        def read(common: Arrays, shared: Tables, arguments: Arrays, own: Tables) -> Arrays:
            reader = Reader(analysis.index, lengths)
            return reader.run(analysis.block, shared | own, *common, *arguments)

        common, arguments = analysis.common, analysis.arguments
        loader, (shared, own) = jax.make_jaxpr(load, return_shape=True)(common, arguments[1:])
        inputs = common, shared, arguments, own
        jaxpr, self.constants = compat.opened(jax.make_jaxpr(read)(*inputs))
        is_table = [isinstance(part, dict) for part in inputs for _ in jax.tree.leaves(part)]
        jaxpr, used = compat.without_unused(jaxpr, fixed=[not flag for flag in is_table])
        self.analysis, self.graph = analysis, ComputationGraph(jaxpr)

        # Most tables only lead to others, so the loader is cut down to those that are read.
        is_read = list(itertools.compress(used, is_table))
        jaxpr, self._loader_constants = compat.opened(loader)
        self._loader = compat.keep_outputs(jaxpr, is_read)[0]
        self._shared_count = sum(is_read[: len(jax.tree.leaves(shared))])

    def table_bytes(self, scenario_count: int) -> int:
        sizes = [table.aval.size * table.aval.dtype.itemsize for table in self._loader.outvars]
        return sum(sizes[: self._shared_count]) + scenario_count * sum(sizes[self._shared_count :])

    def load(self, common: Arrays, scenario: Arrays) -> tuple[Arrays, Arrays]:
        """The shared tables, and one scenario's own."""
        tables = compat.evaluate(self._loader, self._loader_constants, *common, *scenario)
        return tables[: self._shared_count], tables[self._shared_count :]


@functools.lru_cache(maxsize=256)
def _analysis(graph: ComputationGraph, scenario_leaves: int, x64: bool) -> _Analysis:
    with tracing(x64, PURPOSE):
        return _Analysis(graph, scenario_leaves)


@functools.lru_cache(maxsize=256)
def _split(analysis: _Analysis, lengths: tuple[tuple[int, int], ...], x64: bool) -> _Split:
    with tracing(x64, PURPOSE):
        return _Split(analysis, dict(lengths))


def draws_by_batch(equation: compat.Equation) -> bool:
    """Under `vmap`, generators other than Threefry draw for the whole batch from its first key."""
    kinds = {str(getattr(atom.aval, "dtype", "")) for atom in equation.invars}
    other_keys = any(kind.startswith("key<") and kind != "key<fry>" for kind in kinds)
    return other_keys or equation.primitive.name == "rng_bit_generator"


def _lengths(data: Data, analysis: _Analysis) -> Tables:
    common, scenarios = data
    load = functools.partial(analysis.load, None, common)
    return jax.tree.map(jnp.max, analysis.in_each(load, scenarios))


def _tables(data: Data, split: _Split) -> tuple[Arrays, Arrays]:
    common, scenarios = data
    shared, own = split.analysis.in_each(functools.partial(split.load, common), scenarios)
    if scenarios and (len(scenarios[0]) > SCENARIO_BLOCK or split.analysis.one_at_a_time):
        # A loop over the scenarios would stack the shared tables too.
        return split.load(common, [leaf[0] for leaf in scenarios])[0], own
    return [table[0] for table in shared], own
