"""However a search ends, it says only what is true, and its work is kept."""

import io
import pickle
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxrb as rb
from jaxrb._lipschitz import slopes
from tests.problems import ROOT, RandomCase, one_rule
from tests.solving import stored_problems

Stop = rb.StopReason
BOOK = rb.Rulebook([rb.Rule("cost")])


def test_verdicts_on_a_cover_speak_of_that_cover():
    problem = one_rule(lambda x: x[0] - 0.2, [0], [1], constraints=lambda x: x[0] - 0.7)
    empty, poor = (
        rb.solve(problem, cover=([[a]], [[a + 0.2]]), tolerance=1e-3) for a in (0.8, 0.4)
    )
    assert empty.verdict == "No policy in the given cover is feasible."
    assert empty.stop_reason is Stop.INFEASIBLE and "region" in str(empty.stop_reason)
    assert poor.verdict.startswith("Proved: the least value of 'cost' in the given cover is")


@pytest.mark.parametrize("method", ["default", "cover", "paper", "thresholded", "classical"])
@pytest.mark.parametrize("bounds", ["proved", "lipschitz"])
def test_the_stop_reason_agrees_with_the_gaps(method, bounds):
    problems = [RandomCase(seed, 1, 2).problem(black_box=False) for seed in range(4)]
    two = rb.Rulebook([rb.Rule("a"), rb.Rule("b")])
    problems += [rb.Problem(lambda x, _: [x[0] - 5, 1 + x[0] ** 2], two, lower=[-1], upper=[1])]
    for problem in problems:
        for evaluations in (6, 300):
            options = {"method": method, "bounds": bounds, "evaluations": evaluations}
            result = rb.solve(problem, tolerance=0.01, **options)
            closed = result.stop_reason in (Stop.TOLERANCE, Stop.SATISFIED)
            assert closed == (result.gaps.max() <= 0.01), result


def test_a_gap_that_is_the_whole_excess_rests_on_no_bound():
    problem = one_rule(lambda x: 1 + x[0] ** 2, [-1], [2])
    assert rb.solve(problem, evaluations=0).table()[1][0][-1] == "no bound"
    assert rb.solve(problem, tolerance=0.1).table()[1][0][-1] == "proved"


def raising(error):
    def fail():
        raise error

    return fail


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize(
    ("mishap", "kind"),
    [
        (lambda: None, rb.InputError),
        (lambda: [1, 2], rb.InputError),
        (raising(SystemExit(3)), SystemExit),
        (raising(KeyboardInterrupt()), ()),
    ],
)
def test_every_finished_evaluation_is_kept(threads, mishap, kind, tmp_path):
    calls, finished = [], []

    def risks(x):
        calls.append(x)
        if len(calls) == 70:
            return mishap()
        finished.append(tuple(x))
        return 1 + ((x - 0.3) ** 2).sum()

    with ThreadPoolExecutor(1) as pool:
        options = {"lower": [-1] * 8, "upper": [1] * 8, "executor": pool if threads else None}
        problem = rb.Problem.from_oracle(risks, BOOK, **options)
        try:
            result = rb.solve(problem, evaluations=2000, checkpoint=tmp_path / "run")
            assert not kind and result.stop_reason is Stop.INTERRUPTED
        except kind as error:
            result = pickle.loads(pickle.dumps(error)).result
            assert result.stop_reason is Stop.ORACLE_FAILED
        kept = set(map(tuple, rb.load(tmp_path / "run").snapshot.evaluated[0]))
        # A worker may have been in the middle of one more.
        assert kept >= set(finished[:69]) and len(set(finished)) - len(kept) <= threads
        assert rb.solve(problem, resume=result, evaluations=50).evaluations >= len(kept) + 49


@pytest.mark.parametrize("culprit", ["constraints", "callback", "simulator"])
def test_other_failures_carry_the_result(culprit):
    calls = []

    def flaky(*_):
        calls.append(1)
        if len(calls) == 8:
            raise RuntimeError("the mesher failed")
        return np.float32(-1)

    def simulator(x):
        shape = jax.ShapeDtypeStruct((), "float32")
        return 3 + x[0] ** 2 + jax.pure_callback(flaky, shape, x, vmap_method="sequential")

    options = {"constraints": flaky} if culprit == "constraints" else {}
    problem = rb.Problem.from_oracle(
        lambda x: 1 + x[0] ** 2, BOOK, lower=[-1], upper=[2], **options
    )
    if culprit == "simulator":
        problem = one_rule(simulator, [-1], [2], lipschitz=4)
    with pytest.raises(Exception, match="the mesher failed") as caught:
        rb.solve(problem, evaluations=300, callback=flaky if culprit == "callback" else None)
    assert caught.value.result.feasible
    assert rb.solve(problem, resume=caught.value.result, evaluations=100).gaps[0] < 0.5


