"""A graph, laid out as arrays for the kernels: in order, with slots, and with its loops' states."""

import bisect
import collections
import functools
import itertools
import statistics
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxrb._proofs import codes
from jaxrb._proofs.codes import Code, Epigraph
from jaxrb._proofs.epigraph import Decomposition, Piece, Term, decomposed
from jaxrb._proofs.lowering.graph import ExpressionGraph, Node, Origin, Rounding
from jaxrb._proofs.lowering.scalars import UNROUNDED

# Slot 0 stays zero, and slot 1 is the kernel's own.
FIRST_SLOT = 2
# A larger state of a loop gets no symbols, whose cost grows with the cube of their number.
MAX_STATES, MAX_FORKS = 32, 16
# Rows for one maximum, and for all the terms of one scenario; of a function without scenarios.
ROWS_OF_MAXIMUM, MAX_ROWS, UNSAMPLED_FACTOR = 12, 256, 4
FORMULA_INSTRUCTIONS = 5000
# Convex functions of two operands. Those of more are trees of them.
CONVEX_PAIRS = codes.NORM, codes.LOGADDEXP


@dataclass(frozen=True)
class Tape:
    code: Code
    epigraph: Epigraph
    slots: int
    states: int
    """How many values its loops carry from step to step."""
    forks: int
    """How many more, within a step, have errors that are worth a symbol."""
    root: int
    """The instruction that gives the result."""
    origins: list[Origin]
    """For each instruction, the equations that it came from, outermost first."""
    has_products: bool
    marks_failures: bool
    """Whether it selects an infinity, as simulators do for a run that has failed."""

    def node(self, number: int) -> Node:
        """An instruction, whose operands are instructions and known numbers."""
        step = self.code.instructions[number]
        operands = self.code.sources[step["first"] :][: step["count"]].tolist()
        format = Rounding(*(step[name] for name in Rounding._fields))
        return Node(int(step["operation"]), tuple(operands), format, int(step["detail"]))

    @property
    def has_measure(self) -> bool:
        return self.code.measure_start < len(self.code.instructions)

    @property
    def is_formula(self) -> bool:
        """As opposed to a simulation."""
        return len(self.code.instructions) <= FORMULA_INSTRUCTIONS and not self.states

    @functools.cached_property
    def has_powers(self) -> bool:
        """Or other steps that are linear in logarithms. A square is convex as it is."""
        operations, details = (self.code.instructions[name] for name in ("operation", "detail"))
        kinds = details[operations == codes.FUNCTION] % codes.NEVER_NEGATIVE
        products = np.isin(operations, (codes.MULTIPLY, codes.RECIPROCAL, codes.ROOT))
        return bool(products.any() or np.isin(kinds, (codes.POWER, codes.LOG)).any())


def laid_out(
    graph: ExpressionGraph,
    violation: int,
    result: int,
    samples: list[int],
    count: int,
    slopes: Sequence[int] = (),
) -> Generator[None, None, Tape]:
    """The result is the violation in `count` scenarios, or a measure of the `samples` nodes.

    It pauses between its passes, so that a caller can keep to a deadline.
    """
    nodes = graph.needed_for([violation, result, *slopes])
    late = set(samples)
    for number in nodes if samples else ():
        if not late.isdisjoint(graph.nodes[number].operands):
            late.add(number)
    shared = [number for number in nodes if not graph.sampled[number] and number not in late]
    sampled = [number for number in nodes if graph.sampled[number] and number not in late]
    measure = [number for number in nodes if number in late]

    _mark_needed_below(graph, nodes, result)
    yield
    factor = 1 if sampled and not measure else UNSAMPLED_FACTOR
    parts = decomposed(graph, result, nodes)
    if slopes or sum(_rows(term, factor) for term in parts.terms) > factor * MAX_ROWS:
        parts = Decomposition(plain=[Piece(result, 1.0)])
    kept = parts.nodes() | {violation, result, *slopes}
    loops = _Loops(graph, nodes, kept, result)
    yield
    segments = [loops.with_condensing(part) for part in (shared, sampled)]
    segments.append([*measure])
    steps = [step for segment in segments for step in segment]
    yield
    slots, total = _slots(graph, segments, kept, samples)
    yield
    places = {step: place for place, step in enumerate(steps) if isinstance(step, int)}
    instructions = [graph.nodes[step] if isinstance(step, int) else step for step in steps]

    varying = sorted(~reference for reference in graph.varying if reference < 0)
    table = np.array([graph.known[place] for place in varying]).reshape(
        len(varying), count if varying else 1
    )
    flat = [x for node in instructions for x in node.operands or (graph.zero,)]
    code = Code(
        _instructions(instructions, steps, slots, loops),
        np.array([slots[x] if x >= 0 else x for x in flat], np.int32),
        np.array([places[x] if x >= 0 else x for x in flat], np.int32),
        len(segments[0]),
        len(segments[0]) + len(segments[1]),
        slots[violation],
        slots[result],
        FIRST_SLOT,
        np.array([value if isinstance(value, float) else np.nan for value in graph.known]),
        np.array(varying, np.int64),
        np.ascontiguousarray(table.T),
        np.array([slots[x] for x in slopes], np.int64),
    )
    yield
    origins = [graph.origins[step] if isinstance(step, int) else () for step in steps]
    has_products = any(node.operation == codes.MULTIPLY for node in instructions)
    epigraph, marks = _epigraph(parts, slots, factor), _selects_infinity(graph, instructions)
    return Tape(
        code,
        epigraph,
        total,
        loops.states,
        max(loops.forks.values(), default=0),
        places[result],
        origins,
        has_products,
        marks,
    )


