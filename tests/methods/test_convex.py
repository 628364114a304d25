"""Convex and geometric problems close, in any units and below unsatisfied rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from scipy import optimize

import jaxrb as rb

SIZE = 26
_rng = np.random.default_rng(0)
MATRIX, TARGET = _rng.normal(size=(40, SIZE)) / 4, _rng.normal(size=40)
PRIOR = _rng.uniform(0.01, 0.1, SIZE)
CONVEX = {
    "logsumexp": lambda x: special.logsumexp(3 * (MATRIX @ x - TARGET)),
    "softplus": lambda x: jax.nn.softplus(MATRIX @ x - TARGET).sum(),
    "x log x": lambda x: 9 + (x * jnp.log(x / PRIOR)).sum() + MATRIX[0] @ x,
    "entropy": lambda x: 20 - special.entr(x).sum() + ((MATRIX[:4] @ x) ** 2).sum(),
}


def spread(x):
    return ((x - 0.5) ** 2).sum()


def reference(cost, *limits):
    """SLSQP's least cost. It only knows the values."""
    with jax.enable_x64(True):
        constraints = [
            {"type": "ineq", "fun": jax.jit(f)} for f in (lambda x: 3 - x.sum(), *limits)
        ]
        options = {"bounds": [(1e-9, 2)] * SIZE, "constraints": constraints, "tol": 1e-10}
        start = np.full(SIZE, 0.1)
        return optimize.minimize(jax.jit(cost), start, options={"maxiter": 500}, **options).fun


def two_levels(first, slack, length=1.0, size=1.0, dtype="float64"):
    return rb.Problem(
        lambda x, _: [size * first(x / length), size * spread(x / length)],
        rb.Rulebook([rb.Rule("first", slack=slack * size), rb.Rule("spread")]),
        lower=[0] * SIZE,
        upper=[2 * length] * SIZE,
        constraints=lambda x: [x.sum() - 3 * length, 1e9 * ((x / length).max() - 5)],
        dtype=dtype,
    )


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_formula_and_the_level_below_it_close(name):
    first, problem = CONVEX[name], two_levels(CONVEX[name], 0)
    for slack in (0, 0.01):
        rulebook = problem.rulebook.with_rule("first", slack=slack)
        result = rb.solve(problem.replace(rulebook=rulebook), tolerance=1e-3, evaluations=2000)
        assert result.stop_reason is rb.StopReason.TOLERANCE and result.iterations == 0
    ceiling = result.upper_bounds[0]
    optima = reference(first), reference(spread, lambda x: ceiling - first(x))
    assert (result.lower_bounds - 1e-5 <= optima).all() and (optima <= result.excess + 1e-5).all()


@pytest.mark.parametrize(("length", "size"), [(1e9, 1e-9), (1e-9, 1e12)])
def test_units_do_not_decide_whether_it_closes(length, size):
    problem = two_levels(lambda x: jnp.abs(MATRIX @ x - TARGET).max(), 0.01, length, size)
    result = rb.solve(problem, tolerance=1e-3 * size, evaluations=2000)
    assert result.stop_reason is rb.StopReason.TOLERANCE and result.iterations == 0


def test_a_convex_gap_that_is_down_to_rounding_says_so():
    problem = two_levels(CONVEX["softplus"], 0, dtype="float32")
    result = rb.solve(problem, tolerance=1e-5, evaluations=2000)
    assert result.stop_reason is rb.StopReason.RESOLUTION and not result.used_up_budget
    assert "rounding of float32" in result.obstacles["spread"] and result.gaps[1] < 0.1


def test_a_geometric_program_closes_on_a_wide_box():
    """By the inequality of the means, nine terms whose product is one add up to nine or more."""
    powers = _rng.integers(-2, 3, (8, 8)) / 2 + 2 * np.eye(8)
    powers = np.vstack([powers, -powers.sum(axis=0)])
    problem = rb.Problem(
        lambda x, _: jnp.prod((x / np.arange(1, 9)) ** powers, axis=1).sum(),
        rb.Rulebook([rb.Rule("cost")]),
        lower=[0.01] * 8,
        upper=[100] * 8,
        dtype="float64",
    )
    result = rb.solve(problem, tolerance=1e-3, evaluations=2000)
    assert 9 - 1e-3 <= result.lower_bounds[0] <= 9 <= result.excess[0] + 1e-12 <= 9.001


def test_a_wide_positive_side_is_split_at_its_geometric_middle():
    rulebook = rb.Rulebook([rb.Rule("cost")])
    problem = rb.Problem(lambda x, _: 1 + 0 * x[0], rulebook, lower=[2.0**-10], upper=[2.0**14])
    for method, middle in (("cover", 4), ("paper", 2**13 + 2**-11)):
        result = rb.solve(problem, method=method, bounds="proved", iterations=1)
        assert np.sort(result.cover.upper[:, 0]) == pytest.approx([middle, 2**14])
