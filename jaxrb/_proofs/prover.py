"""A problem's functions, each prepared for proofs when it is first needed."""

import functools
import math
import time
from collections.abc import Generator, Iterable

import numpy as np

from jaxrb._common.checks import InputError
from jaxrb._problem.caching import once_per_problem
from jaxrb._problem.problem import Problem
from jaxrb._problem.simulator.oracle import JaxOracle
from jaxrb._problem.space import PolicySpace
from jaxrb._proofs.function import Function
from jaxrb._proofs.kernels import loading
from jaxrb._proofs.linear_program import highs
from jaxrb._proofs.logarithms import LogCoordinates
from jaxrb._proofs.preparation import CONSTRAINTS, finished, prepare
from jaxrb._proofs.refusals import Refusal
from jaxrb._proofs.signomials import positive_axes
from jaxrb._proofs.tails import EXACTLY, tail_of
from jaxrb._proofs.tape import Tape


class Prover:
    """In logarithms, only the sign of the constraints' function is that of the largest one."""

    def __init__(self, oracle: JaxOracle, space: PolicySpace, in_logarithms: bool = False) -> None:
        self.oracle, self.space, self.in_logarithms = oracle, space, in_logarithms
        # What its functions take, and the precision of that.
        self.coordinates = LogCoordinates(positive_axes(space.lower, space.upper) & in_logarithms)
        self.dtype = np.dtype(float) if in_logarithms else space.dtype
        self.functions: dict[int, Function] = {}
        self.refusals: dict[int, Refusal] = {}
        self._under_way: dict[int, Generator[None, None, Tape | Refusal]] = {}

    @functools.cached_property
    def logarithmic(self) -> "Prover":
        return Prover(self.oracle, self.space, in_logarithms=True)

    def prepare(self, rule: int, seconds: float = math.inf, progress: bool | None = None) -> bool:
        """Work on a rule's tape for about so long. True once it is in `functions` or `refusals`."""
        if rule in self.functions or rule in self.refusals:
            return True
        loading.start_loading()
        model, never_negative = self.oracle.model, (self.space.lower >= 0) & ~self.coordinates.axes
        measure = None if rule == CONSTRAINTS else self.oracle.simulation.measures[rule]
        tail = tail_of(measure, self.space.dtype)
        # An exception ends a generator, so it is only put back if there was none.
        work = self._under_way.pop(rule, None) or prepare(
            model, rule, tail is None, self.space, self.in_logarithms
        )
        if (found := finished(work, time.perf_counter() + seconds, self.oracle.x64)) is None:
            self._under_way[rule] = work
            return False
        if isinstance(found, Refusal):
            self.refusals[rule] = found
            return True
        loading.kernels(progress)
        count, largest = model.scenario_count, float(np.finfo(self.space.dtype).max)
        if found.code.scenario_start == found.code.measure_start:
            # The oracle may still add up the equal violations.
            largest /= len(tail.weights) if tail else 1
            count, tail = 1, tail and tail.of_equal_samples()
        eps = float(np.finfo(self.space.dtype).eps)
        self.functions[rule] = Function(found, tail or EXACTLY, count, never_negative, largest, eps)
        return True

    @staticmethod
    def load(progress: bool | None) -> None:
        """All that a first proof would wait for."""
        loading.kernels(progress)
        highs()

    def require(self, rules: Iterable[int], progress: bool | None = None) -> None:
        for rule in rules:
            self.prepare(rule, progress=progress)
            if rule in self.refusals:
                where = (
                    "the constraints use"
                    if rule == CONSTRAINTS
                    else f"rule {self.oracle.simulation.signature.rules[rule].name!r} uses"
                )
                raise InputError(
                    f"cannot prove bounds: {where} {self.refusals[rule]}. "
                    'bounds="auto" falls back to Lipschitz bounds there'
                )


@once_per_problem
def prover_of(problem: Problem) -> Prover:
    return Prover(problem.simulator('bounds="proved"'), problem.space)
