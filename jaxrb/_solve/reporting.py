"""What leaves a running search: results, the progress bar, the callback and checkpoints."""

import contextlib
import copy
import os
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import jax
import numpy as np

from jaxrb._common.checks import InputError
from jaxrb._common.progress import Display
from jaxrb._results.result import Result
from jaxrb._results.stopping import StopReason
from jaxrb._search.bounds.box_bounds import BoxBounds
from jaxrb._search.budget import Amounts
from jaxrb._search.loop import Search
from jaxrb._search.parts import BoundsWithdrawn
from jaxrb._solve.fingerprint import Facts
from jaxrb._solve.resuming import snapshot_of


class StopRequested(Exception):
    """The callback asked to stop."""


@dataclass(frozen=True)
class Outputs:
    """The arguments of `solve` that say where results go."""

    callback: Callable[[Result], object] | None
    display: Display
    checkpoint: str | os.PathLike[str] | None
    checkpoint_seconds: float


class Reporter:
    """It owns the trace."""

    def __init__(
        self,
        search: Search,
        bounds: BoxBounds,
        budget: Amounts,
        outputs: Outputs,
        seed: int,
        confidence: float | None,
        trace: Iterable[tuple[float, ...]],
    ) -> None:
        self.state, self.bounds, self.stalls = search.state, bounds, search.selection.stalls
        self.budget, self.outputs, self.seed, self.confidence = budget, outputs, seed, confidence
        self.start, self.saved, self.trace = self.state.meter.spent(), time.monotonic(), list(trace)
        # Within the budget, and not after the deadline.
        with self.state.meter.charging("oracle_seconds"):
            self._facts = Facts(self.state.problem)
        self._old_contradictions = len(bounds.watch.contradictions)

    def after_step(self) -> None:
        self._record()
        if self.outputs.display.is_on:
            self._show_progress()
        due = (
            self.outputs.checkpoint
            and time.monotonic() - self.saved >= self.outputs.checkpoint_seconds
        )
        if self.outputs.callback is None and not due:
            return
        with self.state.meter.charging(None):
            result = self.result(StopReason.RUNNING)
            if due:
                self._save(result)
            answer = self.outputs.callback and self.outputs.callback(result)
            # A callback that only prints or plots may return anything.
            if isinstance(answer, bool | np.bool) and answer:
                raise StopRequested

    def finish(self, reason: StopReason) -> Result:
        """The last result. A further Ctrl-C does not stop this."""
        while True:
            with contextlib.suppress(KeyboardInterrupt, BoundsWithdrawn):
                self.state.certify()
                if reason in (StopReason.INTERRUPTED, StopReason.ORACLE_FAILED):
                    self.bounds.review(final=True)
                self.state.certify()
                self._record()
                return self.result(reason)

    def publish(self, result: Result) -> None:
        """Save the last result, and warn of what a user who does not print it has to know."""
        try:
            self._save(result)
        except KeyboardInterrupt:
            warnings.warn(
                f"the save to {self.outputs.checkpoint} was interrupted", RuntimeWarning, 4
            )
        for found in result.contradictions[self._old_contradictions :]:
            warnings.warn(str(found), RuntimeWarning, 4)

    def _record(self) -> None:
        state, level, boxes = self.state, self.state.level, self.state.covers.boxes
        state.meter.settle()
        usage, alive = state.meter.usage, boxes.alive(state.incumbents.reach[level])
        work = usage.seconds, usage.search_seconds, usage.evaluations, usage.iterations
        bounds = state.certificates.lower(level), state.certificates.upper(level)
        sizes = state.incumbents.count, int(np.count_nonzero(alive)), boxes.share.sum(where=alive)
        self.trace.append((*work, level, *bounds, *sizes))

    def _obstacles(self) -> dict[str, str]:
        found, names = self.bounds.refusals(), self.state.problem.rulebook.names
        for level, cause in self.stalls.items():
            found[names[level]] = f"{found.get(names[level], '')} stalled: {cause}.".lstrip()
        return found

    def _save(self, result: Result) -> None:
        if self.outputs.checkpoint and jax.process_index() == 0:
            try:
                result.save(self.outputs.checkpoint)
            except (InputError, MemoryError) as error:
                advice = "No work is lost: call save on the result to keep it."
                warnings.warn(f"no checkpoint: {error}. {advice}", RuntimeWarning, 5)
        self.saved = time.monotonic()

    def _show_progress(self) -> None:
        state = self.state
        lower, upper = state.certificates.lower(state.level), state.certificates.upper(state.level)
        pairs = zip(state.meter.usage.amounts().plus(self.start, -1), self.budget, strict=True)
        done = max(used / limit if limit else 1 for used, limit in pairs)
        name = state.problem.rulebook.names[state.level]
        self.outputs.display.show(f"{name}: excess {upper:.4g}, gap {upper - lower:.4g}", done)

    def result(self, reason: StopReason) -> Result:
        state, space = self.state, self.state.problem.space
        levels = range(len(state.incumbents.thresholds))
        best = state.incumbents.best
        usage = state.meter.usage
        policy, risks = None, np.full(len(levels), np.nan)
        if best is not None:
            policy = space.as_policy(state.archive.points[best].astype(space.dtype))
            risks = state.archive.risks[best].copy()
        excess = np.array([state.certificates.excess(level) for level in levels])
        lower = np.array([state.certificates.lower(level) for level in levels])
        snapshot = snapshot_of(
            state, self.trace, self._facts, is_last=reason is not StopReason.RUNNING
        )
        return Result(
            rules=state.problem.rulebook.names,
            thresholds=state.problem.rulebook.thresholds,
            errors=state.incumbents.errors.copy(),
            slack=np.array([rule.slack for rule in state.problem.rulebook]),
            policy=policy,
            risks=risks,
            excess=excess,
            lower_bounds=lower,
            upper_bounds=state.incumbents.ceilings - state.incumbents.thresholds,
            gaps=excess.copy() if best is None else excess - lower,
            evidence=tuple(map(self.bounds.evidence, levels)),
            lipschitz=self.bounds.constants.values.copy(),
            refutations=copy.deepcopy(tuple(self.bounds.constants.refutations.values())),
            contradictions=copy.deepcopy(self.bounds.watch.contradictions),
            obstacles=self._obstacles(),
            stop_reason=reason,
            unranked=state.problem.listed_rulebook.unranked,
            used_up_budget=bool(
                self.budget.plus(usage.amounts().plus(self.start, -1), -1).used_up()
            ),
            cover_fraction=min(float(state.covers[-1].boxes.share.sum(where=snapshot.alive)), 1.0),
            confidence=self.confidence,
            seed=self.seed,
            seconds=usage.seconds,
            snapshot=snapshot,
            **vars(usage),
        )
