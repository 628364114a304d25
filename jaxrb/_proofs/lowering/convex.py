"""Floats that know the convex functions which a formula hides: logsumexp, softplus and x log x.

Step by step, each is a concave function of a convex one, or a product. So the last step of such a
formula is replaced by one node, whose allowance covers the rounding of all the steps.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.lowering import functions
from jaxrb._proofs.lowering.floats import Floats, Signs
from jaxrb._proofs.lowering.graph import ExpressionGraph, Known, extremes
from jaxrb._proofs.lowering.scalars import DOUBLE

# A formula with a weight beyond this factor is left as it is, since its parts may overflow.
MAX_WEIGHT = 2.0**20
# No logarithm of a float is larger.
MAX_LOGARITHM = 750


class Exponentials(NamedTuple):
    """A sum of `exp(exponent)` times positive weights, within a relative `error`."""

    exponents: list[int]
    weights: list[Known]
    error: float

    @property
    def span(self) -> float:
        """A bound of the logarithms of the weights, of their sum, and of their ratios."""
        least = min(1.0, *(float(np.min(weight)) for weight in self.weights))
        return math.log(max(sum(float(np.max(weight)) for weight in self.weights), 1) / least)


class Affine(NamedTuple):
    """`offset + weight * base`. Each term is within a relative `error`."""

    offset: Known
    weight: Known
    base: int
    error: float


class ConvexFloats(Floats):
    def __init__(self, graph: ExpressionGraph, dtype: np.dtype, signs: Signs) -> None:
        super().__init__(graph, dtype, signs)
        self._doubles = Floats(graph, np.dtype(float), signs)
        # By the node of log1p(exp(-|d|)): d.
        self._softened: dict[int, int] = {}
        # By the node of log(sum(exp(x - m))), where m is the largest x: m, and the sum without it.
        self._shifted: dict[int, tuple[int, Exponentials]] = {}

    def logarithm(self, kind: int, x: int) -> int:
        """LOG or LOG1P."""
        result, graph = functions.smooth(kind, self, x), self.graph
        if (terms := self._exponentials(x, plus_one=kind == codes.LOG1P)) is None:
            return result
        error = 2 * functions.ulps(kind, self.unit == DOUBLE)
        if kind == codes.LOG1P and self._is_function(x, codes.EXP):
            _, weight, base, blur = self._affine(exponent := graph.nodes[x].operands[0])
            if graph.nodes[base].operation != codes.ABSOLUTE or blur or np.any(weight != -1):
                return self._softplus(exponent, largest=math.log(self.exact.largest / 16))
            self._softened[result] = graph.nodes[base].operands[0]
            return result
        if kind == codes.LOG and (shifted := self._unshifted(terms)):
            self._shifted[result] = shifted
            return result
        # Up to here, no term overflows, and those that underflow weigh less than a rounding.
        largest = math.log(self.unit / self.exact.tiny / 16) - 2 * terms.span
        return self._log_of_sum(terms, error, terms.error + self.unit, largest)

    def total(self, terms: Iterable[int]) -> int:
        addends = list(terms)
        if len(addends) == 2 and (self._softened or self._shifted):
            for x, y in (addends, addends[::-1]):
                if y >= 0 and (found := self._logaddexp(x, y) or self._logsumexp(x, y)):
                    return found
        return super().total(addends)

    def multiply(self, x: int, y: int, roundings: int = 1) -> int:
        for factor, logarithm in ((x, y), (y, x)) if min(x, y) >= 0 else ():
            if found := self._times_logarithm(factor, self._affine(logarithm), roundings):
                return found
        return super().multiply(x, y, roundings)

    def select(self, condition: int, x: int, y: int) -> int:
        """The bounds of x log x hold its limit at zero, which `xlogy` selects there."""
        if y == self.graph.zero and condition >= 0 and x >= 0:
            offset, _, base, _ = self._affine(x)
            is_product = self._is_function(base, codes.XLOGX) and not np.any(offset)
            if is_product and self._holds_unless_zero(
                condition, self.graph.nodes[base].operands[0]
            ):
                return x
        return super().select(condition, x, y)

    def _is_function(self, x: int, kind: int) -> bool:
        operation, _, format, detail = self.graph.nodes[x]
        is_ours = format.tiny == self.exact.tiny or kind == codes.XLOGX
        return operation == codes.FUNCTION and detail % codes.NEVER_NEGATIVE == kind and is_ours

    def _affine(self, x: int) -> Affine:
        operation, operands, format, _ = self.graph.nodes[x]
        if operation == codes.LINEAR and len(operands) == 3 and format[1:3] == self.exact[1:3]:
            offset, weight = map(self.graph.value, operands[:2])
            if _is_moderate(np.abs(weight)):
                return Affine(offset, weight, operands[2], format.rounding + format.parameter)
        return Affine(0.0, 1.0, x, 0.0)

    def _exponentials(self, x: int, plus_one: bool) -> Exponentials | None:
        """A constant is a term whose exponent is zero."""
        graph, error = self.graph, 0.0
        found: list[tuple[int, Known]] = [(graph.zero, 1.0)] * plus_one
        waiting: list[tuple[Known, int, float]] = [(1.0, x, 0.0)]
        while waiting:
            weight, node, before = waiting.pop()
            if node < 0 or not _is_moderate(weight) or len(found) > 10_000:
                return None
            operation, operands, format, _ = graph.nodes[node]
            so_far = before + format.rounding + format.parameter
            error = max(error, so_far)
            if self._is_function(node, codes.EXP):
                found.append((operands[0], weight))
            elif operation == codes.ABSOLUTE:
                waiting.append((weight, operands[0], so_far))
            elif operation == codes.LINEAR and format[1:3] == self.exact[1:3]:
                if operands[0] != graph.zero:
                    found.append((graph.zero, weight * graph.value(operands[0])))
                for factor, term in zip(operands[1::2], operands[2::2], strict=True):
                    waiting.append((weight * graph.value(factor), term, so_far))
            else:
                return None
        if len(found) < 2 or error > 0.01 or not all(_is_moderate(w) for _, w in found):
            return None
        return Exponentials([x for x, _ in found[::-1]], [w for _, w in found[::-1]], 1.02 * error)

    def _unshifted(self, terms: Exponentials) -> tuple[int, Exponentials] | None:
        """If the exponents are some values less their maximum: that, and the sum of those."""
        graph = self.graph
        if min(terms.exponents) < 0:
            return None
        for shift in graph.nodes[terms.exponents[0]].operands:
            if values := self._maximised(shift):
                with self._as_primitive("sub"):
                    originals = {self.subtract(x, shift): x for x in values}
                if originals.keys() == set(terms.exponents):
                    return shift, terms._replace(exponents=[originals[z] for z in terms.exponents])
        return None

    def _maximised(self, x: int) -> set[int]:
        """The values of which x is the largest, as long as that is finite. Otherwise none."""
        graph = self.graph
        if x >= 0 and graph.nodes[x].operation == codes.SELECT:
            x, _, condition = graph.nodes[x].operands
            largest = graph.number(self.exact.largest)
            if condition != self.less(self.absolute(x), largest, codes.OR_EQUAL):
                return set()
        if x < 0 or graph.nodes[x].operation != codes.MAXIMUM:
            return set()
        # A reduction is a chain, whose further links are values even if they are maxima too.
        values, link = set(), graph.nodes[x]
        while link.detail and (inner := graph.nodes[link.operands[0]]).detail == link.detail:
            if inner.operation != codes.MAXIMUM:
                break
            values.add(link.operands[1])
            link = inner
        return set(map(self._known_if_constant, values | set(link.operands)))

    def _known_if_constant(self, x: int) -> int:
        operation, operands, _, _ = self.graph.nodes[x]
        is_constant = operation == codes.INTERVAL and operands[0] == operands[1]
        return operands[0] if is_constant and self._is_ordinary(operands[0]) else x

    @contextlib.contextmanager
    def _as_primitive(self, name: str) -> Iterator[None]:
        """Lowering an earlier step again finds the node that it made."""
        current, self.graph.primitive = self.graph.primitive, name
        try:
            yield
        finally:
            self.graph.primitive = current

    def _logaddexp(self, larger: int, softened: int) -> int | None:
        """max(x, y) + log1p(exp(-|x - y|))"""
        graph = self.graph
        if larger < 0 or softened not in self._softened:
            return None
        operation, operands, _, detail = graph.nodes[larger]
        if operation != codes.MAXIMUM or detail:
            return None
        x, y = map(self._known_if_constant, operands)
        with self._as_primitive("sub"):
            differences = self.subtract(x, y), self.subtract(y, x)
        if self._softened[softened] not in differences:
            return None
        if y == graph.zero:
            return self._softplus(x, self.exact.largest / 8)
        # A product that is fused into the difference moves it by a rounding of x or y.
        error = self.rounded(self._softplus_roundings + 4).rounding
        return self._log_of_sum(Exponentials([x, y], [1.0, 1.0], 0), 3, error, math.inf)

    def _logsumexp(self, shift: int, logarithm: int) -> int | None:
        """m + log(sum(exp(x - m)))"""
        if logarithm not in self._shifted or self._shifted[logarithm][0] != shift:
            return None
        terms = self._shifted[logarithm][1]
        # The shifted values are rounded by a share of their size, and so is the logarithm.
        error = terms.error + self.rounded(2 * functions.ULPS + 8).rounding * (1 + terms.span)
        # A larger product that is fused into its shift may differ from it by enough to overflow.
        return self._log_of_sum(terms, 3, error, 16 / self.unit, codes.FAILS_IF_LARGE)

    @property
    def _softplus_roundings(self) -> float:
        return 2 * (functions.ULPS + functions.ulps(codes.LOG1P, self.unit == DOUBLE)) + 2

    def _softplus(self, x: int, largest: float) -> int:
        format = self.rounded(self._softplus_roundings + 8 * DOUBLE / self.unit)
        operands = self.blurred(x, 1) if self._may_be_fused(x) else x, self.graph.zero
        result = self.graph.add(
            codes.FUNCTION, operands, format._replace(largest=largest), codes.SOFTPLUS
        )
        return self.never_negative(result)

    def _log_of_sum(
        self, terms: Exponentials, roundings: float, blur: float, largest: float, detail: int = 0
    ) -> int:
        graph, doubles = self.graph, self._doubles
        logarithms = [graph.number(np.log(weight)) for weight in terms.weights]
        pairs = zip(terms.exponents, logarithms, strict=True)
        nodes = [doubles.node(doubles.add(x, logarithm)) for x, logarithm in pairs]
        format = self.rounded(roundings)._replace(
            parameter=blur + 4 * DOUBLE * terms.span, largest=min(largest, self.exact.largest)
        )
        return graph.add(codes.LOGADDEXP, doubles.halves(codes.LOGADDEXP, nodes), format, detail)

    def _times_logarithm(self, factor: int, other: Affine, roundings: int) -> int | None:
        """a z (c + w log(b z + d)), as terms in x log x, in log x and in z."""
        graph = self.graph
        if not self._is_function(other.base, codes.LOG):
            return None
        x = graph.nodes[other.base].operands[0]
        outer, inner = self._affine(factor), self._affine(x)
        if x in (factor, outer.base):
            inner = Affine(0.0, 1.0, x, 0.0)
            outer = inner if x == factor else outer
        is_clear = np.all(inner.offset == 0) or np.all(inner.offset >= self.exact.tiny / self.unit)
        if outer.base != inner.base or np.any(outer.offset) or not is_clear:
            return None
        weight = other.weight * outer.weight / inner.weight
        if not (_is_moderate(np.abs(weight)) and np.all(inner.weight > 0)):
            return None

        errors = 4 * inner.error + outer.error + other.error
        log = graph.nodes[other.base].format
        format = log._replace(largest=log.largest / MAX_WEIGHT**3)
        product = graph.add(codes.FUNCTION, (x, graph.zero), format, codes.XLOGX)
        terms = [(weight, product), (-weight * inner.offset, other.base), (other.offset, factor)]
        lost = MAX_WEIGHT**3 * self.exact.tiny
        if np.any(inner.weight < 1) and not np.any(inner.offset):
            # The operand may be flushed to zero where the factor is not.
            terms.append((1.0, super().multiply(self.noise(lost), other.base)))
        operands = [x for w, node in terms if np.any(w) for x in (graph.number(w), node)]
        if len(operands) == 2 and operands[0] == graph.one and not errors:
            return self.blurred(product, roundings + 1)
        format = self.rounded(roundings, 2 + 1.01 * errors / self.unit)
        format = format._replace(tiny=MAX_LOGARITHM * lost)
        return graph.add(codes.LINEAR, (graph.zero, *operands), format)

    def _holds_unless_zero(self, condition: int, x: int) -> bool:
        """Whether it is x != 0, x > 0 of an x that is never negative, or one of those or more."""
        graph = self.graph
        operation, operands, _, _ = graph.nodes[condition]
        if operation == codes.MAXIMUM:
            return any(self._holds_unless_zero(part, x) for part in operands)
        return condition == self.invert(self.equal(x, graph.zero)) or (
            self.is_never_negative(x) and condition == self.less(graph.zero, x)
        )


def _is_moderate(weight: Known) -> bool:
    least, most = extremes(weight)
    return least >= 1 / MAX_WEIGHT and most <= MAX_WEIGHT
