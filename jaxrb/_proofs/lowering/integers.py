"""Arithmetic on single integers and truth values."""

import functools
from collections.abc import Iterable

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.lowering.floats import Floats
from jaxrb._proofs.lowering.graph import ExpressionGraph, extremes
from jaxrb._proofs.lowering.scalars import EXACT, UNROUNDED, Scalars


class Integers(Scalars):
    """Truth values are the integers 0 and 1."""

    def __init__(self, graph: ExpressionGraph, dtype: np.dtype, doubles: Floats) -> None:
        super().__init__(graph)
        self.is_bool, self.bits, self.doubles = dtype == np.bool_, 8 * dtype.itemsize, doubles
        ends = (0, 1) if self.is_bool else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        self.least, self.greatest = map(float, ends)

    def wrapped(self, x: int) -> int:
        if x < 0:
            least, most = extremes(self.graph.value(x))
            if max(self.least, -EXACT) <= least and most <= min(self.greatest, EXACT):
                return x
        return self.whole(x, self.least, self.greatest)

    def add(self, x: int, y: int, sign: float = 1.0) -> int:
        graph, weight = self.graph, self.graph.number(sign)
        if x < 0 and y < 0:
            return self.wrapped(self.fold(np.add if sign > 0 else np.subtract, x, y))
        if y == graph.zero:
            return x
        terms = graph.zero, graph.one, self.node(x), weight, self.node(y)
        return self.wrapped(graph.add(codes.LINEAR, terms, UNROUNDED))

    def subtract(self, x: int, y: int) -> int:
        return self.add(x, y, -1.0)

    def negate(self, x: int) -> int:
        return self.subtract(self.graph.zero, x)

    def multiply(self, x: int, y: int) -> int:
        graph, (x, y) = self.graph, sorted((x, y), reverse=True)
        if x < 0:
            return self.wrapped(self.fold(np.multiply, x, y))
        if y == graph.one:
            return x
        if y < 0:
            return self.wrapped(graph.add(codes.LINEAR, (graph.zero, y, x), UNROUNDED))
        return self.wrapped(graph.add(codes.MULTIPLY, (x, y), UNROUNDED))

    def power(self, x: int, exponent: int) -> int:
        result = self.graph.one
        for bit in f"{exponent:b}":
            result = self.multiply(result, result)
            result = self.multiply(result, x) if bit == "1" else result
        return result

    def absolute(self, x: int) -> int:
        if x < 0:
            return self.wrapped(self.fold(np.abs, x))
        return self.wrapped(self.graph.add(codes.ABSOLUTE, (x,), UNROUNDED))

    def sign(self, x: int) -> int:
        return self.clamp(self.graph.number(-1), x, self.graph.one)

    def divide(self, x: int, y: int) -> int:
        """Half a unit further from zero, no quotient is whole, so rounding leaves no doubt."""
        doubles = self.doubles
        beyond = doubles.add(x, doubles.multiply(self.graph.number(0.5), self.sign(x)))
        # Dividing by zero gives a number that depends on the device.
        quotient = doubles.with_nan_of(
            self.step(codes.TRUNCATE, doubles.divide(beyond, y)), doubles.reciprocal(y)
        )
        return self.wrapped(quotient)

    def remainder(self, x: int, y: int) -> int:
        doubles, zero = self.doubles, self.graph.zero
        rest = doubles.whole(doubles.subtract(x, doubles.multiply(y, self.divide(x, y))))
        most = doubles.whole(doubles.subtract(doubles.absolute(y), self.graph.one))
        low = doubles.maximum(doubles.minimum(x, zero), doubles.negate(most))
        high = doubles.minimum(doubles.maximum(x, zero), most)
        return self.wrapped(self.select(self.equal(y, zero), x, self.clamp(low, rest, high)))

    def bitwise(self, kind: int, x: int, y: int) -> int:
        if self.is_bool and kind == codes.XOR:
            return self.invert(self.equal(x, y))
        if self.is_bool:
            absorbing = self.graph.zero if kind == codes.AND else self.graph.one
            if absorbing in (x, y):
                return absorbing
            return self.minimum(x, y) if kind == codes.AND else self.maximum(x, y)
        format = UNROUNDED._replace(parameter=self.bits)
        return self.wrapped(
            self.graph.add(codes.BITWISE, (self.node(x), self.node(y)), format, kind)
        )

    def complement(self, x: int) -> int:
        return self.subtract(self.graph.number(-1 if self.least else self.greatest), x)

    def total(self, terms: Iterable[int]) -> int:
        return functools.reduce(self.add, terms, self.graph.zero)

    def product(self, factors: Iterable[int]) -> int:
        return functools.reduce(self.multiply, factors, self.graph.one)

    def dot(self, xs: Iterable[int], ys: Iterable[int]) -> int:
        return self.total(map(self.multiply, xs, ys))
