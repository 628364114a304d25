"""Linearisations of functions of one float, a lane at a time.

Between its inflections, a function lies between its chord and any of its tangents. So its value
and its derivative are all that is needed of it.
"""

import math

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import EPS, HIGH, LANES, LOW, MAYBE_NAN, Instruction
from jaxrb._proofs.kernels.affine import HUGE
from jaxrb._proofs.kernels.options import subroutine

# Until its form is written, a slot holds a linearisation in LOW, HIGH, MAYBE_NAN and these rows.
SLOPE, LEAST, MOST = codes.NOISE, codes.ERROR, codes.SPREAD
# Far more than the relative error of `derivative`.
SLOPE_ERROR = 1e-11
# Beyond this, the turning points of a wave cannot be located well enough.
FAR = 1e8


@subroutine
def logaddexp(x: float, y: float) -> float:
    return x + math.log(2.0) if x == y else max(x, y) + math.log1p(math.exp(-abs(x - y)))


@subroutine
def entropy(share: float) -> float:
    """logaddexp(x, y) is at least this much above any blend of x and y by this share."""
    rest = 1 - share
    return -share * math.log(share) - rest * math.log(rest) if 0 < share < 1 else 0.0


@subroutine
def value(kind: int, x: float, exponent: float) -> float:
    if kind == codes.SIN:
        return math.sin(x)
    if kind == codes.COS:
        return math.cos(x)
    if kind == codes.TANH:
        return math.tanh(x)
    if kind == codes.EXP:
        return math.exp(x)
    if kind == codes.LOG:
        return math.log(x)
    if kind == codes.POWER:
        return math.pow(x, exponent)
    if kind == codes.LOGISTIC:
        return 1 / (1 + math.exp(-x))
    if kind == codes.EXPM1:
        return math.expm1(x)
    if kind == codes.LOG1P:
        return math.log1p(x)
    if kind == codes.SOFTPLUS:
        return logaddexp(x, 0.0)
    if kind == codes.XLOGX:
        return x * math.log(x) if x != 0 else 0.0
    if kind == codes.CBRT:
        rough = math.copysign(math.pow(abs(x), 1 / 3), x)
        # A step of Newton's method makes up for the rounded exponent.
        return rough + (x / rough / rough - rough) / 3 if 0 < abs(x) < math.inf else x
    if kind == codes.SINH:
        return math.sinh(x)
    if kind == codes.COSH:
        return math.cosh(x)
    if kind == codes.ERF:
        return math.erf(x)
    if kind == codes.ERFC:
        return math.erfc(x)
    if kind == codes.TAN:
        return math.tan(x)
    if kind == codes.ASIN:
        return math.asin(x)
    if kind == codes.ACOS:
        return math.acos(x)
    if kind == codes.ATAN:
        return math.atan(x)
    if kind == codes.ASINH:
        return math.asinh(x)
    return math.acosh(x) if kind == codes.ACOSH else math.atanh(x)


@subroutine
def derivative(kind: int, x: float, y: float, exponent: float) -> float:
    """At x, where the function is y."""
    if kind == codes.SIN:
        return math.cos(x)
    if kind == codes.COS:
        return -math.sin(x)
    if kind == codes.TANH:
        return (1 - y) * (1 + y) if abs(x) < 3 else (1 / math.cosh(x)) ** 2
    if kind == codes.EXP or kind == codes.EXPM1:
        return math.exp(x)
    if kind == codes.LOG:
        return 1 / x
    if kind == codes.POWER:
        return exponent * (y / x)
    if kind == codes.LOGISTIC:
        return y / (1 + math.exp(x))
    if kind == codes.LOG1P:
        return 1 / (1 + x)
    if kind == codes.SOFTPLUS:
        return 1 / (1 + math.exp(-x))
    if kind == codes.XLOGX:
        return math.log(x) + 1
    if kind == codes.CBRT:
        return y / x / 3
    if kind == codes.SINH:
        return math.cosh(x)
    if kind == codes.COSH:
        return math.sinh(x)
    if kind == codes.ERF or kind == codes.ERFC:
        return (2 if kind == codes.ERF else -2) / math.sqrt(math.pi) * math.exp(-x * x)
    if kind == codes.TAN:
        return 1 + y * y
    if kind == codes.ASIN or kind == codes.ACOS:
        return (1 if kind == codes.ASIN else -1) / math.sqrt((1 - x) * (1 + x))
    if kind == codes.ATAN:
        return 1 / (1 + x * x)
    if kind == codes.ASINH:
        return 1 / math.hypot(1.0, x)
    if kind == codes.ACOSH:
        return 1 / (math.sqrt(x - 1) * math.sqrt(x + 1))
    return 1 / ((1 - x) * (1 + x))


