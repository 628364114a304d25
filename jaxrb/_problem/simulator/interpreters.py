"""Two ways to run a plan: record the work that needs no policy, and replay the rest around it."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.binding_times import POLICY, AnnotatedEquation, AnnotatedJaxpr
from jaxrb._problem.simulator.source_info import inlined_from

# By the number of a tabulated step, its results, with an axis for each loop that they vary with.
Tables = dict[int, Any]


def _walk(
    plan: AnnotatedJaxpr,
    arguments: Sequence[Any],
    run: Callable[[AnnotatedEquation, list[Any]], Any],
) -> list[Any]:
    variables = [*plan.jaxpr.constvars, *plan.jaxpr.invars]
    values = dict(zip(variables, [*plan.constants, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, compat.Literal) else values[atom] for atom in atoms]

    for step in plan.steps:
        results = run(step, read(step.equation.invars))
        values.update(zip(step.equation.outvars, results, strict=True))
    return read(plan.jaxpr.outvars)


def _without_policy(values: Sequence[Any], dependences: Sequence[int]) -> list[Any]:
    pairs = zip(values, dependences, strict=True)
    return [None if bits & POLICY else value for value, bits in pairs]


def _zeros_like_results(function: Callable[..., Any], *arguments: Any) -> Any:
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


class TableIndex:
    """Numbers a plan's tabulated steps, and the `while` loops around them."""

    def __init__(self, plan: AnnotatedJaxpr) -> None:
        self.plan = plan
        self.steps = [step for step in plan.all_steps() if step.holds_tables]
        self.numbers = {step: number for number, step in enumerate(self.steps)}

    def varying(self, tables: Tables, bit: int) -> Tables:
        """Those of the tables that vary with this bit."""
        return {n: table for n, table in tables.items() if (self.steps[n].tabulated or 0) & bit}

    def within(self, step: AnnotatedEquation, tables: Tables) -> Tables:
        numbers = (self.numbers.get(inner) for plan in step.inner for inner in plan.all_steps())
        return {number: tables[number] for number in numbers if number in tables}


class Loader:
    """Runs what needs no policy. None stands for each value that does.

    A table needs a fixed size, so each `while` runs as a scan of the given length, whose spare
    steps do nothing. Without `lengths`, the recorder finds those lengths, and no tables.
    """

    def __init__(self, tabulation: TableIndex, lengths: Mapping[int, int] | None) -> None:
        self.tabulation, self.lengths = tabulation, lengths

    def run(self, plan: AnnotatedJaxpr, arguments: Sequence[Any]) -> tuple[list[Any], Tables]:
        tables: Tables = {}

        def run(step: AnnotatedEquation, operands: list[Any]) -> list[Any]:
            results, found = self._step(step, operands)
            tables.update(found)
            return results

        return _walk(plan, arguments, run), tables

    def _step(self, step: AnnotatedEquation, operands: list[Any]) -> tuple[list[Any], Tables]:
        if not step.holds_tables and all(bits & POLICY for bits in step.outputs):
            return [None] * len(step.outputs), {}
        if not step.inner:
            results = compat.bind(step.equation, *operands)
            kept = step.tabulated is not None and self.lengths is not None
            return results, {self.tabulation.numbers[step]: results} if kept else {}
        match step.equation.primitive.name:
            case "cond":
                return self._branches(step, operands)
            case "scan":
                return self._scan(step, operands)
            case "while":
                return self._while(step, operands)
        return self.run(step.inner[0], operands)

    def _branches(self, step: AnnotatedEquation, operands: list[Any]) -> tuple[list[Any], Tables]:
        index, *arguments = operands
        cases = []
        tables: Tables = {}
        for number, plan in enumerate(step.inner):
            branch = jax.jit(functools.partial(self.run, plan))
            if index is None:
                results, found = branch(arguments)
            else:
                skip = functools.partial(_zeros_like_results, branch)
                results, found = jax.lax.cond(index == number, branch, skip, arguments)
            cases.append(_without_policy(results, step.outputs))
            tables |= found
        return jax.tree.map(lambda *case: jax.lax.select_n(index, *case), *cases), tables

    def _scan(self, step: AnnotatedEquation, operands: list[Any]) -> tuple[list[Any], Tables]:
        first, count = compat.scan_layout(step.equation)

        def advance(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any], Tables]:
            results, tables = self.run(step.inner[0], [*operands[:first], *carry, *row])
            return _without_policy(results[:count], step.carried), results[count:], tables

        start = _without_policy(operands[first : first + count], step.carried)
        options = {name: step.equation.params[name] for name in ("length", "reverse")}
        return self._loop(step, advance, start, operands[first + count :], **options)

    def _loop(
        self,
        step: AnnotatedEquation,
        advance: Any,
        start: list[Any],
        rows: list[Any],
        **options: Any,
    ) -> tuple[list[Any], Tables]:
        """Scan `advance`. A table that is the same at every step is carried, not stacked."""
        advance = jax.jit(advance)
        blank = _zeros_like_results(advance, start, jax.tree.map(lambda x: x[0], rows))[2]
        stacked = self.tabulation.varying(blank, step.loop)

        def body(state: tuple[list[Any], Tables, Any], row: list[Any]) -> Any:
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
            body, (start, steady, True), rows, **options
        )
        return [*end, *outputs], steady | stacked

    def _while(self, step: AnnotatedEquation, operands: list[Any]) -> tuple[list[Any], Tables]:
        for_condition, for_body, start = compat.while_operands(step.equation, operands)
        start, number = _without_policy(start, step.carried), self.tabulation.numbers.get(step)

        @jax.jit
        def body(carry: list[Any]) -> tuple[list[Any], Tables]:
            results, tables = self.run(step.inner[0], [*for_body, *carry])
            return _without_policy(results, step.carried), tables

        def advance(carry: list[Any], _: Any) -> tuple[list[Any], list[Any], Tables]:
            (goes_on,), of_condition = self.run(step.inner[1], [*for_condition, *carry])
            carry, tables = jax.lax.cond(
                goes_on, body, lambda same: (same, _zeros_like_results(body, same)[1]), carry
            )
            return carry, [], tables | of_condition

        if self.lengths is not None and number is not None:
            return self._loop(step, advance, start, [], length=self.lengths[number])

        def goes_on(state: tuple[list[Any], Tables, Any]) -> Any:
            return self.run(step.inner[1], [*for_condition, *state[0]])[0][0]

        def count(state: tuple[list[Any], Tables, Any]) -> tuple[list[Any], Tables, Any]:
            carry, before, steps = state
            carry, _, lengths = advance(carry, None)
            return carry, jax.tree.map(jnp.maximum, before, lengths), steps + 1

        blank = _zeros_like_results(advance, start, None)[2]
        end, lengths, steps = jax.lax.while_loop(goes_on, count, (start, blank, jnp.int32(0)))
        return end, lengths if number is None else lengths | {number: steps}


