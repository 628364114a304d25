"""The backward pass: linear underestimators of a node, by back-substitution through the tape.

Each operation is replaced by a plane on the side that is needed, as in CROWN (Zhang and others,
2018): a product by McCormick's (1976), and what is convex on that side by its tangent at a given
point. So a convex function is matched exactly at that point, and errors cancel wherever the program
lets them. The way back stops at convex terms of a sum. Each becomes an auxiliary variable with
inequalities of its own, so that n kinks need 2n of them, and not 2^n.
"""

import math

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import EPS, Adjoints, Code, Cuts, Instruction, TraceEntry
from jaxrb._proofs.kernels import functions
from jaxrb._proofs.kernels.affine import HUGE
from jaxrb._proofs.kernels.options import subroutine


@subroutine
def _push(adjoints: Adjoints, node: int, weight: float) -> None:
    adjoints.weights[node] += weight
    if not adjoints.waiting[node]:
        heap, adjoints.waiting[node] = adjoints.heap, True
        heap[0] += 1
        place = heap[0]
        while place > 1 and heap[place // 2] < node:
            heap[place], place = heap[place // 2], place // 2
        heap[place] = node


@subroutine
def _pop(adjoints: Adjoints) -> tuple[int, float]:
    heap = adjoints.heap
    node, last, place = heap[1], heap[heap[0]], 1
    heap[0] -= 1
    while 2 * place <= heap[0]:
        child = 2 * place + (2 * place < heap[0] and heap[2 * place + 1] > heap[2 * place])
        if heap[child] <= last:
            break
        heap[place], place = heap[child], child
    heap[place], weight = last, adjoints.weights[node]
    adjoints.weights[node], adjoints.waiting[node] = 0.0, False
    return node, weight


@subroutine
def _weakened(weight: float, error: float, traced: TraceEntry) -> tuple[float, float]:
    """A new weight and a loss: `weight * x`, give or take this share, is at least new x - loss.

    The loss need not grow with the side of x that only adds, which may be infinite.
    """
    size = max(-traced.low, traced.high)
    shortfall = max(-traced.low if weight > 0 else traced.high, 0.0)
    if error == 0 or 2 * shortfall >= size:
        return weight, error * abs(weight) * size if error else 0.0
    return weight * (1 - error), 2 * error * abs(weight) * shortfall


@subroutine
def _tangent(
    step: Instruction, x: TraceEntry, exponent: float, lane: int, side: float
) -> tuple[float, float]:
    """The slope and offset of a line on one side of a function of x; NaN if there is none.

    Without an inflection, a tangent that is on the wrong side is furthest there at an end.
    """
    kind = step.detail % codes.NEVER_NEGATIVE
    if step.operation != codes.FUNCTION:
        kind, exponent = codes.POWER, 2.0 if step.operation == codes.SQUARE else 0.5
        exponent = -1.0 if step.operation == codes.RECIPROCAL else exponent
    start, end = functions.domain(kind, exponent)
    low, high = max(x.low, start) + 0.0, min(x.high, end)
    bend = functions.inflection(kind, low, high)
    is_even = kind == codes.COSH or (kind == codes.POWER and exponent > 0 and exponent % 2 == 0)
    is_exponential = kind == codes.EXP or kind == codes.EXPM1 or kind == codes.LOG1P
    is_convex = kind == codes.SOFTPLUS or kind == codes.XLOGX
    is_uniform = bend <= low or bend >= high or is_even or is_exponential or is_convex
    if not (is_uniform and 0 < high - low < HUGE):
        return math.nan, math.nan
    # At an end the slope may be infinite, and at zero it has no formula.
    inset = 1e-6 * min(high - low, 1.0)
    at = min(max(x.values[lane], low + inset), high - inset)
    at = at if at != 0 else inset / 2
    value = functions.value(kind, at, exponent)
    slope = functions.derivative(kind, at, value, exponent)
    least = side * (value - slope * at)
    for edge in (low, high):
        residual = side * (functions.value(kind, edge, exponent) - slope * edge)
        least = min(least, residual - EPS * abs(residual) if residual < math.inf else least)
    least -= abs(slope) * (functions.SLOPE_ERROR * (high - low) + EPS * max(-low, high))
    return slope, side * (least - EPS * abs(value) - 1 / HUGE)


@subroutine
def _plane(
    code: Code, node: int, known: np.ndarray, trace: np.ndarray, lane: int, side: float
) -> tuple[float, float, float, bool]:
    """(a, b, offset, is convex), with `side * result >= side * (a x + b y + offset)`."""
    step, traced = code.instructions[node], trace[node]
    operation, x = step.operation, trace[code.sources[step.first]]
    is_extremum = operation == codes.MAXIMUM or operation == codes.MINIMUM
    is_binary = operation == codes.MULTIPLY or operation == codes.NORM or operation == codes.SELECT
    is_binary = is_binary or operation == codes.LOGADDEXP
    y = trace[code.sources[step.first + 1]] if is_extremum or is_binary else x
    here, there, a, b = x.values[lane], y.values[lane], traced.a, traced.b
    if traced.slack == 0 and (
        is_extremum or operation == codes.SELECT or operation == codes.ABSOLUTE
    ):
        return a, b, 0.0, False
    if operation == (codes.MAXIMUM if side > 0 else codes.MINIMUM) and not (
        traced.maybe_nan and step.detail
    ):
        first = side * here >= side * there
        return 1.0 if first else 0.0, 0.0 if first else 1.0, 0.0, True
    if operation == codes.ABSOLUTE and side > 0:
        return math.copysign(1.0, here), 0.0, 0.0, True
    if operation == codes.NORM and side > 0:
        length = math.hypot(here, there) * (1 + EPS) + 1 / HUGE
        return here / length, there / length, -step.parameter, True
    if operation == codes.LOGADDEXP and side > 0:
        share = 1 / (1 + math.exp(there - here))
        return share, 1 - share, functions.entropy(share) - step.parameter - EPS, True

    size = abs(traced.offset) + traced.slack + (abs(a) * max(-x.low, x.high) if a else 0.0)
    size += abs(b) * max(-y.low, y.high) if b else 0.0
    offset = traced.offset - side * (traced.slack + EPS * size)
    edge = traced.low if side > 0 else traced.high
    if operation == codes.LOOKUP or not side * (a * here + b * there + offset) > side * edge:
        a, b, offset = 0.0, 0.0, edge
    if operation == codes.MULTIPLY:
        # (x - p)(y - q) has a known sign if (p, q) is a corner.
        with_low, with_high = (y.low, y.high) if side > 0 else (y.high, y.low)
        for p, q in ((x.low, with_low), (x.high, with_high)):
            corner = -p * q - side * EPS * abs(p * q)
            is_higher = side * (q * here + p * there + corner) > side * (
                a * here + b * there + offset
            )
            if is_higher and abs(p) + abs(q) < HUGE:
                a, b, offset = q, p, corner
    elif codes.SQUARE <= operation <= codes.FUNCTION and operation != codes.NORM:
        exponent = known[~code.operands[step.first + 1]] if operation == codes.FUNCTION else 0.0
        slope, shift = _tangent(step, x, exponent, lane, side)
        # Where the operand is at an end, the two nearly agree, and only the tangent is convex.
        lead = side * (slope * here + shift - (a * here + offset))
        if (
            lead > -1e-5 * (abs(shift) + abs(slope * here) + 1e-3)
            and abs(slope) + abs(shift) < HUGE
        ):
            return slope, 0.0, shift, True
    return a, b, offset, False


def cuts(
    code: Code,
    root: int,
    known: np.ndarray,
    trace: np.ndarray,
    lane: int,
    adjoints: Adjoints,
    out: Cuts,
) -> int:
    """Cuts for the root and all the variables that it needs, at the point in this lane.

    Gives their number, or -1 if there is no room for them.
    """
    own = EPS + len(code.operands) * EPS / 32
    out.nodes[0], out.sides[0], count, used, number = root, 1.0, 1, 0, 0
    while number < count:
        seed, constant, size = out.nodes[number], 0.0, 0.0
        _push(adjoints, seed, out.sides[number])
        while adjoints.heap[0]:
            node, weight = _pop(adjoints)
            step, traced, side = code.instructions[node], trace[node], math.copysign(1.0, weight)
            if weight == 0:
                continue
            if used == len(out.variables):
                return -1
            operation, first = step.operation, step.first
            if operation == codes.INPUT:
                out.variables[used], out.factors[used], used = node, weight, used + 1
                constant -= abs(weight) * step.tiny
                continue
            # A result that may overflow towards the side that is needed has no plane.
            edge = traced.low if side > 0 else traced.high
            if operation == codes.INTERVAL or abs(edge) == math.inf:
                constant, size = constant + weight * edge, size + abs(weight * edge)
                continue
            a, b, offset, is_convex = 0.0, 0.0, 0.0, False
            is_picked = operation == codes.PICK or (operation == codes.LOOKUP and traced.slack == 0)
            is_sum = operation == codes.LINEAR or is_picked
            if not is_sum:
                a, b, offset, is_convex = _plane(code, node, known, trace, lane, side)
            if is_convex and step.is_summand and node != seed and adjoints.lifted[node] != -side:
                out.variables[used], out.factors[used], used = node, abs(weight), used + 1
                if adjoints.lifted[node] == 0:
                    out.nodes[count], out.sides[count], count = node, side, count + 1
                    adjoints.lifted[node] = side
                continue

            weight, loss = _weakened(weight, 1.01 * step.rounding, traced)
            loss += abs(weight) * step.tiny * step.count
            if operation == codes.LINEAR:
                offset = known[~code.operands[first]]
                loss += step.parameter * abs(weight * offset)
            terms = step.count // 2 if operation == codes.LINEAR else 1 if is_sum else 2
            for term in range(terms):
                if operation == codes.LINEAR:
                    factor = known[~code.operands[first + 1 + 2 * term]]
                    place = first + 2 + 2 * term
                elif is_picked:
                    source = code.sources[first]
                    case = known[~source] if source < 0 else trace[source].low
                    factor, place = 1.0, first + 1 + int(min(max(case, 0), step.count - 2))
                else:
                    factor, place = b if term else a, first + term
                if factor != 0:
                    error = own + (step.parameter if operation == codes.LINEAR else 0.0)
                    source = code.sources[place]
                    share, lost = _weakened(weight * factor, error, trace[source])
                    loss += lost
                    if code.instructions[source].operation != codes.INTERVAL:
                        _push(adjoints, source, share)
                        continue
                    # Each reader of an interval may get another number, so nothing cancels.
                    least = share * (trace[source].low if share > 0 else trace[source].high)
                    constant, size = constant + least, size + abs(least)
            constant, size = constant + (weight * offset - loss), size + abs(weight * offset) + loss
        out.constants[number], out.ends[number], number = constant - own * size, used, number + 1
    return count
