"""How kernels are compiled."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher, cpu_target

# Kernels allocate nothing, so they need no reference counts, which would cost more than their work.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class NotStored(Exception):
    """A kernel would have to be compiled."""


class _NoCompiler(Compiler):
    def __init__(self, *_: object) -> None:
        raise NotStored


def cpu_type() -> tuple[str, str, str]:
    """The system, name and features that Numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()


def kernel(function: Callable[..., Any], may_compile: bool) -> Any:
    """Applied by `loading`, which also says where the result is kept."""
    return _dispatcher(function, Compiler if may_compile else _NoCompiler, nogil=True)


def _dispatcher(function: Callable[..., Any], compiler: type[Compiler], **options: Any) -> Any:
    # Under NUMBA_DISABLE_JIT, `numba.njit` would return the function, which cannot run in Python.
    options |= _OPTIONS | {"nopython": True, "boundscheck": False}
    return CPUDispatcher(function, locals={}, targetoptions=options, pipeline_class=compiler)


def part(function: Callable[..., Any], **options: Any) -> Any:
    """For a function that only kernels call. Numba would compile it anew for each literal."""
    dispatcher = _dispatcher(function, Compiler, no_cpython_wrapper=True, **options)
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: resolve(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return dispatcher


inlined = functools.partial(part, forceinline=True)
# For a large function with one caller, which would otherwise be compiled twice.
written_out = functools.partial(part, inline="always")
