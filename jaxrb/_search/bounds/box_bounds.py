"""How boxes are bounded: by proof where allowed and possible, else by Lipschitz constants."""

import contextlib
import math
from collections.abc import Iterator

import jax
import numpy as np

from jaxrb._common.tables import weakest
from jaxrb._proofs import running
from jaxrb._proofs.preparation import CONSTRAINTS
from jaxrb._search.archive import RECENT_ROWS
from jaxrb._search.bounds.by_constants import ByConstants
from jaxrb._search.bounds.by_proofs import ByProofs
from jaxrb._search.bounds.proof_watch import ProofWatch
from jaxrb._search.boxes import READY, UNEVALUATED, Boxes, measured
from jaxrb._search.state import State

# As a share of what a preparation has taken so far.
LONGEST_STEP = 0.4


class BoxBounds:
    def __init__(
        self, state: State, by_constants: ByConstants, watch: ProofWatch, proofs: ByProofs | None
    ) -> None:
        self.state, self.problem, self.watch, self._proofs = state, state.problem, watch, proofs
        self.by_constants, self.constants = by_constants, by_constants.constants
        # The seconds that the preparation under way has taken.
        self._preparing = 0.0
        # A resumed search gives up the constants of levels that it may now prove.
        for level in np.flatnonzero(~np.isnan(self.constants.values)).tolist():
            if self.proofs and self.proofs.prepare([level], math.inf) and self.proves(level):
                self.constants.values[level] = np.nan

    @property
    def proofs(self) -> ByProofs | None:
        return None if self.watch.contradictions else self._proofs

    def proves(self, rule: int) -> bool:
        """Whether a proof of it has been prepared."""
        return self.proofs is not None and rule in self.proofs.prover.functions

    def evidence(self, level: int) -> str:
        """What a level's gap rests on: the weakest of the bounds and errors that it relied on."""
        state, constants = self.state, self.constants
        best = state.incumbents.best
        errors = [rule.error_evidence for rule in self.problem.rulebook.rules[: level + 1]]
        if (
            best is not None
            and state.archive.risks[best, level] <= state.incumbents.thresholds[level]
        ):
            return errors[level]
        relied = [level] if self._needs_constants or not np.isnan(constants.values[level]) else []
        if level < len(state.covers) and not np.isnan(constants.values[:level]).all():
            exclusions = np.bincount(state.covers[level].boxes.excluded_by + 1)[1:]
            relied += np.flatnonzero(exclusions).tolist()
        return weakest([*map(self.by_constants.evidence, relied), *errors])

    @property
    def _needs_constants(self) -> bool:
        return self.proofs is None

    def obstacles(self, stalls: dict[int, str]) -> dict[str, str]:
        """By name, why a rule or the constraints cannot be proved, and why a level has stalled."""
        names = *self.problem.rulebook.names, "constraints"
        refusals = self._proofs.prover.refusals if self._proofs else {}
        found = {names[rule]: f"uses {refusal}." for rule, refusal in refusals.items()}
        for level, cause in stalls.items():
            found[names[level]] = f"{found.get(names[level], '')} stalled: {cause}.".lstrip()
        return found

    def review(self, final: bool) -> None:
        """Those of a search that was resumed are included."""
        if self.state.meter.usage.enclosures and not self.watch.contradictions:
            self.watch.review(final)
        self.by_constants.watch()

    def drop(self, boxes: Boxes) -> None:
        self.watch.remember_pruned(boxes)

    @property
    def have_time(self) -> bool:
        """Some steps of a preparation cannot be cut short, and they grow with its length."""
        return (
            self._preparing == 0
            or self.state.allowance.left().seconds > LONGEST_STEP * self._preparing
        )

    def prepare(self, seconds: float, evaluations: float | None = None) -> bool:
        state, level, left = self.state, self.state.level, self.state.allowance.left()
        unset = np.flatnonzero(np.isnan(self.constants.values[: level + 1])).tolist()
        recent, ceilings = state.archive.risks[-RECENT_ROWS:], state.incumbents.reach
        # An earlier level that no recent policy violates cannot prune, so it can wait.
        needed = [j for j in unset[::-1] if j == level or (recent[:, j] > ceilings[j]).any()]
        limits = [] if self.problem.constraints is None else [CONSTRAINTS]
        if self.proofs and not self.proofs.prepare(
            [*needed, *limits], min(seconds, left.seconds / 2)
        ):
            if left.seconds < math.inf:
                self._preparing += left.seconds - state.allowance.left().seconds
            return False
        self._preparing = 0.0
        if missing := [j for j in needed[::-1] if not self.proves(j)]:
            self.by_constants.find(
                missing, left.evaluations if evaluations is None else evaluations
            )
            self.by_constants.watch()
            state.certify()
        return True

    @contextlib.contextmanager
    def until_the_deadline(self) -> Iterator[None]:
        """Proofs inside are called off when the level's time is up, and the block is left."""
        # Hosts that each read their own clock would part ways.
        is_timed = self.state.meter.timed and jax.process_count() == 1
        token = running.seconds_left.set(
            lambda: self.state.allowance.left().seconds if is_timed else math.inf
        )
        try:
            with contextlib.suppress(running.OutOfTime):
                yield
        finally:
            running.seconds_left.reset(token)

    def tighten(self) -> bool:
        if self.proofs is None or self.state.allowance.left().exhausted():
            return False
        with self.until_the_deadline():
            return self.proofs.cut()
        return True

    def bound(self, boxes: Boxes) -> Boxes | None:
        if not len(boxes.low):
            return boxes
        with self.until_the_deadline():
            return self._bound(boxes)
        return None

    def _bound(self, boxes: Boxes) -> Boxes:
        state, level, archive = self.state, self.state.level, self.state.archive
        if self.proofs and any(map(self.proves, [level, CONSTRAINTS, *range(level)])):
            has_constants = not np.isnan(self.constants.values[: level + 1]).all()
            boxes, parents = self.proofs.bound(boxes, evaluates_all=has_constants)
        else:
            boxes, parents = self.by_constants.anchored(boxes), boxes.anchor
        known = (parents != UNEVALUATED) & (boxes.anchor != UNEVALUATED)
        self.constants.watch(archive.points, archive.risks, boxes.anchor[known], parents[known])
        side, share = measured(boxes.upper - boxes.lower, self.problem.space)
        boxes = boxes._replace(side=side, share=share, status=np.full_like(boxes.status, READY))
        if self.problem.space.has_integers:
            boxes = self._with_points_evaluated(boxes)
        return self.by_constants.bounded(boxes, level, state.incumbents.reach)

    def _with_points_evaluated(self, boxes: Boxes) -> Boxes:
        """A box that holds one policy is bounded by its evaluation, or ruled out by it."""
        state, level, points = self.state, self.state.level, np.flatnonzero(boxes.side == 0)
        boxes = boxes._replace(anchor=boxes.anchor.copy(), proof=boxes.proof.copy())
        rows = boxes.anchor[points] = state.evaluator.evaluate(boxes.lower[points])
        risks, is_kept = state.archive.risks[rows], np.ones(len(boxes.side), bool)
        is_known = np.isfinite(risks[:, level])
        boxes.proof[points[is_known]] = risks[is_known, level]
        is_outside = (risks[:, :level] > state.incumbents.reach[:level]).any(axis=1)
        is_kept[points] = ~(is_outside | (state.archive.infeasibility[rows] > 0))
        return boxes.take(is_kept)


class NoBounds(BoxBounds):
    """It finds none, but keeps watching those of a search that was resumed."""

    @property
    def _needs_constants(self) -> bool:
        return False

    def prepare(self, seconds: float, evaluations: float | None = None) -> bool:
        return True
