"""`enclose`: proved bounds of a problem's risks over boxes."""

from typing import Any

import numpy as np

from jaxrb._common.progress import Display
from jaxrb._problem.problem import Problem
from jaxrb._proofs import running


def enclose(problem: Problem, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """Proved lower and upper bounds, each (n, rules), of the risks over n boxes, each (n, d).

    They are infinite where a risk may not be a number, and wider by a rule's `error`.

    >>> import jaxrb as rb
    >>> problem = rb.Problem(lambda x, _: x[0] ** 2, rb.Rulebook([rb.Rule("size")]),
    ...                      lower=[-3.0], upper=[3.0])
    >>> low, high = rb.enclose(problem, [[-1.0]], [[2.0]])
    >>> bool(low[0, 0] == 0 and 4 <= high[0, 0] < 4.001)
    True
    """
    prover, rules = problem.prover, range(len(problem.rulebook))
    boxes = running.packed(*problem.space.boxes(lower, upper), problem.space.dtype)
    with Display(None):
        prover.require(rules)
    lows, highs = zip(
        *(prover.functions[rule].interval_bounds(boxes) for rule in rules), strict=True
    )
    errors = [rule.error for rule in problem.rulebook]
    return np.stack(lows, axis=1) - errors, np.stack(highs, axis=1) + errors
