"""Weighted scenarios, against repeated ones, exact fractions and closed forms."""

import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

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


def wavy(x, shift, xp=jnp):
    distance = jnp.abs(x[0] - shift) if xp is jnp else np.sqrt((x[0] - shift) ** 2)
    return 1 + distance + (x[1] + shift) ** 2 + 0.5 * xp.sin(3 * x[0] * x[1] + shift)


def by_repeats(name, samples, tail=0.3):
    """In NumPy, along the last axis. The tail holds a whole number of the 100 repeats."""
    worst, size = np.sort(np.repeat(samples, COUNTS, -1))[..., ::-1], round(100 * tail)
    kept = {
        "mean": slice(None),
        "worst": slice(1),
        "var": slice(size, size + 1),
        "cvar": slice(size),
    }
    return worst[..., kept[name]].mean(-1)


def four_rules(**options):
    rulebook = rb.Rulebook([rb.Rule(name, measure) for name, measure in MEASURES.items()])
    return rb.Problem(lambda x, s: [wavy(x, s)] * 4, rulebook, **BOX | options)


def twins(**options):
    weighted = four_rules(scenarios=SHIFTS, probabilities=COUNTS, **options)
    return weighted, four_rules(scenarios=np.repeat(SHIFTS, COUNTS), **options)


def limited(name):
    rulebook = rb.Rulebook([rb.Rule("limit", MEASURES[name]), rb.Rule("cost", MEASURES[name])])
    options = BOX | {"scenarios": SHIFTS, "probabilities": COUNTS}
    return rb.Problem(lambda x, s: [1.2 + 0.5 * s - x[0], wavy(x, s)], rulebook, **options)


def one(measure, **options):
    return rb.Problem(wavy, rb.Rulebook([rb.Rule("cost", measure)]), **BOX | options)


def test_measures_agree_with_repeated_samples_also_where_the_tail_ends_between_two():
    tails = 0.01, 0.05, 0.1, 0.3, 0.37, 0.7, 1.0
    measures = [rb.Mean(), rb.WorstCase(), *map(rb.VaR, tails), *map(rb.CVaR, tails)]
    unweighted = jax.jit(lambda samples: [measure(samples) for measure in measures])
    rng = np.random.default_rng(0)
    samples = rng.integers(-20, 20, (200, 12)).astype(np.float32)
    for _ in range(3):
        counts = rng.multinomial(20, rng.dirichlet(np.ones(12)))
        found = [measure(samples, counts / 20) for measure in measures]
        np.testing.assert_allclose(found, unweighted(np.repeat(samples, counts, 1)), atol=1e-5)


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
    weighted, repeated = twins(dtype=dtype)
    x = np.random.default_rng(0).uniform(-2, 1.8, (32, 2))
    close = {"atol": 2000 * np.finfo(dtype).eps}
    # A step of i h takes the derivative along with the value, and sorts by that value.
    moved = (x[:, None] + 1e-30j * np.eye(2)).transpose(2, 0, 1)[..., None]
    exact = np.stack([by_repeats(name, wavy(moved, SHIFTS, np)) for name in MEASURES], axis=1)
    np.testing.assert_allclose(weighted.risks(x), exact[..., 0].real, **close)
    np.testing.assert_allclose(weighted.gradients(x), exact.imag / 1e-30, **close)
    np.testing.assert_allclose(*(rb.enclose(p, x, x + 0.2) for p in (weighted, repeated)), **close)


@pytest.mark.parametrize("name", MEASURES)
def test_certificates_agree_with_repeated_scenarios_on_a_grid(name):
    def cost(first, second):
        return by_repeats(name, wavy([first[..., None], second[..., None]], SHIFTS, np))

    # The limit holds from this edge on, which is where the optimum lies.
    edge = by_repeats(name, 1.2 + 0.5 * SHIFTS)
    least = cost(*np.meshgrid(np.linspace(edge, 2, 21), np.linspace(-2, 2, 1001))).min()
    result = rb.solve(limited(name), tolerance=1e-3)
    assert result.evidence == ("proved", "proved") and result.gaps.max() <= 1e-3
    assert result.policy[0] >= edge - 1e-6
    assert result.excess[1] == pytest.approx(cost(*result.policy[:, None])[0], abs=1e-5)
    assert result.lower_bounds[1] <= least + 1e-6


def test_a_convex_problem_of_many_variables_closes_on_its_optimum():
    def miss(x, shift):
        return jnp.abs(jnp.cumsum(x) - shift * jnp.linspace(0, 1, 30)).sum()

    # By Jensen's inequality, the best cumulative sum is a multiple of the ramp, whose sum is 15.
    least = optimize.minimize_scalar(
        lambda slope: 15 * by_repeats("cvar", abs(slope - SHIFTS), tail=0.2), (-1, 1), tol=1e-10
    ).fun
    rulebook = rb.Rulebook([rb.Rule("miss", rb.CVaR(tail=0.2))])
    options = {"scenarios": SHIFTS, "probabilities": COUNTS, "dtype": "float64"}
    problem = rb.Problem(miss, rulebook, lower=[-1] * 30, upper=[1] * 30, **options)
    result = rb.solve(problem, tolerance=1e-3)
    assert result.stop_reason is rb.StopReason.TOLERANCE
    assert result.excess == pytest.approx(least, abs=1e-3) and result.lower_bounds <= least


def test_a_scenario_that_cannot_happen_has_no_effect():
    problem = four_rules(scenarios=[0.5, np.nan, 9.0, -0.5], probabilities=[1, 0, 0, 3])
    without = four_rules(scenarios=[0.5, -0.5, -0.5, -0.5])
    x = [[0.3, 0.1]]
    np.testing.assert_allclose(problem.risks(x), without.risks(x), rtol=1e-6)
    np.testing.assert_allclose(problem.gradients(x), without.gradients(x), rtol=1e-5)
    assert problem.samples(x, "cvar")[0, 2] == pytest.approx(wavy(np.array(x[0]), 9.0, np))
    assert np.isnan(problem.replace(probabilities=[1, 1e-30, 0, 3]).risks(x)).all()


def test_other_probabilities_compile_nothing_and_do_not_resume():
    problem = limited("cvar").compile()
    first = rb.solve(problem, evaluations=20)
    other = problem.replace(probabilities=COUNTS + 1)
    assert rb.solve(other, evaluations=200).compile_seconds == 0
    with pytest.raises(rb.InputError, match="differs in its probabilities"):
        rb.solve(other, resume=first)
    assert rb.solve(pickle.loads(pickle.dumps(problem)), resume=first, evaluations=9).feasible


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_other_probabilities_give_their_own_risks_also_after_a_pickle(dtype):
    first = four_rules(scenarios=SHIFTS, probabilities=COUNTS[::-1], dtype=dtype)
    other, x = first.replace(probabilities=COUNTS), np.zeros((32, 2))
    expected = [by_repeats(name, wavy(x[0], SHIFTS, np)) for name in MEASURES]
    for problem in other, pickle.loads(pickle.dumps(other)):
        np.testing.assert_allclose(problem.risks(x)[0], expected, 100 * np.finfo(dtype).eps)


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
    weighted, repeated = twins()
    plain = rb.validate(repeated, [0.1, 0.2], repeated.scenarios)
    assert dict(rb.validate(weighted, [0.1, 0.2], repeated.scenarios)) == dict(plain)
    found = rb.validate(weighted, [0.1, 0.2], SHIFTS, probabilities=COUNTS)
    for name in MEASURES:
        assert found[name].estimate == pytest.approx(plain[name].estimate)
