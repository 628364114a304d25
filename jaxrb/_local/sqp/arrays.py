"""The array operations of a step: in JAX, or in NumPy for a search that is too short to compile.

`xp` is whichever of the two is in use. The functions here are those that they spell differently.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.kernel import Kernel
from jaxrb._problem.simulator.lapack import one_at_a_time

T = TypeVar("T")
R = TypeVar("R")
_library: ContextVar[Any] = ContextVar("library", default=jnp)


class _InUse:
    def __getattribute__(self, name: str) -> Any:
        return getattr(_library.get(), name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _InUse()


@contextlib.contextmanager
def in_numpy() -> Iterator[None]:
    token = _library.set(np)
    try:
        # Both sides of each choice are computed, and the other may divide by zero.
        with np.errstate(all="ignore"):
            yield
    finally:
        _library.reset(token)


def _is_numpy() -> bool:
    return _library.get() is np


def either(condition: Bool[Array, ""], first: T, second: T) -> T:
    if _is_numpy():
        return first if condition else second
    return jax.tree.map(lambda *pair: jnp.where(condition, *pair), first, second)


def when(condition: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """As `either`, but NumPy computes nothing in vain."""
    return otherwise if _is_numpy() and not condition else either(condition, compute(), otherwise)


def repeated(attempt: Callable[[T], tuple[T, R, Bool[Array, ""]]], state: T) -> tuple[T, R]:
    """Each attempt gives the next state, a result, and whether it is the last."""
    while _is_numpy():
        state, result, is_last = attempt(state)
        if is_last:
            return state, result
    traced = jax.jit(attempt)
    first = state, jax.tree.map(jnp.zeros_like, traced.eval_shape(state)[1]), jnp.array(False)
    return jax.lax.while_loop(lambda last: ~last[2], lambda last: traced(last[0]), first)[:2]


def spare_rows(count: int) -> int:
    """Rows to add to so many, so that `compiled_anyway` compiles for few sizes."""
    return 4 ** math.ceil(math.log(max(count, 64), 4)) - count if _is_numpy() else 0


def compiled_anyway(function: Callable[..., T], *arguments: Any) -> T:
    """For a short function in plain JAX, whose loop would be too slow in NumPy."""
    if not _is_numpy():
        return function(*arguments)
    return kernel_of(function, *arguments)()


def kernel_of(function: Callable[..., Any], *arguments: Any) -> Kernel:
    return Kernel(_applied, arguments, True, "the steps", compat.SOONER, applied=function)


def _applied(arguments: tuple[Any, ...], applied: Callable[..., T]) -> T:
    return applied(*arguments)


def largest(values: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Their places, the largest first."""
    if _is_numpy():
        return xp.argsort(-values, stable=True)[:count]
    return jax.lax.top_k(values, count)[1]


def totals(places: Int[Array, " n"], values: Float[Array, " n"], size: int) -> Array:
    """The sum of the values at each place."""
    if _is_numpy():
        return xp.bincount(places, values, size).astype(values.dtype)
    return jnp.zeros(size, values.dtype).at[places].add(values)


def with_rows(array: Array, first: Int[Array, ""], rows: Array) -> Array:
    if _is_numpy():
        return xp.concatenate([array[:first], rows, array[first + len(rows) :]])
    return jax.lax.dynamic_update_slice_in_dim(array, rows, first, axis=0)


def inverse_root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The F for which F F' is the inverse. NaN unless the matrix is positive definite."""
    if _is_numpy():
        try:
            return xp.linalg.inv(xp.linalg.cholesky(matrix)).T
        except np.linalg.LinAlgError:
            return np.nan * matrix
    return one_at_a_time(_inverse_root)(matrix)


def _inverse_root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    root, eye = jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(root, eye, trans="T", lower=True)
