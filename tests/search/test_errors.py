"""With `Rule(error=)`, a certificate holds for every true risk within the error of the oracle's."""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from tests.problems import ROOT, RandomCase, covered


def with_errors(case, errors):
    rules = zip(case.rulebook, errors, strict=True)
    case.rulebook = rb.Rulebook([dataclasses.replace(rule, error=error) for rule, error in rules])
    return case


def truths(case, errors, rng):
    """Offsets for the returned policy and for the grid. The first is the worst there can be."""
    yield errors, -errors
    for signs in itertools.product([-1, 1], repeat=len(errors)):
        yield errors * signs, errors * signs
    for _ in range(3):
        offsets = errors * rng.choice([-1, 0.3, 1], (1 + len(case.grid), len(errors)))
        yield offsets[0], offsets[1:]


def check(case, errors, result):
    if not result.feasible:
        return
    values, own = case.waves.values(case.grid), case.waves.values(result.policy)
    for ours, theirs in truths(case, errors, np.random.default_rng(0)):
        assert (own + ours - case.thresholds <= result.excess + 1e-12).all()
        domain = np.ones(len(values), bool)
        for level, excess in enumerate(np.maximum(values + theirs - case.thresholds, 0).T):
            assert result.lower_bounds[level] <= excess[domain].min(initial=np.inf) + 1e-12
            domain &= excess <= max(result.upper_bounds[level] - 1e-12, 0)
        inside = case.grid[domain]
        assert covered(result, inside[:: max(len(inside) // 100, 1)]).all()
    assert (result.excess <= result.upper_bounds).all()
    assert np.array_equal(result.gaps, result.excess - result.lower_bounds)
    assert not result.contradictions and not result.refutations
    for level, evidence in enumerate(result.evidence):
        relied = errors[: level + 1] if result.excess[level] else errors[[level]]
        assert evidence != "proved" or not relied.any()


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.parametrize("method", ["default", "cover", "paper", "classical"])
def test_certificates_hold_for_any_true_function_within_the_errors(method, black_box):
    for seed, evaluations in itertools.product(range(6), (20, 700)):
        errors = np.random.default_rng(seed).choice([0, 0.01, 0.08], 3)
        case = with_errors(RandomCase(seed, 1 + seed % 2, 3, constrained=seed % 3 == 0), errors)
        options = {"method": method, "evaluations": evaluations, "seed": seed}
        check(case, errors, rb.solve(case.problem(black_box), **options))


@pytest.mark.parametrize("seed", range(6))
def test_a_tolerance_is_met_with_the_best_policy_that_is_safe(seed):
    errors = np.array([0.05, 0.02, 0.03])
    case = with_errors(RandomCase(seed, 2, 3), errors)
    result = rb.solve(case.problem(black_box=False), tolerance=1e-3, evaluations=50_000)
    check(case, errors, result)
    assert result.stop_reason in (rb.StopReason.TOLERANCE, rb.StopReason.SATISFIED)
    excess = np.maximum(case.waves.values(case.grid) + errors - case.thresholds, 0)
    for level in range(3):
        assert result.excess[level] <= excess[:, level].min(initial=np.inf) + 1e-3
        excess = excess[excess[:, level] <= result.excess[level]]


def line(threshold, **fields):
    rulebook = rb.Rulebook([rb.Rule("far", threshold=threshold, **fields), rb.Rule("near")])
    return rb.Problem(lambda x, _: [3 - x[0], 2 * x[0]], rulebook, lower=[0.0], upper=[2.0])


def test_the_gap_is_what_the_errors_force_and_no_more():
    result = rb.solve(line(2.0, error=0.1), tolerance=1e-3)
    assert result.policy == pytest.approx(1.1, abs=1e-3)
    assert result.lower_bounds[1] == pytest.approx(1.8, abs=0.015)
    assert result.evidence == ("given", "given") and "given errors hold" in result.verdict
    assert result.thresholds[0] == 2 and "± 0.1" in repr(result)
    hopeless = rb.solve(line(0.5, error=0.1), tolerance=1e-3)
    assert [hopeless.lower_bounds[0], hopeless.excess[0]] == pytest.approx([0.4, 0.6], abs=1e-3)


def test_a_rule_within_its_error_of_the_threshold_is_not_called_satisfied():
    result = rb.solve(line(1.05, error=0.1), tolerance=1e-3)
    assert result.risks[0] < 1.05 and result.excess[0] == pytest.approx(0.05, abs=1e-3)
    assert result.lower_bounds[0] == 0 and "within its error" in result.verdict
    problem = line(1.05, error=0.1).replace(scenarios=np.zeros(3))
    assert rb.validate(problem, [2.0], np.zeros(9))["far"].verdict == "undecided"
    low, high = rb.enclose(problem, [[2.0]], [[2.0]])
    assert [low[0, 0], high[0, 0]] == pytest.approx([0.9, 1.1], abs=1e-5)


def test_an_estimated_error_is_never_more_than_estimated():
    for error in (0.0, 0.1):
        result = rb.solve(line(2.0, error=error, error_is_estimated=True), tolerance=1e-3)
        assert result.evidence == ("estimated", "estimated")
        assert result.verdict.startswith("Going by estimated errors")


def test_noise_within_the_error_does_not_refute_the_true_constant():
    def noisy(x):
        return 1 + abs(x[0] - 0.3) + 0.02 * np.sin(1e6 * x[0])

    rulebook = rb.Rulebook([rb.Rule("cost", lipschitz=1, error=0.02)])
    problem = rb.Problem.from_oracle(noisy, rulebook, lower=[-1], upper=[1])
    result = rb.solve(problem, evaluations=300)
    assert result.evidence == ("given",) and 0.9 < result.lower_bounds[0] <= 1


def test_errors_are_stored_and_belong_to_the_problem():
    """The file is of format version 3."""
    errors = np.array([0.05, 0.0, 0.03])
    case = with_errors(RandomCase(2, 2, 3, constrained=True), errors)
    loaded = rb.load(ROOT / "tests" / "data" / "result-v3.npz")
    assert np.array_equal(loaded.errors, errors)
    check(case, errors, loaded)
    check(case, errors, rb.solve(case.problem(black_box=True), resume=loaded, evaluations=100))
    with pytest.raises(rb.InputError, match="differs in its errors"):
        rb.solve(with_errors(case, 2 * errors).problem(black_box=True), resume=loaded)


def test_errors_in_rulebooks(tmp_path):
    rules = [rb.Rule("a", error=0.5, error_is_estimated=True), rb.Rule("b")]
    rulebook = rb.Rulebook(rules, equal=[("a", "b")])
    rulebook.to_file(path := tmp_path / "rules.toml")
    assert rb.Rulebook.from_file(path) == rulebook and path.read_text().startswith("version = 3")
    with pytest.raises(rb.InputError, match="pass error="):
        rulebook.combine("both", ["a", "b"])
    for bad in (-0.1, jnp.nan, "small"):
        with pytest.raises(rb.InputError, match="rule 'a': error must"):
            rb.Rule("a", error=bad)
