"""The calls by which a search gets its bounds, and what their results claim of sampled policies."""

from typing import NamedTuple

import numpy as np

from jaxrb._proofs import running
from jaxrb._proofs.cutting_planes import bound_by_cuts, is_worth_cutting
from jaxrb._proofs.function import Encloser
from jaxrb._proofs.preparation import CONSTRAINTS
from jaxrb._proofs.prover import Prover
from jaxrb._proofs.relaxation import Criterion, Relaxation

__all__ = ["CONSTRAINTS", "Engine", "Relaxed", "counted", "faults"]


class Relaxed(NamedTuple):
    floors: np.ndarray
    """(boxes, goals)"""
    lower: np.ndarray
    upper: np.ndarray
    low: np.ndarray


class Engine:
    """Prepares a problem afresh. `ceilings` are by rule, and the first is the objective's."""

    def __init__(self, problem, in_logarithms=False):
        self.prover = Prover(problem.oracle, problem.space, in_logarithms)
        self.dtype, self.coordinates = self.prover.dtype, self.prover.coordinates

    def function(self, rule):
        self.prover.require([rule], progress=False)
        return self.prover.functions[rule]

    def _goals(self, ceilings):
        return {
            rule: Criterion(Encloser(self.function(rule)), float(top))
            for rule, top in ceilings.items()
        }

    def relax(self, ceilings, lower, upper, guesses=None):
        """As in a search, each limit joins after a solve without it."""
        guesses = lower / 2 + upper / 2 if guesses is None else guesses
        of, policies = self.coordinates.of, self.coordinates.policies
        boxes = of(lower, -1), of(upper, 1), of(guesses)
        relaxation = Relaxation(self._goals(ceilings), *boxes, self.dtype)
        for rule in ceilings:
            relaxation.include(rule)
            relaxation.solve()
        found, floors = relaxation.contract(), [relaxation.floors[rule] for rule in ceilings]
        return Relaxed(
            np.stack(floors, 1), policies(found.lower, -1), policies(found.upper, 1), found.low
        )

    def cut(self, ceilings, lower, upper, start=None, tolerance=0.0):
        """The bound of one box by cutting planes."""
        if not is_worth_cutting(self.function(next(iter(ceilings)))):
            return -np.inf
        of = self.coordinates.of
        box = running.packed(of(lower[None], -1), of(upper[None], 1), self.dtype)
        start = box[0, 2] if start is None else of(start)
        options = {"enough": -np.inf, "tolerance": tolerance}
        return bound_by_cuts(self._goals(ceilings), box, start, **options).bound


def counted(values, ceilings):
    """Where values (..., goals) are finite and within their ceilings."""
    return (np.isfinite(values) & (values <= np.array(list(ceilings), float))).all(-1)


def faults(found, ceilings, points, values):
    """By claim, the (boxes, points) whose values (boxes, points, goals) contradict it."""
    counts = counted(values, ceilings.values())
    inside = ((found.lower[:, None] <= points) & (points <= found.upper[:, None])).all(2)
    # Written so that a NaN in a bound is wrong.
    return {
        "floor": (np.isfinite(values) & ~(found.floors[:, None] <= values)).any(2),
        "relaxed bound": counts & ~(found.low[:, None] <= values[..., 0]),
        "contracted box": counts & ~inside,
    }
