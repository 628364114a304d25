"""The separate pieces of a maximum, kept so that a linear program can weigh them.

One affine form follows one piece, and is weak where several tie, as they do at a minimax optimum.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxrb.bounds.enclosure import arithmetic, arrays
from jaxrb.bounds.enclosure.forms import Form, forget, is_abstract

BELOW, ABOVE = 1, -1
EXTREMA = {"max": BELOW, "reduce_max": BELOW, "min": ABOVE, "reduce_min": ABOVE}

# An unrolled loop can double a value's pieces at every step.
MAX_JOINED = 4096


class Entry(NamedTuple):
    """Every element of every part is on this side of the scalar `value`."""

    value: Form
    side: int
    parts: list[Form]


def flattened(parts: list[Form]) -> Form:
    return arrays.each(lambda *fields: jnp.concatenate([f.ravel() for f in fields]), *parts)


class Pieces:
    def __init__(self) -> None:
        # An entry holds its value, which keeps the id from being reused.
        self._entries: dict[int, Entry] = {}

    def add(self, value: Form, side: int, parts: list[Form]) -> None:
        count = sum(part.lo.size for part in parts)
        if count and (len(parts) == 1 or count <= MAX_JOINED):
            self._entries[id(value)] = Entry(value, side, parts)

    def of(self, value: Any, side: int) -> list[Form]:
        """Known constants are left out: intervals hold them, and a flat piece guides no split."""
        entry = self._entries.get(id(value))
        if entry is not None and entry.side == side:
            return entry.parts
        return [value] if is_abstract(value) else []

    def accumulated(self, before: Any, after: Any) -> tuple[int, Form] | None:
        """If a loop's step takes an extremum of its carry and more, the side and the more."""
        entry = self._entries.get(id(after))
        if entry is None or not any(part is before for part in entry.parts):
            return None
        more = [part for part in entry.parts if part is not before]
        return (entry.side, flattened(more)) if more else None

    def follow(self, name: str, operands: list[Any], results: list[Any]) -> None:
        """Carry pieces through an operation that is monotone, also in floating point."""
        if len(results) != 1 or not isinstance(results[0], Form) or results[0].lo.ndim:
            return
        if name in EXTREMA:
            side = EXTREMA[name]
            self.add(results[0], side, [part for x in operands for part in self.of(x, side)])
        elif name in ("add", "sub", "neg", "mul", "div"):
            moved = [self._moved(name, operands, place) for place in range(len(operands))]
            if found := [entry for entry in moved if entry is not None]:
                side = found[0][0]
                self.add(results[0], side, [part for its_side, part in found if its_side == side])

    def _moved(self, name: str, operands: list[Any], place: int) -> tuple[int, Form] | None:
        """The operation with one operand's pieces in its stead."""
        entry, other = self._entries.get(id(operands[place])), operands[place - 1]
        if entry is None:
            return None
        side, parts = entry.side, flattened(entry.parts)
        if name == "neg":
            return -side, arithmetic.negate(parts)
        if name == "add":
            return side, arithmetic.add(parts, other)
        if name == "sub":
            return (
                (-side, arithmetic.subtract(other, parts))
                if place
                else (side, arithmetic.subtract(parts, other))
            )
        if is_abstract(other) or (name == "div" and place):
            return None
        scale = arithmetic.multiply if name == "mul" else arithmetic.divide_by_known
        return side, forget(other < 0, scale(parts, other))
