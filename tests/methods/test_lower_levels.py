"""Below an unsatisfied rule: what a sliver of it costs, and gaps that are not worth waiting for."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb


def ranked(violations, size=1, slack=0.0):
    rulebook = rb.Rulebook([rb.Rule("gap", slack=slack), rb.Rule("comfort")])
    return rb.Problem(violations, rulebook, lower=[0] * size, upper=[1] * size)


def test_a_sliver_that_costs_dearly_is_named_with_the_slack_that_buys_it_back(tmp_path):
    def violations(x, _):
        return [1 + 0.02 * x[0], jnp.maximum(3 - 6 * x[0], 0)]

    result = rb.solve(ranked(violations), tolerance=1e-3)
    (found,) = result.trade_offs
    # Comfort is satisfied from x = 0.5, which costs the gap 0.01.
    assert result.excess[1] > 2.9 and (found.rule, found.later_rule) == ("gap", "comfort")
    assert 0.0095 <= found.sliver <= 0.0101 and f"slack={found.slack:g} on 'gap'" in repr(result)
    assert rb.solve(ranked(violations), bounds="none", evaluations=5000).trade_offs
    result.save(tmp_path / "run")
    assert rb.load(tmp_path / "run").to_dict()["trade_offs"][0]["slack"] == found.slack
    relaxed = rb.solve(ranked(violations, slack=found.slack), tolerance=1e-3)
    assert relaxed.excess[1] <= found.excess + 1e-3 < 0.2 and not relaxed.trade_offs


def test_a_fair_price_is_not_called_dear():
    result = rb.solve(ranked(lambda x, _: [1 + x[0], 3 - 3 * x[0]]), tolerance=1e-3)
    assert result.excess[1] > 2.9 and not result.trade_offs


MIXING = np.random.default_rng(0).normal(size=(24, 12))


def rugged(x):
    return 25 + jnp.sin(20 * MIXING @ x[1:]).sum()


@pytest.mark.parametrize("is_satisfied", [False, True])
def test_a_tolerance_only_leaves_a_hopeless_gap_below_an_unsatisfied_rule(
    is_satisfied, monkeypatch
):
    monkeypatch.setattr("jaxrb._search.effort.pace.SHORT_PATIENCE", 0.5)
    problem = ranked(lambda x, _: [x[0] + (not is_satisfied), rugged(x)], size=13)
    result = rb.solve(problem, tolerance=0.01, evaluations=4000 if is_satisfied else 10**6)
    assert result.gaps[0] <= 0.01 < 1 < result.gaps[1]
    assert result.used_up_budget == is_satisfied == ("left open" not in repr(result))
    assert is_satisfied or result.stop_reason is rb.StopReason.STALLED
