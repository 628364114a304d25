"""Sums, products, extrema, comparisons and selections of floats.

The common rules are jitted only so that each is traced once for a shape.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrb.bounds.enclosure.forms import (
    Form,
    Range,
    choose,
    combine,
    eps,
    from_interval,
    is_abstract,
    lift,
    middle,
    outward,
    stored,
    symbol_sum,
    tight,
    times,
    tiny,
)


def negate(x: Any) -> Any:
    if not is_abstract(x):
        return -jnp.asarray(x)
    return Form(-x.hi, -x.lo, -x.centre, -x.slope, x.error, x.spread)


@jax.jit
def add(x: Any, y: Any) -> Form:
    a, b = lift(x), lift(y)
    unit = 2 * eps(a.lo)
    lo, hi = outward(
        a.lo + b.lo,
        a.hi + b.hi,
        unit * (jnp.abs(a.lo) + jnp.abs(b.lo)),
        unit * (jnp.abs(a.hi) + jnp.abs(b.hi)),
        (a.lo >= 0) & (b.lo >= 0),
        (a.hi <= 0) & (b.hi <= 0),
    )
    if is_abstract(x) and is_abstract(y):
        return combine(lo, hi, [(1.0, a), (1.0, b)])
    form, constant = (a, b) if is_abstract(x) else (b, a)
    return combine(lo, hi, [(1.0, form)], constant.centre)


def subtract(x: Any, y: Any) -> Form:
    return add(x, negate(y))


def _product_interval(a: Form, b: Form, corners: list[Array]) -> tuple[Array, Array]:
    lo, hi = functools.reduce(jnp.minimum, corners), functools.reduce(jnp.maximum, corners)
    zero = ((a.lo == 0) & (a.hi == 0)) | ((b.lo == 0) & (b.hi == 0))
    alike = ((a.lo >= 0) & (b.lo >= 0)) | ((a.hi <= 0) & (b.hi <= 0))
    unlike = ((a.lo >= 0) & (b.hi <= 0)) | ((a.hi <= 0) & (b.lo >= 0))
    unit = 3 * eps(lo)
    return outward(lo, hi, unit * jnp.abs(lo), unit * jnp.abs(hi), alike | zero, unlike | zero)


@jax.jit
def multiply(x: Any, y: Any) -> Form:
    if not (is_abstract(x) and is_abstract(y)):
        a, b = (lift(x), lift(y)) if is_abstract(x) else (lift(y), lift(x))
        return combine(*_product_interval(a, b, [a.lo * b.lo, a.hi * b.lo]), [(b.lo, a)])
    a, b = tight(x), tight(y)
    lo, hi = _product_interval(a, b, [a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi])
    # For any p and q, ab = qa + pb - pq + (a - p)(b - q).
    (p, a_radius), (q, b_radius) = middle(a.lo, a.hi), middle(b.lo, b.hi)
    below, above = (jnp.fmin(x, a_radius * b_radius) for x in _correlated(a, p, b, q))
    return combine(lo, hi, [(q, a), (p, b)], (above - below) / 2 - p * q, (above + below) / 2)


def _correlated(a: Form, p: Array, b: Form, q: Array) -> tuple[Array, Array]:
    """How far (a - p)(b - q) can fall and rise: little one way, if a and b move together.

    With the factors scaled into [-1, 1], their product is between -(A - B)^2/4 and (A + B)^2/4.
    """
    a_rest, b_rest = a.error + jnp.abs(a.centre - p), b.error + jnp.abs(b.centre - q)
    a_scale, b_scale = stored((a.spread + a_rest + tiny(p), b.spread + b_rest + tiny(q)))
    rest = a_rest / a_scale + b_rest / b_scale + 8 * eps(p)
    # The reciprocal of a huge scale would underflow, and hide the slopes.
    quarter = jnp.where(jnp.maximum(a_scale, b_scale) < 1e30, a_scale * b_scale / 4, jnp.inf)
    one, other = a.slope / a_scale, b.slope / b_scale
    below, above = (symbol_sum(jnp.abs(x)) + rest for x in (one - other, one + other))
    return quarter * below**2 * (1 + 8 * eps(p)), quarter * above**2 * (1 + 8 * eps(p))


def difference(a: Form, b: Form) -> tuple[Array, Array]:
    """Bounds of a - b that use what the two have in common."""
    gap = tight(subtract(a, b))
    return gap.lo, gap.hi


def _tightened(x: Any) -> Form:
    return tight(x) if is_abstract(x) else lift(x)


@jax.jit
def maximum(x: Any, y: Any) -> Form:
    a, b = _tightened(x), _tightened(y)
    if is_abstract(x) and is_abstract(y):
        low, high = difference(a, b)
    else:
        low, high = a.lo - b.hi, a.hi - b.lo
    a_wins, b_wins = (a.lo >= b.hi) | (low >= 0), (b.lo >= a.hi) | (high <= 0)
    share = jnp.where(a_wins, 1, jnp.where(b_wins, 0, high / (high - low)))
    rest = 1 - share
    # The maximum exceeds this blend of a and b by at least zero, and most at an end of a - b.
    most = jnp.where(a_wins | b_wins, 0, jnp.maximum(rest * high, -share * low))
    half = most * (0.5 + 2 * eps(most))
    lo, hi = jnp.maximum(a.lo, b.lo), jnp.maximum(a.hi, b.hi)
    return combine(lo, hi, [(share, a), (rest, b)], half, half)


@jax.jit
def final_maximum(x: Any, y: Any) -> Form:
    """A maximum of which mainly the lower bound is wanted, such as the worst moment of a rollout.

    A blend of many time steps would be far below the worst one, so keep the best single operand.
    """
    a, b = _tightened(x), _tightened(y)
    a_wins, b_wins = a.lo >= b.hi, b.lo >= a.hi
    a_floor, b_floor = a.centre - a.error, b.centre - b.error
    keep_a = a_wins | (~b_wins & ((a_floor >= b_floor) | jnp.isnan(b_floor)))
    kept = choose(keep_a, a, b)
    lo, hi = jnp.maximum(a.lo, b.lo), jnp.maximum(a.hi, b.hi)
    # Raise the band's upper side above `hi`, and leave its lower side where it is.
    rise = hi - (kept.centre + kept.error - kept.spread)
    rise += 4 * eps(hi) * (jnp.abs(hi) + kept.size)
    half = jnp.where(a_wins | b_wins, 0, jnp.maximum(rise, 0) / 2)
    return combine(lo, hi, [(1.0, kept._replace(error=kept.error + half))], half)


def minimum(x: Any, y: Any) -> Form:
    return negate(maximum(negate(x), negate(y)))


def final_minimum(x: Any, y: Any) -> Form:
    return negate(final_maximum(negate(x), negate(y)))


@jax.jit
def absolute(x: Form) -> Form:
    a = tight(x)
    decided = (a.lo >= 0) | (a.hi <= 0)
    slope = jnp.where(a.lo >= 0, 1, jnp.where(a.hi <= 0, -1, (a.hi + a.lo) / (a.hi - a.lo)))
    slope = jnp.clip(slope, -1, 1)
    most = jnp.where(decided, 0, jnp.maximum((1 - slope) * a.hi, -(1 + slope) * a.lo))
    half = most * (0.5 + 2 * eps(most))
    lo, hi = jnp.maximum(jnp.maximum(a.lo, -a.hi), 0), jnp.maximum(a.hi, -a.lo)
    return combine(lo, hi, [(slope, a)], half, half)


def less(x: Any, y: Any, *, strict: bool) -> Range:
    """x < y or x <= y. An unknown operand leaves it open, since NaN compares as false."""
    a, b = _tightened(x), _tightened(y)
    surely, never = (a.hi < b.lo, a.lo >= b.hi) if strict else (a.hi <= b.lo, a.lo > b.hi)
    if is_abstract(x) and is_abstract(y):
        low, high = difference(a, b)
        surely, never = surely | (high < 0), never | (low > 0)
    return Range(surely, ~never)


def is_finite(x: Form) -> Range:
    return Range(jnp.isfinite(x.lo) & jnp.isfinite(x.hi), jnp.ones_like(x.unknown))


def select(condition: Any, x: Any, y: Any) -> Form | Range:
    """x where the condition holds and y elsewhere; their hull where it flips inside the box."""
    a, b = lift(x), lift(y)
    if not is_abstract(condition):
        return choose(condition, a, b)
    if isinstance(a, Form):
        a, b = _tightened(x), _tightened(y)
    lo, hi = jnp.minimum(a.lo, b.lo), jnp.maximum(a.hi, b.hi)
    hull: Form | Range = Range(lo, hi)
    if isinstance(a, Form):
        low, high = difference(a, b)
        hull = combine(lo, hi, [(0.5, a), (0.5, b)], 0.0, times(0.5, jnp.maximum(-low, high)))
    return choose(condition.lo, a, choose(condition.hi, hull, b))


def remainder(x: Any, y: Any) -> Form:
    """C's remainder, which has the sign of x."""
    a, b = _tightened(x), _tightened(y)
    usable = jnp.isfinite(a.lo) & jnp.isfinite(a.hi) & ((b.lo > 0) | (b.hi < 0))
    reach = jnp.where(usable, jnp.maximum(jnp.abs(b.lo), jnp.abs(b.hi)), jnp.nan)
    anywhere = from_interval(jnp.clip(a.lo, -reach, 0), jnp.clip(a.hi, 0, reach))
    low, high = _product_interval(a, b, [a.lo / b.lo, a.lo / b.hi, a.hi / b.lo, a.hi / b.hi])
    same_period = usable & (jnp.trunc(low) == jnp.trunc(high))
    return choose(same_period, subtract(a, multiply(b, jnp.trunc(low))), anywhere)


@jax.jit
def divide_by_known(x: Form, divisor: Array) -> Form:
    b = lift(divisor)
    # The reciprocal of a huge divisor underflows, and would drop the affine part's value.
    factor = jnp.where(jnp.abs(b.lo) > 1 / tiny(b.lo), jnp.nan, 1 / b.lo)
    return combine(*_product_interval(x, b, [x.lo * factor, x.hi * factor]), [(factor, x)])
