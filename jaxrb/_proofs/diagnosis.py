"""What keeps the bounds of a tiny box apart."""

import numpy as np

from jaxrb._proofs import codes, running
from jaxrb._proofs.function import Function
from jaxrb._proofs.refusals import place_of

_GUARDS = codes.LESS, codes.EQUAL, codes.STEP
_STEEP = codes.RECIPROCAL, codes.ROOT, codes.FUNCTION
_UNDEFINED = (
    "a value may be infinite or not a number there{}. Keep the operand away from the edge of its "
    "domain, as in a / maximum(b, 1e-6), or shrink the box"
)
_JUMP = (
    "the value jumps there, or a guard cannot be decided{}. Make both sides agree, as with "
    "maximum or clip, or move the jump out of the box"
)


def diagnose(function: Function, box: np.ndarray) -> str | None:
    """For a packed box, in its worst scenarios. None if only rounding is to blame."""
    tape, members = function.tape, running.in_groups(np.arange(1))
    trace = np.zeros(len(tape.code.instructions), codes.TRACE_ENTRY)
    worst = np.ravel(function.worst_scenarios(members, box[:, 2]))
    for scenarios in [worst] if tape.has_measure else worst[:64, None]:
        out = running.blank_enclosures(1, len(scenarios), trace=trace)
        running.run_here(tape, function.batch(box, members, scenarios), out)
        with np.errstate(invalid="ignore"):
            width = trace["high"] - trace["low"]
            is_wide = ~(width < 1e-3 * np.maximum(np.maximum(-trace["low"], trace["high"]), 1))
        if is_wide[tape.root]:
            origin = _origin(tape.code, is_wide, tape.root)
            operation = tape.code.instructions["operation"][origin]
            if operation in _GUARDS:
                return _JUMP.format(place_of(tape.origins[origin]))
            if operation in _STEEP or not width[origin] < np.inf or trace["maybe_nan"][origin]:
                return _UNDEFINED.format(place_of(tape.origins[origin]))
    return None


def _origin(code: codes.Code, is_wide: np.ndarray, node: int) -> int:
    """Follow wide values back to the first, whose own operands are narrow."""
    steps = code.instructions
    while True:
        first, count = steps["first"][node], steps["count"][node]
        operands = [x for x in code.sources[first : first + count].tolist() if x >= 0]
        wide = [x for x in operands if is_wide[x] and steps["operation"][x] != codes.INTERVAL]
        if not wide:
            return node
        node = wide[-1]
