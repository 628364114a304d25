"""Operations across an array: moving, summing, multiplying and ordering its elements."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxrb.bounds.enclosure import arithmetic, discrete, functions
from jaxrb.bounds.enclosure.forms import (
    Form,
    Range,
    choose,
    combine,
    eps,
    forget,
    from_interval,
    is_abstract,
    lift,
    outward,
    tight,
    tiny,
)

# A lookup at an uncertain index compares every output with every element, up to this many pairs.
LOOKUP_PAIRS = 2**16


def each(operation: Callable[..., Array], *values: Any) -> Any:
    """Apply an operation that only moves elements."""
    return jax.tree.map(operation, *map(lift, values))


def _linear(
    signed: Callable[[Any], Array],
    absolute: Callable[[Any], Array],
    interval: tuple[Array, Array],
    signs: tuple[Array, Array],
    terms: int,
) -> Form:
    """A linear map with `terms` terms a result. `absolute` is the map with |coefficients|.

    Both take a function that picks the array to map out of a Form.
    """
    lo, hi = interval
    # Our sum and the program's each round once a term, in any order.
    relative, floor = math.expm1((terms + 4) * eps(lo)), terms * tiny(lo)
    pad = relative * absolute(lambda form: jnp.maximum(-form.lo, form.hi)) + floor
    return Form(
        *outward(lo, hi, pad, pad, *signs),
        signed(lambda form: form.centre),
        signed(lambda form: form.slope),
        absolute(lambda form: form.error + relative * form.size) * (1 + relative) + floor,
        absolute(lambda form: form.spread) * (1 + relative),
    )


def summed(operation: Callable[..., Array], terms: int, *values: Any) -> Form:
    """An operation that adds elements up, at most `terms` of them for one result."""
    forms = [lift(value) for value in values]

    def apply(part: Callable[[Form], Array]) -> Array:
        return operation(*map(part, forms))

    interval = apply(lambda form: form.lo), apply(lambda form: form.hi)
    signs = apply(lambda f: jnp.minimum(f.lo, 0)) == 0, apply(lambda f: jnp.maximum(f.hi, 0)) == 0
    return _linear(apply, apply, interval, signs, terms)


def weighted(
    operation: Callable[[Array, Array], Array], terms: int, weights: Array, x: Form
) -> Form:
    """A bilinear operation, such as a dot product, of known weights and a form."""
    plus, minus = jnp.maximum(weights, 0), jnp.minimum(weights, 0)
    lo = operation(plus, x.lo) + operation(minus, x.hi)
    hi = operation(plus, x.hi) + operation(minus, x.lo)
    unsigned = (weights >= 0).all()
    return _linear(
        lambda part: operation(weights, part(x)),
        lambda part: operation(jnp.abs(weights), part(x)),
        (lo, hi),
        (unsigned & (x.lo >= 0).all(), unsigned & (x.hi <= 0).all()),
        terms,
    )


def dot(x: Any, y: Any, dimensions: Any) -> Form:
    (x_summed, y_summed), (x_batch, y_batch) = dimensions
    terms = math.prod(lift(x).lo.shape[axis] for axis in x_summed)

    def contract(left: Array, right: Array) -> Array:
        return jax.lax.dot_general(left, right, dimensions, precision="highest")

    if not is_abstract(x):
        return weighted(contract, terms, jnp.asarray(x), y)
    if not is_abstract(y):
        return weighted(lambda weights, part: contract(part, weights), terms, jnp.asarray(y), x)

    def as_matrices(form: Form, batch: Sequence[int], summed_axes: Sequence[int]) -> Form:
        free = [axis for axis in range(form.lo.ndim) if axis not in (*batch, *summed_axes)]
        shape = [math.prod(form.lo.shape[a] for a in axes) for axes in (batch, free, summed_axes)]
        return each(lambda part: part.transpose(*batch, *free, *summed_axes).reshape(shape), form)

    a = each(lambda part: part[:, :, None], as_matrices(x, x_batch, x_summed))
    b = each(lambda part: part[:, None], as_matrices(y, y_batch, y_summed))
    is_square = x is y and (x_summed, x_batch) == (y_summed, y_batch) and a.lo.shape[1] == 1
    total = summed(lambda part: part.sum(-1), terms, functions.multiply(a, a if is_square else b))
    return each(lambda part: part.reshape(jax.eval_shape(contract, x.lo, y.lo).shape), total)


def to_last(x: Any, axes: Sequence[int]) -> Any:
    """Merge some axes into one, at the end."""

    def merge(part: Array) -> Array:
        kept = [size for axis, size in enumerate(part.shape) if axis not in axes]
        return jnp.moveaxis(part, tuple(axes), tuple(range(-len(axes), 0))).reshape(*kept, -1)

    return each(merge, x)


def _take(x: Any, index: Array) -> Any:
    return each(lambda part: jnp.take_along_axis(part, index, -1, mode="clip"), x)


def largest(x: Form) -> Form:
    """The maximum over the last axis: the best element, plus how far others may exceed it."""
    a = tight(x)
    index = jnp.argmax(jnp.nan_to_num(a.centre - a.error, nan=-jnp.inf), -1, keepdims=True)
    best = _take(a, index)
    exceeds = jnp.where(a.hi <= best.lo, 0, arithmetic.difference(a, best)[1])
    itself = jax.lax.broadcasted_iota(index.dtype, a.lo.shape, a.lo.ndim - 1) == index
    # A reduction may drop a NaN, which an infinite element leaves here.
    half = jnp.where(itself, 0, jnp.where(jnp.isnan(exceeds), jnp.inf, exceeds)).max(-1) / 2
    best = each(lambda part: part[..., 0], best)
    form = combine(a.lo.max(-1), a.hi.max(-1), [(1.0, best)], half, half)
    return forget(a.unknown.any(-1), form)


def position_of_largest(x: Form | Range, dtype: Any) -> Range:
    """argmax over the last axis, where the first of equals wins."""
    a = tight(x) if isinstance(x, Form) else x
    floor, leader = a.lo.max(-1, keepdims=True), a.lo.argmax(-1, keepdims=True)
    after = jax.lax.broadcasted_iota(leader.dtype, a.lo.shape, a.lo.ndim - 1) > leader
    candidate = jnp.where(after, a.hi > floor, a.hi >= floor)
    candidate |= jnp.isnan(a.lo).any(-1, keepdims=True)
    last = candidate.shape[-1] - 1 - jnp.argmax(candidate[..., ::-1], -1)
    return Range(jnp.argmax(candidate, -1).astype(dtype), last.astype(dtype))


def running(operation: Callable[[Form, Form], Form], x: Form, axis: int, reverse: bool) -> Form:
    """A cumulative product, maximum or minimum."""

    def step(so_far: Form, element: Form) -> tuple[Form, Form]:
        result = operation(so_far, element)
        return result, result

    rows = each(lambda part: jnp.moveaxis(part, axis, 0)[:: -1 if reverse else 1], x)
    first = each(lambda part: part[0], rows)
    rest = jax.lax.scan(step, first, each(lambda part: part[1:], rows))[1]
    rows = each(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)
    return each(lambda part: jnp.moveaxis(part[:: -1 if reverse else 1], 0, axis), rows)


def running_product(x: Form, axis: int, reverse: bool) -> Form:
    """A cumulative product, of which the program may multiply any factors first."""
    form = running(arithmetic.multiply, x, axis, reverse)
    # Another order may overflow, or underflow and then be magnified, where ours does not.
    sizes = jnp.maximum(jnp.maximum(-x.lo, x.hi), 1)
    growth = 2 * jax.lax.cumprod(sizes, axis % sizes.ndim, reverse)
    lost = growth * (sizes.shape[axis] * tiny(sizes))
    lo, hi = outward(form.lo, form.hi, lost, lost, form.lo >= 0, form.hi <= 0)
    return combine(lo, hi, [(1.0, form)], slack=lost)


def sort(keys: Form, *payloads: Any) -> list[Any]:
    """Sort the last axis. Order statistics rise with every element, which gives intervals."""
    a = tight(keys)
    order = jnp.argsort(a.lo, axis=-1)
    ranked = _take(a, order)
    last = a.lo.ndim - 1
    unknown = a.unknown.any(-1, keepdims=True)
    # An element that overlaps no other keeps its place, and its affine part, across the box.
    gaps = jax.lax.cummax(ranked.hi, last)[..., :-1] < ranked.lo[..., 1:]
    edge = jnp.ones_like(unknown)
    settled = jnp.concatenate([edge, gaps], -1) & jnp.concatenate([gaps, edge], -1) & ~unknown
    results = [forget(unknown, choose(settled, ranked, from_interval(ranked.lo, jnp.sort(a.hi))))]
    for payload in map(lift, payloads):
        everything = jnp.ones_like(settled)
        hull = each(lambda part: part[..., None], _hull(payload, everything))
        results.append(choose(settled, _take(payload, order), hull))
    return results


def _hull(x: Form | Range, mask: Array) -> Form | Range:
    """An enclosure of all the elements that the mask marks on its last axis."""
    if isinstance(x, Range):
        lo, hi = jnp.where(mask, x.lo, x.lo.max()), jnp.where(mask, x.hi, x.hi.min())
        return Range(lo.min(-1), hi.max(-1))
    a = tight(x)
    lo, hi = jnp.where(mask, a.lo, jnp.inf).min(-1), jnp.where(mask, a.hi, -jnp.inf).max(-1)
    return forget((mask & a.unknown).any(-1), from_interval(lo, hi))


def lookup(take: Callable[..., Any], x: Any, indices: Sequence[Any]) -> Form | Range:
    """`take(x, *indices)`, which gathers or slices, at indices that depend on the policy."""
    x, ranges = lift(x), [lift(index) for index in indices]
    lows, highs = [r.lo for r in ranges], [r.hi for r in ranges]
    # Flat positions rise with every index, so the ends of the indices bracket what may be read.
    places = jnp.arange(x.lo.size, dtype=jnp.int32).reshape(x.lo.shape)
    first, last = take(places, *lows, fill=-1), take(places, *highs, fill=-1)
    outside = (first < 0) | (last < 0)
    flat = each(jnp.ravel, x)
    if first.size * places.size <= LOOKUP_PAIRS:
        row = places.reshape(*[1] * first.ndim, -1)
        mask = (first[..., None] <= row) & (row <= last[..., None])
        hull = _hull(each(lambda part: part.reshape(row.shape), flat), mask)
    else:
        hull = _hull(flat, jnp.ones(places.size, bool))
    result = choose(first == last, each(lambda part: part[first], flat), hull)
    if isinstance(result, Form):
        return forget(outside, result)
    return choose(outside, discrete.anything(result.lo), result)
