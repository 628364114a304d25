"""A graph of scalar operations, in which each distinct operation and known number occurs once.

A reference is a node's number, or `~place` for a known number. A known number is a float, or an
array with one for each scenario.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrb._problem.simulator import compat
from jaxrb._proofs import codes
from jaxrb._proofs.refusals import Unsupported

# A larger program is refused, since lowering it would take minutes and gigabytes.
MAX_OPERANDS, MAX_KNOWN_NUMBERS = 20_000_000, 2**28
Known = float | np.ndarray
# The nested equations that a node came from, outermost first.
Origin = tuple[compat.Equation, ...]


class Rounding(NamedTuple):
    """How an operation rounds; see `codes.INSTRUCTION`."""

    rounding: float
    tiny: float
    largest: float
    parameter: float = 0.0
    limit: float = math.inf


class Node(NamedTuple):
    operation: int
    operands: tuple[int, ...]
    format: Rounding
    detail: int = 0


class ExpressionGraph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.known: list[Known] = []
        # For each node: whether it depends on the scenario, and the equations that it came from.
        self.sampled: list[bool] = []
        self.origins: list[Origin] = []
        self.origin: Origin = ()
        self.refusals: dict[int, str] = {}
        # The numbers of nodes at which a step of a long loop ends.
        self.step_ends: list[int] = []
        self.varying: set[int] = set()
        # Selections whose two sides are known to agree where the condition changes.
        self.seamless: set[int] = set()
        # The primitive that is being lowered.
        self.primitive = ""
        self._nodes: dict[tuple[Node, str], int] = {}
        self._references: dict[Hashable, int] = {}
        self._operands = self._numbers = 0
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def add(
        self, operation: int, operands: tuple[int, ...], format: Rounding, detail: int = 0
    ) -> int:
        node = Node(operation, operands, format, detail)
        # Two primitives may round one formula differently, as with x / y and x * (1 / y).
        maker = self.primitive if format.rounding else ""
        number = self._nodes.setdefault((node, maker), len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
            self.sampled.append(not self.varying.isdisjoint(operands))
            if self.sampled[-1]:
                self.varying.add(number)
            self.origins.append(self.origin)
            self._operands += 2 + len(operands)
            if self._operands > MAX_OPERANDS:
                raise TooLarge(f"a program of more than {MAX_OPERANDS:,} scalar terms")
        return number

    def add_new(self, operation: int, operands: tuple[int, ...], format: Rounding) -> int:
        """A node that is shared with no other, for an operation that has no use for `detail`."""
        return self.add(operation, operands, format, len(self.nodes))

    def refused(self, operation: str, operands: Iterable[int] = ()) -> int:
        """A value without a rule. That only matters if the result needs it.

        Through its operands, a refusal names the first of several such steps from the policy.
        """
        nodes = (x for x in sorted(set(operands)) if x >= 0)
        causes = tuple(x for x in nodes if x not in self.refusals or self.nodes[x].operands)
        number = self.add_new(codes.REFUSED, causes, Rounding(0, 0, 0))
        self.refusals[number] = operation
        return number

    def value(self, reference: int) -> Known:
        return self.known[~reference]

    def constant(self, reference: int) -> float | None:
        """The value, if it is known and the same in every scenario."""
        value = None if reference >= 0 else self.known[~reference]
        return value if isinstance(value, float) else None

    def number(self, value: Known) -> int:
        """The reference to a known number. Zeros of either sign are one, and so are all NaNs."""
        if isinstance(value, np.ndarray) and value.ndim:
            value = value.astype(float)
            if (value != value[0]).any() and not np.isnan(value).all():
                return self._interned(value.tobytes(), value)
            value = value[0]
        value = float(value) + 0.0
        return self._interned(value if value == value else "NaN", value)

    def run(self, references: Sequence[int]) -> tuple[int, int]:
        """The first and the last of copies of these known numbers that lie side by side."""
        key = tuple(references)
        if key not in self._references:
            self._references[key] = ~len(self.known)
            values = [self.value(reference) for reference in references]
            # A node names only the first, which must show whether any depends on the scenario.
            if shape := max(map(np.shape, values)):
                values[0] = np.broadcast_to(values[0], shape)
            for value in values:
                self._append(value)
        return self._references[key], self._references[key] - len(references) + 1

    def _interned(self, key: Hashable, value: Known) -> int:
        if key not in self._references:
            self._references[key] = self._append(value)
        return self._references[key]

    def _append(self, value: Known) -> int:
        reference = ~len(self.known)
        self.known.append(value)
        if isinstance(value, np.ndarray):
            self.varying.add(reference)
            self._numbers += len(value)
            if self._numbers > MAX_KNOWN_NUMBERS:
                raise TooLarge(f"a program that reads more than {MAX_KNOWN_NUMBERS:,} numbers")
        return reference

    def needed_for(self, roots: Iterable[int]) -> list[int]:
        """These nodes and all that they read, in order."""
        needed = set(roots)
        for number in reversed(range(max(needed) + 1)):
            if number in needed:
                needed.update(self.nodes[number].operands)
        return sorted(number for number in needed if number >= 0)


def extremes(value: Known) -> tuple[float, float]:
    """Over the scenarios. NumPy would be slow on a float."""
    return (value, value) if isinstance(value, float) else (float(value.min()), float(value.max()))


def magnitudes(value: Known) -> tuple[float, float]:
    return extremes(abs(value) if isinstance(value, float) else np.abs(value))


def maximands(root: int, node_at: Callable[[int], Node]) -> list[int]:
    """The nodes of which the root is the largest, and NaN if any of them is."""
    found, waiting, seen = [], [root], {root}
    while waiting:
        node = node_at(number := waiting.pop())
        if node.operation == codes.MAXIMUM and not node.detail:
            waiting += set(node.operands) - seen
            seen.update(node.operands)
        else:
            found.append(number)
    return found


class TooLarge(Unsupported):
    """Unlike other refusals, this ends the lowering at once."""
