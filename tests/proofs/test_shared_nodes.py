"""Values that the program may round apart must not be taken for one, however alike they look."""

import jax.numpy as jnp
import numpy as np

import jaxrb as rb
from tests.proofs.adapter import Engine


def assert_floors_hold(function, points, dtype):
    """The function is 1 where its two values agree, and somewhere they do not."""
    ends, rulebook = np.full(points.shape[1], 9.0), rb.Rulebook([rb.Rule("agree")])
    problem = rb.Problem(
        lambda x, _: function(x).astype(dtype), rulebook, lower=-ends, upper=ends, dtype=dtype
    )
    points = points.astype(dtype).astype(float)
    values = problem.risks(points, "agree")
    assert not values.all()
    assert (Engine(problem).relax({0: np.inf}, points, points).low <= values).all()


def test_angles_of_two_zeros():
    def agree(x):
        one, other = jnp.arctan2(np.array([0.0, -0.0], np.float32), x[0])
        return (one == other) | ~(other < one)

    assert_floors_hold(agree, np.array([[-1.0], [1.0]]), "float32")


def test_guards_on_two_quotients():
    def agree(x):
        return (x[0] / x[1] > x[2]) == (x[0] * (1 / x[1]) > x[2])

    x, y = np.random.default_rng(0).uniform(1, 2, (2, 64)).astype(np.float32)
    assert_floors_hold(agree, np.column_stack([x, y, x / y]), "float32")


def test_guards_on_neighbouring_large_integers():
    def agree(x):
        ends = jnp.stack([x[0].astype(jnp.int64), 2**60, 2**60 + 1])
        return (ends[0] + ends[1] > 2**60) == (ends[0] + ends[2] > 2**60)

    assert_floors_hold(agree, np.linspace(-2, 2, 9)[:, None], "float64")