class Reader:
    """Runs a plan, but reads the results of its tabulated steps from the tables."""

    def __init__(self, tabulation: TableIndex, lengths: Mapping[int, int]) -> None:
        self.tabulation, self.lengths = tabulation, lengths

    def run(self, plan: AnnotatedJaxpr, tables: Tables, *arguments: Any) -> list[Any]:
        return _walk(plan, arguments, functools.partial(self._step, tables))

    def _step(self, tables: Tables, step: AnnotatedEquation, operands: list[Any]) -> list[Any]:
        if not step.holds_tables:
            return compat.bind(step.equation, *operands)
        if not step.inner:
            return tables[self.tabulation.numbers[step]]
        with inlined_from(step.equation):
            return self._opened(tables, step, operands)

    def _opened(self, tables: Tables, step: AnnotatedEquation, operands: list[Any]) -> list[Any]:
        match step.equation.primitive.name:
            case "cond":
                branches = [functools.partial(self.run, plan, tables) for plan in step.inner]
                return jax.lax.switch(operands[0], branches, *operands[1:])
            case "scan":
                return self._scan(step, self.tabulation.within(step, tables), operands)
            case "while":
                return self._while(step, self.tabulation.within(step, tables), operands)
        return self.run(step.inner[0], tables, *operands)

    def _scan(self, step: AnnotatedEquation, tables: Tables, operands: list[Any]) -> list[Any]:
        first, count = compat.scan_layout(step.equation)

        def body(carry: list[Any], now: tuple[list[Any], Tables]) -> tuple[list[Any], list[Any]]:
            row, of_step = now
            results = self.run(step.inner[0], tables | of_step, *operands[:first], *carry, *row)
            return results[:count], results[count:]

        rows = operands[first + count :], self.tabulation.varying(tables, step.loop)
        options = {name: step.equation.params[name] for name in ("length", "reverse", "unroll")}
        end, outputs = jax.lax.scan(body, operands[first : first + count], rows, **options)
        return [*end, *outputs]

    def _while(self, step: AnnotatedEquation, tables: Tables, operands: list[Any]) -> list[Any]:
        for_condition, for_body, start = compat.while_operands(step.equation, operands)

        def advance(carry: list[Any], of_step: Tables) -> tuple[list[Any], None]:
            (goes_on,) = self.run(step.inner[1], tables | of_step, *for_condition, *carry)
            body = functools.partial(self.run, step.inner[0], tables | of_step, *for_body)
            return jax.lax.cond(goes_on, body, lambda *same: list(same), *carry), None

        length = self.lengths[self.tabulation.numbers[step]]
        return jax.lax.scan(advance, start, self.tabulation.varying(tables, step.loop), length)[0]
