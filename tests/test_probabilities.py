"""Weighted scenarios, against repeated ones, exact fractions and closed forms."""

import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrb as rb

MEASURES = {
    "mean": rb.Mean(),
    "worst": rb.WorstCase(),
    "var": rb.VaR(tail=0.3),
    "cvar": rb.CVaR(tail=0.3),
}
SHIFTS = np.random.default_rng(0).uniform(-1, 1, 40)
COUNTS = np.random.default_rng(1).multinomial(100, np.random.default_rng(2).dirichlet([0.6] * 40))
BOX = {"lower": [-2.0, -2.0], "upper": [2.0, 2.0]}


def wavy(x, shift):
    return 1 + jnp.abs(x[0] - shift) + (x[1] + shift) ** 2 + 0.5 * jnp.sin(3 * x[0] * x[1] + shift)


def twins(simulator, rulebook, **options):
    options = BOX | options
    return (
        rb.Problem(simulator, rulebook, scenarios=SHIFTS, probabilities=COUNTS, **options),
        rb.Problem(simulator, rulebook, scenarios=np.repeat(SHIFTS, COUNTS), **options),
    )


def one(measure, **options):
    return rb.Problem(wavy, rb.Rulebook([rb.Rule("cost", measure)]), **BOX | options)


@pytest.mark.parametrize("tail", [0.01, 0.05, 0.1, 0.3, 0.37, 0.7, 1.0])
def test_measures_agree_with_repeated_samples_also_where_the_tail_ends_between_two(tail):
    rng = np.random.default_rng(0)
    samples = rng.integers(-20, 20, (200, 12)).astype(np.float32)
    for _ in range(3):
        counts = rng.multinomial(20, rng.dirichlet(np.ones(12)))
        for measure in (rb.Mean(), rb.WorstCase(), rb.VaR(tail), rb.CVaR(tail)):
            expected = measure(np.repeat(samples, counts, axis=1))
            np.testing.assert_allclose(measure(samples, counts / 20), expected, atol=1e-5)


def test_tiny_probabilities_count_in_float32():
    rng = np.random.default_rng(0)
    weights = 10 ** rng.uniform(-11, 0, 3000)
    samples = (rng.uniform(1, 2, 3000) / weights).astype(np.float32)
    room, total = Fraction(1, 10) * sum(map(Fraction, weights)), 0
    tail = room
    for place in np.argsort(-samples):
        taken = min(room, Fraction(weights[place]))
        room, total = room - taken, total + taken * Fraction(float(samples[place]))
    assert float(rb.CVaR(0.1)(samples, weights)) == pytest.approx(float(total / tail), rel=1e-3)


def test_a_tail_that_a_great_many_scenarios_could_each_fill():
    samples = np.arange(20_000.0)
    assert rb.CVaR(1e-6)(samples, np.ones(20_000)) == rb.VaR(1e-6)(samples, samples + 1) == 19_999


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_values_gradients_and_enclosures_agree_with_repeated_scenarios(dtype):
    rulebook = rb.Rulebook([rb.Rule(name, measure) for name, measure in MEASURES.items()])
    weighted, repeated = twins(lambda x, s: [wavy(x, s)] * 4, rulebook, dtype=dtype)
    x = np.random.default_rng(0).uniform(-2, 1.8, (32, 2))
    close = {"atol": 2000 * np.finfo(dtype).eps}
    np.testing.assert_allclose(weighted.risks(x), repeated.risks(x), **close)
    np.testing.assert_allclose(weighted.gradients(x), repeated.gradients(x), **close)
    np.testing.assert_allclose(*(rb.enclose(p, x, x + 0.2) for p in (weighted, repeated)), **close)


@pytest.mark.parametrize("name", MEASURES)
def test_certificates_agree_with_repeated_scenarios_and_with_a_grid(name):
    rulebook = rb.Rulebook(
        [rb.Rule("limit", MEASURES[name], threshold=0.0), rb.Rule("cost", MEASURES[name])]
    )
    problems = twins(lambda x, s: [1.2 + 0.5 * s - x[0], wavy(x, s)], rulebook)
    axis = np.linspace(-2, 2, 201)
    grid = problems[1].risks(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2))
    least = grid[grid[:, 0] <= 0, 1].min()
    weighted, repeated = (rb.solve(problem, tolerance=1e-3) for problem in problems)
    assert weighted.evidence == ("proved", "proved") and weighted.gaps.max() <= 1e-3
    assert weighted.lower_bounds[1] <= min(least, repeated.excess[1])
    assert repeated.lower_bounds[1] <= weighted.excess[1] + 1e-6


def test_a_convex_problem_of_many_variables_closes_as_with_repeats():
    def miss(x, shift):
        return jnp.abs(jnp.cumsum(x) - shift * jnp.linspace(0, 1, 30)).sum()

    rulebook = rb.Rulebook([rb.Rule("miss", rb.CVaR(tail=0.2))])
    problems = twins(miss, rulebook, lower=[-1] * 30, upper=[1] * 30, dtype="float64")
    weighted, repeated = (rb.solve(problem, tolerance=1e-3) for problem in problems)
    assert weighted.stop_reason is rb.StopReason.TOLERANCE
    assert weighted.excess == pytest.approx(repeated.excess, abs=1e-3)
    assert weighted.lower_bounds <= repeated.excess


