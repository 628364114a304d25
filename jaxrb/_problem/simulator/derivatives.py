"""Which derivatives a model has, and how to take them."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxrb._problem.simulator import compat, rewriting
from jaxrb._problem.simulator.kernel import tracing
from jaxrb._problem.simulator.model import Model
from jaxrb._problem.simulator.program import ComputationGraph, Program

# These only have a derivative behind a custom rule, or on a value that needs no policy.
OPAQUE = {"pure_callback", "io_callback", "ffi_call", "nextafter"}
# Forward mode stores no trajectory, but its cost grows with the number of variables.
FORWARD_VARIABLES = 16
# What JAX and its libraries raise where a derivative is missing.
MISSING = (NotImplementedError, TypeError, ValueError, RuntimeError)


class NoGradient(Exception):
    """JAX cannot differentiate the problem in the way that a search needs."""


@contextmanager
def finding_derivatives() -> Iterator[None]:
    try:
        yield
    except MISSING as error:
        raise NoGradient(str(error).partition("\n")[0]) from error


def has_reverse_mode(model: Model) -> bool:
    """A `while` loop has none, except behind a custom VJP, as in Diffrax."""
    return "while" not in model.primitives or "custom_vjp_call" in model.primitives


def jacobian(
    model: Model, function: Callable[[Array], PyTree[Array]], point: Array, outputs: int
) -> PyTree[Array]:
    """Of a function with about so many outputs."""
    is_wide = len(point) > max(FORWARD_VARIABLES, 4 * outputs - 4)
    # A custom VJP has no forward mode.
    if "custom_vjp_call" in model.primitives or (is_wide and has_reverse_mode(model)):
        return jax.jacrev(function)(point)
    return jax.jacfwd(function)(point)


def why_no_gradient(model: Model, size: int, dtype: np.dtype) -> str | None:
    """JAX's reason, if the model has an operation that is known to lack one and it matters."""
    if not model.primitives & OPAQUE:
        return None

    def total(policy: Array) -> Array:
        risks = model.risks(policy[None], range(len(model.measures)))
        return risks.sum() + model.constraint_values(policy[None]).sum()

    try:
        with tracing(dtype == jnp.float64, "the gradients"), finding_derivatives():
            jax.eval_shape(
                lambda x: jacobian(model, total, x, 1), jax.ShapeDtypeStruct((size,), dtype)
            )
    except NoGradient as error:
        return str(error)
    return None


def with_open_loops(model: Model) -> Model | None:
    """Without the custom VJPs that only give a loop a reverse mode. None if others remain."""
    if "custom_vjp_call" not in model.primitives:
        return model

    def opened(program: Program) -> Program:
        return dataclasses.replace(program, graph=_opened(program.graph))

    model = model.mapped(opened)
    return None if "custom_vjp_call" in model.primitives else model


@functools.lru_cache(maxsize=256)
def _opened(graph: ComputationGraph) -> ComputationGraph:
    def opened(equation: compat.Equation) -> list[compat.Equation]:
        names = (inner.primitive.name for inner in compat.with_nested(equation))
        is_loop = equation.primitive.name == "custom_vjp_call" and "while" in names
        return [compat.as_plain_call(equation) if is_loop else equation]

    return ComputationGraph(rewriting.replaced(graph.jaxpr, opened))
