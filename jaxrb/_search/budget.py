"""Budgets, and the meter that they are charged against."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from jaxrb._common import checks
from jaxrb._common.progress import compilations
from jaxrb._problem.simulator.sharding import agreed

# Under a time limit, no batch is planned to take longer.
BATCH_SECONDS = 1.0


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Limits on work; None sets no limit.

    Attributes:
        iterations: boxes bisected.
        evaluations: policies evaluated. It limits the boxes enclosed to the same number.
        seconds: oracle and search time, which then includes estimating constants.
            Compilation is not counted.
        search_seconds: search time alone, which is the paper's clock.
    """

    iterations: int | None = None
    evaluations: int | None = None
    seconds: float | None = None
    search_seconds: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check = checks.finite_number if "seconds" in name else checks.whole_number
                check(name, value, minimum=0)

    def amounts(self) -> "Amounts":
        return Amounts(*(math.inf if value is None else value for value in vars(self).values()))


class Amounts(NamedTuple):
    """So much of each thing that a budget limits."""

    iterations: float
    evaluations: float
    seconds: float
    search_seconds: float

    def plus(self, other: "Amounts", factor: float = 1) -> "Amounts":
        return Amounts(*(a + factor * b for a, b in zip(self, other, strict=True)))

    def within(self, other: "Amounts") -> "Amounts":
        return Amounts(*map(min, self, other))

    def exhausted(self) -> str | None:
        """Of amounts that are left, the name of one that has run out."""
        return next((name for name, left in self._asdict().items() if left <= 0), None)

    def used_up(self) -> str | None:
        """The same, with one evaluation counted as none, since a bisection needs two."""
        return self._replace(evaluations=self.evaluations - 1).exhausted()


@dataclass
class Usage:
    """The work of a search."""

    iterations: int = 0
    evaluations: int = 0
    gradient_evaluations: int = 0
    model_steps: int = 0
    enclosures: int = 0
    oracle_seconds: float = 0.0
    search_seconds: float = 0.0
    compile_seconds: float = 0.0
    estimate_seconds: float = 0.0

    @property
    def seconds(self) -> float:
        return self.oracle_seconds + self.search_seconds


class Meter:
    """Splits wall time between the accounts of a `Usage`, which it keeps up to date."""

    def __init__(self, usage: Usage, timed: bool) -> None:
        self.usage, self.timed = usage, timed
        # The seconds of usage at which an executor is no longer waited for.
        self.deadline = math.inf
        self._account: str | None = "search_seconds"
        # The evaluations, the enclosures and the work before the search under way.
        self._before = 0, 0, 0
        self._clock, self._compiled = time.perf_counter(), compilations.seconds

    def start_deadline(self, seconds: float) -> None:
        self.deadline = self.usage.seconds + seconds

    def begin_search(self) -> None:
        """A search's work is the larger of its evaluations and enclosures. Searches add up."""
        self._before = self.usage.evaluations, self.usage.enclosures, self._work

    @property
    def _work(self) -> int:
        evaluations, enclosures, work = self._before
        return work + max(self.usage.evaluations - evaluations, self.usage.enclosures - enclosures)

    def amounts(self) -> Amounts:
        """By this host's own clock."""
        usage = self.usage
        return Amounts(usage.iterations, self._work, usage.seconds, usage.search_seconds)

    def settle(self) -> None:
        clock, compiled = time.perf_counter(), compilations.seconds
        compiling = compiled - self._compiled
        self.usage.compile_seconds += compiling
        if self._account:
            total = getattr(self.usage, self._account) + clock - self._clock - compiling
            setattr(self.usage, self._account, total)
        self._clock, self._compiled = clock, compiled

    @contextmanager
    def charging(self, account: str | None) -> Iterator[None]:
        self.settle()
        previous, self._account = self._account, account
        try:
            yield
        finally:
            self.settle()
            self._account = previous

    def spent(self) -> Amounts:
        self.settle()
        own = self.amounts()
        if not self.timed:
            return own
        return own._replace(seconds=agreed(own.seconds), search_seconds=agreed(own.search_seconds))


class Allowance:
    """What the current level may still spend, and how large a batch fits into that."""

    def __init__(self, meter: Meter) -> None:
        self.meter, self._limit = meter, Budget().amounts()
        # Seconds for each row of the last batch: in all, and in the oracle alone.
        self._pace, self._oracle_pace, self._largest_batch = 1e-9, 0.0, 2

    def set_limit(self, limit: Amounts) -> None:
        self._limit = limit

    @property
    def is_limited(self) -> bool:
        return min(self._limit) < math.inf

    def left(self) -> Amounts:
        return self._limit.plus(self.meter.spent(), -1)

    def affordable(self) -> float:
        """How many boxes or policies the next batch may hold without risking the deadline."""
        if not self.meter.timed:
            return math.inf
        left = self.left()
        seconds = min(left.seconds / 2, left.search_seconds / 2, BATCH_SECONDS)
        return max(min(seconds / self._pace, 4 * self._largest_batch), 1)

    def evaluations_in_time(self) -> float:
        """How many more policies can be evaluated before the deadline, at the last batch's pace."""
        if not self.meter.timed:
            return math.inf
        return self.left().seconds / max(agreed(self._oracle_pace), 1e-9)

    def note_oracle_pace(self, seconds_each: float) -> None:
        self._oracle_pace = seconds_each

    def note_batch(self, size: int, start: Amounts) -> None:
        if self.meter.timed:
            each = (self.meter.spent().seconds - start.seconds) / size
            # A batch of policies that were evaluated before says little of the next one.
            self._pace = agreed(max(each, self._oracle_pace, 1e-9))
            self._largest_batch = max(self._largest_batch, size)
