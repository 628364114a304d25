"""A node that bounds the length of another's gradient from above.

At the kink of max(x, y), both partial derivatives lie in [0, 1], though the length is never more
than one. So the last steps of a program pass lengths on, in place of gradients.
"""

import functools
import math
from collections.abc import Iterable

from jaxrb._proofs import codes
from jaxrb._proofs.lowering import functions
from jaxrb._proofs.slopes.tangents import WEIGHT_ROUNDINGS, Tangent, Tangents

# Lengths pass through so many sums or products in a row, of at most so many terms.
MOST_SUMS, MOST_TERMS = 2, 8
KINKS = codes.MAXIMUM, codes.MINIMUM, codes.ABSOLUTE, codes.SELECT, codes.NORM


class Lengths:
    def __init__(self, tangents: Tangents, order: float) -> None:
        """`order` is that of the gradient's norm: 1, 2 or infinity."""
        self.tangents, self.floats, self.graph = tangents, tangents.floats, tangents.graph
        self.order, self._found = order, dict[int, int]()

    def of(self, root: int) -> int:
        nodes, moving = self.graph.nodes, self.tangents.of
        kinked: set[int] = set()
        for number in moving:
            if nodes[number].operation in KINKS or not kinked.isdisjoint(nodes[number].operands):
                kinked.add(number)
        sums_left, opened = {root: MOST_SUMS}, set[int]()
        for number in sorted(kinked, reverse=True):
            terms = [x for x in self._terms(number) if moving.get(x)]
            is_sum = len(terms) > 1 and number not in self.tangents.choices
            if sums_left.get(number, -1) >= is_sum and not (is_sum and len(terms) > MOST_TERMS):
                opened.add(number)
                for x in terms:
                    sums_left[x] = max(sums_left.get(x, 0), sums_left[number] - is_sum)
        for number in sorted(opened):
            if moving[number]:
                self._found[number] = self._passed_on(number)
        return self._length(root)

    def _terms(self, number: int) -> Iterable[int]:
        if number in self.tangents.choices:
            return self.tangents.choices[number][0]
        is_norm = self.graph.nodes[number].operation == codes.NORM
        return () if is_norm else self.graph.nodes[number].operands

    def _length(self, number: int) -> int:
        if number not in self._found:
            self._found[number] = self._norm(self.tangents.of.get(number, {}).values())
        return self._found[number]

    def _passed_on(self, number: int) -> int:
        floats, (operation, operands, _, _) = self.floats, self.graph.nodes[number]
        if number in self.tangents.choices:
            cases, choose = self.tangents.choices[number]
            return choose([self._length(x) for x in cases])
        if operation in (codes.ABSOLUTE, codes.NOT_NAN):
            return self._length(operands[0])
        if number in self.tangents.factors:
            return self._weighted([(self.tangents.factors[number], operands[0])])
        if operation == codes.LINEAR:
            bound = self._weighted(zip(operands[1::2], operands[2::2], strict=True))
        elif operation == codes.MULTIPLY:
            bound = self._weighted([operands, operands[::-1]])
        elif operation == codes.NORM:
            bound = self._stretch(self._sides(number))
        else:
            bound = floats.maximum(*map(self._length, operands))
        own = self._norm(self.tangents.of[number].values())
        return floats.minimum(*(floats.unless_nan(x) for x in (bound, own)))

    def _weighted(self, pairs: Iterable[tuple[int, ...]]) -> int:
        floats, moving = self.floats, self.tangents.of
        terms = (
            floats.multiply(floats.absolute(w), self._length(x)) for w, x in pairs if moving.get(x)
        )
        return floats.blurred(floats.total(terms), WEIGHT_ROUNDINGS)

    def _norm(self, entries: Iterable[int]) -> int:
        floats, sizes = self.floats, [self.floats.absolute(x) for x in entries]
        if len(sizes) < 2 or self.order == 1:
            return floats.total(sizes)
        if self.order == math.inf:
            return functools.reduce(floats.maximum, sizes)
        return functions.hypot(floats, *floats.halves(codes.NORM, list(map(floats.node, sizes))))

    def _sides(self, number: int) -> list[Tangent]:
        """Of a whole tree of norms."""
        operation, operands, _, _ = self.graph.nodes[number]
        if operation != codes.NORM:
            return [self.tangents.of[number]] if self.tangents.of.get(number) else []
        return [side for x in operands for side in self._sides(x)]

    def _stretch(self, rows: list[Tangent]) -> int:
        """The gradient of a norm is its sides' Jacobian times a vector no longer than one."""
        floats, axes = self.floats, set[int]().union(*rows)
        if len(rows) > MOST_TERMS and sum(map(len, rows)) > len(axes):
            return floats.interval(0, math.inf)

        def inner(one: Tangent, other: Tangent) -> int:
            return floats.total(floats.multiply(one[i], other[i]) for i in one.keys() & other)

        # By Gershgorin's theorem, no eigenvalue is larger.
        sums = (floats.total(floats.absolute(inner(x, y)) for y in rows) for x in rows)
        square = functools.reduce(floats.maximum, sums)
        if len(rows) == 2:
            first, second = (inner(x, x) for x in rows)
            apart = floats.subtract(first, second), floats.add(*[inner(*rows)] * 2)
            twice = floats.total([first, second, functions.hypot(floats, *apart)])
            square = floats.multiply(twice, self.graph.number(0.5))
        square = floats.multiply(square, self.graph.number(len(axes) if self.order == 1 else 1))
        return floats.root(floats.maximum(floats.node(square), self.graph.zero))
