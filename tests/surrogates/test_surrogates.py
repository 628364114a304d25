"""Surrogates of functions whose optima are known."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb

RULEBOOK = rb.Rulebook([rb.Rule("outside", threshold=0.2), rb.Rule("slope")])
QUICK = {"width": 32, "depth": 2, "steps": 2000}
# On the circle of radius 1.2.
LEAST = 3 - 1.2 * np.sqrt(2)


class Counting:
    def __init__(self, fails_at=None, error=OSError):
        self.calls, self.fails_at, self.error = 0, fails_at, error

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.fails_at:
            raise self.error
        return [max(np.hypot(*x) - 1, 0), 3 - x.sum()]


def black_box(function, **options):
    return rb.Problem.from_oracle(function, RULEBOOK, lower=[-2, -2], upper=[2, 2], **options)


@pytest.fixture(scope="module")
def surrogate():
    return rb.fit_surrogate(black_box(Counting()), evaluations=400, **QUICK)


def test_its_certificate_is_estimated_and_holds_the_true_optimum(surrogate):
    calls = surrogate.original.oracle.function.calls
    checked = surrogate.solve(tolerance=0.01, evaluations=5000)
    result = checked.result
    assert surrogate.original.oracle.function.calls == calls + 1
    assert result.evidence == ("estimated", "estimated") and "Proved" not in repr(checked)
    assert checked.risks == pytest.approx(Counting()(checked.policy)) and checked.excess[0] == 0
    assert LEAST - 0.2 < result.lower_bounds[1] <= LEAST <= checked.excess[1] <= result.excess[1]


def test_the_error_is_that_of_policies_which_training_never_saw(surrogate):
    fresh = np.random.default_rng(1).uniform(-2, 2, (2000, 2))
    misses = np.abs(surrogate.problem.risks(fresh) - surrogate.original.risks(fresh))
    assert len(surrogate.misses) == 80 and (surrogate.errors < 0.15).all()
    assert ((misses > surrogate.errors).mean(axis=0) < 0.06).all()
    assert [rule.error for rule in surrogate.problem.rulebook] == surrogate.errors.tolist()
    assert surrogate.problem.risks([[0.1, 0.2]], "outside") == 0
    assert surrogate.problem.gradients([[1.0, 1.0]], "slope") == pytest.approx(-1, abs=0.05)
    assert np.array_equal(
        *(x.problem.risks(fresh) for x in (surrogate, pickle.loads(pickle.dumps(surrogate))))
    )


def test_noise_that_training_learns_by_heart_shows_in_the_error():
    problem = black_box(lambda x: [np.sin(1e4 * x[0]), 0.0])
    assert rb.fit_surrogate(problem, evaluations=50, **QUICK).errors[0] > 0.5


def test_the_real_oracle_refutes_a_surrogate_that_missed_something():
    def spiked(x):
        return [0, 1 + np.sum((x - 0.5) ** 2) + 5 * (np.abs(x - 0.5).max() < 0.04)]

    problem = black_box(spiked)
    with pytest.warns(RuntimeWarning, match="misses 'slope' by"):
        checked = rb.fit_surrogate(problem, evaluations=400, **QUICK).solve(evaluations=200)
    assert checked.result.evidence == ("estimated", "refuted") and checked.excess[1] > 6
    assert (
        "a stated error is refuted" in checked.result.verdict
        and "does not satisfy 'slope'" in repr(checked)
    )


def test_a_saved_search_is_reused_in_another_box_and_order(tmp_path):
    rb.solve(black_box(Counting()), evaluations=150).save(tmp_path / "run")
    saved, function = rb.load(tmp_path / "run"), Counting()
    problem = black_box(function).replace(lower=[0, 0], rulebook=rb.Rulebook(RULEBOOK.rules[::-1]))
    fitted = rb.fit_surrogate(problem, evaluations=20, reuse=saved, **QUICK)
    inside = (saved.snapshot.evaluated.policies >= 0).all(axis=1).sum()
    assert len(fitted.evaluated.policies) == inside + 20 and function.calls <= 24
    np.testing.assert_allclose(fitted.evaluated.risks, problem.risks(fitted.evaluated.policies))
    with pytest.raises(rb.InputError, match="cannot reuse the evaluations of a different problem"):
        rb.fit_surrogate(black_box(lambda x: [0, x[0]]), reuse=saved)


def test_no_evaluation_is_lost():
    problem = black_box(Counting(fails_at=31))
    with pytest.raises(OSError) as failure:
        rb.fit_surrogate(problem, evaluations=50)
    fitted = rb.fit_surrogate(problem, evaluations=20, reuse=failure.value.evaluated, **QUICK)
    assert len(np.unique(fitted.evaluated.policies, axis=0)) == 50
    stopped = rb.fit_surrogate(black_box(Counting(51, KeyboardInterrupt)), evaluations=90, **QUICK)
    assert len(stopped.evaluated.policies) == 50


def test_a_simulator_keeps_its_constraints_integers_and_own_errors():
    problem = rb.Problem(
        lambda x, wind: {"drift": (x["speed"] - wind) ** 2 + x["gear"]},
        rb.Rulebook([rb.Rule("drift", rb.CVaR(0.5), error=0.5)]),
        lower={"gear": 0, "speed": 0.0},
        upper={"gear": 3, "speed": 2.0},
        integers={"gear": True, "speed": False},
        scenarios=[0.5, 1.5],
        constraints=lambda x: 0.5 - x["gear"],
    )
    fitted = rb.fit_surrogate(problem, evaluations=400, **QUICK)
    assert fitted.evaluated.policies[:, 0].min() == 1
    assert fitted.problem.rulebook["drift"].error == pytest.approx(0.5 + fitted.errors[0])
    result = rb.solve(fitted.problem, evaluations=300, bounds="none")
    assert result.policy["gear"] == 1 and result.risks == pytest.approx(1.25, abs=0.15)


def test_bad_input_costs_no_evaluation():
    function = Counting()
    for options, arguments, message in [
        ({"constraints": lambda x: float(x[0])}, {}, r"written with jax\.numpy"),
        ({"constraints": lambda x: jnp.abs(x[0]) - 1e-4}, {"evaluations": 10}, "are feasible"),
        ({}, {"evaluations": 5}, "at least 10"),
        ({}, {"reuse": "run.npz"}, "as rb.load gives"),
        ({}, {"reuse": (np.ones((3, 2)), np.ones(3))}, r"must have shape \(3, 2\)"),
        ({}, {"width": 0}, "width must be at least 1"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            rb.fit_surrogate(black_box(function, **options), **arguments)
    assert function.calls == 0


def gearbox(function, **options):
    """Eight policies: four gears, two modes and a pinned number."""
    box = {"lower": [1, 0, 0.1], "upper": [4, 1, 0.1], "integers": [True, True, False]}
    return rb.Problem.from_oracle(function, RULEBOOK, **box | options)


def test_a_small_box_is_fitted_and_measured_in_full():
    function = Counting()
    problem = gearbox(lambda x: function(x[:2]), constraints=lambda x: x[0] + x[1] - 4.5)
    with pytest.raises(rb.InputError, match="got 5, so raise evaluations by 2, which is all"):
        rb.fit_surrogate(problem, evaluations=5)
    fitted = rb.fit_surrogate(problem, evaluations=10_000, **QUICK)
    assert function.calls == 7 and "every feasible policy with finite risks: 7" in repr(fitted)
    everything = [[gear, mode, 0.1] for gear in (1, 2, 3, 4) for mode in (0, 1)][:-1]
    misses = np.abs(fitted.problem.risks(everything) - problem.risks(everything)).max(axis=0)
    assert fitted.errors == pytest.approx(1.5 * misses, abs=1e-5) and (misses < 0.05).all()
    assert rb.fit_surrogate(problem, evaluations=0, reuse=fitted.evaluated, **QUICK).is_exhaustive


def test_a_box_with_one_policy_or_none():
    pinned = gearbox(lambda x: [0.0, 2.0], upper=[1, 0, 0.1], integers=None)
    assert rb.fit_surrogate(pinned, **QUICK).problem.risks([[1, 0, 0.1]]).tolist() == [[0, 2]]
    for problem in (gearbox(lambda x: [np.nan, 0]), gearbox(Counting(), constraints=lambda x: x)):
        with pytest.raises(rb.InputError, match="no policy in the box is feasible and has finite"):
            rb.fit_surrogate(problem)
