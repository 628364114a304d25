"""A batch of evaluations that may be cut short."""

import numpy as np


class Batch:
    """An oracle fills it in. `done` marks the rows that it finished."""

    def __init__(self, points: np.ndarray, rules: int) -> None:
        self.points = points
        self.risks = np.full((len(points), rules), np.nan)
        self.infeasibility = np.full(len(points), np.nan)
        self.done = np.zeros(len(points), bool)
        # The row that is being worked on, if the oracle can tell.
        self.current: int | None = None
