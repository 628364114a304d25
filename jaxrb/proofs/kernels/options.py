"""How kernels are compiled."""

import functools
from collections.abc import Callable
from typing import Any

import numba

# Kernels allocate nothing, so they need no reference counts, which would cost more than their work.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

# Applied by `loading`, which also says where the result is kept.
kernel: Any = numba.njit(nogil=True, **_OPTIONS)


def part(function: Callable[..., Any], **options: Any) -> Any:
    """For a function that only kernels call. Numba would compile it anew for each literal."""
    options |= _OPTIONS | {"no_cpython_wrapper": True}
    dispatcher: Any = numba.njit(**options)(function)
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: resolve(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return dispatcher


inlined = functools.partial(part, forceinline=True)
# For a large function with one caller, which would otherwise be compiled twice.
written_out = functools.partial(part, inline="always")
