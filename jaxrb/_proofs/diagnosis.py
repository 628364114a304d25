"""What keeps the bounds of a tiny box apart."""

import numpy as np

from jaxrb._proofs import codes, running
from jaxrb._proofs.function import Function
from jaxrb._proofs.refusals import place_of
from jaxrb._proofs.tape import Tape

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


def diagnose(function: Function, box: running.PackedBoxes) -> str | None:
    """For one box, in its worst scenarios. None if only rounding is to blame."""
    tape, members = function.tape, running.in_groups(np.arange(1))
    worst = np.ravel(function.worst_scenarios(members, box[:, 2]))
    for scenarios in [worst] if tape.has_measure else worst[:64, None]:
        trace = function.traced(box, scenarios)[0].trace
        with np.errstate(invalid="ignore"):
            width = trace["high"] - trace["low"]
            is_wide = ~(width < 1e-3 * np.maximum(np.maximum(-trace["low"], trace["high"]), 1))
        if is_wide[tape.root]:
            origin = _origin(tape, is_wide)
            operation = tape.node(origin).operation
            if operation in _GUARDS:
                return _JUMP.format(place_of(tape.origins[origin]))
            if operation in _STEEP or not width[origin] < np.inf or trace["maybe_nan"][origin]:
                return _UNDEFINED.format(place_of(tape.origins[origin]))
    return None


def _origin(tape: Tape, is_wide: np.ndarray) -> int:
    """Follow wide values back to the first, whose own operands are narrow."""
    is_followed = is_wide & (tape.code.instructions["operation"] != codes.INTERVAL)
    node = tape.root
    while wide := [x for x in tape.node(node).operands if x >= 0 and is_followed[x]]:
        node = wide[-1]
    return node
