"""Learned rulebooks, against planted ones and against brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest

import jaxrb as rb
from jaxrb._applications.learning import branch_and_bound
from jaxrb._applications.learning.pairs import Pairs


def named(count):
    return rb.Rulebook(rb.Rule(name) for name in "abcdefghijklmnopqrst"[:count])


def votes(order, thresholds, first, second):
    """1 where the first is lexicographically better, -1 where it is worse."""
    signs = np.sign(np.maximum(second, thresholds) - np.maximum(first, thresholds))[:, list(order)]
    return signs[np.arange(len(signs)), (signs != 0).argmax(axis=1)]


def planted(order, thresholds, count, seed, reversed_share=0.0):
    rng = np.random.default_rng(seed)
    first, second = rng.random((2, 3 * count, len(order)))
    signs = votes(order, thresholds, first, second)
    rows = np.flatnonzero(signs)[:count]
    keeps = ((signs[rows] > 0) ^ (np.arange(count) < reversed_share * count))[:, None]
    first, second = first[rows], second[rows]
    return {"better": np.where(keeps, first, second), "worse": np.where(keeps, second, first)}


def verdicts(rulebook, better, worse):
    return [rulebook.compare(*pair).verdict for pair in zip(better, worse, strict=True)]


def test_six_planted_rules_are_found_through_reversed_pairs(tmp_path):
    order, thresholds = (4, 2, 5, 0, 3, 1), np.array([0.7, 0.2, 0.85, 0.6, 0.9, 0.8])
    learned = rb.learn_rulebook(named(6), **planted(order, thresholds, 1500, 0, 0.1))
    assert verdicts(learned.rulebook, **planted(order, thresholds, 2000, 1)).count("better") > 1920
    assert learned.rulebook.refine().names == tuple("ecfadb") and not learned.open_priorities
    assert 0.86 < learned.accuracy < learned.training_accuracy < 0.91 and learned.is_exact
    assert learned.rulebook.names == tuple("abcdef") and sum(learned.decided.values()) > 1450
    learned.rulebook.to_file(tmp_path / "learned.toml")
    assert rb.Rulebook.from_file(tmp_path / "learned.toml") == learned.rulebook


def test_twenty_rules_get_no_wrong_priority():
    order, thresholds = np.random.default_rng(0).permutation(20).tolist(), np.full(20, 0.95)
    learned = rb.learn_rulebook(named(20), **planted(order, thresholds, 5000, 0, 0.1), folds=0)
    assert verdicts(learned.rulebook, **planted(order, thresholds, 500, 1)).count("better") > 465
    names = [named(20).names[rule] for rule in order]
    assert "lower" not in {learned.rulebook.relation(*x) for x in itertools.combinations(names, 2)}
    assert not learned.is_exact and np.isnan(learned.accuracy)


@pytest.mark.parametrize("seed", range(12))
def test_the_best_fit_is_that_of_brute_force(seed):
    rules, levels = 2 + seed % 3, 6 - seed % 3
    better, worse = np.random.default_rng(seed).integers(0, levels, (2, 70, rules)).astype(float)
    best = max(
        votes(order, np.array(thresholds), better, worse).sum()
        for order in itertools.permutations(range(rules))
        for thresholds in itertools.product(range(levels), repeat=rules)
    )
    learned = rb.learn_rulebook(named(rules), better=better, worse=worse, folds=0)
    said = verdicts(learned.best_fit, better, worse)
    assert learned.is_exact and said.count("better") - said.count("worse") == best
    pairs = Pairs(better, worse)
    assert pairs.score(branch_and_bound.best_fit(pairs, pairs.abstaining)[0]) == best


def test_rules_that_never_conflict_stay_open_and_an_idle_one_keeps_its_threshold():
    pairs = planted((0, 1, 2, 3), np.array([0.8, 0.5, 0.5, 2.0]), 900, 0, 0.1)
    for side in pairs.values():
        side[:, 3] = 0
    # Of b and c, the one that does not decide is made equal.
    decides = np.maximum(*pairs.values())[:, 1] > 0.5
    for side in pairs.values():
        side[decides, 2] = side[~decides, 1] = 0
    learned = rb.learn_rulebook(named(4).with_rule("d", threshold=0.25), **pairs)
    assert set(learned.open_priorities) == {("b", "c"), ("a", "d"), ("b", "d"), ("c", "d")}
    assert learned.rulebook["d"].threshold == 0.25 and learned.decided["d"] == 0
    said = verdicts(learned.rulebook, **pairs)
    expected = 0.5 + (said.count("better") - said.count("worse")) / 1800
    assert learned.training_accuracy == pytest.approx(expected)


def test_random_preferences_give_no_priorities():
    found = []
    for seed in range(8):
        better, worse = np.random.default_rng(seed).random((2, 200, 3))
        found.append(rb.learn_rulebook(named(3), better=better, worse=worse))
    assert sum(len(x.open_priorities) == 3 for x in found) >= 7
    assert np.mean([x.accuracy for x in found]) == pytest.approx(0.5, abs=0.03)


def test_a_group_is_held_out_as_a_whole():
    """Each of two people has a rule of their own, and one says nothing of the other."""
    pairs = planted((0, 1), np.zeros(2), 200, 0)
    for side in pairs.values():
        side[:, 1], side[100:, 0], side[:100, 1] = side[:, 0].copy(), 0, 0
    abstaining = rb.Rulebook([rb.Rule("a", threshold=5), rb.Rule("b", threshold=5)])
    assert rb.learn_rulebook(abstaining, **pairs).accuracy > 0.98
    apart = rb.learn_rulebook(abstaining, **pairs, groups=["Ada"] * 100 + ["Bo"] * 100)
    assert apart.accuracy == 0.5 and apart.undecided == 1


def test_columns_go_by_name():
    pairs = planted((1, 0), np.array([0.0, 0.6]), 200, 0)
    frames = {k: pd.DataFrame({"note": "x", "b": v[:, 1], "a": v[:, 0]}) for k, v in pairs.items()}
    frames["worse"] = frames["worse"][::-1]
    learned = rb.learn_rulebook(named(2), **frames)
    assert learned.rulebook == rb.learn_rulebook(named(2), **pairs).rulebook
    assert "held-out" in repr(learned) and "<table>" in learned._repr_html_()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"better": np.ones((4, 3))}, r"better must have shape \(n, 2\), got \(4, 3\)"),
        ({"worse": np.ones((5, 2))}, "better has 4 outcomes, but worse has 5"),
        ({"worse": [[1, 1], [1, np.nan]] * 2}, "rule 'b' must be finite, got nan in row 1"),
        ({"better": np.ones((0, 2))}, "one or more numbers"),
        ({"better": {"a": np.ones(4)}}, "no risks for rule 'b'"),
        ({"better": [["x", "y"]] * 4}, "real numbers"),
        ({"groups": [1, 2]}, "each of 4 pairs"),
        ({"folds": 1}, "folds must be 0, or at least 2"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(rb.InputError, match=message):
        rb.learn_rulebook(
            named(2), **{"better": np.ones((4, 2)), "worse": np.ones((4, 2))} | changes
        )


def test_thresholds_are_the_risks_of_the_demonstrations():
    rules = [rb.Rule("a", rb.CVaR(0.2)), rb.Rule("b", rb.WorstCase()), rb.Rule("c", threshold=7)]
    rulebook = rb.Rulebook(rules, priorities=[("c", "a")])
    runs = np.column_stack([np.arange(10) / 10] * 3)
    assert rb.learn_thresholds(rulebook, runs).thresholds == pytest.approx([0.85, 0.9, 0.45], 1e-12)
    assert rb.learn_thresholds(rulebook, {"b": [1, 3]}) == rulebook.with_rule("b", threshold=3)
    with pytest.raises(rb.InputError, match="unknown rule 'd'"):
        rb.learn_thresholds(rulebook, {"d": [1]})
