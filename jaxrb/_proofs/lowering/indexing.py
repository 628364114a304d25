"""Reads and writes at indices, which may depend on the scenario, and for reads on the policy."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxrb._problem.simulator import compat
from jaxrb._proofs.lowering.builder import Arithmetic, GraphBuilder, each, each_row
from jaxrb._proofs.refusals import Unsupported


def _positions(
    operand: Sequence[int],
    result: Sequence[int],
    window_axes: Sequence[int],
    windowed: Sequence[int],
    batched: Sequence[tuple[int, int]],
) -> np.ndarray:
    """For each element of a gather's result, its flat position in the operand if all starts are 0.

    The result's `window_axes` run along the operand's `windowed` ones. `batched` pairs an axis of
    the operand with one of the indices.
    """
    strides, grid = _strides(operand), np.indices(result, sparse=True)
    index_axes = [axis for axis in range(len(result)) if axis not in window_axes]
    pairs = [*zip(windowed, window_axes, strict=True), *((a, index_axes[b]) for a, b in batched)]
    return sum((strides[ours] * grid[theirs] for ours, theirs in pairs), np.zeros(result, int))


def _strides(shape: Sequence[int]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


class _Starts:
    """Numbers the places where a window of an array can start."""

    def __init__(
        self,
        builder: GraphBuilder,
        shape: Sequence[int],
        window: Sequence[int],
        axes: Sequence[int],
    ) -> None:
        self.builder, self.counts = builder, [shape[axis] - window[axis] + 1 for axis in axes]
        strides, grid = _strides(shape), np.indices(self.counts, sparse=True)
        moves = (strides[axis] * steps for axis, steps in zip(axes, grid, strict=True))
        self.shifts = np.ravel(sum(moves, np.zeros(self.counts, int)))

    def number(self, start: list[int]) -> int:
        """Of the nearest place within the array."""
        graph, integers, number = self.builder.graph, self.builder.indices, self.builder.graph.zero
        for index, count in zip(start, self.counts, strict=True):
            inside = integers.clamp(graph.zero, index, graph.number(count - 1))
            number = integers.add(inside, integers.multiply(number, graph.number(count)))
        return number

    def is_inside(self, start: list[int]) -> int:
        graph, integers, inside = self.builder.graph, self.builder.indices, self.builder.graph.one
        for index, count in zip(start, self.counts, strict=True):
            ends = integers.less(graph.number(-1), index), integers.less(index, graph.number(count))
            inside = functools.reduce(integers.minimum, ends, inside)
        return inside

    def read(
        self, scalars: Arithmetic, array: np.ndarray, positions: np.ndarray, numbers: np.ndarray
    ) -> np.ndarray:
        flat = array.ravel()
        constants = [self.builder.graph.constant(x) for x in numbers.ravel().tolist()]
        if None not in constants:
            return np.asarray(
                flat[positions + self.shifts[np.array(constants, int).reshape(numbers.shape)]]
            )
        return each(
            lambda at, number: scalars.pick(number, flat[at + self.shifts].tolist()),
            positions,
            numbers,
        )


def gather(builder: GraphBuilder, equation: compat.Equation) -> Callable[..., np.ndarray]:
    parameters, result = equation.params, equation.outvars[0].aval
    numbers, shape = parameters["dimension_numbers"], equation.invars[0].aval.shape
    dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
    windowed = [axis for axis in range(len(shape)) if axis not in dropped]
    batched = list(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    positions = _positions(shape, result.shape, numbers.offset_dims, windowed, batched)
    starts = _Starts(builder, shape, parameters["slice_sizes"], numbers.start_index_map)
    scalars = builder.of(result.dtype)

    def run(array: np.ndarray, indices: np.ndarray) -> np.ndarray:
        def for_each_window(function: Callable[[list[int]], int]) -> np.ndarray:
            return np.expand_dims(
                each_row(function, [indices.ndim - 1], indices), numbers.offset_dims
            )

        found = starts.read(scalars, array, positions, for_each_window(starts.number))
        if parameters["mode"].name != "FILL_OR_DROP":
            return found
        fill = builder.known(np.asarray(parameters["fill_value"]).astype(result.dtype))
        return each(scalars.select, for_each_window(starts.is_inside), found, fill)

    return run


def _window(
    builder: GraphBuilder, shape: Sequence[int], window: Sequence[int]
) -> tuple[_Starts, np.ndarray]:
    axes = range(len(shape))
    return _Starts(builder, shape, window, axes), _positions(shape, window, axes, axes, ())


def dynamic_slice(builder: GraphBuilder, equation: compat.Equation) -> Callable[..., np.ndarray]:
    operand = equation.invars[0].aval
    starts, positions = _window(builder, operand.shape, equation.params["slice_sizes"])

    def run(array: np.ndarray, *start: np.ndarray) -> np.ndarray:
        number = np.array(starts.number([index.item() for index in start]))
        return starts.read(builder.of(operand.dtype), array, positions, number)

    return run


def dynamic_update_slice(
    builder: GraphBuilder, equation: compat.Equation
) -> Callable[..., np.ndarray]:
    operand, update = (atom.aval for atom in equation.invars[:2])
    starts, positions = _window(builder, operand.shape, update.shape)

    def run(array: np.ndarray, new: np.ndarray, *start: np.ndarray) -> np.ndarray:
        def write(number: np.ndarray) -> np.ndarray:
            result = array.flatten()
            result[positions + starts.shifts[number]] = new
            return result.reshape(array.shape)

        number = np.array(starts.number([index.item() for index in start]))
        return _by_scenario(builder, equation, write, number)

    return run


def scatter(builder: GraphBuilder, equation: compat.Equation) -> Callable[..., np.ndarray]:
    parameters, (operand, _, update) = equation.params, (atom.aval for atom in equation.invars)
    numbers = parameters["dimension_numbers"]
    name = equation.primitive.name
    scalars = builder.of(operand.dtype)
    dropped = *numbers.inserted_window_dims, *numbers.operand_batching_dims
    windowed = [axis for axis in range(operand.ndim) if axis not in dropped]
    batched = list(
        zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    )
    positions = _positions(
        operand.shape, update.shape, numbers.update_window_dims, windowed, batched
    )
    window = np.ones(operand.ndim, int)
    window[windowed] = [update.shape[axis] for axis in numbers.update_window_dims]
    starts = _Starts(builder, operand.shape, window.tolist(), numbers.scatter_dims_to_operand_dims)

    def run(array: np.ndarray, indices: np.ndarray, new: np.ndarray) -> np.ndarray:
        def write(where: np.ndarray) -> np.ndarray:
            number, inside = (np.expand_dims(part, numbers.update_window_dims) for part in where)
            kept = np.broadcast_to((inside > 0) | (parameters["mode"].name == "CLIP"), new.shape)
            written: dict[int, list[int]] = {}
            targets = np.asarray(positions + starts.shifts[number])[kept]
            for target, value in zip(targets.tolist(), new[kept].tolist(), strict=True):
                written.setdefault(target, []).append(value)
            result = array.flatten()
            for target, found in written.items():
                if name == "scatter":
                    # Of several writes to one place, any may be the last.
                    result[target] = functools.reduce(scalars.either, found)
                else:
                    result[target] = scalars.total([int(result[target]), *found])
            return result.reshape(array.shape)

        parts = [
            each_row(f, [indices.ndim - 1], indices) for f in (starts.number, starts.is_inside)
        ]
        return _by_scenario(builder, equation, write, np.stack(parts))

    return run


def _by_scenario(
    builder: GraphBuilder,
    equation: compat.Equation,
    write: Callable[[np.ndarray], np.ndarray],
    indices: np.ndarray,
) -> np.ndarray:
    """Run `write` on the numbers that the indices stand for, once for each case that occurs."""
    graph = builder.graph
    if (indices >= 0).any():
        raise Unsupported(f"{equation.primitive.name} at an index that depends on the policy")
    columns = [graph.value(index) for index in indices.ravel().tolist()]
    if all(isinstance(column, float) for column in columns):
        return write(np.array(columns, int).reshape(indices.shape))
    cases, which = np.unique(
        np.stack(np.broadcast_arrays(*columns), 1), axis=0, return_inverse=True
    )
    results = [write(case.astype(int).reshape(indices.shape)) for case in cases]
    scalars, number = builder.of(equation.outvars[0].aval.dtype), graph.number(which.ravel())
    return each(lambda *options: scalars.pick(number, options), *results)


def pad(array: np.ndarray, filler: np.ndarray, config: Sequence[Sequence[int]]) -> np.ndarray:
    """Each axis has amounts before and after its elements, perhaps negative, and one between."""
    for axis, (before, after, between) in enumerate(config):
        count = array.shape[axis]
        places = before + (between + 1) * np.arange(count)
        size = max(before + after + count + between * max(count - 1, 0), 0)
        kept = (places >= 0) & (places < size)
        result = np.full((size, *np.delete(array.shape, axis)), filler)
        result[places[kept]] = np.moveaxis(array, axis, 0)[kept]
        array = np.moveaxis(result, 0, axis)
    return array
