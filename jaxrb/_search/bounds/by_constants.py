"""Bounding boxes by Lipschitz constants: finding the constants, using them and watching them."""

import numpy as np

from jaxrb._lipschitz.constants import INFLATION, Constants, lengths
from jaxrb._lipschitz.slopes import PAIRS, estimate_of, pair_slopes
from jaxrb._search.boxes import HALF, NOT_EXCLUDED, UNEVALUATED, Boxes
from jaxrb._search.state import State

# A batch of evaluations is checked against all earlier ones, up to about this many pairs. A black
# box is slow enough to make more of them worthwhile.
WATCHED_PAIRS, WATCHED_PAIRS_OF_BLACK_BOX = 2**8, 2**16


class ByConstants:
    uses_gradients, samples_a_variable = True, 20

    def __init__(self, state: State, constants: Constants) -> None:
        self.state, self.constants = state, constants
        # How many evaluations the watch has seen, and whether a black box has been sampled.
        self._watched, self._is_sampled = state.archive.count, not np.isnan(constants.values).all()

    def find(self, levels: list[int], evaluations: float) -> None:
        """Take these levels' given constants, or estimate them with some of the evaluations."""
        given = [rule.lipschitz for rule in self.state.problem.rulebook]
        if any(given[level] is None for level in levels):
            is_white_box = self.state.problem.oracle.white_box is not None
            estimates = (
                self._from_simulator() if is_white_box else self._from_black_box(evaluations)
            )
        for level in levels:
            self.constants.values[level] = (
                estimates[level] if given[level] is None else given[level]
            )
        self._watched = 0

    def _from_black_box(self, evaluations: float) -> np.ndarray:
        """Its evaluations are precious: they are charged, kept, and all paired up."""
        state, space, archive = self.state, self.state.problem.space, self.state.archive
        wanted = (
            0
            if self._is_sampled
            else int(min(self.samples_a_variable * space.size, evaluations / 4, PAIRS))
        )
        while wanted > 0 and not state.allowance.left().exhausted():
            count, start = int(min(wanted, state.allowance.affordable())), state.meter.spent()
            state.evaluator.evaluate(space.sample(count, state.rng))
            state.allowance.note_batch(count, start)
            wanted -= count
        if archive.count < 2:
            return np.full(len(state.incumbents.thresholds), np.nan)
        self._is_sampled = True
        first, second = archive.count - 1 - np.array(np.triu_indices(min(archive.count, PAIRS), 1))
        distances = lengths(archive.points[first] - archive.points[second])
        return INFLATION * pair_slopes(archive.risks[first], archive.risks[second], distances).max(
            0
        )

    def _from_simulator(self) -> np.ndarray:
        state = self.state
        estimate = estimate_of(state.problem, self.uses_gradients)
        allowed = state.allowance.left().seconds / 4
        if allowed == np.inf:
            with state.meter.charging("estimate_seconds"):
                return estimate.extend()
        # Against a deadline it is work like any other, and fewer samples may have to do.
        start, count, done = state.meter.spent().seconds, 2, 0
        while True:
            with state.meter.charging("oracle_seconds"):
                constants = estimate.extend(count)
            done, used = done + count, state.meter.spent().seconds - start
            if estimate.is_complete or used * (1 + 2 / done) >= allowed:
                return constants
            # Two sizes of batch only, since each one is compiled.
            count = PAIRS if used * (1 + PAIRS / done) < allowed else 2

    def anchored(self, boxes: Boxes) -> Boxes:
        """With an evaluation at the centre of each, unless it has one from an earlier level."""
        anchor, fresh = boxes.anchor.copy(), (boxes.status == HALF) | (boxes.anchor == UNEVALUATED)
        centres = (boxes.lower / 2 + boxes.upper / 2)[fresh]
        anchor[fresh] = self.state.evaluator.evaluate(centres, self._are_candidates(boxes))
        return boxes._replace(anchor=anchor)

    def bounded(self, boxes: Boxes, level: int, ceilings: np.ndarray) -> Boxes:
        """The boxes with the Lipschitz bounds of every level up to this one that has a constant."""
        archive, values = self.state.archive, self.constants.values[: level + 1]
        low, high = boxes.proof, boxes.high
        excluded_by = np.full_like(boxes.excluded_by, NOT_EXCLUDED)
        levels = np.flatnonzero((values > 0) | ((values == 0) & self._trusts_zero()[: level + 1]))
        if not len(levels) or not archive.count:
            return boxes._replace(low=low, excluded_by=excluded_by)
        radius = self._radius(boxes, archive.points[boxes.anchor])
        for j in levels[::-1]:
            risk = archive.risks[boxes.anchor, j]
            known = np.isfinite(risk) & (boxes.anchor != UNEVALUATED)
            risk = np.where(known, risk, 0)
            change = self._change(boxes, j, values[j] * radius)
            reach = np.where(known, change + self.constants.noise * np.abs(risk), np.inf)
            if j < level:
                excluded_by[risk - reach > ceilings[j]] = j
            else:
                low, high = np.maximum(low, self._base(risk, j) - reach), risk + reach
        return boxes._replace(low=low, high=high, excluded_by=excluded_by)

    def evidence(self, level: int) -> str:
        return self.constants.evidence(level)

    def _change(self, boxes: Boxes, level: int, by_constant: np.ndarray) -> np.ndarray:
        """The most that a risk differs from that of each box's anchor."""
        return by_constant

    def _are_candidates(self, boxes: Boxes) -> bool:
        return True

    def _trusts_zero(self) -> np.ndarray:
        """An estimate of zero only says that no slope has been seen yet, so it closes no gap."""
        return np.array(self.constants.given) | (not self.state.problem.space.width.any())

    def _radius(self, boxes: Boxes, anchors: np.ndarray) -> np.ndarray:
        return lengths(np.maximum(anchors - boxes.lower, boxes.upper - anchors))

    def _base(self, risk: np.ndarray, level: int) -> np.ndarray:
        return risk

    def watch(self) -> None:
        """Check new evaluations against older ones, and redo the bounds of changed constants."""
        state, archive, constants = self.state, self.state.archive, self.constants
        if self._watched < archive.count and not np.isnan(constants.values).all():
            constants.watch(archive.points, archive.risks, *self._pairs())
            self._watched = archive.count
        for level, cover in enumerate(state.covers):
            values = self._signature()[: level + 1]
            if values.tobytes() != cover.constants.tobytes() or self._is_stale(level):
                boxes = cover.boxes._replace(high=np.full_like(cover.boxes.high, np.inf))
                boxes = self.bounded(boxes, level, cover.ceilings)
                state.covers.change_constants(level, boxes, values)

    def _signature(self) -> np.ndarray:
        """What a cover notes of the constants behind its bounds."""
        return self.constants.values.copy()

    def _is_stale(self, level: int) -> bool:
        """Whether its cover needs new bounds, although those are the same."""
        return False

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        state, count = self.state, self.state.archive.count
        new = np.arange(self._watched, count)
        is_cheap = state.problem.oracle.is_cheap
        each = (WATCHED_PAIRS if is_cheap else WATCHED_PAIRS_OF_BLACK_BOX) // len(new)
        if count <= each:
            return np.repeat(new, count), np.tile(np.arange(count), len(new))
        others = state.rng.integers(0, count, (len(new), each + 2))
        # Steep slopes show between neighbours, and matter most around the incumbent.
        others[:, 0], others[:, 1] = np.maximum(new - 1, 0), state.incumbents.best or 0
        return np.repeat(new, each + 2), others.ravel()


class ByPapersConstants(ByConstants):
    """Estimates from pairs alone, believed even if zero, and the radius of the enclosing cube."""

    uses_gradients = False

    def _are_candidates(self, boxes: Boxes) -> bool:
        """The first centres only give bounds, if there is an initial policy."""
        # Between whole numbers, no later centre could stand in for one of them.
        is_needed = self.state.incumbents.best is None or self.state.problem.space.has_integers
        return is_needed or bool((boxes.status == HALF).any())

    def _trusts_zero(self) -> np.ndarray:
        return np.ones(len(self.constants.given), bool)

    def _radius(self, boxes: Boxes, anchors: np.ndarray) -> np.ndarray:
        return np.maximum(
            super()._radius(boxes, anchors), np.sqrt(anchors.shape[1]) / 2 * boxes.side
        )


class ByClassicalConstants(ByPapersConstants):
    """It bounds the excess itself, which is flat below the threshold."""

    def _base(self, risk: np.ndarray, level: int) -> np.ndarray:
        return np.maximum(risk, self.state.incumbents.thresholds[level])
