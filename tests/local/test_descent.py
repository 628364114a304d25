"""Each kind of problem gets a local search that works on it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from tests.problems import one_rule, rosenbrock

BOOK = rb.Rulebook([rb.Rule("limit", threshold=0.2), rb.Rule("cost")])


def test_without_bounds_it_finds_the_policy_and_stops():
    problem = one_rule(lambda x: 1 + rosenbrock(x), [-1, -1], [1, 1])
    result = rb.solve(problem, bounds="none", tolerance=1e-3)
    assert result.stop_reason is rb.StopReason.CONVERGED
    assert result.excess[0] == pytest.approx(1, abs=1e-5) and result.lower_bounds[0] == 0
    assert result.enclosures == result.iterations == 0 and np.isnan(result.lipschitz).all()
    assert result.table()[1][0][-1] == "no bound"
    proved = rb.solve(problem, resume=result, tolerance=1e-3)
    assert proved.gaps[0] <= 1e-3
    again = rb.solve(problem, resume=proved, bounds="none", evaluations=5)
    assert again.lower_bounds[0] == proved.lower_bounds[0] and again.evidence == ("proved",)
    with pytest.raises(rb.InputError, match="'paper' works on the bounds"):
        rb.solve(problem, bounds="none", method="paper")


def test_ten_thousand_variables_under_a_limit_and_constraints():
    weights = np.logspace(0, 2, 10_000)
    problem = rb.Problem(
        lambda x, _: [x[1:].mean(), jnp.mean(weights * (x - 0.3) ** 2)],
        BOOK,
        lower=-np.ones(10_000),
        upper=np.ones(10_000),
        constraints=lambda x: x[0] + 0.5,
    )
    result = rb.solve(problem, bounds="none", evaluations=60)
    optimum = (0.8**2 + (0.1 * 9999) ** 2 / (1 / weights[1:]).sum()) / 10_000
    assert result.excess == pytest.approx([0, optimum], rel=2e-3)


def test_many_variables_on_steps_whose_gradient_is_zero():
    problem = one_rule(lambda x: jnp.abs(jnp.round(20 * x) - 8).mean(), [-1] * 150, [1] * 150)
    assert rb.solve(problem, bounds="none", evaluations=8000).excess[0] < 2


@pytest.mark.parametrize("is_adaptive", [False, True])
def test_diffrax_gets_gradients(is_adaptive):
    diffrax = pytest.importorskip("diffrax")
    steps = diffrax.PIDController(1e-5, 1e-7) if is_adaptive else diffrax.ConstantStepSize()

    def cost(x):
        term = diffrax.ODETerm(lambda t, y, _: -x[0] * y)
        end = diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.02, 1.0, stepsize_controller=steps)
        return end.ys[0] + x[0] / 4

    result = rb.solve(one_rule(cost, [0], [5]), bounds="none", evaluations=12)
    assert result.gradient_evaluations > 0
    assert result.policy[0] == pytest.approx(np.log(4), abs=0.01)


def test_a_custom_reverse_rule_is_used():
    @jax.custom_vjp
    def rounded(x):
        return jnp.round(1000 * x) / 1000

    rounded.defvjp(lambda x: (rounded(x), None), lambda _, slope: (slope,))
    problem = one_rule(lambda x: 1 + jnp.sum((rounded(x) - 0.4) ** 2), [-1] * 9, [1] * 9)
    assert rb.solve(problem, bounds="none", evaluations=6).excess[0] < 1.0001


def test_going_without_gradients_is_said_once():
    def cost(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda x: 1 + rosenbrock(x), shape, x, vmap_method="sequential")

    problem = one_rule(cost, [-1, -1], [1, 1])
    with pytest.warns(RuntimeWarning, match="without gradients.*callback") as said:
        result = rb.solve(problem, bounds="none", evaluations=80)
    assert len(said) == 1 and result.excess[0] < 1.001


def ellipsoid(x):
    return [x[1:].sum(), 1 + np.arange(1, 6) @ (x - 0.5) ** 2]


def test_a_black_box_converges_on_models_of_its_rules_and_constraints():
    box = {"lower": [-1] * 5, "upper": [1] * 5, "constraints": lambda x: [x[0] - 0.1, x @ x - 9]}
    problem = rb.Problem.from_oracle(ellipsoid, BOOK, **box)
    optimum = 1 + 0.4**2 + 1.8**2 / (1 / np.arange(2, 6)).sum()
    for seed in range(3):
        result = rb.solve(problem, evaluations=80, seed=seed)
        assert result.excess == pytest.approx([0, optimum], rel=1e-3)


def test_local_search_gives_every_worker_a_policy_at_once():
    everyone, calls = threading.Barrier(6, timeout=20), []

    def risks(x):
        calls.append(x)
        if len(calls) > 1:
            everyone.wait()
        return ellipsoid(x)

    with ThreadPoolExecutor(6) as pool:
        box = {"lower": [-1] * 5, "upper": [1] * 5, "initial": [0.04] * 5}
        problem = rb.Problem.from_oracle(risks, BOOK, executor=pool, **box)
        result = rb.solve(problem, evaluations=1 + 6 * 10)
    assert result.evaluations == 61 and result.excess[1] < 3.6


class Scaled(eqx.Module):
    scale: np.ndarray

    def __call__(self, x, _=None):
        return [x[0] - 0.1, self.scale * (1 + abs(x[0] - 0.5) + (x[1] - 0.3) ** 2)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("scale", "black_box"), [(1e-200, True), (1e300, True), (1e-200, False), (1e100, False)]
)
def test_any_scale_of_values_is_searched(scale, black_box):
    risks, box = Scaled(np.array(scale)), {"lower": [-1] * 2, "upper": [1] * 2}
    if black_box:
        problem = rb.Problem.from_oracle(risks, BOOK, **box)
    else:
        problem = rb.Problem(risks, BOOK, dtype="float64", **box)
    result = rb.solve(problem, bounds="none", evaluations=300 if black_box else 20)
    assert result.excess[0] == 0 and result.excess[1] / scale == pytest.approx(1.2, abs=0.01)
