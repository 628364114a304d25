"""How boxes are bounded: by proof where allowed and possible, else by Lipschitz constants."""

import numpy as np

from jaxrb.bounds.lipschitz import INFLATION, lengths
from jaxrb.bounds.proved import CONSTRAINTS, Prover, Relaxation
from jaxrb.bounds.slopes import PAIRS, estimated_constants, pair_slopes
from jaxrb.oracle.batched import JaxOracle
from jaxrb.search import cover
from jaxrb.search.cover import NOT_EXCLUDED, READY, UNEVALUATED, Boxes, Stage
from jaxrb.search.state import State

# Each new evaluation of a small batch is checked against about this many pairs in all.
WATCHED_PAIRS = 64
RECENT_ROWS = 4096
# From the strongest to the weakest.
EVIDENCE = ("proved", "given", "estimated", "refuted")


class Bounding:
    def __init__(self, state: State, bounds: str) -> None:
        self.state, self.problem = state, state.problem
        can_prove = bounds != "lipschitz" and isinstance(self.problem.oracle, JaxOracle)
        self.prover = Prover.of(self.problem) if can_prove else None
        # The earlier levels that have had to be enclosed.
        self.binding: set[int] = set()

    def proves(self, rule: int) -> bool:
        if rule == CONSTRAINTS and self.problem.constraints is None:
            return False
        return self.prover is not None and self.prover.obstacle(rule) is None

    def prefer_proofs(self) -> None:
        """After resuming, give up the constants of levels that can now be proved."""
        values = self.state.constants.values
        for level in np.flatnonzero(~np.isnan(values)):
            if self.proves(int(level)):
                values[level] = np.nan

    def evidence(self, level: int) -> str:
        """What a level's gap rests on: the weakest of the bounds that it has relied on."""
        state, constants = self.state, self.state.constants
        best = state.standing.best
        if best is not None and state.archive.risks[best, level] <= state.thresholds[level]:
            return "proved"
        relied = {level} if self.prover is None or not np.isnan(constants.values[level]) else set()
        if level < len(state.stages) and not np.isnan(constants.values[:level]).all():
            relied |= set(
                np.flatnonzero(np.bincount(state.stages[level].boxes.excluded_by + 1)[1:])
            )
        return max(map(constants.evidence, relied), key=EVIDENCE.index, default="proved")

    def blur(self) -> float:
        """How far below the best policy's risk even its own proof stays, because of rounding."""
        state, level, best = self.state, self.state.level, self.state.standing.best
        if self.prover is None or best is None or not self.proves(level):
            return 0.0
        point = state.archive.points[[best]]
        with state.meter.charging("oracle_seconds"):
            found = self.prover.enclose(level, self.prover.pack(point, point), state.method.map_out)
        blur = float(state.archive.risks[best, level] - found.low[0])
        # Next to a jump, rounding decides the side, and other policies may be far sharper.
        limit = np.sqrt(np.finfo(self.problem.space.dtype).eps) * 4 * max(abs(found.low[0]), 1)
        return blur if 0 < blur < limit < np.inf else 0.0

    def prepare(self, level: int, evaluations: float) -> None:
        """Find the constants that this level's bounds need, within so many evaluations."""
        state, constants = self.state, self.state.constants
        # An earlier level that no recent policy violates cannot prune, so it can wait.
        violated = state.archive.risks[-RECENT_ROWS:] > state.standing.ceilings
        needed = [j for j in range(level + 1) if j == level or violated[:, j].any()]
        missing = [j for j in needed if np.isnan(constants.values[j]) and not self.proves(j)]
        if not missing:
            return
        given = [rule.lipschitz for rule in self.problem.rulebook]
        if any(given[j] is None for j in missing):
            estimates = self._estimates(evaluations)
        for j in missing:
            constants.values[j] = estimates[j] if given[j] is None else given[j]
        state.watched = 0

    def _estimates(self, evaluations: float) -> np.ndarray:
        state = self.state
        if isinstance(self.problem.oracle, JaxOracle):
            with state.meter.charging("estimate_seconds"):
                return estimated_constants(self.problem, not state.method.as_printed)
        # A black box's evaluations are precious: they are charged, kept, and all paired up.
        archive = state.archive
        wanted = int(min(20 * self.problem.space.size, evaluations / 4, PAIRS))
        for _ in range(0, wanted, 4):
            if state.left().exhausted() or archive.count >= 2 * wanted:
                break
            state.evaluate(self.problem.space.sample(min(4, wanted), state.rng))
        if archive.count < 2:
            return np.full(len(self.problem.rulebook), np.nan)
        first, second = np.triu_indices(min(archive.count, PAIRS), 1)
        distances = lengths(archive.points[first] - archive.points[second])
        return INFLATION * pair_slopes(archive.risks[first], archive.risks[second], distances).max(
            0
        )

    def bound(self, boxes: Boxes, split: bool) -> Boxes:
        """Bound boxes for the current level, dropping those that a proof rules out.

        Unless they were just `split`, boxes that have an anchor keep it.
        """
        state, space, level = self.state, self.problem.space, self.state.level
        parents = boxes.anchor
        if self.prover and any(map(self.proves, [level, CONSTRAINTS, *range(level)])):
            boxes, parents = self._prove(boxes)
        else:
            fresh = split | (boxes.anchor == UNEVALUATED)
            anchor = boxes.anchor.copy()
            # In the paper the first centres only give bounds, if there is an initial policy.
            offered = split or not state.method.as_printed or state.standing.best is None
            anchor[fresh] = state.evaluate((boxes.lower / 2 + boxes.upper / 2)[fresh], offered)
            boxes = boxes._replace(anchor=anchor)
        known = parents != UNEVALUATED
        state.constants.watch(
            state.archive.points, state.archive.risks, boxes.anchor[known], parents[known]
        )
        sides = boxes.upper - boxes.lower
        side, share = cover.measured(sides, space.width)
        boxes = boxes._replace(side=side, share=share, status=np.full_like(boxes.status, READY))
        return self._by_constants(boxes, level, state.standing.ceilings)

    def _prove(self, boxes: Boxes) -> tuple[Boxes, np.ndarray]:
        state, level = self.state, self.state.level
        assert self.prover is not None
        ceilings, everywhere = state.standing.ceilings, np.ones(len(boxes.low), bool)
        relaxation = Relaxation(self.prover, boxes.lower, boxes.upper, ceilings[level])
        relaxation.low = boxes.proof.copy()
        state.meter.usage.enclosures += len(everywhere)
        with state.meter.charging("oracle_seconds"):
            if self.proves(level):
                relaxation.minimise(level, state.method.map_out)
            if self.proves(CONSTRAINTS):
                relaxation.restrict(CONSTRAINTS, 0.0, everywhere)
        relaxation.solve(everywhere)
        anchor, rows = boxes.anchor.copy(), np.flatnonzero(relaxation.open)
        anchor[rows] = state.evaluate(relaxation.points[rows])
        # An earlier level can only raise the bound if the relaxation's best point violates it.
        for j in range(level):
            violated = np.zeros_like(everywhere)
            violated[rows] = ~(state.archive.risks[anchor[rows], j] <= ceilings[j])
            if not (violated & relaxation.open).any() or not self.proves(j):
                continue
            with state.meter.charging("oracle_seconds"):
                relaxation.restrict(j, ceilings[j], violated)
            self.binding.add(j)
            relaxation.solve(violated)
        verdict = relaxation.verdict()
        kept = verdict.low < np.inf
        proved = boxes._replace(
            lower=verdict.lower,
            upper=verdict.upper,
            anchor=anchor,
            proof=verdict.low,
            high=verdict.high,
        )
        return proved.take(kept), boxes.anchor[kept]

    def _by_constants(self, boxes: Boxes, level: int, ceilings: np.ndarray) -> Boxes:
        """Add the Lipschitz bounds of every level up to this one that has a constant."""
        state = self.state
        constants, archive = state.constants, state.archive
        low, high = boxes.proof, boxes.high
        excluded_by = np.full_like(boxes.excluded_by, NOT_EXCLUDED)
        levels = np.flatnonzero(~np.isnan(constants.values[: level + 1]))
        if len(levels) and archive.count:
            points = archive.points[boxes.anchor]
            radius = lengths(np.maximum(points - boxes.lower, boxes.upper - points))
            if state.method.as_printed:
                radius = np.maximum(radius, np.sqrt(points.shape[1]) / 2 * boxes.side)
        for j in levels[::-1] if archive.count else []:
            risk = archive.risks[boxes.anchor, j]
            known = np.isfinite(risk) & (boxes.anchor != UNEVALUATED)
            risk = np.where(known, risk, 0)
            reach = np.where(
                known, constants.values[j] * radius + constants.noise * np.abs(risk), np.inf
            )
            if j < level:
                excluded_by[risk - reach > ceilings[j]] = j
                continue
            base = risk if state.method.thresholded else np.maximum(risk, state.thresholds[j])
            low, high = np.maximum(low, base - reach), risk + reach
        return boxes._replace(low=low, high=high, excluded_by=excluded_by)

    def watch(self) -> None:
        """Check new evaluations against older ones, and redo the bounds of raised constants."""
        state, archive = self.state, self.state.archive
        count, best = archive.count, state.standing.best
        if state.watched < count and not np.isnan(state.constants.values).all():
            new = np.arange(state.watched, count)
            each = min(count, max(WATCHED_PAIRS // len(new), 1))
            first = np.repeat(new, each + 2)
            second = state.rng.integers(0, count, (len(new), each + 2))
            # Steep slopes show between neighbours, and matter most around the incumbent.
            second[:, 0], second[:, 1] = np.maximum(new - 1, 0), best or 0
            state.constants.watch(archive.points, archive.risks, first, second.ravel())
            state.watched = count
        for level, stage in enumerate(state.stages):
            values = state.constants.values[: level + 1].copy()
            if values.tobytes() != stage.constants.tobytes():
                boxes = stage.boxes._replace(high=np.full_like(stage.boxes.high, np.inf))
                boxes = self._by_constants(boxes, level, stage.ceilings)
                state.stages[level] = Stage(boxes, stage.ceilings, -np.inf, values)
