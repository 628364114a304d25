"""What every kind of local search is given, and how it answers.

A search is a generator. It yields the policies that it wants evaluated, which may be none, and is
sent their outcomes. So its caller keeps the budget, and can stop between any two steps.
"""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from jaxrb._problem.batch import Outcome
from jaxrb._problem.space import PolicySpace

Moves = Generator[np.ndarray, list[Outcome], None]
NO_POLICIES = np.empty((0, 0))
# Trust radii, as shares of the box's sides.
FIRST_RADIUS, MAX_RADIUS = 0.2, 0.5


class Scalarisation(NamedTuple):
    """By rule."""

    targets: np.ndarray
    weights: np.ndarray
    """Infinite for a limit, and zero for a rule that does not count."""

    def with_constraints(self, count: int) -> "Scalarisation":
        """Then by constraint, each of which is a limit at zero."""
        return Scalarisation(
            np.append(self.targets, np.zeros(count)), np.append(self.weights, [np.inf] * count)
        )

    def keys(self, risks: np.ndarray, infeasibility: np.ndarray) -> np.ndarray:
        """A row to sort each policy by. Lower rules break ties, which leads off a plateau."""
        keys = np.maximum(np.column_stack([infeasibility, risks - self.targets]), 0)
        keys[~(np.isfinite(keys).all(axis=1) & np.isfinite(risks).all(axis=1))] = np.inf
        return keys


class Task(NamedTuple):
    space: PolicySpace
    scalarisation: Scalarisation
    starts: np.ndarray
    """The most promising first."""
    start_count: int
    """How many. A search that takes more than one finds the others itself."""
    rng: np.random.Generator
    differentiating: Callable[[], AbstractContextManager[None]]
    """Wraps each gradient, for the caller's accounts."""
    count_model_step: Callable[[], None]
    neighbours: Callable[[np.ndarray, int], list[Outcome]]
    """Up to so many policies near this one that have been evaluated already."""
    screen: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    """Risks and the largest constraint of policies that need not be kept, while budget lasts."""
    is_late: Callable[[], bool]
    """Whether the time is up, so that a search should pause at once."""
    weighted_sum: Scalarisation | None = None
    """A more ambitious goal to try for first."""
    is_polishing: bool = False
    """Whether the start is the best of a neighbourhood that has been looked at for this goal."""

    def to_cube(self, policies: np.ndarray) -> np.ndarray:
        return (policies - self.space.lower) / self.space.scale

    def from_cube(self, points: np.ndarray) -> np.ndarray:
        return self.space.rounded(self.space.lower + self.space.width * points)
