"""`enclose`: proved bounds of a problem's risks over boxes."""

import numpy as np

from jaxrb._common.progress import Display
from jaxrb._common.types import Policies, Risks
from jaxrb._problem.problem import Problem
from jaxrb._proofs import running
from jaxrb._proofs.prover import prover_of


def enclose(problem: Problem, lower: Policies, upper: Policies) -> tuple[Risks, Risks]:
    """Proved lower and upper bounds, each (n, rules), of the risks over n boxes, each (n, d).

    They are infinite where a risk may not be a number, and wider by a rule's `error`.

    >>> import jaxrb as rb
    >>> problem = rb.Problem(lambda x, _: x[0] ** 2, rb.Rulebook([rb.Rule("size")]),
    ...                      lower=[-3.0], upper=[3.0])
    >>> low, high = rb.enclose(problem, [[-1.0]], [[2.0]])
    >>> bool(low[0, 0] == 0 and 4 <= high[0, 0] < 4.001)
    True
    """
    prover, rules = prover_of(problem), range(len(problem.rulebook))
    boxes = running.packed(*problem.space.boxes(lower, upper), problem.space.dtype)
    with Display(None):
        prover.require(rules)
    lows, highs = zip(
        *(prover.functions[rule].interval_bounds(boxes) for rule in rules), strict=True
    )
    errors = [rule.error for rule in problem.rulebook]
    return np.stack(lows, axis=1) - errors, np.stack(highs, axis=1) + errors
