"""Linearisations of what jumps: comparisons, selections, rounding, integers and look-ups."""

import math

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import EPS, FIELDS, HIGH, LANES, LOW, Instruction
from jaxrb._proofs.kernels.affine import AffineForm, Linearisation, along, between, difference, read
from jaxrb._proofs.kernels.lanes import (
    any_lane,
    broadcast,
    ceil,
    floor,
    larger,
    load,
    smaller,
    store,
    trunc,
    where,
)
from jaxrb._proofs.kernels.options import inlined, subroutine

# Floats hold every whole number up to here, and the sum of any two.
EXACT = 2.0**52


@inlined
def compare(work: np.ndarray, x: int, y: int, symbols: int, step: Instruction) -> Linearisation:
    a, b = read(work, x), read(work, y)
    least, most = difference(work, x, y, symbols)
    has_nan = larger(a.maybe_nan, b.maybe_nan) > 0.0
    if step.operation == codes.EQUAL:
        if x == y:
            least, most = broadcast(0.0), broadcast(0.0)
        surely, maybe = (least >= 0.0) & (most <= 0.0), (least <= 0.0) & (most >= 0.0)
    elif step.detail & codes.AT_KINK:
        surely, maybe = most <= 0.0, (most <= 0.0) | (least < 0.0)
    elif step.detail & codes.OR_EQUAL:
        surely, maybe = most <= 0.0, least <= 0.0
    else:
        surely, maybe = most < 0.0, least < 0.0
    if step.detail & codes.ORDERS_NAN:
        maybe = maybe | has_nan
    if step.detail & codes.ORDERS_ZEROS:
        zeros = (larger(a.low, b.low) <= 0.0) & (smaller(a.high, b.high) >= 0.0)
        surely, maybe = surely & ~zeros, maybe | zeros
    return between(where(surely & ~has_nan, 1.0, 0.0), where(maybe, 1.0, 0.0), broadcast(0.0))


@inlined
def select(work: np.ndarray, x: int, y: int, condition: AffineForm, symbols: int) -> Linearisation:
    """Where the condition is open, the result is within half their distance of the two's mean."""
    a, b = read(work, x), read(work, y)
    least, most = difference(work, x, y, symbols)
    first, second = condition.low > 0.0, condition.high < 1.0
    share = where(first, 1.0, where(second, 0.0, 0.5))
    low = where(first, a.low, where(second, b.low, smaller(a.low, b.low)))
    high = where(first, a.high, where(second, b.high, larger(a.high, b.high)))
    maybe_nan = where(
        first, a.maybe_nan, where(second, b.maybe_nan, larger(a.maybe_nan, b.maybe_nan))
    )
    slack = where(first | second, 0.0, where(maybe_nan > 0.0, math.inf, 0.5 * larger(-least, most)))
    return Linearisation(low, high, share, 1.0 - share, broadcast(0.0), slack, maybe_nan)


@inlined
def staircase(x: AffineForm, kind: int) -> Linearisation:
    """Across a step it is near x itself, which keeps x - floor(x) within [0, 1]."""
    if kind == codes.FLOOR:
        low, high, least, most = floor(x.low), floor(x.high), broadcast(-1.0), broadcast(0.0)
    elif kind == codes.CEILING:
        low, high, least, most = ceil(x.low), ceil(x.high), broadcast(0.0), broadcast(1.0)
    elif kind == codes.TRUNCATE:
        low, high = trunc(x.low), trunc(x.high)
        least, most = where(x.high > 0.0, -1.0, 0.0), where(x.low < 0.0, 1.0, 0.0)
    else:
        low, high = ceil(x.low - 0.5), floor(x.high + 0.5)
        least, most = broadcast(-0.5), broadcast(0.5)
    return along(low, high, broadcast(1.0), least, most, x.maybe_nan)


@inlined
def not_nan(x: AffineForm, limit: float) -> Linearisation:
    """For a formula that may be NaN where the function that it stands for is not."""
    zero, has_nan = broadcast(0.0), x.maybe_nan > 0.0
    low, high = where(has_nan, -limit, x.low), where(has_nan, limit, x.high)
    return Linearisation(low, high, broadcast(1.0), zero, zero, where(has_nan, math.inf, 0.0), zero)


