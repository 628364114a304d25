import dataclasses
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrb._common.checks import MAX_RULES, InputError
from jaxrb._rules.measures import CVaR, Mean
from jaxrb._rules.rule import Rule
from jaxrb._rules.rulebook import Comparison, Rulebook


def book(names, priorities=None, equal=()):
    """Rules named by single letters; "ab" stands for the pair or group (a, b)."""
    pairs = None if priorities is None else map(tuple, priorities)
    return Rulebook(map(Rule, names), pairs, map(tuple, equal))


def random_rulebook(rng):
    """A rulebook, and its relation "at least as high as" closed by brute force."""
    count = int(rng.integers(1, 7))
    level = rng.integers(0, 4, count)
    links = (level[:, None] <= level) & (rng.random((count, count)) < 0.4)
    pairs = np.argwhere(links)
    priorities = [(str(a), str(b)) for a, b in pairs if level[a] < level[b]]
    equal = [(str(a), str(b)) for a, b in pairs if level[a] == level[b]]
    at_least = links | (links.T & (level[:, None] == level)) | np.eye(count, dtype=bool)
    for _ in range(count):
        at_least = at_least @ at_least
    rules = [Rule(str(index), threshold=rng.integers(-1, 2)) for index in range(count)]
    return Rulebook(rules, priorities, equal), at_least


@pytest.mark.parametrize("seed", range(40))
def test_order_against_brute_force(seed):
    rulebook, at_least = random_rulebook(np.random.default_rng(seed))
    relations = {(1, 1): "equal", (1, 0): "higher", (0, 1): "lower", (0, 0): "incomparable"}
    for a, b in np.ndindex(at_least.shape):
        assert rulebook.relation(str(a), str(b)) == relations[at_least[a, b], at_least[b, a]]
    assert rulebook.is_total == (at_least ^ at_least.T | np.eye(len(rulebook), dtype=bool)).all()
    leaders = [int(rank[0]) for rank in rulebook.ranks]
    above = (at_least & ~at_least.T)[np.ix_(leaders, leaders)]
    assert not np.tril(above).any()
    assert list(map(list, rulebook.edges)) == np.argwhere(above & ~(above @ above)).tolist()


@pytest.mark.parametrize("seed", range(40))
def test_comparison_and_refinement_against_the_definition(seed):
    rng = np.random.default_rng(seed)
    rulebook, at_least = random_rulebook(rng)
    above, refined = at_least & ~at_least.T, rulebook.refine()
    assert refined.is_total

    def as_good(x, y):
        x, y = (np.maximum(risks - rulebook.thresholds, 0) for risks in (x, y))
        return all((above[:, rule] & (x < y)).any() for rule in np.flatnonzero(x > y))

    verdicts = {(1, 1): "equivalent", (1, 0): "better", (0, 1): "worse", (0, 0): "incomparable"}
    for x, y in rng.integers(0, 3, (30, 2, len(rulebook))):
        verdict = rulebook.compare(x, y).verdict
        assert verdict == verdicts[as_good(x, y), as_good(y, x)]
        if verdict != "incomparable":
            named = [dict(zip(rulebook.names, risks, strict=True)) for risks in (x, y)]
            assert refined.compare(*named).verdict == verdict


def test_rules_of_equal_rank_do_not_trade_off():
    comparison = book("ab", equal=["ab"]).compare((0, 2), (1, 1))
    assert comparison == Comparison("incomparable", None, ("a",), ("b",))


def test_each_loss_may_be_outranked_by_a_different_win():
    rulebook = book("12345", ["13", "24", "53", "54"])
    comparison = rulebook.compare((0, 0, 1, 1, 0), (1, 1, 0, 0, 0))
    assert comparison == Comparison("better", "1", ("1", "2"), ())


def test_the_deciding_rule_need_not_be_listed_first():
    rulebook = book("012345", itertools.product("123", "045"))
    x, y = jnp.array([2.0, 1, 0, 0, 0, 0]), (1, 2, 0, 0, 0, 0)
    assert rulebook.compare(x, y) == Comparison("better", "1", ("1",), ())
    assert rulebook.compare(y, x) == Comparison("worse", "1", (), ("1",))


def test_listing_order_gives_priorities_and_breaks_ties():
    assert book("abcd", equal=["bc"]) == book("abcd", ["ab", "cd", "ad"], ["cb"])
    assert book("abcd", ["ca"]).refine().names == ("b", "c", "a", "d")
    assert book("ab") != book("ab", [])


def test_a_rulebook_is_an_immutable_value():
    rulebook = book("ab").with_rule("a", risk=CVaR(tail=0.1), threshold=-1)
    assert rulebook["a"] == Rule("a", CVaR(tail=0.1), -1.0) != Rule("a", CVaR(tail=0.2), -1.0)
    assert {rulebook: 1}[pickle.loads(pickle.dumps(rulebook))] == 1
    assert "a" in rulebook and "z" not in rulebook
    with pytest.raises(dataclasses.FrozenInstanceError):
        rulebook.rules = ()


