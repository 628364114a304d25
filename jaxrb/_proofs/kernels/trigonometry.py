"""Sines and cosines of moderate angles in all lanes at once, since most dynamics are full of them.

Around a middle m, f(m + t) = f(m) cos t + f'(m) sin t for both functions.
"""

import math

from jaxrb._proofs.codes import EPS
from jaxrb._proofs.kernels.affine import AffineForm, Linearisation, along
from jaxrb._proofs.kernels.lanes import Lanes, any_lane, floor, larger, multiply_add, smaller, where
from jaxrb._proofs.kernels.options import inlined

MAX_ANGLE, MAX_RADIUS = 1e3, 0.5
# Coefficients of the Taylor series in x², highest first. Within pi / 2, the rest is below 2e-17.
SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11)))
COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(11)))


@inlined
def sine_and_cosine(x: Lanes) -> tuple[Lanes, Lanes]:
    """The sine is off by less than EPS |x|, and the cosine by less than EPS (1 + |x|)."""
    half_turns = floor(x * (1 / math.pi) + 0.5)
    rest = x - half_turns * math.pi
    square, sign = rest * rest, 1.0 - 2.0 * (half_turns - 2.0 * floor(0.5 * half_turns))
    sine = cosine = 0.0 * square
    for k in range(len(SINE)):
        sine, cosine = multiply_add(sine, square, SINE[k]), multiply_add(cosine, square, COSINE[k])
    return sign * rest * sine, sign * cosine


@inlined
def sinusoid(x: AffineForm, is_sine: bool) -> tuple[Linearisation, bool]:
    """The linearisation, and whether it can be used: it holds, and loses no sign, in every lane."""
    middle = 0.5 * x.low + 0.5 * x.high
    radius, size = larger(x.high - middle, middle - x.low) * (1 + EPS), larger(-x.low, x.high)
    sine, cosine = sine_and_cosine(middle)
    height, tangent = (sine, cosine) if is_sine else (cosine, -sine)
    # cos t - 1 is in [-r²/2, 0], and sin t is within r³/24 + r⁵/120 of (1 - r²/8) t.
    square = radius * radius
    slope, sag = tangent * (1.0 - 0.125 * square), -0.5 * height * square
    stray = abs(tangent) * radius * square * (1 / 24 + square * (1 / 120))
    stray += 8 * EPS * (size if is_sine else 1.0 + size)
    least, most = height + smaller(sag, 0.0) - stray, height + larger(sag, 0.0) + stray
    low, high = least - abs(slope) * radius, most + abs(slope) * radius
    loses_sign = ((low < 0.0) & (low + most - least >= 0.0)) | (
        (high > 0.0) & (high - most + least <= 0.0)
    )
    is_moderate = (radius < MAX_RADIUS) & (size < MAX_ANGLE) & (size > 1e-100)
    shift = slope * middle
    low, high = where(low < -1.0, -1.0, low), where(high > 1.0, 1.0, high)
    found = along(low, high, slope, least - shift, most - shift, x.maybe_nan)
    return found, not any_lane(loses_sign | ~is_moderate)
