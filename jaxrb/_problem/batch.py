"""Evaluations: one with its details, and a batch that may be cut short."""

import math
from typing import NamedTuple

import numpy as np

# Larger batches keep no details.
DETAILED_ROWS = 256


class Outcome(NamedTuple):
    """All that an evaluation shows of one flat policy."""

    policy: np.ndarray
    risks: np.ndarray
    constraints: np.ndarray
    samples: dict[int, np.ndarray]
    """By rule, its violation in each scenario, if the oracle shows that."""

    @property
    def values(self) -> np.ndarray:
        """The risks, then the constraints."""
        return np.concatenate([self.risks, self.constraints])


class Unfinished(Exception):
    """The time is up, and the rest of a batch is given up. Nothing has failed."""


class Batch:
    """An oracle fills it in. `done` marks the rows that it finished."""

    def __init__(self, points: np.ndarray, rules: int) -> None:
        self.points = points
        self.risks = np.full((len(points), rules), np.nan)
        self.infeasibility = np.full(len(points), np.nan)
        self.done = np.zeros(len(points), bool)
        # Of the rows whose details came at no cost.
        self.outcomes: list[Outcome] = []
        # The row that is being worked on, if the oracle can tell.
        self.current: int | None = None
        # For an executor: the time until the deadline, and whether a search cannot do without it.
        self.seconds_left, self.is_needed = math.inf, False

    def keep(self, rows: np.ndarray, risks: np.ndarray) -> None:
        self.risks[rows] = risks
        self.done[rows] = True
