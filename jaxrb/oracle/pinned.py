"""A user's function, pinned to what it computed when the problem was built."""

import contextlib
from collections.abc import Callable
from typing import Any

from jaxrb.checks import InputError
from jaxrb.oracle import compat
from jaxrb.oracle.frozen import Frozen, is_library
from jaxrb.oracle.program import Program

Tracer = Callable[[Any], Program]


class Pinned:
    """The trace is all that most uses need. For other shapes, and for pickling, there is a copy.

    A copy cannot hold everything that Python code may read, such as a class attribute or a file.
    So it only counts if it gives the first trace again.
    """

    def __init__(self, name: str, function: Any, tracer: Tracer) -> None:
        self.name, self._function, self._tracer = name, function, tracer
        self._copy: Frozen | None = None
        # A function that holds a lock or an open file has no copy, and has to vouch for itself.
        with contextlib.suppress(Exception):
            self._copy = Frozen(function)
        self.program = tracer(function)
        if _has_own_derivatives(self.program):
            # JAX runs those only when a gradient is first compiled, so it has to run the copy's.
            self.program = self._trace_of_copy(self.program.digest()) or self.program

    def as_built(self) -> Any:
        """A function that computes what this one did when it was traced."""
        digest = self.program.digest()
        if self._copy is not None and self._trace_of_copy(digest):
            return self._copy.thawed()
        if self._tracer(self._function).digest() == digest:
            return self._function
        raise _changed(self.name)

    def again(self, tracer: Tracer) -> "Pinned":
        return Pinned(self.name, self.as_built(), tracer)

    def _trace_of_copy(self, digest: str) -> Program | None:
        if self._copy is not None:
            with contextlib.suppress(Exception):
                program = self._tracer(self._copy.thawed())
                return program if program.digest() == digest else None
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        copy = self._copy or Frozen(self._function)
        return _restored, (self.name, copy, self._tracer, self.program.digest())


def _restored(name: str, copy: Frozen, tracer: Tracer, digest: str) -> Pinned:
    pinned = Pinned(name, copy.thawed(), tracer)
    if pinned.program.digest() != digest:
        raise _changed(name)
    return pinned


def _changed(name: str) -> InputError:
    return InputError(
        f"{name} has to be traced again, but no longer computes what it did when the problem was "
        "built: it reads something that has changed, such as a class attribute, a module's "
        "setting or a random generator. Undo that change, or build a new Problem"
    )


def _has_own_derivatives(program: Program) -> bool:
    return any(
        not is_library(compat.opened(compat.called(equation))[0].debug_info.func_filename)
        for equation in compat.equations(program.graph.jaxpr)
        if equation.primitive.name in compat.CUSTOM_DERIVATIVES
    )
