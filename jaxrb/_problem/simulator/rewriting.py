"""Rewrites of a jaxpr that keep its meaning, and protect it from the user and from the compiler."""

import copy
from collections.abc import Callable
from typing import TypeGuard, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import primitives
from jaxtyping import Array, ArrayLike

from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.compat import Closed
from jaxrb._problem.simulator.lookups import by_rows

# XLA merges chains of these by the laws of real numbers: a / x / x becomes a / (x * x).
REARRANGED = {
    *("add", "sub", "mul", "div", "dot_general", "pow", "integer_pow", "square"),
    *("exp", "exp2", "log", "log2", "sqrt", "rsqrt", "cbrt", "logistic"),
}


def is_key(value: object) -> TypeGuard[Array]:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def private_copy(value: ArrayLike) -> Array:
    """On the device. Even a JAX array may share a NumPy array's memory, or be deleted later."""
    if isinstance(value, jax.Array):
        if is_key(value) or not getattr(value, "is_fully_addressable", True):
            return value.copy()
        if value.weak_type:
            return jax.device_put(value, may_alias=False)
    return jax.device_put(np.array(value))


def with_private_arrays(jaxpr: Closed) -> Closed:
    """The jaxpr with copies of all its arrays, those in nested calls and loops included."""

    def atom(variable: compat.Atom) -> compat.Atom:
        if isinstance(variable, compat.Literal) and hasattr(variable.val, "__array__"):
            return compat.Literal(copy.deepcopy(variable.val), variable.aval)
        return variable

    def with_copies(closed: object, equations: list[compat.Equation]) -> object:
        inner, constants = compat.opened(closed)
        equations = [e.replace(invars=list(map(atom, e.invars))) for e in equations]
        outputs, constants = list(map(atom, inner.outvars)), list(map(private_copy, constants))
        return compat.rebuilt(closed, equations, outputs, constants)

    return _inside_out(jaxpr, with_copies, {})


def fenced(jaxpr: Closed) -> Closed:
    """The jaxpr with each arithmetic result rounded to the precision that it has anyway.

    That costs no instruction, but the compiler's algebra does not see through it. A rearranged
    formula may overflow where the written one, which is the one that proofs enclose, does not.
    """

    def with_fence(equation: compat.Equation) -> list[compat.Equation]:
        if _is_slow_lookup(equation):
            return [by_rows(equation)]
        if equation.primitive.name not in REARRANGED:
            return [equation]
        dtype = equation.outvars[0].aval.dtype
        if dtype not in (jnp.float32, jnp.float64):
            return [equation]
        bits = {"exponent_bits": jnp.finfo(dtype).nexp, "mantissa_bits": jnp.finfo(dtype).nmant}
        return compat.followed_by(equation, primitives.reduce_precision_p, **bits)

    return replaced(jaxpr, with_fence)


def replaced(jaxpr: Closed, new: Callable[[compat.Equation], list[compat.Equation]]) -> Closed:
    """The jaxpr with others in the place of each equation, in nested calls and loops too."""

    def edit(closed: object, equations: list[compat.Equation]) -> object:
        inner, constants = compat.opened(closed)
        equations = [part for equation in equations for part in new(equation)]
        return compat.rebuilt(closed, equations, inner.outvars, constants)

    return _inside_out(jaxpr, edit, {})


def _is_slow_lookup(equation: compat.Equation) -> bool:
    if equation.primitive.name != "dynamic_slice":
        return False
    table = equation.invars[0].aval
    return table.size > 1 and table.dtype in (jnp.float32, jnp.float64)


def _inside_out(
    value: Closed, edit: Callable[[object, list[compat.Equation]], object], done: dict[int, object]
) -> Closed:
    """Apply `edit(jaxpr, equations)` to every jaxpr in a value, the innermost first."""
    if isinstance(value, tuple) and any(map(compat.is_jaxpr, value)):
        items = [_inside_out(item, edit, done) for item in value]
        return cast(Closed, getattr(type(value), "_make", tuple)(items))
    if not compat.is_jaxpr(value):
        return value
    if id(value) not in done:
        equations = [
            e.replace(params={name: _inside_out(x, edit, done) for name, x in e.params.items()})
            for e in compat.opened(value)[0].eqns
        ]
        done[id(value)] = edit(value, equations)
    return cast(Closed, done[id(value)])
