"""Two short descents that ask what a sliver of an unsatisfied rule costs the current level.

They only add evaluations. `_results/trade_offs.py` reads the answer from those.
"""

import contextlib
from collections.abc import Generator

import numpy as np

from jaxrb._local.descent import Descent
from jaxrb._local.task import Moves, Scalarisation, Task
from jaxrb._problem.batch import Outcome
from jaxrb._results.trade_offs import LEAST_SHARE, SLIVER
from jaxrb._search.state import State

# The steps of each descent, and the seconds and evaluations that have to be left for them.
STEPS, SPARE_SECONDS, SPARE_EVALUATIONS = 20, 2.0, 400


def rule_to_loosen(state: State) -> int | None:
    """The last unsatisfied level before this one, unless it has slack or work is scarce."""
    earlier = np.flatnonzero(~state.incumbents.are_satisfied[: state.level])
    left = state.allowance.left()
    is_spare = left.seconds > SPARE_SECONDS and left.evaluations > SPARE_EVALUATIONS
    if not (len(earlier) and is_spare and state.problem.oracle.is_cheap):
        return None
    return None if state.incumbents.ties.slack[earlier[-1]] else int(earlier[-1])


def search(state: State, descent: Descent, task: Task, rule: int) -> Moves:
    """First all that the sliver buys, then the least part of it that buys as much."""
    level, (targets, weights) = state.level, (x.copy() for x in task.scalarisation)
    least, threshold = state.incumbents.least[rule], state.incumbents.thresholds[rule]
    targets[rule] = least + 0.9 * SLIVER * (least - threshold)
    found = yield from _for_some_steps(
        descent.search(task._replace(scalarisation=Scalarisation(targets, weights)))
    )
    admissible = [
        outcome
        for outcome in found
        if (outcome.risks[:level] <= targets[:level]).all() and (outcome.constraints <= 0).all()
    ]
    best = min(admissible, key=lambda outcome: outcome.risks[level], default=None)
    now = state.incumbents.least[level]
    if best is None or now - best.risks[level] < LEAST_SHARE * (now - targets[level]):
        return
    if best.risks[level] <= targets[level]:
        targets[rule], weights[rule], weights[level] = threshold, 1, np.inf
        task = task._replace(
            scalarisation=Scalarisation(targets, weights), starts=best.policy[None]
        )
    else:
        # A smaller sliver buys less, but at a better rate.
        targets[rule] = least + (targets[rule] - least) / 8
        task = task._replace(scalarisation=Scalarisation(targets, weights))
    yield from _for_some_steps(descent.search(task))


def _for_some_steps(moves: Moves) -> Generator[np.ndarray, list[Outcome], list[Outcome]]:
    """Returns the outcomes on the way."""
    found: list[Outcome] = []
    with contextlib.suppress(StopIteration):
        policies = next(moves)
        for _ in range(STEPS):
            outcomes = yield policies
            found += outcomes
            policies = moves.send(outcomes)
    return found
