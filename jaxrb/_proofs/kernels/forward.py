"""The forward pass: a tape in affine arithmetic, on groups of boxes."""

import math

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import CENTRE, EPS, ERROR, FIELDS, HIGH, LANES, LOW, MAYBE_NAN, NOISE
from jaxrb._proofs.kernels import arithmetic, functions, guards, loops, products, trigonometry
from jaxrb._proofs.kernels.affine import (
    Linearisation,
    along,
    between,
    close_difference,
    read,
    write,
)
from jaxrb._proofs.kernels.lanes import (
    Lanes,
    any_lane,
    broadcast,
    first_lane,
    floor,
    larger,
    load,
    smaller,
    store,
    where,
)
from jaxrb._proofs.kernels.options import inlined, subroutine, written_out
from jaxrb._proofs.kernels.rows import emit

# Rows of `counters`: the open guards met so far, the sides to take at the next ones as the bits of
# a number, both as they were after the shared work, and the guessed symbols.
MET, SIDES, SAVED, GUESS = 0, 1, 2, 4
# With so many guards taken either way, the lanes hold every combination.
CASE_DEPTH = LANES.bit_length() - 1


@subroutine
def _input(
    work: np.ndarray, to: int, axis: int, batch: codes.BoxBatch, group: int, symbols: int
) -> None:
    for row in range(FIELDS + symbols):
        store(work, to + row, 0.0)
    for lane in range(LANES):
        box = batch.members[group, lane]
        work[to + LOW, lane] = batch.boxes[box, 0, axis]
        work[to + HIGH, lane] = batch.boxes[box, 1, axis]
        work[to + CENTRE, lane], radius = batch.boxes[box, 2, axis], batch.boxes[box, 3, axis]
        if batch.symbols.policy:
            work[to + codes.SPREAD, lane] = work[to + FIELDS + axis, lane] = radius
        else:
            work[to + ERROR, lane] = radius


@subroutine
def _record(traced: codes.TraceEntry, work: np.ndarray, at: int) -> None:
    traced.low = work[at + LOW, 0]
    traced.high = work[at + HIGH, 0]
    traced.maybe_nan = work[at + MAYBE_NAN, 0]
    for lane in range(LANES):
        traced.values[lane] = work[at + CENTRE, lane]


@subroutine
def _copy(work: np.ndarray, source: int, to: int, height: int) -> None:
    for row in range(height):
        store(work, to + row, load(work, source + row))


@inlined
def _guessed(work: np.ndarray, at: int, counters: np.ndarray, axes: int) -> Lanes:
    """A value at the guessed symbols; without those, the middle of its interval."""
    x = read(work, at)
    value = x.centre if axes else 0.5 * x.low + 0.5 * x.high
    for axis in range(axes):
        value += load(work, at + FIELDS + axis) * load(counters, GUESS + axis)
    return smaller(larger(value, x.low), x.high)


@inlined
def _winner(work: np.ndarray, x: int, y: int, sign: float) -> int:
    """The operand that is the extremum in all lanes by its interval alone, or -1."""
    a, b = read(work, x), read(work, y)
    if any_lane(a.maybe_nan + b.maybe_nan > 0.0):
        return -1
    if not any_lane(a.low < b.high):
        return x if sign > 0 else y
    if not any_lane(b.low < a.high):
        return y if sign > 0 else x
    return -1


@inlined
def _curve(
    work: np.ndarray,
    to: int,
    x: int,
    step: codes.Instruction,
    operands: np.ndarray,
    known: np.ndarray,
    signs: bool,
) -> Linearisation:
    first, kind = step.first, step.detail % codes.NEVER_NEGATIVE
    if step.operation == codes.INTERPOLATE:
        knots, last, heights = ~operands[first + 1], ~operands[first + 2], ~operands[first + 3]
        functions.interpolate(work, to, x, known, knots, last, heights)
    else:
        if kind == codes.SIN or kind == codes.COS:
            found, holds = trigonometry.sinusoid(read(work, x), kind == codes.SIN)
            if holds:
                return found
        functions.function(work, to, x, step.detail, known[~operands[first + 1]], signs)
    return _left_in(work, to)


