"""The separate pieces of a maximum, kept so that a linear program can weigh them.

One affine form follows one piece, and is weak where several tie, as they do at a minimax optimum.
"""

from typing import Any

import jax.numpy as jnp

from jaxrb.bounds.enclosure import arithmetic, arrays
from jaxrb.bounds.enclosure.forms import Form, forget, is_abstract


class Pieces:
    """For scalar forms, vectors of forms that are each at most the scalar."""

    def __init__(self) -> None:
        # Holding the form keeps its id from being reused.
        self._found: dict[int, tuple[Form, Form]] = {}

    def of(self, value: Any) -> Form:
        if id(value) in self._found:
            return self._found[id(value)][1]
        return arrays.each(jnp.ravel, value)

    def follow(self, name: str, operands: list[Any], results: list[Any]) -> None:
        """Carry pieces through an operation that never falls when they rise."""
        if len(results) != 1 or not isinstance(results[0], Form) or results[0].lo.ndim:
            return
        if name == "reduce_max":
            found = [arrays.each(jnp.ravel, operands[0])]
        elif name == "max":
            found = [self.of(operand) for operand in operands]
        elif name in ("add", "sub", "mul", "div"):
            found = self._arithmetic(name, *operands)
        else:
            return
        if found:
            joined = arrays.each(lambda *parts: jnp.concatenate(parts), *found)
            self._found[id(results[0])] = results[0], joined

    def _arithmetic(self, name: str, x: Any, y: Any) -> list[Form]:
        found = []
        for operand, other in [(x, y), (y, x)][: 2 if name in ("add", "mul") else 1]:
            if id(operand) not in self._found:
                continue
            pieces = self.of(operand)
            if name in ("add", "sub"):
                found.append((arithmetic.add if name == "add" else arithmetic.subtract)(pieces, other))
            elif not is_abstract(other):
                scale = arithmetic.multiply if name == "mul" else arithmetic.divide_by_known
                found.append(forget(other < 0, scale(pieces, other)))
        return found
