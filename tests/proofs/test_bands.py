"""The prover's bounds of a confidence band, against sorting in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb._proofs.function import Encloser
from jaxrb._proofs.prover import prover_of
from jaxrb._proofs.relaxation import Criterion, Relaxation
from jaxrb.statistics._lower import lower_measure
from tests.true_risk.test_limits import estimand

NOISE = np.random.default_rng(0).normal(size=(256, 3)).astype(np.float32)


def violation(x, noise, xp=jnp):
    tilted = noise[..., 0] * x[..., 0] + noise[..., 1] * x[..., 1] ** 2
    return xp.maximum(tilted + 3 * x[..., 0], 0.3 * noise[..., 2] - 3 * x[..., 0]) + 9


@pytest.mark.parametrize("maximum", [None, 30.0])
@pytest.mark.parametrize("measure", [rb.Mean(), rb.CVaR(0.2)])
def test_a_box_is_bounded_below_all_its_policies_and_closely(measure, maximum):
    band, rng = lower_measure(estimand(measure, maximum), 256, 0.01), np.random.default_rng(1)
    box = {"lower": [-2.0, -2.0], "upper": [2.0, 2.0]}
    problem = rb.Problem(violation, rb.Rulebook([rb.Rule("a", band)]), scenarios=NOISE, **box)
    prover_of(problem).require([0])
    function = prover_of(problem).functions[0]
    middles, radii = rng.uniform(-0.5, 0.5, (96, 2)), 10 ** rng.uniform(-3, 0, (96, 1))
    criteria = {0: Criterion(Encloser(function), np.inf)}
    relaxation = Relaxation(
        criteria, middles - radii, middles + radii, middles, np.dtype("float32")
    )
    relaxation.include(0)
    low = relaxation.contract().low
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 11)] * 2), -1).reshape(-1, 1, 2)
    values = violation((middles + radii * grid)[:, :, None], NOISE.astype(float), np)
    risks = -np.sort(-values)[..., : len(band.weights)] @ band.weights
    assert np.allclose(problem.risks(middles)[:, 0], risks[60], atol=1e-4)
    assert (low <= risks.min(axis=0)).all()
    assert np.median((risks.min(axis=0) - low) / radii[:, 0]) < 2
    # The linear program has to gain something over each scenario's own bound.
    assert (low > relaxation.floors[0] + 1e-3).any()


def test_draws_that_make_no_difference_keep_the_bands_mass():
    band = lower_measure(estimand(rb.Mean(), 2.0), 256, 0.01)
    book = rb.Rulebook([rb.Rule("a", band)])
    problem = rb.Problem(lambda x, s: x[0] * s, book, lower=[1], upper=[1], scenarios=np.ones(256))
    low, high = rb.enclose(problem, [[1.0]], [[1.0]])
    assert low[0, 0] <= problem.risks([[1.0]])[0, 0] <= high[0, 0] < 0.99
