"""Run a tape on groups of boxes."""

import math
from typing import Any

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import (
    CENTRE,
    DOUBT,
    ERROR,
    FIELDS,
    HIGH,
    LANES,
    LOW,
    NOISE,
    SPREAD,
    Code,
    Findings,
    Head,
    Job,
)
from jaxrb._proofs.kernels import arithmetic, functions, guards, loops, products, waves
from jaxrb._proofs.kernels.forms import OWN, Relation, along, between, close_difference, read, write
from jaxrb._proofs.kernels.lanes import (
    Lanes,
    anywhere,
    floor,
    larger,
    load,
    smaller,
    spread_out,
    store,
    where,
)
from jaxrb._proofs.kernels.options import inlined, part, written_out
from jaxrb._proofs.kernels.rows import emit

# Rows of `tally`: the open guards met so far, the sides to take at the next ones as the bits of a
# number, both as they were after the shared work, and the guessed symbols.
MET, SIDES, SAVED, GUESS = 0, 1, 2, 4
# With so many guards taken either way, the lanes hold every combination.
CASE_DEPTH = LANES.bit_length() - 1


@part
def _input(work: np.ndarray, to: int, axis: int, job: Job, group: int, symbols: int) -> None:
    for row in range(FIELDS + symbols):
        store(work, to + row, 0.0)
    for lane in range(LANES):
        box = job.members[group, lane]
        work[to + LOW, lane], work[to + HIGH, lane] = (
            job.boxes[box, 0, axis],
            job.boxes[box, 1, axis],
        )
        work[to + CENTRE, lane], radius = job.boxes[box, 2, axis], job.boxes[box, 3, axis]
        if job.symbols.policy:
            work[to + SPREAD, lane] = work[to + FIELDS + axis, lane] = radius
        else:
            work[to + ERROR, lane] = radius


@part
def _note(note: Any, work: np.ndarray, at: int) -> None:
    note.low, note.high, note.doubt = work[at + LOW, 0], work[at + HIGH, 0], work[at + DOUBT, 0]
    for lane in range(LANES):
        note.values[lane] = work[at + CENTRE, lane]


@part
def _copy(work: np.ndarray, source: int, to: int, height: int) -> None:
    for row in range(height):
        store(work, to + row, load(work, source + row))


@inlined
def _guessed(work: np.ndarray, at: int, tally: np.ndarray, axes: int) -> Lanes:
    """A value at the guessed symbols; without those, the middle of its interval."""
    x = read(work, at)
    value = x.centre if axes else 0.5 * x.low + 0.5 * x.high
    for axis in range(axes):
        value += load(work, at + FIELDS + axis) * load(tally, GUESS + axis)
    return smaller(larger(value, x.low), x.high)


@inlined
def _winner(work: np.ndarray, x: int, y: int, sign: float) -> int:
    """The operand that is the extremum in all lanes by its interval alone, or -1."""
    a, b = read(work, x), read(work, y)
    if anywhere(a.doubt + b.doubt > 0.0):
        return -1
    if not anywhere(a.low < b.high):
        return x if sign > 0 else y
    if not anywhere(b.low < a.high):
        return y if sign > 0 else x
    return -1


@inlined
def _curve(
    work: np.ndarray,
    to: int,
    x: int,
    step: Any,
    operands: np.ndarray,
    known: np.ndarray,
    signs: bool,
) -> Relation:
    first, kind = step.first, step.detail % codes.NEVER_NEGATIVE
    if step.operation == codes.INTERPOLATE:
        knots, last, heights = ~operands[first + 1], ~operands[first + 2], ~operands[first + 3]
        functions.interpolate(work, to, x, known, knots, last, heights)
    else:
        if kind == codes.SIN or kind == codes.COS:
            found, holds = waves.wave(read(work, x), kind == codes.SIN)
            if holds:
                return found
        functions.function(work, to, x, step.detail, known[~operands[first + 1]], signs)
    return _left_in(work, to)


@inlined
def _log_of_sum(work: np.ndarray, to: int, x: int, y: int, step: Any, symbols: int) -> Relation:
    least, most = close_difference(work, x, y, symbols)
    store(work, to + functions.LEAST, least)
    store(work, to + functions.MOST, most)
    functions.log_of_sum(work, to, x, y, step)
    found = _left_in(work, to)
    return Relation(
        found.low, found.high, found.a, 1.0 - found.a, found.offset, found.slack, found.doubt
    )


@inlined
def _left_in(work: np.ndarray, to: int) -> Relation:
    """The relation that `functions` has written into a slot."""
    bounds, slope = read(work, to), load(work, to + functions.SLOPE)
    least, most = load(work, to + functions.LEAST), load(work, to + functions.MOST)
    return along(bounds.low, bounds.high, slope, least, most, bounds.doubt)


