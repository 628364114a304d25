"""A user's function, traced once.

Evaluation, gradients and proofs all read the same trace, so a global variable that changes in a
notebook cannot make them disagree. Traces of equal structure share their compiled code.
"""

import contextlib
import enum
import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxrb._common import checks, labels
from jaxrb._problem.simulator import compat, rewriting
from jaxrb._problem.simulator.rewriting import is_key

F = TypeVar("F")
_copies = ContextVar("copies", default=True)


class ComputationGraph:
    """A jaxpr, less the values of its constants. Equal graphs are one object."""

    def __init__(self, jaxpr: compat.Jaxpr, used: Sequence[bool] = ()) -> None:
        self.jaxpr = jaxpr
        self.used = tuple(used)
        self._outputs: dict[tuple[int, ...], ComputationGraph] = {}

    @property
    def output_size(self) -> int:
        return sum(output.aval.size for output in self.jaxpr.outvars)

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in compat.equations(self.jaxpr))

    @functools.cached_property
    def fenced(self) -> "ComputationGraph":
        return ComputationGraph(rewriting.fenced(self.jaxpr))

    @functools.cached_property
    def serialised(self) -> bytes:
        return b"".join(map(_as_bytes, _serialised(self.jaxpr)))

    def only(self, outputs: tuple[int, ...]) -> "ComputationGraph":
        if outputs not in self._outputs:
            wanted = [index in outputs for index in range(len(self.jaxpr.outvars))]
            self._outputs[outputs] = ComputationGraph(*compat.keep_outputs(self.jaxpr, wanted))
        return self._outputs[outputs]


_graphs: weakref.WeakValueDictionary[Hashable, ComputationGraph] = weakref.WeakValueDictionary()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Program:
    """A traced function from arrays to a list of arrays."""

    constants: list[Array]
    parameters: list[Array]
    graph: ComputationGraph = field(metadata={"static": True})
    by_position: bool = field(default=False, metadata={"static": True})
    """Whether it is the trace of a simulator whose outputs have no names of their own."""

    def __call__(self, *arguments: ArrayLike) -> list[Array]:
        return compat.evaluate(self.graph.jaxpr, self.constants, *self.parameters, *arguments)

    def only(self, outputs: Sequence[int]) -> "Program":
        """The part that computes these outputs, which it returns in their original order."""
        return Program(self.constants, self.parameters, self.graph.only(tuple(sorted(outputs))))

    def reads(self, output: int) -> tuple[bool, ...]:
        """For each argument, whether this output depends on it."""
        return self.graph.only((output,)).used[len(self.parameters) :]

    def fenced(self) -> "Program":
        """The same function, in a form whose arithmetic the compiler cannot rearrange."""
        return Program(self.constants, self.parameters, self.graph.fenced)

    def digest(self) -> str:
        """The same in any process for the same code and data, given the same release of JAX."""
        return digest([*self.constants, *self.parameters, self.graph.serialised])


def trace(
    call: Callable[..., object], function: object, *arguments: jax.ShapeDtypeStruct
) -> Program:
    """Trace `call(function, *arguments)`; arrays inside a pytree `function` stay data."""
    entries = jax.tree.flatten_with_path(function)[0]
    copies = _copies.get()
    parameters = [parameter(path, x) if copies else x for path, x in entries if eqx.is_array(x)]

    def flat(parameters: list[Array], *arguments: Array) -> object:
        return call(with_arrays(function, parameters), *arguments)

    # Accelerators default to short multiplications, which the rounding allowance does not cover.
    with jax.default_matmul_precision("highest"):
        closed = jax.make_jaxpr(flat)(parameters, *arguments)
    jaxpr, constants = compat.opened(rewriting.with_private_arrays(closed) if copies else closed)
    graph = _graphs.setdefault(_structure(jaxpr), ComputationGraph(jaxpr))
    return Program(constants, parameters, graph)


@contextlib.contextmanager
def without_copies() -> Iterator[None]:
    """Traces inside hold the function's own arrays, so those may be traced themselves."""
    token = _copies.set(False)
    try:
        yield
    finally:
        _copies.reset(token)


def with_arrays(function: F, arrays: Sequence[Array]) -> F:
    """A pytree with these in the place of its own arrays."""
    (leaves, structure), new = jax.tree.flatten(function), iter(arrays)
    return jax.tree.unflatten(structure, [next(new) if eqx.is_array(x) else x for x in leaves])


def parameter(path: jax.tree_util.KeyPath, value: ArrayLike) -> Array:
    if isinstance(value, np.ndarray | np.generic):
        name = f"the function's field {jax.tree_util.keystr(path)}"
        array = labels.unmasked(name, value)
        value = checks.converted(name, array, jax.dtypes.canonicalize_dtype(array.dtype))
    return rewriting.private_copy(value)


def digest(parts: Iterable[object]) -> str:
    """A hash of arrays and text."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part if isinstance(part, bytes) else _as_bytes(part))
    return total.hexdigest()


def _as_bytes(part: object) -> bytes:
    return np.asarray(jax.random.key_data(part) if is_key(part) else part).tobytes()


def _serialised(jaxpr: compat.Jaxpr) -> Iterator[object]:
    numbers = {v: number for number, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def atoms(variables: Sequence[compat.Atom]) -> Iterator[object]:
        for variable in variables:
            if isinstance(variable, compat.Literal):
                yield variable.val
            else:
                yield f"{numbers.setdefault(variable, len(numbers))}:{variable.aval.str_short()}"

    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from atoms([*equation.invars, *equation.outvars])
        for name in sorted(equation.params.keys() - {"name"}):
            yield from _serialised_parameter(equation.params[name])
    yield from atoms(jaxpr.outvars)


def _serialised_parameter(value: object) -> Iterator[object]:
    if compat.is_jaxpr(value):
        jaxpr, constants = compat.opened(value)
        yield from (*constants, *_serialised(jaxpr))
    elif isinstance(value, tuple):
        yield f"{len(value)} items"
        for item in value:
            yield from _serialised_parameter(item)
    elif isinstance(value, int | float | str | np.generic | np.dtype | enum.Enum | None):
        yield str(value)


def _structure(jaxpr: compat.Jaxpr) -> Hashable:
    """A key that two jaxprs share only if they compute the same thing."""
    numbers: dict[compat.Atom, int] = {}

    def atom(variable: compat.Atom) -> Hashable:
        if isinstance(variable, compat.Literal):
            return variable.aval, _value(np.asarray(variable.val))
        return variable.aval, numbers.setdefault(variable, len(numbers))

    inputs = tuple(map(atom, jaxpr.constvars)), tuple(map(atom, jaxpr.invars))
    equations = tuple(
        (
            equation.primitive,
            compat.settings(equation),
            tuple(map(atom, [*equation.invars, *equation.outvars])),
            tuple((name, _value(value)) for name, value in equation.params.items()),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(atom, jaxpr.outvars))


def _value(value: object) -> Hashable:
    if compat.is_jaxpr(value):
        jaxpr, constants = compat.opened(value)
        return _structure(jaxpr), _value(constants)
    if type(value) is tuple or type(value) is list:
        return tuple(map(_value, value))
    if hasattr(value, "shape") and hasattr(value, "__array__"):
        if is_key(value):
            return value.dtype, _value(jax.random.key_data(value))
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value
