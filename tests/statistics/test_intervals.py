import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrb._common.checks import InputError
from jaxrb._rules.measures import CVaR, Mean, RiskMeasure, VaR, WorstCase
from jaxrb.statistics.intervals import interval
from jaxrb.statistics.margin import UpperConfidence
from sims.benchmarks.interval_coverage import DISTRIBUTIONS

MARGIN_MEASURES = [Mean(), CVaR(0.1), VaR(0.1)]


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def limits(result):
    return result.lower, result.upper


def coverage(measure, draws, truth, confidence=0.95, maximum=None):
    results = [interval(measure, samples, confidence, maximum) for samples in draws]
    return np.mean([result.lower <= truth <= result.upper for result in results])


@pytest.mark.parametrize("measure", [Mean(), WorstCase(), VaR(0.07), CVaR(0.123), CVaR(1)])
@pytest.mark.parametrize("maximum", [None, 1.0])
def test_estimate_is_the_measure_and_lies_within_the_limits(rng, measure, maximum):
    samples = rng.random(100)
    result = interval(measure, samples, 0.9, maximum)
    assert result.estimate == pytest.approx(float(measure(samples)), rel=1e-5)
    assert result.lower <= result.estimate <= result.upper


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_asymptotic_cvar_coverage_is_near_nominal_at_200_samples(rng, name):
    source = DISTRIBUTIONS[name]
    assert 0.92 < coverage(CVaR(0.1), source.draw(rng, (600, 200)), source.cvar(0.1)) < 0.999


def test_width_tends_to_the_normal_limit(rng):
    # For an exponential, (X - VaR)+ / tail has variance (2 - tail) / tail.
    result = interval(CVaR(0.1), rng.exponential(size=400_000), 0.95)
    assert result.asymptotic
    assert result.upper - result.lower == pytest.approx(3.92 * math.sqrt(19 / 400_000), rel=0.03)


def test_ties_that_fill_the_tail_do_not_hide_the_spread():
    result = interval(CVaR(0.1), np.arange(200) < 22, 0.95)
    assert result.estimate == 1
    assert result.lower < 0.8


@pytest.mark.parametrize("count", [1, 30, 200])
@pytest.mark.parametrize(("measure", "tail"), [(Mean(), 1), (CVaR(0.1), 0.1)])
@pytest.mark.parametrize("rate", [0.01, 0.08, 0.3])
def test_distribution_free_coverage_summed_exactly_over_coin_flips(count, measure, tail, rate):
    flips = stats.binom(count, rate)
    truth, covered = min(rate / tail, 1), 0.0
    for ones in range(int(flips.ppf(0.01)), int(flips.ppf(0.99)) + 1):
        result = interval(measure, np.arange(count) < ones, 0.9, maximum=1)
        covered += flips.pmf(ones) * (result.lower <= truth <= result.upper)
    assert covered >= 0.9


def test_distribution_free_interval_is_within_three_asymptotic_widths(rng):
    samples = rng.random(20_000)
    bounded, asymptotic = (interval(CVaR(0.1), samples, 0.95, limit) for limit in (1, None))
    assert not bounded.asymptotic
    assert bounded.lower < 0.95 < bounded.upper
    assert np.ptp(limits(bounded)) < 3 * np.ptp(limits(asymptotic))


@pytest.mark.parametrize(("measure", "tail"), [(Mean(), 1), (CVaR(0.05), 0.05)])
def test_no_collision_seen_comes_close_to_the_best_possible_limit(measure, tail):
    best = 2 * (1 - 0.025 ** (1 / 1000)) / tail
    result = interval(measure, np.zeros(1000), 0.95, maximum=2)
    assert result.lower == 0
    assert best <= result.upper < 1.25 * best


def test_var_limits_are_the_binomial_order_statistics():
    assert limits(interval(VaR(0.5), np.arange(1, 101), 0.95)) == (40, 61)
    assert interval(VaR(0.01), np.arange(100), 0.95).upper == math.inf
    assert interval(VaR(0.01), np.arange(100), 0.95, maximum=500).upper == 500


def test_worst_case_is_only_bounded_below():
    assert limits(interval(WorstCase(), np.ones(50), 0.95)) == (1, math.inf)
    assert limits(interval(WorstCase(), np.ones(50), 0.95, maximum=3)) == (1, 3)


@pytest.mark.parametrize("count", [500, 60_000])
def test_bootstrap_of_the_mean_matches_the_normal_interval(rng, count):
    result = interval(jnp.mean, rng.normal(size=count), 0.95)
    assert (result.method, result.asymptotic) == ("bootstrap", True)
    assert result.upper - result.lower == pytest.approx(3.92 / math.sqrt(count), rel=0.12)


