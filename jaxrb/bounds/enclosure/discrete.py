"""Booleans and integers that depend on the policy, and conversions between types."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxrb.bounds.enclosure import arithmetic
from jaxrb.bounds.enclosure.forms import (
    Form,
    Range,
    UnsupportedOperation,
    choose,
    eps,
    from_interval,
    lift,
    loosen,
    tight,
    tiny,
)

Operation = Callable[..., Array]


def anything(like: Array) -> Range:
    if like.dtype == jnp.bool:
        return Range(jnp.zeros_like(like), jnp.ones_like(like))
    limits = jnp.iinfo(like.dtype)
    return Range(jnp.full_like(like, limits.min), jnp.full_like(like, limits.max))


def rising(operation: Operation, *operands: Any) -> Range:
    """An operation that never falls when an operand rises, and cannot overflow."""
    ranges = [lift(operand) for operand in operands]
    return Range(operation(*(r.lo for r in ranges)), operation(*(r.hi for r in ranges)))


def _unless_wrapped(result: Range, low: Array, high: Array) -> Range:
    """The result, where float estimates of its ends show that it did not overflow."""
    limits = jnp.iinfo(result.lo.dtype)
    fits = (low >= float(limits.min) / 2) & (high <= float(limits.max) / 2)
    return choose(fits, result, anything(result.lo))


def summed(operation: Operation, *operands: Any) -> Range:
    ranges = [lift(operand) for operand in operands]
    low = operation(*(jnp.minimum(r.lo, 0).astype(jnp.float32) for r in ranges))
    high = operation(*(jnp.maximum(r.hi, 0).astype(jnp.float32) for r in ranges))
    return _unless_wrapped(rising(operation, *ranges), low, high)


def at_corners(operation: Operation, x: Any, y: Any) -> Range:
    """A difference or a product, whose extremes are at the corners."""

    def extremes(dtype: Any) -> Range:
        values = [operation(a.astype(dtype), b.astype(dtype)) for a in lift(x) for b in lift(y)]
        return Range(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))

    return _unless_wrapped(extremes(lift(x).lo.dtype), *extremes(jnp.float32))


def if_constant(operation: Operation, *operands: Any) -> Range:
    """Any elementwise operation: exact where its operands are constant over the box."""
    ranges = [lift(operand) for operand in operands]
    constant = functools.reduce(jnp.logical_and, [r.lo == r.hi for r in ranges])
    value = operation(*(r.lo for r in ranges))
    return choose(constant, Range(value, value), anything(value))


def negate(x: Range) -> Range:
    return at_corners(jnp.subtract, jnp.zeros_like(x.lo), x)


def absolute(x: Range) -> Range:
    magnitude = rising(jnp.maximum, x, negate(x))
    # The most negative integer is its own absolute value.
    wraps = x.lo == jnp.iinfo(x.lo.dtype).min
    return choose(wraps, anything(x.lo), Range(jnp.maximum(magnitude.lo, 0), magnitude.hi))


def divide(operation: Operation, x: Any, y: Any) -> Range:
    a, b = lift(x), lift(y)
    by_constant = Range(operation(a.lo, b.lo), operation(a.hi, b.lo))
    return choose((b.lo == b.hi) & (b.lo > 0), by_constant, if_constant(operation, a, b))


def remainder(operation: Operation, x: Any, y: Any) -> Range:
    a, b = lift(x), lift(y)
    zero, most = jnp.zeros_like(a.lo), b.hi - 1
    within = Range(jnp.where(a.lo < 0, -most, zero), jnp.where(a.hi > 0, most, zero))
    varies = (a.lo != a.hi) | (b.lo != b.hi)
    return choose(varies & (b.lo > 0), within, if_constant(operation, a, b))


def invert(x: Range) -> Range:
    return Range(~x.hi, ~x.lo)


def less(x: Any, y: Any, *, strict: bool) -> Range:
    a, b = lift(x), lift(y)
    if isinstance(a, Form):
        return arithmetic.less(x, y, strict=strict)
    return Range(a.hi < b.lo, a.lo < b.hi) if strict else Range(a.hi <= b.lo, a.lo <= b.hi)


def totally_less(x: Any, y: Any) -> Range:
    """< or <= in the order that puts -0 before 0, decided only away from ties."""
    return Range(less(x, y, strict=True).lo, less(x, y, strict=False).hi)


def equal(x: Any, y: Any) -> Range:
    if x is y and isinstance(x, Form):
        return Range(~x.unknown, jnp.ones_like(x.unknown))
    return rising(jnp.logical_and, less(x, y, strict=False), less(y, x, strict=False))


def select_case(index: Any, *cases: Any) -> Form | Range:
    """The case with this number."""
    result = lift(cases[-1])
    for number in reversed(range(len(cases) - 1)):
        if isinstance(index, Range):
            here: Any = Range(*(end.astype(jnp.int32) <= number for end in reversed(index)))
        else:
            here = jnp.asarray(index, jnp.int32) <= number
        result = arithmetic.select(here, cases[number], result)
    return result


def convert(x: Form | Range, dtype: Any) -> Form | Range:
    if dtype == x.lo.dtype:
        return x
    if dtype == jnp.bool:
        return invert(equal(x, jnp.zeros_like(x.lo)))
    if jnp.issubdtype(dtype, jnp.integer):
        x = tight(x) if isinstance(x, Form) else x
        result = Range(x.lo.astype(dtype), x.hi.astype(dtype))
        return _unless_wrapped(result, x.lo.astype(jnp.float32), x.hi.astype(jnp.float32))
    if not jnp.issubdtype(dtype, jnp.floating):
        raise UnsupportedOperation(f"conversion to {dtype}")
    parts = [part.astype(dtype) for part in x]
    if isinstance(x, Form):
        relative, least = 2 * max(eps(x.lo), eps(parts[0])), tiny(parts[0])
        # An end that underflows to zero must not make the sign look certain.
        lo = jnp.where(x.lo < 0, jnp.minimum(parts[0], -least), parts[0])
        hi = jnp.where(x.hi > 0, jnp.maximum(parts[1], least), parts[1])
        return loosen(Form(lo, hi, *parts[2:]), relative)
    form = from_interval(*parts)
    exact = jnp.maximum(-form.lo, form.hi) < 2**24
    return choose(exact, form, loosen(form, eps(form.lo)))
