"""Plain Python oracles, here and through executors."""

import functools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest

import jaxrb as rb
from tests.oracles import Diverged, bowl, fatal_bowl, troubled_bowl

RULES = rb.Rulebook([rb.Rule("disc", threshold=0.25), rb.Rule("slope")])
SPAWN = multiprocessing.get_context("spawn")


def make(function=bowl, **options):
    return rb.Problem.from_oracle(function, RULES, lower=[-1, -1], upper=[1, 1], **options)


def check_what_cannot_be_sent(executor):
    """None of it breaks the executor."""
    for trouble, kind, message in [
        ("cannot be unpickled", Diverged, "residual 9.5 at step 3"),
        ("cannot be pickled", OSError, "the licence is locked"),
        ("exits", SystemExit, "3"),
        ("no number", rb.InputError, "one risk for 'disc'"),
    ]:
        problem = make(functools.partial(troubled_bowl, trouble), executor=executor)
        with pytest.raises(kind) as caught:
            rb.solve(problem, evaluations=20)
        assert message in str(caught.value) and caught.value.result.feasible
        assert "Traceback" in caught.value.__notes__[0]
    unread = make(functools.partial(troubled_bowl, None), executor=executor)
    assert unread.risks([[0.5, 0.0]]).tolist() == [[0.25, 1.5]]


def test_it_finds_the_optimum_and_counts_every_call():
    calls = []
    result = rb.solve(make(lambda x: calls.append(x) or bowl(x)), evaluations=1500)
    best = 2 - np.sqrt(0.5)
    assert result.evaluations == len(calls) and result.gradient_evaluations == 0
    assert 1 < result.lower_bounds[1] <= best <= result.excess[1] <= best + 2e-3
    assert result.evidence == ("proved", "estimated")


def check_a_dead_worker(pool):
    with pytest.raises(BrokenProcessPool) as caught:
        rb.solve(make(fatal_bowl, executor=pool), evaluations=500)
    earlier = caught.value.result
    assert earlier.feasible
    assert rb.solve(make(), resume=earlier, evaluations=300).excess[1] <= earlier.excess[1]


def test_every_way_of_answering_gives_the_same_search_and_no_failure_loses_it():
    def table(points):
        return np.array([list(bowl(point).values()) for point in points])

    # The check for noise takes an evaluation for each worker, and local bounds move with each.
    options = {"evaluations": 120, "bounds": "lipschitz"}
    reference = rb.solve(make(), **options)
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(2, SPAWN) as processes:
        for problem in [
            make(lambda x: tuple(bowl(x).values())),
            make(table, batched=True),
            make(lambda x: dict(zip(RULES.names, table(x).T, strict=True)), batched=True),
            make(table, batched=True, executor=threads),
            make(executor=processes),
        ]:
            result = rb.solve(problem, **options)
            assert np.array_equal(result.policy, reference.policy)
            assert np.array_equal(result.lower_bounds, reference.lower_bounds)
        check_what_cannot_be_sent(processes)
        check_a_dead_worker(processes)


def test_a_failing_evaluation_carries_the_result_so_far():
    calls, error = [], RuntimeError("solver diverged")

    def flaky(x):
        calls.append(tuple(x))
        if len(calls) == 43:
            raise error
        return bowl(x)

    problem = make(flaky)
    with pytest.raises(RuntimeError) as caught:
        rb.solve(problem, evaluations=300)
    assert caught.value is error and error.result.stop_reason is rb.StopReason.ORACLE_FAILED
    assert error.result.feasible and error.result.evaluations == 43
    assert rb.solve(problem, resume=error.result, evaluations=200).excess[1] < 1.35
    assert not set(calls[:42]) & set(calls[43:])


@pytest.mark.slow
def test_a_dask_cluster(tmp_path):
    dask = pytest.importorskip("dask")
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **local,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        executor = client.get_executor()
        assert executor.submit(os.getpid).result() != os.getpid()
        result = rb.solve(make(executor=executor), evaluations=80)
        check_what_cannot_be_sent(executor)
        outage = tmp_path / "outage"
        outage.mkdir()
        flaky = make(
            lambda x: outage.read_text() if outage.exists() else bowl(x), executor=executor
        )
        with pytest.raises(IsADirectoryError) as failed:
            rb.solve(flaky)
        outage.rmdir()
        assert rb.solve(flaky, resume=failed.value.result, evaluations=10).feasible
        with pytest.raises(distributed.KilledWorker) as caught:
            rb.solve(make(fatal_bowl, executor=executor), evaluations=500)
    assert np.array_equal(result.policy, rb.solve(make(), evaluations=80).policy)
    assert caught.value.result.feasible


@pytest.mark.parametrize(
    ("function", "batched", "message"),
    [
        (lambda x: [1, 2, 3], False, "one value for each of disc, slope; got 3"),
        (lambda x: {"disc": 1}, False, "nothing for rule 'slope'"),
        (lambda x: {"disc": 1, "slope": None}, False, "one risk for 'slope', got None"),
        (lambda x: np.zeros((2, len(x))), True, r"shape \(1, 2\)"),
    ],
)
def test_bad_answers(function, batched, message):
    with pytest.raises(rb.InputError, match=message):
        rb.solve(make(function, batched=batched), evaluations=10)
