"""Operations on single values of one type, as nodes that round as the program does.

What is exact is worked out at once if its operands are known. Nothing else is, since the program
might round it differently.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.lowering.graph import ExpressionGraph, Rounding

# The largest relative error of one rounding in float64, which the kernels compute in.
DOUBLE = 2.0**-53
# Whole numbers up to here are exact in float64.
EXACT = 2.0**52
# Smaller numbers are blurred, so that no product of two underflows in the kernels.
SMALLEST = 1e-140
UNROUNDED = Rounding(0.0, SMALLEST, float(np.finfo(float).max))


class Scalars:
    """What floats, integers and truth values have in common."""

    exact = UNROUNDED

    def __init__(self, graph: ExpressionGraph) -> None:
        self.graph = graph
        self._folded: dict[tuple[object, ...], int] = {}
        self._choices: dict[tuple[int, int], tuple[list[int], int]] = {}

    def node(self, x: int) -> int:
        return x if x >= 0 else self.graph.add(codes.INTERVAL, (x, x), self.exact)

    def interval(self, low: float, high: float) -> int:
        ends = self.graph.number(low), self.graph.number(high)
        return self.graph.add(codes.INTERVAL, ends, self.exact)

    def noise(self, size: float) -> int:
        ends = self.graph.number(-size), self.graph.number(size)
        return self.graph.add(codes.INTERVAL, ends, self.exact, codes.IS_NOISE)

    def fold(self, function: np.ufunc, *known: int) -> int:
        key = function, *known
        if key not in self._folded:
            with np.errstate(all="ignore"):
                self._folded[key] = self.graph.number(function(*map(self.graph.value, known)))
        return self._folded[key]

    def maximum(self, x: int, y: int, detail: int = 0) -> int:
        return self._extremum(codes.MAXIMUM, np.maximum, -math.inf, x, y, detail)

    def minimum(self, x: int, y: int, detail: int = 0) -> int:
        return self._extremum(codes.MINIMUM, np.minimum, math.inf, x, y, detail)

    def _extremum(
        self, operation: int, fold: np.ufunc, unit: float, x: int, y: int, detail: int
    ) -> int:
        x, y = max(x, y), min(x, y)
        if x == y or (self.graph.constant(y) == unit and not detail):
            return x
        if x < 0 and not (detail and np.isnan(self.graph.value(x) + self.graph.value(y)).any()):
            return self.fold(fold, x, y)
        return self.graph.add(operation, (self.node(x), self.node(y)), self.exact, detail)

    def clamp(self, low: int, x: int, high: int) -> int:
        return self.minimum(self.maximum(x, low), high)

    def less(self, x: int, y: int, detail: int = 0) -> int:
        if x < 0 and y < 0 and detail <= codes.OR_EQUAL:
            return self.fold(np.less_equal if detail else np.less, x, y)
        if x == y and not detail and self._is_input(x):
            return self.graph.zero
        return self.graph.add(codes.LESS, (self.node(x), self.node(y)), UNROUNDED, detail)

    def equal(self, x: int, y: int, is_one_value: bool = False) -> int:
        """One node may stand for two values of the program, such as sums in different orders."""
        graph = self.graph
        if x < 0 and y < 0:
            return self.fold(np.equal, x, y)
        if x == y and not (is_one_value or self._is_input(x)):
            y = graph.add(codes.LINEAR, (graph.zero, graph.one, x), UNROUNDED)
        return graph.add(codes.EQUAL, (self.node(x), self.node(y)), UNROUNDED)

    def _is_input(self, x: int) -> bool:
        return x >= 0 and self.graph.nodes[x].operation == codes.INPUT

    def invert(self, truth: int) -> int:
        graph = self.graph
        if truth < 0:
            return self.fold(np.logical_not, truth)
        return graph.add(codes.LINEAR, (graph.one, graph.number(-1), truth), UNROUNDED)

    def select(self, condition: int, x: int, y: int) -> int:
        """x where the condition holds, and y elsewhere."""
        if condition < 0 or x == y:
            return self.pick(condition, (y, x))
        return self.graph.add(codes.SELECT, (self.node(x), self.node(y), condition), self.exact)

    def either(self, x: int, y: int) -> int:
        return self.select(self.coin(), x, y)

    def coin(self) -> int:
        """A truth value that has nothing to do with any other."""
        return self.graph.add_new(codes.INTERVAL, (self.graph.zero, self.graph.one), UNROUNDED)

    def pick(self, number: int, cases: Sequence[int]) -> int:
        """The case with this number, or the nearest one."""
        graph, last = self.graph, len(cases) - 1
        if (constant := graph.constant(number)) is not None:
            return cases[min(max(int(constant), 0), last)]
        if number < 0:
            return self._pick_by_scenario(number, cases)
        if len(set(cases)) == 1:
            return cases[0]
        if max(cases) < 0:
            return graph.add(codes.TABLE, (number, *graph.run(cases)), self.exact)
        return graph.add(codes.LOOKUP, (number, *map(self.node, cases)), self.exact)

    def _pick_by_scenario(self, number: int, cases: Sequence[int]) -> int:
        graph, key = self.graph, (number, len(cases))
        if key not in self._choices:
            places = np.clip(graph.value(number), 0, len(cases) - 1).astype(int)
            distinct, ranks = np.unique(places, return_inverse=True)
            self._choices[key] = distinct.tolist(), graph.number(ranks)
        taken, which = self._choices[key]
        picked = [cases[place] for place in taken]
        if len(set(picked)) == 1:
            return picked[0]
        if max(picked) >= 0:
            return graph.add(codes.PICK, (which, *map(self.node, picked)), self.exact)
        numbers = np.asarray(graph.value(which), int)
        values = np.array(np.broadcast_arrays(numbers, *map(graph.value, picked))[1:])
        return graph.number(values[numbers, np.arange(len(numbers))])

    def step(self, kind: int, x: int) -> int:
        return self.graph.add(codes.STEP, (self.node(x),), self.exact, kind)

    def whole(self, x: int, least: float = -math.inf, greatest: float = math.inf) -> int:
        ends = self.graph.number(least), self.graph.number(greatest)
        return self.graph.add(codes.WHOLE, (self.node(x), *ends), self.exact)
