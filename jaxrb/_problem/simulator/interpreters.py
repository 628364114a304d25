"""The loader and the reader of data specialisation (Knoblock and Ruf, 1996).

The loader runs what needs no policy, and fills tables. The reader runs the rest, and reads them.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.binding_times import POLICY, Block, Operation
from jaxrb._problem.simulator.source_info import inlined_from

# By the number of a tabulated equation, its results, with an axis for each loop they vary with.
Tables = dict[int, list[Array]]
# To the loader, None stands for each value that needs the policy.
Values = list[PyTree[Array]]
# A loop's carry, the tables that are carried with it, and a flag or a count.
State = tuple[Values, Tables, PyTree[Array]]


def _walk(block: Block, arguments: Values, run: Callable[[Operation, Values], Values]) -> Values:
    variables = [*block.jaxpr.constvars, *block.jaxpr.invars]
    values = dict(zip(variables, [*block.constants, *arguments], strict=True))

    def read(atoms: Sequence[compat.Atom]) -> Values:
        return [atom.val if isinstance(atom, compat.Literal) else values[atom] for atom in atoms]

    for op in block.operations:
        results = run(op, read(op.equation.invars))
        values.update(zip(op.equation.outvars, results, strict=True))
    return read(block.jaxpr.outvars)


def _without_policy(values: Values, dependences: Sequence[int]) -> Values:
    pairs = zip(values, dependences, strict=True)
    return [None if bits & POLICY else value for value, bits in pairs]


def _zeros_like_results(
    function: Callable[..., PyTree[Array]], *arguments: object
) -> PyTree[Array]:
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


class TableIndex:
    """Numbers the tabulated equations, and the `while` loops around them."""

    def __init__(self, block: Block) -> None:
        self.operations = [op for op in block.with_nested() if op.holds_tables]
        self.numbers = {op: number for number, op in enumerate(self.operations)}

    def varying(self, tables: Tables, bit: int) -> Tables:
        """Those of the tables that vary with this bit."""
        return {
            n: table for n, table in tables.items() if (self.operations[n].tabulated or 0) & bit
        }

    def within(self, op: Operation, tables: Tables) -> Tables:
        numbers = (self.numbers.get(inner) for block in op.inner for inner in block.with_nested())
        return {number: tables[number] for number in numbers if number in tables}


class Loader:
    """Runs what needs no policy.

    A table needs a fixed size, so each `while` runs as a scan of the given length, whose spare
    steps do nothing. Without `lengths`, the loader finds those lengths, and no tables.
    """

    def __init__(self, index: TableIndex, lengths: Mapping[int, int] | None) -> None:
        self.index, self.lengths = index, lengths

    def run(self, block: Block, arguments: Values) -> tuple[Values, Tables]:
        tables: Tables = {}

        def run(op: Operation, operands: Values) -> Values:
            results, found = self._run(op, operands)
            tables.update(found)
            return results

        return _walk(block, arguments, run), tables

    def _run(self, op: Operation, operands: Values) -> tuple[Values, Tables]:
        if not op.holds_tables and all(bits & POLICY for bits in op.outputs):
            return [None] * len(op.outputs), {}
        if not op.inner:
            results = compat.bind(op.equation, *operands)
            kept = op.tabulated is not None and self.lengths is not None
            return results, {self.index.numbers[op]: results} if kept else {}
        match op.equation.primitive.name:
            case "cond":
                return self._branches(op, operands)
            case "scan":
                return self._scan(op, operands)
            case "while":
                return self._while(op, operands)
        return self.run(op.inner[0], operands)

    def _branches(self, op: Operation, operands: Values) -> tuple[Values, Tables]:
        choice, *arguments = operands
        cases = []
        tables: Tables = {}
        for number, block in enumerate(op.inner):
            branch = jax.jit(functools.partial(self.run, block))
            if choice is None:
                results, found = branch(arguments)
            else:
                skip = functools.partial(_zeros_like_results, branch)
                results, found = jax.lax.cond(choice == number, branch, skip, arguments)
            cases.append(_without_policy(results, op.outputs))
            tables |= found
        return jax.tree.map(lambda *case: jax.lax.select_n(choice, *case), *cases), tables

    def _scan(self, op: Operation, operands: Values) -> tuple[Values, Tables]:
        first, count = compat.scan_layout(op.equation)

        def advance(carry: Values, row: Values) -> tuple[Values, Values, Tables]:
            results, tables = self.run(op.inner[0], [*operands[:first], *carry, *row])
            return _without_policy(results[:count], op.carried), results[count:], tables

        start = _without_policy(operands[first : first + count], op.carried)
        length, reverse = op.equation.params["length"], op.equation.params["reverse"]
        return self._loop(op, advance, start, operands[first + count :], length, reverse)

    def _loop(
        self,
        op: Operation,
        advance: Callable[..., tuple[Values, Values, Tables]],
        start: Values,
        rows: Values,
        length: int,
        reverse: bool = False,
    ) -> tuple[Values, Tables]:
        """Scan `advance`. A table that is the same at every step is carried, not stacked."""
        advance = jax.jit(advance)
        blank = _zeros_like_results(advance, start, jax.tree.map(lambda x: x[0], rows))[2]
        stacked = self.index.varying(blank, op.loop)

        def body(state: State, row: Values) -> tuple[State, tuple[Values, Tables]]:
            carry, before, is_first = state
            carry, outputs, tables = advance(carry, row)
            steady = {number: tables[number] for number in before}
            if self.lengths is None:
                steady = jax.tree.map(jnp.maximum, before, steady)
            else:
                steady = jax.tree.map(functools.partial(jax.lax.select, is_first), steady, before)
            return (carry, steady, False), (outputs, {number: tables[number] for number in stacked})

        steady = {number: table for number, table in blank.items() if number not in stacked}
        (end, steady, _), (outputs, stacked) = jax.lax.scan(
            body, (start, steady, True), rows, length, reverse
        )
        return [*end, *outputs], steady | stacked

    def _while(self, op: Operation, operands: Values) -> tuple[Values, Tables]:
        for_condition, for_body, start = compat.while_operands(op.equation, operands)
        start, number = _without_policy(start, op.carried), self.index.numbers.get(op)

        @jax.jit
        def body(carry: Values) -> tuple[Values, Tables]:
            results, tables = self.run(op.inner[0], [*for_body, *carry])
            return _without_policy(results, op.carried), tables

        def advance(carry: Values, _: object) -> tuple[Values, Values, Tables]:
            (goes_on,), of_condition = self.run(op.inner[1], [*for_condition, *carry])
            carry, tables = jax.lax.cond(
                goes_on, body, lambda same: (same, _zeros_like_results(body, same)[1]), carry
            )
            return carry, [], tables | of_condition

        if self.lengths is not None and number is not None:
            return self._loop(op, advance, start, [], length=self.lengths[number])

        def goes_on(state: State) -> Array:
            return self.run(op.inner[1], [*for_condition, *state[0]])[0][0]

        def count(state: State) -> State:
            carry, before, steps = state
            carry, _, lengths = advance(carry, None)
            return carry, jax.tree.map(jnp.maximum, before, lengths), steps + 1

        blank = _zeros_like_results(advance, start, None)[2]
        end, lengths, steps = jax.lax.while_loop(goes_on, count, (start, blank, jnp.int32(0)))
        return end, lengths if number is None else lengths | {number: [steps]}


class Reader:
    """Runs a jaxpr, but reads the results of its tabulated equations from the tables."""

    def __init__(self, index: TableIndex, lengths: Mapping[int, int]) -> None:
        self.index, self.lengths = index, lengths

    def run(self, block: Block, tables: Tables, *arguments: Array) -> Values:
        return _walk(block, list(arguments), functools.partial(self._run, tables))

    def _run(self, tables: Tables, op: Operation, operands: Values) -> Values:
        if not op.holds_tables:
            return compat.bind(op.equation, *operands)
        if not op.inner:
            return tables[self.index.numbers[op]]
        with inlined_from(op.equation):
            return self._opened(tables, op, operands)

    def _opened(self, tables: Tables, op: Operation, operands: Values) -> Values:
        match op.equation.primitive.name:
            case "cond":
                branches = [functools.partial(self.run, block, tables) for block in op.inner]
                return jax.lax.switch(operands[0], branches, *operands[1:])
            case "scan":
                return self._scan(op, self.index.within(op, tables), operands)
            case "while":
                return self._while(op, self.index.within(op, tables), operands)
        return self.run(op.inner[0], tables, *operands)

    def _scan(self, op: Operation, tables: Tables, operands: Values) -> Values:
        first, count = compat.scan_layout(op.equation)

        def body(carry: Values, now: tuple[Values, Tables]) -> tuple[Values, Values]:
            row, current = now
            results = self.run(op.inner[0], tables | current, *operands[:first], *carry, *row)
            return results[:count], results[count:]

        rows = operands[first + count :], self.index.varying(tables, op.loop)
        options = {name: op.equation.params[name] for name in ("length", "reverse", "unroll")}
        end, outputs = jax.lax.scan(body, operands[first : first + count], rows, **options)
        return [*end, *outputs]

    def _while(self, op: Operation, tables: Tables, operands: Values) -> Values:
        for_condition, for_body, start = compat.while_operands(op.equation, operands)

        def advance(carry: Values, current: Tables) -> tuple[Values, None]:
            (goes_on,) = self.run(op.inner[1], tables | current, *for_condition, *carry)
            body = functools.partial(self.run, op.inner[0], tables | current, *for_body)
            return jax.lax.cond(goes_on, body, lambda *same: list(same), *carry), None

        length = self.lengths[self.index.numbers[op]]
        return jax.lax.scan(advance, start, self.index.varying(tables, op.loop), length)[0]
