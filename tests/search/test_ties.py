"""Gains at the level of rounding, and slack."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb._search.archive import Archive
from jaxrb._search.incumbents import Incumbents, Ties
from tests.problems import RandomCase


def best_after(batches, slack=(0.0, 0.0), thresholds=(0.0, 0.0)):
    rules = [rb.Rule(name, threshold=value) for name, value in zip("ab", thresholds, strict=True)]
    archive = Archive(1, 2)
    incumbents = Incumbents(archive, rb.Rulebook(rules), Ties(np.array(slack), 1e-4, None))
    for risks in map(np.array, batches):
        points = archive.count + np.arange(len(risks), dtype=float)[:, None]
        archive.add(points, risks, np.zeros(len(risks)), np.ones(len(risks), bool))
        incumbents.update()
    return archive.risks[incumbents.best].tolist()


def test_only_a_gain_above_rounding_buys_a_loss_below():
    assert best_after([[[1, 5]], [[1 - 1e-7, 9]]]) == [1, 5]
    assert best_after([[[1 - 1e-7, 9], [1, 5]]]) == [1, 5]
    assert best_after([[[1, 5]], [[0.999, 9]]]) == [0.999, 9]
    assert best_after([[[1, 5]], [[1 - 1e-7, 5]]]) == [1 - 1e-7, 5]


def test_small_losses_do_not_add_up():
    creeping = [[[1 + 1e-5 * step, 100 - step]] for step in range(100)]
    assert best_after(creeping)[0] <= 1 + 1e-4


def test_a_satisfied_rule_is_never_given_up():
    assert best_after([[[1 + 1e-9, 0]], [[1, 9]]], (0.5, 0), (1, 0)) == [1, 9]


def test_a_lower_rule_is_optimised_along_a_slanted_optimal_set():
    def violations(x, _):
        return [0.3 + jnp.abs(0.7 * x[0] + 0.3 * x[1] - 0.1), 1 + (x[0] - 1) ** 2 + x[1] ** 2]

    rulebook = rb.Rulebook([rb.Rule("line"), rb.Rule("near")])
    problem = rb.Problem(violations, rulebook, lower=[-2.0] * 2, upper=[2.0] * 2)
    for evaluations in (300, 3000):
        excess = rb.solve(problem, evaluations=evaluations).excess
        assert excess == pytest.approx([0.3, 1 + 0.6**2 / 0.58], abs=1e-3)


def parabola(slack):
    rulebook = rb.Rulebook([rb.Rule("high", slack=slack), rb.Rule("low")])
    return rb.Problem(lambda x, _: [1 + x[0] ** 2, 2 - x[0]], rulebook, lower=[-1.0], upper=[1.0])


@pytest.mark.parametrize("method", ["default", "cover", "paper"])
def test_slack_buys_what_the_closed_form_says(method):
    options = {"bounds": "proved", "per_level": rb.Budget(), "evaluations": 5000}
    result = rb.solve(parabola(0.04), method=method, tolerance=1e-4, **options)
    assert result.stop_reason is rb.StopReason.TOLERANCE
    assert result.excess == pytest.approx([1.04, 1.8], abs=1e-3)
    assert result.lower_bounds[0] <= 1 and result.gaps[0] <= 0.04 + 1e-4
    assert result.lower_bounds[1] <= 2 - np.sqrt(result.upper_bounds[0] - 1)
    assert "slack of 0.04" in repr(result)


@pytest.mark.parametrize("black_box", [True, False])
def test_certificates_with_slack_hold_against_brute_force(black_box):
    used = 0
    for seed in range(6):
        case = RandomCase(seed, 2, 3, constrained=True)
        for name in case.rulebook.names:
            case.rulebook = case.rulebook.with_rule(name, slack=0.1)
        result = rb.solve(case.problem(black_box), tolerance=0.01, evaluations=1500)
        case.check(result)
        assert result.excess[0] <= case.excess[:, 0].min() + 0.1 + 0.01
        used += (result.gaps > 0.05).any()
    assert used


def test_slack_is_stored_and_belongs_to_the_problem(tmp_path):
    problem = parabola(0.04)
    problem.rulebook.to_file(tmp_path / "rules.toml")
    assert "version = 2" in (tmp_path / "rules.toml").read_text()
    assert rb.Rulebook.from_file(tmp_path / "rules.toml")["high"].slack == 0.04
    rb.solve(problem, evaluations=20, checkpoint=tmp_path / "run")
    assert rb.load(tmp_path / "run").slack.tolist() == [0.04, 0]
    with pytest.raises(rb.InputError, match="differs in its slack"):
        rb.solve(parabola(0), resume=rb.load(tmp_path / "run"))
    with pytest.raises(rb.InputError, match="slack must be at least 0, got -1"):
        rb.Rule("high", slack=-1)


def test_the_cover_holds_policies_whose_excess_only_rounds_to_the_upper_bound():
    rulebook = rb.Rulebook([rb.Rule("cost", threshold=-(2.0**40))])
    problem = rb.Problem(lambda x, _: x[0], rulebook, lower=[0], upper=[1], dtype="float64")
    result = rb.solve(problem, method="cover", evaluations=200)
    assert result.upper_bounds[0] >= 2.0**-14 + 2.0**40
    assert 2.0**-14 <= result.cover.upper.max() < 2.0**-10
