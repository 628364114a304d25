"""What every kind of local search is given, and how it answers.

A search is a generator. It yields the policies that it wants evaluated, which may be none, and is
sent their outcomes. So its caller keeps the budget, and can stop between any two steps.
"""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb._common.types import Point, Points, Risks
from jaxrb._problem.batch import Outcome
from jaxrb._problem.space import PolicySpace

Moves = Generator[Points, list[Outcome], None]
NO_POLICIES = np.empty((0, 0))
# Trust radii, as shares of the box's sides.
FIRST_RADIUS, MAX_RADIUS = 0.2, 0.5


class Scalarisation(NamedTuple):
    """Minimise the weighted excesses over the targets, with some rules as limits.

    With one weight of 1 and limits above it, this is a level's epsilon-constraint problem.
    """

    targets: Float[np.ndarray, " rows"]
    weights: Float[np.ndarray, " rows"]
    """Infinite for a limit, and zero for a rule that does not count."""

    def with_constraints(self, count: int) -> "Scalarisation":
        """Then by constraint, each of which is a limit at zero."""
        return Scalarisation(
            np.append(self.targets, np.zeros(count)), np.append(self.weights, [np.inf] * count)
        )


class Task(NamedTuple):
    space: PolicySpace
    scalarisation: Scalarisation
    starts: Points
    """The most promising first."""
    start_count: int
    """How many. A search that takes more than one finds the others itself."""
    rng: np.random.Generator
    differentiating: Callable[[], AbstractContextManager[None]]
    """Wraps each gradient, for the caller's accounts."""
    count_model_step: Callable[[], None]
    neighbours: Callable[[Point, int], list[Outcome]]
    """Up to so many policies near this one that have been evaluated already."""
    screen: Callable[[Points], tuple[Risks, Float[np.ndarray, " n"]]]
    """Risks and the largest constraint of policies that need not be kept, while budget lasts."""
    is_late: Callable[[], bool]
    """Whether the time is up, so that a search should pause at once."""
    weighted_sum: Scalarisation | None = None
    """Of this rule and the lower ones. SQP's first steps try to satisfy them all at once."""
    is_polishing: bool = False
    """Whether the start is the best of a neighbourhood that has been searched already."""

    def to_cube(self, policies: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "*n d"]:
        return (policies - self.space.lower) / self.space.scale

    def from_cube(self, points: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "*n d"]:
        return self.space.rounded(self.space.lower + self.space.width * points)
