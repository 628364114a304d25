"""Samplers, records and noisy black boxes: what they may be, and what is refused."""

import itertools
import pickle
import re
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrb as rb
from jaxrb import driving
from tests.problems import ROOT
from tests.true_risk.cases import check, crane, load, rulebook, seeded_load

SIZES = itertools.count(1)


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (3, "must be a function"),
        (lambda key: 1.0, "not random: it ignores its key"),
        (lambda key: jax.random.normal(jax.random.key(0)), "not random: it ignores its key"),
        (lambda key: 0 * jax.random.normal(key), "not random: 2,048 keys"),
        (lambda key: np.random.default_rng().normal(), "not random by its key alone"),
        (lambda key: jax.random.normal(key) + np.random.default_rng().normal(), "its key alone"),
        (lambda key: jax.random.normal(key, (next(SIZES),)), "changing shapes"),
        (
            lambda key: jnp.ones(jax.random.randint(key, (), 1, 4)),
            "shapes do not depend on the key",
        ),
        (lambda key: {"a": jnp.sqrt(jax.random.normal(key) + 2.5)}, r"NaN for \['a'\], in \d+ of"),
        (lambda key: None, "must return a scenario"),
        (lambda key: rb.Weighted(jax.random.normal(key), -1.0), "not negative, got -1"),
        (lambda key: rb.Weighted(jax.random.normal(key), jnp.ones(2)), "one number"),
        (lambda key: rb.Weighted(z := jax.random.normal(key), jnp.exp(-5 * z)), "so uneven"),
    ],
)
def test_a_bad_sampler_is_refused_by_name(sampler, message):
    with pytest.raises(rb.InputError, match=message) as refused:
        crane(sampler=sampler)
    assert "sampler" in str(refused.value)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: crane(scenarios=[1.0]), "got scenarios and sampler"),
        (lambda: crane(source="record", probabilities=np.ones(40_000)), "equally likely"),
        (lambda: crane().replace(probabilities=np.ones(256)), "equally likely"),
        (lambda: crane(source="record", draws=np.arange(5.0)), "5 draws is too short"),
        (lambda: crane(book=rulebook().with_rule("load", risk=jnp.std)), "not for std"),
        (lambda: rb.solve(crane(), method="paper"), "method='paper' is for fixed scenarios"),
        (lambda: rb.solve(crane(), confidence=1), "confidence must lie"),
        (lambda: rb.solve(crane(book=rulebook(maximum=0.1))), r"outside \[0, maximum=0.1\]"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(rb.InputError, match=message):
        build()


def test_a_resume_needs_the_same_problem_and_confidence():
    result = rb.solve(crane(), evaluations=20)
    for problem, options, message in [
        (crane(), {"confidence": 0.9}, "keeps its confidence"),
        (crane(sampler=jax.random.laplace), {}, "differs in its simulator"),
        (crane().replace(scenarios=crane().scenarios), {}, "source of draws"),
        (crane(book=rulebook(maximum=99.0)), {}, "maxima"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            rb.solve(problem, resume=result, **options)
    noisy = rb.solve(crane(source="seeds"), evaluations=20)
    other = rb.Problem.from_oracle(
        lambda x, seeds: seeded_load(x, seeds + 1),
        rulebook(),
        lower=[0],
        upper=[2.5],
        stochastic=True,
    )
    with pytest.raises(rb.InputError, match=r"'load' was .* in draw 0"):
        rb.solve(other, resume=noisy)


def test_a_file_of_format_version_5_opens_and_resumes():
    stored = rb.load(ROOT / "tests" / "data" / "result-v5-true-risk.npz")
    resumed = rb.solve(crane(), tolerance=0.08, resume=stored)
    check(stored)
    check(resumed)
    assert resumed.gaps[1] <= 0.08 < stored.gaps[1] and resumed.draws > stored.draws


def test_a_scenario_may_be_the_key_itself_and_the_problem_can_be_pickled():
    problem = rb.Problem(
        lambda x, key: load(x, jax.random.normal(key)),
        rulebook(),
        lower=[0.0],
        upper=[2.5],
        sampler=lambda key: key,
    )
    result = rb.solve(pickle.loads(pickle.dumps(problem)), tolerance=0.3)
    check(result)
    assert result.gaps[1] <= 0.3 and repr(problem).startswith("Problem(1 variables, a sampler")


def test_replace_changes_the_source():
    fixed = crane(source="weighted").replace(scenarios=np.linspace(-1, 1, 7))
    assert rb.solve(fixed, tolerance=0.1).verdict.endswith(" on these 7 scenarios.")
    check(rb.solve(fixed.replace(sampler=jax.random.normal), tolerance=0.3))


def test_a_short_record_says_how_many_draws_would_do():
    def solve(count):
        frame = pd.DataFrame({"z": np.random.default_rng(1).normal(size=count)})
        problem = rb.Problem(
            lambda x, row: load(x, row["z"]), rulebook(), lower=[0], upper=[2.5], draws=frame
        )
        return rb.solve(problem, tolerance=0.15)

    result = solve(1000)
    check(result)
    assert result.stop_reason is rb.StopReason.DRAWS and result.draws == 1000
    needed = re.search(r"1,000 draws is too short: about ([\d,]+) would", repr(result))[1]
    assert solve(int(needed.replace(",", ""))).stop_reason is rb.StopReason.TOLERANCE
    assert "would reach its tail" in repr(solve(100))


def test_memory_is_flat_in_the_draws_of_a_test():
    def peak(tail):
        book = rb.Rulebook([rb.Rule("load", rb.VaR(tail), 99.0)])
        tracemalloc.start()
        result = rb.solve(crane(book=book), evaluations=1)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result.draws, found

    peak(5e-4)
    (few, small), (many, large) = peak(5e-4), peak(1e-4)
    assert many > 3 * few and large < 1.3 * small


def test_the_merges_sampler_has_the_distribution_of_its_scenarios():
    from jaxrb.driving._merge.scenarios import merge_sampler

    ours = jax.jit(jax.vmap(merge_sampler()))(jax.random.split(jax.random.key(0), 20_000))
    theirs = driving.sample_scenarios(count=20_000)
    assert ours.keys() == theirs.keys()
    for name, values in theirs.items():
        assert stats.ks_2samp(np.ravel(ours[name])[:20_000], values.ravel()[:20_000]).pvalue > 1e-3
    tables = (
        np.corrcoef([x[name].reshape(20_000, -1)[:, 0] for name in theirs]) for x in (ours, theirs)
    )
    assert np.allclose(*tables, atol=0.04)


def black_box(function, book=None, **options):
    box = {"lower": [0.0], "upper": [2.5], "stochastic": True}
    return rb.Problem.from_oracle(function, book or rulebook(), **box | options)


def test_a_noisy_black_box_gets_the_promise_as_far_as_its_constants_go():
    calls, threads = [], set()

    def function(policy, seeds):
        calls.append(seeds)
        threads.add(threading.get_ident())
        return seeded_load(policy, seeds)

    book = rulebook(lipschitz=4.0).with_rule("idle", lipschitz=1.0)
    with ThreadPoolExecutor(2) as pool:
        result = rb.solve(black_box(function, book, executor=pool), tolerance=0.3)
    check(result)
    assert result.gaps[1] <= 0.3 and result.evidence == ("statistical", "given")
    assert threading.get_ident() not in threads
    of_search = [tuple(seeds) for seeds in calls if seeds[0] == calls[4][0] and len(seeds) == 128]
    assert len(of_search) > 10 and len(set(of_search)) == 1


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (lambda x, seeds: list(seeded_load(x, seeds).values()), {}),
        (
            lambda x, seeds: np.column_stack(np.broadcast_arrays(*seeded_load(x, seeds).values())),
            {},
        ),
        (lambda x, seeds: pd.DataFrame(seeded_load(x, seeds)), {}),
        (
            lambda x, seeds: [{"load": z, "idle": 3 - x[0]} for z in seeded_load(x, seeds)["load"]],
            {},
        ),
        (lambda xs, seeds: seeded_load(xs.T[:, :, None], seeds), {"batched": True}),
    ],
    ids=["columns", "table", "frame", "rows", "batched"],
)
def test_violations_may_come_in_any_layout(function, options):
    usual, other = (
        rb.solve(x, evaluations=30)
        for x in (black_box(seeded_load), black_box(function, **options))
    )
    assert np.allclose(usual.upper_bounds, other.upper_bounds) and usual.excess[0] == 0


def test_a_black_box_may_combine_outputs_and_return_truth_values():
    def function(x, seeds):
        size = seeded_load([1.0], seeds)["load"]
        return {"high": size > 1 + x[0], "low": size < 1 - x[0], "room": x[0]}

    book = rb.Rulebook([rb.Rule("out", parts=("high", "low"), threshold=0.1), rb.Rule("room")])
    result = rb.solve(black_box(function, book), evaluations=200)
    assert result.methods[0] == "exact, binomial" and result.excess[0] == 0
    assert stats.norm.isf(0.05) / 2 <= result.policy[0] < 1.1


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda x, seeds: load(x, np.random.default_rng().normal(size=len(seeds))),
            "same policy and",
        ),
        (lambda x, seeds: load(x, np.random.default_rng(0).normal(size=len(seeds))), "ignores its"),
        (lambda x, seeds: seeded_load(x, seeds[1:]), "for each of 17 seeds"),
    ],
)
def test_a_function_that_does_not_follow_its_seeds_is_refused(function, message):
    with pytest.raises(rb.InputError, match=message):
        rb.solve(black_box(function))


