"""The batched oracle."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb._common.progress import compilations

RULES = rb.Rulebook([rb.Rule("miss", rb.CVaR(0.25), threshold=0.5), rb.Rule("effort")])
TARGETS = np.random.default_rng(0).normal(size=(8, 2))


def violations(x, target):
    return {"miss": jnp.abs(x - target).sum(), "effort": x @ x, "unused": jnp.zeros(3)}


def make(function=violations, rulebook=RULES, **options):
    defaults = {"lower": [-1, -1], "upper": [1, 1], "scenarios": TARGETS}
    return rb.Problem(function, rulebook, **defaults | options)


def expected(policies, targets=TARGETS):
    miss = np.sort(np.abs(policies[:, None] - targets).sum(-1))[:, -len(targets) // 4 :].mean(1)
    return np.column_stack([miss, (policies**2).sum(1)])


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-13)])
def test_any_number_of_policies_with_few_compilations(dtype, tolerance):
    problem, before = make(dtype=dtype), compilations.count
    for count in [0, 1, 2, 3, 7, 8, 9, 63, 100, 257, 1000, 4097, 20_001]:
        policies = np.random.default_rng(count).uniform(-1, 1, (count, 2))
        risks = problem.risks(policies)
        assert risks.dtype == dtype and risks.shape == (count, 2)
        assert np.allclose(risks, expected(policies), atol=tolerance, rtol=0)
    assert compilations.count - before <= 5
    assert not jax.config.jax_enable_x64


def test_many_scenarios_go_block_by_block():
    targets = np.random.default_rng(1).normal(size=(10_000, 2))
    assert np.allclose(
        make(scenarios=targets).risks(TARGETS), expected(TARGETS, targets), rtol=1e-5
    )


def test_new_values_do_not_recompile():
    class Shifted(eqx.Module):
        shift: np.ndarray

        def __call__(self, x, target):
            return violations(x, target + self.shift)

    policies = np.zeros((3, 2))
    problem = make(Shifted(np.zeros(2)))
    problem.risks(policies)
    before, relaxed = compilations.count, RULES.with_rule("miss", threshold=9)
    for other, targets in [
        (make(Shifted(np.ones(2)), relaxed, scenarios=2 * TARGETS), 2 * TARGETS + 1),
        (problem.replace(scenarios=-TARGETS, rulebook=relaxed), -TARGETS),
    ]:
        assert np.allclose(other.risks(policies), expected(policies, targets))
    assert compilations.count == before


def test_a_changed_closure_is_never_served_stale_code():
    settings = {}

    def function(x, _):
        return jax.jit(lambda x: settings["scale"] * (x @ settings["weights"]))(x)

    def risk(scale, weights):
        settings.update(scale=scale, weights=np.array(weights))
        return make(function, rb.Rulebook([rb.Rule("a")])).risks([[1, 1]])[0, 0]

    assert [risk(1.0, [1, 2]), risk(2.0, [1, 2]), risk(2.0, [1, 5])] == [3, 6, 12]


def test_scenarios_are_copied():
    targets = TARGETS.astype(np.float32)
    problem = make(scenarios=targets)
    targets[:] = 0
    assert np.allclose(problem.risks(TARGETS), expected(TARGETS))


def test_one_rule_computes_only_what_it_needs():
    calls = []

    def slow(x):
        calls.append(x)
        return x

    def function(x, target):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return violations(x, target) | {
            "miss": jax.pure_callback(slow, shape, x, vmap_method="expand_dims").sum()
        }

    problem = make(function)
    assert problem.risks([[3, 4]], "effort").tolist() == [25] and not calls
    assert problem.risks([[3, 4]], ["effort", "miss"]).tolist() == [[25, 7]] and calls


def test_gradients_samples_and_tracing():
    problem, x = make(dtype="float64"), np.array([[0.11, -0.23]])
    steps = 1e-6 * np.eye(2)
    differences = (expected(x + steps) - expected(x - steps)).T / 2e-6
    assert np.allclose(problem.gradients(x)[0], differences)
    assert np.allclose(problem.samples(x, "miss"), np.abs(x - TARGETS).sum(1))
    assert problem.samples(x, "effort").shape == (1, 8)
    single = make()
    traced = jax.jit(jax.grad(lambda x: single.risks(x, "miss").sum()))(x)
    assert np.allclose(traced, differences[0])


def test_a_users_own_measure_and_random_keys():
    rulebook = rb.Rulebook([rb.Rule("noise", lambda s: s.mean() + 2 * s.std())])
    keys = jax.random.split(jax.random.key(0), 50)
    problem = make(lambda x, key: x[0] * jax.random.normal(key), rulebook, scenarios=keys)
    draws = 3 * np.asarray(jax.vmap(jax.random.normal)(keys))
    assert problem.risks([[3, 0]])[0, 0] == pytest.approx(draws.mean() + 2 * draws.std(), rel=1e-5)


def test_a_partial_order_is_refined_and_outputs_keep_their_listed_meaning():
    rulebook = rb.Rulebook([rb.Rule("a"), rb.Rule("b")], priorities=[("b", "a")])
    problem = make(lambda x, _: x, rulebook)
    assert problem.rulebook.names == ("b", "a")
    assert problem.risks([[1, 2]]).tolist() == [[2, 1]]


def test_strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = rb.solve(make(lambda x, t: violations(x, 0.5 * t)), evaluations=300)
    assert result.risks == pytest.approx(expected(result.policy[None], 0.5 * TARGETS)[0], rel=1e-5)


def test_an_exception_reaches_the_user_unchanged():
    error = ZeroDivisionError("mine")

    def broken(x, scenario):
        raise error

    with pytest.raises(ZeroDivisionError) as caught:
        make(broken)
    assert caught.value is error


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": [], "upper": []}, "empty"),
        ({"upper": [1, np.inf]}, "upper must be finite.*inf at coordinate 1"),
        ({"lower": [np.nan, 0]}, "lower must be finite"),
        ({"lower": [-1, 2]}, "inverted at coordinate 1: lower 2.0 > upper 1.0"),
        ({"upper": [1, 1, 1]}, "shaped like lower"),
        ({"lower": "ab"}, "real numbers"),
        ({"initial": [0, 5]}, "initial is outside the bounds at coordinate 1"),
        ({"scenarios": {"a": np.zeros(3), "b": np.zeros(4)}}, r"\['a'\] has 3, \['b'\] has 4"),
        ({"scenarios": np.zeros((0, 2))}, "at least 1, got 0"),
        ({"scenarios": {"a": 1.0}}, "leading axis"),
        ({"scenarios": np.broadcast_to(0.0, (10**9, 2))}, "at most 10,000,000"),
        ({"function": lambda x, s: {"miss": x[0]}}, "nothing for rule 'effort'"),
        ({"function": lambda x, s: {"miss": x, "effort": 0}}, "'miss' must be one number"),
        ({"function": lambda x, s: x[0]}, "one value for each of miss, effort; got 1"),
        ({"constraints": lambda x: x[0] < 0}, "numbers that are <= 0"),
        ({"rulebook": [rb.Rule("a")]}, "must be a Rulebook"),
        ({"dtype": "float16"}, "unknown dtype"),
    ],
)
def test_bad_problems(options, message):
    with pytest.raises(rb.InputError, match=message):
        make(**options)


def test_bad_batches():
    with pytest.raises(rb.InputError, match=r"shape \(n, 2\), got \(2,\)"):
        make().risks(np.zeros(2))
    with pytest.raises(rb.InputError, match="did you mean 'effort'"):
        make().risks(np.zeros((1, 2)), "efort")
