"""Choosing boxes without trusting their constants, as DIRECT does (Jones and others, 1993).

A box gets its turn if its bound is the lowest under some constant, however large. That includes
one of the largest boxes, even if it was pruned, so in the end every place is looked at.
"""

import numpy as np

from jaxrb._lipschitz.constants import lengths
from jaxrb._search.bounds.by_local_constants import ByLocalConstants
from jaxrb._search.boxes import READY, Boxes
from jaxrb._search.selection.choosing import LowestInBatches

# Beside those, the boxes that hold the gap open are split: this share of them, or so many.
SHARE_OF_LOWEST, FEWEST_LOWEST = 1 / 4, 2
# Every axis keeps this weight against the steepest one.
LEAST_WEIGHT = 0.25


class PotentiallyOptimal(LowestInBatches):
    def _choose(self, splittable: np.ndarray, count: int) -> np.ndarray:
        state, boxes = self.state, self.state.covers.boxes
        risks = state.archive.risks[boxes.anchor, state.level]
        risks = np.where(np.isfinite(risks) & (boxes.excluded_by < 0), risks, np.inf)
        sizes = lengths((boxes.upper - boxes.lower) / state.problem.space.scale)
        rows = np.flatnonzero((boxes.status == READY) & (sizes > 0))
        hull = rows[lower_hull(sizes[rows], risks[rows], state.incumbents.least[state.level])]
        # A black box is paid for by the evaluation, so its batches are small.
        wanted = max(
            int(SHARE_OF_LOWEST * splittable.sum()), FEWEST_LOWEST, state.problem.oracle.workers
        )
        splittable[hull] = False
        lowest = super()._choose(splittable, min(wanted, max(count - len(hull), count // 2)))
        return np.concatenate([lowest, hull])[:count]

    def _scores(self, boxes: Boxes) -> np.ndarray:
        constants = self.bounds.by_constants
        assert isinstance(constants, ByLocalConstants)
        slopes = constants.slopes(boxes, self.state.level)
        with np.errstate(all="ignore"):
            weights = np.nan_to_num(slopes / slopes.max(axis=1, keepdims=True), nan=1)
        return (
            np.maximum(weights, LEAST_WEIGHT)
            * (boxes.upper - boxes.lower)
            / self.state.problem.space.scale
        )


def lower_hull(sizes: np.ndarray, risks: np.ndarray, best: float) -> np.ndarray:
    """The rows for which `risk - constant * size` is least, and below `best`, for some constant.

    The largest comes first. Sizes within a factor of the root of two count as one.
    """
    classes = np.round(2 * np.log2(sizes))
    order = np.lexsort((risks, -classes))
    rest = order[np.unique(-classes[order], return_index=True)[1]]
    rows = rest[:1].tolist()
    while rows:
        rest = rest[(risks[rest] < risks[rows[-1]]) & (sizes[rest] < sizes[rows[-1]])]
        if not len(rest):
            break
        constants = (risks[rows[-1]] - risks[rest]) / (sizes[rows[-1]] - sizes[rest])
        row, constant = rest[constants.argmax()], constants.max()
        if not risks[row] - constant * sizes[row] < best:
            break
        rows.append(row)
    return np.array(rows, int)
