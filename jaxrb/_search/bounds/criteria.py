"""The functions that a level's proofs speak of, each with its ceiling."""

from jaxrb._proofs.function import Encloser
from jaxrb._proofs.preparation import CONSTRAINTS
from jaxrb._proofs.prover import Prover
from jaxrb._proofs.relaxation import Criterion
from jaxrb._search.state import State


class Criteria:
    def __init__(self, state: State, prover: Prover) -> None:
        self.state, self.prover = state, prover
        self._enclosers: dict[tuple[int, int], Encloser] = {}

    def __call__(self, cutoff: float) -> dict[int, Criterion]:
        """The current level, then the constraints and the earlier levels that can be proved."""
        level, functions = self.state.level, self.prover.functions
        ceilings = {level: cutoff, CONSTRAINTS: 0.0} | dict(
            enumerate(self.state.incumbents.reach[:level])
        )
        for rule in ceilings.keys() & functions.keys():
            if (level, rule) not in self._enclosers:
                self._enclosers[level, rule] = Encloser(functions[rule])
        criteria = {
            rule: Criterion(self._enclosers.get((level, rule)), float(top))
            for rule, top in ceilings.items()
        }
        return {
            rule: criterion
            for rule, criterion in criteria.items()
            if criterion.encloser or rule == level
        }
