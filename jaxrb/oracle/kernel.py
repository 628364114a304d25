"""Compiled functions: cached by shape, timed apart from their runs, fed in fixed-size batches."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxrb.oracle import compat


class _Compilations(threading.local):
    """This thread's running totals, which a search reads to keep compilation off its clock."""

    count = 0
    seconds = 0.0

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds += time.perf_counter() - start


compilations = _Compilations()
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Kernel:
    """`function(data, *arrays, **settings)`, compiled once for each shape of its arguments.

    `data` is a pytree of arrays; kernels whose data differ only in value share their code.
    """

    def __init__(
        self, function: Callable[..., Any], data: Any, x64: bool, **settings: Hashable
    ) -> None:
        self._leaves, structure = jax.tree.flatten(data)
        self._x64 = x64
        shapes = tuple((leaf.shape, leaf.dtype, self._sharding(True)) for leaf in self._leaves)
        self._key = (function, structure, shapes, tuple(settings.items()), x64)
        self._executables: dict[Hashable, Any] = {}

    def __call__(self, *arrays: np.ndarray) -> Any:
        """The results, as NumPy arrays."""
        return self._run(self.compiled(*arrays), arrays)

    def on_device(self) -> Any:
        """The results of a function of the data alone, as JAX arrays."""
        with jax.enable_x64(self._x64):
            return self.compiled()(self._leaves)

    def traced(self, *arrays: np.ndarray) -> Any:
        return _trace(*self._key, self._shapes(arrays))

    def start_compiling(self, *arrays: np.ndarray) -> Future[Any]:
        """In another thread, beside whatever this one compiles next."""
        return _compile(self.traced(*arrays), self._x64)

    def compiled(self, *arrays: np.ndarray) -> Any:
        shapes = self._shapes(arrays)
        if shapes not in self._executables:
            compiling = self.start_compiling(*arrays)
            with contextlib.nullcontext() if compiling.done() else compilations.timed():
                self._executables[shapes] = compiling.result()
        return self._executables[shapes]

    def _shapes(self, arrays: Sequence[np.ndarray]) -> tuple[Any, ...]:
        return tuple((array.shape, array.dtype, self._sharding(False)) for array in arrays)

    def _run(self, executable: Any, arrays: Sequence[Any]) -> Any:
        with jax.enable_x64(self._x64):
            return jax.tree.map(np.asarray, executable(self._leaves, *arrays))

    def map(self, sizes: Sequence[int], *arrays: np.ndarray, batches: int = 4) -> Any:
        """Apply to any positive number of rows, in the least size that takes fewer `batches`."""
        count = len(arrays[0])
        size = next((size for size in sizes if count < batches * size), sizes[-1])
        blocks = [
            [padded(array[start : start + size], size) for array in arrays]
            for start in range(0, count, size)
        ]
        parts = self._run_batches(blocks)
        return jax.tree.map(lambda *part: np.concatenate(part)[:count], *parts)

    def _run_batches(self, batches: Sequence[Sequence[np.ndarray]]) -> list[Any]:
        run = functools.partial(self._run, self.compiled(*batches[0]))
        return [run(batches[0])] if len(batches) == 1 else list(_threads().map(run, batches))

    def _sharding(self, is_data: bool) -> Any:
        return None


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    """Repeat the last row, a valid input, up to `size` rows."""
    return rows if len(rows) == size else rows[np.minimum(np.arange(size), len(rows) - 1)]


@functools.cache
def _threads() -> ThreadPoolExecutor:
    # XLA runs a loop of small operations on one core, so batches go to the cores side by side.
    return ThreadPoolExecutor(min(CORES, 8), thread_name_prefix="jaxrb")


@functools.lru_cache(maxsize=512)
def _trace(
    function: Callable[..., Any],
    structure: Any,
    data_shapes: tuple[Any, ...],
    settings: tuple[tuple[str, Hashable], ...],
    x64: bool,
    shapes: tuple[Any, ...],
) -> Any:
    def flat(leaves: list[Any], *arrays: Any) -> Any:
        return function(structure.unflatten(leaves), *arrays, **dict(settings))

    def abstract(shapes: tuple[Any, ...]) -> list[Any]:
        return [jax.ShapeDtypeStruct(*shape[:2], sharding=shape[2]) for shape in shapes]

    with tracing(x64):
        return jax.jit(flat).trace(abstract(data_shapes), *abstract(shapes))


@contextlib.contextmanager
def tracing(x64: bool) -> Iterator[None]:
    """The settings under which our own code is traced, which counts as compiling."""
    # The user's code was traced under their promotion settings; ours relies on broadcasting.
    with (
        compilations.timed(),
        jax.enable_x64(x64),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@functools.lru_cache(maxsize=512)
def _compile(traced: Any, x64: bool) -> Future[Any]:
    def finish(lowered: Any) -> Any:
        with jax.enable_x64(x64):
            return compat.compiled(lowered)

    with compilations.timed(), jax.enable_x64(x64):
        compilations.count += 1
        return _compilers().submit(finish, traced.lower())


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(CORES, 2), thread_name_prefix="jaxrb-compile")
