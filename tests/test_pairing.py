"""What has a name or a label is never paired by position."""

import dataclasses
import pickle

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import jaxrb as rb

BOX = {"lower": [0.0], "upper": [1.0]}
# Listed in another order than they rank.
BOOK = rb.Rulebook(
    [rb.Rule("comfort"), rb.Rule("front"), rb.Rule("rear")],
    priorities=[("front", "comfort")],
    equal=[("front", "rear")],
)
AS_LISTED = {"comfort": 1, "front": 10, "rear": 100}


class Scaled(eqx.Module):
    factor: np.ndarray

    def __call__(self, x, shift):
        return [self.factor * x[0] * size + shift for size in AS_LISTED.values()]


def listed():
    return rb.Problem(Scaled(np.array(1.0)), BOOK, scenarios=np.zeros(8), **BOX)


def at_one(problem):
    return dict(zip(problem.rulebook.names, problem.risks([[1.0]])[0].tolist(), strict=True))


def renamed(rulebook, **names):
    for old, new in names.items():
        rulebook = rulebook.with_rule(old, name=new)
    return rulebook


@pytest.mark.parametrize(
    ("rulebook", "expected"),
    [
        (BOOK.refine(), AS_LISTED),
        (rb.Rulebook(BOOK.rules[::-1]), AS_LISTED),
        (rb.Rulebook([BOOK["rear"]]), {"rear": 100}),
        (
            BOOK.combine("gap", ["rear", "front"], weights={"front": 2, "rear": 1}),
            {"gap": 120, "comfort": 1},
        ),
        (renamed(BOOK, comfort="ease"), {"ease": 1, "front": 10, "rear": 100}),
        (renamed(BOOK.refine(), comfort="c", front="f"), {"c": 1, "f": 10, "rear": 100}),
        (renamed(BOOK, comfort="c", front="f", rear="r"), {"c": 1, "f": 10, "r": 100}),
    ],
)
def test_a_sequence_keeps_its_names_under_another_rulebook(rulebook, expected):
    problem = pickle.loads(pickle.dumps(listed().replace(rulebook=rulebook)))
    assert at_one(problem) == expected
    assert at_one(problem.replace(violations=lambda x, s: Scaled(1)(x, s))) == expected


def test_all_that_builds_on_a_reordered_problem_keeps_the_names():
    problem = listed().replace(rulebook=BOOK.refine()).replace(lower=[1.0])
    found = rb.validate(problem, [1.0], np.zeros(8))
    assert {name: rule.estimate for name, rule in found.items()} == AS_LISTED
    paper = {"evaluations": 1, "bounds": "none"}
    results = rb.sweep_threshold(problem, "front", [0, 1], **paper).results
    for result in (*results, rb.solve(problem, confidence=0.9, **paper)):
        assert dict(zip(result.rules, result.risks, strict=True)) == AS_LISTED


@pytest.mark.parametrize(
    "rulebook",
    [
        renamed(BOOK, rear="far", front="rear"),
        renamed(BOOK.refine(), comfort="c", front="f", rear="r"),
        rb.Rulebook([rb.Rule("other")]),
    ],
)
def test_a_new_name_without_one_clear_place_is_refused(rulebook):
    with pytest.raises(rb.InputError, match=r"returns nothing for rule .* To rename"):
        listed().replace(rulebook=rulebook)


def test_only_another_simulator_is_bound_to_the_rulebook_that_it_comes_with():
    problem, backwards = listed(), rb.Rulebook(BOOK.rules[::-1])
    doubled = problem.replace(violations=Scaled(np.array(2.0)), rulebook=problem.rulebook)
    assert at_one(doubled) == {name: 2 * size for name, size in AS_LISTED.items()}
    other = problem.replace(violations=lambda x, _: [3, 2, 1], rulebook=backwards)
    assert at_one(other) == {"rear": 3, "front": 2, "comfort": 1}
    with pytest.raises(rb.InputError, match="Return them by name"):
        problem.replace(violations=lambda x, _: [3, 2, 1], rulebook=problem.rulebook)
    by_name = problem.replace(violations=lambda x, _: AS_LISTED, rulebook=problem.rulebook)
    after = by_name.replace(rulebook=backwards).replace(violations=lambda x, _: [3, 2, 1])
    assert at_one(after) == at_one(other)


def test_a_part_keeps_its_weight():
    rule = rb.Rule("gap", parts=["front", "rear"], weights=pd.Series({"rear": 1, "front": 2}))
    book = rb.Rulebook([rule])
    assert book.with_rule("gap", parts=["rear", "front"])["gap"].weights == (1, 2)
    assert book.with_rule("gap", parts=["ahead", "rear"])["gap"].weights == (2, 1)
    with pytest.raises(rb.InputError, match="need weights= too"):
        book.with_rule("gap", parts=["rear", "side"])
    for weights, message in ({"front": 1}, "'rear'"), ({"front": 1, "raer": 1}, "'raer'"):
        with pytest.raises(rb.InputError, match=message):
            dataclasses.replace(rule, weights=weights)


LOSSES = pd.Series({"calm": 1.0, "wet": 2.0, "storm": 10.0})
CHANCES = pd.Series({"storm": 0.1, "calm": 0.6, "wet": 0.3})


