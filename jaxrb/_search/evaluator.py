"""Asking the oracle: within the budget, once for each policy, and with nothing lost."""

from typing import TypeAlias

import numpy as np

from jaxrb._common.types import Points, Risks
from jaxrb._problem.batch import Batch, Outcome, Unfinished
from jaxrb._problem.problem import Problem
from jaxrb._search.archive import Archive
from jaxrb._search.budget import Allowance

Region: TypeAlias = tuple[Points, Points]
"""The lower and the upper corners of some boxes."""


class Evaluator:
    """Policies outside the `region`, if there is one, are evaluated but never returned."""

    def __init__(
        self, problem: Problem, region: Region | None, archive: Archive, allowance: Allowance
    ) -> None:
        self.region, self.searched = region, region or _whole_box(problem)
        self._problem, self._archive = problem, archive
        self._allowance, self._meter = allowance, allowance.meter
        # What to say of an evaluation that has raised an exception.
        self.failure: str | None = None
        self._last_outcomes: list[Outcome] = []

    def evaluate(self, points: Points, candidates: bool = True) -> np.ndarray:
        """Archive rows for these points, moved to the nearest that the precision represents."""
        points = self._problem.space.snap(points)
        return self._archive.evaluate(points, self._ask, candidates & self._in_region(points))

    def evaluate_start(self) -> None:
        """Even a zero budget evaluates one policy, or there would be nothing to certify."""
        if not self._archive.count:
            start, (lower, upper), before = self._problem.start, self.searched, self._meter.spent()
            self.evaluate((lower[0] / 2 + upper[0] / 2 if start is None else start)[None])
            self._allowance.note_batch(1, before)

    def repeat(self, rows: list[int]) -> Risks:
        """The risks of evaluated policies, asked for again."""
        self._ask(batch := self._problem.oracle.new_batch(self._archive.points[rows]))
        return batch.risks

    def screen(self, points: Points) -> tuple[Risks, np.ndarray]:
        """Risks and the largest constraint. Only costly ones are worth keeping in the archive."""
        if not self._problem.oracle.is_cheap:
            rows = self.evaluate(points)
            return self._archive.risks[rows], self._archive.infeasibility[rows]
        self._ask(batch := self._problem.oracle.new_batch(self._problem.space.snap(points)))
        return batch.risks, batch.infeasibility

    def outcomes(self, rows: np.ndarray) -> list[Outcome]:
        """The details of evaluated policies. Only those of the last batch are kept."""
        points, risks = self._archive.points[rows], self._archive.risks[rows]
        known = {outcome.policy.tobytes(): outcome for outcome in self._last_outcomes}
        if missing := [place for place, point in enumerate(points) if point.tobytes() not in known]:
            with self._meter.charging("oracle_seconds"):
                again = self._problem.oracle.outcomes(points[missing], risks[missing])
            known |= {outcome.policy.tobytes(): outcome for outcome in again}
        return [known[point.tobytes()] for point in points]

    def _in_region(self, points: Points) -> np.ndarray:
        if self.region is None:
            return np.ones(len(points), bool)
        inside = np.zeros(len(points), bool)
        for lower, upper in zip(*self.region, strict=True):
            inside |= ((lower <= points) & (points <= upper)).all(axis=1)
        return inside

    def _ask(self, batch: Batch) -> None:
        usage, before = self._meter.usage, self._meter.usage.oracle_seconds
        try:
            with self._meter.charging("oracle_seconds"):
                batch.seconds_left = self._meter.deadline - usage.seconds
                batch.is_needed = not self._archive.count
                self._problem.oracle.fill(batch)
        except (KeyboardInterrupt, Unfinished):
            raise
        except BaseException:
            usage.evaluations += 1
            culprit = "a batch" if batch.current is None else batch.points[batch.current]
            self.failure = f"the evaluation of {culprit} failed"
            raise
        finally:
            usage.evaluations += int(batch.done.sum())
        self._allowance.note_oracle_pace((usage.oracle_seconds - before) / len(batch.points))
        self._last_outcomes = batch.outcomes


def _whole_box(problem: Problem) -> Region:
    return problem.space.lower[None], problem.space.upper[None]
