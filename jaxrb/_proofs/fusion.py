"""Writing sums of sums as one sum, since an instruction costs far more than a term."""

import bisect
import collections
from collections.abc import Generator

from jaxrb._proofs import codes
from jaxrb._proofs.lowering.graph import ExpressionGraph, Node, Rounding, magnitudes
from jaxrb._proofs.lowering.scalars import DOUBLE

# Limits of a fused sum: its terms, and each term's error as a multiple of the sum's own.
MAX_TERMS, MAX_ROUNDINGS = 12, 16
# A weight beyond this factor would move the limits of overflow and underflow too far.
MAX_WEIGHT = 1e4


def fuse_sums(graph: ExpressionGraph, roots: list[int]) -> Generator[None, None, None]:
    """Rewrites nodes in place. Those that nothing reads any more drop out of the tape."""
    nodes = graph.needed_for(roots)
    readers = collections.Counter(x for number in nodes for x in graph.nodes[number].operands)
    readers.update(2 * roots)
    inexact: set[int] = set()
    for count, number in enumerate(nodes):
        if count % 256 == 0:
            yield
        node = graph.nodes[number]
        if node.format.rounding or not inexact.isdisjoint(node.operands):
            inexact.add(number)
        if not _is_rounded_sum(node):
            continue
        for place in range(len(node.operands) - 1, 0, -2):
            term = node.operands[place]
            inner = graph.nodes[term]
            if not _is_rounded_sum(inner) or not _are_neighbours(graph, term, number):
                continue
            is_scaling = len(inner.operands) == 3 and inner.operands[0] == graph.zero
            # A difference of exact values is known far better than its terms' rounding allows.
            is_free = readers[term] == 1 and not inexact.isdisjoint(inner.operands)
            if (is_scaling or is_free) and (fused := _fused(graph, node, place, inner)):
                node = fused
                readers.update(inner.operands if readers[term] > 1 else ())
        graph.nodes[number] = node


def _is_rounded_sum(node: Node) -> bool:
    return node.operation == codes.LINEAR and node.format.rounding > 0


def _are_neighbours(graph: ExpressionGraph, one: int, other: int) -> bool:
    """Shared work stays shared, and a loop's state stays its state."""
    steps = {bisect.bisect_right(graph.step_ends, node) for node in (one, other)}
    return len(steps) == 1 and graph.sampled[one] == graph.sampled[other]


def _fused(graph: ExpressionGraph, outer: Node, place: int, inner: Node) -> Node | None:
    """The outer sum with the inner one written out at this operand, if that loses little."""
    weight = graph.value(outer.operands[place - 1])
    least, most = magnitudes(weight)
    # Constants that cancel would hide how much is rounded.
    if graph.zero not in (outer.operands[0], inner.operands[0]):
        return None
    if len(outer.operands) + len(inner.operands) > 2 * MAX_TERMS + 4 and len(inner.operands) > 3:
        return None
    if not 1 / MAX_WEIGHT <= least <= most <= MAX_WEIGHT:
        return None
    format = _format(outer.format, inner.format, least, most)
    if format.parameter > MAX_ROUNDINGS * format.rounding:
        return None
    factors = [inner.operands[0], *inner.operands[1::2]]
    sizes = [magnitudes(graph.value(factor)) for factor in factors if factor != graph.zero]
    if not all(low >= MAX_WEIGHT**-4 and high <= MAX_WEIGHT**4 for low, high in sizes):
        return None
    constant, *weights = (graph.number(weight * graph.value(factor)) for factor in factors)
    terms = [x for pair in zip(weights, inner.operands[2::2], strict=True) for x in pair]
    before, after = outer.operands[1 : place - 1], outer.operands[place + 1 :]
    constant = outer.operands[0] if constant == graph.zero else constant
    return Node(codes.LINEAR, (constant, *before, *terms, *after), format)


def _format(own: Rounding, inner: Rounding, least: float, most: float) -> Rounding:
    """A term now bears the inner sum's rounding too, and that of its own new weight."""
    errors = own.parameter + inner.parameter + inner.rounding + 4 * DOUBLE
    return own._replace(
        parameter=errors * (1 + errors),
        tiny=own.tiny + 2 * most * inner.tiny,
        largest=min(own.largest, least * inner.largest),
    )
