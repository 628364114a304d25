"""Library functions of floats, with the errors that the device is assumed to make in them."""

import math
from collections.abc import Sequence

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.lowering.floats import Floats
from jaxrb._proofs.lowering.integers import Integers
from jaxrb._proofs.lowering.scalars import DOUBLE

# The assumed relative error of the device's functions, in eps, which is two roundings.
ULPS = 16
# In JAX 0.10, the float64 log1p is off by 120 eps near -0.414.
THROUGH_LOG1P = 256
KINDS = {
    **{"exp": codes.EXP, "expm1": codes.EXPM1, "log": codes.LOG, "log1p": codes.LOG1P},
    **{"sinh": codes.SINH, "cosh": codes.COSH, "tanh": codes.TANH, "logistic": codes.LOGISTIC},
    **{"asin": codes.ASIN, "acos": codes.ACOS, "atan": codes.ATAN, "cbrt": codes.CBRT},
    **{"asinh": codes.ASINH, "acosh": codes.ACOSH, "atanh": codes.ATANH},
    **{"sin": codes.SIN, "cos": codes.COS, "tan": codes.TAN, "erf": codes.ERF, "erfc": codes.ERFC},
}
AT_MOST_ONE = {codes.SIN, codes.COS, codes.TANH, codes.LOGISTIC}
# These are computed from exponentials of a rounded argument.
ROUND_THEIR_ARGUMENT = {codes.SINH, codes.COSH, codes.ERFC}
POSITIVE = {codes.EXP, codes.COSH, codes.LOGISTIC, codes.ERFC}


def ulps(kind: int, is_double: bool) -> float:
    return THROUGH_LOG1P if is_double and kind in (codes.LOG1P, codes.ATANH) else ULPS


def _function(floats: Floats, kind: int, x: int, exponent: int, error: float) -> int:
    # Some overflow on the way to a result that would just fit.
    format = floats.rounded(2 * error + 8 * DOUBLE / floats.unit)._replace(
        largest=floats.exact.largest / 8
    )
    format = format._replace(limit=1.0) if kind in AT_MOST_ONE else format
    detail = kind + codes.NEVER_NEGATIVE * floats.is_never_negative(x)
    result = floats.graph.add(codes.FUNCTION, (floats.node(x), exponent), format, detail)
    is_positive = kind in POSITIVE or detail == codes.POWER + codes.NEVER_NEGATIVE
    return floats.never_negative(result) if is_positive else result


def smooth(kind: int, floats: Floats, x: int) -> int:
    x = floats.blurred(x, 4) if kind in ROUND_THEIR_ARGUMENT else x
    result = _function(floats, kind, x, floats.graph.zero, ulps(kind, floats.unit == DOUBLE))
    if kind != codes.CBRT:
        return result
    # The C library's cube root of a subnormal number may have the wrong sign.
    blur = floats.exact.tiny ** (1 / 3)
    return floats.add(result, floats.noise(blur))


def exp2(floats: Floats, x: int) -> int:
    return smooth(codes.EXP, floats, floats.multiply(x, floats.graph.number(math.log(2)), 4))


def log2(floats: Floats, x: int) -> int:
    return floats.multiply(smooth(codes.LOG, floats, x), floats.graph.number(1 / math.log(2)), 4)


def rsqrt(floats: Floats, x: int) -> int:
    return _function(floats, codes.POWER, x, floats.graph.number(-0.5), 4)


def integer_power(floats: Floats, x: int, exponent: int) -> int:
    if exponent in (0, 1):
        return x if exponent else floats.graph.one
    if exponent in (2, -1):
        return floats.square(x) if exponent == 2 else floats.reciprocal(x)
    result = _function(floats, codes.POWER, x, floats.graph.number(exponent), abs(exponent) / 2 + 1)
    return result if exponent % 2 else floats.never_negative(result)


def power(floats: Floats, x: int, y: int) -> int:
    graph = floats.graph
    if y < 0 and (size := np.abs(graph.value(y)).max()) < 1e4:
        if graph.constant(y) == 2:
            return floats.square(x, 2 * (ULPS + 2))
        return _function(floats, codes.POWER, x, y, ULPS + float(size))
    inside = floats.blurred(
        smooth(codes.EXP, floats, floats.multiply(y, smooth(codes.LOG, floats, x))), 1
    )
    # 0 ** 0, 1 ** inf and whole powers of negative numbers are numbers, though this formula is NaN.
    anything, largest = floats.interval(-math.inf, math.inf), graph.number(floats.exact.largest)
    at_zero = floats.select(floats.less(graph.zero, y), graph.zero, anything)
    elsewhere = floats.select(floats.less(graph.zero, x, codes.OR_EQUAL), at_zero, anything)
    result = floats.select(floats.less(graph.zero, x), inside, elsewhere)
    is_finite = floats.less(floats.maximum(floats.absolute(x), floats.absolute(y)), largest)
    return floats.select(is_finite, result, anything)


