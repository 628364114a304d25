"""Why something cannot be proved, where in the user's code that is, and what to try."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.source_info import user_location

# By the start of an operation's description.
_ADVICE = {
    "while": "use a fixed number of steps; in Diffrax, ConstantStepSize",
    "pure_callback": "write it in JAX. If it only checks for an error, leave the check out",
    "io_callback": "write it in JAX",
    "random": "draw the random numbers from the scenario's key alone",
    "scatter": "write it with jnp.where over all the places, or with .at[].set at fixed ones",
    "dynamic_update_slice": "write it with jnp.where over all the places",
    "bitcast_convert_type": "for copysign, use jnp.where on the sign",
    "a program": "use fewer steps or scenarios, or a smaller model",
}
_GENERAL_ADVICE = "write it with other operations, or give the rule a Lipschitz constant"


class Refusal(NamedTuple):
    operation: str
    place: str
    """The user's file and line; empty if no code of theirs led there."""

    @property
    def advice(self) -> str:
        fitting = (text for start, text in _ADVICE.items() if self.operation.startswith(start))
        return next(fitting, _GENERAL_ADVICE)

    def __str__(self) -> str:
        return f"an unsupported operation: {self.operation}{self.place}. To prove it, {self.advice}"


class Unsupported(Exception):
    """The argument describes the operation."""


def place_of(equations: Sequence[compat.Equation]) -> str:
    """The user's innermost file and line that led to the last of these nested equations."""
    found = ""
    for equation in equations:
        found = f", at {place}" if (place := user_location(equation)) else found
        # JAX keeps the trace of a library's function, with the frames of whoever called it first.
        if found and equation.primitive.name == "jit" and _is_of_jax(equation):
            break
    return found


def _is_of_jax(call: compat.Equation) -> bool:
    source = compat.opened(compat.called(call))[0].debug_info.func_filename or ""
    return source.startswith(os.path.dirname(jax.__file__) + os.sep)
