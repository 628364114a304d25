"""Compiled functions: cached by shape, timed apart from their runs, fed in fixed-size batches."""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from jaxrb._common.progress import compilations
from jaxrb._problem.simulator import compat, lapack

Compiling: TypeAlias = Future[Compiled]
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Kernel:
    """`function(data, *arrays, **settings)`, compiled once for each shape of its arguments.

    `data` is a pytree of arrays; kernels whose data differ only in value share their code.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        data: Any,
        x64: bool,
        purpose: str,
        options: compat.Options = (),
        **settings: Any,
    ) -> None:
        self._leaves, structure = jax.tree.flatten(data)
        self._x64, self._purpose, whole = x64, purpose, self._sharding(True)
        # An array's own `shape` and `dtype` are slow, and a simulator may hold hundreds.
        kinds: list[Any] = [getattr(leaf, "aval", leaf) for leaf in self._leaves]
        shapes = tuple([(kind.shape, kind.dtype, whole) for kind in kinds])
        self._key = (function, structure, shapes, tuple(settings.items()), x64, purpose, options)
        self._executables: dict[Hashable, Compiling] = {}

    def __call__(self, *arrays: np.ndarray) -> Any:
        """The results, as NumPy arrays."""
        return self._run(self.compiled(*arrays), arrays)

    def start(self, *arrays: np.ndarray) -> Any:
        """The results as JAX arrays, which may still be in the making."""
        executable = self.compiled(*arrays)
        with jax.enable_x64(self._x64):
            return executable(self._leaves, *arrays)

    def start_compiling(self, *arrays: np.ndarray) -> Compiling:
        """In another thread, beside whatever this one compiles next."""
        shapes = self._shapes(arrays)
        if shapes not in self._executables:
            self._executables[shapes] = _compile(*self._key, shapes)
        return self._executables[shapes]

    def compiled(self, *arrays: np.ndarray) -> Compiled:
        compiling = self.start_compiling(*arrays)
        if not compiling.done():
            with compilations.timed(f"compiling {self._purpose}"):
                compiling.exception()
        if compiling.exception():
            # It may have been a passing failure, such as a lack of memory.
            _compile.cache_clear()
            self._executables.clear()
        return compiling.result()

    def _shapes(self, arrays: Sequence[np.ndarray]) -> tuple[Any, ...]:
        return tuple((array.shape, array.dtype, self._sharding(False)) for array in arrays)

    def _run(self, executable: Compiled, arrays: Sequence[Any]) -> Any:
        with jax.enable_x64(self._x64):
            return jax.tree.map(np.asarray, executable(self._leaves, *arrays))

    def map(self, sizes: Sequence[int], *arrays: np.ndarray, batches: int) -> Any:
        """Apply to any positive number of rows, in the least size that takes fewer `batches`."""
        count, sizes = len(arrays[0]), [size * self.devices for size in sizes]
        size = next((size for size in sizes if count < batches * size), sizes[-1])
        blocks = [
            [padded(array[start : start + size], size) for array in arrays]
            for start in range(0, count, size)
        ]
        parts = self._run_batches(blocks)
        parts[-1] = jax.tree.map(lambda rows: rows[: count % size or size], parts[-1])
        return jax.tree.map(lambda *part: np.concatenate(part), *parts)

    def _run_batches(self, batches: Sequence[Sequence[np.ndarray]]) -> list[Any]:
        run = functools.partial(self._run, self.compiled(*batches[0]))
        return [run(batches[0])] if len(batches) == 1 else list(_threads().map(run, batches))

    @property
    def devices(self) -> int:
        return 1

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
def _compile(
    function: Callable[..., Any],
    structure: Any,
    data_shapes: tuple[Any, ...],
    settings: tuple[tuple[str, Hashable], ...],
    x64: bool,
    purpose: str,
    options: compat.Options,
    shapes: tuple[Any, ...],
) -> Compiling:
    def flat(leaves: list[Any], *arrays: Any) -> Any:
        return function(structure.unflatten(leaves), *arrays, **dict(settings))

    def abstract(shapes: tuple[Any, ...]) -> list[Any]:
        return [jax.ShapeDtypeStruct(*shape[:2], sharding=shape[2]) for shape in shapes]

    def finish(lowered: Lowered) -> Compiled:
        with jax.enable_x64(x64):
            return compat.compiled(lowered, options)

    with tracing(x64, purpose):
        lowered = lapack.lowered(flat, abstract(data_shapes), *abstract(shapes))
    compilations.count += 1
    return _compilers().submit(finish, lowered)


@contextlib.contextmanager
def tracing(x64: bool, purpose: str) -> Iterator[None]:
    """Tracing counts as compiling."""
    with compilations.timed(f"tracing {purpose}"), jax.enable_x64(x64), own_settings():
        yield


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """The user's code was traced under their promotion settings; ours relies on broadcasting."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(CORES, 2), thread_name_prefix="jaxrb-compile")
