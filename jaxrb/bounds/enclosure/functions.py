"""Smooth functions of one float, and the quotients, powers and angles built from them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxrb.bounds.enclosure import arithmetic
from jaxrb.bounds.enclosure.forms import (
    Form,
    choose,
    combine,
    eps,
    forget,
    from_interval,
    is_abstract,
    lift,
    loosen,
    middle,
    outward,
    tight,
    tiny,
)

# The assumed relative error of the device's transcendental functions, in units of eps.
ULPS = 16


class Smooth(NamedTuple):
    """A function and its second derivative, each monotone between the points listed for it."""

    value: Callable[[Array], Array]
    second: Callable[[Array], Array]
    value_turns: Sequence[float] = ()
    second_turns: Sequence[float] = ()
    ulps: Callable[[Array], Any] = lambda size: ULPS
    limit: float = math.inf
    """A bound on the function's magnitude."""


def _growing(size: Array) -> Array:
    # Compilers rescale or merge the arguments of exponentials, which magnifies their rounding.
    return ULPS + 2 * jnp.minimum(size, 1100)


def _through_log1p(size: Array) -> int:
    # In JAX 0.10, the float64 log1p is off by 120 eps near -0.414.
    return 16 * ULPS if size.dtype == jnp.float64 else ULPS


def _inside(x: Array) -> Array:
    return (1 - x) * (1 + x)


def _erf_second(x: Array) -> Array:
    return -4 / math.sqrt(math.pi) * x * jnp.exp(-x * x)


def _both(x: float) -> tuple[float, float]:
    return -x, x


SMOOTH = {
    "exp": Smooth(jnp.exp, jnp.exp, ulps=_growing),
    "exp2": Smooth(jnp.exp2, lambda x: math.log(2) ** 2 * jnp.exp2(x), ulps=_growing),
    "expm1": Smooth(jnp.expm1, jnp.exp),
    "log": Smooth(jnp.log, lambda x: -1 / x**2),
    "log2": Smooth(jnp.log2, lambda x: -1 / math.log(2) / x**2),
    "log1p": Smooth(jnp.log1p, lambda x: -1 / (1 + x) ** 2, ulps=_through_log1p),
    "sqrt": Smooth(
        jnp.sqrt, lambda x: -0.25 / (jnp.abs(x) * jnp.sqrt(jnp.abs(x))), ulps=lambda size: 2
    ),
    "rsqrt": Smooth(lax.rsqrt, lambda x: 0.75 * lax.rsqrt(x) ** 5, ulps=lambda size: 4),
    "cbrt": Smooth(jnp.cbrt, lambda x: -2 / 9 * jnp.sign(x) / jnp.cbrt(jnp.abs(x)) ** 5, (), (0,)),
    "sinh": Smooth(jnp.sinh, jnp.sinh, ulps=_growing),
    "cosh": Smooth(jnp.cosh, jnp.cosh, (0,), (0,), _growing),
    "tanh": Smooth(
        jnp.tanh, lambda x: -2 * jnp.tanh(x) / jnp.cosh(x) ** 2, (), _both(0.65847895), limit=1
    ),
    "logistic": Smooth(
        lax.logistic,
        lambda x: -jnp.tanh(x / 2) / (4 * jnp.cosh(x / 2) ** 2),
        (),
        _both(1.3169579),
        limit=1,
    ),
    "erf": Smooth(lax.erf, _erf_second, (), _both(0.70710678)),
    "erfc": Smooth(
        lax.erfc, lambda x: -_erf_second(x), (), _both(0.70710678), lambda x: _growing(x * x)
    ),
    "atan": Smooth(jnp.arctan, lambda x: -2 * x / (1 + x * x) / (1 + x * x), (), _both(0.57735027)),
    "asin": Smooth(jnp.arcsin, lambda x: x / _inside(x) ** 1.5),
    "acos": Smooth(jnp.arccos, lambda x: -x / _inside(x) ** 1.5),
    "asinh": Smooth(
        jnp.arcsinh, lambda x: -x / (1 + x * x) / jnp.hypot(1, x), (), _both(0.70710678)
    ),
    "atanh": Smooth(jnp.arctanh, lambda x: 2 * x / _inside(x) ** 2, ulps=_through_log1p),
    "acosh": Smooth(
        jnp.arccosh, lambda x: -x / (x + 1) / (x - 1) / jnp.sqrt(x + 1) / jnp.sqrt(x - 1)
    ),
}


def smooth(function: Smooth, x: Form) -> Form:
    a = tight(x)

    def at_turns(f: Callable[[Array], Array], turns: Sequence[float]) -> list[Array]:
        return [f(at) for at in (a.lo, a.hi, *(jnp.clip(t, a.lo, a.hi) for t in turns))]

    values = at_turns(function.value, function.value_turns)
    lo, hi = _extremes(values)
    # Once for our evaluation and once for the program's.
    relative = 2 * eps(lo) * function.ulps(jnp.maximum(-a.lo, a.hi))
    # A negative result that underflowed is -0, but so is the exact sqrt(-0).
    nonnegative = (lo >= 0) & (~jnp.signbit(values[0]) | (a.lo == 0)) & ~jnp.signbit(values[1])
    lo, hi = outward(lo, hi, relative * jnp.abs(lo), relative * jnp.abs(hi), nonnegative, False)
    lo, hi = jnp.maximum(lo, -function.limit), jnp.minimum(hi, function.limit)
    noise = relative * jnp.maximum(-lo, hi) + tiny(lo)
    second = _extremes(at_turns(function.second, function.second_turns))
    return _chord(function.value, a, lo, hi, second, noise)


