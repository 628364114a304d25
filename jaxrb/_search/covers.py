"""Each level's cover: the boxes that may still hold an optimal policy, and their least bound.

When an earlier level improves, a later ceiling may rise. A cover that was pruned under the lower
one is then dropped with all after it, and rebuilt from the last valid cover. That rule is what
makes interrupting and resuming safe.
"""

import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrb._problem.space import PolicySpace
from jaxrb._search.boxes import Boxes, joined, unbounded
from jaxrb._search.evaluator import Region
from jaxrb._search.incumbents import Incumbents


class PrunedCover(NamedTuple):
    """One level's boxes, which hold all policies with risks within `ceilings`."""

    boxes: Boxes
    ceilings: np.ndarray
    """Up to and including this level."""
    floor: float
    """The running lower certificate, as a risk, over the domain of the earlier ceilings."""
    constants: np.ndarray
    """Up to and including this level, the Lipschitz constants behind the bounds; NaN for none."""

    def least_bound(self, ceiling: float) -> float:
        return float(self.boxes.low.min(where=self.boxes.alive(ceiling), initial=ceiling))


class LowerBoundRule:
    """From the boxes' bounds to a certificate. The paper's never falls, and is never negative."""

    def floor(self, cover: PrunedCover, ceiling: float, threshold: float) -> float:
        return max(cover.least_bound(ceiling), cover.floor)

    def excess(self, above_threshold: float) -> float:
        return max(above_threshold, 0.0)


class ClassicalLowerBoundRule(LowerBoundRule):
    """That of classical best-first search: the least bound there is now, even a negative one."""

    def floor(self, cover: PrunedCover, ceiling: float, threshold: float) -> float:
        highs = cover.boxes.high[cover.boxes.alive(ceiling)]
        # Where every box satisfies the rule, even it sees that the excess is zero.
        is_satisfied = ceiling <= threshold and (highs <= ceiling).all()
        return ceiling if is_satisfied else cover.least_bound(ceiling)

    def excess(self, above_threshold: float) -> float:
        return above_threshold if above_threshold > -np.inf else 0.0


class Covers:
    """By level, as far down as the search has been."""

    def __init__(
        self, space: PolicySpace, searched: Region, incumbents: Incumbents, rule: LowerBoundRule
    ) -> None:
        self.rule, self._incumbents = rule, incumbents
        boxes = unbounded(*searched, space)
        self._first = PrunedCover(boxes, np.array([np.inf]), -np.inf, np.array([np.nan]))
        self._covers = [self._first]
        # What the last update saw, which spares the next one if none of it has been replaced.
        self._seen: list[object] = []

    def __getitem__(self, level: int) -> PrunedCover:
        return self._covers[level]

    def __iter__(self) -> Iterator[PrunedCover]:
        return iter(self._covers)

    def __len__(self) -> int:
        return len(self._covers)

    @property
    def boxes(self) -> Boxes:
        """Those of the current level."""
        return self[self._incumbents.level].boxes

    @property
    def is_empty(self) -> bool:
        """Whether it is proved that no policy is feasible."""
        return not len(self[0].boxes.low)

    def refinable(self) -> np.ndarray:
        """Boxes that may hold a better policy; once the rule is satisfied, the ambiguous ones."""
        level, boxes = self._incumbents.level, self.boxes
        reach = self._incumbents.reach[level]
        if self._incumbents.are_satisfied[level]:
            return boxes.alive(reach) & (boxes.high > reach)
        return boxes.alive(reach)

    def replace(self, rows: np.ndarray, *parts: Boxes) -> Boxes:
        """Put these in the rows' place. Returns other boxes, which a proof now rules out."""
        boxes = self.boxes
        kept = boxes.proof <= self._incumbents.reach[self._incumbents.level]
        pruned = boxes.take(~kept)
        kept[rows] = False
        self._set_boxes(boxes.replaced(kept, joined(parts)))
        return pruned

    def raise_proofs(self, chosen: np.ndarray, bound: float) -> None:
        """Give the marked boxes this proved bound. An infinite one drops them."""
        boxes, raised = self.boxes, np.where(chosen, bound, -np.inf)
        proof, low = np.maximum(boxes.proof, raised), np.maximum(boxes.low, raised)
        self._set_boxes(boxes._replace(proof=proof, low=low).take(proof < np.inf))

    def change_constants(self, level: int, boxes: Boxes, constants: np.ndarray) -> None:
        """Take the boxes as bounded with other constants. The old certificate no longer counts."""
        self._covers[level] = PrunedCover(boxes, self[level].ceilings, -np.inf, constants)

    def forget_bounds(self) -> None:
        """Bring every box back."""
        self._rebuild([self._first])

    def restore(self, covers: list[PrunedCover]) -> None:
        self._covers = covers

    def update(self) -> None:
        """Follow the incumbents' ceilings and level, and the boxes' bounds."""
        now = [self._incumbents.reach, *self._covers]
        if len(now) != len(self._seen) or not all(map(operator.is_, now, self._seen)):
            self._rebuild(self._covers)

    def _rebuild(self, earlier: list[PrunedCover]) -> None:
        incumbents, covers = self._incumbents, []
        reach = incumbents.reach
        for level, cover in enumerate(earlier):
            if (reach[: level + 1] > cover.ceilings).any():
                break
            covers.append(cover)
        for level in range(len(covers), incumbents.level + 1):
            last = covers[-1].boxes
            boxes = last.take(last.proof <= reach[level - 1]).for_next_level()
            unset = np.full(level + 1, np.nan)
            covers.append(PrunedCover(boxes, reach[: level + 1], -np.inf, unset))
        for level, cover in enumerate(covers):
            if level == incumbents.level or cover.floor == -np.inf:
                threshold = incumbents.thresholds[level] + 2 * incumbents.errors[level]
                floor = self.rule.floor(cover, reach[level], threshold)
                covers[level] = cover._replace(ceilings=reach[: level + 1], floor=floor)
        self._covers, self._seen = covers, [reach, *covers]

    def _set_boxes(self, boxes: Boxes) -> None:
        level = self._incumbents.level
        self._covers[level] = self[level]._replace(boxes=boxes)