@inlined
def whole(x: AffineForm, least: float, greatest: float) -> Linearisation:
    """The ends are infinite for a whole float, which does not wrap around and may be NaN."""
    zero, low, high = broadcast(0.0), ceil(x.low), floor(x.high)
    if greatest == math.inf:
        return along(low, high, broadcast(1.0), zero, zero, x.maybe_nan)
    fits = (low >= max(least, -EXACT)) & (high <= min(greatest, EXACT)) & (x.maybe_nan == 0.0)
    if greatest > EXACT:
        least, greatest = least * (1 + EPS), greatest * (1 + EPS)
    slack = where(fits, 0.0, math.inf)
    low, high = where(fits, low, least), where(fits, high, greatest)
    return Linearisation(low, high, broadcast(1.0), zero, zero, slack, zero)


@subroutine
def bitwise(work: np.ndarray, to: int, x: int, y: int, kind: int, bits: int) -> None:
    """Bounds into the result's slot: exact where both operands are constant."""
    for lane in range(LANES):
        a, b, value = work[x + LOW, lane], work[y + LOW, lane], math.nan
        constant = a == work[x + HIGH, lane] and b == work[y + HIGH, lane]
        if constant and max(abs(a), abs(b)) <= EXACT:
            i, j = int(a), int(b)
            if kind <= codes.XOR:
                value = float(i & j if kind == codes.AND else i | j if kind == codes.OR else i ^ j)
            elif kind == codes.SHIFT_LEFT and 0 <= j < bits:
                value = a * 2.0**b
            elif 0 <= j < bits:
                # Unsigned numbers have their own top bit, and signed ones their sign.
                is_plain = a < 2.0 ** (bits - 1) if kind == codes.SHIFT_RIGHT_SIGNED else a >= 0
                value = float(i >> j) if is_plain else math.nan
        work[to + LOW, lane] = work[to + HIGH, lane] = value


@subroutine
def table(work: np.ndarray, to: int, number: int, known: np.ndarray, first: int, last: int) -> None:
    """Bounds into the result's slot, of the known numbers that may be picked."""
    for lane in range(LANES):
        start = int(min(max(work[number + LOW, lane], 0.0), last - first))
        end = int(min(max(work[number + HIGH, lane], 0.0), last - first))
        low, high = math.inf, -math.inf
        for place in range(first + start, first + end + 1):
            if known[place] != known[place]:
                low = high = math.nan
                break
            low, high = min(low, known[place]), max(high, known[place])
        work[to + LOW, lane], work[to + HIGH, lane] = low, high


@inlined
def lookup(
    work: np.ndarray, step: Instruction, operands: np.ndarray, symbols: int
) -> Linearisation:
    """Linear in the result's slot, which gets the operand picked, if only one is."""
    height = FIELDS + symbols
    to, number = step.slot * height, read(work, operands[step.first] * height)
    start = smaller(larger(number.low, 0.0), step.count - 2)
    end = smaller(larger(number.high, 0.0), step.count - 2)
    low, high, maybe_nan = broadcast(math.inf), broadcast(-math.inf), broadcast(0.0)
    for row in range(height):
        store(work, to + row, 0.0)
    for case in range(step.count - 1):
        possible = (start <= case) & (end >= case)
        if any_lane(possible):
            at = operands[step.first + 1 + case] * height
            x = read(work, at)
            low = where(possible, smaller(low, x.low), low)
            high = where(possible, larger(high, x.high), high)
            maybe_nan = where(possible, larger(maybe_nan, x.maybe_nan), maybe_nan)
            for row in range(height):
                store(work, to + row, where(possible, load(work, at + row), load(work, to + row)))
    zero = broadcast(0.0)
    return Linearisation(
        low, high, broadcast(1.0), zero, zero, where(start == end, 0.0, math.inf), maybe_nan
    )