@inlined
def _log_of_sum(
    work: np.ndarray, to: int, x: int, y: int, step: codes.Instruction, symbols: int
) -> Linearisation:
    least, most = close_difference(work, x, y, symbols)
    store(work, to + functions.LEAST, least)
    store(work, to + functions.MOST, most)
    functions.log_of_sum(work, to, x, y, step)
    found = _left_in(work, to)
    return Linearisation(
        found.low, found.high, found.a, 1.0 - found.a, found.offset, found.slack, found.maybe_nan
    )


@inlined
def _left_in(work: np.ndarray, to: int) -> Linearisation:
    """The linearisation that `functions` has written into a slot."""
    bounds, slope = read(work, to), load(work, to + functions.SLOPE)
    least, most = load(work, to + functions.LEAST), load(work, to + functions.MOST)
    return along(bounds.low, bounds.high, slope, least, most, bounds.maybe_nan)


@written_out
def _run(
    code: codes.Code,
    start: int,
    end: int,
    batch: codes.BoxBatch,
    group: int,
    known: np.ndarray,
    work: np.ndarray,
    scratch: np.ndarray,
    counters: np.ndarray,
    trace: np.ndarray,
) -> None:
    operands, height, zero = code.operands, loops.height_of(batch.symbols), broadcast(0.0)
    symbols = height - FIELDS
    for number in range(start, end):
        step = code.instructions[number]
        operation, first, to = step.operation, step.first, step.slot * height
        x = operands[first] * height
        y, noise = x, zero
        if operation == codes.LINEAR:
            if arithmetic.write_ordinary_sum(work, step, operands, known, symbols):
                loops.assign_fork_symbol(work, to, step, batch.symbols)
                if len(trace):
                    _record(trace[number], work, to)
                continue
            found, noise = arithmetic.linear(work, step, operands, known, symbols)
            x = operands[first + 2] * height if step.count <= 5 else to
            y = operands[first + 4] * height if step.count == 5 else x
        elif operation == codes.MULTIPLY:
            y = operands[first + 1] * height
            found = arithmetic.multiply(work, x, y, symbols)
            if batch.symbols.pairs and not len(trace):
                found, x = products.refined(work, height, x, y, found, batch.symbols), height
        elif operation == codes.MAXIMUM or operation == codes.MINIMUM:
            y, sign = operands[first + 1] * height, 1.0 if operation == codes.MAXIMUM else -1.0
            winner = -1 if len(trace) else _winner(work, x, y, sign)
            if winner >= 0:
                _copy(work, winner, to, height)
                loops.assign_fork_symbol(work, to, step, batch.symbols)
                continue
            found = arithmetic.extremum(work, x, y, symbols, sign, step.detail != 0, len(trace) > 0)
        elif operation == codes.PICK:
            x = operands[first + 1 + int(known[~operands[first]])] * height
            _copy(work, x, to, height)
            if len(trace):
                _record(trace[number], work, to)
            continue
        elif operation == codes.ABSOLUTE:
            found = arithmetic.absolute(read(work, x))
        elif operation == codes.SQUARE:
            found = arithmetic.square(read(work, x))
        elif operation == codes.RECIPROCAL:
            found = arithmetic.reciprocal(read(work, x), batch.signs_hold and step.detail != 0)
        elif operation == codes.ROOT:
            found = arithmetic.root(read(work, x))
        elif operation == codes.NORM or operation == codes.LOGADDEXP:
            y, is_guided = operands[first + 1] * height, step.detail & codes.NEEDED_BELOW
            axes = batch.symbols.policy if is_guided and len(batch.guesses) else 0
            p, q = _guessed(work, x, counters, axes), _guessed(work, y, counters, axes)
            if operation == codes.NORM:
                found = arithmetic.norm(read(work, x), read(work, y), step.parameter, p, q)
            else:
                store(work, to + functions.SLOPE, p - q if axes else broadcast(math.nan))
                found = _log_of_sum(work, to, x, y, step, symbols)
        elif operation == codes.SELECT:
            y = operands[first + 1] * height
            found = guards.select(work, x, y, read(work, operands[first + 2] * height), symbols)
        elif operation == codes.FUNCTION or operation == codes.INTERPOLATE:
            found = _curve(work, to, x, step, operands, known, batch.signs_hold)
        elif operation == codes.LESS or operation == codes.EQUAL or operation == codes.STEP:
            if operation == codes.STEP:
                found = guards.staircase(read(work, x), step.detail)
            else:
                found = guards.compare(work, x, operands[first + 1] * height, symbols, step)
            is_open, met = found.high - found.low == 1.0, load(counters, MET)
            if len(code.slopes) and not step.detail & codes.AT_KINK:
                is_open = zero > 0.0
            store(counters, MET, where(is_open, met + 1.0, met))
            if batch.by_cases:
                taken, sides = is_open & (met < CASE_DEPTH), load(counters, SIDES)
                side = found.low + (sides - 2.0 * floor(0.5 * sides))
                store(counters, SIDES, where(taken, floor(0.5 * sides), sides))
                low, high = where(taken, side, found.low), where(taken, side, found.high)
                slack = where(taken, math.inf, found.slack)
                found = Linearisation(
                    low, high, found.a, found.b, found.offset, slack, found.maybe_nan
                )
        elif operation == codes.WHOLE:
            least, greatest = known[~operands[first + 1]], known[~operands[first + 2]]
            found = guards.whole(read(work, x), least, greatest)
        elif operation == codes.NOT_NAN:
            found = guards.not_nan(read(work, x), step.limit)
        elif operation == codes.INTERVAL:
            x = y = 0
            found = arithmetic.interval(known[~operands[first]], known[~operands[first + 1]])
        elif operation == codes.INPUT:
            _input(work, to, step.detail, batch, group, symbols)
            x = y = to
            found = along(load(work, to + LOW), load(work, to + HIGH), zero + 1.0, zero, zero, zero)
        elif operation == codes.LOOKUP:
            x = y = to
            found = guards.lookup(work, step, operands, symbols)
        elif operation == codes.TABLE or operation == codes.BITWISE:
            if operation == codes.TABLE:
                guards.table(work, to, x, known, ~operands[first + 1], ~operands[first + 2])
            else:
                other = operands[first + 1] * height
                guards.bitwise(work, to, x, other, step.detail, int(step.parameter))
            found = between(load(work, to + LOW), load(work, to + HIGH), zero)
        else:
            if operation == codes.CONDENSE and batch.symbols.older:
                loops.condense(work, step, operands, batch.symbols, scratch)
            continue
        write(work, to, x, y, found, step, symbols)
        if operation == codes.LINEAR:
            store(work, to + NOISE, load(work, to + NOISE) + noise)
        loops.assign_fork_symbol(work, to, step, batch.symbols)
        if len(trace):
            traced = trace[number]
            _record(traced, work, to)
            traced.a, traced.b = first_lane(found.a), first_lane(found.b)
            traced.offset, traced.slack = first_lane(found.offset), first_lane(found.slack)


