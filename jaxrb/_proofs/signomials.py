"""Which values of a graph are signomials: sums of products of powers of positive variables.

In logarithms a product of powers is linear, and a sum of positive ones is convex: that is geometric
programming (Duffin, Peterson and Zener, 1967). The program's rounding is a relative error of each
term. That only holds far from underflow and overflow, so each value's range is checked on the way.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import EPS
from jaxrb._proofs.lowering.floats import Floats
from jaxrb._proofs.lowering.graph import Known, Node, extremes, magnitudes

# A value is no signomial if it has more terms, a larger relative error, or a larger logarithm.
MAX_TERMS, MAX_ERROR, MAX_LOGARITHM = 256, 1e-3, 250.0
_EXPONENTS = {codes.SQUARE: 2.0, codes.RECIPROCAL: -1.0, codes.ROOT: 0.5}


def positive_axes(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Those that are taken in logarithms. No precision flushes their numbers to zero."""
    return (lower >= 1e-30) & (upper <= 1e30)


class Monomial(NamedTuple):
    """`sign * exp(offset + sum(power * node) ± error)`. Its nodes are exact."""

    sign: float
    offset: Known
    powers: dict[int, float]
    error: float = 0.0

    def times(self, other: "Monomial") -> "Monomial":
        powers = self.powers | {x: self.powers.get(x, 0) + p for x, p in other.powers.items()}
        kept = {node: power for node, power in powers.items() if power}
        return Monomial(
            self.sign * other.sign, self.offset + other.offset, kept, self.error + other.error
        )

    def to_the(self, exponent: float) -> "Monomial":
        powers = {node: exponent * power for node, power in self.powers.items()}
        return Monomial(
            self.sign**exponent, exponent * self.offset, powers, abs(exponent) * self.error
        )


class Signomial(NamedTuple):
    """The sum of its terms, give or take `blur`. Only one without terms keeps any."""

    terms: list[Monomial]
    blur: float = 0.0

    @property
    def has_one_sign(self) -> bool:
        return len({term.sign for term in self.terms}) == 1


