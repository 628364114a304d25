"""The maxima at the end of a program, with the pieces that lose as well as the one that wins.

An optimum is where pieces tie, and a gradient only shows the winner. Near a policy, a result is

    value + the sum over its terms of max(gaps),

where a gap is a piece less its term, so that the largest is zero at the policy itself.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, ArrayLike, Float

from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.program import Program

# So many operations of one result are looked into. An unrolled loop would have no end of them.
MAX_VISITS = 128
SHORT_AXIS = 4
# 1 for a maximum, and -1 for a minimum.
EXTREMA = {"max": 1, "reduce_max": 1, "abs": 1, "min": -1, "reduce_min": -1}
Binary = Callable[[ArrayLike, ArrayLike], Array]
SCALINGS: dict[str, Binary] = {"mul": jnp.multiply, "div": jnp.divide}
SUMS: dict[str, Binary] = {"add": jnp.add, "sub": jnp.subtract}
RELABELLINGS = {"reshape", "squeeze", "convert_element_type", "copy"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entries:
    """Of one result: its value, and the gaps of each of its terms."""

    values: Float[Array, "*scenarios"]
    gaps: list[Float[Array, "terms pieces *scenarios"]]
    has_floor: bool = field(metadata={"static": True})
    """Whether a piece is a constant, as in a hinge."""

    def stacked(self) -> Float[Array, "*batch entries scenarios"]:
        *batch, count = self.values.shape
        parts = (x.reshape(*batch, -1, count) for x in (self.values, *self.gaps))
        return jnp.concatenate(list(parts), axis=-2, dtype=self.values.dtype)


class Expression(NamedTuple):
    """A value, and the operation that gave it."""

    value: Array
    operation: str = ""
    operands: tuple["Expression", ...] = ()
    axes: tuple[int, ...] = ()
    sides: frozenset[int] = frozenset()
    """Whether a maximum (1) or a minimum (-1) shows through in it."""
    moves: bool = False
    """Whether it depends on the policy."""

    def links(self) -> list[tuple[int, int]]:
        """The operands whose extrema show through, each with -1 if that turns them over."""
        if self.operation in SUMS:
            return [(0, 1), (1, 1 if self.operation == "add" else -1)]
        if self.operation == "mul":
            return [(0, _sign(self.operands[1])), (1, _sign(self.operands[0]))]
        if self.operation == "div":
            return [(0, _sign(self.operands[1]))]
        if self.operation in RELABELLINGS or self.operation in ("neg", "reduce_sum"):
            return [(0, -1 if self.operation == "neg" else 1)]
        return []


def _sign(factor: Expression) -> int:
    """A factor that is not known yet counts as positive. If it is not, its gaps are positive."""
    return -1 if not isinstance(factor.value, jax.Array) and np.all(factor.value < 0) else 1


def _node(
    value: Array, operation: str, operands: Sequence[Expression], axes: Sequence[int] = ()
) -> Expression:
    moves = any(operand.moves for operand in operands)
    node = Expression(value, operation, tuple(operands), tuple(axes), moves=moves)
    sides = {EXTREMA[operation]} if operation in EXTREMA else set()
    sides.update(sign * side for place, sign in node.links() for side in operands[place].sides)
    if not sides or not jnp.issubdtype(value.dtype, jnp.floating) or not value.size:
        return Expression(value, moves=moves)
    return node._replace(sides=frozenset(sides))


def with_gaps(program: Program, policy: Array, *scenario: Array) -> list[Entries]:
    """For each scalar result."""
    fixed = map(Expression, [*program.constants, *program.parameters])
    inputs = [*fixed, Expression(policy, moves=True), *map(Expression, scenario)]
    found = []
    for result in _run(program.graph.jaxpr, inputs):
        traversal = _Traversal()
        gaps = traversal.terms(result, 1, 1.0)
        found.append(Entries(result.value, gaps, traversal.has_met_floor))
    return found


def _run(jaxpr: compat.Jaxpr, inputs: list[Expression]) -> list[Expression]:
    found = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[compat.Atom]) -> list[Expression]:
        return [Expression(x.val) if isinstance(x, core.Literal) else found[x] for x in atoms]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, read(equation.invars)
        if name == "jit":
            inner, constants = compat.opened(compat.called(equation))
            results = _run(inner, [*map(Expression, constants), *operands])
        elif name == "scan" and (running := _running_extrema(equation)):
            results = _scan(equation, operands, running)
        else:
            values = _computed(equation, [operand.value for operand in operands])
            name = "" if equation.params.get("dimensions") and name == "reshape" else name
            axes = equation.params["axes"] if name in ("reduce_max", "reduce_min") else ()
            results = [_node(value, name, operands, axes) for value in values]
        found.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _computed(equation: compat.Equation, operands: list[Array]) -> list[Array]:
    """On a CPU, a sum along a short axis is many times quicker term by term."""
    if equation.primitive.name == "reduce_sum" and len(axes := equation.params["axes"]) == 1:
        (operand,), (axis,) = operands, axes
        if 0 < operand.shape[axis] <= SHORT_AXIS:
            return [functools.reduce(jnp.add, jnp.unstack(operand, axis=axis))]
    return compat.bind(equation, *operands)


def _running_extrema(scan: compat.Equation) -> dict[int, tuple[str, compat.Atom]]:
    """By place in the carry: "max" or "min", and the variable that each step folds into it."""
    body, (first, count) = compat.opened(scan.params["jaxpr"])[0], compat.scan_layout(scan)
    found = {}
    for equation in body.eqns:
        for place in range(count if equation.primitive.name in ("max", "min") else 0):
            others = [x for x in equation.invars if x is not body.invars[first + place]]
            if body.outvars[place] is equation.outvars[0] and len(others) == 1:
                found[place] = equation.primitive.name, others[0]
    return {
        i: pair for i, pair in found.items() if pair[1].aval.shape == body.outvars[i].aval.shape
    }


def _scan(
    equation: compat.Equation,
    operands: list[Expression],
    running: dict[int, tuple[str, compat.Atom]],
) -> list[Expression]:
    """The loop, with what it folds into running extrema stored step by step."""
    (first, count), options = compat.scan_layout(equation), equation.params
    body, constants = compat.opened(options["jaxpr"])
    body = compat.with_outputs(body, [*body.outvars, *(folded for _, folded in running.values())])
    values = [operand.value for operand in operands]

    def advance(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = compat.evaluate(body, constants, *values[:first], *carry, *row)
        return results[:count], results[count:]

    start, rows = values[first : first + count], values[first + count :]
    carry, stored = jax.lax.scan(advance, start, rows, options["length"], options["reverse"])
    results = [_node(value, "scan", operands) for value in [*carry, *stored]]
    results, stacks = results[: -len(running)], results[-len(running) :]
    for (place, (name, _)), stack in zip(running.items(), stacks, strict=True):
        reduced = _node(carry[place], f"reduce_{name}", [stack], [0])
        results[place] = _node(carry[place], name, [operands[first + place], reduced])
    return results


class _Traversal:
    """A walk back from one result. `side` is 1 where a node raises it, and else -1."""

    def __init__(self) -> None:
        self.visits, self.has_met_floor = 0, False

    def _enters(self, node: Expression, side: int) -> bool:
        self.visits += side in node.sides
        return side in node.sides and self.visits <= MAX_VISITS

    def terms(self, node: Expression, side: int, scale: Array | float) -> list[Array]:
        """The gaps of the sum of `scale * node`."""
        if not self._enters(node, side):
            return []
        if node.operation in EXTREMA:
            pieces = jnp.concatenate(self.pieces(node, side), axis=-1)
            gaps = (pieces - node.value[..., None]) * jnp.asarray(scale)[..., None]
            return [gaps.reshape(-1, gaps.shape[-1])]
        found = []
        for place, sign in node.links():
            operand, inner = node.operands[place], scale
            if node.operation in SCALINGS:
                inner = SCALINGS[node.operation](scale, node.operands[1 - place].value)
            elif sign < 0:
                inner = -scale
            if jnp.shape(operand.value) == node.value.shape or not jnp.ndim(inner):
                found += self.terms(operand, side * sign, inner)
        return found

    def pieces(self, node: Expression, side: int) -> list[Array]:
        """Arrays with one more axis, whose extremum along it is the node's value."""
        whole, operands = [jnp.asarray(node.value)[..., None]], node.operands
        if node.operation == "reduce_sum" or not self._enters(node, side):
            self.has_met_floor |= not node.moves
            return whole
        shape = node.value.shape
        if node.operation == "abs":
            return [jnp.stack([operands[0].value, -operands[0].value], axis=-1)]
        if node.operation in ("max", "min"):
            parts = [part for operand in operands for part in self.pieces(operand, side)]
            return [jnp.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
        if node.operation in EXTREMA:
            ends = range(-len(node.axes), 0)
            parts = self.pieces(operands[0], side)
            return [jnp.moveaxis(part, node.axes, ends).reshape(*shape, -1) for part in parts]
        place, sign = next(x for x in node.links() if side * x[1] in operands[x[0]].sides)
        return list(map(_redone(node, place), self.pieces(operands[place], side * sign)))


def _redone(node: Expression, place: int) -> Callable[[Array], Array]:
    """The node's operation, applied to pieces of one operand."""
    if node.operation == "neg":
        return jnp.negative
    if node.operation in RELABELLINGS:
        return lambda part: part.reshape(*node.value.shape, -1).astype(node.value.dtype)
    apply = (SCALINGS | SUMS)[node.operation]
    other = jnp.asarray(node.operands[1 - place].value)[..., None]
    return lambda part: apply(other, part) if place else apply(part, other)
