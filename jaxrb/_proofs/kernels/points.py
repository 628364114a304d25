"""Run a tape on single policies, with no regard to rounding.

This only chooses the scenarios to enclose and the points to cut at. No bound rests on it.
"""

import math

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import LANES, Code
from jaxrb._proofs.kernels import functions, trigonometry
from jaxrb._proofs.kernels.lanes import (
    broadcast,
    ceil,
    floor,
    larger,
    load,
    multiply_add,
    smaller,
    sqrt,
    store,
    trunc,
    where,
)
from jaxrb._proofs.kernels.options import subroutine


@subroutine
def _run(
    code: Code, start: int, end: int, known: np.ndarray, work: np.ndarray, policies: np.ndarray
) -> None:
    operands = code.operands
    for number in range(start, end):
        step = code.instructions[number]
        operation, first, to = step.operation, step.first, step.slot
        if operation == codes.LINEAR:
            result = broadcast(known[~operands[first]])
            for place in range(first + 1, first + step.count, 2):
                result = multiply_add(
                    known[~operands[place]], load(work, operands[place + 1]), result
                )
            store(work, to, result)
            continue
        x = load(work, max(operands[first], 0))
        y = load(work, max(operands[first + 1], 0)) if step.count > 1 else x
        if operation == codes.MULTIPLY or operation == codes.SQUARE:
            result = x * y
        elif operation == codes.MAXIMUM:
            result = larger(x, y)
        elif operation == codes.MINIMUM:
            result = smaller(x, y)
        elif operation == codes.PICK:
            result = load(work, operands[first + 1 + int(known[~operands[first]])])
        elif operation == codes.ABSOLUTE:
            result = abs(x)
        elif operation == codes.RECIPROCAL:
            result = 1.0 / x
        elif operation == codes.ROOT or operation == codes.NORM:
            result = sqrt(x if operation == codes.ROOT else x * x + y * y)
        elif operation == codes.LESS:
            result = where(x <= y if step.detail & codes.OR_EQUAL else x < y, 1.0, 0.0)
        elif operation == codes.EQUAL:
            result = where(x == y, 1.0, 0.0)
        elif operation == codes.SELECT:
            result = where(load(work, operands[first + 2]) > 0.0, x, y)
        elif operation == codes.STEP:
            result = floor(x + 0.5 if step.detail == codes.NEAREST else x)
            result = ceil(x) if step.detail == codes.CEILING else result
            result = trunc(x) if step.detail == codes.TRUNCATE else result
        elif operation == codes.INTERVAL:
            result = broadcast(known[~operands[first]] / 2 + known[~operands[first + 1]] / 2)
        elif operation == codes.INPUT:
            result = load(policies, step.detail)
        elif operation == codes.FUNCTION and step.detail % codes.NEVER_NEGATIVE == codes.SIN:
            result = trigonometry.sine_and_cosine(x)[0]
        elif operation == codes.FUNCTION and step.detail % codes.NEVER_NEGATIVE == codes.COS:
            result = trigonometry.sine_and_cosine(x)[1]
        elif operation == codes.CONDENSE:
            continue
        elif operation == codes.WHOLE or operation == codes.NOT_NAN or operation == codes.BITWISE:
            result = x
        else:
            for lane in range(LANES):
                work[to, lane] = _of_one_lane(code, number, known, work, lane)
            continue
        store(work, to, result)


@subroutine
def _of_one_lane(code: Code, number: int, known: np.ndarray, work: np.ndarray, lane: int) -> float:
    step, operands = code.instructions[number], code.operands
    x, first, last = work[operands[step.first], lane], step.first + 1, step.first + step.count - 1
    if step.operation == codes.FUNCTION:
        return functions.value(step.detail % codes.NEVER_NEGATIVE, x, known[~operands[first]])
    if step.operation == codes.LOGADDEXP:
        return functions.logaddexp(x, work[operands[first], lane])
    if not abs(x) < math.inf:
        return math.nan
    if step.operation == codes.LOOKUP:
        return work[operands[int(min(first + max(x, 0.0), last))], lane]
    start, end = ~operands[first], ~operands[first + 1]
    if step.operation == codes.TABLE:
        return known[int(min(start + max(x, 0.0), end))]
    return functions.on_line(known, x, start, end, ~operands[last] - start)[0]


def evaluate(
    code: Code,
    policies: np.ndarray,
    scenarios: np.ndarray,
    known: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Policies are (groups, d, LANES); the violations come out as (groups, scenarios, LANES)."""
    for group in range(len(policies)):
        _run(code, 0, code.scenario_start, known, work, policies[group])
        for turn in range(len(scenarios)):
            for column in range(len(code.varying)):
                known[code.varying[column]] = code.table[scenarios[turn], column]
            _run(code, code.scenario_start, code.measure_start, known, work, policies[group])
            store(out[group], turn, load(work, code.violation))