def test_renaming_and_combining_keep_priorities():
    rulebook = book("abcde", ["ab", "cd"], ["bc"])
    assert rulebook.with_rule("b", name="z") == book("azcde", ["az", "cd"], ["zc"])
    combined = rulebook.combine("x", ["c", "b"], threshold=2)
    assert combined == book("axde", ["ax", "xd"]).with_rule("x", parts=("c", "b"), threshold=2)


def test_combined_rules_combine_again():
    rulebook, outputs = book("abc", equal=["abc"]), {"a": 1.0, "b": 7.0, "c": 2.0}
    largest = rulebook.combine("x", ["a", "b"]).combine("y", ["x", "c"])
    assert jax.jit(largest["y"].violation)(outputs) == 7
    summed = rulebook.combine("x", ["a", "b"], weights=[2, 1])
    total = summed.combine("y", ["x", "c"], weights=np.array([3, 0.5]))
    assert jax.jit(total["y"].violation)(outputs) == 3 * (2 + 7) + 1
    with pytest.raises(InputError, match="do not nest"):
        summed.combine("y", ["x", "c"])


def test_combining_inherits_only_what_the_parts_share():
    rulebook = Rulebook([Rule(name, CVaR(tail=0.1), 2) for name in "ab"], equal=[("a", "b")])
    assert rulebook.combine("x", ["a", "b"])["x"] == Rule("x", CVaR(tail=0.1), 2, parts=("a", "b"))
    with pytest.raises(InputError, match="differ in risk"):
        rulebook.with_rule("a", risk=Mean()).combine("x", ["a", "b"])


def test_tables_show_priorities_and_escape_text():
    rulebook = Rulebook([Rule("<b>", CVaR(tail=0.1), 2, unit="m"), Rule("low", jnp.median)])
    rows = [line.split() for line in repr(rulebook).splitlines()[2:]]
    assert rows == [["<b>", "CVaR(tail=0.1)", "2", "m", "low"], ["low", "median", "0"]]
    assert "<td>&lt;b&gt;</td>" in rulebook._repr_html_()


def test_the_longest_chain_allowed():
    rulebook = book(map(str, range(MAX_RULES)))
    assert rulebook.relation("0", str(MAX_RULES - 1)) == "higher"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: book("zabc", ["az", "ab", "bc", "ca"]), "cycle: a > b > c > a"),
        (lambda: book("abc", equal=["ac"]), "cycle: a = c > b > a = c"),
        (lambda: book("a", ["aa"]), "cycle: a > a"),
        (lambda: book("aba"), "duplicate rule 'a'"),
        (lambda: book("ab", ["az"]), "unknown rule 'z'"),
        (lambda: book("ab", equal=["az"]), "unknown rule 'z'"),
        (lambda: book(["comfort"])["confort"], "did you mean 'comfort'"),
        (lambda: book("abc", ["abc"]), "must be a pair"),
        (lambda: book(""), "empty"),
        (lambda: book(map(str, range(MAX_RULES + 1))), "too many rules"),
        (lambda: Rulebook(["a"]), "Rule objects"),
        (lambda: Rulebook([Rule("a"), Rule("b")], equal=("a", "b")), "must be a list"),
        (lambda: book("ab").compare([0], [0, 0]), "expected 2 risks"),
        (lambda: book("ab").compare({"a": 0}, [0, 0]), "no risk is given for rule 'b'"),
        (lambda: book("ab").compare([0, np.nan], [0, 0]), "'b' must be finite"),
        (lambda: book("ab").combine("x", ["a", "b"]), "not of equal rank"),
        (lambda: book("ab").combine("x", []), "at least one part"),
        (lambda: book("ab").with_rule("a", treshold=1), "did you mean 'threshold'"),
        (lambda: book("ab").with_rule("a", name="b"), "duplicate rule 'b'"),
        (lambda: Rule(" "), "non-empty"),
        (lambda: Rule("a", CVaR), r"instance such as CVaR\(tail=0.05\)"),
        (lambda: Rule("a", 0.1), "risk must be"),
        (lambda: Rule("a", threshold=np.inf), "rule 'a': threshold must be finite"),
        (lambda: Rule("a", lipschitz=-1), "lipschitz must be at least 0"),
        (lambda: Rule("a", parts="bc"), "parts must be a list"),
        (lambda: Rule("a", parts=["b", "b"]), "twice"),
        (lambda: Rule("a", parts=["b"], weights=[1, 2]), "got 2 for 1 parts"),
        (lambda: Rule("a", parts=["b"], weights=[-1]), "weights must be at least 0"),
        (lambda: Rule("gap").violation({"gaps": 0.0}), "output 'gap'; did you mean 'gaps'"),
    ],
)
def test_errors_name_the_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()
