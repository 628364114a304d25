"""Operations across an array: sums, products, extrema and order."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.lowering.builder import Arithmetic, GraphBuilder, each_row
from jaxrb._proofs.lowering.floats import Floats
from jaxrb._proofs.lowering.indexing import pad

# A longer cumulative sum is not written out sum by sum.
SHORT = 32


def extremum(scalars: Arithmetic, is_maximum: bool) -> Callable[[int, int], int]:
    """One step of a reduction or a sort, where a compiler may let a number win against NaN."""
    detail = codes.MAY_DROP_NAN * isinstance(scalars, Floats)
    return functools.partial(scalars.maximum if is_maximum else scalars.minimum, detail=detail)


def reduce_extremum(scalars: Arithmetic, is_maximum: bool, row: list[int]) -> int:
    is_float = isinstance(scalars, Floats)
    ends = (
        (-math.inf, math.inf) if isinstance(scalars, Floats) else (scalars.least, scalars.greatest)
    )
    # The known numbers come first and become one. Rows that start alike then share their nodes.
    distinct = sorted(set(row))
    # Copies of one NaN may all be dropped, which leaves the starting value.
    if not row or (is_float and len(distinct) == 1 < len(row)):
        distinct.append(scalars.graph.number(ends[not is_maximum]))
    return functools.reduce(extremum(scalars, is_maximum), distinct)


def running_sums(builder: GraphBuilder, scalars: Arithmetic, row: list[int]) -> list[int]:
    if not isinstance(scalars, Floats):
        return list(itertools.accumulate(row, scalars.add))
    sums = [scalars.total(row[:count]) for count in range(1, min(len(row), SHORT) + 1)]
    if len(row) > SHORT:
        # In any order, a sum is off by at most a share of the sum of the magnitudes.
        exact = list(itertools.accumulate(row, builder.doubles.add))
        sizes = list(itertools.accumulate(map(scalars.absolute, row), scalars.add))
        for count in range(SHORT, len(row)):
            error, lost = scalars.rounded(count + 1).rounding, count * scalars.exact.tiny
            noise = scalars.multiply(scalars.noise(error), sizes[count])
            sums.append(builder.doubles.total([exact[count], noise, scalars.noise(lost)]))
    return sums


def position_of_extremum(
    builder: GraphBuilder, scalars: Arithmetic, is_maximum: bool, row: list[int]
) -> int:
    """The first of equals wins, and so does a NaN."""
    best, position = row[0], builder.graph.zero
    detail = codes.ORDERS_NAN * isinstance(scalars, Floats)
    for place, x in enumerate(row[1:], 1):
        beats = scalars.less(best, x, detail) if is_maximum else scalars.less(x, best, detail)
        position = builder.indices.select(beats, builder.graph.number(place), position)
        best = scalars.maximum(best, x) if is_maximum else scalars.minimum(best, x)
    return position


def sort(
    builder: GraphBuilder,
    types: Sequence[Arithmetic],
    descending: bool,
    stable: bool,
    keys: list[int],
    *more: list[int],
) -> list[list[int]]:
    """By a network of exchanges. Intervals pass it exactly, since minima and maxima rise."""
    scalars, is_float, places = types[0], isinstance(types[0], Floats), builder.indices
    first, second = extremum(scalars, descending), extremum(scalars, not descending)
    # Where each element came from decides a tie.
    origins = [builder.graph.number(place) for place in range(len(keys))]
    rows, kinds = [origins, *more], [places, *types[1:]]
    for i, j in _exchanges(len(keys)):
        a, b = keys[i], keys[j]
        keys[i], keys[j] = first(a, b), second(a, b)
        if more:
            low, high = (a, b) if descending else (b, a)
            detail = (codes.ORDERS_NAN + codes.ORDERS_ZEROS) * is_float
            at_tie = places.less(origins[j], origins[i]) if stable else places.coin()
            swaps = places.minimum(
                scalars.less(low, high, detail + codes.OR_EQUAL),
                places.maximum(scalars.less(low, high, detail), at_tie),
            )
            for row, kind in zip(rows, kinds, strict=True):
                left, right = row[i], row[j]
                row[i] = kind.select(swaps, right, left)
                row[j] = kind.select(swaps, left, right)
    return [keys, *more]


def _exchanges(count: int) -> Iterator[tuple[int, int]]:
    """Batcher's (1968) odd-even merge sort."""
    run = 1
    while run < count:
        distance = run
        while distance:
            for start in range(distance % run, count - distance, 2 * distance):
                for i in range(start, min(start + distance, count - distance)):
                    if i // (2 * run) == (i + distance) // (2 * run):
                        yield i, i + distance
            distance //= 2
        run *= 2


def dot(
    scalars: Arithmetic, x: np.ndarray, y: np.ndarray, dimensions: jax.lax.DotDimensionNumbers
) -> np.ndarray:
    def as_matrices(
        array: np.ndarray, summed: Sequence[int], batch: Sequence[int]
    ) -> tuple[np.ndarray, list[list[int]]]:
        free = [axis for axis in range(array.ndim) if axis not in (*batch, *summed)]
        sizes = [[array.shape[axis] for axis in axes] for axes in (batch, free, summed)]
        return array.transpose(*batch, *free, *summed).reshape(*map(math.prod, sizes)), sizes

    (a, a_sizes), (b, b_sizes) = map(as_matrices, (x, y), *dimensions)
    products = each_row(scalars.dot, [3], *np.broadcast_arrays(a[:, :, None], b[:, None]))
    return products.reshape((*a_sizes[0], *a_sizes[1], *b_sizes[1]))


def convolve(
    scalars: Arithmetic, x: np.ndarray, kernel: np.ndarray, options: Mapping[str, Any]
) -> np.ndarray:
    """With the axes in the order (batch, feature, *space), and (out, in, *space) for the kernel."""
    layouts, zero = options["dimension_numbers"], np.array(scalars.graph.zero)
    x, kernel = x.transpose(layouts.lhs_spec), kernel.transpose(layouts.rhs_spec)
    spacing = [
        (*ends, gap - 1)
        for ends, gap in zip(options["padding"], options["lhs_dilation"], strict=True)
    ]
    x, gaps = pad(x, zero, [(0, 0, 0)] * 2 + spacing), options["rhs_dilation"]
    reach = [(size - 1) * gap + 1 for size, gap in zip(kernel.shape[2:], gaps, strict=True)]
    windows = np.lib.stride_tricks.sliding_window_view(x, reach, range(2, x.ndim))  # type: ignore[call-overload]
    windows = windows[
        tuple(slice(None, None, step) for step in (1, 1, *options["window_strides"], *gaps))
    ]
    by_feature, by_batch = options["feature_group_count"], options["batch_group_count"]
    groups = np.split(windows, by_batch) if by_batch > 1 else np.split(windows, by_feature, axis=1)
    summed = (1, *range(x.ndim, windows.ndim)), range(1, kernel.ndim)
    pairs = zip(groups, np.split(kernel, len(groups)), strict=True)
    result = np.concatenate([dot(scalars, *pair, (summed, ((), ()))) for pair in pairs], axis=-1)
    return np.moveaxis(result, -1, 1).transpose(np.argsort(layouts.out_spec))
