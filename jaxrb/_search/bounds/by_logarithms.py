"""Bounding boxes a second time, in the logarithms of the positive variables, while that pays."""

import collections

import numpy as np

from jaxrb._proofs.codes import LANES
from jaxrb._proofs.function import Throttle
from jaxrb._proofs.preparation import CONSTRAINTS
from jaxrb._proofs.prover import prover_of
from jaxrb._proofs.relaxation import Contraction, Relaxation
from jaxrb._search.bounds.by_cuts import ByCuts
from jaxrb._search.bounds.criteria import Criteria
from jaxrb._search.bounds.proof_watch import ProofWatch
from jaxrb._search.state import State


class ByLogarithms:
    def __init__(self, state: State, watch: ProofWatch) -> None:
        self.state, self._plain = state, prover_of(state.problem)
        self._prover = self._plain.logarithmic
        self._coordinates = self._plain.logarithmic.coordinates
        self._criteria = Criteria(state, self._prover)
        self.cuts = ByCuts(state, watch, self._criteria)
        self._throttles: dict[int, Throttle] = collections.defaultdict(
            lambda: Throttle(least_gain=0.1, trials=1 / 32)
        )

    def _formulas(self) -> list[int]:
        """Those of the level's functions that are worth taking in logarithms."""
        functions, rules = self._plain.functions, range(CONSTRAINTS, self.state.level + 1)
        if not (self._coordinates.axes & (self.state.problem.space.width > 0)).any():
            return []
        tapes = {rule: functions[rule].tape for rule in rules if rule in functions}
        formulas = {rule: tape for rule, tape in tapes.items() if tape.is_formula}
        return list(formulas) if any(tape.has_powers for tape in formulas.values()) else []

    def prepare(self, seconds: float) -> bool:
        return all(self._prover.prepare(rule, seconds) for rule in self._formulas())

    @property
    def applies(self) -> bool:
        return any(rule in self._prover.functions for rule in self._formulas())

    @property
    def pays(self) -> bool:
        return self.applies and self._throttles[self.state.level].pays

    def cut(self) -> bool:
        return self.applies and self.cuts.cut()

    def relaxation(
        self, lower: np.ndarray, upper: np.ndarray, guesses: np.ndarray, cutoff: float
    ) -> Relaxation:
        of, criteria = self._coordinates.of, self._criteria(cutoff)
        found = Relaxation(criteria, of(lower, -1), of(upper, 1), of(guesses), self._prover.dtype)
        for rule in sorted(criteria):
            found.include(rule)
        return found

    def sharpen(self, found: Contraction, cutoff: float, thorough: bool) -> None:
        """In place. Unless it is `thorough`, most boxes are left out while this gains little."""
        if not self.applies:
            return
        throttle, rows = self._throttles[self.state.level], np.flatnonzero(found.low < np.inf)
        if not len(rows := rows if thorough else throttle.choose(rows, LANES)):
            return
        lower, upper, low, points = (column[rows] for column in found)
        again = self.relaxation(lower, upper, points.clip(lower, upper), cutoff).contract()
        policies, is_higher = self._coordinates.policies, again.low > low
        found.lower[rows] = np.maximum(lower, policies(again.lower, -1))
        found.upper[rows] = np.minimum(upper, policies(again.upper, 1))
        found.low[rows] = np.maximum(low, again.low)
        found.points[rows[is_higher]] = policies(again.points).clip(lower, upper)[is_higher]
        throttle.record(is_higher)