class Signomials:
    """`found` has them by node. The nodes that it adds to the graph read logarithms as inputs."""

    def __init__(self, doubles: Floats, lower: np.ndarray, upper: np.ndarray) -> None:
        self.graph, self.doubles, self._lower, self._upper = doubles.graph, doubles, lower, upper
        self._axes = positive_axes(lower, upper)
        self.found: dict[int, Signomial] = {}
        # Of the nodes that monomials are made of, over the whole box.
        self._ranges: dict[int, tuple[float, float]] = {}

    def visit(self, number: int) -> Signomial | None:
        """Its operands must have been visited."""
        node = self.graph.nodes[number]
        if node.operation == codes.INPUT and self._axes[node.detail]:
            axis = self.graph.add(codes.INPUT, (), self.doubles.exact, node.detail)
            ends = self._lower[node.detail], self._upper[node.detail]
            self._ranges[axis] = float(np.log(ends[0])), float(np.log(ends[1]))
            self.found[number] = Signomial([Monomial(1.0, 0.0, {axis: 1.0})])
        elif all(x < 0 or x in self.found for x in node.operands):
            exact = self._unrounded(node)
            if exact and (rounded := self._rounded(exact, node)):
                self.found[number] = rounded
        return self.found.get(number)

    def _unrounded(self, node: Node) -> Signomial | None:
        graph, (operation, operands, _, detail) = self.graph, node
        parts = [self.found[x] if x >= 0 else _constant(graph.value(x)) for x in operands]
        if operation == codes.INTERVAL:
            size = float(np.max([np.abs(graph.value(x)).max() for x in operands]))
            return parts[0] if operands[0] == operands[1] else Signomial([], size)
        if operation == codes.FUNCTION and detail % codes.NEVER_NEGATIVE == codes.POWER:
            return self._power(self.found[operands[0]], graph.constant(operands[1]))
        known = [part for part in parts if part is not None]
        if not parts or len(known) < len(parts):
            return None
        if operation == codes.LINEAR:
            terms = [known[0], *map(self._distributed, known[1::2], known[2::2])]
            return Signomial([x for term in terms for x in term.terms], sum(x.blur for x in terms))
        if operation == codes.MULTIPLY:
            if all(len(part.terms) > 1 and part.has_one_sign for part in known):
                known = [Signomial([self.joined(part.terms)]) for part in known]
            return self._distributed(*known)
        if operation in _EXPONENTS:
            return self._power(known[0], _EXPONENTS[operation])
        if operation == codes.ABSOLUTE and known[0].has_one_sign:
            return Signomial([term._replace(sign=1.0) for term in known[0].terms])
        if operation == codes.NORM and all(part.has_one_sign for part in known):
            squares = [self.joined(part.terms).to_the(2) for part in known]
            return Signomial([self.joined(squares).to_the(0.5)], node.format.parameter)
        if operation in (codes.MAXIMUM, codes.MINIMUM):
            return self._extremum(operation, known)
        return None

    def _distributed(self, first: Signomial, second: Signomial) -> Signomial:
        terms = [x.times(y) for x in first.terms for y in second.terms]
        blur = first.blur * self._size(second) + second.blur * self._size(first)
        return Signomial(terms, blur)

    def _power(self, base: Signomial, exponent: float | None) -> Signomial | None:
        if exponent is None or not base.has_one_sign:
            return None
        is_real = base.terms[0].sign > 0 or exponent.is_integer()
        return Signomial([self.joined(base.terms).to_the(exponent)]) if is_real else None

    def _extremum(self, operation: int, parts: list[Signomial]) -> Signomial | None:
        positive = [part for part in parts if part.has_one_sign and part.terms[0].sign > 0]
        if operation == codes.MAXIMUM and positive and Signomial([]) in parts:
            return positive[0]
        if len(positive) < 2:
            return None
        combine = np.maximum if operation == codes.MAXIMUM else np.minimum
        return Signomial([self._of_all(operation, combine, [self.joined(x.terms) for x in parts])])

    def _rounded(self, exact: Signomial, node: Node) -> Signomial | None:
        """As the program computes it, if that stays within the range of its floats."""
        format, terms = node.format, exact.terms
        share = format.rounding + format.parameter * (node.operation == codes.LINEAR)
        blur = 1.01 * exact.blur + format.tiny * len(node.operands) * (
            bool(terms) or exact.blur > 0
        )
        if (
            len(terms) > MAX_TERMS
            or not self._size(exact) < format.largest / 2
            or share > MAX_ERROR
        ):
            return None
        if not terms:
            return Signomial([], blur)
        lengths = [self._length(term) for term in terms]
        # The blur becomes a share of the term that stays largest.
        share += 1.01 * blur * math.exp(min(-max(self._range(term)[0] for term in terms), 700))
        if max(lengths) > MAX_LOGARITHM or share + max(term.error for term in terms) > MAX_ERROR:
            return None
        pairs = zip(terms, lengths, strict=True)
        return Signomial(
            [x._replace(error=x.error + 1.01 * share + EPS * (1 + size)) for x, size in pairs]
        )

    def _range(self, term: Monomial) -> tuple[float, float]:
        """Of the logarithm of its size, but for its error."""
        low, high = extremes(term.offset)
        for node, power in term.powers.items():
            start, end = self._ranges[node] if power > 0 else self._ranges[node][::-1]
            low, high = low + power * start, high + power * end
        return low, high

    def _length(self, term: Monomial) -> float:
        """No part of its logarithm is larger."""
        parts = (abs(power) * max(map(abs, self._ranges[x])) for x, power in term.powers.items())
        return magnitudes(term.offset)[1] + sum(parts)

    def _size(self, value: Signomial) -> float:
        sizes = (math.exp(min(self._range(term)[1], 700)) for term in value.terms)
        return 1.01 * sum(sizes) + value.blur

    def joined(self, terms: list[Monomial]) -> Monomial:
        """The sum of terms of one sign."""
        return terms[0] if len(terms) == 1 else self._of_all(codes.LOGADDEXP, np.logaddexp, terms)

    def _of_all(self, operation: int, combine: np.ufunc, terms: list[Monomial]) -> Monomial:
        """An operation on their logarithms, which moves by no more than they all do."""
        halves = self.doubles.halves(operation, [self.logarithm(term) for term in terms])
        node = self.graph.add(operation, halves, self.doubles.rounded(2))
        low, high = combine.reduce([self._range(term) for term in terms])
        self._ranges[node] = float(low), float(high)
        error = max(term.error + EPS * self._length(term) for term in terms)
        return Monomial(terms[0].sign, 0.0, {node: 1.0}, error)

    def logarithm(self, term: Monomial) -> int:
        """The node of the logarithm of its size, but for its error."""
        graph, doubles = self.graph, self.doubles
        terms = [
            doubles.multiply(x, graph.number(power)) for x, power in sorted(term.powers.items())
        ]
        return doubles.node(doubles.total([graph.number(term.offset), *terms]))


def _constant(value: Known) -> Signomial | None:
    """If it is finite, and has one sign in all scenarios."""
    least, most = extremes(value)
    if least == most == 0:
        return Signomial([])
    if not (0 < least <= most < math.inf or -math.inf < least <= most < 0):
        return None
    return Signomial([Monomial(math.copysign(1.0, most), np.log(np.abs(value)), {})])
