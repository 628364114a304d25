"""The arguments of `solve` once they are checked, and a search that is put together from them."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxrb._lipschitz.constants import Constants
from jaxrb._problem.problem import Problem
from jaxrb._proofs.preparation import CONSTRAINTS
from jaxrb._proofs.prover import prover_of
from jaxrb._results.result import Result
from jaxrb._search.bounds.box_bounds import BoxBounds, NoBounds
from jaxrb._search.bounds.proof_watch import ProofWatch
from jaxrb._search.budget import Amounts, Budget
from jaxrb._search.evaluator import Region
from jaxrb._search.incumbents import Ties
from jaxrb._search.loop import Search
from jaxrb._solve.methods import Method


@dataclass(frozen=True, kw_only=True)
class Options:
    """A resumed search's region, seed and confidence are already those of its result."""

    parts: Method
    bounds: str
    budget: Budget
    per_level: Budget
    tolerance: float | None
    confidence: float | None
    region: Region | None
    max_boxes: int
    seed: int
    patience: float
    """The seconds after which an executor is given up."""
    callback: Callable[[Result], object] | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None
    checkpoint_seconds: float

    def ties(self, problem: Problem) -> Ties:
        # The last rule has no lower one to give anything up for.
        slack = np.array([*(rule.slack for rule in problem.rulebook.rules[:-1]), 0.0])
        rounding = self.parts.tie_ulps * float(np.finfo(problem.space.dtype).eps)
        return Ties(slack, rounding, self.tolerance)

    def search(
        self, parts: Method, constants: Constants, watch: ProofWatch, budget: Amounts
    ) -> tuple[Search, BoxBounds]:
        state = watch.state
        proves = parts.bounds is not NoBounds and self._proves(state.problem)
        proofs = parts.proofs(state, watch, self.progress) if proves else None
        bounds = parts.bounds(state, parts.constants(state, constants), watch, proofs)
        selection = parts.selection(bounds, self.max_boxes)
        schedule = parts.schedule(state, budget, self.per_level.amounts())
        return Search(state, bounds, selection, parts.proposals(state), schedule), bounds

    def _proves(self, problem: Problem) -> bool:
        """Where proofs are demanded, refuse what cannot be proved."""
        if self.bounds == "proved":
            constraints = [] if problem.constraints is None else [CONSTRAINTS]
            prover_of(problem).require([*problem.oracle.rules, *constraints], self.progress)
            return True
        is_wanted = self.bounds == "auto" and self.parts.proves_by_default
        return is_wanted and problem.oracle.white_box is not None
