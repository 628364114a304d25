"""Work that needs no policy is done once: values stay right, and proofs read the same ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxrb as rb
from jaxrb._common.progress import compilations
from jaxrb._problem.simulator import compat, partial_evaluation
from jaxrb._problem.simulator.binding_times import POLICY, SCENARIO, annotate

SCENARIOS = np.array([0.35, 1.15, 0.05, 2.45])
POLICIES = np.array([[0.3, -0.7], [-0.2, 0.9]])


def make(function, scenarios=SCENARIOS, **options):
    rulebook = rb.Rulebook([rb.Rule("cost", rb.WorstCase())])
    return rb.Problem(
        function, rulebook, lower=[-1, -1], upper=[1, 1], scenarios=scenarios, **options
    )


def clocked(x, s, **options):
    def step(carry, push):
        t, y = carry
        return (t + 0.1, y * jnp.cos(s) + jnp.sin(t * s + push) * x[0]), y * jnp.exp(-t)

    return lax.scan(step, (0.0, x[1]), jnp.arange(7.0), **options)[1].sum()


def until(x, s):
    def step(state):
        t, y = state
        inner = lax.while_loop(
            lambda c: c[0] * 0.3 < t, lambda c: (c[0] + 1, c[1] + x[1] * jnp.sqrt(s + c[0])), (0, y)
        )
        return t + 0.25, inner[1] / 2 + x[0] * jnp.cos(t) + jnp.log(s)

    t, y = lax.while_loop(lambda state: state[0] + 0.1 < s, step, (0.0, x[0]))
    return t * y


def branching(x, s):
    def step(y, t):
        y = lax.cond(t * s > 1, lambda: y * jnp.sin(t), lambda: y + jnp.exp(s) * x[1])
        return lax.cond(y > 0, lambda: y / (2 + jnp.cos(t)), lambda: y * jnp.tanh(s)), None

    return lax.scan(step, x[0], jnp.arange(4.0))[0]


@jax.custom_jvp
def scaled(y, s):
    return y * jnp.sqrt(s)


scaled.defjvp(lambda primals, tangents: (scaled(*primals), 7 * tangents[0]))

PROGRAMS = {
    "scan": clocked,
    "reversed and unrolled": lambda x, s: clocked(x, s, reverse=True, unroll=3),
    "nested while": until,
    "branches": branching,
    "custom derivative": lambda x, s: scaled(x[0], s) + jax.checkpoint(clocked)(x, s),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_residual_program_is_the_same_function_with_no_such_work_left(name):
    function, problem = PROGRAMS[name], make(PROGRAMS[name])

    def plain(x):
        samples = jax.vmap(function, (None, 0))(x, jnp.asarray(SCENARIOS))
        return samples.max(), samples

    reference = jax.jit(jax.jacfwd(plain, has_aux=True))
    (slopes, first), (_, second) = map(reference, POLICIES)
    found = problem.samples(POLICIES, "cost")
    np.testing.assert_allclose(found, [first, second], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(problem.gradients(POLICIES, "cost")[0], slopes, rtol=1e-4, atol=1e-6)
    model = problem.oracle.model
    inputs = [0] * len(model.violations.parameters) + [POLICY] + [SCENARIO] * len(model.scenarios)
    assert len(model.scenarios) > 1
    assert not annotate(model.violations.graph.jaxpr, inputs).holds_tables


def test_new_scenarios_get_new_tables_and_compile_nothing():
    problem = make(clocked)
    problem.risks(POLICIES)
    before = compilations.count
    found = problem.replace(scenarios=SCENARIOS / 2).risks(POLICIES)[:, 0]
    assert compilations.count == before
    plain = jax.jit(clocked)
    expected = [max(plain(x, s / 2) for s in SCENARIOS) for x in POLICIES]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_loop_that_now_runs_longer_is_not_cut_short():
    found = make(until).replace(scenarios=2 * SCENARIOS).samples(POLICIES, "cost")
    assert found[0, 3] == pytest.approx(float(until(POLICIES[0], 2 * SCENARIOS[3])), rel=1e-4)


@pytest.mark.parametrize("unroll", [1, 4, 40])
def test_a_timer_fires_at_the_same_step_in_the_proof(unroll):
    def dose(x, _):
        def step(carry, _):
            t, total = carry
            return (t + 0.1, total + jnp.where(t < 3.0, x[0], 0.0)), None

        return lax.scan(step, (0.0, 0 * x[0]), length=40, unroll=unroll)[0][1]

    problem = make(dose, None)
    low, high = rb.enclose(problem, [[1, 0]], [[1, 0]])
    assert low <= problem.risks([[1, 0]]) <= high < low + 0.01


@pytest.mark.parametrize("generator", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_each_scenario_draws_from_its_own_key(generator):
    keys = jax.random.split(jax.random.key(0, impl=generator), 5)
    problem = make(lambda x, key: x[0] + jax.random.normal(key), keys)
    draws = [jax.random.normal(key) for key in keys]
    np.testing.assert_allclose(problem.samples([[0, 0]], "cost")[0], draws, rtol=1e-5)
    np.testing.assert_allclose(rb.enclose(problem, [[0, 0]], [[0, 0]])[0], max(draws), rtol=1e-4)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: 1.3e20 / (2e19 * x) / (2e19 * x) * 1e20, 32.5),
        (lambda x: 1e-30 * x / (1e-25 * x / (1e-25 * x * x)) * 1e30, 1),
        (lambda x: x * 1e-30 * 1e30 * 1e30 * 1e-30, 1),
        (lambda x: (1e-30 * x) * 1e25 * 1e25 * 1e-20, 1),
    ],
)
def test_arithmetic_is_done_in_the_order_written(function, expected):
    found = make(lambda x, _: function(x[0]), None).risks([[1, 0]] * 9)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_scenarios_in_blocks_get_the_same_tables(monkeypatch):
    expected = make(clocked).risks(POLICIES)
    monkeypatch.setattr(partial_evaluation, "SCENARIO_BLOCK", 3)
    np.testing.assert_allclose(
        make(clocked, SCENARIOS[[0, 1, 0, 2, 3]]).risks(POLICIES), expected, rtol=1e-5
    )


def test_a_guarded_callback_stays_behind_its_guard():
    problem = make(lambda x, s: eqx.error_if(x[0] * jnp.sqrt(s), x[0] > 5, "too large"))
    assert problem.risks([[1, 0]]) == pytest.approx(np.sqrt(2.45))


def test_tables_that_would_be_too_large_are_not_made(monkeypatch):
    monkeypatch.setattr(partial_evaluation, "MAX_TABLE_BYTES", 10)
    problem = make(clocked)
    assert "sin" in {
        e.primitive.name for e in compat.equations(problem.oracle.model.violations.graph.jaxpr)
    }
    low, high = rb.enclose(problem, POLICIES, POLICIES)
    assert ((low < problem.risks(POLICIES)) & (problem.risks(POLICIES) < high)).all()
