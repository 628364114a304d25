"""A function of the policy as one of the logarithms of its positive variables."""

import math
from collections.abc import Generator

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import EPS
from jaxrb._proofs.lowering import functions
from jaxrb._proofs.lowering.floats import Floats
from jaxrb._proofs.lowering.graph import Node, magnitudes, maximands
from jaxrb._proofs.signomials import Monomial, Signomial, Signomials


class LogCoordinates:
    """The logarithm along the marked axes, and the policy itself along the others."""

    def __init__(self, axes: np.ndarray) -> None:
        self.axes = axes

    def of(self, policies: np.ndarray, side: int = 0) -> np.ndarray:
        """Rounded towards a side, for the corner of a box."""
        points = np.log(policies, out=policies.copy(), where=self.axes)
        return points + side * self.axes * EPS * (1 + np.abs(points))

    def policies(self, points: np.ndarray, side: int = 0) -> np.ndarray:
        policies = np.exp(points, out=points.copy(), where=self.axes)
        return policies * (1 + side * self.axes * EPS)


class LogTransform:
    """Adds the nodes that give a graph's values from inputs in those coordinates."""

    def __init__(self, doubles: Floats, lower: np.ndarray, upper: np.ndarray) -> None:
        self.graph, self.doubles = doubles.graph, doubles
        self._signomials = Signomials(doubles, lower, upper)
        self._values: dict[int, int] = {}

    def value(self, root: int) -> Generator[None, None, int]:
        """It pauses after each node, so that a caller can keep to a deadline."""
        graph = self.graph
        for number in graph.needed_for([root]):
            graph.origin, graph.primitive = graph.origins[number], "exact"
            found, node = self._signomials.visit(number), graph.nodes[number]
            if found and any(term.powers for term in found.terms):
                node = self._sum(found)
            else:
                node = self._copy(node)
            # Equal formulas may round differently, so no two values share a node.
            graph.primitive = f"value {number}"
            self._values[number] = graph.add(*node)
            yield
        return self._values[root]

    def _sum(self, value: Signomial) -> Node:
        graph, doubles, operands = self.graph, self.doubles, [self.graph.zero]
        for term in value.terms:
            size = doubles.node(graph.one)
            if term.powers:
                size = self._signomials.logarithm(term._replace(offset=0.0))
                size = functions.smooth(codes.EXP, doubles, size)
            operands += graph.number(term.sign * np.exp(term.offset)), size
        format = doubles.rounded(1, len(operands) + 2)
        error = 1.01 * math.expm1(max(term.error for term in value.terms))
        return Node(
            codes.LINEAR, tuple(operands), format._replace(parameter=format.parameter + error)
        )

    def _copy(self, node: Node) -> Node:
        is_log = (
            node.operation == codes.FUNCTION and node.detail % codes.NEVER_NEGATIVE == codes.LOG
        )
        inner = self._signomials.found.get(node.operands[0]) if is_log else None
        if inner and inner.has_one_sign and inner.terms[0].sign > 0:
            logarithm = self._with_error(self._signomials.joined(inner.terms))
            return Node(codes.LINEAR, (self.graph.zero, self.graph.one, logarithm), node.format)
        return node._replace(operands=tuple(self._values.get(x, x) for x in node.operands))

    def _with_error(self, term: Monomial) -> int:
        error = term.error + EPS * (1 + magnitudes(term.offset)[1])
        return self.doubles.add(
            self._signomials.logarithm(term), self.doubles.interval(-error, error)
        )

    def sign_of_largest(self, root: int) -> Generator[None, None, int]:
        """A value that is at most zero wherever the root is, which is all that constraints need."""
        yield from self.value(root)
        result = self.graph.number(-math.inf)
        for number in maximands(root, self.graph.nodes.__getitem__):
            result = self.doubles.maximum(result, self._balance(number))
        return self.doubles.node(result)

    def _balance(self, number: int) -> int:
        """The logarithm of the positive terms over the negative ones: convex if those are one."""
        signomials, self.graph.primitive = self._signomials, "exact"
        terms = signomials.found.get(number, Signomial([])).terms
        sides = [[term for term in terms if term.sign == sign] for sign in (1, -1)]
        if not all(sides):
            return self._values[number]
        more, less = map(signomials.joined, sides)
        return self._with_error(more.times(less.to_the(-1)))
