"""Proved gaps on test problems with published optima."""

import importlib

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from sims.benchmarks.global_problems import PROBLEMS
from tests.problems import ROOT, one_rule


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_published_optimum_lies_within_a_proved_gap(name):
    known = PROBLEMS[name]
    result = rb.solve(known.problem(), tolerance=1e-3, evaluations=300_000, bounds="proved")
    assert result.stop_reason is rb.StopReason.TOLERANCE and result.gaps[0] <= 1e-3
    # The optima are published to six decimals or more.
    assert result.risks[0] - result.gaps[0] - 1e-6 <= known.optimum <= result.risks[0] + 1e-6


@pytest.mark.parametrize("name", ["Hock-Schittkowski 101", "heat exchangers, 106", "wing"])
def test_a_published_design_closes_in_logarithms(name, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "sims" / "benchmarks")
    known = importlib.import_module("design_problems").PROBLEMS[name]
    result = rb.solve(known.problem(0), tolerance=1e-3 * known.optimum, evaluations=100_000)
    assert result.stop_reason is rb.StopReason.TOLERANCE
    # The optima are published to five digits or more.
    assert result.lower_bounds[0] * (1 - 5e-5) <= known.optimum <= result.risks[0] * (1 + 5e-5)


def test_a_narrow_well_that_sampling_misses_is_found():
    centre = np.array([0.6137, -0.3721, 0.8113])

    def cost(x):
        return 2 + 0.1 * x @ x - jnp.exp(-jnp.sum((x - centre) ** 2) / 1e-3**2)

    problem = one_rule(cost, [-1] * 3, [1] * 3)
    assert problem.risks(problem.space.sample(100_000, np.random.default_rng(0))).min() >= 2
    result = rb.solve(problem, tolerance=1e-3, evaluations=100_000)
    assert result.evidence == ("proved",) and result.gaps[0] <= 1e-3
    assert result.policy == pytest.approx(centre, abs=1e-4)
