"""Budgets, stopping, awkward problems and bad options."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb._common.progress import compilations
from tests.problems import RandomCase, covered, one_rule, rosenbrock

Stop = rb.StopReason
BOX = [-1.0, -1.0], [1.0, 1.0]


def recording(case):
    seen = []

    def oracle(points):
        seen.extend(map(tuple, points))
        return case.waves.values(points)

    options = {"lower": [-1] * case.size, "upper": [1] * case.size, "batched": True}
    return rb.Problem.from_oracle(oracle, case.rulebook, **options), seen


def unsatisfiable(levels=3):
    case = RandomCase(0, 2, levels)
    for name in case.rulebook.names:
        case.rulebook = case.rulebook.with_rule(name, threshold=0.0)
    return case


@pytest.mark.parametrize("method", ["paper", "default", "cover"])
def test_no_point_is_evaluated_twice_but_to_look_for_noise(method):
    problem, seen = recording(unsatisfiable())
    result = rb.solve(problem, method=method, evaluations=600)
    assert len(seen) == len(set(seen)) + 2 == result.evaluations
    assert 599 <= result.evaluations <= 600
    assert result.stop_reason is Stop.EVALUATIONS


def test_the_paper_spends_fifty_iterations_on_each_level_but_the_last():
    trace = rb.solve(recording(unsatisfiable())[0], method="paper", iterations=170).trace
    assert [trace.iterations[trace.level == level].max() for level in range(3)] == [50, 100, 170]
    # Twice, the best policy is repeated.
    assert np.count_nonzero(np.diff(trace.evaluations) > 2) <= 2


def test_a_budget_for_each_level():
    problem = recording(unsatisfiable())[0]
    trace = rb.solve(problem, evaluations=300, per_level=rb.Budget(evaluations=40)).trace
    assert trace.evaluations[trace.level == 0][0] < trace.evaluations[trace.level == 1][0] <= 41


def test_the_default_leaves_work_for_lower_levels():
    trace = rb.solve(recording(unsatisfiable(2))[0], evaluations=1000).trace
    assert 700 <= trace.evaluations[trace.level == 1][0] <= 810


def test_a_deadline_is_overshot_by_one_small_batch_at_most(monkeypatch):
    clock, case = [0.0], unsatisfiable()
    monkeypatch.setattr("jaxrb._search.budget.time.perf_counter", lambda: clock[0])

    def slow(x):
        clock[0] += 0.01
        return case.waves.values(x)

    for rulebook in (case.rulebook, case.rulebook.with_rule("r0", lipschitz=None)):
        problem = rb.Problem.from_oracle(slow, rulebook, lower=BOX[0], upper=BOX[1])
        for seconds in (0.1, 3, 20):
            result = rb.solve(problem, seconds=seconds)
            assert seconds - 1e-9 <= result.seconds <= seconds + 0.041
            assert result.oracle_seconds == pytest.approx(0.01 * result.evaluations)
            assert result.stop_reason is Stop.SECONDS


def test_compilation_is_kept_apart():
    problem = one_rule(lambda x: 1.25 + rosenbrock(x), *BOX)
    first, before = rb.solve(problem, evaluations=200), compilations.count
    second = rb.solve(problem, evaluations=200)
    assert first.compile_seconds > 0 == second.compile_seconds
    assert compilations.count == before
    assert first.seconds == first.oracle_seconds + first.search_seconds
    assert np.array_equal(first.policy, second.policy)
    assert np.array_equal(first.trace.lower, second.trace.lower)


def test_it_stops_when_all_is_satisfied_and_compiles_no_proof():
    result = rb.solve(one_rule(rosenbrock, *BOX, threshold=1e-3))
    assert (result.stop_reason, result.evidence, result.enclosures) == (
        Stop.SATISFIED,
        ("proved",),
        0,
    )
    assert rosenbrock(result.policy) <= 1e-3


def test_descent_respects_constraints_and_higher_levels():
    rulebook = rb.Rulebook([rb.Rule("disc", threshold=1.0), rb.Rule("gain", threshold=-9)])
    problem = rb.Problem(
        lambda x, _: [x[:2] @ x[:2], -x.sum()],
        rulebook,
        lower=[-2] * 3,
        upper=[2] * 3,
        constraints=lambda x: x[2] - 0.5 * x[0],
        initial=[-2, 2, 2],
    )
    result = rb.solve(problem, evaluations=60, bounds="none")
    assert result.risks[0] <= 1 and result.policy[2] <= 0.5 * result.policy[0]
    assert result.risks[1] == pytest.approx(-np.hypot(1.5, 1), abs=5e-3)


def test_a_lower_level_moves_along_an_optimal_plateau():
    rulebook = rb.Rulebook([rb.Rule("a"), rb.Rule("b")])
    problem = rb.Problem(
        lambda x, _: [1 + (x[0] - 0.2) ** 2, (x[1] - 0.7) ** 2 + 0.5],
        rulebook,
        lower=BOX[0],
        upper=BOX[1],
    )
    result = rb.solve(problem, tolerance=1e-3, evaluations=5000)
    assert result.excess == pytest.approx([1, 0.5], abs=1e-3)
    assert result.stop_reason is Stop.TOLERANCE


@pytest.mark.parametrize("method", ["paper", "default"])
@pytest.mark.parametrize("bad", [jnp.nan, jnp.inf, -jnp.inf])
def test_non_finite_risks_neither_win_nor_prune(method, bad):
    def risk(x):
        return jnp.where(jnp.abs(x[0]) < 0.6, bad, 1 + jnp.abs(x[0] - 0.8))

    result = rb.solve(one_rule(risk, [-1], [1], lipschitz=1), method=method, evaluations=400)
    assert result.policy == pytest.approx([0.8], abs=0.02)
    assert result.lower_bounds[0] <= 1
    assert covered(result, np.array([[0.8], [0.0]])).all()


@pytest.mark.parametrize("options", [{"method": "paper"}, {}, {"bounds": "lipschitz"}])
def test_zero_width_axes(options):
    problem = one_rule(lambda x: 1 + rosenbrock(x), [-1, 0.25], [1, 0.25])
    result = rb.solve(problem, tolerance=0.01, **options)
    assert result.policy[1] == 0.25
    assert result.lower_bounds[0] <= 1 <= result.excess[0] <= 1.01
    assert 0 < result.cover_fraction < 1 or result.iterations == result.cover_fraction - 1 == 0
    point = rb.solve(one_rule(lambda x: 1 + x[0], [0.1], [0.1]), evaluations=50, **options)
    assert point.gaps[0] < 1e-5 and point.evaluations == 1


def test_without_a_feasible_policy_there_is_no_solution():
    problem = one_rule(
        rosenbrock, *BOX, constraints=lambda x: jnp.array([1.5 - x.sum(), x @ x - 1])
    )
    proved = rb.solve(problem)
    assert proved.stop_reason is Stop.INFEASIBLE and proved.cover_fraction == 0
    for result in (proved, rb.solve(problem, method="paper", evaluations=100)):
        assert result.policy is None and not result.feasible
        assert np.isinf(result.excess).all() and "feasible" in repr(result)
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["risks"] == [None]
    assert result.stop_reason is Stop.NO_FEASIBLE_POLICY


@pytest.mark.parametrize("method", ["paper", "default"])
def test_a_small_feasible_set_is_found_from_outside(method):
    def ring(x):
        return jnp.sum((x - 0.7) ** 2) - 0.01

    problem = one_rule(lambda x: 2 + x[0], *BOX, constraints=ring, initial=[-1, -1])
    result = rb.solve(problem, method=method, evaluations=1500)
    assert ring(result.policy) <= 0
    assert result.lower_bounds[0] <= 2.6 <= result.excess[0] <= 2.7


def test_the_cap_on_the_cover_stops_refinement():
    result = rb.solve(recording(unsatisfiable(1))[0], tolerance=0, max_boxes=100)
    assert result.stop_reason is Stop.MEMORY
    assert result.trace.boxes.max() <= 100


def test_an_unreachable_tolerance_ends_at_rounding():
    result = rb.solve(one_rule(lambda x: 100 + rosenbrock(x), *BOX), tolerance=0)
    assert result.stop_reason is Stop.RESOLUTION
    assert result.lower_bounds[0] <= 100 and result.gaps[0] < 1e-3


def test_an_interrupt_returns_valid_certificates():
    case = RandomCase(2, 2, 3)
    for limit in (1, 2, 5, 20, 45):
        calls = []

        def oracle(points, calls=calls, limit=limit):
            calls.append(points)
            if len(calls) > limit:
                raise KeyboardInterrupt
            return case.waves.values(points)

        problem = rb.Problem.from_oracle(
            oracle, case.rulebook, lower=BOX[0], upper=BOX[1], batched=True
        )
        result = rb.solve(problem, method="cover", evaluations=10**6, max_boxes=10**5)
        assert result.stop_reason is Stop.INTERRUPTED
        case.check(result)


def test_a_callback_sees_valid_results_and_can_stop():
    case, seen = RandomCase(2, 2, 3), []

    def watch(result):
        seen.append(result)
        return result.excess[0] < np.inf and np.int64(result.evaluations) > 300

    result = rb.solve(case.problem(black_box=True), method="cover", evaluations=900, callback=watch)
    assert result.stop_reason is Stop.INTERRUPTED and result.evaluations < 500
    for earlier in seen[::5]:
        case.check(earlier)


def test_progress_bar(capsys, monkeypatch):
    monkeypatch.setattr("jaxrb._common.progress.DELAY", 0)
    problem = recording(unsatisfiable())[0]
    rb.solve(problem, evaluations=100)
    assert capsys.readouterr().err == ""
    rb.solve(problem, evaluations=100, progress=True)
    assert "%" in capsys.readouterr().err


def test_auto_falls_back_on_the_rule_that_cannot_be_proved():
    def violations(x, _):
        return {"plain": (x[0] - 2) ** 2, "special": 1 + jax.lax.lgamma(x[0])}

    rules = [rb.Rule("plain", threshold=0.16), rb.Rule("special")]
    problem = rb.Problem(violations, rb.Rulebook(rules), lower=[1], upper=[4])
    with pytest.raises(rb.InputError, match=r"'special'.*lgamma"):
        rb.solve(problem, bounds="proved")
    result = rb.solve(problem, tolerance=1e-3)
    assert result.evidence == ("proved", "estimated")
    assert result.policy == pytest.approx([1.6], abs=0.01)


def test_a_proof_is_only_as_strong_as_the_pruning_before_it():
    def violations(x, _):
        return {"special": jax.lax.lgamma(x[0]), "plain": 5 - x[0]}

    rules = [rb.Rule("special", threshold=float(np.log(2)), lipschitz=2), rb.Rule("plain")]
    result = rb.solve(
        rb.Problem(violations, rb.Rulebook(rules), lower=[1], upper=[4]), tolerance=1e-3
    )
    assert result.evidence == ("proved", "given")
    assert 2 - 1e-3 <= result.lower_bounds[1] <= 2


def test_pytree_policies_and_html():
    rulebook = rb.Rulebook([rb.Rule("<b>", threshold=1e-3)])
    problem = rb.Problem(
        lambda p, _: jnp.sum((p["gain"] - 0.3) ** 2) + (p["bias"] - 1) ** 2,
        rulebook,
        lower={"gain": -np.ones((2, 2)), "bias": 0},
        upper={"gain": np.ones((2, 2)), "bias": 3},
    )
    result = pickle.loads(pickle.dumps(rb.solve(problem)))
    assert result.policy["gain"] == pytest.approx(np.full((2, 2), 0.3), abs=0.04)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seconds": -1}, "seconds must be at least 0, got -1"),
        ({"seconds": float("nan")}, "seconds must be finite"),
        ({"evaluations": 2.5}, "whole number, got 2.5"),
        ({"tolerance": "small"}, "tolerance must be a number"),
        ({"method": "papr"}, "did you mean 'paper'"),
        ({"bounds": "prove"}, "did you mean 'proved'"),
        ({"bounds": "proved"}, "black box"),
        ({"confidence": 0.95}, "black box"),
        ({"per_level": 5}, "must be a Budget"),
        ({"resume": "file"}, "must be a Result"),
        ({"cover": ([[0, 0]], [[2, 1]])}, "outside the bounds"),
        ({"checkpoint": "no/such/folder/run.npz"}, "writable folder"),
    ],
)
def test_bad_options_are_refused_before_any_evaluation(options, message):
    problem, seen = recording(unsatisfiable())
    with pytest.raises(rb.InputError, match=message):
        rb.solve(problem, **options)
    assert not seen


def test_a_policy_that_wins_only_by_rounding_does_not_stall_the_search():
    def oracle(x):
        return [1 - 1e-15 * x[0], x[0], 2 - x[0], 1 + x[1] ** 2]

    rulebook = rb.Rulebook([rb.Rule(name, lipschitz=2) for name in "abcd"])
    problem = rb.Problem.from_oracle(oracle, rulebook, lower=[0, -1], upper=[1, 1])
    for seed in range(5):
        assert rb.solve(problem, evaluations=300, seed=seed).stop_reason is Stop.EVALUATIONS
