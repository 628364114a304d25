"""Continuous library functions whose own code branches, and is better enclosed as a whole.

Step by step, `hypot` would stay unknown at the origin and `interp` wide at every knot.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrb.bounds.enclosure import arithmetic, discrete, functions
from jaxrb.bounds.enclosure.forms import (
    Form,
    combine,
    eps,
    forget,
    is_abstract,
    lift,
    loosen,
    middle,
    outward,
    tight,
    tiny,
)
from jaxrb.oracle import compat


def recognise(equation: compat.Equation, operands: Sequence[Any]) -> Callable[..., Form] | None:
    """The rule for a call to one of these functions, if that is what the equation is."""
    name = equation.params["name"] if equation.primitive.name == "jit" else None
    if name == "hypot" and len(operands) == 2 and _is_call_of(jnp.hypot, equation):
        dtype = equation.outvars[0].aval.dtype
        return lambda *sides: _hypot(*(discrete.convert(lift(side), dtype) for side in sides))
    table_is_known = len(operands) == 3 and not any(map(is_abstract, operands[1:]))
    if name == "_interp" and table_is_known and _is_call_of(jnp.interp, equation):
        dtype = equation.outvars[0].aval.dtype
        if all(jnp.result_type(operand, dtype) == dtype for operand in operands[1:]):
            return lambda x, *table: _interp(
                discrete.convert(x, dtype), *(column.astype(dtype) for column in table)
            )
    return None


def _is_call_of(function: Callable[..., Array], equation: compat.Equation) -> bool:
    """A name proves nothing, since a user's function may have it too: compare the code."""
    avals: list[Any] = [atom.aval for atom in equation.invars]
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    try:
        call = compat.opened(jax.make_jaxpr(lambda *x: function(*x))(*shapes))[0].eqns[-1]
    except (TypeError, ValueError):
        return False
    ours, theirs = (compat.opened(e.params["jaxpr"])[0] for e in (call, equation))
    return _code(ours) == _code(theirs)


def _code(jaxpr: compat.Jaxpr) -> str:
    # Removing dead code, as the oracle does, rewrites nested calls.
    return str(compat.keep_outputs(jaxpr, [True] * len(jaxpr.outvars))[0])


def _hypot(x: Any, y: Any) -> Form:
    square = arithmetic.add(functions.integer_power(x, 2), functions.integer_power(y, 2))
    return loosen(functions.smooth(functions.SMOOTH["sqrt"], square), 4 * eps(square.lo))


def _interp(x: Any, knots: Array, heights: Array) -> Form:
    """A piecewise linear function strays furthest from any line at an end or at a knot."""
    a = tight(x)
    ends = jnp.stack([a.lo, a.hi], -1)
    at_ends = jnp.interp(ends, knots, heights)
    inside = (ends[..., :1] < knots) & (knots < ends[..., 1:])
    points = jnp.concatenate([ends, jnp.where(inside, knots, ends[..., :1])], -1)
    values = jnp.concatenate([at_ends, jnp.where(inside, heights, at_ends[..., :1])], -1)
    # Our evaluation and the program's each round five times, in terms up to twice a height.
    noise = 12 * eps(a.lo) * jnp.abs(heights).max() + tiny(a.lo)
    lo, hi = outward(values.min(-1), values.max(-1), noise, noise, False, False)
    slope = jnp.where(a.hi > a.lo, (at_ends[..., 1] - at_ends[..., 0]) / (a.hi - a.lo), 0)
    residuals = values - slope[..., None] * points
    offset, slack = middle(residuals.min(-1), residuals.max(-1))
    slack += noise + 4 * eps(lo) * (jnp.abs(slope) * jnp.maximum(-a.lo, a.hi) + jnp.abs(offset))
    # `interp` treats closer knots as a step, and unsorted ones have no meaning.
    steps = jnp.diff(knots)
    regular = ((steps > 2 * eps(lo) ** 2) & jnp.isfinite(steps)).all()
    regular &= jnp.isfinite(2 * heights).all()
    return forget(a.unknown | ~regular, combine(lo, hi, [(slope, a)], offset, slack))
