"""A user's function, held to what it computed when the problem was built."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import numpy as np

from jaxrb._common.checks import InputError
from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.pickling import Pickled, library_name
from jaxrb._problem.simulator.program import Program, parameter, with_arrays
from jaxrb._problem.simulator.source_info import is_library

F = TypeVar("F")
ARRAYS = np.ndarray | np.generic | jax.Array
# Small arrays are only sent to the device if they have changed, which is far quicker to find out.
COMPARED_NUMBERS = 256


class TracedFunction(Generic[F]):
    """The trace is all that most uses need. For other shapes, and for pickling, there is a copy.

    A copy cannot hold everything that Python code may read, such as a class attribute or a file.
    So it only counts if it gives the first trace again.
    """

    def __init__(self, name: str, function: F, tracer: Callable[[F], Program]) -> None:
        self.name, self._function, self._tracer = name, function, tracer
        self._copy: Pickled[F] | None = None
        # A function that holds a lock or an open file has no copy, and has to vouch for itself.
        with contextlib.suppress(Exception):
            self._copy = Pickled(function)
        self.program = tracer(function)
        self._first: TracedFunction[F] | None = None
        self._layout, self._contents = _taken_apart(function)
        if _has_own_derivatives(self.program):
            # JAX runs those only when a gradient is first compiled, so it has to run the copy's.
            self.program = self._trace_of_copy(self.program.digest()) or self.program

    def as_built(self) -> F:
        """A function that computes what this one did when it was traced."""
        if self._first is not None:
            return with_arrays(self._first.as_built(), self.program.parameters)
        digest = self.program.digest()
        if self._copy is not None and self._trace_of_copy(digest):
            return self._copy.load()
        if self._tracer(self._function).digest() == digest:
            return self._function
        raise _changed(self.name)

    def is_alike(self, function: object) -> bool:
        """Whether a function differs only in the values of its arrays."""
        return self._layout is not None and _taken_apart(function)[0] == self._layout

    def replaced(self, function: F) -> "TracedFunction[F]":
        """Without tracing, if the new function differs only in the values of its arrays."""
        layout, contents = _taken_apart(function)
        if layout is None or layout != self._layout:
            return TracedFunction(self.name, function, self._tracer)
        parameters = list(self.program.parameters)
        changed = [i for i, new in enumerate(contents) if new is None or new != self._contents[i]]
        if changed:
            entries = [x for x in jax.tree.leaves_with_path(function) if isinstance(x[1], ARRAYS)]
            for place in changed:
                parameters[place] = parameter(*entries[place])
        # Not `copy.copy`, which would go through `__reduce__` and trace again.
        new = object.__new__(TracedFunction)
        vars(new).update(vars(self))
        new._first, new._contents = self._first or self, contents
        new.program = dataclasses.replace(self.program, parameters=parameters)
        return new

    def _trace_of_copy(self, digest: str) -> Program | None:
        if self._copy is not None:
            with contextlib.suppress(Exception):
                program = self._tracer(self._copy.load())
                return program if program.digest() == digest else None
        return None

    def __reduce__(self) -> tuple[object, ...]:
        pickled = Pickled(self.as_built()) if self._first else self._copy or Pickled(self._function)
        return _restored, (self.name, pickled, self._tracer, self.program.digest())


def _taken_apart(function: object) -> tuple[list[object] | None, list[bytes | None]]:
    """All of a pytree but the values of its arrays, and those values where they are small.

    The first is None if a leaf may change unseen, as a plain function or object of the user's may.
    """
    leaves, structure = jax.tree.flatten(function)
    layout: list[object] = [structure]
    contents = []
    for leaf in leaves:
        if isinstance(leaf, ARRAYS):
            layout.append((leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)))
            is_small = type(leaf) is np.ndarray and leaf.size <= COMPARED_NUMBERS
            contents.append(leaf.tobytes() if is_small else None)
        elif type(leaf) in (bool, int, float, str) or library_name(leaf):
            layout.append((type(leaf), leaf))
        else:
            return None, []
    return layout if contents else None, contents


def _restored(
    name: str, pickled: Pickled[F], tracer: Callable[[F], Program], digest: str
) -> TracedFunction[F]:
    restored = TracedFunction(name, pickled.load(), tracer)
    if restored.program.digest() != digest:
        raise _changed(name)
    return restored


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