@subroutine
def _join_cases(work: np.ndarray, at: int, to: int, height: int) -> None:
    """The interval around all lanes of a value, in every lane of slot `to`."""
    low, high, maybe_nan = math.inf, -math.inf, 0.0
    for lane in range(LANES):
        low, high = min(low, work[at + LOW, lane]), max(high, work[at + HIGH, lane])
        maybe_nan = max(maybe_nan, work[at + MAYBE_NAN, lane])
    for row in range(height):
        store(work, to + row, 0.0)
    store(work, to + LOW, low)
    store(work, to + HIGH, high)
    store(work, to + MAYBE_NAN, maybe_nan)
    bounded = high - low < 1e100 and abs(low) < 1e100
    store(work, to + CENTRE, low / 2 + high / 2 if bounded else 0.0)
    store(work, to + ERROR, high / 2 - low / 2 + EPS * max(-low, high) if bounded else math.inf)


@subroutine
def _write_slopes(
    work: np.ndarray, slots: np.ndarray, height: int, boxes: np.ndarray, turn: int, out: np.ndarray
) -> None:
    for place in range(len(slots)):
        at = slots[place] * height
        for lane in range(LANES):
            is_number = work[at + MAYBE_NAN, lane] == 0
            out[boxes[lane], turn, 2 * place] = work[at + LOW, lane] if is_number else -math.inf
            out[boxes[lane], turn, 2 * place + 1] = work[at + HIGH, lane] if is_number else math.inf