@pytest.mark.parametrize("failing_call", [8, 30, 60, 120])
def test_a_failure_carries_a_result_that_resumes(failing_call):
    calls = itertools.count()

    def function(policy, seeds):
        if next(calls) == failing_call:
            raise OSError("no licence")
        return seeded_load(policy, seeds)

    with pytest.raises(OSError, match="no licence") as failed:
        rb.solve(black_box(function), evaluations=500)
    assert failed.value.result.stop_reason is rb.StopReason.ORACLE_FAILED
    check(rb.solve(black_box(function), evaluations=200, resume=failed.value.result))


def test_noise_in_a_plain_black_box_is_noticed(tmp_path):
    rng = np.random.default_rng(0)
    problem = black_box(lambda x: load(x, rng.normal(size=50).mean()), stochastic=False)
    with pytest.warns(RuntimeWarning, match="'load'.*stochastic=True"):
        result = rb.solve(problem, evaluations=50, checkpoint=tmp_path / "run")
    assert result.evidence == ("refuted", "refuted") and result.evaluations <= 50
    assert rb.load(tmp_path / "run").verdict.startswith("Not to be trusted: the function is noisy")


def test_noise_is_noticed_where_the_start_seems_to_satisfy_all_rules():
    rng, book = np.random.default_rng(0), rb.Rulebook([rb.Rule("a", threshold=9.0)])
    with pytest.warns(RuntimeWarning, match="stochastic=True"):
        assert rb.solve(black_box(lambda x: rng.normal(), book, stochastic=False)).noisy == ("a",)


def test_noise_within_a_stated_error_is_not():
    rng = np.random.default_rng(0)
    problem = black_box(
        lambda x: load(x, rng.uniform(-0.01, 0.01)), rulebook(error=0.02), stochastic=False
    )
    assert not rb.solve(problem, evaluations=50).noisy
