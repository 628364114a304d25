"""Arithmetic on single floats of one precision."""

import functools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.lowering.graph import ExpressionGraph, Rounding, extremes
from jaxrb._proofs.lowering.scalars import DOUBLE, SMALLEST, Scalars

# Weights of squares beyond this factor keep a root from being taken for a norm.
NORM_WEIGHT = 2.0**20


class Signs:
    """What the structure of the graph shows of its nodes."""

    def __init__(self) -> None:
        self.whole: set[int] = set()
        # Neither negative nor -0; see `codes.NEVER_NEGATIVE`.
        self.never_negative: set[int] = set()


class Floats(Scalars):
    def __init__(self, graph: ExpressionGraph, dtype: np.dtype, signs: Signs) -> None:
        super().__init__(graph)
        limits = np.finfo(dtype)
        self.unit, self.signs = float(limits.eps) / 2, signs
        self.exact = Rounding(0.0, max(4 * float(limits.tiny), SMALLEST), float(limits.max))
        self.rounded = functools.cache(self._rounded)
        self._is_ordinary = functools.cache(self._ordinary)
        self._minus_one = graph.number(-1)
        self._scalings = {self.rounded(times): times for times in range(3)}

    def _rounded(self, times: float, each_term: float = 0) -> Rounding:
        """For a result, and for each of its terms, that the program rounds so many times."""

        def error(count: float) -> float:
            # The kernels round as often, and a few times more.
            return math.expm1(min(count * (self.unit + DOUBLE) + 4 * DOUBLE, 50)) if count else 0.0

        return self.exact._replace(rounding=error(times), parameter=error(each_term))

    def _ordinary(self, x: int) -> bool:
        """Whether it is a known number that is safe as a weight."""
        if x >= 0:
            return False
        size = np.abs(self.graph.value(x))
        return bool(((size == 0) | (size >= self.exact.tiny) & (size <= self.exact.largest)).all())

    def is_never_negative(self, x: int) -> bool:
        return x in self.signs.never_negative if x >= 0 else extremes(self.graph.value(x))[0] > 0

    def _is_whole(self, x: int) -> bool:
        return (
            x in self.signs.whole
            if x >= 0
            else bool(np.all(np.isfinite(v := self.graph.value(x)) & (np.rint(v) == v)))
        )

    def _marked(self, result: int, operands: Sequence[int]) -> int:
        """A sum or product, with what follows from its operands. A whole one has no blur."""
        signs, nodes = self.signs, [x for x in operands if x >= 0]
        if signs.never_negative.issuperset(nodes) and all(map(self.is_never_negative, operands)):
            signs.never_negative.add(result)
        if signs.whole.issuperset(nodes) and all(map(self._is_whole, operands)):
            return self.whole(result)
        return result

    def whole(self, x: int, least: float = -math.inf, greatest: float = math.inf) -> int:
        self.signs.whole.add(result := super().whole(x, least, greatest))
        return result

    def step(self, kind: int, x: int) -> int:
        self.signs.whole.add(result := super().step(kind, x))
        return result

    def never_negative(self, x: int) -> int:
        self.signs.never_negative.add(x)
        return x

    def blurred(self, x: int, times: float) -> int:
        """x, rounded so many more times."""
        operands = self.graph.zero, self.graph.one, self.node(x)
        result = self.graph.add(codes.LINEAR, operands, self.rounded(times))
        return self.never_negative(result) if self.is_never_negative(x) else result

    def with_nan_of(self, x: int, *others: int) -> int:
        """x, but possibly NaN wherever one of the others is not finite."""
        graph = self.graph
        doubtful = [self.node(y) for y in dict.fromkeys(others) if not self._is_ordinary(y)]
        if not doubtful:
            return x
        terms = (part for y in doubtful for part in (graph.zero, y))
        return graph.add(codes.LINEAR, (graph.zero, graph.one, self.node(x), *terms), self.exact)

    def unless_nan(self, x: int, limit: float = math.inf) -> int:
        """x, for a formula that may be NaN where the program gives some number up to the limit."""
        return x if x < 0 else self.graph.add(codes.NOT_NAN, (x,), self.exact._replace(limit=limit))

    def _scaling(self, x: int) -> tuple[int, int, float] | None:
        """If x is another node times a known weight: the weight, that node, and its roundings."""
        operation, operands, format, _ = self.graph.nodes[x]
        is_scaled = (
            operation == codes.LINEAR and len(operands) == 3 and operands[0] == self.graph.zero
        )
        if is_scaled and format in self._scalings:
            return operands[1], operands[2], self._scalings[format]
        return None

    def doubled_if_whole(self, x: int) -> int | None:
        """The whole node of which x is exactly half, if there is one."""
        weight, operand, _ = (self._scaling(x) if x >= 0 else None) or (self.graph.one, x, 0)
        return operand if self.graph.constant(weight) == 0.5 and self._is_whole(operand) else None

    def negate(self, x: int) -> int:
        if x < 0:
            return self.fold(np.negative, x)
        weight, operand, _ = self._scaling(x) or (self.graph.one, x, 0)
        format = self.graph.nodes[x].format if operand != x else self.exact
        if weight == self._minus_one and not format.rounding:
            return operand
        result = self.graph.add(
            codes.LINEAR, (self.graph.zero, self.negate(weight), operand), format
        )
        if x in self.signs.whole:
            self.signs.whole.add(result)
        return result

    def total(self, terms: Iterable[int]) -> int:
        """A sum in any order."""
        graph = self.graph
        addends = [x for x in terms if x != graph.zero]
        if len(addends) < 2:
            return addends[0] if addends else graph.zero
        constant, roundings = graph.zero, 0.0
        operands: list[int] = []
        for x in addends:
            if constant == graph.zero and self._is_ordinary(x):
                constant = x
                continue
            # A scaled term takes no node of its own.
            weight, operand, times = (self._scaling(x) if x >= 0 else None) or (
                graph.one,
                self.node(x),
                0,
            )
            operands += weight, operand
            roundings = max(roundings, times or self._may_be_fused(operand))
        format = self.rounded(1, roundings + len(addends) - 2)
        return self._marked(graph.add(codes.LINEAR, (constant, *operands), format), addends)

    def _may_be_fused(self, x: int) -> bool:
        """A sum may read a product before it is rounded, while its other readers get it after."""
        operation, operands, format, _ = self.graph.nodes[x]
        is_sum = operation == codes.LINEAR and (len(operands) > 3 or operands[0] != self.graph.zero)
        return format.rounding > 0 and not is_sum

    def add(self, x: int, y: int) -> int:
        return self.total((max(x, y), min(x, y)))

    def subtract(self, x: int, y: int) -> int:
        return self.add(x, self.negate(y))

    def multiply(self, x: int, y: int, roundings: int = 1) -> int:
        graph, (x, y) = self.graph, (max(x, y), min(x, y))
        if graph.one in (x, y):
            return y if x == graph.one else x
        if self._minus_one in (x, y):
            return self.negate(y if x == self._minus_one else x)
        if graph.zero in (x, y) and self._is_ordinary(x) and self._is_ordinary(y):
            return graph.zero
        if x == y:
            return self.square(x)
        if self._is_ordinary(y):
            result = graph.add(codes.LINEAR, (graph.zero, y, self.node(x)), self.rounded(roundings))
        else:
            result = graph.add(
                codes.MULTIPLY, (self.node(x), self.node(y)), self.rounded(roundings)
            )
        return self._marked(result, (x, y))

    def dot(self, xs: Iterable[int], ys: Iterable[int]) -> int:
        graph, pairs = self.graph, [(max(pair), min(pair)) for pair in zip(xs, ys, strict=True)]
        if len(pairs) < 8 or not all(x >= 0 and self._is_ordinary(y) for x, y in pairs):
            return self.total(self.multiply(x, y) for x, y in pairs)
        # The same, without a node for each product on the way.
        operands = graph.zero, *(part for x, y in pairs for part in (y, x))
        return self._marked(
            graph.add(codes.LINEAR, operands, self.rounded(1, len(pairs))), operands[1:]
        )

    def product(self, factors: Iterable[int]) -> int:
        return self.running_products(list(factors) or [self.graph.one])[-1]

    def running_products(self, factors: list[int]) -> list[int]:
        """Each in any order, in which a part may overflow, or underflow and then be magnified."""
        results, product, growth = [], self.graph.one, self.graph.number(2)
        for count, factor in enumerate(factors, 1):
            product = self.multiply(product, factor)
            growth = self.multiply(growth, self.maximum(self.absolute(factor), self.graph.one))
            lost = self.multiply(self.noise(count * self.exact.tiny), growth)
            blurred = self.add(product, lost)
            if all(map(self.is_never_negative, factors[:count])):
                blurred = self.never_negative(self.maximum(blurred, self.graph.zero))
            results.append(product if count <= 2 else blurred)
        return results

    def square(self, x: int, roundings: float = 1) -> int:
        result = self.graph.add(codes.SQUARE, (self.node(x),), self.rounded(roundings))
        return (
            self._marked(self.never_negative(result), (x,))
            if x in self.signs.whole
            else self.never_negative(result)
        )

    def absolute(self, x: int) -> int:
        if x < 0:
            return self.fold(np.abs, x)
        result = self.never_negative(self.graph.add(codes.ABSOLUTE, (x,), self.exact))
        if x in self.signs.whole:
            self.signs.whole.add(result)
        return result

    def reciprocal(self, x: int) -> int:
        detail = codes.NEVER_NEGATIVE * self.is_never_negative(x)
        result = self.graph.add(codes.RECIPROCAL, (self.node(x),), self.rounded(1), detail)
        return self.never_negative(result) if detail else result

    def divide(self, x: int, y: int) -> int:
        """The program may divide, or multiply by the reciprocal."""
        if self._is_ordinary(y) and self._is_ordinary(inverse := self.fold(np.reciprocal, y)):
            if inverse in (self.graph.one, self._minus_one):
                return self.multiply(x, inverse)
            if x != self.graph.zero:
                operands = self.graph.zero, inverse, self.node(x)
                result = self.graph.add(codes.LINEAR, operands, self.rounded(2))
                return (
                    self.never_negative(result)
                    if self.is_never_negative(x) and self.is_never_negative(y)
                    else result
                )
        return self.multiply(x, self.reciprocal(y))

    def root(self, x: int, roundings: float = 4) -> int:
        if sides := self._sides(x):
            return self._norm(*sides, roundings)
        result = self.graph.add(codes.ROOT, (self.node(x),), self.rounded(roundings))
        return self.never_negative(result) if self.is_never_negative(x) else result

    def _sides(self, x: int) -> tuple[list[tuple[float, int]], float, bool] | None:
        """If x is a weighted sum of squares: the weights and the sides, and its relative error.

        Also whether any part has a weight, which a later one may undo only after an overflow.
        """
        graph, error, waiting, is_weighted = self.graph, 0.0, [(1.0, x, 0.0)], False
        sides: list[tuple[float, int]] = []
        while waiting:
            weight, node, before = waiting.pop()
            if node < 0 or not 1 / NORM_WEIGHT <= weight <= NORM_WEIGHT or len(sides) > 10_000:
                return None
            operation, operands, format, _ = graph.nodes[node]
            so_far = before + format.rounding + format.parameter
            error, is_weighted = max(error, so_far), is_weighted or weight != 1
            if operation not in (codes.SQUARE, codes.LINEAR) or format[1:3] != self.exact[1:3]:
                return None
            if operation == codes.SQUARE:
                sides.append((weight, operands[0]))
                continue
            constant, *weights = map(graph.constant, (operands[0], *operands[1::2]))
            if constant is None or constant < 0 or None in weights:
                return None
            if constant:
                sides.append((weight, graph.number(math.sqrt(constant))))
            for factor, term in zip(operands[1::2], operands[2::2], strict=True):
                waiting.append((weight * float(graph.value(factor)), term, so_far))
        return (sides[::-1], error, is_weighted) if len(sides) > 1 and error < 0.01 else None

    def _norm(
        self, sides: list[tuple[float, int]], error: float, is_weighted: bool, roundings: float
    ) -> int:
        """A norm is convex, which a root of squares does not show."""
        graph, doubles = self.graph, Floats(self.graph, np.dtype(float), self.signs)
        lengths = [
            doubles.multiply(doubles.node(x), graph.number(math.sqrt(w)), 3) for w, x in sides
        ]
        # Squares underflow and overflow long before their root would.
        reach = NORM_WEIGHT if is_weighted else 1
        blur = math.sqrt(2 * len(sides) * self.exact.tiny) * reach
        last = self.rounded(roundings + 1 + 0.51 * error / self.unit)
        last = last._replace(
            largest=min(math.sqrt(self.exact.largest) / 2 / reach, 1e100), parameter=blur
        )
        halves = doubles.halves(codes.NORM, lengths)
        return self.never_negative(graph.add(codes.NORM, halves, last))

    def halves(self, operation: int, nodes: list[int]) -> tuple[int, ...]:
        """The last two operands of a balanced tree of an associative operation on these nodes."""
        while len(nodes) > 2:
            pairs = zip(nodes[::2], nodes[1::2], strict=False)
            unpaired = nodes[len(nodes) // 2 * 2 :]
            nodes = [self.graph.add(operation, pair, self.rounded(2)) for pair in pairs] + unpaired
        return tuple(nodes)
