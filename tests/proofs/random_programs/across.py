"""Steps that reduce, order, multiply and solve."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg


def _reduction(name):
    def step(d):
        x = d.floats(d.shape(1))
        running = getattr(lax, f"cum{name}")(x, d.axis(x), d.chance())
        return [getattr(lax, f"reduce_{name}")(x, d.axes(x)), running]

    step.__name__ = f"reduce_{name}"
    return step


def statistic(d):
    x = d.floats(d.shape(1, 2))
    return d.pick(jnp.mean, jnp.var, jnp.std, jnp.median, jnp.ptp, jnp.linalg.norm)(x, axis=-1)


def extreme_places(d):
    x = d.data(d.shape(1, 2))
    dtype = d.integer_type() if x.size < 100 else np.int32
    return [lax.argmax(x, d.axis(x), dtype), lax.argmin(x, d.axis(x), dtype)]


def sort(d):
    shape = d.shape(1, 2)
    keys = d.either(shape) if d.chance(0.8) else d.integers(shape)
    operands = [keys, *(d.data(shape) for _ in range(d.between(0, 2)))]
    return lax.sort(operands, d.axis(keys), is_stable=d.chance())


def top_k(d):
    x = d.floats(d.shape(1, 2))
    axis = d.axis(x)
    return lax.top_k(x, d.between(1, x.shape[axis]), axis=axis)


def searchsorted(d):
    table = d.either((d.between(1, 6),))
    table = jnp.sort(table) if d.chance(0.8) else table
    method = d.pick("scan", "scan_unrolled", "compare_all")
    x = d.floats((2,))
    return [jnp.searchsorted(table, x, side, method=method) for side in ("left", "right")]


def _product_options(d):
    precision = d.pick(None, "highest", "high", "default", ("default", "highest"))
    widest = np.float64 if d.wide else np.float32
    return {"precision": precision, "preferred_element_type": d.pick(None, widest)}


def dot(d):
    batch, summed = ([d.between(1, 3) for _ in range(d.between(0, most))] for most in (1, 2))
    if d.chance(0.2):
        summed = [d.pick(17, 70)]

    def side(make):
        sizes = [*batch, *summed, *[d.between(1, 3)] * d.between(0, 1)]
        order = d.order(len(sizes))
        places = [order.index(axis) for axis in range(len(batch) + len(summed))]
        return (
            make(tuple(sizes[axis] for axis in order)),
            places[len(batch) :],
            places[: len(batch)],
        )

    def narrow(shape):
        return jnp.asarray(d.rng.normal(size=shape), d.pick(jnp.bfloat16, jnp.float16, jnp.int8))

    def retyped(shape):
        return d.either(shape, d.float_type())

    other = d.pick(d.either, d.known, d.known, retyped, narrow, d.integers)
    one = side(d.floats)
    sides = [one, one if d.chance(0.15) else side(other)][:: d.pick(1, -1)]
    (a, b), *numbers = zip(*sides, strict=True)
    options = _product_options(d)
    if a.dtype != b.dtype:
        options["preferred_element_type"] = np.float64 if d.wide else np.float32
    return lax.dot_general(a, b, tuple(numbers), **options)


def convolution(d):
    rank = d.between(1, 2)
    features, batches = d.pick((1, 1), (1, 1), (2, 1), (1, 2))
    inputs, outputs = d.between(1, 2), features * batches * d.between(1, 2)

    def each(least, most):
        return tuple(d.between(least, most) for _ in range(rank))

    specs = [d.order(rank + 2) for _ in range(3)]
    shapes = (batches, inputs * features, *each(3, 4)), (outputs, inputs, *each(1, 2))
    x, kernel = (
        make(tuple(shape[spec.index(axis)] for axis in range(rank + 2)))
        for make, shape, spec in zip((d.floats, d.known), shapes, specs, strict=False)
    )
    return lax.conv_general_dilated(
        *(x, kernel, each(1, 2), list(zip(each(-1, 2), each(1, 2), strict=True))),
        *(each(1, 2), each(1, 2), lax.ConvDimensionNumbers(*specs), features, batches),
        **_product_options(d),
    )


def _matrix(d, shape):
    """Some are close to singular."""
    return d.known(shape) + d.pick(0, 1, 4) * jnp.eye(shape[-1], dtype=d.dtype)


def triangular_solve(d):
    batch, size, other = d.pick((), (), (2,)), d.pick(1, 2, 3, 5, 9), d.between(1, 2)
    flags = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"
    options = {flag: d.chance() for flag in flags}
    b = d.floats((*batch, size, other) if options["left_side"] else (*batch, other, size))
    return lax.linalg.triangular_solve(_matrix(d, (*batch, size, size)), b, **options)


def solve(d):
    size = d.between(1, 4)
    matrix, b = _matrix(d, (size, size)), d.floats((size,))
    if d.chance(0.7):
        return jnp.linalg.solve(matrix, b)
    return linalg.cho_solve(linalg.cho_factor(matrix @ matrix.T, lower=d.chance()), b)


def factors(d):
    """Of matrices that depend on the policy."""
    batch, size = d.pick((), (), (2,)), d.between(1, 4)
    x = d.floats((*batch, size, size))
    diagonal = d.pick(0, 1, 4) * jnp.eye(size, dtype=d.dtype)
    return d.pick(
        lambda: lax.linalg.lu((x + diagonal)[..., : d.between(1, size)]),
        lambda: lax.linalg.cholesky(d.pick(x, x @ x.mT) + diagonal, symmetrize_input=d.chance()),
        lambda: jnp.linalg.solve(x + diagonal, d.either((*batch, size, 1))),
    )()


STEPS = [
    *map(_reduction, ("sum", "prod", "max", "min")),
    *(statistic, extreme_places, sort, top_k, searchsorted),
    *(dot, dot, dot, convolution, convolution, triangular_solve, solve, factors),
]
