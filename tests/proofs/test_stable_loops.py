"""A stable loop forgets its errors, so its bounds must be no wider after many steps than few."""

import numpy as np
import pytest

import jaxrb as rb
from tests.proofs.operations import feedback, runge_kutta

LOOPS = {
    "scan": lambda x, length: feedback(x, length)[0],
    "unrolled": lambda x, length: feedback(x, length, unrolled=True)[0],
    "runge kutta": lambda x, length: runge_kutta(x, length)[0],
}


@pytest.mark.parametrize("name", LOOPS)
def test_errors_do_not_grow_with_the_length(name):
    lengths = 60, 240
    problem = rb.Problem(
        lambda x, _: {str(length): LOOPS[name](x, length) for length in lengths},
        rb.Rulebook([rb.Rule(str(length)) for length in lengths]),
        lower=[-1.0] * 3,
        upper=[1.0] * 3,
    )
    lower = np.random.default_rng(0).uniform(-0.5, 0.5, (16, 3))
    for width in (0, 1e-2):
        low, high = rb.enclose(problem, lower, lower + width)
        # The state settles where the force, which is the last coordinate, holds it.
        assert (high - low < 1.5 * width + 1e-4).all()