def _mark_needed_below(graph: ExpressionGraph, nodes: list[int], result: int) -> None:
    """Those that the result plainly rises with. This only decides where tangents are taken."""
    sides: dict[int, set[bool]] = collections.defaultdict(set, {result: {True}})
    for number in reversed(nodes):
        operation, operands, _, _ = node = graph.nodes[number]
        if operation in CONVEX_PAIRS and True in sides.get(number, ()):
            graph.nodes[number] = node._replace(detail=node.detail | codes.NEEDED_BELOW)
        if number not in sides:
            continue
        if operation in (codes.MAXIMUM, codes.MINIMUM, *CONVEX_PAIRS):
            for x in operands:
                sides[x] |= sides[number]
        elif operation == codes.LINEAR:
            for weight, x in zip(operands[1::2], operands[2::2], strict=True):
                if factor := graph.constant(weight):
                    sides[x] |= {side == (factor > 0) for side in sides[number]}


def _rows(term: Term, factor: int) -> int:
    return 1 if term.is_square else 1 + min(len(term.pieces), factor * ROWS_OF_MAXIMUM)


def _selects_infinity(graph: ExpressionGraph, instructions: list[Node]) -> bool:
    options = (
        graph.nodes[x]
        for node in instructions
        if node.operation == codes.SELECT
        for x in node.operands
    )
    return any(
        x.operation == codes.INTERVAL and np.isposinf(graph.value(x.operands[0])).any()
        for x in options
    )


class _Loops:
    """Finds what each step of a loop hands to the next."""

    def __init__(
        self, graph: ExpressionGraph, nodes: list[int], kept: set[int], result: int
    ) -> None:
        self.graph, self.kept, self.states = graph, kept, 0
        self.users: dict[int, list[int]] = collections.defaultdict(list)
        self.summands: set[int] = set()
        self.forks: dict[int, int] = {}
        for number in nodes:
            operation, operands, _, _ = graph.nodes[number]
            for operand in operands:
                self.users[operand].append(number)
            if operation == codes.LINEAR and len(operands) > 3:
                self.summands.update(operands[2::2])
            elif operation in CONVEX_PAIRS:
                self.summands.update(operands)
        for number in reversed(nodes):
            operation, operands, _, _ = graph.nodes[number]
            # A selection or a scaling hands its term on.
            if number in self.summands and operation in (codes.SELECT, codes.LINEAR):
                self.summands.update(operands)
        # These only feed one another on the way to the result, as a running total does.
        self.totals = {result}
        for number in reversed(nodes):
            if len(self.users[number]) == 1 and self.users[number][0] in self.totals:
                self.totals.add(number)

    def with_condensing(self, nodes: list[int]) -> list[int | Node]:
        """These nodes, with a CONDENSE instruction at the end of each step and of them all."""
        cuts = sorted(
            {bisect.bisect_left(nodes, end) for end in self.graph.step_ends} - {0, len(nodes)}
        )
        own = set(nodes)
        stretches = [nodes[a:b] for a, b in zip([0, *cuts], [*cuts, len(nodes)], strict=True)]
        states = [
            self._state(before, after, own) for before, after in itertools.pairwise(stretches)
        ]
        sizes = [len(state) for state in states if 0 < len(state) <= MAX_STATES]
        if not sizes:
            return list(nodes)
        # The first step also reads all that the loop holds constant.
        usual = max(
            size
            for size in sizes
            if sizes.count(size) >= min(3, len(sizes)) or size <= statistics.median(sizes)
        )
        self.states = max(self.states, usual)
        steps: list[int | Node] = []
        carried: list[int] = []
        for stretch, state in zip(stretches, [*states, []], strict=True):
            state = state if len(state) <= usual else []
            living = [
                x
                for x in (*carried, *stretch)
                if x not in state and self._outlives(x, stretch[-1], own)
            ]
            steps += [*stretch, Node(codes.CONDENSE, (*state, *living), UNROUNDED, len(state))]
            carried = state
            self._number_forks(stretch)
        return steps

    def _state(self, before: list[int], after: list[int], own: set[int]) -> list[int]:
        """What only repeats the policy or the shared work has no errors from earlier steps."""
        following, nodes = set(after), self.graph.nodes
        handed_on = (
            x for x in before if x not in self.totals and not following.isdisjoint(self.users[x])
        )
        return [x for x in handed_on if not own.isdisjoint(nodes[x].operands)]

    def _number_forks(self, stretch: list[int]) -> None:
        """An error can only cancel after going separate ways, as a Runge-Kutta stage's does."""
        has_error: set[int] = set()
        inside, forks = set(stretch), []
        for number in stretch:
            operation, operands, _, _ = self.graph.nodes[number]
            is_affine = operation in (codes.LINEAR, codes.PICK, codes.INPUT, codes.INTERVAL)
            if is_affine and has_error.isdisjoint(operands):
                continue
            is_fork = len(inside.intersection(self.users[number]) - self.totals) > 1
            if is_fork and operation not in (codes.PICK, codes.LESS, codes.EQUAL):
                forks.append(number)
            else:
                has_error.add(number)
        if len(forks) <= MAX_FORKS:
            self.forks.update(zip(forks, itertools.count(1), strict=False))

    def _outlives(self, node: int, last: int, own: set[int]) -> bool:
        return node in self.kept or any(user > last or user not in own for user in self.users[node])


