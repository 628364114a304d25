"""Whether a black box gives the same risks twice, as every bound of it assumes."""

import numpy as np

from jaxrb._search.incumbents import ROUNDING_ULPS
from jaxrb._search.state import State

# The best policy is repeated after so many evaluations, and whenever they have grown so much.
FIRST, GROWTH = 8, 32


class NoiseWatch:
    def __init__(self, state: State, noisy: tuple[str, ...]) -> None:
        """`noisy` names the rules that are known to be."""
        self.state, self.noisy = state, noisy
        self._next = max(GROWTH * state.archive.count, FIRST)

    def review(self) -> None:
        state, problem = self.state, self.state.problem
        if problem.oracle.is_cheap or self.noisy:
            return
        is_about_to_end = self._next == FIRST and state.incumbents.are_satisfied.all()
        if state.archive.count < self._next and not is_about_to_end:
            return
        room = state.allowance.left().evaluations, state.allowance.evaluations_in_time()
        if (count := int(min(*room, problem.oracle.workers))) < 1:
            return
        self._next, best = GROWTH * state.archive.count, state.incumbents.best or 0
        # Other workers would be idle, so they repeat the first policies.
        rows = [best, *(row for row in range(min(count, state.archive.count)) if row != best)][
            :count
        ]
        first, again = state.archive.risks[rows], state.evaluator.repeat(rows)
        # It may compute in float32, and add in another order each time.
        rounding = ROUNDING_ULPS * np.finfo(np.float32).eps * np.abs(np.nan_to_num(first))
        allowed = rounding + 2 * state.incumbents.errors
        differs = ~np.isclose(first, again, rtol=0, atol=allowed, equal_nan=True).all(axis=0)
        self.noisy = tuple(np.array(problem.rulebook.names)[differs].tolist())
