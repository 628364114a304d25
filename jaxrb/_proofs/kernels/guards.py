"""Relations for what jumps: comparisons, selections, rounding, whole numbers and look-ups."""

import math
from typing import Any

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import FIELDS, HIGH, LANES, LOW
from jaxrb._proofs.kernels.forms import OWN, Form, Relation, along, between, difference, read
from jaxrb._proofs.kernels.lanes import (
    anywhere,
    ceil,
    floor,
    larger,
    load,
    smaller,
    spread_out,
    store,
    trunc,
    where,
)
from jaxrb._proofs.kernels.options import inlined, part

# Floats hold every whole number up to here, and the sum of any two.
EXACT = 2.0**52


@inlined
def compare(work: np.ndarray, x: int, y: int, symbols: int, step: Any) -> Relation:
    a, b = read(work, x), read(work, y)
    least, most = difference(work, x, y, symbols)
    doubtful = larger(a.doubt, b.doubt) > 0.0
    if step.operation == codes.EQUAL:
        if x == y:
            least, most = spread_out(0.0), spread_out(0.0)
        surely, maybe = (least >= 0.0) & (most <= 0.0), (least <= 0.0) & (most >= 0.0)
    elif step.detail & codes.OR_EQUAL:
        surely, maybe = most <= 0.0, least <= 0.0
    else:
        surely, maybe = most < 0.0, least < 0.0
    if step.detail & codes.ORDERS_NAN:
        maybe = maybe | doubtful
    if step.detail & codes.ORDERS_ZEROS:
        zeros = (larger(a.low, b.low) <= 0.0) & (smaller(a.high, b.high) >= 0.0)
        surely, maybe = surely & ~zeros, maybe | zeros
    return between(where(surely & ~doubtful, 1.0, 0.0), where(maybe, 1.0, 0.0), spread_out(0.0))


@inlined
def select(work: np.ndarray, x: int, y: int, condition: Form, symbols: int) -> Relation:
    """Where the condition is open, the result is within half their distance of the two's mean."""
    a, b = read(work, x), read(work, y)
    least, most = difference(work, x, y, symbols)
    first, second = condition.low > 0.0, condition.high < 1.0
    share = where(first, 1.0, where(second, 0.0, 0.5))
    low = where(first, a.low, where(second, b.low, smaller(a.low, b.low)))
    high = where(first, a.high, where(second, b.high, larger(a.high, b.high)))
    doubt = where(first, a.doubt, where(second, b.doubt, larger(a.doubt, b.doubt)))
    slack = where(first | second, 0.0, where(doubt > 0.0, math.inf, 0.5 * larger(-least, most)))
    return Relation(low, high, share, 1.0 - share, spread_out(0.0), slack, doubt)


@inlined
def staircase(x: Form, kind: int) -> Relation:
    """Across a step it is near x itself, which keeps x - floor(x) within [0, 1]."""
    if kind == codes.FLOOR:
        low, high, least, most = floor(x.low), floor(x.high), spread_out(-1.0), spread_out(0.0)
    elif kind == codes.CEILING:
        low, high, least, most = ceil(x.low), ceil(x.high), spread_out(0.0), spread_out(1.0)
    elif kind == codes.TRUNCATE:
        low, high = trunc(x.low), trunc(x.high)
        least, most = where(x.high > 0.0, -1.0, 0.0), where(x.low < 0.0, 1.0, 0.0)
    else:
        low, high = ceil(x.low - 0.5), floor(x.high + 0.5)
        least, most = spread_out(-0.5), spread_out(0.5)
    return along(low, high, spread_out(1.0), least, most, x.doubt)


@inlined
def sure(x: Form, limit: float) -> Relation:
    """For a formula that may be NaN where the function that it stands for is not."""
    zero, doubtful = spread_out(0.0), x.doubt > 0.0
    low, high = where(doubtful, -limit, x.low), where(doubtful, limit, x.high)
    return Relation(low, high, spread_out(1.0), zero, zero, where(doubtful, math.inf, 0.0), zero)


@inlined
def whole(x: Form, least: float, greatest: float) -> Relation:
    """The ends are infinite for a whole float, which does not wrap around and may be NaN."""
    zero, low, high = spread_out(0.0), ceil(x.low), floor(x.high)
    if greatest == math.inf:
        return along(low, high, spread_out(1.0), zero, zero, x.doubt)
    fits = (low >= max(least, -EXACT)) & (high <= min(greatest, EXACT)) & (x.doubt == 0.0)
    if greatest > EXACT:
        least, greatest = least * (1 + OWN), greatest * (1 + OWN)
    slack = where(fits, 0.0, math.inf)
    low, high = where(fits, low, least), where(fits, high, greatest)
    return Relation(low, high, spread_out(1.0), zero, zero, slack, zero)


@part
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


@part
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
def lookup(work: np.ndarray, step: Any, operands: np.ndarray, symbols: int) -> Relation:
    """The relation speaks of the result's slot, which gets the operand picked, if only one is."""
    height = FIELDS + symbols
    to, number = step.slot * height, read(work, operands[step.first] * height)
    start = smaller(larger(number.low, 0.0), step.count - 2)
    end = smaller(larger(number.high, 0.0), step.count - 2)
    low, high, doubt = spread_out(math.inf), spread_out(-math.inf), spread_out(0.0)
    for row in range(height):
        store(work, to + row, 0.0)
    for case in range(step.count - 1):
        possible = (start <= case) & (end >= case)
        if anywhere(possible):
            at = operands[step.first + 1 + case] * height
            x = read(work, at)
            low = where(possible, smaller(low, x.low), low)
            high = where(possible, larger(high, x.high), high)
            doubt = where(possible, larger(doubt, x.doubt), doubt)
            for row in range(height):
                store(work, to + row, where(possible, load(work, at + row), load(work, to + row)))
    zero = spread_out(0.0)
    return Relation(
        low, high, spread_out(1.0), zero, zero, where(start == end, 0.0, math.inf), doubt
    )