@pytest.mark.parametrize("name", MEASURES)
def test_a_scenario_that_cannot_happen_has_no_effect(name):
    problem = one(MEASURES[name], scenarios=[0.5, np.nan, 9.0, -0.5], probabilities=[1, 0, 0, 3])
    without = one(MEASURES[name], scenarios=[0.5, -0.5, -0.5, -0.5])
    x = [[0.3, 0.1]]
    np.testing.assert_allclose(problem.risks(x), without.risks(x), rtol=1e-6)
    np.testing.assert_allclose(problem.gradients(x), without.gradients(x), rtol=1e-5)
    assert problem.samples(x, "cost")[0, 2] == pytest.approx(wavy(np.array(x[0]), 9.0))
    assert np.isnan(problem.replace(probabilities=[1, 1e-30, 0, 3]).risks(x))


def test_other_probabilities_compile_nothing_and_do_not_resume():
    problem = one(rb.CVaR(0.3), scenarios=SHIFTS, probabilities=COUNTS).compile()
    first = rb.solve(problem, evaluations=200)
    other = problem.replace(probabilities=COUNTS + 1)
    assert rb.solve(other, evaluations=200).compile_seconds == 0
    with pytest.raises(rb.InputError, match="differs in its probabilities"):
        rb.solve(other, resume=first)
    assert rb.solve(pickle.loads(pickle.dumps(problem)), resume=first, evaluations=9).feasible


def test_probabilities_are_copied_and_matched_by_label():
    weights = pd.Series([3.0, 1.0], index=["wet", "dry"])
    scenarios = pd.Series([0.0, 1.0], index=["dry", "wet"])
    problem = one(rb.Mean(), scenarios=scenarios, probabilities=weights)
    weights[:] = 1
    problem.probabilities[:] = 0
    assert pickle.loads(pickle.dumps(problem)).probabilities.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -0.5, 1], "not negative, got -0.5 at index 1"),
        ([1, 1, np.nan], "got nan at index 2"),
        ([np.inf, 1, 1], "got inf at index 0"),
        ([1, 1], r"each of 3 scenarios, got shape \(2,\)"),
        ([[1], [1], [1]], r"got shape \(3, 1\)"),
        ([0, 0, 0], "all zero"),
        (["a", "b", "c"], "must be numbers"),
        (np.ma.array([1, 1, 1], mask=[0, 1, 0]), "masked"),
    ],
)
def test_bad_probabilities(weights, message):
    with pytest.raises(rb.InputError, match=message):
        one(rb.Mean(), scenarios=[0.0, 1.0, 2.0], probabilities=weights)


def test_what_cannot_take_probabilities_refuses_by_name():
    class Doubled(rb.Mean):
        def reduce(self, samples):
            return 2 * samples.mean(-1)

    weighted = {"scenarios": SHIFTS, "probabilities": COUNTS}
    for risk, name in ((jnp.median, "median"), (Doubled(), "Doubled")):
        with pytest.raises(rb.InputError, match=f"rule 'cost': {name} cannot take probabilities"):
            one(risk, **weighted)
    with pytest.raises(rb.InputError, match=r"confidence=0\.9 cannot take probabilities"):
        rb.solve(one(rb.Mean(), **weighted), confidence=0.9)
    with pytest.raises(rb.InputError, match="need probabilities= too"):
        one(rb.Mean(), **weighted).replace(scenarios=-SHIFTS)
    with pytest.raises(rb.InputError, match="probabilities need scenarios"):
        one(rb.Mean(), probabilities=[1.0])
    with pytest.raises(rb.InputError, match="known numbers"):
        jax.jit(rb.Mean())(jnp.ones(2), jnp.ones(2))


def towards_the_tail(count, shift, rng):
    """Half of the draws are shifted. The other half keeps the weights below 2."""
    draws = rng.normal(size=count) + shift * (rng.random(count) < 0.5)
    return draws, 2 / (1 + np.exp(shift * draws - shift**2 / 2))


def test_weighted_intervals_cover_rare_risks():
    edge, rng = stats.norm.isf(1e-4), np.random.default_rng(0)
    rules = [rb.Rule("event"), rb.Rule("var", rb.VaR(1e-4)), rb.Rule("cvar", rb.CVaR(1e-4))]
    truth = {"event": 1e-4, "var": edge, "cvar": stats.norm.pdf(edge) / 1e-4}
    problem = rb.Problem(
        lambda x, s: [1.0 * (s > x[0]), s, s],
        rb.Rulebook(rules),
        lower=[0.0],
        upper=[5.0],
        scenarios=np.zeros(1000),
    )
    covered, widths = [], []
    for _ in range(120):
        draws, weights = towards_the_tail(1000, edge, rng)
        found = rb.validate(problem, [edge], draws, probabilities=weights, confidence=0.9)
        covered.append([found[name].lower <= x <= found[name].upper for name, x in truth.items()])
        widths.append([(found[name].upper - found[name].lower) / x for name, x in truth.items()])
    assert (np.mean(covered, axis=0) > 0.82).all()
    assert (np.median(widths, axis=0) < [0.45, 0.04, 0.04]).all()
    assert "1,000 weighted scenarios" in repr(found)


def test_validation_of_a_weighted_problem_on_plain_scenarios():
    rulebook = rb.Rulebook([rb.Rule(name, measure) for name, measure in MEASURES.items()])
    weighted, repeated = twins(lambda x, s: [wavy(x, s)] * 4, rulebook)
    plain = rb.validate(repeated, [0.1, 0.2], repeated.scenarios)
    assert dict(rb.validate(weighted, [0.1, 0.2], repeated.scenarios)) == dict(plain)
    found = rb.validate(weighted, [0.1, 0.2], SHIFTS, probabilities=COUNTS)
    for name in MEASURES:
        assert found[name].estimate == pytest.approx(plain[name].estimate)
