"""The proved constant, against closed forms and against slopes between policies."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb._lipschitz.bracketing import brackets
from jaxrb._proofs.preparation import finished
from jaxrb._proofs.slopes.function import SlopeFunction, prepare_slopes
from tests.problems import one_rule, rosenbrock
from tests.proofs.operations import CONTINUOUS, PIECEWISE
from tests.proofs.random_programs import slopes
from tests.proofs.random_programs.programs import Program

GAINS = np.linspace(0.5, 2, 20)


def bracket(problem, norm=2, seconds=20):
    return brackets(problem, problem.space.lower[None], norm, 0.01, seconds)[0]


@jax.custom_jvp
def lying(x):
    return 3 * x


lying.defjvp(lambda primals, tangents: (lying(*primals), 0 * tangents[0]))
KNOWN = {
    "largest magnitude": (lambda x: jnp.abs(x - 0.1).max(), [1, 1, 1]),
    "weighted magnitudes": (lambda x: jnp.abs(x - 0.1) @ np.array([3, 4]), [4, 5, 7]),
    "a cone": (lambda x: jnp.linalg.norm(x - 0.2), [1, 1, 2**0.5]),
    "a ridge under a sum": (lambda x: 2 * jnp.maximum(x[0], x[1]) - x.sum(), [1, 2**0.5, 2]),
    "leaky": (lambda x: jax.nn.leaky_relu(-2 * x[0] + 0.3, 0.25), [2, 2, 2]),
    "elu": (lambda x: jax.nn.elu(x[1]), [1, 1, 1]),
    "Huber": (lambda x: jnp.where(abs(x[0]) < 0.5, x[0] ** 2, abs(x[0]) - 0.25), [1, 1, 1]),
    "a table": (lambda x: jnp.interp(x[0], np.array([-2, 0, 0.5]), np.array([9.0, 1, 4])), [6] * 3),
    "a custom JVP": (lambda x: lying(x[0]) + jax.lax.stop_gradient(4 * x[1]), [4, 5, 7]),
    "a jump that a maximum hides": (lambda x: jnp.maximum(2 * x[0], jnp.sign(x[1]) - 4), [2] * 3),
    "an angle": (lambda x: jnp.arctan2(3 * x[1], x[0] + 2), [3, 3, None]),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_bracket_closes_on_the_true_constant_in_each_norm(name):
    function, constants = KNOWN[name]
    problem = one_rule(function, [-1, -1], [1, 1])
    for norm, true in zip((1, 2, math.inf), constants, strict=True):
        found = bracket(problem, norm)
        true = true or found.attained
        assert found.attained <= true * (1 + 1e-9) and true <= found.proved <= 1.0101 * true, norm


@pytest.mark.parametrize("weights", [None, 1.0 + np.arange(20) % 3], ids=["equal", "weighted"])
@pytest.mark.parametrize("measure", [rb.Mean(), rb.WorstCase(), rb.CVaR(0.23), rb.VaR(0.23)])
def test_a_risk_is_as_steep_as_its_own_tail_and_not_the_steepest_one(measure, weights):
    problem = rb.Problem(
        lambda x, gain: gain * (x @ x - 3),
        rb.Rulebook([rb.Rule("f", measure)]),
        lower=[-1, -1],
        upper=[1, 1],
        scenarios=GAINS,
        probabilities=weights,
    )
    true = -(8**0.5) * measure(-GAINS, probabilities=weights)
    assert 0.99 * true <= (found := bracket(problem)).attained <= true * (1 + 1e-6)
    assert true <= found.proved <= 1.0101 * true


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x[0] + 1e-6 * (x[1] > 0.3), "a jump cannot be excluded"),
        (lambda x: jnp.where(x[0] > 0, x[0], x[0] / 2 + 1e-3), "a jump cannot be excluded"),
        (lambda x: jnp.where(x[0] > 0, x[0] * (1 / x[0]), 0), "may be infinite"),
        (lambda x: jnp.floor(x[0] / 2), "a jump cannot be excluded"),
        (lambda x: jnp.arctan2(x[1], x[0] - 2), "may be infinite"),
        (lambda x: jnp.sqrt(jnp.abs(x[0] - 0.3)), "a slope may be infinite"),
        (lambda x: jax.scipy.special.gammaln(x[0] + 2), "it uses lgamma"),
    ],
)
def test_it_is_infinite_and_names_the_line(function, cause):
    found = bracket(one_rule(function, [-1, -1], [1, 1]))
    assert found.proved == math.inf and found.is_done and cause in found.obstacle
    assert "time" not in found.obstacle
    assert (
        "its value" in found.obstacle or f"py:{function.__code__.co_firstlineno}" in found.obstacle
    )


def test_the_audit_confirms_only_what_holds_in_the_euclidean_norm():
    problem = one_rule(rosenbrock, [-1, -1], [1, 1], lipschitz=10)
    whole, by_sum = (rb.audit_lipschitz(problem, norm=x)["cost"] for x in (2, 1))
    assert whole.verdict == "too small" and whole.proved == pytest.approx(np.hypot(9.5, 4), 0.01)
    assert by_sum.close_pairs <= 9.5 <= by_sum.proved < 10 and by_sum.verdict == "not refuted"
    part = rb.audit_lipschitz(problem, lower=[-1, 0.5], upper=[0, 0.5])["cost"]
    assert part.verdict == "confirmed" and part.proved == pytest.approx(3.5, 0.01)
    assert rb.audit_lipschitz(problem, seconds=0)["cost"].proved == math.inf


def test_it_holds_whenever_it_stops():
    problem = one_rule(lambda x: jnp.exp(-((x - 0.3) ** 2).sum() / 1e-4), [-1] * 4, [1] * 4)
    bounds = [bracket(problem, seconds=x).proved for x in (1e-9, 0.02, 0.2)]
    assert bounds[0] == math.inf and min(bounds) >= 100 * (2 / np.e) ** 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"norm": 3}, "norm must be 1, 2 or math.inf, got 3"),
        ({"seconds": -1}, "seconds"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"upper": [2, 1]}, "upper is outside the bounds"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(rb.InputError, match=message):
        rb.audit_lipschitz(one_rule(rosenbrock, [-1, -1], [1, 1]), **options)


OPERATIONS = {
    name: function
    for group in ("arithmetic", "smooth", "singular", "convex formulas")
    for name, function in (CONTINUOUS | PIECEWISE)[group].items()
}


def test_each_operations_slope_is_that_of_its_gradient():
    """At a point, where both bounds must meet JAX's."""
    rng, checked = np.random.default_rng(0), 0
    points = rng.uniform(-1, 1, (16, 3)) * rng.choice([1, 2], (16, 1))
    functions = [lambda x, f=f: jnp.sum(f(x) * 1.0) for f in OPERATIONS.values()]
    problem = rb.Problem(
        lambda x, _: [f(x) for f in functions],
        rb.Rulebook([*map(rb.Rule, OPERATIONS)]),
        lower=[-3] * 3,
        upper=[3] * 3,
        dtype="float64",
    )
    expected = np.linalg.norm(problem.gradients(points), axis=2).T
    for rule, name in enumerate(OPERATIONS):
        work = prepare_slopes(problem.oracle, problem.space, rule, 2)
        function = finished(work, math.inf, x64=True)
        assert isinstance(function, SlopeFunction), name
        found = function.over(points - 1e-12, points + 1e-12, function.symbol_choices[0])
        known = np.isfinite(found.most) & np.isfinite(expected[rule])
        for bound in found[:2]:
            np.testing.assert_allclose(
                bound[known], expected[rule, known], 1e-5, 1e-6, err_msg=name
            )
        checked += known.any()
    assert checked > 0.95 * len(OPERATIONS)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 7, 72])
def test_no_slope_of_a_random_program_passes_its_bound(seed):
    failure, pairs = slopes.compare((program := Program(seed)).problem(), program, 256)
    assert not failure and (pairs > 500 or seed == 72)


def test_a_bound_that_is_too_low_is_caught(monkeypatch):
    sound = SlopeFunction.over

    def lowered(*arguments, **options):
        found = sound(*arguments, **options)
        return found._replace(most=0.9 * found.most)

    monkeypatch.setattr(SlopeFunction, "over", lowered)
    assert "steeper" in slopes.compare((program := Program(0)).problem(), program, 256)[0]
