"""Bounds of one risk, or of the largest constraint, from its tape."""

import math

import numpy as np
from jaxtyping import Float

from jaxrb._common.types import Points
from jaxrb._problem.simulator.kernel import CORES
from jaxrb._proofs import running
from jaxrb._proofs.codes import (
    FIELDS,
    LANES,
    OFFSET,
    TRACE_ENTRY,
    BoxBatch,
    Enclosures,
    NoiseSymbols,
)
from jaxrb._proofs.running import PackedBoxes
from jaxrb._proofs.tails import Tail
from jaxrb._proofs.tape import Tape

# With more variables, none gets a symbol: the time would grow with the square of their number.
MAX_SYMBOLS = 24
# Products of symbols get symbols too, up to so many variables and so many products with errors.
MAX_PAIRED, MAX_MIXED_SYMBOLS = 8, 48
# A function gives a linear program no more numbers than this for one box, or scenarios to rank.
MAX_ROW_NUMBERS, MAX_RANKED = 2**20, 4096
# A box with more open guards than this is not worth enclosing case by case.
MAX_GUARDS = 10
# So many boxes of a group show which scenarios are worst for it.
PROBES = 4
# Up to so many scenarios beyond the tail are enclosed, if they take only so many instructions.
CHEAP_EXTRA, CHEAP_INSTRUCTIONS = 10, 6000
# The boxes that a search needs grow with at least about this power of their errors.
ERROR_POWER = 3


