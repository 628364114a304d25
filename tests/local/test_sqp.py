import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxrb as rb
from jaxrb._local.host_sqp import HostSQP
from jaxrb._local.sqp import quadratic_program
from jaxrb._local.sqp.bfgs import Curvature

RNG = np.random.default_rng(0)
MATRIX, OFFSETS = RNG.normal(size=(12, 3)), RNG.normal(size=12)


def rows(x, s):
    return MATRIX @ x + OFFSETS * s


def running_maximum(x, s):
    return jax.lax.scan(lambda top, row: (jnp.maximum(top, row), None), 0.0 * s, rows(x, s))[0]


# All are convex and piecewise linear, so a model with every piece is exact everywhere.
KINKED = {
    "max": lambda x, s: rows(x, s).max(),
    "hinge of a scaled max": lambda x, s: jnp.maximum(rows(x, s).max() / 2 - 1, 0),
    "largest magnitude": lambda x, s: jnp.abs(rows(x, s)).max(),
    "sum of magnitudes": lambda x, s: 0.5 * jnp.abs(rows(x, s)).sum() + x[0],
    "negated min": lambda x, s: 1 - 2 * rows(x, s).min(),
    "weighted maxima": lambda x, s: (np.arange(1, 5.0) * rows(x, s).reshape(4, 3).max(1)).sum(),
    "running maximum": running_maximum,
    "inside a jit": jax.jit(lambda x, s: jnp.maximum(rows(x, s)[:6].max(), rows(x, s)[7])),
}


@pytest.fixture(scope="module")
def kinked():
    """Each is a rule of one problem, so they compile together."""
    problem = rb.Problem(
        lambda x, s: {name: violation(x, s) for name, violation in KINKED.items()},
        rb.Rulebook([rb.Rule(name, rb.CVaR(tail=0.3)) for name in KINKED]),
        lower=[-1.0] * 3,
        upper=[3.0] * 3,
        scenarios=np.linspace(-1, 2, 8),
    )
    (there,) = problem.oracle.outcomes(np.array([[0.3, -0.2, 1.0]]))
    return problem, there.policy, linearised(problem, there, np.ones(len(KINKED), bool))


def linearised(problem, *arguments):
    return HostSQP(problem.oracle, problem.oracle.model, problem.space).linearise(*arguments)


@jax.jit
def highest_plane(risk, step):
    return risk.coefficients(risk.highest(step))


@pytest.mark.parametrize("rule", range(len(KINKED)), ids=KINKED)
def test_the_model_of_a_piecewise_linear_risk_is_exact(kinked, rule):
    problem, policy, model = kinked
    risk = model.risks[rule]
    for step in np.random.default_rng(1).uniform(-0.2, 0.5, (20, 3)):
        truth = pytest.approx(problem.risks([policy + 4 * step])[0, rule], rel=1e-4, abs=1e-4)
        assert np.dot(highest_plane(risk, step), np.append(1, step)) == truth


@pytest.mark.parametrize("seed", range(12))
def test_the_quadratic_program_agrees_with_slsqp(seed):
    """Many rows are nearly parallel, and some are there twice."""
    rng, size = np.random.default_rng(seed), 8
    factor, centre = rng.normal(size=(size, size)) + 3 * np.eye(size), 5 * rng.normal(size=size)
    rows = np.repeat(np.column_stack([-rng.random(10), rng.normal(size=(10, size))]), 4, axis=0)
    rows *= 1 + rng.normal(size=rows.shape) * rng.choice([0, 1e-3, 0.1], (len(rows), 1))
    free = np.full(size, quadratic_program.NO_ROW)
    start = quadratic_program.ActiveSet(centre, factor, 0 * factor, free, 0 * centre, 0)
    found = jax.jit(quadratic_program.solve)(start, rows, 1e-6)
    hessian = np.linalg.inv(factor @ factor.T)
    reference = optimize.minimize(
        lambda x: ((x - centre) @ hessian @ (x - centre) / 2, hessian @ (x - centre)),
        0 * centre,
        jac=True,
        constraints=optimize.LinearConstraint(rows[:, 1:], ub=-rows[:, 0]),
        method="SLSQP",
        tol=1e-13,
    )
    assert np.asarray(found.x) == pytest.approx(reference.x, abs=2e-3)
    pull = np.asarray(found.multipliers) @ rows[found.rows, 1:]
    assert pull == pytest.approx(hessian @ (centre - reference.x), abs=2e-3)


def test_curvature_meets_the_secant_and_is_forgotten_if_rounding_ruins_it():
    first, step, change = Curvature.first(2, "float32"), np.array([1.0, 2]), np.array([3.0, 1])
    curvature, factor = jax.jit(Curvature.factored)(jax.jit(Curvature.updated)(first, step, change))
    np.testing.assert_allclose(curvature.hessian @ step, change, rtol=1e-5)
    np.testing.assert_allclose(factor @ factor.T @ change, step, rtol=1e-2)
    curvature, factor = jax.jit(Curvature.factored)(curvature._replace(hessian=-curvature.hessian))
    np.testing.assert_allclose(curvature.hessian @ factor @ factor.T, np.eye(2), rtol=1e-6)
    assert curvature.updates == 0


def test_descent_reaches_a_constrained_minimax_optimum_in_a_few_steps():
    corners = np.array([[0.0, 0.0], [2.0, 0.0], [1.0, 3.0]])
    problem = rb.Problem(
        lambda x, _: jnp.sum((x - corners) ** 2, axis=1).max(),
        rb.Rulebook([rb.Rule("radius")]),
        lower=[-4.0, -4.0],
        upper=[4.0, 4.0],
        constraints=lambda x: (x[0] - 1) ** 2 + (x[1] - 4) ** 2 - 4,
        initial=[2.0, 3.5],
    )
    # The circle's lowest point, (1, 2), where the first two corners tie.
    result = rb.solve(problem, evaluations=40, bounds="lipschitz")
    assert result.risks[0] == pytest.approx(5, abs=1e-3)


def test_only_scenarios_near_the_tail_are_differentiated_and_the_slope_is_the_same():
    rulebook = rb.Rulebook([rb.Rule("r", rb.CVaR(tail=0.05)), rb.Rule("other", rb.WorstCase())])
    problem = rb.Problem(
        lambda x, s: [jnp.sin(x @ s) + x[0], x @ s],
        rulebook,
        lower=[-1.0] * 3,
        upper=[1.0] * 3,
        scenarios=np.random.default_rng(0).normal(size=(200, 3)),
    )
    (there,) = problem.oracle.outcomes(np.array([[0.25, -0.5, 0.5]]))
    risk, other = linearised(problem, there, np.array([True, False])).risks
    assert len(risk.scenarios) < 30 and not other.table.any()
    slope = 2 * problem.gradients(there.policy[None], "r")[0]
    assert np.asarray(highest_plane(risk, None)) == pytest.approx(
        [there.risks[0], *slope], abs=1e-5
    )


def test_a_hinge_at_its_threshold_is_reached_from_outside():
    problem = rb.Problem(
        lambda x, _: jnp.maximum(x @ x - 1, 0) + jnp.maximum(x[0] - x[1], 0),
        rb.Rulebook([rb.Rule("outside")]),
        lower=[-3.0, -3.0],
        upper=[3.0, 3.0],
        initial=[1.0, 0.7],
    )
    result = rb.solve(problem)
    assert result.stop_reason is rb.StopReason.SATISFIED and result.evaluations <= 4
