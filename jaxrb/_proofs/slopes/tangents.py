"""Forward differentiation of a graph, within that graph.

At a kink the tangent is a selection, whose guard stays open on a box that the kink may cross. Its
bounds then hold both sides' slopes, and so all of Clarke's (1975) generalised gradient.
"""

import bisect
import functools
from collections.abc import Callable, Generator, Sequence

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.lowering import functions
from jaxrb._proofs.lowering.floats import Floats
from jaxrb._proofs.slopes.factors import at_kink, factor, may_be_vertical
from jaxrb._proofs.slopes.seams import is_seamless

# By axis. Those that are zero are left out.
Tangent = dict[int, int]
# A choice among the values of a node's cases, made as the node makes it.
Choice = Callable[[Sequence[int]], int]
DISCRETE = codes.LESS, codes.EQUAL, codes.STEP, codes.WHOLE, codes.TABLE, codes.BITWISE
# Lowering may have rounded a weight so often, in float64.
WEIGHT_ROUNDINGS = 16


class Tangents:
    """For each node that depends on the policy: its tangent, and its flag.

    A flag is zero on a box where the node is Lipschitz. Otherwise its upper bound is one more than
    the number of a node that may jump there, or be vertical.
    """

    def __init__(self, floats: Floats, moving_axes: np.ndarray) -> None:
        self.floats, self.graph, self._moving_axes = floats, floats.graph, moving_axes
        self.of: dict[int, Tangent] = {}
        self.flags: dict[int, int] = {}
        self.flagged: set[int] = set()
        self.factors: dict[int, int] = {}
        # By node: its cases, and the choice among them.
        self.choices: dict[int, tuple[Sequence[int], Choice]] = {}

    def differentiate(self, nodes: list[int]) -> Generator[None, None, None]:
        graph, ends, step = self.graph, sorted(self.graph.step_ends), 0
        for count, number in enumerate(nodes):
            if count % 64 == 0:
                yield
            # The tangents of a loop are another loop.
            before, step = step, bisect.bisect_right(ends, number)
            if before < step:
                graph.step_ends.append(len(graph.nodes))
            operation, operands, _, detail = graph.nodes[number]
            graph.origin = graph.origins[number]
            if operation == codes.INPUT:
                if self._moving_axes[detail]:
                    self.of[number], self.flags[number] = {detail: graph.one}, graph.zero
            elif operation == codes.INTERVAL:
                if operands[0] != operands[1] and detail != codes.IS_NOISE:
                    self.of[number], self.flags[number] = {}, self._flag_unless(graph.zero, number)
            elif any(x in self.of for x in operands):
                self.of[number], self.flags[number] = self._rule(number)

    def _rule(self, number: int) -> tuple[Tangent, int]:
        floats, (operation, operands, _, detail) = self.floats, self.graph.nodes[number]
        x, y = operands[0], operands[-1]
        if operation in DISCRETE:
            return {}, self._flag_unless(floats.equal(number, number), number)
        if operation in (codes.MAXIMUM, codes.MINIMUM):
            is_x = at_kink(floats, *((y, x) if operation == codes.MAXIMUM else (x, y)))
            return self._chosen(number, operands, lambda both: floats.select(is_x, *both))
        if operation == codes.SELECT:
            return self._selected(number)
        if operation in (codes.PICK, codes.LOOKUP):
            tangent, flag = self._chosen(number, operands[1:], functools.partial(floats.pick, x))
            return tangent, self._flag([x], flag)
        if operation == codes.ABSOLUTE:
            is_positive = at_kink(floats, self.graph.zero, x)
            signed = (floats.select(is_positive, v, floats.negate(v)) for v in self.of[x].values())
            return dict(zip(self.of[x], signed, strict=True)), self.flags[x]
        if operation == codes.NOT_NAN:
            return self.of[x], self._flag([x], self._flag_of_nan(x, number))
        if operation == codes.LINEAR:
            pairs = list(zip(operands[1::2], operands[2::2], strict=True))
            return self._sum(pairs), self._flag([v for w, v in pairs if w != self.graph.zero])
        if operation in (codes.MULTIPLY, codes.NORM, codes.LOGADDEXP):
            return self._chained(self._partials(number), operands), self._flag(operands)
        if not self.of[x]:
            return {}, self.flags[x]
        self.factors[number] = slope = factor(floats, number)
        flag = self.graph.zero
        if may_be_vertical(operation, detail):
            is_finite = floats.less(floats.absolute(slope), self.graph.number(floats.exact.largest))
            flag = self._flag_unless(is_finite, number)
        return self._chained([slope], [x]), self._flag([x], flag)

    def _selected(self, number: int) -> tuple[Tangent, int]:
        floats, (x, y, condition) = self.floats, self.graph.nodes[number].operands
        causes, doubts = [condition], []
        if condition in self.of and is_seamless(self.graph, number):
            causes = list(self.graph.nodes[condition].operands)
            condition = at_kink(floats, *causes)
            # A NaN would change the side without a tie.
            doubts = [self._flag_of_nan(cause, number) for cause in causes]
        tangent, flag = self._chosen(number, (x, y), lambda both: floats.select(condition, *both))
        return tangent, self._flag(causes, flag, *doubts)

    def _chosen(self, number: int, cases: Sequence[int], choose: Choice) -> tuple[Tangent, int]:
        zero, tangents = self.graph.zero, [self.of.get(x, {}) for x in cases]
        self.choices[number] = cases, choose
        chosen = {i: choose([x.get(i, zero) for x in tangents]) for i in _axes(tangents)}
        return chosen, choose([self.flags.get(x, zero) for x in cases])

    def _partials(self, number: int) -> list[int]:
        floats, (operation, (x, y), _, _) = self.floats, self.graph.nodes[number]
        if operation == codes.MULTIPLY:
            return [y, x]
        if operation == codes.LOGADDEXP:
            share = functions.smooth(codes.LOGISTIC, floats, floats.subtract(x, y))
            return [share, floats.subtract(self.graph.one, share)]
        # At its tip, a norm has every slope up to one.
        low, high = self.graph.number(-1), self.graph.one
        cosines = (floats.unless_nan(floats.divide(side, number), 1) for side in (x, y))
        return [floats.clamp(low, cosine, high) for cosine in cosines]

    def _chained(self, partials: Sequence[int], operands: Sequence[int]) -> Tangent:
        floats, tangents = self.floats, [self.of.get(x, {}) for x in operands]
        pairs = list(zip(partials, tangents, strict=True))
        return {
            axis: floats.total(floats.multiply(slope, x[axis]) for slope, x in pairs if axis in x)
            for axis in _axes(tangents)
        }

    def _sum(self, pairs: list[tuple[int, int]]) -> Tangent:
        graph, terms = self.graph, dict[int, list[int]]()
        for weight, x in pairs:
            for axis, slope in self.of.get(x, {}).items() if weight != graph.zero else ():
                terms.setdefault(axis, []).extend((weight, self.floats.node(slope)))

        def total(parts: list[int]) -> int:
            if parts[:-1] == [graph.one]:
                return parts[-1]
            format = self.floats.rounded(2, len(parts) + WEIGHT_ROUNDINGS)
            return graph.add(codes.LINEAR, (graph.zero, *parts), format)

        return {axis: total(parts) for axis, parts in terms.items()}

    def _flag_unless(self, holds: int, number: int) -> int:
        self.flagged.add(number)
        return self.floats.select(holds, self.graph.zero, self.graph.number(number + 1))

    def _flag_of_nan(self, x: int, number: int) -> int:
        return self._flag_unless(self.floats.equal(x, x, is_one_value=True), number)

    def _flag(self, operands: Sequence[int], *own: int) -> int:
        zero = self.graph.zero
        flags = {*own, *(self.flags.get(x, zero) for x in operands)}
        return functools.reduce(self.floats.maximum, sorted(flags - {zero}) or [zero])


def _axes(tangents: Sequence[Tangent]) -> list[int]:
    return sorted(set().union(*tangents))
