"""The operations of a tape, and the layout of the arrays that its kernels read and write.

An operand is a node, or if it is negative, `~operand` is the place of a number that is known.
"""

from typing import NamedTuple

import numpy as np

# Boxes that go through a tape side by side.
LANES = 16
# Our own arithmetic for one operation loses less than this share of the size of its terms.
EPS = 2.0**-48

INPUT = 0  # Coordinate `detail` of the policy.
INTERVAL = 1  # Anything between two known numbers; `detail` may be IS_NOISE.
LINEAR = 2  # (c, w1, x1, w2, x2, ...): c + w1 x1 + ..., with known c and w.
MULTIPLY = 3
SQUARE = 4
RECIPROCAL = 5  # `detail` is NEVER_NEGATIVE or 0.
ROOT = 6
NORM = 7  # Of two operands, give or take `parameter`; `detail` is NEEDED_BELOW or 0.
FUNCTION = 8  # (x, known exponent); `detail` names it, and may include NEVER_NEGATIVE.
MAXIMUM = 9  # `detail` is MAY_DROP_NAN or 0.
MINIMUM = 10
ABSOLUTE = 11
LESS = 12  # 1 or 0; `detail` is AT_KINK, or combines OR_EQUAL, ORDERS_NAN and ORDERS_ZEROS.
EQUAL = 13
SELECT = 14  # (x, y, condition): x where it is 1, and y where it is 0.
STEP = 15  # `detail` is FLOOR, CEILING, TRUNCATE or NEAREST.
WHOLE = 16  # (x, known least, known greatest): x is whole, and wraps around if it is beyond them.
BITWISE = 17  # `detail` names it; `parameter` is the number of bits.
PICK = 18  # (known number, x0, x1, ...): the operand that the scenario picks.
LOOKUP = 19  # (number, x0, x1, ...): the operand that the policy picks.
TABLE = 20  # (number, first, last): the same from a run of known numbers.
INTERPOLATE = 21  # (x, first knot, last knot, first height): `jnp.interp` in runs of known numbers.
SAMPLE = 22  # The violation in scenario `detail`, for a risk measure to read.
CONDENSE = 23  # No node: the first `detail` operands are a loop's state, and the rest live on.
NOT_NAN = 24  # x if it is a number, and else anything within `limit`.
LOGADDEXP = 25  # Give or take `parameter`; `detail` combines NEEDED_BELOW and FAILS_IF_LARGE.
REFUSED = 26  # What has no rule. It never reaches a tape.

MAY_DROP_NAN = 1
# The result rises with it, so its lower side matters.
NEEDED_BELOW = 1
# Beyond `largest`, the program may give anything.
FAILS_IF_LARGE = 2
OR_EQUAL, ORDERS_NAN, ORDERS_ZEROS = 1, 2, 4
# It chooses between two slopes, so at a tie it may give either answer.
AT_KINK = 8
# It stands for rounding, and is zero in exact arithmetic.
IS_NOISE = -1
FLOOR, CEILING, TRUNCATE, NEAREST = range(4)
AND, OR, XOR, SHIFT_LEFT, SHIFT_RIGHT, SHIFT_RIGHT_SIGNED = range(6)
POWER, EXP, EXPM1, LOG, LOG1P, CBRT, SINH, COSH, TANH, LOGISTIC, ERF, ERFC = range(12)
SOFTPLUS, XLOGX, ASIN, ACOS, ATAN, ASINH, ACOSH, ATANH, SIN, COS, TAN = range(12, 23)
# The operand is neither negative nor -0, as long as no coordinate is that the problem says is not.
NEVER_NEGATIVE = 32

# A slot holds one value for each lane, in these rows, and then a row for each symbol.
LOW, HIGH, CENTRE, ERROR, SPREAD, MAYBE_NAN, NOISE = range(7)
FIELDS = 7
# A row of a linear program is its slopes, and then these.
OFFSET, BAND = -2, -1


def _dtype(record: type) -> np.dtype:
    """Arrays of records have this type, and kernels read their fields as attributes."""
    formats = {int: np.int32, float: float, np.ndarray: (float, LANES)}
    return np.dtype([(name, formats[kind]) for name, kind in record.__annotations__.items()])


class Instruction:
    operation: int
    detail: int
    slot: int
    first: int  # This and `count` locate its operands.
    count: int
    is_summand: int  # Whether a sum of several terms, NORM or LOGADDEXP reads it.
    symbol: int  # If positive, its error gets this recent symbol after the state's.
    rounding: float  # The relative error of its result in the program.
    parameter: float  # For LINEAR, the same for each term.
    tiny: float  # A smaller result may be flushed to zero,
    largest: float  # and a larger one may be infinite.
    limit: float  # No result is larger than this.


class TraceEntry:
    """A node in the first lane of a traced run: its bounds, and its `Linearisation`."""

    low: float
    high: float
    maybe_nan: float
    a: float
    b: float
    offset: float
    slack: float
    values: np.ndarray  # Every lane's centre.


class Part:
    """One function of a linear program. Each of its scenarios has `height` rows."""

    first_row: int
    scenarios: int
    height: int
    first_term: int
    terms: int
    first_weight: int
    weights: int
    rounding: float
    ceiling: float
    room: float  # If not zero, the scenarios get their shares as weights, up to this sum.


