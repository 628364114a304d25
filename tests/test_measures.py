from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrb._common.checks import InputError
from jaxrb._rules.measures import CVaR, Mean, VaR, WorstCase

MEASURES = [Mean(), WorstCase(), VaR(tail=0.3), CVaR(tail=0.3)]
TAILS = [1e-9, 0.01, 0.07, 0.25, 0.29, 0.5, 0.999, 1.0]


def draws(count):
    """Samples with ties and of both signs."""
    return np.random.default_rng(count).normal(size=count).round(1)


def at_each_tail(kind, samples):
    return jax.jit(lambda x: [kind(tail=tail)(x) for tail in TAILS])(samples)


@pytest.mark.parametrize("count", [1, 7, 100])
def test_cvar_is_the_rockafellar_uryasev_minimum(count):
    samples = draws(count)
    with jax.enable_x64(True):
        found = at_each_tail(CVaR, samples)
    for tail, risk in zip(TAILS, found, strict=True):
        # The objective is convex and piecewise linear, with its kinks at the samples.
        expected = min(t + np.maximum(samples - t, 0).mean() / tail for t in samples)
        assert float(risk) == pytest.approx(expected, abs=1e-12), tail


@pytest.mark.parametrize("count", [1, 7, 100])
def test_var_is_the_least_sample_rarely_exceeded(count):
    samples = np.random.default_rng(count).permutation(count)
    for tail, risk in zip(TAILS, at_each_tail(VaR, samples), strict=True):
        rare = [
            t for t in samples if Fraction(int((samples > t).sum()), count) <= Fraction(str(tail))
        ]
        assert float(risk) == min(rare), tail


def test_pinned_values():
    samples = [3, 0, 4, 1, 2]
    assert Mean()(samples) == 2
    assert WorstCase()(samples) == 4
    assert float(CVaR(tail=0.25)(samples)) == pytest.approx(3.8)
    assert CVaR(tail=0.01)(samples) == VaR(tail=0.01)(samples) == 4


def test_closed_forms_of_the_normal_distribution():
    samples = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    quantile = stats.norm.isf(0.05)
    shortfall = stats.norm.pdf(quantile) / 0.05
    assert float(VaR(tail=0.05)(samples)) == pytest.approx(quantile, abs=1e-3)
    assert float(CVaR(tail=0.05)(samples)) == pytest.approx(shortfall, abs=1e-3)


@pytest.mark.parametrize(
    ("measure", "gradient"),
    [
        (Mean(), [0.2] * 5),
        (WorstCase(), [0, 0, 1, 0, 0]),
        (VaR(tail=0.25), [1, 0, 0, 0, 0]),
        (CVaR(tail=0.25), [0.2, 0, 0.8, 0, 0]),
    ],
)
def test_jitted_gradient_is_the_weight_of_each_sample(measure, gradient):
    samples = jnp.array([3.0, 0.0, 4.0, 1.0, 2.0])
    np.testing.assert_allclose(jax.jit(jax.grad(measure))(samples), gradient, atol=1e-6)


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_batches_reduce_the_last_axis_under_strict_promotion(measure):
    samples = jnp.asarray(draws(21).reshape(3, 7), jnp.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        risks = jax.jit(measure)(samples)
    assert risks.dtype == jnp.float32
    np.testing.assert_allclose(risks, [measure(row) for row in samples], atol=1e-6)


@pytest.mark.parametrize("measure", MEASURES, ids=repr)
def test_failed_or_missing_samples_are_not_hidden(measure):
    assert np.isnan(measure([9.0, 8.0, np.nan, 7.0]))
    with pytest.raises(InputError, match="at least one sample"):
        measure([])


@pytest.mark.parametrize("measure", [Mean(), WorstCase(), CVaR(tail=0.3)], ids=repr)
def test_dual_weights_give_the_risk_and_never_increase(measure):
    samples, weights = draws(11), measure.dual_weights(11)
    assert (np.diff(weights) <= 0).all()
    worst_first = np.sort(samples)[::-1][: len(weights)]
    assert weights @ worst_first == pytest.approx(float(measure(samples)), abs=1e-6)


@pytest.mark.parametrize("kind", [VaR, CVaR])
@pytest.mark.parametrize("tail", [0, -0.1, 1.01, 95, np.nan, np.inf, "0.1", None, True])
def test_bad_tails_are_refused(kind, tail):
    with pytest.raises(InputError, match="tail must"):
        kind(tail=tail)
