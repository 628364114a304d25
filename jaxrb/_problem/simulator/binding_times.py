"""Binding-time analysis (Jones, Gomard and Sestoft, 1993): what each value of a jaxpr depends on.

A dependence is a set of bits: the policy, the scenario, and the step of each enclosing loop. What
lacks the first can be computed before any policy is known.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrb._problem.simulator import compat

POLICY, SCENARIO, OUTERMOST_LOOP = 1, 2, 4

# These give the same bits however they are compiled.
EXACT = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "dynamic_slice"),
    *("concatenate", "stack", "unstack", "copy", "stop_gradient", "optimization_barrier"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n"),
    *("neg", "abs", "max", "min", "clamp"),
    # Equinox needs to see whether the operands of these are batched.
    *("unvmap_any", "unvmap_all", "unvmap_max", "nonbatchable", "select_if_vmap"),
}


def is_exact(equation: compat.Equation) -> bool:
    """Whether an equation's results cannot depend on how it is compiled."""
    name = equation.primitive.name
    if name in ("add", "sub", "mul"):
        return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
    if name == "convert_element_type":
        # XLA may skip a rounding to fewer bits.
        (operand,), new = equation.invars, equation.params["new_dtype"]
        old = operand.aval.dtype
        rounds = jnp.issubdtype(old, jnp.inexact) and new != old
        return isinstance(operand, compat.Literal) or not rounds
    return name in EXACT


@dataclass(eq=False)
class Operation:
    """An equation, with its binding times."""

    equation: compat.Equation
    outputs: list[int]
    """The dependence of each result."""
    tabulated: int | None = None
    """If the results are computed once and kept in a table: what that table varies with."""
    inner: list["Block"] = field(default_factory=list)
    """A call's jaxpr, each branch, or a loop's body and then its condition."""
    loop: int = 0
    """For a loop, the bit that stands for its step."""
    carried: list[int] = field(default_factory=list)
    """For a loop, the dependence of each carried value."""

    @functools.cached_property
    def holds_tables(self) -> bool:
        return self.tabulated is not None or any(inner.holds_tables for inner in self.inner)


@dataclass(eq=False)
class Block:
    """A jaxpr, with the dependence of each of its results."""

    jaxpr: compat.Jaxpr
    constants: list[Array]
    operations: list[Operation]
    outputs: list[int]

    @property
    def holds_tables(self) -> bool:
        return any(op.holds_tables for op in self.operations)

    def with_nested(self) -> Iterable[Operation]:
        for op in self.operations:
            yield op
            for inner in op.inner:
                yield from inner.with_nested()


def annotate(
    closed: object, inputs: Sequence[int], control: int = 0, loop: int = OUTERMOST_LOOP
) -> Block:
    """`control` is what decides whether the jaxpr runs at all, and `loop` the first free bit."""
    jaxpr, constants = compat.opened(closed)
    known = dict.fromkeys(jaxpr.constvars, 0) | dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[compat.Atom]) -> list[int]:
        return [0 if isinstance(atom, compat.Literal) else known[atom] for atom in atoms]

    operations = []
    for equation in jaxpr.eqns:
        operations.append(_operation(equation, read(equation.invars), control, loop))
        known.update(zip(equation.outvars, operations[-1].outputs, strict=True))
    return Block(jaxpr, constants, operations, read(jaxpr.outvars))


def _union(dependences: Iterable[int]) -> int:
    return functools.reduce(operator.or_, dependences, 0)


def _operation(
    equation: compat.Equation, operands: list[int], control: int, loop: int
) -> Operation:
    name, everything, count = equation.primitive.name, _union(operands), len(equation.outvars)
    # A callback behind a guard may be there to raise an error, so it must stay behind the guard.
    if equation.effects or (control & POLICY and _calls_back(equation)):
        everything |= POLICY
    if not everything & POLICY:
        table = None if is_exact(equation) else (everything | control) & ~POLICY
        return Operation(equation, [everything] * count, table)
    if not any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in equation.invars):
        if (called := compat.called(equation)) is not None:
            inner = annotate(called, operands, control, loop)
            return Operation(equation, inner.outputs, inner=[inner])
        if name == "cond":
            return _branches(equation, operands, control, loop)
        if name == "scan" and equation.params["length"]:
            return _scan(equation, operands, control, loop)
        if name == "while" and (op := _while(equation, operands, control, loop)):
            return op
    return Operation(equation, [everything] * count)


def _calls_back(equation: compat.Equation) -> bool:
    return any(e.primitive.name == "pure_callback" for e in compat.with_nested(equation))


def _branches(equation: compat.Equation, operands: list[int], control: int, loop: int) -> Operation:
    index, *arguments = operands
    branches = [annotate(b, arguments, control | index, loop) for b in equation.params["branches"]]
    cases = zip(*(inner.outputs for inner in branches), strict=True)
    return Operation(equation, [index | _union(case) for case in cases], inner=branches)


def _scan(equation: compat.Equation, operands: list[int], control: int, loop: int) -> Operation:
    first, count = compat.scan_layout(equation)
    carried = [bits | loop for bits in operands[first : first + count]]
    rows = [bits | loop for bits in operands[first + count :]]
    while True:
        inputs = [*operands[:first], *carried, *rows]
        body = annotate(equation.params["jaxpr"], inputs, control, 2 * loop)
        after = list(map(operator.or_, carried, body.outputs))
        if after == carried:
            outputs = [bits & ~loop for bits in (*carried, *body.outputs[count:])]
            return Operation(equation, outputs, inner=[body], loop=loop, carried=carried)
        carried = after


def _while(
    equation: compat.Equation, operands: list[int], control: int, loop: int
) -> Operation | None:
    """None if the policy decides how long the loop runs."""
    parameters = equation.params
    for_condition, for_body, start = compat.while_operands(equation, operands)
    carried = [bits | loop for bits in start]
    while True:
        condition = annotate(parameters["cond_jaxpr"], for_condition + carried, control, 2 * loop)
        (length,) = condition.outputs
        if length & POLICY:
            return None
        guard = control | length & ~loop
        body = annotate(parameters["body_jaxpr"], for_body + carried, guard, 2 * loop)
        after = [old | new | length for old, new in zip(carried, body.outputs, strict=True)]
        if after == carried:
            outputs = [bits & ~loop for bits in carried]
            return Operation(equation, outputs, inner=[body, condition], loop=loop, carried=carried)
        carried = after