def test_a_checkpoint_that_cannot_be_written_costs_only_a_warning(tmp_path):
    (tmp_path / "scratch").mkdir()
    problem = rb.Problem.from_oracle(lambda x: 1 + x[0] ** 2, BOOK, lower=[-1], upper=[2])
    options = {"checkpoint": tmp_path / "scratch" / "run", "checkpoint_seconds": 0}
    with pytest.warns(RuntimeWarning, match="no checkpoint: cannot write"):
        result = rb.solve(
            problem,
            evaluations=100,
            callback=lambda _: shutil.rmtree(tmp_path / "scratch", ignore_errors=True),
            **options,
        )
    assert result.evaluations >= 99


@pytest.mark.parametrize("stream", [None, io.StringIO()])
def test_progress_needs_no_stream(monkeypatch, stream):
    monkeypatch.setattr("jaxrb._common.progress.DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream)
    if stream:
        stream.close()
    problem = rb.Problem.from_oracle(lambda x: 1 + x[0] ** 2, BOOK, lower=[-1], upper=[2])
    assert rb.solve(problem, evaluations=50, progress=True).evaluations >= 49


def test_resuming_notices_a_change_beside_a_large_rule_or_a_penalty():
    def black_box(centre, penalty):
        def risks(x):
            return [1e20 if x[0] > -0.01 and penalty else 1e-9 * (1 + (x[0] - centre) ** 2), 1e12]

        rulebook = rb.Rulebook([rb.Rule("small"), rb.Rule("large")])
        return rb.Problem.from_oracle(risks, rulebook, lower=[-1], upper=[1])

    for penalty in (False, True):
        first = rb.solve(black_box(-0.3, penalty), evaluations=100)
        assert rb.solve(black_box(-0.3, penalty), resume=first, evaluations=2).feasible
        with pytest.raises(rb.InputError, match="different problem") as caught:
            rb.solve(black_box(-0.8, penalty), resume=first)
        assert caught.value.result is first


def test_resuming_notices_that_another_field_is_read():
    def make(field):
        scenarios = {"calm": np.zeros(4), "storm": np.full(4, 1e-9)}
        return rb.Problem(
            lambda x, s: s[field] + x[0], BOOK, lower=[1], upper=[2], scenarios=scenarios
        )

    with pytest.raises(rb.InputError, match="differs in its simulator"):
        rb.solve(make("calm"), resume=rb.solve(make("storm"), evaluations=0))


def stored(name):
    return rb.load(ROOT / "tests" / "data" / f"result-v1-{name}.npz")


@pytest.mark.parametrize("name", ["proved", "merge"])
def test_proofs_of_the_first_release_open_and_resume(name):
    old = stored(name)
    assert old.verdict.startswith("Proved") and old.contradictions == ()
    new = rb.solve(stored_problems.STORED[name][0](), resume=old, evaluations=100)
    assert new.evidence == old.evidence and not new.contradictions
    assert old.lower_bounds[-1] <= new.lower_bounds[-1] <= new.excess[-1] <= old.excess[-1]


def test_a_simulator_that_changed_since_the_first_release_is_refused():
    with pytest.raises(rb.InputError, match="different problem"):
        rb.solve(stored_problems.proved(drag=9.7), resume=stored("proved"))


def test_a_wrong_proof_of_the_first_release_is_not_carried_on():
    problem, old = stored_problems.misproved(), stored("misproved")
    assert old.lower_bounds[0] > problem.risks([[-1.7]])[0, 0]
    assert rb.solve(problem, resume=old, evaluations=0).lower_bounds[0] == 0


def test_estimating_constants_keeps_to_the_deadline(monkeypatch):
    clock, measure = [0.0], slopes.sampled_slopes
    monkeypatch.setattr("jaxrb._search.budget.time.perf_counter", lambda: clock[0])

    def slow(oracle, first, second):
        clock[0] += 0.1 * len(first)
        return measure(oracle, first, second)

    monkeypatch.setattr(slopes, "sampled_slopes", slow)
    problem = one_rule(lambda x: 1 + x[0] ** 2, [-1], [2])
    result = rb.solve(problem, method="paper", seconds=5, iterations=20)
    assert (
        1 <= clock[0] <= 1.25
        and result.seconds == pytest.approx(clock[0])
        and result.lipschitz[0] > 0
    )