@subroutine
def domain(kind: int, exponent: float) -> tuple[float, float]:
    is_root = kind == codes.POWER and exponent != np.floor(exponent)
    if kind == codes.LOG or kind == codes.XLOGX or is_root:
        return 0.0, math.inf
    if kind == codes.ASIN or kind == codes.ACOS or kind == codes.ATANH:
        return -1.0, 1.0
    if kind == codes.LOG1P:
        return -1.0, math.inf
    return (1.0 if kind == codes.ACOSH else -math.inf), math.inf


@subroutine
def _passes(low: float, high: float, phase: float, period: float) -> bool:
    """Whether the interval may hold phase + k period for a whole k."""
    margin = EPS * (1 + max(-low, high))
    return np.ceil((low - phase) / period - margin) <= np.floor((high - phase) / period + margin)


@subroutine
def inflection(kind: int, low: float, high: float) -> float:
    """The one point where the curvature may change its sign, within the interval; NaN for more.

    Unless the function is a wave, it is also the only one where the slope may.
    """
    if kind < codes.SIN:
        return min(max(1 / math.e if kind == codes.XLOGX else 0.0, low), high)
    if high - low > 3 or max(-low, high) > FAR:
        return math.nan
    phase = math.pi / 2 if kind == codes.COS else 0.0
    nearest = phase + math.pi * np.rint((low / 2 + high / 2 - phase) / math.pi)
    return min(max(nearest, low), high)


@subroutine
def has_pole(kind: int, low: float, high: float, exponent: float, never_negative: bool) -> bool:
    """Or another reason to know nothing of the function there."""
    if kind == codes.TAN:
        return max(-low, high) > FAR or _passes(low, high, math.pi / 2, math.pi)
    if kind != codes.POWER:
        return False
    # A fractional power of minus infinity is a number.
    if low == -math.inf and exponent != np.floor(exponent):
        return True
    return exponent < 0 and low <= 0 <= high and not never_negative and exponent % 2 != 0


@subroutine
def _residuals(
    kind: int, exponent: float, slope: float, a: float, b: float, at_a: float, at_b: float
) -> tuple[float, float]:
    """Bounds of f(x) - slope x between a and b, where f has no inflection."""
    first, last = at_a - slope * a, at_b - slope * b
    if a == b:
        return first, last
    x = a / 2 + b / 2
    y = value(kind, x, exponent)
    tangent, reach = derivative(kind, x, y, exponent), max(x - a, b - x)
    middle = y - slope * x
    stray = (abs(tangent - slope) + SLOPE_ERROR * abs(tangent)) * reach
    stray += EPS * max(abs(at_a), abs(at_b)) + (1 + reach) / HUGE
    if not abs(first) + abs(last) + abs(middle) + stray < HUGE:
        return -math.inf, math.inf
    return min(first, last, middle - stray), max(first, last, middle + stray)


@subroutine
def function(work: np.ndarray, to: int, x: int, detail: int, exponent: float, signs: bool) -> None:
    kind, never_negative = detail % codes.NEVER_NEGATIVE, signs and detail >= codes.NEVER_NEGATIVE
    start, end = domain(kind, exponent)
    for lane in range(LANES):
        a, b, maybe_nan = work[x + LOW, lane], work[x + HIGH, lane], work[x + MAYBE_NAN, lane]
        low, high, slope, least, most = -math.inf, math.inf, 0.0, -math.inf, math.inf
        if a < start or b > end or (kind >= codes.SIN and max(-a, b) == math.inf):
            maybe_nan = 1.0
        if kind == codes.XLOGX and a == 0:
            maybe_nan = 1.0
        if not (has_pole(kind, a, b, exponent, never_negative) or b < start or a > end):
            a, b = max(a, start) + 0.0, min(b, end)
            at_a, bend = value(kind, a, exponent), inflection(kind, a, b)
            at_b = at_a if a == b else value(kind, b, exponent)
            at_bend = at_a if bend == a else at_b
            if a < bend < b:
                at_bend = value(kind, bend, exponent)
            low, high = min(at_a, at_b, at_bend), max(at_a, at_b, at_bend)
            if (kind == codes.SIN or kind == codes.COS) and a < b:
                peak, far = math.pi / 2 if kind == codes.SIN else 0.0, max(-a, b) > FAR
                low = -1.0 if far or _passes(a, b, peak + math.pi, 2 * math.pi) else low
                high = 1.0 if far or _passes(a, b, peak, 2 * math.pi) else high
            # A result of zero may have underflowed.
            decays = kind == codes.EXP or kind == codes.LOGISTIC or kind == codes.ERFC
            decays = decays or kind == codes.SOFTPLUS
            if high == 0 and (decays or (kind == codes.POWER and (a != 0 or b != 0))):
                high = 1 / HUGE
            if low == 0 and kind == codes.POWER and a < 0 and exponent % 2 != 0:
                low = -1 / HUGE
            if a < b and bend == bend:
                slope = (at_b - at_a) / (b - a)
                least, most = _residuals(kind, exponent, slope, a, bend, at_a, at_bend)
                lowest, highest = _residuals(kind, exponent, slope, bend, b, at_bend, at_b)
                least, most = min(least, lowest), max(most, highest)
        work[to + LOW, lane] = low
        work[to + HIGH, lane] = high
        work[to + MAYBE_NAN, lane] = maybe_nan
        work[to + SLOPE, lane], work[to + LEAST, lane], work[to + MOST, lane] = slope, least, most


