"""An interpreter of jaxprs, which inlines their calls and branches, and unrolls their loops.

It is a generator that pauses after each equation, so that a search can keep to its deadline.
"""

import collections
import functools
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar, cast

import numpy as np
from jax.core import ShapedArray
from jax.extend import core

from jaxrb._problem.simulator import compat
from jaxrb._proofs.lowering import idioms, primitives
from jaxrb._proofs.lowering.builder import GraphBuilder, each
from jaxrb._proofs.lowering.graph import Origin, TooLarge
from jaxrb._proofs.lowering.parameters import CONTROL, objection
from jaxrb._proofs.refusals import Unsupported

Arrays = list[np.ndarray]
Lowering = Generator[None, None, Arrays]
_Source = TypeVar("_Source")
_Made = TypeVar("_Made")
# A loop with fewer steps is too short to make its errors grow.
LONG_LOOP = 8
MAX_EQUATIONS = 5_000_000


class Interpreter:
    def __init__(self, builder: GraphBuilder) -> None:
        self.builder, self.graph = builder, builder.graph
        # Rules, constants and literals, by the identity of what they were made from.
        self._made: dict[tuple[int, str], tuple[object, object]] = {}
        self._callers: Origin = ()
        self._count = 0

    def _once(self, source: _Source, purpose: str, make: Callable[[_Source], _Made]) -> _Made:
        key = id(source), purpose
        if key not in self._made:
            self._made[key] = source, make(source)
        return cast(_Made, self._made[key][1])

    def call(self, closed: object, arguments: Sequence[np.ndarray]) -> Lowering:
        jaxpr, constants = compat.opened(closed)
        known = [self._once(constant, "constant", self.builder.known) for constant in constants]
        return self.run(jaxpr, [*known, *arguments])

    def run(self, jaxpr: compat.Jaxpr, arguments: Sequence[np.ndarray]) -> Lowering:
        """The arguments start with the constants."""
        found = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))
        step_starts = self._once(jaxpr, "steps", _starts_of_unrolled_steps)

        def read(atoms: Sequence[compat.Atom]) -> Arrays:
            return [
                self._once(x, "literal", self._literal) if type(x) is core.Literal else found[x]
                for x in atoms
            ]

        for number, equation in enumerate(jaxpr.eqns):
            if number in step_starts:
                self.graph.step_ends.append(len(self.graph.nodes))
            if equation.outvars:
                results = yield from self._equation(equation, read(equation.invars))
                found.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _literal(self, literal: core.Literal) -> np.ndarray:
        if isinstance(literal.val, bool | int | float):
            return self.builder.known(
                np.asarray(literal.val, cast(ShapedArray, literal.aval).dtype)
            )
        return self.builder.known(literal.val)

    def _equation(self, equation: compat.Equation, operands: Arrays) -> Lowering:
        callers, self._count = self._callers, self._count + 1
        if self._count > MAX_EQUATIONS:
            raise TooLarge(f"a program of more than {MAX_EQUATIONS:,} steps")
        self._callers = self.graph.origin = (*callers, equation)
        self.graph.primitive = equation.primitive.name
        try:
            rule = self._once(equation, "rule", self._rule)
            results = rule(*operands)
            if isinstance(results, Generator):
                results = yield from results
            elif self._count % 16 == 0:
                yield
        except TooLarge:
            raise
        except Unsupported as refusal:
            self.graph.origin = self._callers
            read = (x for operand in operands for x in operand.ravel().tolist())
            node = self.graph.refused(str(refusal), read)
            results = [np.full(x.aval.shape, node) for x in equation.outvars]
        self._callers = callers
        return results if isinstance(results, list) else [results]

    def _rule(self, equation: compat.Equation) -> Callable[..., np.ndarray | Arrays | Lowering]:
        name, builder = equation.primitive.name, self.builder
        if name not in CONTROL:
            shapes = [variable.aval.shape for variable in equation.outvars]
            if all(0 in shape for shape in shapes):
                return lambda *_: [np.empty(shape, int) for shape in shapes]
            return primitives.rule_for(builder, equation)
        if reason := objection(equation):
            raise Unsupported(reason)
        if (called := compat.called(equation)) is not None:
            return functools.partial(self._call, called, idioms.shortcut_for(builder, equation))
        match name:
            case "cond":
                return functools.partial(self._branches, equation)
            case "scan":
                return functools.partial(self._scan, equation)
            case "while":
                return functools.partial(self._while, equation)
            case "custom_linear_solve":
                lengths, solve = equation.params["const_lengths"], equation.params["jaxprs"].solve
                first = lengths.matvec + lengths.vecmat
                return lambda *x: self.call(
                    solve, x[first : first + lengths.solve] + x[sum(lengths) :]
                )
            case "unvmap_any" | "unvmap_all" | "unvmap_max":
                return functools.partial(
                    idioms.across_the_batch, builder, min if name == "unvmap_all" else max
                )
            case "select_if_vmap":
                scalars = builder.of(equation.outvars[0].aval.dtype)
                return functools.partial(each, functools.partial(idioms.select_if_batched, scalars))
        return functools.partial(self._call, compat.expanded(equation), None)

    def _call(
        self, called: object, shortcut: idioms.Shortcut | None, *operands: np.ndarray
    ) -> np.ndarray | Lowering:
        result = shortcut(*operands) if shortcut else None
        return self.call(called, operands) if result is None else result

    def _branches(
        self, equation: compat.Equation, index: np.ndarray, *operands: np.ndarray
    ) -> Lowering:
        branches, number = equation.params["branches"], index.item()
        if (constant := self.graph.constant(number)) is not None:
            return (
                yield from self.call(
                    branches[min(max(int(constant), 0), len(branches) - 1)], operands
                )
            )
        cases = []
        for branch in branches:
            cases.append((yield from self.call(branch, operands)))
        return [
            self._picked(x.aval, number, options)
            for x, *options in zip(equation.outvars, *cases, strict=True)
        ]

    def _picked(self, aval: compat.Aval, number: int, options: Arrays) -> np.ndarray:
        """Two cases are a selection, which keeps what they have in common."""
        if all(np.array_equal(options[0], option) for option in options):
            return options[0]
        try:
            scalars = self.builder.of(aval.dtype)
        except Unsupported as refusal:
            return self.builder.refused(str(refusal), aval.shape)
        if len(options) == 2:
            second = self.builder.indices.less(self.graph.zero, number)
            return each(lambda no, yes: scalars.select(second, yes, no), *options)
        return each(lambda *cases: scalars.pick(number, cases), *options)

    def _scan(self, equation: compat.Equation, *operands: np.ndarray) -> Lowering:
        (first, count), length = compat.scan_layout(equation), equation.params["length"]
        carry, rows = list(operands[first : first + count]), operands[first + count :]
        stacked = [np.empty(variable.aval.shape, int) for variable in equation.outvars[count:]]
        for step in range(length)[:: -1 if equation.params["reverse"] else 1]:
            arguments = [*operands[:first], *carry, *(row[step, ...] for row in rows)]
            results = yield from self.call(equation.params["jaxpr"], arguments)
            carry = results[:count]
            for stack, result in zip(stacked, results[count:], strict=True):
                stack[step] = result
            if length >= LONG_LOOP:
                self.graph.step_ends.append(len(self.graph.nodes))
        return [*carry, *stacked]

    def _while(self, equation: compat.Equation, *operands: np.ndarray) -> Lowering:
        for_condition, for_body, carry = compat.while_operands(equation, list(operands))
        for step in range(MAX_EQUATIONS):
            (flag,) = yield from self.call(equation.params["cond_jaxpr"], for_condition + carry)
            if flag >= 0:
                raise Unsupported("while, with a condition that depends on the policy")
            if flag == self.graph.zero:
                break
            after = yield from self.call(equation.params["body_jaxpr"], for_body + carry)
            pairs = zip(equation.outvars, carry, after, strict=True)
            carry = (
                after
                if flag == self.graph.one
                else [self._picked(x.aval, flag.item(), both) for x, *both in pairs]
            )
            if step >= LONG_LOOP:
                self.graph.step_ends.append(len(self.graph.nodes))
        return carry


def _starts_of_unrolled_steps(jaxpr: compat.Jaxpr) -> set[int]:
    """A Python loop shows in equations that come from the same place in the code."""
    if len(jaxpr.eqns) < 2 * LONG_LOOP:
        return set()
    occurrences = collections.defaultdict(list)
    for number, equation in enumerate(jaxpr.eqns):
        occurrences[equation.primitive, compat.position(equation)].append(number)
    starts: set[int] = set()
    for numbers in occurrences.values():
        if len(numbers) >= LONG_LOOP and numbers[0] > max(starts, default=-1) + (
            numbers[1] - numbers[0] if starts else 0
        ):
            starts.update(numbers)
    return starts
