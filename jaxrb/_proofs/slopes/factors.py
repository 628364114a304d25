"""The derivative of each node that has one operand, as another node."""

import math
from collections.abc import Callable

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.lowering import functions
from jaxrb._proofs.lowering.floats import Floats

# Rounding an exponent changes a power by up to the logarithm of its base, in roundings.
EXPONENT_ROUNDINGS = 1024
# Far more than rounding moves a place among the knots of a table, for each knot.
PLACE_ERROR = 1e-14
# Their slopes are finite wherever they are.
NEVER_VERTICAL = {codes.SIN, codes.COS, codes.TANH, codes.LOGISTIC, codes.ATAN, codes.SOFTPLUS}


def factor(floats: Floats, number: int) -> int:
    """`floats` are doubles that rewrite nothing."""
    operation, (x, *known), _, detail = floats.graph.nodes[number]
    if operation == codes.SQUARE:
        return floats.multiply(x, floats.graph.number(2))
    if operation == codes.RECIPROCAL:
        return floats.negate(floats.square(number))
    if operation == codes.ROOT:
        return floats.multiply(floats.reciprocal(number), floats.graph.number(0.5))
    if operation == codes.INTERPOLATE:
        return _of_table(floats, x, *known)
    if (kind := detail % codes.NEVER_NEGATIVE) == codes.POWER:
        return _of_power(floats, x, *known)
    return _formulas(floats, x, number)[kind]()


def may_be_vertical(operation: int, detail: int) -> bool:
    if operation == codes.FUNCTION:
        return detail % codes.NEVER_NEGATIVE not in NEVER_VERTICAL
    return operation in (codes.RECIPROCAL, codes.ROOT)


def at_kink(floats: Floats, x: int, y: int) -> int:
    """1 where x is below y, 0 where it is above, and either at a tie."""
    return floats.less(x, y, codes.AT_KINK)


def _formulas(floats: Floats, x: int, y: int) -> dict[int, Callable[[], int]]:
    """At x, where the function is y."""
    number = floats.graph.number

    def of(kind: int, operand: int = x) -> int:
        return functions.smooth(kind, floats, operand)

    def quadratic(constant: float, weight: float, operand: int) -> int:
        return floats.add(number(constant), floats.multiply(floats.square(operand), number(weight)))

    def bell(side: int) -> int:
        height = number(side * 2 / math.sqrt(math.pi))
        return floats.multiply(of(codes.EXP, quadratic(0, -1, x)), height, roundings=4)

    return {
        codes.EXP: lambda: y,
        codes.EXPM1: lambda: of(codes.EXP),
        codes.LOG: lambda: floats.reciprocal(x),
        codes.LOG1P: lambda: floats.reciprocal(floats.add(x, number(1))),
        codes.CBRT: lambda: floats.reciprocal(quadratic(0, 3, y)),
        codes.SINH: lambda: of(codes.COSH),
        codes.COSH: lambda: of(codes.SINH),
        codes.TANH: lambda: quadratic(1, -1, y),
        codes.LOGISTIC: lambda: quadratic(0.25, -1, floats.add(y, number(-0.5))),
        codes.ERF: lambda: bell(1),
        codes.ERFC: lambda: bell(-1),
        codes.SOFTPLUS: lambda: of(codes.LOGISTIC),
        codes.XLOGX: lambda: floats.add(of(codes.LOG), number(1)),
        codes.ASIN: lambda: functions.rsqrt(floats, quadratic(1, -1, x)),
        codes.ACOS: lambda: floats.negate(functions.rsqrt(floats, quadratic(1, -1, x))),
        codes.ATAN: lambda: floats.reciprocal(quadratic(1, 1, x)),
        codes.ASINH: lambda: functions.rsqrt(floats, quadratic(1, 1, x)),
        codes.ACOSH: lambda: functions.rsqrt(floats, quadratic(-1, 1, x)),
        codes.ATANH: lambda: floats.reciprocal(quadratic(1, -1, x)),
        codes.SIN: lambda: of(codes.COS),
        codes.COS: lambda: floats.negate(of(codes.SIN)),
        codes.TAN: lambda: quadratic(1, 1, y),
    }


def _of_power(floats: Floats, x: int, exponent: int) -> int:
    lower = floats.graph.number(floats.graph.value(exponent) - 1)
    constant = floats.graph.constant(lower)
    if constant is not None and constant.is_integer():
        return floats.multiply(functions.integer_power(floats, x, int(constant)), exponent)
    return floats.multiply(
        floats.blurred(functions.power(floats, x, lower), EXPONENT_ROUNDINGS), exponent
    )


def _of_table(floats: Floats, x: int, first: int, last: int, first_height: int) -> int:
    graph, count = floats.graph, first - last + 1
    known = (graph.value(start - i) for start in (first, first_height) for i in range(count))
    knots, heights = np.split(np.array(np.broadcast_arrays(*known)), 2)
    slopes = map(graph.number, np.diff(heights, axis=0) / np.diff(knots, axis=0))
    counting = graph.run([graph.number(i) for i in range(count)])[0]
    place = graph.add(codes.INTERPOLATE, (x, first, last, counting), floats.exact)
    piece = floats.step(codes.FLOOR, floats.add(place, floats.noise(count * PLACE_ERROR)))
    slope = floats.blurred(floats.pick(piece, list(slopes)), 4)
    slope = floats.select(at_kink(floats, x, first), graph.zero, slope)
    return floats.select(at_kink(floats, last, x), graph.zero, slope)
