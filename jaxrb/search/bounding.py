"""How boxes are bounded: by proof where allowed and possible, else by Lipschitz constants."""

import numpy as np

from jaxrb.bounds.proved import CONSTRAINTS, Prover, Relaxation
from jaxrb.oracle.batched import JaxOracle
from jaxrb.search import by_constants, cover
from jaxrb.search.contradiction import Contradiction
from jaxrb.search.cover import READY, UNEVALUATED, Boxes
from jaxrb.search.proof_watch import Claims, ProofWatch
from jaxrb.search.state import RECENT_ROWS, State

# From the strongest to the weakest.
EVIDENCE = ("proved", "given", "estimated", "refuted")
# One in so many of the boxes that proofs discard is evaluated all the same, to test those proofs.
PROBED = 16


class ProofsWithdrawn(Exception):
    """The step under way rests on proofs that no longer count."""


class Bounding:
    def __init__(self, state: State, use_proofs: bool) -> None:
        self.state, self.problem = state, state.problem
        can_prove = isinstance(self.problem.oracle, JaxOracle) and not state.contradictions
        self.prover = Prover.of(self.problem) if use_proofs and can_prove else None
        self.watch, self._discarded = ProofWatch(state), 0
        # The earlier levels that have had to be enclosed.
        self.binding: set[int] = set()
        # A resumed search gives up the constants of levels that it may now prove.
        for level in np.flatnonzero(~np.isnan(state.constants.values)):
            if self.proves(int(level)):
                state.constants.values[level] = np.nan

    def proves(self, rule: int) -> bool:
        if rule == CONSTRAINTS and self.problem.constraints is None:
            return False
        return self.prover is not None and self.prover.obstacle(rule) is None

    def evidence(self, level: int) -> str:
        """What a level's gap rests on: the weakest of the bounds that it has relied on."""
        state, constants = self.state, self.state.constants
        best = state.standing.best
        if best is not None and state.archive.risks[best, level] <= state.thresholds[level]:
            return "proved"
        relied = [level] if self.prover is None or not np.isnan(constants.values[level]) else []
        if level < len(state.stages) and not np.isnan(constants.values[:level]).all():
            exclusions = np.bincount(state.stages[level].boxes.excluded_by + 1)[1:]
            relied += np.flatnonzero(exclusions).tolist()
        return max(map(constants.evidence, relied), key=EVIDENCE.index, default="proved")

    def review(self, final: bool = False) -> None:
        """Hold evaluations against the proofs, those of a search that was resumed included."""
        if self.state.meter.usage.enclosures and not self.state.contradictions:
            self._withdraw_if(self.watch.review(final))

    def _withdraw_if(self, found: Contradiction | None) -> None:
        """One wrong rule of the prover may be in any function, so none of its proofs is kept."""
        if found is not None:
            self.prover = None
            self.state.forget_bounds()
            self.state.contradictions += (found,)
            raise ProofsWithdrawn

    def prepare(self, evaluations: float) -> None:
        """Find the constants that the current level needs, and bring the bounds in line."""
        state, level = self.state, self.state.level
        unset = np.flatnonzero(np.isnan(state.constants.values[: level + 1])).tolist()
        recent, ceilings = state.archive.risks[-RECENT_ROWS:], state.standing.ceilings
        # An earlier level that no recent policy violates cannot prune, so it can wait.
        needed = [j for j in unset if j == level or (recent[:, j] > ceilings[j]).any()]
        if missing := [j for j in needed if not self.proves(j)]:
            by_constants.set_constants(state, missing, evaluations)
            by_constants.watch(state)
            state.certify()

    def bound(self, boxes: Boxes, split: bool) -> Boxes:
        """Bound boxes for the current level, dropping those that a proof rules out.

        Unless they were just `split`, boxes that have an anchor may keep it.
        """
        state, level, archive = self.state, self.state.level, self.state.archive
        if any(map(self.proves, [level, CONSTRAINTS, *range(level)])):
            boxes, parents = self._prove(boxes)
        else:
            parents, anchor = boxes.anchor, boxes.anchor.copy()
            fresh = split | (anchor == UNEVALUATED)
            # In the paper the first centres only give bounds, if there is an initial policy.
            offered = split or not state.method.as_printed or state.standing.best is None
            anchor[fresh] = state.evaluate((boxes.lower / 2 + boxes.upper / 2)[fresh], offered)
            boxes = boxes._replace(anchor=anchor)
        known = parents != UNEVALUATED
        state.constants.watch(archive.points, archive.risks, boxes.anchor[known], parents[known])
        side, share = cover.measured(boxes.upper - boxes.lower, self.problem.space.width)
        boxes = boxes._replace(side=side, share=share, status=np.full_like(boxes.status, READY))
        return by_constants.bounded(state, boxes, level, state.standing.ceilings)

    def relaxation(
        self, lower: np.ndarray, upper: np.ndarray, cutoff: float, guesses: np.ndarray
    ) -> Relaxation:
        """The current level and the constraints, enclosed on these boxes but not yet solved."""
        assert self.prover is not None
        state, relaxation = self.state, Relaxation(self.prover, lower, upper, cutoff, guesses)
        state.meter.usage.enclosures += len(lower)
        if self.proves(state.level):
            with state.meter.charging("oracle_seconds"):
                relaxation.minimise(state.level, state.method.map_out)
        self.restrict(relaxation, CONSTRAINTS, np.ones(len(lower), bool))
        return relaxation

    def restrict(self, relaxation: Relaxation, rule: int, wanted: np.ndarray) -> None:
        if (wanted & relaxation.open).any() and self.proves(rule):
            ceiling = 0.0 if rule == CONSTRAINTS else self.state.standing.ceilings[rule]
            with self.state.meter.charging("oracle_seconds"):
                relaxation.restrict(rule, ceiling, wanted)
            self.binding.add(rule)

    def _prove(self, boxes: Boxes) -> tuple[Boxes, np.ndarray]:
        """The boxes that survive, and the anchors that they had before."""
        state, ceilings = self.state, self.state.standing.ceilings
        relaxation = self.relaxation(
            boxes.lower, boxes.upper, ceilings[state.level], state.archive.points[boxes.anchor]
        )
        relaxation.low = np.maximum(relaxation.low, boxes.proof)
        relaxation.solve(relaxation.open)
        anchor, evaluated = boxes.anchor.copy(), relaxation.open
        turns = self._discarded + np.cumsum(~evaluated)
        asked, self._discarded = evaluated | (turns % PROBED == 1), turns[-1]
        up_to_date = self.watch.seen == state.archive.count
        anchor[asked] = state.evaluate(relaxation.points[asked])
        # An earlier level can only raise the bound if the relaxation's best point violates it.
        for level in range(state.level):
            violated = evaluated & ~(state.archive.risks[anchor, level] <= ceilings[level])
            self.restrict(relaxation, level, violated)
            relaxation.solve(violated)
        found = relaxation.verdict()
        kept = found.low < np.inf
        bounds = relaxation.floors, relaxation.high, relaxation.low
        claims = Claims(boxes.lower, boxes.upper, *bounds, ceilings[: state.level])
        for rows in (anchor, boxes.anchor):
            known = np.flatnonzero(rows != UNEVALUATED)
            self._withdraw_if(self.watch.check(claims, rows[known], known))
        self.watch.remember(claims.take(~kept))
        # These evaluations have met their own boxes, which spares a search through all of them.
        self.watch.seen = state.archive.count if up_to_date else self.watch.seen
        proved = boxes._replace(
            lower=found.lower, upper=found.upper, anchor=anchor, proof=found.low, high=found.high
        )
        return proved.take(kept), boxes.anchor[kept]

    def outbid(self, boxes: Boxes) -> None:
        """Keep watching boxes that are dropped because a better policy has been found."""
        state, count = self.state, len(boxes.proof)
        floors = np.full((count, len(state.thresholds) + 1), -np.inf)
        bounds = floors, np.full(count, np.inf), boxes.proof
        domain = state.standing.ceilings[: state.level]
        self.watch.remember(Claims(boxes.lower, boxes.upper, *bounds, domain))

    def blur(self) -> float:
        """How far below the best policy's risk even its own proof stays, because of rounding."""
        state, level, best = self.state, self.state.level, self.state.standing.best
        if self.prover is None or best is None or not self.proves(level):
            return 0.0
        point = state.archive.points[[best]]
        with state.meter.charging("oracle_seconds"):
            found = self.prover.enclose(level, self.prover.pack(point, point), state.method.map_out)
        risk = state.archive.risks[best, level]
        # A larger blur comes from a jump next to the policy, and others may be far sharper.
        limit = 4 * np.sqrt(np.finfo(self.problem.space.dtype).eps) * max(abs(risk), 1)
        return float(risk - found.low[0]) if risk - found.low[0] < limit else 0.0
