"""Linearisations of sums, products, roots and extrema."""

import math

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import CENTRE, EPS, ERROR, FIELDS, HIGH, LOW, MAYBE_NAN, NOISE, SPREAD
from jaxrb._proofs.kernels.affine import (
    HUGE,
    AffineForm,
    Linearisation,
    along,
    between,
    read,
    rounded,
    slopes_apart,
    store_form,
    within_reach,
)
from jaxrb._proofs.kernels.lanes import (
    Lanes,
    any_lane,
    broadcast,
    larger,
    load,
    multiply_add,
    smaller,
    sqrt,
    store,
    where,
)
from jaxrb._proofs.kernels.options import inlined


@inlined
def write_ordinary_sum(
    work: np.ndarray, step: codes.Instruction, operands: np.ndarray, known: np.ndarray, symbols: int
) -> bool:
    """Most operations are sums far from overflow, which need only a third of the general work.

    False, with nothing written, if a lane is not of that kind.
    """
    height, first, end = FIELDS + symbols, step.first, step.first + step.count
    centre = broadcast(known[~operands[first]])
    low, high, low_size, high_size, size = centre, centre, abs(centre), abs(centre), abs(centre)
    error, maybe_nan = broadcast(0.0), broadcast(0.0)
    for place in range(first + 1, end, 2):
        weight, at = known[~operands[place]], operands[place + 1] * height
        least = weight * load(work, at + (LOW if weight > 0 else HIGH))
        most = weight * load(work, at + (HIGH if weight > 0 else LOW))
        low, high = low + least, high + most
        low_size, high_size = low_size + abs(least), high_size + abs(most)
        middle = load(work, at + CENTRE)
        centre = multiply_add(weight, middle, centre)
        size = multiply_add(abs(weight), abs(middle) + load(work, at + SPREAD), size)
        error = multiply_add(abs(weight), load(work, at + ERROR), error)
        maybe_nan = larger(maybe_nan, load(work, at + MAYBE_NAN))
    size += error
    if any_lane(~(size + low_size + high_size < min(HUGE, step.largest / 4))) or step.parameter > 1:
        return False

    to, spread, terms = step.slot * height, broadcast(0.0), step.count // 2
    a, x = known[~operands[first + 1]], operands[first + 2] * height
    b, y = (known[~operands[first + 3]], operands[first + 4] * height) if terms > 1 else (0.0, x)
    for row in range(FIELDS, height):
        slope = multiply_add(a, load(work, x + row), b * load(work, y + row))
        for place in range(first + 5, end, 2):
            slope = multiply_add(
                known[~operands[place]], load(work, operands[place + 1] * height + row), slope
            )
        store(work, to + row, slope)
        spread += abs(slope)
    noise = broadcast(0.0)
    if step.parameter > 0:
        lost = terms * step.tiny
        below = multiply_add(step.parameter, low_size, lost)
        above = multiply_add(step.parameter, high_size, lost)
        noise = below + above
        low = where(low == low_size, larger(low - below, 0.0), low - below)
        high = where(high == -high_size, smaller(high + above, 0.0), high + above)
    error = multiply_add((terms + 8) * EPS / 8, size, error + noise)
    spread *= 1 + symbols * EPS
    low, high, last_noise = rounded(*within_reach(low, high, centre, spread + error), step)
    store_form(
        work, to, AffineForm(low, high, centre, (error + last_noise) * (1 + EPS), spread, maybe_nan)
    )
    store(work, to + NOISE, noise + last_noise)
    return True


