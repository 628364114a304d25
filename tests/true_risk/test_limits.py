"""The confidence limits by themselves, against SciPy, closed forms and simulation."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrb as rb
from jaxrb._problem.distributions.distribution import Variation
from jaxrb._rules.bands import rank_weights
from jaxrb.statistics._estimand import Estimand
from jaxrb.statistics._histogram import Histogram
from jaxrb.statistics._lower import lower_measure, stake, weighted_lower_measure
from jaxrb.statistics._upper import upper_limit

MISS = 0.1
DISTRIBUTIONS = {
    "uniform": stats.uniform(),
    "skewed up": stats.beta(0.3, 4),
    "skewed down": stats.beta(4, 0.3),
    "two ends": stats.beta(0.05, 0.5),
}
MEASURES = {"mean": rb.Mean(), "cvar": rb.CVaR(tail=0.1), "var": rb.VaR(tail=0.1)}


def estimand(measure, maximum=None, is_indicator=False, is_weighted=False):
    rule = rb.Rule("a", measure, maximum=maximum)
    return Estimand.of(rule, Variation(True, is_indicator), is_weighted)


def histogram(values, weights=None, blocks=1):
    seen = Histogram()
    for rows in np.array_split(np.arange(len(values)), blocks):
        seen.add(values[rows], None if weights is None else weights[rows])
    return seen


def true_risk(distribution, measure):
    if isinstance(measure, rb.VaR):
        return distribution.isf(measure.tail)
    return distribution.isf((np.arange(20_000) + 0.5) / 20_000 * getattr(measure, "tail", 1)).mean()


def is_rare(misses):
    return stats.binomtest(int(np.sum(misses)), len(misses), MISS, "greater").pvalue > 0.01


def upper(of, seen, cut=0.0, unseen=np.nan):
    return upper_limit(of, seen, MISS, cut, lambda: unseen)


def test_a_histogram_keeps_means_and_only_raises_quantiles():
    values = 1000 + np.random.default_rng(0).lognormal(size=2**20)
    seen = histogram(values, blocks=64)
    assert len(seen.edges) < 25_000
    assert estimand(rb.Mean()).estimate(seen) == pytest.approx(values.mean(), rel=1e-12)
    for tail in 0.5, 0.01, 1e-5:
        found = seen.quantile(tail)
        assert 0.99 * tail - 1e-6 <= np.mean(values > found) <= tail
    cvar = np.sort(values)[-(2**14) :].mean()
    assert estimand(rb.CVaR(2**-6)).estimate(seen) == pytest.approx(cvar, abs=1e-3)


@pytest.mark.parametrize("maximum", [None, 1.0])
@pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
@pytest.mark.parametrize("distribution", DISTRIBUTIONS.values(), ids=DISTRIBUTIONS)
def test_both_limits_hold_as_often_as_stated(distribution, measure, maximum):
    truth, of = true_risk(distribution, measure), estimand(measure, maximum)
    samples = distribution.rvs((2000, 256), random_state=0)
    weights = rank_weights(lower_measure(of, 256, MISS), 256)
    lower = -np.sort(-samples)[:, : len(weights)] @ weights
    uppers = np.array([upper(of, histogram(x), distribution.isf(0.12)) for x in samples[:150]])
    assert is_rare(lower > truth + 1e-9) and is_rare(uppers < truth - 1e-9)
    spread = np.std([of.estimate(histogram(x)) for x in samples[:150]])
    assert np.median(uppers) - np.median(lower) < 9 * spread + 0.06


def test_the_simultaneous_band_holds_at_all_values_together():
    weights = lower_measure(estimand(rb.CVaR(0.5), 1.0), 4096, MISS).weights
    least = np.cumsum(weights)[:-1] * 0.5
    true = np.sort(np.random.default_rng(0).random((1500, 4096)))[:, : len(least)]
    crossed = (true < least).any(axis=1)
    assert is_rare(crossed) and crossed.mean() > MISS / 5


@pytest.mark.parametrize("hits", [0, 1, 40])
def test_an_indicator_gets_clopper_and_pearsons_limits(hits):
    of, values = estimand(rb.Mean(), is_indicator=True), 1.0 * (np.arange(1000) < hits)
    exact = stats.binomtest(hits, 1000).proportion_ci(1 - 2 * MISS)
    assert upper(of, histogram(values)) == pytest.approx(exact.high)
    assert float(lower_measure(of, 1000, MISS)(values)) == pytest.approx(exact.low, abs=1e-7)


def test_a_quantile_gets_the_binomial_ranks():
    of, values = estimand(rb.VaR(0.1)), np.arange(1000.0)
    assert upper(of, histogram(values)) == 1000 - stats.binom.ppf(MISS, 1000, 0.1)
    assert float(lower_measure(of, 1000, MISS)(values)) == 999 - stats.binom.isf(MISS, 1000, 0.1)


@pytest.mark.parametrize("measure", [rb.VaR(1e-4), rb.CVaR(1e-3)])
def test_a_tail_that_no_draw_reaches_has_no_limit(measure):
    assert upper(estimand(measure), histogram(np.random.default_rng(0).random(1000))) == np.inf


def test_equal_draws_leave_room_for_an_unseen_event():
    seen = histogram(np.zeros(1000))
    assert upper(estimand(rb.Mean()), seen) == np.inf
    assert upper(estimand(rb.Mean()), seen, unseen=5) == pytest.approx(5 * (1 - MISS**0.001))


@pytest.mark.parametrize("measure", [rb.Mean(), rb.CVaR(0.01), rb.VaR(0.01)])
def test_weighted_limits_hold_as_often_as_stated(measure):
    rng, of = np.random.default_rng(0), estimand(measure, is_weighted=True)
    truth, found = true_risk(stats.norm, measure), []
    for trial in range(200):
        values = rng.normal(size=2000) + 2.5 * (rng.random(2000) < 0.5)
        ratios = 1 / (1 + np.exp(2.5 * values - 3.125))
        seen, order = histogram(values, ratios), np.argsort(-values)
        shares = weighted_lower_measure(
            of, ratios / ratios.sum(), MISS, stake(of, seen, 2000, MISS)
        )
        found.append([values[order] @ shares.weights(order), upper(of, seen)])
        if trial < 2:
            assert float(shares(jnp.asarray(values))) == pytest.approx(found[-1][0], abs=1e-5)
    lower, higher = np.transpose(found)
    assert is_rare(lower > truth) and is_rare(higher < truth)
    assert np.median(higher - lower) < 0.5
