"""What leaves a running search: results, the progress bar, the callback and checkpoints."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrb.checks import InputError
from jaxrb.search import by_constants, snapshot
from jaxrb.search.bounding import Bounding
from jaxrb.search.budget import Amounts
from jaxrb.search.proof_watch import ProofsWithdrawn
from jaxrb.search.result import Result
from jaxrb.search.stopping import StopReason

# A search shorter than this many seconds shows no bar.
PROGRESS_DELAY = 1.0


class StopRequested(Exception):
    """The callback asked to stop."""


class Reporter:
    def __init__(
        self,
        bounding: Bounding,
        budget: Amounts,
        confidence: float | None,
        callback: Callable[[Result], Any] | None,
        progress: bool | None,
        checkpoint: str | os.PathLike[str] | None,
        checkpoint_seconds: float,
    ) -> None:
        self.state, self.bounding, self.budget = bounding.state, bounding, budget
        self.confidence, self.callback, self.progress = confidence, callback, progress
        self.checkpoint, self.checkpoint_seconds = checkpoint, checkpoint_seconds
        self.start, self.saved = self.state.meter.spent(), time.monotonic()
        self.begun = self.saved
        self.bar: Any = None
        self._old_contradictions = len(self.state.contradictions)

    def after_step(self) -> None:
        self.state.record()
        # Under pythonw.exe there is no stream to draw on.
        if self.progress is not False and sys.stderr is not None:
            try:
                self._show_progress()
            except (OSError, ValueError):  # The stream has been closed.
                self.progress = False
        due = self.checkpoint and time.monotonic() - self.saved >= self.checkpoint_seconds
        if self.callback is None and not due:
            return
        with self.state.meter.charging(None):
            result = self.result(StopReason.RUNNING)
            if due:
                self._save(result)
            answer = self.callback and self.callback(result)
            # A callback that only prints or plots may return anything.
            if isinstance(answer, bool | np.bool) and answer:
                raise StopRequested

    def finish(self, reason: StopReason) -> Result:
        """The last result. A further Ctrl-C does not stop this."""
        while True:
            with contextlib.suppress(KeyboardInterrupt, ProofsWithdrawn):
                if reason in (StopReason.INTERRUPTED, StopReason.ORACLE_FAILED):
                    self.bounding.review(final=True)
                by_constants.watch(self.state)
                self.state.certify()
                self.state.record()
                if self.bar is not None:
                    with contextlib.suppress(OSError, ValueError):
                        self.bar.close()
                return self.result(reason)

    def publish(self, result: Result) -> None:
        """Save the last result, and warn of what a user who does not print it has to know."""
        try:
            self._save(result)
        except KeyboardInterrupt:
            warnings.warn(f"the save to {self.checkpoint} was interrupted", RuntimeWarning, 4)
        for found in result.contradictions[self._old_contradictions :]:
            warnings.warn(str(found), RuntimeWarning, 4)

    def _save(self, result: Result) -> None:
        if self.checkpoint and jax.process_index() == 0:
            try:
                result.save(self.checkpoint)
            except (InputError, MemoryError) as error:
                advice = "No work is lost: call save on the result to keep it."
                warnings.warn(f"no checkpoint: {error}. {advice}", RuntimeWarning, 5)
        self.saved = time.monotonic()

    def _show_progress(self) -> None:
        seconds, search_seconds, evaluations, iterations, level, lower, upper, *_ = (
            self.state.trace[-1]
        )
        # In a terminal, a long compilation would look like a hang; a notebook shows it is busy.
        waited = seconds - self.start.seconds if _in_notebook() else time.monotonic() - self.begun
        if waited < PROGRESS_DELAY:
            return
        spent = Amounts(iterations, evaluations, seconds, search_seconds).plus(self.start, -1)
        if self.bar is None:
            self.bar = _open_bar(self.progress, min(self.budget) < np.inf)
        name = self.state.problem.rulebook.names[int(level)]
        self.bar.set_description_str(f"{name}: excess {upper:.4g}, gap {upper - lower:.4g}", False)
        done = max(
            used / limit if limit else 1 for used, limit in zip(spent, self.budget, strict=True)
        )
        self.bar.update(min(done, 1) - self.bar.n)

    def result(self, reason: StopReason) -> Result:
        state, space = self.state, self.state.problem.space
        levels, best, usage = range(len(state.thresholds)), state.standing.best, state.meter.usage
        policy, risks, excess = None, np.full(len(levels), np.nan), np.full(len(levels), np.inf)
        if best is not None:
            policy = space.unflatten(state.archive.points[best].astype(space.dtype))
            risks = state.archive.risks[best].copy()
            excess = np.maximum(risks - state.thresholds, 0)
        lower = np.array([state.lower_certificate(level) for level in levels])
        last = state.stages[-1].boxes
        alive = last.alive(state.standing.ceilings[len(state.stages) - 1])
        return Result(
            rules=state.problem.rulebook.names,
            thresholds=state.thresholds.copy(),
            policy=policy,
            risks=risks,
            excess=excess,
            lower_bounds=lower,
            upper_bounds=state.standing.ceilings - state.thresholds,
            gaps=np.array([state.gap(level) for level in levels]),
            evidence=tuple(map(self.bounding.evidence, levels)),
            lipschitz=state.constants.values.copy(),
            refutations=tuple(state.constants.refutations.values()),
            contradictions=state.contradictions,
            obstacles=self.bounding.obstacles(),
            stop_reason=reason,
            cover_fraction=min(float(last.share.sum(where=alive)), 1.0),
            confidence=self.confidence,
            seed=state.seed,
            seconds=usage.seconds,
            snapshot=snapshot.take(state),
            **vars(usage),
        )


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules


def _open_bar(progress: bool | None, bounded: bool) -> Any:
    # The plain bar also draws in notebooks, and needs no widgets there.
    from tqdm import tqdm

    return tqdm(
        total=1 if bounded else None,
        bar_format="{desc} |{bar}| {percentage:3.0f}% (pauses to compile)"
        if bounded
        else "{desc} [{elapsed}]",
        disable=False if progress or _in_notebook() else None,
        leave=False,
        miniters=0,
    )
