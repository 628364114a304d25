"""Bounding each box by constants of its own, after Sergeyev's (1995) local tuning.

Along each coordinate, a box's constant is the slope near its anchor, or a share of the steepest
slope anywhere. That share is whole for the box's first ancestors, and shrinks with its size.
"""

import numpy as np
from jaxtyping import Float

from jaxrb._lipschitz.constants import INFLATION, Constants, lengths
from jaxrb._lipschitz.local import LocalSlopes
from jaxrb._lipschitz.slopes import finite
from jaxrb._search.bounds.by_constants import ByConstants
from jaxrb._search.boxes import Boxes
from jaxrb._search.state import State

# A box whose sides are this share of the whole box's still gets the steepest slopes in full.
# Below that, they fall with this power of its size.
FULL_SIZE, POWER = 0.25, 3
# Local slopes already have a margin, which is what their plane leaves unexplained.
LOCAL_INFLATION = 1.1
# The best policy counts as a neighbour of boxes within so many of their radii.
NEAR_BEST = 2.0


class ByLocalConstants(ByConstants):
    # The first boxes' centres will be spread out anyway.
    samples_a_variable = 2

    def __init__(self, state: State, constants: Constants) -> None:
        super().__init__(state, constants)
        self._space = state.problem.space
        self._local = LocalSlopes(self._space.size, len(constants.values))
        self._steepest = np.zeros(self._local.slopes.shape[1:])
        # By level, how many evaluations its cover's bounds have seen.
        self._seen: dict[int, int] = {}

    def evidence(self, level: int) -> str:
        found = super().evidence(level)
        return "estimated" if found == "given" else found

    def slopes(self, boxes: Boxes, level: int) -> Float[np.ndarray, "boxes d"]:
        """In the unit cube."""
        archive, space = self.state.archive, self._space
        if len(self._local.slopes) < archive.count:
            self._local.update((archive.points - space.lower) / space.scale, archive.risks)
            self._steepest = self._local.slopes.max(axis=0, initial=0)
        if not len(self._local.slopes):
            return np.full(boxes.lower.shape, np.inf)
        shares = (boxes.upper - boxes.lower) / space.scale
        sizes = lengths(shares) / np.sqrt(np.count_nonzero(space.width) or 1)
        shared = np.minimum(sizes / FULL_SIZE, 1)[:, None] ** POWER * self._steepest[level]
        return np.fmax(
            LOCAL_INFLATION * self._local.slopes[boxes.anchor, level], INFLATION * shared
        )

    def _change(self, boxes: Boxes, level: int, by_constant: np.ndarray) -> np.ndarray:
        archive, scale, best = self.state.archive, self._space.scale, self.state.incumbents.best
        anchors = archive.points[boxes.anchor]
        sides = np.maximum(anchors - boxes.lower, boxes.upper - anchors) / scale
        with np.errstate(all="ignore"):
            change = np.vecdot(self.slopes(boxes, level), sides)
            if best is not None:
                radii = lengths((anchors - archive.points[best]) / scale) / lengths(sides)
                drop = np.abs(archive.risks[boxes.anchor, level] - archive.risks[best, level])
                change = np.maximum(
                    change, np.where(radii <= NEAR_BEST, finite(INFLATION * drop / radii), 0)
                )
        return np.fmin(change, by_constant)

    def _signature(self) -> np.ndarray:
        """Negative, so that a search with global constants takes none of these bounds."""
        values = super()._signature()
        return np.where(np.isnan(values), values, -values)

    def _is_stale(self, level: int) -> bool:
        count, values = self.state.archive.count, self.constants.values
        is_stale, self._seen[level] = self._seen.get(level) != count, count
        return is_stale and not np.isnan(values[: level + 1]).all()
