"""What each value of a jaxpr depends on, and so which work can be done before any policy is known.

A dependence is a set of bits: the policy, the scenario, and the step of each enclosing loop.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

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
class AnnotatedEquation:
    """One equation of a plan."""

    equation: compat.Equation
    outputs: list[int]
    """The dependence of each result."""
    tabulated: int | None = None
    """If the results are computed once and kept in a table: what that table varies with."""
    inner: list["AnnotatedJaxpr"] = field(default_factory=list)
    """The plans of a call, of each branch, or of a loop's body and then its condition."""
    loop: int = 0
    """For a loop, the bit that stands for its step."""
    carried: list[int] = field(default_factory=list)
    """For a loop, the dependence of each carried value."""

    @functools.cached_property
    def holds_tables(self) -> bool:
        return self.tabulated is not None or any(plan.holds_tables for plan in self.inner)


@dataclass(eq=False)
class AnnotatedJaxpr:
    """A jaxpr, with the dependence of each of its results."""

    jaxpr: compat.Jaxpr
    constants: list[Any]
    steps: list[AnnotatedEquation]
    outputs: list[int]

    @property
    def holds_tables(self) -> bool:
        return any(step.holds_tables for step in self.steps)

    def all_steps(self) -> Iterable[AnnotatedEquation]:
        for step in self.steps:
            yield step
            for plan in step.inner:
                yield from plan.all_steps()


def annotate(
    closed: Any, inputs: Sequence[int], control: int = 0, loop: int = OUTERMOST_LOOP
) -> AnnotatedJaxpr:
    """`control` is what decides whether the jaxpr runs at all, and `loop` the first free bit."""
    jaxpr, constants = compat.opened(closed)
    known = dict.fromkeys(jaxpr.constvars, 0) | dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[int]:
        return [0 if isinstance(atom, compat.Literal) else known[atom] for atom in atoms]

    steps = []
    for equation in jaxpr.eqns:
        steps.append(_step(equation, read(equation.invars), control, loop))
        known.update(zip(equation.outvars, steps[-1].outputs, strict=True))
    return AnnotatedJaxpr(jaxpr, constants, steps, read(jaxpr.outvars))


def _union(dependences: Iterable[int]) -> int:
    return functools.reduce(operator.or_, dependences, 0)


def _step(
    equation: compat.Equation, operands: list[int], control: int, loop: int
) -> AnnotatedEquation:
    name, everything, count = equation.primitive.name, _union(operands), len(equation.outvars)
    # A callback behind a guard may be there to raise an error, so it must stay behind the guard.
    if equation.effects or (control & POLICY and _calls_back(equation)):
        everything |= POLICY
    if not everything & POLICY:
        table = None if is_exact(equation) else (everything | control) & ~POLICY
        return AnnotatedEquation(equation, [everything] * count, table)
    if not any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in equation.invars):
        if (called := compat.called(equation)) is not None:
            plan = annotate(called, operands, control, loop)
            return AnnotatedEquation(equation, plan.outputs, inner=[plan])
        if name == "cond":
            return _branches(equation, operands, control, loop)
        if name == "scan" and equation.params["length"]:
            return _scan(equation, operands, control, loop)
        if name == "while" and (step := _while(equation, operands, control, loop)):
            return step
    return AnnotatedEquation(equation, [everything] * count)


def _calls_back(equation: compat.Equation) -> bool:
    return any(e.primitive.name == "pure_callback" for e in compat.with_nested(equation))


def _branches(
    equation: compat.Equation, operands: list[int], control: int, loop: int
) -> AnnotatedEquation:
    index, *arguments = operands
    plans = [annotate(b, arguments, control | index, loop) for b in equation.params["branches"]]
    cases = zip(*(plan.outputs for plan in plans), strict=True)
    return AnnotatedEquation(equation, [index | _union(case) for case in cases], inner=plans)


def _scan(
    equation: compat.Equation, operands: list[int], control: int, loop: int
) -> AnnotatedEquation:
    first, count = compat.scan_layout(equation)
    carried = [bits | loop for bits in operands[first : first + count]]
    rows = [bits | loop for bits in operands[first + count :]]
    while True:
        inputs = [*operands[:first], *carried, *rows]
        body = annotate(equation.params["jaxpr"], inputs, control, 2 * loop)
        after = list(map(operator.or_, carried, body.outputs))
        if after == carried:
            outputs = [bits & ~loop for bits in (*carried, *body.outputs[count:])]
            return AnnotatedEquation(equation, outputs, inner=[body], loop=loop, carried=carried)
        carried = after


def _while(
    equation: compat.Equation, operands: list[int], control: int, loop: int
) -> AnnotatedEquation | None:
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
            return AnnotatedEquation(
                equation, outputs, inner=[body, condition], loop=loop, carried=carried
            )
        carried = after