def test_bootstrap_follows_its_seed(rng):
    samples = rng.random(50)
    first, again, other = (interval(jnp.mean, samples, 0.9, seed=seed) for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize("measure", [Mean(), CVaR(0.1), jnp.max])
def test_degenerate_samples(measure):
    equal = interval(measure, np.full(77, 0.1), 0.95)
    assert (*limits(equal), equal.method, equal.asymptotic) == (0.1, 0.1, "no spread seen", True)
    assert limits(interval(measure, np.ones(1), 0.95)) == (-math.inf, math.inf)
    assert interval(measure, np.append(np.ones(99), np.inf), 0.95).upper == math.inf
    assert np.isnan(limits(interval(measure, np.append(np.ones(99), np.nan), 0.95, 1))).all()


def test_a_tail_of_two_samples_has_no_upper_limit():
    result = interval(CVaR(0.01), np.arange(200), 0.95)
    assert limits(result) == (interval(VaR(0.01), np.arange(200), 0.95).lower, math.inf)


def test_bad_input_is_named():
    with pytest.raises(InputError, match=r"sample 1 is 2\.5"):
        interval(Mean(), np.array([0, 2.5]), 0.95, maximum=2)
    with pytest.raises(InputError, match=r"sample 0 is -1"):
        interval(Mean(), np.array([-1, 1]), 0.95, maximum=2)
    with pytest.raises(InputError, match=r"shape \(0,\)"):
        interval(Mean(), np.zeros(0), 0.95)
    for confidence in (0.5, 1, 95, math.nan, "high"):
        with pytest.raises(InputError, match="confidence"):
            interval(Mean(), np.ones(9), confidence)


def test_a_float32_sample_on_the_maximum_is_accepted():
    assert interval(Mean(), np.full(9, 0.1, np.float32), 0.95, maximum=0.1).upper == 0.1


@pytest.mark.parametrize(("measure", "tail"), [(Mean(), 1), (CVaR(0.1), 0.1), (CVaR(0.05), 0.05)])
def test_margin_covers_at_200_samples(rng, measure, tail):
    bound = jax.jit(jax.vmap(UpperConfidence(measure, 0.95)))
    for name, source in DISTRIBUTIONS.items():
        assert np.mean(bound(source.draw(rng, (4000, 200))) >= source.cvar(tail)) >= 0.95, name


def test_var_margin_is_the_tightest_valid_order_statistic():
    rank = 200 - int(UpperConfidence(VaR(0.05), 0.95)(jnp.arange(200)))
    assert stats.binom.cdf(rank - 1, 200, 0.05) <= 0.05 < stats.binom.cdf(rank, 200, 0.05)


@pytest.mark.parametrize("measure", MARGIN_MEASURES)
def test_margin_is_well_behaved_in_float32(rng, measure):
    evaluate = jax.jit(jax.value_and_grad(UpperConfidence(measure, 0.95)))
    risk, noise = jax.jit(measure), rng.exponential(size=200).astype(np.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for offset, scale in [(0, 0), (0.1, 0), (0, 1e-25), (0, 1e-15), (1e4, 1), (0, 1e15)]:
            samples = offset + scale * noise
            bound, gradient = evaluate(samples)
            assert bound.dtype == jnp.float32
            assert np.isfinite(bound) and np.isfinite(gradient).all()
            assert bound >= risk(samples) if scale else bound == risk(samples)
        assert abs(float(evaluate(1e4 + noise)[0]) - 1e4 - float(evaluate(noise)[0])) < 0.01
        assert evaluate(1e25 * noise)[0] > risk(1e25 * noise)
        assert np.isnan(evaluate(np.append(noise[1:], np.float32("nan")))[0])


@pytest.mark.parametrize(("measure", "needed"), [(Mean(), 5), (CVaR(0.05), 100), (VaR(0.05), 59)])
def test_margin_says_how_many_samples_it_needs(measure, needed):
    bound = UpperConfidence(measure, 0.95)
    assert jax.eval_shape(bound, np.zeros(needed)).shape == ()
    with pytest.raises(InputError, match=f"at least {needed} samples, got {needed - 1}"):
        bound(np.zeros(needed - 1))


class Doubled(Mean):
    def reduce(self, samples):
        return 2 * samples.mean(-1)


@pytest.mark.parametrize(
    ("measure", "name"), [(WorstCase(), "WorstCase"), (jnp.mean, "mean"), (Doubled(), "Doubled")]
)
def test_margin_wraps_only_measures_whose_error_it_knows(measure, name):
    assert not issubclass(UpperConfidence, RiskMeasure)
    with pytest.raises(InputError, match=f"needs Mean, CVaR or VaR, got .*{name}"):
        UpperConfidence(measure, 0.95)


def test_a_subclass_that_keeps_the_formula_gets_its_margin_and_interval():
    class Renamed(CVaR):
        pass

    samples = np.arange(200.0)
    assert interval(Renamed(0.1), samples, 0.9) == interval(CVaR(0.1), samples, 0.9)
    assert UpperConfidence(Renamed(0.1), 0.95)(samples) == UpperConfidence(CVaR(0.1), 0.95)(samples)


def test_a_subclass_is_not_taken_for_its_base():
    result = interval(Doubled(), np.arange(50.0), 0.9)
    assert result.lower < result.estimate == 49 < result.upper
