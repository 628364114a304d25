"""The values of the interpreter, and the one routine that builds affine forms with rounding.

A box of policies is `middle + radius * xi`, with each symbol of xi in [-1, 1]. The interpreter
runs under a `vmap` over the symbols, so a `slope` has the shape of its value and holds one
symbol's coefficient. That puts symbols on the outermost axis, where sums over them are fastest.

Every rule encloses the exact real result and also the result in floating point.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

SYMBOLS = "jaxrb_symbols"


class UnsupportedOperation(Exception):
    """An operation that depends on the policy has no rule. The argument is its name."""


class Form(NamedTuple):
    """A float array with lo <= value <= hi and |value - centre - slope . xi| <= error.

    NaN in `lo` and `hi` means that nothing is known, not even that the value is a number. A
    non-finite affine part only means that there is none.
    """

    lo: Array
    hi: Array
    centre: Array
    slope: Array
    error: Array
    spread: Array
    """At least the sum of |slope| over the symbols."""

    @property
    def size(self) -> Array:
        """At least the magnitude of the value, and of every term of its affine part."""
        return jnp.abs(self.centre) + self.spread + self.error

    @property
    def unknown(self) -> Array:
        return jnp.isnan(self.lo)


class Range(NamedTuple):
    """A boolean or integer array with lo <= value <= hi."""

    lo: Array
    hi: Array


def is_abstract(value: Any) -> bool:
    """Whether a value depends on the policy."""
    return isinstance(value, Form | Range)


def lift(value: Any) -> Any:
    """Any value as a Form or a Range."""
    if is_abstract(value):
        return value
    if jax.dtypes.issubdtype(jnp.result_type(value), jax.dtypes.extended):
        raise UnsupportedOperation("a random key that depends on the policy")
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise UnsupportedOperation("complex arithmetic")
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return Range(value, value)
    zero = jnp.zeros_like(value)
    return Form(value, value, value, zero, zero, zero)


def stored(value: Any) -> Any:
    """Have the compiler compute each array once and keep it.

    Left alone, XLA recomputes long chains of coefficients for every symbol and every consumer,
    which makes an enclosure five times as slow.
    """
    return jax.tree.map(jax.lax.optimization_barrier, value)


def eps(like: Array) -> float:
    """Twice the largest relative error of one rounding."""
    if like.dtype not in (jnp.float32, jnp.float64):
        raise UnsupportedOperation(f"arithmetic in {like.dtype}")
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    """More than a few underflows can lose, even where subnormal numbers are flushed to zero."""
    return 16 * float(jnp.finfo(like.dtype).tiny)


def outward(
    lo: Array, hi: Array, below: Array, above: Array, nonnegative: Any, nonpositive: Any
) -> tuple[Array, Array]:
    """Widen the result of arithmetic, but not past zero where its sign is certain.

    Past an infinity, the next operation may give NaN, so nothing is known.
    """
    lo, hi = lo - (below + tiny(lo)), hi + (above + tiny(lo))
    finite = jnp.isfinite(lo) & jnp.isfinite(hi)
    lo = jnp.where(nonnegative & (lo < 0), 0, lo)
    hi = jnp.where(nonpositive & (hi > 0), 0, hi)
    return jnp.where(finite, lo, jnp.nan), jnp.where(finite, hi, jnp.nan)


def middle(lo: Array, hi: Array) -> tuple[Array, Array]:
    """A midpoint and a radius that cover an interval."""
    centre = lo / 2 + hi / 2
    return centre, jnp.maximum(hi - centre, centre - lo) * (1 + 2 * eps(lo)) + tiny(lo)


def from_interval(lo: Array, hi: Array) -> Form:
    centre, radius = middle(lo, hi)
    return Form(lo, hi, centre, jnp.zeros_like(lo), radius, jnp.zeros_like(lo))


def times(factor: Any, value: Array) -> Array:
    """A product in which a zero factor also silences an infinity or a NaN."""
    return (
        factor * value if isinstance(factor, float) else jnp.where(factor == 0, 0, factor * value)
    )


def combine(
    lo: Array, hi: Array, terms: Sequence[tuple[Any, Form]], offset: Any = 0.0, slack: Any = None
) -> Form:
    """The form of a value in [lo, hi] and within `slack` of `offset + sum(factor * form)`.

    There are at most two terms. Our own arithmetic then rounds at most five times in a row, and
    the program's at most three times, which four `eps` of the terms' size cover.
    """

    terms = [(k if isinstance(k, float) else stored(k), form) for k, form in terms]
    if slack is not None:
        lo, hi = stored((lo, hi))

    def total(part: Any, absolute: bool = True) -> Array:
        products = [times(abs(k) if absolute else k, part(form)) for k, form in terms]
        return sum(products[1:], products[0])

    extra = 0.0 if slack is None else slack
    size = total(lambda form: form.size) + jnp.abs(offset) + extra
    # Each symbol's slope may underflow.
    floor = tiny(lo) * (1 + jax.lax.axis_size(SYMBOLS) // 4)
    affine = (
        total(lambda form: form.centre, False) + offset,
        total(lambda form: form.slope, False),
        total(lambda form: form.error) + extra + (4 * eps(lo) * size + floor),
        total(lambda form: form.spread) * (1 + 4 * eps(lo)),
    )
    form = Form(*jnp.broadcast_arrays(lo, hi, *affine))
    if slack is None:
        return form
    # On a wide box, a relaxation can be worse than the plain interval, or not exist.
    plain = from_interval(form.lo, form.hi)
    chosen = choose(stored(form.error <= plain.error), form, plain)
    return Form(form.lo, form.hi, *stored(chosen[2:]))


def choose(condition: Array, yes: Any, no: Any) -> Any:
    """Select between two Forms, or two Ranges, by a condition that is known."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def symbol_sum(values: Array) -> Array:
    """At least the sum of non-negative values over the symbols."""
    return jax.lax.psum(values, SYMBOLS) * (1 + (jax.lax.axis_size(SYMBOLS) + 1) * eps(values))


@jax.jit
def tight(form: Form) -> Form:
    """Intersect the interval with the range of the affine part.

    Only nonlinear rules need this, which spares linear ones the sum over symbols.
    """
    form = form._replace(spread=symbol_sum(jnp.abs(form.slope)))
    radius = form.spread + form.error + (2 * eps(form.lo) * form.size + tiny(form.lo))
    lo, hi = form.centre - radius, form.centre + radius
    # A comparison with NaN is false: a missing affine part is ignored, and unknown stays unknown.
    lo, hi = jnp.where(lo > form.lo, lo, form.lo), jnp.where(hi < form.hi, hi, form.hi)
    return form._replace(lo=stored(lo), hi=stored(hi))


def loosen(form: Form, relative: float) -> Form:
    """Allow for a further relative error."""
    lo, hi = form.lo, form.hi
    lo, hi = outward(lo, hi, relative * jnp.abs(lo), relative * jnp.abs(hi), lo >= 0, hi <= 0)
    return combine(lo, hi, [(1.0, form)], slack=relative * form.size)


def forget(condition: Array, form: Form) -> Form:
    """Make the form unknown where the condition holds."""
    return Form(*(jnp.where(condition, jnp.nan, part) for part in form))
