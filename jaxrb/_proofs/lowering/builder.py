"""Arrays of references, and the scalar operations that suit each type."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.lowering.convex import ConvexFloats
from jaxrb._proofs.lowering.floats import Floats, Signs
from jaxrb._proofs.lowering.graph import ExpressionGraph
from jaxrb._proofs.lowering.integers import Integers
from jaxrb._proofs.lowering.scalars import EXACT
from jaxrb._proofs.refusals import Unsupported

Arithmetic = Floats | Integers


class GraphBuilder:
    """Each array of the program is an integer array of references into the graph."""

    def __init__(self) -> None:
        self.graph, signs = ExpressionGraph(), Signs()
        self.floats = functools.cache(lambda dtype: ConvexFloats(self.graph, dtype, signs))
        self.doubles = self.floats(np.dtype(float))
        self.integers = functools.cache(lambda dtype: Integers(self.graph, dtype, self.doubles))
        self.indices = self.integers(np.dtype(np.int64))

    def of(self, dtype: np.dtype) -> Arithmetic:
        if dtype in (np.float32, np.float64):
            return self.floats(dtype)
        if dtype == np.bool_ or jnp.issubdtype(dtype, jnp.integer):
            return self.integers(dtype)
        raise Unsupported(f"arithmetic in {dtype}")

    def refused(self, operation: str, shape: Sequence[int]) -> np.ndarray:
        return np.full(shape, self.graph.refused(operation))

    def known(self, array: np.ndarray | jax.Array, by_scenario: bool = False) -> np.ndarray:
        """An array of numbers, whose first axis may run over the scenarios."""
        dtype = jnp.result_type(array) if np.isscalar(array) else array.dtype
        shape = np.shape(array)[by_scenario:]
        is_real = jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)
        if isinstance(array, jax.Ref) or not (is_real or dtype == np.bool_):
            return self.refused(f"a value of type {dtype}", shape)
        numbers = np.asarray(array).astype(float)
        if by_scenario:
            columns = np.ascontiguousarray(numbers.reshape(len(numbers), -1).T)
            found = np.array([self.graph.number(column) for column in columns], int)
        else:
            distinct, places = np.unique(numbers, return_inverse=True)
            found = np.array([self.graph.number(x) for x in distinct.tolist()], int)[places.ravel()]
        references, size = found.reshape(shape), np.abs(numbers)
        # These are not what they seem: one may be read as zero, and the other has been rounded.
        if jnp.issubdtype(dtype, jnp.floating):
            floats = self.doubles if dtype == np.float64 else self.floats(np.dtype(np.float32))
            odd, blur = (size > 0) & (size < floats.exact.tiny), floats.node
        else:
            odd, blur = size > EXACT, self._near
        if odd.any():
            odd = odd.any(axis=0) if by_scenario else odd
            references[odd] = [blur(x) for x in references[odd].tolist()]
        return references

    def _near(self, x: int) -> int:
        """A large integer, whose neighbours have the same float but must not share its node."""
        operands = self.graph.zero, self.graph.one, self.doubles.node(x)
        return self.graph.add_new(codes.LINEAR, operands, self.doubles.rounded(2))

    def convert(self, old: np.dtype, new: np.dtype, x: int) -> int:
        graph, scalars = self.graph, self.of(new)
        if old == new:
            return x
        if new == np.bool_:
            return scalars.invert(self.doubles.equal(x, graph.zero))
        is_float = jnp.issubdtype(old, jnp.floating)
        if isinstance(scalars, Integers):
            if is_float and x < 0:
                return scalars.wrapped(scalars.fold(np.trunc, x))
            return scalars.wrapped(self.doubles.step(codes.TRUNCATE, x) if is_float else x)
        if x < 0:
            with np.errstate(all="ignore"):
                if np.array_equal(np.asarray(graph.value(x)).astype(new), graph.value(x)) and (
                    np.all((graph.value(x) == 0) | (np.abs(graph.value(x)) >= scalars.exact.tiny))
                ):
                    return x
        if not is_float:
            return scalars.whole(scalars.blurred(x, 1))
        return x if old.itemsize < new.itemsize else scalars.blurred(x, 1)


def each(function: Callable[..., int], *arrays: np.ndarray) -> np.ndarray:
    """Apply a scalar operation, once for each distinct combination of operands."""
    if not any(array.ndim for array in arrays):
        return np.array(function(*(array.item() for array in arrays)))
    arrays = np.broadcast_arrays(*arrays)
    rows = list(zip(*(array.ravel().tolist() for array in arrays), strict=True))
    results = {row: function(*row) for row in dict.fromkeys(rows)}
    return np.array([results[row] for row in rows], int).reshape(arrays[0].shape)


def each_row(
    function: Callable[..., object], axes: Sequence[int], *arrays: np.ndarray
) -> np.ndarray:
    """Apply a function of lists along some axes. If it gives a list, that becomes the last axis."""
    kept = [axis for axis in range(arrays[0].ndim) if axis not in axes]
    shape = [arrays[0].shape[axis] for axis in kept]
    count = int(np.prod(shape, dtype=int))
    lists = [array.transpose(*kept, *axes).reshape(count, -1).tolist() for array in arrays]
    once = functools.cache(lambda *rows: function(*map(list, rows)))
    results = np.array([once(*map(tuple, rows)) for rows in zip(*lists, strict=True)], int)
    return results.reshape((*shape, *results.shape[1:]))