def _slots(
    graph: ExpressionGraph, segments: list[list[int | Node]], kept: set[int], samples: list[int]
) -> tuple[dict[int, int], int]:
    """A slot is used again once its node has been read for the last time."""
    slots = {node: FIRST_SLOT + number for number, node in enumerate(samples)}
    total, kept = FIRST_SLOT + len(samples), kept | set(samples)
    free: list[int] = []
    steps = [step for segment in segments for step in segment]
    operands = [(graph.nodes[step] if isinstance(step, int) else step).operands for step in steps]
    last_reader = {x: place for place, read in enumerate(operands) for x in read}
    for place, step in enumerate(steps):
        if isinstance(step, int) and step not in slots:
            slots[step], total = (free.pop(), total) if free else (total, total + 1)
            # Every scenario reads the shared work again.
            if place < len(segments[0]) <= last_reader.get(step, 0):
                kept.add(step)
        free += [
            slots[x]
            for x in set(operands[place])
            if x >= 0 and last_reader[x] == place and x not in kept
        ]
    return slots, total


def _instructions(
    nodes: list[Node], steps: list[int | Node], slots: dict[int, int], loops: _Loops
) -> np.ndarray:
    instructions = np.zeros(len(nodes), codes.INSTRUCTION)
    instructions["operation"] = [node.operation for node in nodes]
    instructions["detail"] = [node.detail for node in nodes]
    # A CONDENSE instruction has no number.
    numbers = [step if isinstance(step, int) else None for step in steps]
    instructions["slot"] = [0 if x is None else slots[x] for x in numbers]
    instructions["is_summand"] = [x in loops.summands for x in numbers]
    instructions["symbol"] = [0 if x is None else loops.forks.get(x, 0) for x in numbers]
    instructions["count"] = counts = np.array([len(node.operands) for node in nodes])
    # One without operands has a placeholder, so that its first can always be read.
    instructions["first"] = np.cumsum(np.maximum(counts, 1)) - np.maximum(counts, 1)
    formats = np.array([tuple(node.format) for node in nodes])
    for name, column in zip(Rounding._fields, formats.T, strict=True):
        instructions[name] = column
    return instructions


def _epigraph(parts: Decomposition, slots: dict[int, int], factor: int) -> Epigraph:
    def packed(pieces: list[Piece]) -> np.ndarray:
        rows = [(slots[x] if x >= 0 else x, scale, offset) for x, scale, offset in pieces]
        return np.array(rows, codes.PIECE)

    terms = []
    pieces: list[Piece] = []
    for term in parts.terms:
        where = slots[term.node], len(pieces), len(term.pieces), _rows(term, factor)
        terms.append((term.is_square, term.is_strict, *where, term.scale))
        pieces += term.pieces
    height = 2 + sum(_rows(term, factor) for term in parts.terms)
    return Epigraph(
        packed(parts.plain),
        np.array(terms, codes.TERM),
        packed(pieces),
        packed(parts.allowances),
        height,
    )