def _extremes(values: Sequence[Array]) -> tuple[Array, Array]:
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def _chord(
    f: Callable[[Array], Array],
    a: Form,
    lo: Array,
    hi: Array,
    second: tuple[Array, Array],
    noise: Array,
) -> Form:
    """f(a) as its chord over a's interval, given bounds of f'' and of the error in computing f."""
    left, right, width = f(a.lo), f(a.hi), a.hi - a.lo
    slope = jnp.where(width > 0, (right - left) / width, 0)
    noise += 4 * eps(lo) * (jnp.abs(slope) * jnp.maximum(-a.lo, a.hi) + jnp.maximum(-lo, hi))
    ends = left - slope * a.lo, right - slope * a.hi
    # A curve leaves its chord by at most f'' width^2 / 8. The margins cover errors in f''.
    bend = [
        (1.01 * jnp.maximum(k, 0) + 2**16 * tiny(lo)) * width * width / 8
        for k in (second[1], -second[0])
    ]
    # A convex or concave one also leaves it by at most twice as much as at the midpoint.
    # Neighbouring floats have no midpoint.
    midpoint = a.lo / 2 + a.hi / 2
    sag = left / 2 + right / 2 - f(midpoint)
    sag = jnp.where((a.lo < midpoint) & (midpoint < a.hi), sag, jnp.inf)
    below = jnp.where(second[0] >= 0, jnp.fmin(bend[0], 2 * jnp.abs(sag) + 4 * noise), bend[0])
    above = jnp.where(second[1] <= 0, jnp.fmin(bend[1], 2 * jnp.abs(sag) + 4 * noise), bend[1])
    offset, slack = middle(jnp.minimum(*ends) - below, jnp.maximum(*ends) + above)
    return combine(lo, hi, [(slope, a)], offset, slack * (1 + 2 * eps(lo)) + noise)


def _passes(a: Form, phase: float, period: float) -> Array:
    """Whether the interval may hold phase + k period for a whole k."""
    first, last = (a.lo - phase) / period, (a.hi - phase) / period
    margin = 4 * eps(first) * (1 + jnp.maximum(jnp.abs(first), jnp.abs(last)))
    return ~(jnp.ceil(first - margin) > jnp.floor(last + margin))


def wave(f: Callable[[Array], Array], peak: float, x: Form) -> Form:
    """Sine or cosine, which has a maximum at `peak`."""
    a = tight(x)
    ends = f(a.lo), f(a.hi)
    noise = jnp.full_like(a.lo, 2 * ULPS * eps(a.lo))
    lo = jnp.where(_passes(a, peak + math.pi, 2 * math.pi), -1, jnp.minimum(*ends))
    hi = jnp.where(_passes(a, peak, 2 * math.pi), 1, jnp.maximum(*ends))
    lo, hi = jnp.maximum(lo - noise, -1), jnp.minimum(hi + noise, 1)
    return forget(jnp.isnan(ends[0] + ends[1]), _chord(f, a, lo, hi, (-hi, -lo), noise))


def tangent(x: Form) -> Form:
    branch = Smooth(jnp.tan, lambda x: 2 * jnp.tan(x) * (1 + jnp.tan(x) ** 2))
    return forget(_passes(tight(x), math.pi / 2, math.pi), smooth(branch, x))


def integer_power(x: Form, n: int) -> Form:
    if n in (0, 1):
        return x if n else lift(jnp.ones_like(x.lo))
    # A negative power is infinite at zero, which makes the result unknown.
    function = Smooth(
        lambda x: x**n, lambda x: n * (n - 1) * x ** (n - 2), (0,), (0,), lambda size: abs(n) + 1
    )
    return smooth(function, x)


def power(x: Any, y: Any) -> Form:
    if is_abstract(y):
        if not isinstance(y, Form):
            y = from_interval(*(end.astype(lift(x).lo.dtype) for end in y))
        return smooth(SMOOTH["exp"], arithmetic.multiply(y, smooth(SMOOTH["log"], lift(x))))
    p = jnp.asarray(y, x.lo.dtype)
    x = jax.tree.map(lambda part: jnp.broadcast_arrays(part, p)[0], x)
    function = Smooth(
        lambda x: x**p, lambda x: p * (p - 1) * x ** (p - 2), (0,), (0,), lambda _: ULPS + abs(p)
    )
    return smooth(function, x)


def multiply(x: Any, y: Any) -> Form:
    return integer_power(x, 2) if x is y else arithmetic.multiply(x, y)


def divide(x: Any, y: Any) -> Form:
    if not is_abstract(y):
        return arithmetic.divide_by_known(x, y)
    return arithmetic.multiply(x, integer_power(y, -1))


def angle(y: Any, x: Any) -> Form:
    """atan2, by the half plane that the box lies deepest in."""
    a, b = tight(lift(y)), tight(lift(x))
    off_axis = jnp.maximum(a.lo, -a.hi)
    forward = smooth(SMOOTH["atan"], divide(a, b))
    quarter = jnp.where(a.lo > 0, math.pi / 2, -math.pi / 2).astype(a.lo.dtype)
    sideways = arithmetic.subtract(quarter, smooth(SMOOTH["atan"], divide(b, a)))
    found = loosen(choose(b.lo >= off_axis, forward, sideways), ULPS * eps(a.lo))
    half_turn = jnp.full_like(found.lo, math.pi * (1 + ULPS * eps(a.lo)))
    usable = ((b.lo > 0) | (off_axis > 0)) & ~found.unknown
    return forget(
        a.unknown | b.unknown, choose(usable, found, from_interval(-half_turn, half_turn))
    )


def staircase(step: Callable[[Array], Array], x: Form) -> Form:
    """An exact function that never falls, such as floor or sign."""
    a = tight(x)
    return from_interval(step(a.lo), step(a.hi))
