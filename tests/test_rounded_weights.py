"""Weights and tails that differ by their own rounding give the same risk."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrb as rb
from tests.problems import ROOT
from tests.solving.stored_problems import weighted

FORMS = {
    "float32": lambda p: jnp.asarray(p, jnp.float32),
    "float16": lambda p: np.float16(p),
    "bfloat16": lambda p: jnp.asarray(p, jnp.bfloat16),
    "series": lambda p: pd.Series(p, dtype="Float32"),
    "scalars": lambda p: list(np.float32(p)),
    "widened": lambda p: np.float32(p).astype(float),
    "scaled again": lambda p: np.float32(p).astype(float) * 3.7,
    "unnormalised": lambda p: np.float32(p) * np.float32(0.37),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_value_at_risk_is_that_of_the_counts_behind_the_weights(form):
    rng, samples = np.random.default_rng(0), np.arange(6.0)
    for _ in range(10):
        counts = 1 + rng.multinomial(44, np.ones(6) / 6)
        for beyond in range(1, 6):
            measure = rb.VaR(counts[-beyond:].sum() / 50)
            assert measure(samples, FORMS[form](counts / 50)) == 5 - beyond


@pytest.mark.parametrize("form", ["float32", "float16", "bfloat16"])
def test_many_equal_weights_are_equally_likely_scenarios(form):
    samples = np.arange(3000.0)
    for tail in 0.5, 0.4999, 0.3333333:
        assert rb.VaR(tail)(samples, FORMS[form](np.full(3000, 1 / 3000))) == rb.VaR(tail)(samples)


def test_the_rounding_of_many_weights_does_not_add_up():
    counts = np.tile([1, 2, 7], 1000)
    for tail in 0.05, 0.3, 0.7:
        found = rb.VaR(tail)(np.arange(3000.0), np.float32(counts / counts.sum()))
        assert found == 2999 - round(3000 * tail)


@pytest.mark.parametrize(
    ("tail", "chance", "kind"),
    [(0.05, 0.0501, np.float16), (0.05, 0.050001, np.float32), (5e-7, 5.001e-7, np.float32)],
)
def test_a_truly_larger_probability_counts(tail, chance, kind):
    assert rb.VaR(tail)([10.0, 80.0], kind([1 - chance, chance])) == 80
    assert rb.VaR(0.05)([10.0, 80.0], [19 * 10**8, 10**8 + 1]) == 80


def test_a_rounded_tail_is_the_one_that_was_meant():
    for tail in 0.7, 0.05, 0.9, 5 / 6, 0.125:
        for given in np.float32(tail), float(np.float32(tail)), np.float16(tail):
            assert rb.VaR(given) == rb.VaR(tail)
    assert rb.CVaR(jnp.bfloat16(0.07)).tail == 0.07
    for exact in 2.0**-20, 5001 / 2**16, 0.69999999:
        assert rb.VaR(exact).tail == exact


@pytest.mark.parametrize("form", ["float32", "bfloat16"])
def test_values_gradients_proofs_and_validation_cut_the_tail_at_one_place(form):
    first = weighted(FORMS[form]([0.95, 0.05]))
    for problem in first, first.replace(probabilities=first.probabilities):
        assert problem.risks([[1.0]]) == problem.gradients([[1.0]]) == 10
        assert np.ravel(rb.enclose(problem, [[1.0]], [[1.0]])) == pytest.approx([10, 10], rel=1e-5)
        found = rb.validate(problem, [1.0], problem.scenarios, probabilities=problem.probabilities)
        assert found["loss"].estimate == 10


def test_a_stored_search_resumes_unless_rounding_had_moved_its_risks():
    def resumed(name, problem):
        stored = rb.load(ROOT / "tests" / "data" / f"result-v3-{name}.npz")
        return rb.solve(problem, resume=stored, tolerance=0.01)

    result = resumed("weights", weighted([0.95, 0.05], np.float32(0.05)))
    assert result.lower_bounds <= 10 == result.excess and result.gaps <= 0.01
    with pytest.raises(rb.InputError, match=r"different problem; at policy .* were \[ *\d"):
        resumed("miscut", weighted(np.float32([0.95, 0.05])))
