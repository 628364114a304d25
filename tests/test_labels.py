"""pandas objects are matched by label; masks and numbers that do not fit are never dropped."""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
import pytest

import jaxrb as rb
from jaxrb.driving import MergeConfig, merge_problem, policy_columns, sample_scenarios

BOOK = rb.Rulebook([rb.Rule("safety"), rb.Rule("cost")])
BOX = {"lower": [0], "upper": [1]}
TABLE = pd.DataFrame({"a": [1.0, 2.0], "b": [5.0, 7.0]})


class Gains(NamedTuple):
    speed: float
    gain: float


@pytest.mark.parametrize(
    ("lower", "read"),
    [
        ({"speed": 0.0, "gain": 0.0}, lambda x: [x["speed"], x["gain"]]),
        (Gains(0.0, 0.0), lambda x: [x.speed, x.gain]),
        (pd.Series({"speed": 0.0, "gain": 0.0}), lambda x: x),
    ],
)
@pytest.mark.parametrize("order", [["speed", "gain"], ["gain", "note", "speed"]])
def test_bounds_and_policies(lower, read, order):
    def row(speed, gain):
        return pd.Series({"speed": speed, "gain": gain, "note": -1})[order]

    problem = rb.Problem(
        lambda x, _: read(x), BOOK, lower=lower, upper=row(30, 2), initial=row(20, 1)
    )
    assert read(problem.upper)[0] == 30 and read(problem.initial)[0] == 20
    for policies in (pd.DataFrame([row(20, 1)]), [row(20, 1)]):
        assert problem.risks(policies).tolist() == [[20, 1]]
    with pytest.raises(rb.InputError, match="no label 'gain'"):
        problem.risks(pd.DataFrame({"speed": [1], "gian": [1]}))


def test_a_table_of_bounds_is_matched_along_both_axes():
    upper = TABLE.loc[[1, 0], ["b", "a"]]
    problem = rb.Problem(lambda x, _: x[0], BOOK, lower=0 * TABLE, upper=upper)
    assert problem.upper.tolist() == TABLE.to_numpy().tolist()


def test_the_merge_knows_its_columns():
    problem = merge_problem()
    table = pd.DataFrame([problem.initial], columns=policy_columns(MergeConfig()))
    assert np.array_equal(problem.risks(table.iloc[:, ::-1]), problem.risks([problem.initial]))


@pytest.mark.parametrize(
    ("given", "read"),
    [
        (TABLE, lambda s: [s[0], s[1]]),
        (TABLE, lambda s: [s["a"], s["b"]]),
        (TABLE.to_dict("list"), lambda s: [s["a"], s["b"]]),
    ],
)
def test_columns_of_scenarios(given, read):
    problem = rb.Problem(lambda x, s: read(s), BOOK, scenarios=given, **BOX)
    assert problem.risks([[0]]).tolist() == [[1.5, 6]]
    for other in (2 * TABLE[["b", "a"]], {"b": [10.0, 14.0], "a": [2.0, 4.0]}):
        assert problem.replace(scenarios=other).risks([[0]]).tolist() == [[3, 12]]
    with pytest.raises(rb.InputError, match="no label 'a'"):
        problem.replace(scenarios=TABLE.rename(columns={"a": "A"}))


def test_rows_of_scenarios():
    def make(b):
        scenarios = {"a": TABLE["a"], "b": b}
        return rb.Problem(lambda x, s: [s["a"] * s["b"], 0], BOOK, scenarios=scenarios, **BOX)

    assert make(TABLE["b"][::-1]).samples([[0]], "safety").tolist() == [[5, 14]]
    with pytest.raises(rb.InputError, match="no label 0"):
        make(TABLE["b"].set_axis([1, 2]))


@pytest.mark.parametrize(
    ("function", "batched"),
    [
        (lambda x: pd.Series({"cost": 7.0, "safety": x[0]}), False),
        (lambda x: pd.DataFrame({"cost": [7.0], "safety": x}), False),
        (lambda x: pd.Series([x[0], 7.0]), False),
        (lambda x: pd.DataFrame({"cost": 7.0, "safety": x[:, 0]}).sort_values("safety"), True),
        (lambda x: [pd.Series({"cost": 7.0, "safety": row[0]}) for row in x], True),
    ],
)
def test_outputs_of_a_black_box(function, batched):
    problem = rb.Problem.from_oracle(function, BOOK, batched=batched, **BOX)
    assert problem.risks([[1.0], [0.5]]).tolist() == [[1, 7], [0.5, 7]]


