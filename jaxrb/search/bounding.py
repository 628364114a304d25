"""How boxes are bounded: by proof where allowed and possible, else by Lipschitz constants."""

import math

import numpy as np

from jaxrb.oracle.batched import JaxOracle
from jaxrb.proofs.preparation import CONSTRAINTS
from jaxrb.search import by_constants, cover
from jaxrb.search.by_proofs import ByProofs
from jaxrb.search.cover import READY, UNEVALUATED, Boxes
from jaxrb.search.proof_watch import ProofWatch
from jaxrb.search.state import RECENT_ROWS, State

# From the strongest to the weakest.
EVIDENCE = ("proved", "given", "estimated", "refuted")


class Bounding:
    def __init__(self, state: State, use_proofs: bool, progress: bool | None) -> None:
        self.state, self.problem, self.watch = state, state.problem, ProofWatch(state)
        can_prove = use_proofs and isinstance(self.problem.oracle, JaxOracle)
        self._proofs = ByProofs(state, self.watch, progress) if can_prove else None
        # A resumed search gives up the constants of levels that it may now prove.
        for level in np.flatnonzero(~np.isnan(state.constants.values)).tolist():
            if self.proofs and self.proofs.prepare([level], math.inf) and self.proves(level):
                state.constants.values[level] = np.nan

    @property
    def proofs(self) -> ByProofs | None:
        return None if self.state.contradictions else self._proofs

    def proves(self, rule: int) -> bool:
        """Whether a proof of it has been prepared."""
        return self.proofs is not None and rule in self.proofs.prover.functions

    def evidence(self, level: int) -> str:
        """What a level's gap rests on: the weakest of the bounds that it has relied on."""
        state, constants = self.state, self.state.constants
        best = state.standing.best
        if best is not None and state.archive.risks[best, level] <= state.thresholds[level]:
            return "proved"
        relied = [level] if self.proofs is None or not np.isnan(constants.values[level]) else []
        if level < len(state.stages) and not np.isnan(constants.values[:level]).all():
            exclusions = np.bincount(state.stages[level].boxes.excluded_by + 1)[1:]
            relied += np.flatnonzero(exclusions).tolist()
        return max(map(constants.evidence, relied), key=EVIDENCE.index, default="proved")

    def obstacles(self) -> dict[str, str]:
        """By name, why a rule or the constraints cannot be proved, or why a gap has stalled."""
        names, found = (*self.problem.rulebook.names, "constraints"), {}
        for rule, refusal in self._proofs.prover.refusals.items() if self._proofs else ():
            found[names[rule]] = f"uses {refusal}."
        for level, cause in self.state.stalls.items():
            found[names[level]] = f"{found.get(names[level], '')} stalled: {cause}.".lstrip()
        return found

    def review(self, final: bool = False) -> None:
        """Hold evaluations against the proofs, those of a search that was resumed included."""
        if self.state.meter.usage.enclosures and not self.state.contradictions:
            self.watch.review(final)

    def prepare(self, evaluations: float, seconds: float = math.inf) -> bool:
        """Get the proofs and constants that the current level needs. False if that takes longer."""
        state, level = self.state, self.state.level
        unset = np.flatnonzero(np.isnan(state.constants.values[: level + 1])).tolist()
        recent, ceilings = state.archive.risks[-RECENT_ROWS:], state.standing.ceilings
        # An earlier level that no recent policy violates cannot prune, so it can wait.
        needed = [j for j in unset[::-1] if j == level or (recent[:, j] > ceilings[j]).any()]
        limits = [] if self.problem.constraints is None else [CONSTRAINTS]
        if self.proofs and not self.proofs.prepare([*needed, *limits], seconds):
            return False
        if missing := [j for j in needed[::-1] if not self.proves(j)]:
            by_constants.set_constants(state, missing, evaluations)
            by_constants.watch(state)
            state.certify()
        return True

    def bound(self, boxes: Boxes, split: bool) -> Boxes:
        """Bound boxes for the current level, dropping those that a proof rules out.

        Unless they were just `split`, boxes that have an anchor may keep it.
        """
        state, level, archive = self.state, self.state.level, self.state.archive
        if self.proofs and any(map(self.proves, [level, CONSTRAINTS, *range(level)])):
            boxes, parents = self.proofs.bound(boxes)
        else:
            parents, anchor = boxes.anchor, boxes.anchor.copy()
            fresh = split | (anchor == UNEVALUATED)
            # In the paper the first centres only give bounds, if there is an initial policy.
            offered = split or not state.method.as_printed or state.standing.best is None
            anchor[fresh] = state.evaluate((boxes.lower / 2 + boxes.upper / 2)[fresh], offered)
            boxes = boxes._replace(anchor=anchor)
        known = (parents != UNEVALUATED) & (boxes.anchor != UNEVALUATED)
        state.constants.watch(archive.points, archive.risks, boxes.anchor[known], parents[known])
        side, share = cover.measured(boxes.upper - boxes.lower, self.problem.space.width)
        boxes = boxes._replace(side=side, share=share, status=np.full_like(boxes.status, READY))
        return by_constants.bounded(state, boxes, level, state.standing.ceilings)
