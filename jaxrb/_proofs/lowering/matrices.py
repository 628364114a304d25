"""Factorisations and solves. Each entry is one sum, which the library may add up in any order."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.lowering.builder import Arithmetic, GraphBuilder
from jaxrb._proofs.lowering.floats import Floats

Matrix = list[list[int]]


def each_matrix(function: Callable[..., Sequence[object]], *arrays: np.ndarray) -> list[np.ndarray]:
    """Apply a function that gives several results to a batch of matrices."""
    batch = arrays[0].shape[:-2]
    results = [
        function(*(array[place].tolist() for array in arrays)) for place in np.ndindex(batch)
    ]
    stacks = (np.array(parts, int) for parts in zip(*results, strict=True))
    return [stack.reshape((*batch, *stack.shape[1:])) for stack in stacks]


def _less_products(floats: Floats, x: int, left: list[int], right: list[int]) -> int:
    return floats.total(
        [x, *(floats.negate(floats.multiply(a, b)) for a, b in zip(left, right, strict=True))]
    )


def _as_a_library_gives(floats: Floats, result: Matrix, *read: int) -> Matrix:
    """It may skip a product with zero, or add one: so NaN may vanish, or spread to any entry."""
    entries = (x for row in result for x in row)
    failure = floats.with_nan_of(floats.graph.zero, *entries, *read)
    return [[floats.with_nan_of(floats.unless_nan(x), failure) for x in row] for row in result]


def _transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def solve_triangular(
    floats: Floats, options: Mapping[str, bool], a: Matrix, b: Matrix
) -> list[Matrix]:
    lower, left = options["lower"], options["left_side"]
    if options["transpose_a"] == left:
        a, lower = _transposed(a), not lower
    columns, order = _transposed(b) if left else b, list(range(len(a)))[:: 1 if lower else -1]
    for x in columns:
        for count, i in enumerate(order):
            done = order[:count]
            x[i] = _less_products(floats, x[i], [a[i][j] for j in done], [x[j] for j in done])
            if not options["unit_diagonal"]:
                x[i] = floats.divide(x[i], a[i][i])
    diagonal = [] if options["unit_diagonal"] else [a[i][i] for i in order]
    columns = _as_a_library_gives(floats, columns, *diagonal)
    return [_transposed(columns) if left else columns]


def cholesky(floats: Floats, a: Matrix) -> list[Matrix]:
    """The upper triangle is left as it is; JAX clears it."""
    for i, row in enumerate(a):
        for j in range(i + 1):
            rest = _less_products(floats, row[j], row[:j], a[j][:j])
            row[j] = floats.divide(rest, a[j][j]) if j < i else floats.root(rest)
    # If a pivot is not positive, all of the result is NaN.
    failure = floats.total(floats.reciprocal(row[i]) for i, row in enumerate(a))
    return [[[floats.with_nan_of(x, failure) for x in row] for row in a]]


def lower_upper(builder: GraphBuilder, floats: Floats, a: Matrix) -> list[Matrix | list[int]]:
    """Both factors in one matrix, the rows chosen as pivots, and the permutation."""
    graph, places, pivots = builder.graph, builder.indices, []
    order = [graph.number(i) for i in range(len(a))]
    for k in range(min(len(a), len(a[0]))):
        above = [row[k] for row in a[:k]]
        for row in a[k:]:
            row[k] = _less_products(floats, row[k], row[:k], above)
        pivot, largest = graph.number(k), floats.absolute(a[k][k])
        for i in range(k + 1, len(a)):
            size = floats.absolute(a[i][k])
            pivot = places.select(
                floats.less(largest, size, codes.ORDERS_NAN), graph.number(i), pivot
            )
            largest = floats.maximum(largest, size)
        pivots.append(pivot)
        exchange = functools.partial(_exchanged, builder, k, pivot)
        a = _transposed([exchange(floats, column) for column in _transposed(a)])
        order = exchange(places, order)
        for j in range(k + 1, len(a[0])):
            a[k][j] = _less_products(floats, a[k][j], a[k][:k], [row[j] for row in a[:k]])
        for row in a[k + 1 :]:
            row[k] = floats.divide(row[k], a[k][k])
    return [_as_a_library_gives(floats, a), pivots, order]


def _exchanged(
    builder: GraphBuilder, k: int, pivot: int, scalars: Arithmetic, column: list[int]
) -> list[int]:
    number, places = builder.graph.number, builder.indices
    below = [
        scalars.select(places.equal(pivot, number(i)), column[k], column[i])
        for i in range(k + 1, len(column))
    ]
    return [*column[:k], scalars.pick(places.subtract(pivot, number(k)), column[k:]), *below]
