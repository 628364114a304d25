"""Whether a selection's two sides are equal wherever its guard is at a tie, in exact fractions.

That holds for `where(x > 0, x, x / 10)` and for Huber's loss, which have a kink but no jump.
"""

import math
from fractions import Fraction

from jaxrb._proofs import codes
from jaxrb._proofs.lowering.graph import ExpressionGraph

# By node, or by None for the constant.
Sum = dict[int | None, Fraction]
# So many operations before a selection are looked into, and so many terms of a sum.
DEPTH, TERMS = 5, 4
AT_ZERO = {codes.EXP: 1, codes.COS: 1, codes.COSH: 1} | dict.fromkeys(
    (codes.EXPM1, codes.LOG1P, codes.SIN, codes.TANH, codes.SINH, codes.ATAN), 0
)


def is_seamless(graph: ExpressionGraph, select: int) -> bool:
    x, y, condition = graph.nodes[select].operands
    guard = graph.nodes[condition]
    if guard.operation != codes.LESS or guard.detail > codes.OR_EQUAL:
        return False
    if select in graph.seamless:
        return True
    tie = _Expansion(graph, {}).difference(*guard.operands)
    if (pivot := max((node for node in tie if node is not None), default=None)) is None:
        return False
    solved = {node: -factor / tie[pivot] for node, factor in tie.items() if node != pivot}
    cases = [{pivot: solved}]
    if graph.nodes[pivot].operation == codes.ABSOLUTE and solved.keys() <= {None}:
        inner = graph.nodes[pivot].operands[0]
        cases = [{pivot: solved, inner: _combined((side, solved))} for side in (1, -1)]
    return not any(_Expansion(graph, case).difference(x, y) for case in cases)


class _Expansion:
    """Nodes as sums of earlier ones, of which some are given."""

    def __init__(self, graph: ExpressionGraph, given: dict[int, Sum]) -> None:
        self.graph, self.given = graph, given

    def difference(self, x: int, y: int) -> Sum:
        return _combined((1, self.of(x, DEPTH)), (-1, self.of(y, DEPTH)))

    def of(self, number: int, depth: int) -> Sum:
        if number in self.given:
            return self.given[number]
        found = self._expanded(number, depth - 1) if depth else None
        return {number: Fraction(1)} if found is None else found

    def _expanded(self, number: int, depth: int) -> Sum | None:
        operation, operands, _, detail = self.graph.nodes[number]
        if operation == codes.INTERVAL and operands[0] == operands[1]:
            value = self._known(operands[0])
            return None if value is None else _constant(value)
        if operation == codes.LINEAR and len(operands) <= 1 + 2 * TERMS:
            known = [self._known(x) for x in (operands[0], *operands[1::2])]
            if len(factors := [x for x in known if x is not None]) < len(known):
                return None
            terms = [_constant(1), *(self.of(x, depth) for x in operands[2::2])]
            return _combined(*zip(factors, terms, strict=True))
        if operation in (codes.MULTIPLY, codes.SQUARE):
            x, y = sorted((self.of(operands[i], depth) for i in (0, -1)), key=_is_constant)
            return _combined((y.get(None, 0), x)) if _is_constant(y) else None
        if operation not in (codes.ABSOLUTE, codes.FUNCTION, codes.SELECT):
            return None
        x = self.of(operands[0], depth)
        if operation == codes.SELECT:
            return x if x == self.of(operands[1], depth) else None
        if operation == codes.ABSOLUTE:
            return _constant(abs(x.get(None, Fraction(0)))) if _is_constant(x) else None
        kind = detail % codes.NEVER_NEGATIVE
        return _constant(AT_ZERO[kind]) if not x and kind in AT_ZERO else None

    def _known(self, reference: int) -> Fraction | None:
        value = self.graph.constant(reference)
        return Fraction(value) if value is not None and math.isfinite(value) else None


def _constant(value: Fraction | int) -> Sum:
    return {None: Fraction(value)} if value else {}


def _is_constant(terms: Sum) -> bool:
    return terms.keys() <= {None}


def _combined(*parts: tuple[Fraction | int, Sum]) -> Sum:
    total: Sum = {}
    for factor, terms in parts:
        for node, weight in terms.items():
            total[node] = total.get(node, 0) + factor * weight
    return {node: weight for node, weight in total.items() if weight}
