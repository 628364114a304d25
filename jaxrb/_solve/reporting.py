"""What leaves a running search: results, the progress bar, the callback and checkpoints."""

import abc
import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrb._common.checks import InputError
from jaxrb._common.progress import Display
from jaxrb._problem.problem import Problem
from jaxrb._results.result import Result
from jaxrb._results.stopping import StopReason
from jaxrb._search.budget import Meter
from jaxrb._search.parts import BoundsWithdrawn
from jaxrb._solve.fingerprint import Facts
from jaxrb._solve.options import Options


class StopRequested(Exception):
    """The callback asked to stop."""


class Reporter(abc.ABC):
    """It owns the trace, and returns a result whatever ends the search."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        meter: Meter,
        display: Display,
        resume: Result | None,
    ) -> None:
        self.problem, self.options, self.meter, self.display = problem, options, meter, display
        self.trace = list(resume.snapshot.trace) if resume else []
        self._start, self._saved = meter.spent(), time.monotonic()
        self._old_contradictions = len(resume.contradictions) if resume else 0
        # Within the budget, and not after the deadline.
        with meter.charging("oracle_seconds"):
            self.facts = Facts(problem)

    @property
    @abc.abstractmethod
    def failure(self) -> str | None:
        """What to say of an evaluation that has raised an exception."""

    @abc.abstractmethod
    def status(self) -> tuple[int, float, float, int, int, float]:
        """The level, its two certificates, and the incumbents, boxes and share of the box left."""

    @abc.abstractmethod
    def settle(self, is_cut_short: bool) -> None:
        """Bring the certificates up to date for the last result."""

    @abc.abstractmethod
    def result(self, reason: StopReason) -> Result: ...

    def run(self, search: Callable[[Callable[[], None]], StopReason]) -> Result:
        try:
            reason = search(self.after_step)
        except (KeyboardInterrupt, StopRequested):
            reason = StopReason.INTERRUPTED
        except BaseException as error:
            failure = self.failure
            result = self._finish(StopReason.ORACLE_FAILED if failure else StopReason.INTERRUPTED)
            attach(error, result, failure or "the search was cut short")
            # If warnings are errors, they must not take the place of this one.
            with contextlib.suppress(Warning):
                self._publish(result)
            raise
        result = self._finish(reason)
        try:
            self._publish(result)
        except Exception as error:
            attach(error, result, "the search has ended")
            raise
        return result

    def after_step(self) -> None:
        options = self.options
        self.record()
        if self.display.is_on:
            self._show_progress()
        due = options.checkpoint and time.monotonic() - self._saved >= options.checkpoint_seconds
        if options.callback is None and not due:
            return
        with self.meter.charging(None):
            result = self.result(StopReason.RUNNING)
            if due:
                self._save(result)
            answer = options.callback and options.callback(result)
            # A callback that only prints or plots may return anything.
            if isinstance(answer, bool | np.bool) and answer:
                raise StopRequested

    def record(self) -> None:
        self.meter.settle()
        usage = self.meter.usage
        work = usage.seconds, usage.search_seconds, usage.evaluations, usage.iterations
        self.trace.append((*work, *self.status()))

    def common_fields(self) -> dict[str, Any]:
        """Those of a result that do not depend on what was found."""
        rulebook, usage, options = self.problem.rulebook, self.meter.usage, self.options
        left = options.budget.amounts().plus(self.meter.amounts().plus(self._start, -1), -1)
        return vars(usage) | {
            "rules": rulebook.names,
            "thresholds": rulebook.thresholds,
            "errors": np.array([rule.error for rule in rulebook]),
            "slack": np.array([rule.slack for rule in rulebook]),
            "unranked": self.problem.listed_rulebook.unranked,
            "used_up_budget": bool(left.used_up()),
            "confidence": options.confidence,
            "seed": options.seed,
            "seconds": usage.seconds,
        }

    def warnings(self, result: Result) -> list[str]:
        """What a user who does not print the result has to know."""
        return list(map(str, result.contradictions[self._old_contradictions :]))

    def _finish(self, reason: StopReason) -> Result:
        """The last result. A further Ctrl-C does not stop this."""
        while True:
            with contextlib.suppress(KeyboardInterrupt, BoundsWithdrawn):
                self.settle(reason in (StopReason.INTERRUPTED, StopReason.ORACLE_FAILED))
                self.record()
                return self.result(reason)

    def _publish(self, result: Result) -> None:
        try:
            self._save(result)
        except KeyboardInterrupt:
            message = f"the save to {self.options.checkpoint} was interrupted"
            warnings.warn(message, RuntimeWarning, 5)
        for message in self.warnings(result):
            warnings.warn(message, RuntimeWarning, 5)

    def _save(self, result: Result) -> None:
        if self.options.checkpoint and jax.process_index() == 0:
            try:
                result.save(self.options.checkpoint)
            except (InputError, MemoryError) as error:
                advice = "No work is lost: call save on the result to keep it."
                warnings.warn(f"no checkpoint: {error}. {advice}", RuntimeWarning, 6)
        self._saved = time.monotonic()

    def _show_progress(self) -> None:
        level, lower, upper = self.trace[-1][4:7]
        used = self.meter.amounts().plus(self._start, -1)
        pairs = zip(used, self.options.budget.amounts(), strict=True)
        done = max(amount / limit if limit else 1 for amount, limit in pairs)
        name = self.problem.rulebook.names[int(level)]
        self.display.show(f"{name}: excess {upper:.4g}, gap {upper - lower:.4g}", done)


def attach(error: BaseException, result: Result, event: str | None) -> None:
    error.result = result  # type: ignore[attr-defined]
    if event is not None:
        error.add_note(f"jaxrb: {event}; solve(problem, resume=error.result) continues the search.")