def polynomial(scalars: Floats | Integers, x: int, *coefficients: int) -> int:
    """By Horner's rule; the constant term comes first."""
    result = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = scalars.add(scalars.multiply(result, x), coefficient)
    # A long one starts with zero times x.
    return scalars.with_nan_of(result, x) if isinstance(scalars, Floats) else result


def round_to_even(floats: Floats, doubles: Floats, x: int) -> int:
    """A tie is left open, except in half of a whole number: `sinc` finds odd numbers by that."""
    if (whole := floats.doubled_if_whole(x)) is None:
        return floats.step(codes.NEAREST, x)
    number = floats.graph.number
    quarters = (doubles.multiply(doubles.add(whole, number(k)), number(0.25)) for k in (1.5, 2.5))
    return doubles.total(doubles.step(codes.FLOOR, quarter) for quarter in quarters)


def sign(floats: Floats, x: int) -> int:
    zero = floats.graph.zero
    steps = floats.subtract(floats.less(zero, x), floats.less(x, zero))
    return floats.with_nan_of(floats.whole(steps), x)


def angle(floats: Floats, y: int, x: int) -> int:
    """atan2, by formulas that agree wherever the choice between them is open, but at the cut."""
    graph, half_turn = floats.graph, math.pi * (1 + 4 * floats.unit)
    ahead = smooth(codes.ATAN, floats, floats.divide(y, x))
    aside = smooth(codes.ATAN, floats, floats.divide(x, y))
    left, right = (floats.subtract(graph.number(side * math.pi / 2), aside) for side in (1, -1))
    result = floats.select(
        floats.less(y, graph.zero), right, floats.interval(-half_turn, half_turn)
    )
    result = floats.select(floats.less(graph.zero, y), left, result)
    result = floats.select(floats.less(floats.absolute(y), x), ahead, result)
    graph.seamless.add(result)
    result = floats.blurred(result, ULPS)
    # Near the origin, a formula may be NaN. The angle is only if an operand is, or if both are
    # subnormal: the C library then divides what the processor reads as zeros.
    sizes = floats.absolute(x), floats.absolute(y)
    least = floats.minimum(floats.minimum(*sizes), graph.number(floats.exact.tiny))
    both_subnormal = floats.root(floats.subtract(floats.maximum(*sizes), least))
    return floats.with_nan_of(floats.unless_nan(result, half_turn), both_subnormal)


def remainder(floats: Floats, doubles: Floats, x: int, y: int) -> int:
    """C's remainder, which is exact, and has the sign of x."""
    zero, size = floats.graph.zero, floats.absolute(y)
    turns = doubles.step(codes.TRUNCATE, doubles.divide(x, y))
    rest = doubles.subtract(x, doubles.multiply(y, turns))
    low = floats.maximum(floats.minimum(x, zero), floats.negate(size))
    rest = floats.with_nan_of(doubles.unless_nan(rest), rest)
    return floats.clamp(low, rest, floats.minimum(floats.maximum(x, zero), size))


def hypot(floats: Floats, x: int, y: int) -> int:
    format = floats.rounded(8)._replace(parameter=floats.exact.tiny)
    format = format._replace(largest=min(format.largest / 2, 1e100))
    sides = floats.node(x), floats.node(y)
    return floats.never_negative(floats.graph.add(codes.NORM, sides, format))


def interpolate(floats: Floats, x: int, knots: Sequence[int], heights: Sequence[int]) -> int:
    graph = floats.graph
    operands = floats.node(x), *graph.run(knots), graph.run(heights)[0]
    # The program rounds five times, in terms up to twice a height.
    largest = max(np.abs(graph.value(height)).max() for height in heights)
    noise = 32 * floats.unit * float(largest) + floats.exact.tiny
    return floats.add(graph.add(codes.INTERPOLATE, operands, floats.exact), floats.noise(noise))
