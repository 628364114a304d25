"""Steps that rearrange, read and write elements. Indices may repeat or lie out of bounds."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

MODES = "clip", "fill", "promise_in_bounds"


def reshape(d):
    x = d.data(d.shape(1))
    flat = lax.reshape(x, (x.size, 1), d.pick(None, d.order(x.ndim)))
    return [lax.squeeze(flat, (1,)), lax.transpose(x, d.order(x.ndim)), lax.rev(x, d.axes(x))]


def repeat(d):
    x = d.data(d.shape(0, 2))
    new = d.between(0, x.ndim)
    shape = (*x.shape[:new], d.between(1, 3), *x.shape[new:])
    kept = [axis for axis in range(len(shape)) if axis != new]
    repeats = [d.between(1, 2) for _ in x.shape]
    return [lax.broadcast_in_dim(x, shape, kept), jnp.tile(x, repeats)]


def cut(d):
    x = d.data(d.shape(1))
    starts = [d.between(0, size - 1) for size in x.shape]
    limits = [d.between(start, size) for start, size in zip(starts, x.shape, strict=True)]
    strides = d.pick(None, [d.between(1, 3) for _ in x.shape])
    axis = d.axis(x)
    first = d.between(0, x.shape[axis])
    parts = lax.split(x, (first, x.shape[axis] - first), axis)
    return [lax.slice(x, starts, limits, strides), *parts, jnp.unstack(x, axis=axis)[-1]]


def join(d):
    x = d.data(d.shape(1, 2))
    parts = [x, d.like(x, x.shape)][:: d.pick(1, -1)]
    return [jnp.concatenate(parts, d.axis(x)), jnp.stack(parts, d.between(0, x.ndim))]


def pad(d):
    x = d.data(d.shape(1, 2))
    widths = [(d.between(-1, 2), d.between(0, 2), d.between(0, 2)) for _ in x.shape]
    mode = d.pick("edge", "reflect", "wrap", "symmetric")
    return [lax.pad(x, d.like(x, ()), widths), jnp.pad(x, 1, mode)]


def identities(d):
    x = lax.optimization_barrier(jnp.copy(lax.stop_gradient(d.floats())))
    jax.debug.callback(lambda: None)
    return checkpoint_name(jax.device_put(x), "kept")


def _indices(d, shape, size, of_policy):
    dtype = d.integer_type()
    return d.integers(shape, dtype) if of_policy else d.known_integers(shape, -2, size + 1, dtype)


def _promises(d):
    """These are as often false as true."""
    return {"unique_indices": d.chance(0.3), "indices_are_sorted": d.chance(0.3)}


def read(d):
    of_policy = d.chance(0.7)
    x = d.known(d.shape(1, 2)) if of_policy and d.chance() else d.data(d.shape(1, 2))
    index = _indices(d, d.shape(0, 1)[:1], len(x), of_policy)
    fill = d.pick(None, 1, 1)
    return x.at[index].get(mode=d.pick(*MODES), fill_value=fill, **_promises(d))


def _windows(d, x, of_policy):
    """Indices into some axes of x in any order, the window, and the axes that it leaves out."""
    batch = (0,) if x.ndim > 1 and d.chance(0.3) else ()
    free = [axis for axis in d.order(x.ndim) if axis not in batch]
    indexed = tuple(free[: d.between(1, len(free))])
    window = [1 if axis in batch else d.between(1, min(n, 4)) for axis, n in enumerate(x.shape)]
    dropped = tuple(axis for axis in sorted(free) if window[axis] == 1 and d.chance(0.7))
    count = x.shape[0] if batch else d.between(1, 5)
    indices = _indices(d, (count, len(indexed)), min(max(x.shape), 4) - 1, of_policy)
    kept = [size for axis, size in enumerate(window) if axis not in batch + dropped]
    place = d.between(0, len(kept))
    window_axes = tuple(axis for axis in range(len(kept) + 1) if axis != place)
    moved_shape = (*kept[:place], count, *kept[place:])
    return indices, window, (window_axes, dropped, indexed, batch, batch), moved_shape


def gather(d):
    x = d.data(d.shape(1))
    indices, window, numbers, _ = _windows(d, x, d.chance(0.6))
    options = {"mode": d.pick(*MODES), "fill_value": d.pick(None, 0, 1), **_promises(d)}
    return lax.gather(x, indices, lax.GatherDimensionNumbers(*numbers), window, **options)


def _scatter(d, operation, x):
    indices, _, numbers, shape = _windows(d, x, False)
    numbers = lax.ScatterDimensionNumbers(*numbers)
    return operation(x, indices, d.like(x, shape), numbers, mode=d.pick(*MODES), **_promises(d))


def scatter(d):
    return _scatter(d, lax.scatter, d.data(d.shape(1)))


def scatter_add(d):
    return _scatter(d, lax.scatter_add, d.floats(d.shape(1)))


def write(d):
    x, count = d.either(d.shape(1, 1)), d.pick(1, 3, 8, 70)
    place = x.at[_indices(d, (count,), min(len(x), 100), False)]
    return d.pick(place.set, place.add)(d.floats((count,)), mode=d.pick(*MODES), **_promises(d))


def dynamic_slice(d):
    x, dtype = d.data(d.shape(1, 2)), d.integer_type()
    starts = [d.pick(d.integers((), dtype), d.known_integers((), -2, 5, dtype)) for _ in x.shape]
    sizes = [d.between(1, size) for size in x.shape]
    return lax.dynamic_slice(x, starts, sizes, allow_negative_indices=len(x) < 99 and d.chance())


def dynamic_update_slice(d):
    x = d.data(d.shape(1, 2))
    update = d.like(x, tuple(d.between(1, size) for size in x.shape))
    starts = [d.known_integers((), -2, 5, np.int32) for _ in x.shape]
    return lax.dynamic_update_slice(x, update, starts)


STEPS = [
    *(reshape, repeat, cut, join, pad, identities, read, read, gather, gather, scatter),
    *(scatter_add, write, dynamic_slice, dynamic_update_slice),
]