@written_out
def _run(
    code: Code,
    start: int,
    end: int,
    job: Job,
    group: int,
    known: np.ndarray,
    work: np.ndarray,
    spare: np.ndarray,
    tally: np.ndarray,
    notes: np.ndarray,
) -> None:
    operands, height, zero = code.operands, loops.height_of(job.symbols), spread_out(0.0)
    symbols, names = height - FIELDS, job.symbols.recent - job.symbols.older
    for number in range(start, end):
        step = code.instructions[number]
        operation, first, to = step.operation, step.first, step.slot * height
        x = operands[first] * height
        y, noise = x, zero
        if operation == codes.LINEAR:
            if arithmetic.write_ordinary_sum(work, step, operands, known, symbols):
                if 0 < step.name <= names:
                    loops.name_error(work, to, job.symbols.older + step.name - 1, job.symbols)
                if len(notes):
                    _note(notes[number], work, to)
                continue
            found, noise = arithmetic.linear(work, step, operands, known, symbols)
            x = operands[first + 2] * height if step.count <= 5 else to
            y = operands[first + 4] * height if step.count == 5 else x
        elif operation == codes.MULTIPLY:
            y = operands[first + 1] * height
            found = arithmetic.multiply(work, x, y, symbols)
            if job.symbols.pairs and not len(notes):
                found, x = products.refined(work, height, x, y, found, job.symbols), height
        elif operation == codes.MAXIMUM or operation == codes.MINIMUM:
            y, sign = operands[first + 1] * height, 1.0 if operation == codes.MAXIMUM else -1.0
            winner = -1 if len(notes) else _winner(work, x, y, sign)
            if winner >= 0:
                _copy(work, winner, to, height)
                if 0 < step.name <= names:
                    loops.name_error(work, to, job.symbols.older + step.name - 1, job.symbols)
                continue
            found = arithmetic.extremum(work, x, y, symbols, sign, step.detail != 0, len(notes) > 0)
        elif operation == codes.PICK:
            x = operands[first + 1 + int(known[~operands[first]])] * height
            _copy(work, x, to, height)
            if len(notes):
                _note(notes[number], work, to)
            continue
        elif operation == codes.ABSOLUTE:
            found = arithmetic.absolute(read(work, x))
        elif operation == codes.SQUARE:
            found = arithmetic.square(read(work, x))
        elif operation == codes.RECIPROCAL:
            found = arithmetic.reciprocal(read(work, x), job.signs_hold and step.detail != 0)
        elif operation == codes.ROOT:
            found = arithmetic.root(read(work, x))
        elif operation == codes.NORM or operation == codes.LOGADDEXP:
            y, is_guided = operands[first + 1] * height, step.detail & codes.NEEDED_BELOW
            axes = job.symbols.policy if is_guided and len(job.guesses) else 0
            p, q = _guessed(work, x, tally, axes), _guessed(work, y, tally, axes)
            if operation == codes.NORM:
                found = arithmetic.norm(read(work, x), read(work, y), step.parameter, p, q)
            else:
                store(work, to + functions.SLOPE, p - q if axes else spread_out(math.nan))
                found = _log_of_sum(work, to, x, y, step, symbols)
        elif operation == codes.SELECT:
            y = operands[first + 1] * height
            found = guards.select(work, x, y, read(work, operands[first + 2] * height), symbols)
        elif operation == codes.FUNCTION or operation == codes.INTERPOLATE:
            found = _curve(work, to, x, step, operands, known, job.signs_hold)
        elif operation == codes.LESS or operation == codes.EQUAL or operation == codes.STEP:
            if operation == codes.STEP:
                found = guards.staircase(read(work, x), step.detail)
            else:
                found = guards.compare(work, x, operands[first + 1] * height, symbols, step)
            is_open, met = found.high - found.low == 1.0, load(tally, MET)
            store(tally, MET, where(is_open, met + 1.0, met))
            if job.by_cases:
                taken, sides = is_open & (met < CASE_DEPTH), load(tally, SIDES)
                side = found.low + (sides - 2.0 * floor(0.5 * sides))
                store(tally, SIDES, where(taken, floor(0.5 * sides), sides))
                low, high = where(taken, side, found.low), where(taken, side, found.high)
                slack = where(taken, math.inf, found.slack)
                found = Relation(low, high, found.a, found.b, found.offset, slack, found.doubt)
        elif operation == codes.WHOLE:
            least, greatest = known[~operands[first + 1]], known[~operands[first + 2]]
            found = guards.whole(read(work, x), least, greatest)
        elif operation == codes.SURE:
            found = guards.sure(read(work, x), step.limit)
        elif operation == codes.INTERVAL:
            x = y = 0
            found = arithmetic.interval(known[~operands[first]], known[~operands[first + 1]])
        elif operation == codes.INPUT:
            _input(work, to, step.detail, job, group, symbols)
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
            if operation == codes.RENAME and job.symbols.older:
                loops.rename(work, step, operands, job.symbols, spare)
            continue
        write(work, to, x, y, found, step, symbols)
        if operation == codes.LINEAR:
            store(work, to + NOISE, load(work, to + NOISE) + noise)
        if 0 < step.name <= names:
            loops.name_error(work, to, job.symbols.older + step.name - 1, job.symbols)
        if len(notes):
            note = notes[number]
            _note(note, work, to)
            store(spare, 0, found.a)
            store(spare, 1, found.b)
            store(spare, 2, found.offset)
            store(spare, 3, found.slack)
            note.a, note.b, note.offset, note.slack = (
                spare[0, 0],
                spare[1, 0],
                spare[2, 0],
                spare[3, 0],
            )