def test_a_measure_pairs_by_label():
    assert rb.Mean()(LOSSES, CHANCES) == pytest.approx(2.2)
    assert rb.VaR(0.2)(pd.DataFrame([LOSSES, 2 * LOSSES]), CHANCES).tolist() == [2, 4]
    with pytest.raises(rb.InputError, match="has no label 'calm'"):
        rb.Mean()(LOSSES, CHANCES.rename({"calm": "dry"}))


def test_probabilities_follow_their_scenarios():
    def mean(problem):
        return problem.risks([[0.0]])[0, 0]

    book, turned = rb.Rulebook([rb.Rule("loss")]), LOSSES.iloc[::-1]
    problem = rb.Problem(lambda x, s: s, book, scenarios=LOSSES, probabilities=CHANCES, **BOX)
    plain = problem.replace(scenarios=LOSSES[CHANCES.index].to_numpy(), probabilities=CHANCES)
    for same in (
        problem.replace(probabilities=CHANCES.sort_index()),
        plain.replace(probabilities=CHANCES.sort_index()),
        problem.replace(scenarios=turned, probabilities=problem.probabilities),
        problem.replace(scenarios=turned, probabilities=problem.probabilities[::-1]),
        problem.replace(scenarios=LOSSES.add_prefix("x"), probabilities=problem.probabilities),
    ):
        assert mean(same) == pytest.approx(2.2)
    found = rb.validate(problem, [0.0], turned, probabilities=problem.probabilities)
    assert found["loss"].estimate == pytest.approx(2.2)


def test_the_rows_of_preferences_are_paired_by_label():
    rng, book = np.random.default_rng(0), rb.Rulebook([rb.Rule("delay"), rb.Rule("danger")])
    better = pd.DataFrame(rng.random((40, 2)), columns=book.names)
    worse = better + rng.normal([0, 0.01], [1, 0.01], (40, 2))
    groups = pd.Series(np.arange(40) // 10)
    expected = rb.learn_rulebook(book, better=better, worse=worse, groups=groups, folds=2)
    worse, groups = worse.sample(frac=1, random_state=1), groups.sample(frac=1, random_state=2)
    found = rb.learn_rulebook(book, better=dict(better), worse=dict(worse), groups=groups, folds=2)
    assert repr(found) == repr(expected)


def black_box(lower):
    """The same function of the flat policy, whatever its variables are called."""
    upper = lower + 1 if isinstance(lower, pd.Series) else dict.fromkeys(lower, 1.0)
    book = rb.Rulebook([rb.Rule("cost")])

    def cost(x):
        first, second = x.values() if isinstance(x, dict) else x
        return 2 + first - second

    return rb.Problem.from_oracle(cost, book, lower=lower, upper=upper)


AB, BA = (pd.Series(0.0, list(names)) for names in ("ab", "ba"))


def test_a_search_is_not_resumed_on_other_variables(tmp_path):
    result = rb.solve(black_box(AB), evaluations=20, checkpoint=tmp_path / "run")
    for stored in result, rb.load(tmp_path / "run"):
        assert rb.solve(black_box(dict(AB)), resume=stored, evaluations=5).feasible
        for lower in BA, {"a": 0.0, "c": 0.0}:
            with pytest.raises(rb.InputError, match=r"differs in its variables: \['a', 'b'\] then"):
                rb.solve(black_box(lower), resume=stored)


def test_the_policy_of_an_earlier_release_tells_its_names(tmp_path):
    rb.solve(black_box(dict(AB)), evaluations=20, checkpoint=tmp_path / "run")
    old = rb.load(tmp_path / "run")
    del old.snapshot.facts["variables"]
    assert rb.solve(black_box(dict(AB)), resume=old, evaluations=5).feasible
    with pytest.raises(rb.InputError, match="differs in its variables"):
        rb.solve(black_box({"a": 0.0, "c": 0.0}), resume=old)


def test_a_policy_and_a_cover_follow_their_labels(tmp_path):
    corners = pd.DataFrame({"b": [0.75, 0.0], "a": [0.0, 0.5]}, index=["left", "right"])
    cover = corners, (corners + 0.25).iloc[::-1]
    result = rb.solve(black_box(AB), cover=cover, evaluations=60, checkpoint=tmp_path / "run")
    assert result.policy == pytest.approx([0, 1], abs=0.01)
    for stored in result, rb.load(tmp_path / "run"):
        assert black_box(BA).replace(initial=stored.policy).initial[0] == result.policy[1]
        assert rb.solve(black_box(BA), cover=stored.cover, evaluations=1).policy[0] >= 0.75


def test_a_search_is_not_resumed_on_other_outputs_or_weights():
    def summed(**weights):
        return listed().replace(rulebook=BOOK.combine("gap", ["front", "rear"], weights=weights))

    options = {"evaluations": 2, "bounds": "none"}
    result = rb.solve(summed(front=1, rear=2).replace(initial=[0.0]), **options)
    with pytest.raises(rb.InputError, match="differs in its combined rules"):
        rb.solve(summed(front=2, rear=1), resume=result)
    rebound = rb.Problem(Scaled(np.array(1.0)), BOOK.refine(), scenarios=np.zeros(8), **BOX)
    with pytest.raises(rb.InputError, match="different problem"):
        rb.solve(rebound, resume=rb.solve(listed(), **options))