@subroutine
def log_of_sum(work: np.ndarray, to: int, x: int, y: int, step: Instruction) -> None:
    """For logaddexp, whose SLOPE is the share of x.

    LEAST and MOST come in as bounds of x - y, and SLOPE as a guess of it, or NaN.
    """
    blur = step.parameter + EPS
    for lane in range(LANES):
        low = logaddexp(work[x + LOW, lane], work[y + LOW, lane]) - blur
        high = logaddexp(work[x + HIGH, lane], work[y + HIGH, lane]) + blur
        a, b, guess = work[to + LEAST, lane], work[to + MOST, lane], work[to + SLOPE, lane]
        at_a, at_b = logaddexp(a, 0.0), logaddexp(b, 0.0)
        if guess == guess or not b - a > 1e-6:
            share = 1 / (1 + math.exp(-guess if guess == guess else -a))
        else:
            share = min(max((at_b - at_a) / (b - a), 0.0), 1.0)
        least, most = entropy(share) - blur, max(at_a - share * a, at_b - share * b) + blur
        most += EPS * max(-a, b)
        maybe_nan = max(work[x + MAYBE_NAN, lane], work[y + MAYBE_NAN, lane])
        if step.detail & codes.FAILS_IF_LARGE and max(-low, high) > step.largest:
            low, high, maybe_nan = -math.inf, math.inf, 1.0
        if not (low >= -step.largest and high < math.inf and b - a < HUGE):
            share, least, most = 0.0, -math.inf, math.inf
        if not max(-low, high) < math.inf:
            maybe_nan = 1.0
        work[to + LOW, lane] = low
        work[to + HIGH, lane] = high
        work[to + MAYBE_NAN, lane] = maybe_nan
        work[to + SLOPE, lane], work[to + LEAST, lane], work[to + MOST, lane] = share, least, most


@subroutine
def on_line(known: np.ndarray, x: float, first: int, last: int, shift: int) -> tuple[float, int]:
    """The interpolated height, and the place of the last knot that is not beyond x."""
    if x <= known[first] or x >= known[last]:
        place = last if x >= known[last] else first
        return known[place + shift], place if x >= known[first] else first - 1
    while last - first > 1:
        middle = (first + last) // 2
        first, last = (middle, last) if known[middle] <= x else (first, middle)
    share = (x - known[first]) / (known[last] - known[first])
    return known[first + shift] + share * (known[last + shift] - known[first + shift]), first


@subroutine
def interpolate(
    work: np.ndarray, to: int, x: int, known: np.ndarray, first: int, last: int, heights: int
) -> None:
    """A piecewise linear function strays furthest from any line at an end or at a knot."""
    shift = heights - first
    for lane in range(LANES):
        a, b = work[x + LOW, lane], work[x + HIGH, lane]
        at_a, before = on_line(known, a, first, last, shift)
        at_b, through = on_line(known, b, first, last, shift)
        slope = (at_b - at_a) / (b - a) if a < b else 0.0
        low, high = min(at_a, at_b), max(at_a, at_b)
        least = min(at_a - slope * a, at_b - slope * b)
        most = max(at_a - slope * a, at_b - slope * b)
        for knot in range(before + 1, through + 1):
            height = known[knot + shift]
            low, high = min(low, height), max(high, height)
            least = min(least, height - slope * known[knot])
            most = max(most, height - slope * known[knot])
        if not b - a < HUGE:
            least, most = -math.inf, math.inf
        work[to + LOW, lane], work[to + HIGH, lane] = low, high
        work[to + MAYBE_NAN, lane] = work[x + MAYBE_NAN, lane]
        work[to + SLOPE, lane], work[to + LEAST, lane], work[to + MOST, lane] = slope, least, most