@part
def _join_cases(work: np.ndarray, at: int, to: int, height: int) -> None:
    """The interval around all lanes of a value, in every lane of slot `to`."""
    low, high, doubt = math.inf, -math.inf, 0.0
    for lane in range(LANES):
        low, high = min(low, work[at + LOW, lane]), max(high, work[at + HIGH, lane])
        doubt = max(doubt, work[at + DOUBT, lane])
    for row in range(height):
        store(work, to + row, 0.0)
    store(work, to + LOW, low)
    store(work, to + HIGH, high)
    store(work, to + DOUBT, doubt)
    bounded = high - low < 1e100 and abs(low) < 1e100
    store(work, to + CENTRE, low / 2 + high / 2 if bounded else 0.0)
    store(work, to + ERROR, high / 2 - low / 2 + OWN * max(-low, high) if bounded else math.inf)


def forward(
    code: Code,
    head: Head,
    job: Job,
    out: Findings,
    known: np.ndarray,
    work: np.ndarray,
    spare: np.ndarray,
    tally: np.ndarray,
) -> None:
    """`known` starts as a copy of the constants. Slot 0 of `work` is zero, and slot 1 is free."""
    height, count = loops.height_of(job.symbols), job.scenarios.shape[1]
    has_measure = code.measure_start < len(code.instructions)
    for group in range(len(job.members)):
        for lane in range(LANES):
            tally[MET, lane], tally[SIDES, lane] = 0, lane
            for axis in range(job.symbols.policy if len(job.guesses) else 0):
                tally[GUESS + axis, lane] = job.guesses[job.members[group, lane], axis]
        # The shared work, each scenario, and the measure.
        for turn in range(-1, count + has_measure):
            if job.stop[0]:
                return
            start, end = 0, code.scenario_start
            if turn == count:
                start, end = code.measure_start, len(code.instructions)
            elif turn >= 0:
                start, end = code.scenario_start, code.measure_start
                for column in range(len(code.varying)):
                    known[code.varying[column]] = code.table[job.scenarios[group, turn], column]
            for row in range(len(spare) - job.symbols.older, len(spare)):
                store(spare, row, 0.0)
            _run(code, start, end, job, group, known, work, spare, tally, out.notes)
            for lane in range(LANES):
                box = job.members[group, lane]
                out.guards[box] = max(out.guards[box], tally[MET, lane])
                for row in (MET, SIDES):
                    if turn < 0:
                        tally[SAVED + row, lane] = tally[row, lane]
                    tally[row, lane] = tally[SAVED + row, lane]
            if turn < 0:
                continue

            at = (code.result if turn == count else code.violation) * height
            if job.by_cases:
                _join_cases(work, at, height, height)
                at = height
            if has_measure and turn < count:
                to = (code.first_sample + turn) * height
                _copy(work, at, to, height)
                loops.release(work, to, job.symbols)
                continue
            column = 0 if has_measure else turn
            store(spare, 0, loops.total_error(work, at, job.symbols))
            for lane in range(LANES):
                box = job.members[group, lane]
                out.low[box, column], out.high[box, column] = (
                    work[at + LOW, lane],
                    work[at + HIGH, lane],
                )
                out.error[box, column], out.doubt[box, column] = (
                    spare[0, lane],
                    work[at + DOUBT, lane],
                )
            if len(out.rows):
                row, boxes = out.first_row + column * head.height, job.members[group]
                emit(work, head, known, code.result, job.symbols, spare, out.rows, boxes, row)