@inlined
def linear(
    work: np.ndarray, step: codes.Instruction, operands: np.ndarray, known: np.ndarray, symbols: int
) -> tuple[Linearisation, Lanes]:
    """The linearisation of a sum, in any order, and how much its terms' rounding adds.

    It speaks of the first two terms, or if there are more, of their sum in the result's slot.
    """
    height, first, terms = FIELDS + symbols, step.first, step.count // 2
    constant = broadcast(known[~operands[first]])
    low, high, low_size, high_size = constant, constant, abs(constant), abs(constant)
    centre, error, size, maybe_nan = constant, broadcast(0.0), abs(constant), broadcast(0.0)
    for place in range(first + 1, first + step.count, 2):
        weight, x = known[~operands[place]], read(work, operands[place + 1] * height)
        maybe_nan = larger(maybe_nan, x.maybe_nan)
        if weight == 0:
            maybe_nan = where(larger(-x.low, x.high) == math.inf, 1.0, maybe_nan)
            continue
        least, most = weight * x.low, weight * x.high
        if weight < 0:
            least, most = most, least
        low, high = low + least, high + most
        low_size, high_size = low_size + abs(least), high_size + abs(most)
        if terms > 2:
            centre, error = centre + weight * x.centre, error + abs(weight) * x.error
            size += abs(weight) * (abs(x.centre) + x.spread)

    noise = broadcast(0.0)
    if step.parameter > 0:
        # A part of the sum may overflow or be flushed to zero, though the whole is not.
        lost = terms * step.tiny
        noise = step.parameter * (low_size + high_size) + lost
        below = low - (step.parameter * low_size + lost)
        above = high + (step.parameter * high_size + lost)
        falls = ~((low_size - low) * (0.5 + step.parameter) <= step.largest)
        rises = ~((high_size + high) * (0.5 + step.parameter) <= step.largest)
        low = where(falls, -math.inf, where(low == low_size, larger(below, 0.0), below))
        high = where(rises, math.inf, where(high == -high_size, smaller(above, 0.0), above))
        noise = where(falls | rises, math.inf, noise)
    if terms <= 2:
        a = broadcast(known[~operands[first + 1]])
        b = broadcast(known[~operands[first + 3]] if terms == 2 else 0.0)
        return Linearisation(low, high, a, b, constant, noise, maybe_nan), noise

    to, usable = step.slot * height, size < HUGE
    for row in range(FIELDS, height):
        store(work, to + row, 0.0)
    for place in range(first + 1, first + step.count, 2):
        weight, at = known[~operands[place]], operands[place + 1] * height
        for row in range(FIELDS, height):
            store(work, to + row, multiply_add(weight, load(work, at + row), load(work, to + row)))
    if any_lane(~usable):
        for row in range(FIELDS, height):
            store(work, to + row, where(usable, load(work, to + row), 0.0))
    store(work, to + CENTRE, where(usable, centre, 0.0))
    store(work, to + ERROR, where(usable, error + (terms + 8) * EPS / 8 * (size + error), math.inf))
    store(work, to + SPREAD, where(usable, size, 0.0))
    zero = broadcast(0.0)
    return Linearisation(low, high, broadcast(1.0), zero, zero, noise, maybe_nan), noise


@inlined
def _times(a: Lanes, b: Lanes) -> Lanes:
    return where((a == 0.0) | (b == 0.0), 0.0, a * b)


@inlined
def multiply(work: np.ndarray, x: int, y: int, symbols: int) -> Linearisation:
    """For any p and q, xy = qx + py - pq + (x - p)(y - q)."""
    a, b = read(work, x), read(work, y)
    first, second = _times(a.low, b.low), _times(a.low, b.high)
    third, fourth = _times(a.high, b.low), _times(a.high, b.high)
    low = smaller(smaller(first, second), smaller(third, fourth))
    high = larger(larger(first, second), larger(third, fourth))
    a_infinite, b_infinite = larger(-a.low, a.high) == math.inf, larger(-b.low, b.high) == math.inf
    a_zero, b_zero = (a.low <= 0.0) & (a.high >= 0.0), (b.low <= 0.0) & (b.high >= 0.0)
    maybe_nan = where(
        (a_infinite & b_zero) | (b_infinite & a_zero), 1.0, larger(a.maybe_nan, b.maybe_nan)
    )

    p, q = 0.5 * a.low + 0.5 * a.high, 0.5 * b.low + 0.5 * b.high
    below = larger(a.high - p, p - a.low) * larger(b.high - q, q - b.low)
    above = below
    if any_lane((a.spread > 0.0) & (b.spread > 0.0)):
        # Scaled into [-1, 1], the factors' product lies between -(A - B)^2 / 4 and (A + B)^2 / 4,
        # so it can go only a little one way if they move together.
        a_rest, b_rest = a.error + abs(a.centre - p), b.error + abs(b.centre - q)
        a_scale, b_scale = a.spread + a_rest + 1 / HUGE, b.spread + b_rest + 1 / HUGE
        a_share, b_share = 1.0 / a_scale, 1.0 / b_scale
        apart = a_rest * a_share + b_rest * b_share + (1 + symbols) * EPS
        together = apart
        for row in range(FIELDS, FIELDS + symbols):
            one, other = load(work, x + row) * a_share, load(work, y + row) * b_share
            apart, together = apart + abs(one - other), together + abs(one + other)
        quarter = 0.25 * a_scale * b_scale
        below = smaller(quarter * apart * apart, below)
        above = smaller(quarter * together * together, above)
    return Linearisation(
        low, high, q, p, (above - below) * 0.5 - p * q, (above + below) * 0.5, maybe_nan
    )


@inlined
def _nearest(x: AffineForm) -> Lanes:
    """The least magnitude."""
    return larger(larger(x.low, -x.high), 0.0)


@inlined
def square(x: AffineForm) -> Linearisation:
    near, far, slope = _nearest(x), larger(-x.low, x.high), x.low + x.high
    return along(near * near, far * far, slope, -0.25 * slope * slope, -x.low * x.high, x.maybe_nan)


@inlined
def reciprocal(x: AffineForm, never_negative: bool) -> Linearisation:
    defined = (x.low > 0.0) | (x.high < 0.0)
    if never_negative:
        defined = defined | (x.low == 0.0)
    low, high = 1.0 / x.high, 1.0 / where(x.low == 0.0, 0.0, x.low)
    # Between two zeros it is infinite, of which the largest float is the lower bound.
    low = where(x.high == 0.0, math.inf, low)
    # A slope that underflows would leave the line behind.
    product = where(defined & (low * high > HUGE**-2), low * high, math.nan)
    at_tangent = where(x.low < 0.0, -2.0, 2.0) * sqrt(product)
    low, high, at_ends = where(defined, low, -math.inf), where(defined, high, math.inf), low + high
    return along(low, high, -product, at_tangent, at_ends, x.maybe_nan)


