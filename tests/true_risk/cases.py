"""Small problems with samplers, whose true risks have closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxrb as rb

CVAR_FACTOR = norm.pdf(norm.isf(0.1)) / 0.1
# The risk of 1 + z / 2, for a standard normal z.
UNIT_RISKS = {
    "mean": (rb.Mean(), 1.0),
    "cvar": (rb.CVaR(tail=0.1), 1 + CVAR_FACTOR / 2),
    "var": (rb.VaR(tail=0.1), 1 + norm.isf(0.1) / 2),
    "worst case": (rb.WorstCase(), 1 + norm.isf(1e-3) / 2),
}


def load(policy, noise):
    return {"load": policy[0] * (1 + noise / 2), "idle": 3 - policy[0]}


def seeded_load(policy, seeds):
    return load(policy, norm.ppf((scrambled(seeds) + 0.5) / 2**32))


def scrambled(seeds):
    """A different uniform 32-bit number for each seed, whatever else is in the array."""
    x = np.asarray(seeds, np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for factor in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:
        x = (x ^ (x >> np.uint64(30))) * np.uint64(factor)
    return (x >> np.uint64(32)).astype(float)


def weighted_noise(key):
    """Half of the draws are moved up by two standard deviations."""
    coin, key = jax.random.split(key)
    noise = jax.random.normal(key) + 2 * jax.random.bernoulli(coin)
    return rb.Weighted(noise, 7 / (1 + jnp.exp(2 * noise - 2)))


def rulebook(measure="cvar", **fields):
    first = rb.Rule("load", UNIT_RISKS[measure][0], **{"threshold": 2.0} | fields)
    return rb.Rulebook([first, rb.Rule("idle")])


def crane(measure="cvar", source="sampler", book=None, **options):
    """As large a load as its risk allows."""
    book, options = book or rulebook(measure), {"lower": [0.0], "upper": [2.5]} | options
    if source == "seeds":
        return rb.Problem.from_oracle(seeded_load, book, stochastic=True, **options)
    sources = {
        "sampler": {"sampler": jax.random.normal},
        "weighted": {"sampler": weighted_noise},
        "record": {"draws": np.sort(np.random.default_rng(0).normal(size=40_000))},
    }
    return rb.Problem(load, book, **sources[source] | options)


def check(result, measure="cvar", largest=None):
    """The promise, for a crane. `largest` is the optimal load, if the threshold does not set it."""
    unit = UNIT_RISKS[measure][1]
    largest = 2 / unit if largest is None else largest
    true = np.array([unit * result.policy[0] - result.thresholds[0], 3 - result.policy[0]])
    assert (true <= result.upper_bounds + 1e-6).all(), (true, result)
    assert result.lower_bounds[0] == 0 and result.lower_bounds[1] <= 3 - largest + 1e-6, result
    assert np.array_equal(result.excess, result.upper_bounds)
    assert np.array_equal(result.gaps, result.upper_bounds - result.lower_bounds)