def test_outcomes_and_weights():
    first, second = pd.Series({"cost": 7, "safety": 0}), pd.Series({"cost": 0, "safety": 1})
    assert BOOK.compare(first, second).verdict == "better"
    rule = rb.Rule("sum", parts=("a", "b"), weights=pd.Series({"b": 2, "a": 1}))
    assert rule.weights == (1, 2)


MASKED = np.ma.masked_equal([1.0, -9999.0], -9999.0)


def plain(**options):
    return rb.Problem(lambda x, s: x, BOOK, **{"lower": [0, 0], "upper": [1, 1]} | options)


class Counter(eqx.Module):
    ticks: np.ndarray

    def __call__(self, x, _):
        return x * self.ticks


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: plain(scenarios={"load": MASKED}), r"load.*masked at index \(1,\)"),
        (lambda: plain(scenarios=pd.Series([1, None], dtype="Int64")), "missing values"),
        (lambda: plain(upper=MASKED), "upper is masked"),
        (lambda: plain().risks([MASKED]), "masked"),
        (lambda: plain().risks(MASKED[None]), "policies is masked"),
        (lambda: BOOK.compare(MASKED, [0, 0]), "must be a number, got masked"),
        (lambda: rb.Mean()(MASKED), "masked"),
        (
            lambda: merge_problem(scenarios=sample_scenarios(count=2) | {"rear_delay": MASKED}),
            "rear_delay is masked",
        ),
        (lambda: plain(scenarios=[1, 3 * 10**9]), "3000000000, which does not fit int32"),
        (lambda: plain(scenarios=np.array([2**32], "u8")), "does not fit uint32"),
        (lambda: plain(scenarios=[1e39]), "does not fit float32"),
        (lambda: rb.Problem(Counter(np.array([1, 2**40])), BOOK, **BOX), "ticks.*not fit int32"),
        (lambda: plain(lower=[0, -3e38], upper=[1, 3e38]), "width overflows float32 at coord"),
        (
            lambda: plain(lower=[-1e308, 0], upper=[sys.float_info.max, 1], dtype="float64"),
            "width overflows float64",
        ),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(rb.InputError, match=message):
        attempt()


def test_large_numbers_that_fit():
    wide = rb.Problem(lambda x, s: [s, s], BOOK, scenarios=[3 * 10**9], dtype="float64", **BOX)
    assert wide.risks([[0]]).tolist() == [[3e9, 3e9]]
    rulebook = rb.Rulebook([rb.Rule("far", lipschitz=1)])
    huge = rb.Problem.from_oracle(
        lambda x: 1e200 + abs(x - 1e199).max(), rulebook, lower=[-1e200] * 2, upper=[1e200] * 2
    )
    result = rb.solve(huge, evaluations=300, seed=2**127 + 1)
    assert 0.5e200 < result.lower_bounds[0] <= 1e200 and result.seed == 2**127 + 1


@pytest.mark.parametrize(
    ("output", "batched"),
    [
        ([np.ma.masked, 0], False),
        (MASKED[::-1], False),
        ({"safety": pd.NA, "cost": 0}, False),
        (MASKED[None, ::-1], True),
        ([[np.ma.masked, 0]], True),
    ],
)
def test_a_masked_risk_is_not_a_number(output, batched):
    problem = rb.Problem.from_oracle(lambda x: output, BOOK, batched=batched, **BOX)
    assert np.isnan(problem.risks([[0]])).tolist() == [[True, False]]


def test_a_masked_constraint_is_not_met():
    problem = rb.Problem.from_oracle(lambda x: [0, 0], BOOK, constraints=lambda x: -MASKED, **BOX)
    assert not problem.feasible([[0]])


@pytest.mark.parametrize("wrap", [lambda out: out, lambda out: {"safety": out[:1], "cost": 0}])
def test_an_output_is_copied_before_the_next_call(wrap):
    out = np.zeros(2)

    def risks(x):
        out[0] = x[0]
        return wrap(out)

    with ThreadPoolExecutor(1) as pool:
        problem = rb.Problem.from_oracle(risks, BOOK, executor=pool, **BOX)
        assert problem.risks(np.arange(50.0)[:, None])[:, 0].tolist() == list(range(50))
