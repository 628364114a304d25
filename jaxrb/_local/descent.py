"""Which kind of local search a problem gets, and the compiled code that it needs."""

import functools
import math
from concurrent.futures import Future
from typing import Any

import numpy as np

from jaxrb._local import augmented_lagrangian, derivative_free, evolution, pattern_search, sqp
from jaxrb._local.lagrangian import WeightedGradient
from jaxrb._local.linearising import Lineariser
from jaxrb._local.quadratic_program import optimize
from jaxrb._local.task import Moves, Task
from jaxrb._problem.black_box.oracle import BlackBoxOracle
from jaxrb._problem.simulator.derivatives import NoGradient, for_forward_mode
from jaxrb._problem.simulator.oracle import JaxOracle
from jaxrb._problem.space import PolicySpace

# With more variables, a quadratic program and forward differentiation cost too much.
MAX_SQP_VARIABLES = 128
# Starts in a wide search. Quadratic programs show within a few steps where each one leads.
WIDE_STARTS = 8
# With few variables, one search in so many is evolution. A JAX simulator gets this population.
EVOLVING, POPULATION = 4, 64


class Descent:
    def __init__(self, oracle: JaxOracle | BlackBoxOracle, space: PolicySpace) -> None:
        self.oracle, self.space = oracle, space
        # Why a JAX simulator is searched without gradients, once that is known.
        wants_gradient = isinstance(oracle, JaxOracle) and not space.integers.all()
        self.no_gradient = getattr(oracle, "no_gradient", None) if wants_gradient else None
        self.has_warned = False

    @functools.cached_property
    def _kernels(self) -> Lineariser | WeightedGradient | None:
        if not isinstance(self.oracle, JaxOracle) or self.no_gradient or self.space.integers.all():
            return None
        is_small = self.space.size <= MAX_SQP_VARIABLES
        if is_small and (model := for_forward_mode(self.oracle.for_gradients)):
            return Lineariser(self.oracle, model, self.space)
        return WeightedGradient(self.oracle, self.space)

    @property
    def wide_starts(self) -> int:
        return WIDE_STARTS if isinstance(self._kernels, Lineariser) else 1

    def steps_at(self, number: int) -> bool:
        """Whether a level's search with this number should move only the integers."""
        return self.space.has_integers and number > 1 and number % EVOLVING == 1

    def evolves_at(self, number: int) -> bool:
        """Whether a level's search with this number, from 1, should be evolution."""
        is_large = self.space.size > (
            MAX_SQP_VARIABLES if self._kernels else derivative_free.MAX_VARIABLES
        )
        return number % (2 if is_large else EVOLVING) == 0

    def search(self, task: Task) -> Moves:
        """It holds the integers as they are in each start, unless nothing else can move."""
        if self.space.has_integers and not self.space.smooth_width.any():
            return (yield from pattern_search.search(task))
        try:
            if isinstance(self._kernels, Lineariser):
                return (yield from sqp.search(task, self._kernels))
            if self._kernels is not None:
                return (yield from augmented_lagrangian.search(task, self._kernels))
        except NoGradient as error:
            self._give_up_gradients(error)
        yield from derivative_free.search(task, self._workers)

    def evolve(self, task: Task) -> Moves:
        if isinstance(self.oracle, JaxOracle):
            return evolution.search(task, POPULATION)
        rounds = math.ceil((4 + 3 * math.log(self.space.size)) / self._workers)
        return evolution.search(task, rounds * self._workers)

    @property
    def _workers(self) -> int:
        return self.oracle.workers if isinstance(self.oracle, BlackBoxOracle) else 1

    def start_compiling(self, everything: bool = True) -> list[Future[Any]]:
        """Everything, or only what nearly every search needs."""
        started = []
        try:
            if isinstance(self.oracle, JaxOracle):
                started.append(self.oracle.start_compiling_one())
            if self._kernels is not None:
                started += self._kernels.start_compiling(everything)
        except NoGradient as error:
            self._give_up_gradients(error)
        optimize()
        return started

    def warm_up(self) -> None:
        """The first run of compiled code takes many times as long as the next."""
        if isinstance(self.oracle, JaxOracle):
            (middle,) = self.oracle.outcomes(
                self.space.snap(self.space.lower / 2 + self.space.upper / 2)[None]
            )
            if isinstance(self._kernels, Lineariser):
                self._kernels(middle, self.oracle.rules, {})
            elif self._kernels is not None:
                self._kernels(middle.policy, np.zeros((3, self._kernels.rows)))

    def gradients(self, points: np.ndarray, rules: tuple[int, ...]) -> np.ndarray:
        """As the oracle's, but from the searches' code if there is any, one policy at a time."""
        assert isinstance(self.oracle, JaxOracle)
        if self._kernels is None:
            return self.oracle.gradients(points, rules)
        return np.array([self._kernels.gradients(x, rules) for x in points], self.space.dtype)

    def _give_up_gradients(self, error: NoGradient) -> None:
        self.no_gradient, self._kernels = str(error), None
