"""Bounds allow for the type that the program really computes in, whatever that of its result."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxrb as rb

ENDS = np.array([-1.0, 1.0])
SINGLE_ENDS = ENDS.astype(np.float32)


def single(x):
    return x.astype(jnp.float32)


def unsigned_difference(x):
    """Float32 cannot tell which side is the larger."""
    return (x.astype(jnp.uint32) + np.uint32(2**25)) - np.uint32(2**25 + 1)


def among_three(which):
    return lax.select_n(which, 1.0, 2.0, 3.0)


# A function of one float64, and an interval on which its bounds are finite.
CASES = {
    "interp, float32 knots": (lambda x: jnp.interp(single(x), SINGLE_ENDS, ENDS), 1e-8, 2e-8),
    "interp, float32 heights": (
        lambda x: jnp.interp(x, ENDS, np.array([1e-9, 1], np.float32)),
        *(1 - 1e-12, 1.0),
    ),
    "interp, int32 knots": (
        lambda x: jnp.interp(x.astype(jnp.int32), np.array([0, 3], np.int32), ENDS),
        *(1.1, 1.2),
    ),
    "neighbouring large integers": (
        lambda x: (x.astype(jnp.int64) + 2**60 < x.astype(jnp.int64) + (2**60 + 1)) * 1.0,
        *(0.0, 2.0),
    ),
    "a large integer": (lambda x: (jnp.stack([x.astype(int), 2**60 + 1]) > 2**60)[1] * 1.0, 0, 1),
    "rounded to float32": (single, 0.1, 0.1),
    "a constant rounded to float32": (lambda x: single(jnp.stack([x, 0.1]))[1], 0.0, 1.0),
    "unsigned difference": (unsigned_difference, 0.0, 2.0),
    "case number in int64": (lambda x: among_three(x.astype(jnp.int64)), 0.0, 2.0**32),
    "case number in uint32": (lambda x: among_three(x.astype(jnp.uint32) ^ 1), 0.0, 3.0),
}


def bounds_and_values(function, lower, upper):
    rulebook = rb.Rulebook([rb.Rule("value")])
    problem = rb.Problem(
        lambda x, _: function(x[0]), rulebook, lower=[lower], upper=[upper], dtype="float64"
    )
    low, high = rb.enclose(problem, [[lower]], [[upper]])
    points = np.append(np.linspace(lower, upper, 9), np.clip([1, 2], lower, upper))
    return low[0, 0], high[0, 0], problem.risks(points[:, None])


@pytest.mark.parametrize("name", CASES)
def test_values_lie_within_finite_bounds(name):
    low, high, values = bounds_and_values(*CASES[name])
    assert -np.inf < low <= values.min()
    assert values.max() <= high < np.inf


def test_indices_that_agree_in_their_low_bits_are_not_the_same():
    def read(x):
        numbers = lax.GatherDimensionNumbers((), (0,), (0,))
        index = x.astype(jnp.int64)[None]
        return lax.gather(jnp.arange(3.0), index, numbers, (1,), mode="fill", fill_value=0)

    low, high, values = bounds_and_values(read, 0.0, 2.0**32)
    assert low <= values.min()
    assert values.max() <= high
