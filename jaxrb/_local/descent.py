"""Which kind of local search a problem gets, and the compiled code that it needs."""

import functools
import math

import numpy as np

from jaxrb._common.types import Points
from jaxrb._local import (
    augmented_lagrangian,
    derivative_free,
    evolution,
    multistart,
    pattern_search,
)
from jaxrb._local.host_sqp import HostSQP
from jaxrb._local.lagrangian import WeightedGradient
from jaxrb._local.sqp.linearising import MAX_FORWARD_VARIABLES
from jaxrb._local.task import Moves, Task
from jaxrb._problem.caching import once_per_problem
from jaxrb._problem.oracle import Oracle
from jaxrb._problem.problem import Problem
from jaxrb._problem.simulator.derivatives import NoGradient
from jaxrb._problem.simulator.kernel import Compiling
from jaxrb._problem.simulator.oracle import JaxOracle
from jaxrb._problem.space import PolicySpace

# Starts in a wide search. Quadratic programs show within a few steps where each one leads.
WIDE_STARTS = 8
# With few variables, one search in so many is evolution.
EVOLVING = 4
# From so many variables on, a cheap oracle gets this population. With fewer, Hansen's will do, for
# which no batch has to be compiled.
MANY_VARIABLES, POPULATION = 12, 64


class Descent:
    def __init__(self, oracle: Oracle, space: PolicySpace) -> None:
        self.oracle, self.space = oracle, space
        # The oracle, if it has a program and something to differentiate it by.
        self._smooth = None if space.integers.all() else oracle.white_box
        # Why that is searched without gradients, once this is known.
        self.no_gradient = self._smooth.no_gradient if self._smooth else None
        self.has_warned = False

    @functools.cached_property
    def _kernels(self) -> HostSQP | WeightedGradient | None:
        if self._smooth is None or self.no_gradient:
            return None
        is_small = self.space.size <= MAX_FORWARD_VARIABLES
        if is_small and (model := self._smooth.for_forward_mode):
            return HostSQP(self._smooth, model, self.space)
        return WeightedGradient(self._smooth, self.space)

    @property
    def wide_starts(self) -> int:
        return WIDE_STARTS if isinstance(self._kernels, HostSQP) else 1

    def steps_at(self, number: int) -> bool:
        """Whether a level's search with this number should move only the integers."""
        return self.space.has_integers and number > 1 and number % EVOLVING == 1

    def evolves_at(self, number: int) -> bool:
        """Whether a level's search with this number, from 1, should be evolution."""
        is_large = self.space.size > (
            MAX_FORWARD_VARIABLES if self._kernels else derivative_free.MAX_VARIABLES
        )
        return number % (2 if is_large else EVOLVING) == 0

    def search(self, task: Task) -> Moves:
        """It holds the integers as they are in each start, unless nothing else can move."""
        if self.space.has_integers and not self.space.smooth_width.any():
            return (yield from pattern_search.search(task))
        try:
            if isinstance(self._kernels, HostSQP):
                return (yield from multistart.search(task, self._kernels))
            if self._kernels is not None:
                return (yield from augmented_lagrangian.search(task, self._kernels))
        except NoGradient as error:
            self._give_up_gradients(error)
        yield from derivative_free.search(task, self.oracle.workers)

    def evolve(self, task: Task) -> Moves:
        if self.oracle.is_cheap and self.space.size >= MANY_VARIABLES:
            return evolution.search(task, POPULATION)
        rounds = math.ceil((4 + 3 * math.log(self.space.size)) / self.oracle.workers)
        return evolution.search(task, rounds * self.oracle.workers)

    def start_compiling(self, everything: bool = True) -> list[Compiling]:
        """Everything, or only what nearly every search needs."""
        started = []
        try:
            if simulator := self.oracle.white_box:
                started.append(simulator.start_compiling_one())
            if self._kernels is not None:
                started += self._kernels.start_compiling(everything)
        except NoGradient as error:
            self._give_up_gradients(error)
        return started

    def warm_up(self) -> None:
        """The first run of compiled code takes many times as long as the next."""
        if simulator := self.oracle.white_box:
            (middle,) = simulator.outcomes(
                self.space.snap(self.space.lower / 2 + self.space.upper / 2)[None]
            )
            if isinstance(self._kernels, HostSQP):
                self._kernels.warm_up(middle)
            elif self._kernels is not None:
                self._kernels(middle.policy, np.zeros((3, self._kernels.rows)))

    def gradients(self, points: Points, rules: tuple[int, ...]) -> np.ndarray | None:
        """From the searches' code, one policy at a time. None if they have none."""
        if self._kernels is None:
            return None
        return np.array([self._kernels.gradients(x, rules) for x in points], self.space.dtype)

    def _give_up_gradients(self, error: NoGradient) -> None:
        self.no_gradient, self._kernels = str(error), None


@once_per_problem
def descent_of(problem: Problem) -> Descent:
    return Descent(problem.oracle, problem.space)


def gradients_by_search(
    oracle: JaxOracle, points: Points, rules: tuple[int, ...]
) -> np.ndarray | None:
    """So that `Problem.gradients` needs no code of its own after `compile`."""
    return Descent(oracle, oracle.simulation.signature.space).gradients(points, rules)