INSTRUCTION, TRACE_ENTRY, PART = _dtype(Instruction), _dtype(TraceEntry), _dtype(Part)
# One summand of an epigraph: a maximum of `count` pieces, or the square of one.
_TERM_INTEGERS = "is_square", "is_strict", "slot", "first", "count", "rows"
TERM = np.dtype([*((name, np.int32) for name in _TERM_INTEGERS), ("scale", float)])
# `scale * value + offset`, where `source` is a slot, or a known number as operands give it.
PIECE = np.dtype([("source", np.int64), ("scale", float), ("offset", float)])


class Code(NamedTuple):
    """A program in three parts: work that scenarios share, one scenario, and the risk measure."""

    instructions: np.ndarray
    operands: np.ndarray
    """Slots and known numbers."""
    sources: np.ndarray
    """The same, with instructions in the place of slots."""
    scenario_start: int
    measure_start: int
    violation: int
    """The slot that holds a scenario's violation."""
    result: int
    """The slot that holds what is bounded: the violation, or the measure if there is one."""
    first_sample: int
    constants: np.ndarray
    varying: np.ndarray
    """The places of the known numbers that depend on the scenario,"""
    table: np.ndarray
    """and their values, (scenarios, varying)."""
    slopes: np.ndarray
    """Slots of further results of each scenario. With any, cases are only taken at kinks."""


class Epigraph(NamedTuple):
    """The convex last steps of a program: it is at least `plain + terms - allowances`."""

    plain: np.ndarray
    terms: np.ndarray
    pieces: np.ndarray
    allowances: np.ndarray
    """The sums on the way, whose rounding counts."""
    height: int
    """Rows for one scenario: the plain part, the result's lower bound, and those of each term."""


class NoiseSymbols(NamedTuple):
    """How many symbols of each kind a batch uses, in the order of their rows."""

    policy: int
    """One for each coordinate, or none."""
    older: int = 0
    """They range over a ball, and stand for a loop's errors before its last step."""
    recent: int = 0
    """One for each value of a loop's state, and perhaps more for values within a step."""
    mixed: int = 0
    """One for each product of a coordinate's symbol and an older one, or none."""
    pairs: int = 0
    """With those, one for each product of two coordinates' symbols. They never change."""


class BoxBatch(NamedTuple):
    """Groups of boxes to enclose."""

    boxes: np.ndarray
    """(boxes, 4, d): lower corner, upper corner, middle and radius."""
    guesses: np.ndarray
    """(boxes, d): symbols at which convex values should be matched best. It may be empty."""
    members: np.ndarray
    """(groups, LANES): rows of `boxes`."""
    scenarios: np.ndarray
    """(groups, m)"""
    symbols: NoiseSymbols
    by_cases: bool
    """Whether the lanes of a group hold one box, and take different sides of its open guards."""
    signs_hold: bool
    """Whether NEVER_NEGATIVE holds in these boxes."""
    stop: np.ndarray
    """Another thread sets its only element to call the batch off."""


class Enclosures(NamedTuple):
    """Where a batch's results go. An empty array asks for none."""

    low: np.ndarray
    high: np.ndarray
    error: np.ndarray
    maybe_nan: np.ndarray
    """Each (boxes, m), or (boxes, 1) after a measure. The bounds hold unless the value is NaN,
    which it can only be where `maybe_nan` is 1."""
    guards: np.ndarray
    """(boxes,): the most two-way guards that stayed open in one scenario."""
    rows: np.ndarray
    """(boxes, rows, d + 2)"""
    first_row: int
    trace: np.ndarray
    """(instructions,)"""
    slopes: np.ndarray
    """(boxes, m, 2 * slopes): the lower and the upper bound of each; infinite if it may be NaN."""


class BoxPrograms(NamedTuple):
    """Part 0 is minimised, up to its ceiling, while the others stay below theirs."""

    parts: np.ndarray
    terms: np.ndarray
    weights: np.ndarray
    present: np.ndarray
    """(boxes, parts)"""
    rows: np.ndarray
    shares: np.ndarray
    """(boxes, parts, scenarios), for parts that have `room`. Without a share, there are no rows."""


class BoxSolutions(NamedTuple):
    bound: np.ndarray
    """Infinite if the limits cannot be met."""
    point: np.ndarray
    start: np.ndarray
    end: np.ndarray
    """The corners of a box in the cube, outside which a ceiling is passed; crossed if empty."""


class SimplexWorkspace(NamedTuple):
    """A cut is its slopes, its offset, and whether it is a limit."""

    cuts: np.ndarray
    each: np.ndarray
    """The cut of each scenario, with its height at the point in the last column."""
    order: np.ndarray
    basis: np.ndarray
    """Rows of `cuts`; or -1 for a face of the cube."""
    inverse: np.ndarray
    vectors: np.ndarray


class Cuts(NamedTuple):
    """Cut i says: `side * node >= constant + sum(factor * variable)`.

    A variable is an input, or another cut's `side * node`. The latter have positive factors.
    """

    nodes: np.ndarray
    sides: np.ndarray
    constants: np.ndarray
    ends: np.ndarray
    """Where the variables of each cut end."""
    variables: np.ndarray
    factors: np.ndarray


class Adjoints(NamedTuple):
    """The state of a reverse sweep, with an element for each instruction. It starts as zeros."""

    weights: np.ndarray
    waiting: np.ndarray
    """Whether a node is in the heap."""
    heap: np.ndarray
    """Its length, then the nodes, with the last one of the tape on top."""
    lifted: np.ndarray
    """The side on which a node has become a variable."""
