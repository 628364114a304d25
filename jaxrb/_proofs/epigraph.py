"""An epigraph form of a program's convex last steps, which a linear program follows exactly.

One affine form follows one piece of a maximum, and is weak where several tie, as they do at a
minimax optimum. So the result is taken apart into a sum of maxima and squares.
"""

import collections
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxrb._proofs import codes
from jaxrb._proofs.lowering.graph import ExpressionGraph

# An unrolled loop can double the pieces of a maximum at every step.
MAX_PIECES = 4096
# Scales beyond this factor are left alone, so that their products neither overflow nor underflow.
MAX_SCALE = 1e30


class Piece(NamedTuple):
    """`scale * source + offset`, of a node or a known number."""

    source: int
    scale: float
    offset: float = 0.0


class Term(NamedTuple):
    """`scale * node`, which is at least each of its pieces, or else the square of the only one."""

    node: int
    scale: float
    pieces: list[Piece]
    is_square: bool = False
    is_strict: bool = True
    """Whether it is NaN whenever a piece is."""


@dataclass
class Decomposition:
    """A result is at least `plain + terms`, less the rounding of the nodes in `allowances`.

    The offset of an allowance is the size of the offsets that were added up at its node.
    """

    plain: list[Piece] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    allowances: list[Piece] = field(default_factory=list)

    def nodes(self) -> set[int]:
        pieces = [*self.plain, *self.allowances, *(x for term in self.terms for x in term.pieces)]
        return {x.source for x in pieces if x.source >= 0} | {term.node for term in self.terms}


def decomposed(graph: ExpressionGraph, root: int, nodes: list[int]) -> Decomposition:
    """`nodes` are those that the root needs, in order."""
    kinked, parts = _kinked(graph, nodes), Decomposition()
    scales = collections.defaultdict(float, {(root, True): 1.0})
    for number in reversed(nodes):
        for rising in (True, False):
            if not (scale := scales.get((number, rising))):
                continue
            operation, operands, _, _ = graph.nodes[number]
            if (number, rising) not in kinked or not 1 / MAX_SCALE < abs(scale) < MAX_SCALE:
                parts.plain.append(Piece(number, scale))
            elif operation == codes.LINEAR:
                parts.allowances.append(Piece(number, scale))
                parts.plain.append(Piece(operands[0], scale))
                for weight, term in zip(operands[1::2], operands[2::2], strict=True):
                    factor = scale * float(graph.value(weight))
                    scales[term, factor > 0] += factor
            elif operation == codes.SQUARE:
                parts.allowances.append(Piece(number, scale))
                parts.terms.append(Term(number, scale, [Piece(operands[0], 1.0)], is_square=True))
            else:
                parts.terms.append(_maximum(graph, kinked, Piece(number, scale), parts.allowances))
    parts.plain = [piece for piece in parts.plain if piece.source != graph.zero]
    return parts


def _kinked(graph: ExpressionGraph, nodes: list[int]) -> set[tuple[int, bool]]:
    """The nodes that hold a convex term, with whether that takes a positive scale or a negative."""
    kinked = set()
    for number in nodes:
        operation, operands, _, _ = graph.nodes[number]
        if operation in (codes.MAXIMUM, codes.ABSOLUTE, codes.SQUARE, codes.MINIMUM):
            kinked.add((number, operation != codes.MINIMUM))
        elif operation == codes.LINEAR and graph.varying.isdisjoint(operands[1::2]):
            for weight, term in zip(operands[1::2], operands[2::2], strict=True):
                for rising in (True, False):
                    if (term, rising) in kinked and graph.value(weight):
                        kinked.add((number, rising == (graph.value(weight) > 0)))
    return kinked


def _maximum(
    graph: ExpressionGraph, kinked: set[tuple[int, bool]], top: Piece, allowances: list[Piece]
) -> Term:
    pieces, seen, waiting, is_strict = [], {top}, collections.deque([top]), True
    while waiting:
        number, scale, offset = piece = waiting.popleft()
        operation, operands, _, detail = graph.nodes[number]
        inner = []
        if (
            (number, scale > 0) in kinked
            and len(seen) < MAX_PIECES
            and 1 / MAX_SCALE < abs(scale) < MAX_SCALE
        ):
            if operation in (codes.MAXIMUM, codes.MINIMUM):
                inner = [Piece(x, scale, offset) for x in operands]
                is_strict = is_strict and not detail
            elif operation == codes.ABSOLUTE:
                inner = [Piece(operands[0], side * scale, offset) for side in (1, -1)]
            elif (
                operation == codes.LINEAR
                and len(operands) == 3
                and operands[0] not in graph.varying
            ):
                shift, weight = (float(graph.value(x)) for x in operands[:2])
                inner = [Piece(operands[2], scale * weight, offset + scale * shift)]
                allowances.append(Piece(number, scale, abs(offset) + abs(scale * shift)))
        # A constant is in the term's own lower bound already.
        if not inner and operation != codes.INTERVAL:
            pieces.append(piece)
        waiting.extend(new for new in inner if new not in seen)
        seen.update(inner)
    return Term(top.source, top.scale, pieces, is_strict=is_strict)
