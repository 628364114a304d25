"""What a result says is true."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from tests.problems import ROOT, one_rule


def opposed(rulebook):
    """Neither can be 0.5 or less while the other is."""
    return rb.Problem(
        lambda x, _: {"front": x[0], "rear": 2 - x[0]}, rulebook, lower=[0], upper=[2]
    )


RULES = [rb.Rule("front", threshold=0.5), rb.Rule("rear", threshold=0.5)]


@pytest.mark.parametrize(
    ("order", "is_higher"),
    [({}, True), ({"equal": [("front", "rear")]}, False), ({"priorities": []}, False)],
)
def test_only_a_rule_that_outranks_another_is_called_higher(order, is_higher, tmp_path):
    result = rb.solve(opposed(rb.Rulebook(RULES, **order)), tolerance=1e-3)
    result.save(tmp_path / "run")
    for text in map(repr, (result, rb.load(tmp_path / "run"))):
        assert ("higher" in text) == is_higher == ("listed later" not in text)
        assert "satisfies 'rear'" in text


def test_unranked_rules_agree_with_the_relation():
    rng, names = np.random.default_rng(0), list("abcdef")
    for _ in range(100):
        pairs = [(a, b) for a in "abcde" for b in "abcde" if a < b and rng.random() < 0.6]
        rulebook = rb.Rulebook(map(rb.Rule, names), pairs, [("f", str(rng.choice(names)))])
        order = rulebook.refine().names
        assert rulebook.unranked == tuple(
            name
            for place, name in enumerate(order)
            if any(rulebook.relation(other, name) != "higher" for other in order[:place])
        )


def test_a_file_that_has_no_ranks_claims_none():
    assert "higher" not in rb.load(ROOT / "tests" / "data" / "result-v1-proved.npz").verdict


def test_a_plain_cost_has_a_least_value_and_does_not_fail():
    rulebook = rb.Rulebook([rb.Rule("bill"), rb.Rule("crash")])
    problem = rb.Problem(
        lambda x, price: [1 / 3 + price * x[0] ** 2, jnp.maximum(price - 1.5, 0) + 0 * x[0]],
        rulebook,
        lower=[-1],
        upper=[1],
        scenarios=np.array([1.0, 2.0]),
    )
    result = rb.solve(problem, tolerance=1e-3)
    low, high = re.fullmatch(
        r"Proved: .* of 'bill' is between (.*) and (.*) on these 2 scenarios\.", result.verdict
    ).groups()
    assert float(low) <= 1 / 3 <= float(high) < 0.335
    assert "least value found" in rb.solve(problem, bounds="none", evaluations=9).verdict
    rows = rb.validate(problem, [0.0], np.linspace(1, 2, 200)).table()[1]
    assert [row[4] for row in rows] == ["a cost", "fails"]


def test_a_gap_is_not_printed_larger_than_its_excess():
    result = rb.solve(one_rule(lambda x: 2.79112 + 0 * x[0], [0], [1]), bounds="none")
    ((_, risk, _, excess, gap, _),) = result.table()[1]
    assert risk == excess == gap == "2.791"


def test_only_a_search_that_used_up_its_budget_asks_for_more():
    problem = one_rule(lambda x: x[0], [0], [1], constraints=lambda x: 2 - x[0])
    ended, cut = (rb.solve(problem, bounds="none", evaluations=n) for n in (100_000, 3))
    assert ended.stop_reason is cut.stop_reason is rb.StopReason.NO_FEASIBLE_POLICY
    assert "budget" not in repr(ended) and "budget ran out" in repr(cut)
