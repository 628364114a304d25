"""A user's function, traced once.

Evaluation, gradients and proofs all read the same trace, so a global variable that changes in a
notebook cannot make them disagree. Traces of equal structure share their compiled code.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb.oracle import compat


class Graph:
    """A jaxpr, less the values of its constants. Equal graphs are one object."""

    def __init__(self, jaxpr: compat.Jaxpr, used: Sequence[bool] = ()) -> None:
        self.jaxpr = jaxpr
        self.used = tuple(used)
        self._outputs: dict[tuple[int, ...], Graph] = {}

    @property
    def output_size(self) -> int:
        outputs: list[Any] = self.jaxpr.outvars
        return sum(output.aval.size for output in outputs)

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in compat.equations(self.jaxpr))

    def only(self, outputs: tuple[int, ...]) -> "Graph":
        if outputs not in self._outputs:
            wanted = [index in outputs for index in range(len(self.jaxpr.outvars))]
            self._outputs[outputs] = Graph(*compat.keep_outputs(self.jaxpr, wanted))
        return self._outputs[outputs]


_graphs: weakref.WeakValueDictionary[Hashable, Graph] = weakref.WeakValueDictionary()


class Program(eqx.Module):
    """A traced function from arrays to a list of arrays."""

    constants: list[Array]
    parameters: list[Array]
    graph: Graph = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> list[Array]:
        return compat.evaluate(self.graph.jaxpr, self.constants, *self.parameters, *arguments)

    def only(self, outputs: Sequence[int]) -> "Program":
        """The part that computes these outputs, which it returns in their original order."""
        return Program(self.constants, self.parameters, self.graph.only(tuple(sorted(outputs))))

    def reads(self, output: int) -> tuple[bool, ...]:
        """For each argument, whether this output depends on it."""
        return self.graph.only((output,)).used[len(self.parameters) :]


def trace(call: Callable[..., Any], function: Any, *arguments: Any) -> Program:
    """Trace `call(function, *arguments)`; arrays inside a pytree `function` stay data."""
    arrays, rest = eqx.partition(function, eqx.is_array)
    parameters, structure = jax.tree.flatten(arrays)

    def flat(parameters: list[Array], *arguments: Any) -> Any:
        return call(eqx.combine(jax.tree.unflatten(structure, parameters), rest), *arguments)

    # Accelerators default to short multiplications, which the rounding allowance does not cover.
    with jax.default_matmul_precision("highest"):
        jaxpr, constants = compat.opened(jax.make_jaxpr(flat)(parameters, *arguments))
    graph = _graphs.setdefault(_structure(jaxpr), Graph(jaxpr))
    return Program(_copied(constants), _copied(parameters), graph)


def _copied(values: Sequence[Any]) -> list[Array]:
    # On a CPU, JAX may share memory with a NumPy array that the user goes on to change.
    return [v if isinstance(v, jax.Array) else jnp.asarray(np.array(v)) for v in values]


def _structure(jaxpr: compat.Jaxpr) -> Hashable:
    """A key that two jaxprs share only if they compute the same thing."""
    numbers: dict[Any, int] = {}

    def atom(variable: Any) -> Hashable:
        if isinstance(variable, compat.Literal):
            return variable.aval, _value(np.asarray(variable.val))
        return variable.aval, numbers.setdefault(variable, len(numbers))

    inputs = tuple(map(atom, jaxpr.constvars)), tuple(map(atom, jaxpr.invars))
    equations = tuple(
        (
            equation.primitive,
            tuple(map(atom, [*equation.invars, *equation.outvars])),
            tuple((name, _value(value)) for name, value in equation.params.items()),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(atom, jaxpr.outvars))


def _value(value: Any) -> Hashable:
    if compat.is_jaxpr(value):
        jaxpr, constants = compat.opened(value)
        return _structure(jaxpr), _value(constants)
    if type(value) in (tuple, list):
        return tuple(map(_value, value))
    if hasattr(value, "shape") and hasattr(value, "__array__"):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return value.dtype, _value(jax.random.key_data(value))
        return value.shape, value.dtype, np.asarray(value).tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value