@inlined
def root(x: AffineForm) -> Linearisation:
    low, high = sqrt(larger(x.low, 0.0)), sqrt(larger(x.high, 0.0))
    slope = 1.0 / (low + high)
    maybe_nan = where(x.low < 0.0, 1.0, x.maybe_nan)
    return along(low, high, slope, low * high * slope, 0.25 * (low + high), maybe_nan)


@inlined
def _length(x: Lanes, y: Lanes) -> Lanes:
    return sqrt(x * x + y * y)


@inlined
def norm(x: AffineForm, y: AffineForm, blur: float, p: Lanes, q: Lanes) -> Linearisation:
    """A norm lies above its tangent plane at any (p, q), and furthest above it at a corner."""
    length = _length(p, q) + 1 / HUGE
    a, b = p / length, q / length
    most = _length(x.low, y.low) - a * x.low - b * y.low
    most = larger(_length(x.low, y.high) - a * x.low - b * y.high, most)
    most = larger(_length(x.high, y.low) - a * x.high - b * y.low, most)
    most = larger(_length(x.high, y.high) - a * x.high - b * y.high, most)
    low = larger(smaller(_length(_nearest(x), _nearest(y)), HUGE) - blur, 0.0)
    high = _length(larger(-x.low, x.high), larger(-y.low, y.high)) + blur
    slack = 0.5 * abs(most) + blur + EPS * high
    return Linearisation(low, high, a, b, 0.5 * most, slack, larger(x.maybe_nan, y.maybe_nan))


@inlined
def absolute(x: AffineForm) -> Linearisation:
    slope = (x.high + x.low) / (x.high - x.low)
    slope = where(x.low >= 0.0, 1.0, where(x.high <= 0.0, -1.0, slope))
    most = larger((1.0 - slope) * x.high, -(1.0 + slope) * x.low)
    most = where((x.low >= 0.0) | (x.high <= 0.0), 0.0, most)
    return along(_nearest(x), larger(-x.low, x.high), slope, broadcast(0.0), most, x.maybe_nan)


@inlined
def _blend(least: Lanes, most: Lanes) -> tuple[Lanes, Lanes]:
    """If x - y is in this range: a share of x, and half of how far max(x, y) passes that blend."""
    share = where(least >= 0.0, 1.0, where(most <= 0.0, 0.0, most / (most - least)))
    decided = (least >= 0.0) | (most <= 0.0)
    return share, where(decided, 0.0, 0.5 * larger((1.0 - share) * most, -share * least))


@inlined
def extremum(
    work: np.ndarray, x: int, y: int, symbols: int, sign: float, drops: bool, of_values: bool
) -> Linearisation:
    """The maximum if `sign` is 1, and the minimum if it is -1.

    A maximum is above any blend of the operands, and below the maximum of their forms' upper
    planes. That does not count their errors twice, but it holds of forms, not `of_values`.
    """
    a, b = read(work, x), read(work, y)
    apart = slopes_apart(work, x, y, symbols)
    margin = EPS * (abs(a.centre) + abs(b.centre) + a.error + b.error + (1 + symbols) * apart)
    lead, reach = sign * (a.centre - b.centre), apart + a.error + b.error + margin
    if sign > 0:
        low, high = larger(a.low, b.low), larger(a.high, b.high)
        least, most = a.low - b.high, a.high - b.low
    else:
        low, high = smaller(a.low, b.low), smaller(a.high, b.high)
        least, most = b.low - a.high, b.high - a.low
    share, half = _blend(larger(least, lead - reach), smaller(most, lead + reach))
    if not of_values:
        lead += a.error - b.error
        other, rest = _blend(lead - apart - margin, lead + apart + margin)
        # Other slopes can cost a linear program more than a small gain is worth.
        before = half + share * a.error + (1.0 - share) * b.error
        after = rest + other * a.error + (1.0 - other) * b.error
        is_closer = (after < 0.8 * before) & (reach < HUGE)
        share, half = where(is_closer, other, share), where(is_closer, rest, half)
    rest = 1.0 - share
    found = Linearisation(
        low, high, share, rest, sign * half, half, larger(a.maybe_nan, b.maybe_nan)
    )
    if drops and any_lane(found.maybe_nan > 0.0):
        # A NaN may make a reduction forget any of its elements, or all of them.
        if sign > 0:
            low = where(found.maybe_nan > 0.0, -math.inf, low)
        else:
            high = where(found.maybe_nan > 0.0, math.inf, high)
        slack = where(found.maybe_nan > 0.0, math.inf, half)
        return Linearisation(low, high, share, rest, found.offset, slack, found.maybe_nan)
    return found


@inlined
def interval(low: float, high: float) -> Linearisation:
    is_number = low == low and high == high
    return between(broadcast(low), broadcast(high), broadcast(0.0 if is_number else 1.0))