class Throttle:
    """Spends work on a costly step while it pays, and otherwise only often enough to notice."""

    def __init__(self, least_gain: float, trials: float) -> None:
        self.least_gain, self.trials = least_gain, trials
        self._gained, self._tried, self._owed = 1.0, 1.0, 0.0

    @property
    def pays(self) -> bool:
        return self._gained >= self.least_gain * self._tried

    def choose(self, candidates: np.ndarray, unit: int = 1) -> np.ndarray:
        """All the candidate rows, or a few of them, in multiples of `unit`."""
        if self.pays:
            return candidates
        self._owed += self.trials * len(candidates)
        count = min(int(self._owed // unit) * unit, len(candidates))
        self._owed -= count
        return candidates[np.linspace(0, len(candidates) - 1, count).astype(int)]

    def record(self, gained: np.ndarray) -> None:
        memory = 0.5 ** (len(gained) / 32)
        self._gained = memory * self._gained + gained.sum()
        self._tried = memory * self._tried + len(gained)


class Function:
    def __init__(
        self,
        tape: Tape,
        tail: Tail,
        count: int,
        never_negative: np.ndarray,
        largest: float,
        eps: float,
    ) -> None:
        """There are `count` scenarios. `largest` and `eps` are those of the working precision."""
        self.tape, self.tail, self.count, self.eps = tape, tail, count, eps
        self._never_negative, self._largest = never_negative, largest
        size, in_tail = len(never_negative), len(tail.weights)
        policy, states = size if size <= MAX_SYMBOLS else 0, tape.states
        # From the quickest to the sharpest.
        choices = [
            NoiseSymbols(policy),
            NoiseSymbols(policy, states, states),
            NoiseSymbols(policy, states, states + tape.forks),
        ]
        if tape.has_products and 0 < policy * states <= MAX_MIXED_SYMBOLS and policy <= MAX_PAIRED:
            choices.append(
                choices[-1]._replace(mixed=policy * states, pairs=math.comb(policy + 1, 2))
            )
        self.symbol_choices = sorted(set(choices))
        cost = tape.code.measure_start - tape.code.scenario_start
        self._cheap_extra = min(CHEAP_INSTRUCTIONS // (1 + cost), CHEAP_EXTRA)
        self.enclosed = count if tape.has_measure else self._enclosed(in_tail)
        self.columns = 1 if tape.has_measure else self.enclosed
        is_small = self.columns * tape.epigraph.height * (size + 2) <= MAX_ROW_NUMBERS
        is_quick = tail.convex and (
            self.columns <= MAX_RANKED or not tail.convex.needs_order(self.columns)
        )
        has_rows = policy and is_small and is_quick
        self.rows = self.columns * tape.epigraph.height if has_rows else 0

    def _enclosed(self, in_tail: int) -> int:
        """More than the tail holds, since it differs within a group of boxes."""
        return min(self.count, in_tail + max(math.ceil(in_tail / 4) + 1, self._cheap_extra))

    def batch(self, boxes: PackedBoxes, members: np.ndarray, scenarios: np.ndarray) -> BoxBatch:
        scenarios = np.broadcast_to(scenarios, (len(members), scenarios.shape[-1])).copy()
        signs_hold = bool((boxes[:, 0, self._never_negative] >= 0).all())
        guesses, symbols, stop = np.empty((0, 0)), self.symbol_choices[-1], np.zeros(1, bool)
        return BoxBatch(boxes, guesses, members, scenarios, symbols, False, signs_hold, stop)

    def run(
        self, batch: BoxBatch, rows: np.ndarray | None = None, first_row: int = 0
    ) -> Enclosures:
        columns = 1 if self.tape.has_measure else batch.scenarios.shape[1]
        out = running.blank_enclosures(len(batch.boxes), columns)
        if rows is not None:
            out = out._replace(rows=rows, first_row=first_row)
        running.run(self.tape, batch, out)
        return out

    def traced(
        self, boxes: PackedBoxes, scenarios: np.ndarray, trace: np.ndarray | None = None
    ) -> tuple[Enclosures, np.ndarray]:
        """One group of boxes, with the trace of the last scenario; and the known numbers there.

        An earlier `trace` is written over, since fresh memory is slow.
        """
        batch = self.batch(boxes, running.in_groups(np.arange(len(boxes))), scenarios)
        # Products only get symbols in a run without a trace.
        batch = batch._replace(symbols=batch.symbols._replace(mixed=0, pairs=0))
        if trace is None:
            trace = np.zeros(len(self.tape.code.instructions), TRACE_ENTRY)
        out = running.blank_enclosures(len(boxes), len(scenarios))._replace(trace=trace)
        return out, running.run_here(self.tape, batch, out)

    def floor(self, low: np.ndarray, high: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
        """From bounds by scenario. It holds wherever the risk is a number."""
        low = np.where(self.has_failed(high), -np.inf, low)
        return self.tail.bound(low, scenarios[..., : low.shape[1]], -1)

    def lower_rows(
        self, rows: np.ndarray, first_row: int, boxes: np.ndarray, margins: np.ndarray
    ) -> None:
        """Take each box's margin off all its scenarios: off their plain part, and their floor."""
        starts = first_row + self.tape.epigraph.height * np.arange(self.columns)
        places = boxes[:, None], np.concatenate([starts, starts + 1]), OFFSET
        rows[places] = np.nextafter(rows[places] - margins[:, None], -np.inf)

    def has_failed(self, high: np.ndarray) -> np.ndarray:
        """A run that the simulator may mark as failed is not thereby a bad one."""
        return self.tape.marks_failures & (high == np.inf)

    def interval_bounds(self, boxes: PackedBoxes) -> tuple[Float[np.ndarray, " n"], ...]:
        """Lower and upper. They are finite only where the risk is a number throughout the box."""
        lows, highs = [], []
        step = max(2**22 // self.count // LANES, CORES) * LANES
        for start in range(0, len(boxes), step):
            some = boxes[start : start + step]
            batch = self.batch(some, running.in_groups(np.arange(len(some))), np.arange(self.count))
            # In single points, the policy's symbols have no slopes.
            if not some[:, 3].any():
                batch = batch._replace(symbols=batch.symbols._replace(policy=0, mixed=0, pairs=0))
            out = self.run(batch)
            size = np.maximum(-out.low, out.high).max(axis=1)
            room = self._largest / (2 * len(self.tail.weights) if self.tail.rounding else 1)
            known = (size <= room) & ~out.maybe_nan.any(axis=1)
            every = np.arange(out.low.shape[1])
            lows.append(np.where(known, self.tail.bound(out.low, every, -1), -np.inf))
            highs.append(np.where(known, self.tail.bound(out.high, every, 1), np.inf))
        return np.concatenate(lows), np.concatenate(highs)

    def risks_at(self, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Roughly, if the tape has no measure; then the worst scenarios, and their weights."""
        values = running.violations_at(self.tape, points, self.count)
        worst, scenarios, weights = self.tail.worst(values, np.arange(self.count))
        with np.errstate(invalid="ignore"):
            return np.vecdot(worst, weights), scenarios, weights

    def worst_scenarios(self, members: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """For each group. The weights bound a risk below on any scenarios, and best on these."""
        is_fixed = self.tail.shares is None or not self.tail.needs_order(self.count)
        if self.enclosed == self.count and is_fixed:
            return np.arange(self.count)
        each = min(max(LANES // len(members), PROBES), LANES)
        probes = members[:, (np.arange(each) * LANES + LANES // 2) // each]
        values = running.violations_at(self.tape, guesses[probes.ravel()], self.count)
        # By how far each scenario is in the tail of any probe, or out of that of the nearest.
        edge = self.tail.edge(values)[:, None]
        with np.errstate(all="ignore"):
            depth = (values - edge).reshape(len(members), each, -1)
            scores = np.nan_to_num(depth.max(axis=1) + depth.mean(axis=1), nan=-np.inf)
        order = np.argsort(-scores, axis=1, kind="stable")
        return order[:, : self._enclosed(self.tail.needed(order))]


class Encloser:
    """What a search has learned of how best to enclose one function."""

    def __init__(self, function: Function) -> None:
        self.function = function
        self._symbols, self._boxes, self._next_trial = function.symbol_choices[-1], 0, 0
        self._cases = Throttle(least_gain=0.05, trials=1 / 128)

    def enclose(
        self,
        boxes: PackedBoxes,
        chosen: np.ndarray,
        guesses: Points,
        ceiling: float,
        rows: np.ndarray | None,
        first_row: int,
    ) -> tuple[np.ndarray, ...]:
        """For the chosen boxes: lower bounds, whether their rows count, errors and scenarios."""
        function, members = self.function, running.in_groups(chosen)
        batch = function.batch(boxes, members, function.worst_scenarios(members, guesses))
        batch = batch._replace(guesses=(guesses - boxes[:, 2]) / np.maximum(boxes[:, 3], 1e-300))
        out = function.run(batch._replace(symbols=self._useful_symbols(batch)), rows, first_row)
        scenarios = batch.scenarios[np.arange(len(chosen)) // LANES]
        floor = function.floor(out.low[chosen], out.high[chosen], scenarios)
        guards = out.guards[chosen]
        places = self._cases.choose(
            np.flatnonzero((guards > 0) & (guards <= MAX_GUARDS) & (floor <= ceiling))
        )
        if len(places):
            some, theirs = chosen[places], scenarios[places]
            members = np.repeat(some[:, None], LANES, axis=1)
            cases = function.run(
                batch._replace(
                    members=members, scenarios=theirs, by_cases=True, symbols=self._symbols
                )
            )
            found = function.floor(cases.low[some], cases.high[some], theirs)
            with np.errstate(all="ignore"):
                needed = min(ceiling, 1e300) - floor[places]
                gained = (found > floor[places]) & ~(4 * (found - floor[places]) < needed)
            self._cases.record(gained | (ceiling == np.inf))
            floor[places] = np.maximum(floor[places], found)
        usable = ~np.any(function.has_failed(out.high[chosen]), axis=1)
        if rows is not None and function.tail.stand_in is not None:
            margins = function.tail.margin(out.low[chosen], out.high[chosen])
            usable &= margins < np.inf
            function.lower_rows(rows, first_row, chosen[usable], margins[usable])
        return floor, usable, out.error[chosen].mean(axis=1), scenarios

    def _useful_symbols(self, batch: BoxBatch) -> NoiseSymbols:
        """Symbols for a loop's errors take time, so each further kind has to shrink those."""
        function, self._boxes = self.function, self._boxes + batch.members.size
        if len(function.symbol_choices) > 1 and self._boxes >= self._next_trial:
            members = batch.members[None, :, 0].take(
                np.arange(LANES) * len(batch.members) // LANES, 1
            )
            members = batch.members[:1] if len(batch.members) == 1 else members
            scenarios = batch.scenarios[:1, : None if function.tape.has_measure else 2].copy()
            least, rows = np.inf, 1
            for choice in function.symbol_choices:
                trial = batch._replace(members=members, scenarios=scenarios, symbols=choice)
                errors, height = function.run(trial).error[members[0]], FIELDS + sum(choice)
                with np.errstate(all="ignore"):
                    shares = np.nan_to_num(errors / least, nan=1.0).clip(0.01, 100)
                pays = ERROR_POWER * np.log(shares).mean() < math.log(rows / height)
                # Where all forms are lost, the sharpest choice is the first to get them back.
                if pays or rows == 1 or np.isinf(errors).all():
                    self._symbols, least, rows = choice, errors, height
            self._next_trial = self._boxes + min(self._boxes // 2, 1024)
        return self._symbols
