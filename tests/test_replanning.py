"""`compile`, `replace` and the display while compiling."""

import contextlib
import pickle
import re
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb._common.progress import Display, compilations
from tests.problems import one_rule

BOOK = rb.Rulebook([rb.Rule("miss", rb.CVaR(0.1), threshold=0.5), rb.Rule("effort")])


class Cart(eqx.Module):
    position: np.ndarray
    strongest: np.ndarray
    steps: int = 4

    def __call__(self, pushes, wind):
        def step(x, push):
            return 0.9 * x + push + wind, None

        end = jax.lax.scan(step, self.position, jnp.resize(pushes, self.steps))[0]
        return [jnp.abs(end), 1 + jnp.sum(jnp.sin(pushes) ** 2)]

    def limits(self, pushes):
        return pushes.sum() - self.strongest


def cart(position=2.0, strongest=1.0, **more):
    return Cart(np.array(position), np.array(strongest), **more)


def problem_of(simulator, lower=-1.0, seed=0):
    winds = np.random.default_rng(seed).normal(0, 0.05, 100)
    box = {"lower": [lower] * 2, "upper": [1.0] * 2}
    return rb.Problem(simulator, BOOK, scenarios=winds, constraints=simulator.limits, **box)


@contextlib.contextmanager
def nothing_compiles():
    events = []

    def listen(event, *_, **details):
        events.extend([details] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not events


def test_compile_leaves_out_constants_unless_a_rule_cannot_be_proved():
    def solved(cost, **options):
        problem = one_rule(cost, [1.0], [2.0]).compile()
        return rb.solve(problem, evaluations=100, **options)

    assert solved(lambda x: 3 + x[0] ** 5).compile_seconds == 0
    assert solved(lambda x: 3 + x[0] ** 5, bounds="lipschitz").compile_seconds > 0
    result = solved(lambda x: 3 + jax.scipy.special.gammaln(x[0]))
    assert result.evidence == ("estimated",) and result.compile_seconds == 0
    with pytest.raises(rb.InputError, match=r"bounds must be .* got 'proofs'"):
        one_rule(jnp.sum, [1.0], [2.0]).compile(bounds="proofs")


def test_after_compile_nothing_compiles():
    problem = problem_of(cart()).compile().compile(bounds="lipschitz")
    winds = np.random.default_rng(1).normal(0, 0.05, 100)
    changes = {"violations": cart(3.0, 0.5), "initial": [0.1, 0.2], "lower": [-2, 0.2]}
    with nothing_compiles():
        for other in problem, problem.replace(scenarios=winds, upper=[1, 0.2], **changes):
            for options in {}, {"bounds": "none"}, {"bounds": "lipschitz"}, {"method": "paper"}:
                result = rb.solve(other, evaluations=1500, **options)
                assert result.compile_seconds == 0, options
            for count in 1, 40, 1100:
                x = np.linspace([-1, -1], [1, 1], count)
                assert np.array_equal(other.risks(x, "effort"), other.risks(x)[:, 1])
                assert np.array_equal(other.feasible(x), x.sum(1) <= other.violations.strongest)
        rb.solve(other.replace(), resume=result, evaluations=10, method="cover")
        rb.sweep_threshold(problem, "miss", [0.1, 1], evaluations=10)
        rb.enclose(problem, [[0, 0]], [[1, 1]])
        rb.validate(problem, [0, 0], winds)
        rb.audit_lipschitz(problem, pairs=5, points=5, seconds=0)


@pytest.mark.parametrize(("size", "weights"), [(2, None), (130, np.arange(40) % 4)])
def test_the_code_of_a_search_answers_questions_about_policies(size, weights):
    def violations(x, shift):
        return [shift * x[0], (x[1] - shift) ** 2, jnp.sum(x**3)]

    rules = [rb.Rule("tied", rb.WorstCase()), rb.Rule("mean"), rb.Rule("fixed")]
    shifts, box = np.linspace(1, 2, 40), {"lower": [0] * size, "upper": [0] + [3] * (size - 1)}
    problem = rb.Problem(
        violations, rb.Rulebook(rules), scenarios=shifts, probabilities=weights, **box
    ).compile(bounds=False)
    x, expected = np.full((2, size), [[0], [2]], float), np.zeros((2, 3, size))
    possible = shifts if weights is None else np.where(weights, shifts, shifts[weights.argmax()])
    # JAX shares a maximum's derivative among all that tie.
    expected[:, 0, 0] = possible.mean(), 2
    expected[:, 1, 1], expected[:, 2] = (
        2 * (x[:, 1] - np.average(shifts, weights=weights)),
        3 * x**2,
    )
    with nothing_compiles():
        np.testing.assert_allclose(problem.gradients(x), expected, rtol=1e-5)
        np.testing.assert_allclose(problem.gradients(x, "mean"), expected[:, 1], rtol=1e-5)
        np.testing.assert_allclose(problem.samples(x, "tied"), x[:, :1] * shifts, rtol=1e-6)
        assert problem.samples(x, "fixed").tolist() == [[0] * 40, [8 * size] * 40]


def test_a_gradient_that_is_not_finite_still_shows_after_compile():
    problem = rb.Problem(lambda x, _: [jnp.sqrt(x[0]), 2 * x[0]], BOOK, lower=[0], upper=[1])
    assert problem.compile(bounds=False).gradients([[0.0]]).ravel().tolist() == [np.inf, 2]


@pytest.mark.parametrize("simulator", [cart(-3.0, -0.5), cart(1.0, steps=6)])
def test_a_replaced_problem_is_the_one_that_would_be_built(simulator):
    old, fresh = problem_of(cart()), problem_of(simulator, lower=-1.5)
    rb.solve(old, tolerance=0.01)
    new, policies = (
        old.replace(violations=simulator, lower=[-1.5] * 2),
        fresh.space.sample(9, np.random.default_rng(0)),
    )
    expected = rb.solve(fresh, tolerance=0.01)
    for problem in new, pickle.loads(pickle.dumps(new)):
        assert np.array_equal(problem.risks(policies), fresh.risks(policies))
        assert np.array_equal(problem.feasible(policies), fresh.feasible(policies))
        assert rb.solve(problem, tolerance=0.01).to_dict()["gaps"] == expected.gaps.tolist()
    assert np.array_equal(old.risks(policies), problem_of(cart()).risks(policies))
    with pytest.raises(rb.InputError, match="different problem"):
        rb.solve(new, resume=rb.solve(old, evaluations=1))


def test_new_numbers_are_copied_and_changes_in_place_are_seen():
    simulator = cart()
    first = problem_of(simulator)
    simulator.position[...] = 5.0
    second = first.replace(violations=simulator)
    simulator.position[...] = 7.0
    for problem, position in (first, 2.0), (second, 5.0), (second.replace(violations=cart()), 2.0):
        assert np.array_equal(problem.risks([[0, 0]]), problem_of(cart(position)).risks([[0, 0]]))


def test_a_plain_function_is_traced_again():
    target = [1.0]

    def cost(x, _):
        return x[0] - target[0]

    problem = rb.Problem(cost, rb.Rulebook([rb.Rule("cost")]), lower=[0], upper=[1])
    target[0] = 3.0
    assert problem.replace(violations=cost).risks([[0.0]]) == -3


def test_a_warm_start_is_evaluated_first_also_for_a_black_box():
    seen = []
    box = {"lower": [0, 0], "upper": [1, 1], "initial": [0.75, 0.75]}
    problem = rb.Problem.from_oracle(lambda x: seen.append(x.tolist()) or [1, 1], BOOK, **box)
    rb.solve(problem.replace(initial=[0.25, 2], upper=[1, 3]), evaluations=0)
    rb.solve(problem.replace(upper=[0.5, 1]), evaluations=0)
    assert seen == [[0.25, 2], [0.5, 0.75]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": [2, 0]}, "initial is outside the bounds at coordinate 0"),
        ({"lower": [2, 0]}, "inverted at coordinate 0"),
        ({"upper": [1, 1, 1]}, "shaped like lower"),
        ({"violations": 3}, "violations must be a function, got 3"),
        ({"violations": lambda x, s: x}, "pass constraints= too"),
        ({"violations": cart(1e300)}, "position"),
    ],
)
def test_bad_changes_are_refused(changes, message):
    with pytest.raises(rb.InputError, match=message):
        problem_of(cart()).replace(**changes)


def test_the_display_moves_and_says_what_compiles(capsys, monkeypatch):
    monkeypatch.setattr("jaxrb._common.progress.DELAY", 0)
    monkeypatch.setattr("jaxrb._common.progress.TICK", 0.01)
    shown, deadline = "", time.monotonic() + 30
    with Display(True), compilations.timed("compiling the oracle"):
        while len(set(re.findall(r"compiling the oracle \[(.*?)\]", shown))) < 3:
            assert time.monotonic() < deadline, shown
            time.sleep(0.05)
            shown += capsys.readouterr().err
    rb.solve(problem_of(cart(steps=7)), evaluations=5, progress=True)
    assert re.search("(tracing|compiling) the (oracle|gradients)", capsys.readouterr().err)
