"""Steps on integers and booleans that depend on the policy."""

import jax.numpy as jnp
from jax import lax


def _pair(d):
    shape, dtype = d.shape(0, 2), d.integer_type()
    one = d.integers(shape, dtype)
    other = d.pick(
        d.integers(shape, dtype), d.known_integers(shape, -3, 9, dtype), d.landmark(dtype)
    )
    if d.chance(0.3):
        # Large and close together, so that a float cannot tell which is the larger.
        mark = d.landmark(dtype)
        one, other = one + mark, other + mark
    return (one, other) if d.chance() else (other, one)


def integer_arithmetic(d):
    a, b = _pair(d)
    return [lax.add(a, b), lax.sub(a, b), lax.mul(a, b), lax.max(a, b), lax.min(a, b)]


def integer_division(d):
    a, b = _pair(d)
    return [lax.div(a, b), lax.rem(a, b), d.pick(jnp.floor_divide, jnp.mod)(a, b)]


def integer_functions(d):
    x = d.integers(d.shape(0, 2))
    ends = (d.known_integers((), -3, 5, x.dtype) for _ in range(2))
    clamped = lax.clamp(next(ends), x, next(ends))
    return [lax.neg(x), jnp.abs(x), lax.sign(x), lax.square(x), x ** d.between(0, 5), clamped]


def integer_comparisons(d):
    a, b = _pair(d)
    return [a < b, a >= b, a == b]


def integer_conversions(d):
    x = d.integers(d.shape(0, 1))
    widened = lax.mul(x, x, out_dtype=d.integer_type())
    return [x.astype(d.integer_type()), x.astype(d.float_type()), x.astype(bool), widened]


def integer_reductions(d):
    x = d.integers(d.shape(1, 2))
    running = d.pick(lax.cumsum, lax.cummax, lax.cummin)(x, d.axis(x), d.chance())
    return [d.pick(lax.reduce_sum, lax.reduce_max, lax.reduce_min)(x, d.axes(x)), running]


def bits(d):
    a, b = _pair(d)
    shifts = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
    return [a & b, a | b, a ^ b, ~a, *(shift(a, b) for shift in shifts)]


def logic(d):
    shape = d.shape(1, 2)
    a, b = d.booleans(shape), d.booleans(shape)
    return [a & b, a | ~b, a ^ b, a < b, a.all(d.axis(a)), b.any(d.axis(b)), a.sum()]


def select_among(d):
    shape, count = d.shape(0, 2), d.between(1, 4)
    which = d.integers(d.pick((), shape))
    which = d.pick(which, jnp.clip(which, 0, count - 1), which % count)
    return lax.select_n(which, *(d.either(shape) for _ in range(count)))


STEPS = [
    *(integer_arithmetic, integer_division, integer_functions, integer_comparisons),
    *(integer_conversions, integer_reductions, bits, logic, select_among),
]
