"""How kernels are compiled."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher, cpu_target

_Function = TypeVar("_Function", bound=Callable[..., object])
# Kernels allocate nothing, so they need no reference counts, which would cost more than their work.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class NotStored(Exception):
    """A kernel would have to be compiled."""


class _NoCompiler(Compiler):
    def __init__(self, *_: object) -> None:
        raise NotStored


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., object], folder: Path) -> None:
        settings = vars(numba.config)
        ours = {"CACHE_DIR": str(folder), "CACHE_LOCATOR_CLASSES": ""}
        users = {name: settings[name] for name in ours}
        settings.update(ours)
        try:
            super().__init__(function)
        finally:
            settings.update(users)

    def load_overload(self, signature: object, context: BaseContext) -> object:
        """Numba would first import all that it can compile, which takes most of the time."""
        # A later Numba may lack these private methods.
        with contextlib.suppress(AttributeError), self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
        return super().load_overload(signature, context)


def cpu_type() -> tuple[str, str, str]:
    """The system, name and features that Numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()


def kernel(
    function: Callable[..., object], folder: Path | None, may_compile: bool
) -> CPUDispatcher:
    """For a function that Python calls. Its code is kept in the folder."""
    dispatcher = _dispatcher(function, Compiler if may_compile else _NoCompiler, nogil=True)
    if folder is not None:
        vars(dispatcher)["_cache"] = _Cache(function, folder)
    return dispatcher


def _dispatcher(
    function: Callable[..., object], compiler: type[Compiler], **options: object
) -> CPUDispatcher:
    # Under NUMBA_DISABLE_JIT, `numba.njit` would return the function, which cannot run in Python.
    options |= _OPTIONS | {"nopython": True, "boundscheck": False}
    return CPUDispatcher(function, locals={}, targetoptions=options, pipeline_class=compiler)


def subroutine(function: _Function, **options: object) -> _Function:
    """For a function that only kernels call. Numba would compile it anew for each literal."""
    dispatcher = _dispatcher(function, Compiler, no_cpython_wrapper=True, **options)
    resolve = dispatcher.get_call_template
    vars(dispatcher)["get_call_template"] = lambda kinds, named: resolve(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return cast(_Function, dispatcher)


def inlined(function: _Function) -> _Function:
    return subroutine(function, forceinline=True)


def written_out(function: _Function) -> _Function:
    """For a large function with one caller, which would otherwise be compiled twice."""
    return subroutine(function, inline="always")
