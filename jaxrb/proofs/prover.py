"""A problem's functions, each prepared for proofs when it is first needed."""

import math
import time
from collections.abc import Generator, Iterable
from typing import Any

import jax
import numpy as np

from jaxrb.checks import InputError
from jaxrb.measures import VaR
from jaxrb.oracle.kernel import compilations
from jaxrb.problem import Problem
from jaxrb.proofs import running
from jaxrb.proofs.function import EXACTLY, Function, Tail
from jaxrb.proofs.kernels import loading
from jaxrb.proofs.obstacles import Refusal
from jaxrb.proofs.preparation import CONSTRAINTS, prepare
from jaxrb.proofs.tape import Tape


class Prover:
    def __init__(self, problem: Problem) -> None:
        self.oracle, self.space = problem.simulator('bounds="proved"'), problem.space
        self.rules = problem.rulebook.rules
        self.functions: dict[int, Function] = {}
        self.refusals: dict[int, Refusal] = {}
        self._under_way: dict[int, Generator[None, None, Tape | Refusal]] = {}

    @classmethod
    def of(cls, problem: Problem) -> "Prover":
        if cls not in problem.memo:
            problem.memo[cls] = cls(problem)
        return problem.memo[cls]

    def prepare(self, rule: int, seconds: float = math.inf, progress: bool | None = None) -> bool:
        """Work on a rule's tape for about so long. True once it is in `functions` or `refusals`."""
        if rule in self.functions or rule in self.refusals:
            return True
        model, never_negative = self.oracle.model, self.space.lower >= 0
        loaded, tail = loading.start_loading(), self._tail(rule)
        # An exception ends a generator, so it is only put back if there was none.
        work = self._under_way.pop(rule, None) or prepare(
            model, rule, tail is None, self.space.dtype, never_negative
        )
        deadline = time.perf_counter() + seconds
        try:
            while True:
                # Some rules trace code, which must get the program's own types.
                with jax.enable_x64(self.oracle.x64):
                    next(work)
                if time.perf_counter() > deadline:
                    self._under_way[rule] = work
                    return False
        except StopIteration as end:
            found = end.value
        if isinstance(found, Refusal):
            self.refusals[rule] = found
            return True
        if not loaded.done():
            with compilations.timed():
                loading.kernels(progress)
        count, largest = model.scenario_count, float(np.finfo(self.space.dtype).max)
        if found.code.scenario_start == found.code.measure_start:
            # The oracle may still add up the equal violations.
            largest /= len(tail.weights) if tail else 1
            count, tail = 1, tail and tail._replace(weights=np.ones(1))
        self.functions[rule] = Function(found, tail or EXACTLY, count, never_negative, largest)
        return True

    def _tail(self, rule: int) -> Tail | None:
        """None if the measure itself has to be enclosed."""
        measure = None if rule == CONSTRAINTS else self.oracle.simulation.measures[rule]
        if measure is None:
            return EXACTLY
        if type(measure.given) is VaR:
            rank = measure.given.rank(measure.count)
            return Tail(np.eye(1, rank, rank - 1)[0], 0.0, 0.0)
        if measure.dual_weights is None:
            return None
        terms, limits = len(measure.dual_weights), np.finfo(self.space.dtype)
        if terms == 1 and type(measure.given).__module__ == VaR.__module__:
            return EXACTLY
        rounding = math.expm1((terms + 4) * (float(limits.eps) + 2.0**-52) / 2)
        return Tail(measure.dual_weights, rounding, 4 * terms * float(limits.tiny))

    def require(self, rules: Iterable[int], progress: bool | None = None) -> None:
        for rule in rules:
            self.prepare(rule, progress=progress)
            if rule in self.refusals:
                where = (
                    "the constraints use"
                    if rule == CONSTRAINTS
                    else f"rule {self.rules[rule].name!r} uses"
                )
                raise InputError(
                    f"cannot prove bounds: {where} {self.refusals[rule]}. "
                    'bounds="auto" falls back to Lipschitz bounds there'
                )


def enclose(problem: Problem, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """Proved lower and upper bounds, each (n, rules), of the risks over n boxes, each (n, d).

    They are infinite where a risk may not be a number.

    >>> import jaxrb as rb
    >>> problem = rb.Problem(lambda x, _: x[0] ** 2, rb.Rulebook([rb.Rule("size")]),
    ...                      lower=[-3.0], upper=[3.0])
    >>> low, high = rb.enclose(problem, [[-1.0]], [[2.0]])
    >>> bool(low[0, 0] == 0 and 4 <= high[0, 0] < 4.001)
    True
    """
    prover, rules = Prover.of(problem), range(len(problem.rulebook))
    boxes = running.packed(*problem.space.boxes(lower, upper), problem.space.dtype)
    prover.require(rules)
    lows, highs = zip(*(prover.functions[rule].both_sides(boxes) for rule in rules), strict=True)
    return np.stack(lows, axis=1), np.stack(highs, axis=1)