def forward(
    code: codes.Code,
    epigraph: codes.Epigraph,
    batch: codes.BoxBatch,
    out: codes.Enclosures,
    known: np.ndarray,
    work: np.ndarray,
    scratch: np.ndarray,
    counters: np.ndarray,
) -> None:
    """`known` starts as a copy of the constants. Slot 0 of `work` is zero, and slot 1 is free."""
    height, count = loops.height_of(batch.symbols), batch.scenarios.shape[1]
    has_measure = code.measure_start < len(code.instructions)
    for group in range(len(batch.members)):
        for lane in range(LANES):
            counters[MET, lane], counters[SIDES, lane] = 0, lane
            for axis in range(batch.symbols.policy if len(batch.guesses) else 0):
                counters[GUESS + axis, lane] = batch.guesses[batch.members[group, lane], axis]
        # The shared work, each scenario, and the measure.
        for turn in range(-1, count + has_measure):
            if batch.stop[0]:
                return
            start, end = 0, code.scenario_start
            if turn == count:
                start, end = code.measure_start, len(code.instructions)
            elif turn >= 0:
                start, end = code.scenario_start, code.measure_start
                for column in range(len(code.varying)):
                    known[code.varying[column]] = code.table[batch.scenarios[group, turn], column]
            for row in range(len(scratch) - batch.symbols.older, len(scratch)):
                store(scratch, row, 0.0)
            _run(code, start, end, batch, group, known, work, scratch, counters, out.trace)
            for lane in range(LANES):
                box = batch.members[group, lane]
                out.guards[box] = max(out.guards[box], counters[MET, lane])
                for row in (MET, SIDES):
                    if turn < 0:
                        counters[SAVED + row, lane] = counters[row, lane]
                    counters[row, lane] = counters[SAVED + row, lane]
            if turn < 0:
                continue

            _write_slopes(work, code.slopes, height, batch.members[group], turn, out.slopes)
            at = (code.result if turn == count else code.violation) * height
            if batch.by_cases:
                _join_cases(work, at, height, height)
                at = height
            if has_measure and turn < count:
                to = (code.first_sample + turn) * height
                _copy(work, at, to, height)
                loops.release(work, to, batch.symbols)
                continue
            column = 0 if has_measure else turn
            store(scratch, 0, loops.total_error(work, at, batch.symbols))
            for lane in range(LANES):
                box = batch.members[group, lane]
                out.low[box, column] = work[at + LOW, lane]
                out.high[box, column] = work[at + HIGH, lane]
                out.error[box, column] = scratch[0, lane]
                out.maybe_nan[box, column] = work[at + MAYBE_NAN, lane]
            if len(out.rows):
                row, boxes = out.first_row + column * epigraph.height, batch.members[group]
                emit(
                    work, epigraph, known, code.result, batch.symbols, scratch, out.rows, boxes, row
                )
