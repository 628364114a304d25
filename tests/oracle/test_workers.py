"""Workers that are slow, hang or go away. No test waits for a call that is held."""

import contextlib
import threading
import time
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor

import numpy as np
import pytest

import jaxrb as rb
from jaxrb._problem.black_box import workers
from tests.oracle.test_black_box import make
from tests.oracles import bowl


class Holding:
    """The bowl. Calls for which `holds(number)` is true wait until the test is over."""

    def __init__(self, holds, seconds=0.0):
        self.holds, self.seconds, self.calls, self.finished = holds, seconds, 0, set()
        self.released, self.lock = threading.Event(), threading.Lock()

    def __call__(self, x):
        with self.lock:
            self.calls = number = self.calls + 1
        if self.holds(number):
            self.released.wait(60)
        time.sleep(self.seconds)
        self.finished.add(tuple(x))
        return bowl(x)


@contextlib.contextmanager
def running(function, threads=2):
    with ThreadPoolExecutor(threads) as pool:
        try:
            yield make(function, executor=pool), pool
        finally:
            function.released.set()


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    for name, seconds in [("GRACE", 0.05), ("POLL", 0.2), ("REPLACING", 0.1)]:
        monkeypatch.setattr(workers, f"{name}_SECONDS", seconds)


def kept(result):
    return set(map(tuple, result.snapshot.evaluated.policies))


def test_a_worker_that_hangs_is_an_error_with_all_that_finished():
    function = Holding(lambda number: number == 2)
    with running(function) as (problem, _):
        with pytest.raises(TimeoutError, match="A worker hangs") as caught:
            rb.solve(problem, seconds=1)
        result = caught.value.result
        assert result.stop_reason is rb.StopReason.ORACLE_FAILED
        assert kept(result) == function.finished and len(function.finished) > 1
        assert rb.solve(problem, resume=result, evaluations=300).excess[1] < 1.35


@pytest.mark.parametrize("method", ["default", "paper"])
def test_slow_evaluations_are_given_up_at_the_deadline(method, monkeypatch):
    # A busy machine must not make them look hung.
    monkeypatch.setattr(workers, "HUNG_EVALUATIONS", 100)
    function = Holding(lambda number: number == 2, seconds=0.05)
    with running(function) as (problem, _):
        result = rb.solve(problem, seconds=0.6, method=method)
        assert result.stop_reason is rb.StopReason.SECONDS and result.feasible
        assert kept(result) == function.finished and result.evaluations == len(function.finished)
        assert function.calls > len(function.finished)


def test_the_start_and_repeated_evaluations_get_longer(monkeypatch):
    with running(Holding(lambda _: False, seconds=0.2)) as (problem, pool):
        first = rb.solve(problem, seconds=0)
        again = rb.solve(make(problem.oracle.function, executor=pool), resume=first, seconds=0)
    assert (first.evaluations, again.evaluations) == (1, 2)
    assert first.stop_reason is again.stop_reason is rb.StopReason.SECONDS
    monkeypatch.setattr(workers, "GRACE_OF_NEEDED", 0.05)
    with running(Holding(lambda _: True)) as (problem, _):
        for resume in (None, first):
            with pytest.raises(TimeoutError, match="none has ever come") as caught:
                rb.solve(problem, resume=resume, seconds=0)
            assert caught.value.result.feasible == (resume is not None)
    assert caught.value.result is first


@pytest.mark.parametrize("kind", [OSError, SystemExit])
def test_a_failure_does_not_wait_for_an_earlier_evaluation(kind):
    def holds(number):
        if number == 6:
            raise kind("the mesher failed")
        return number == 1

    function = Holding(holds)
    with running(function) as (problem, _):
        with pytest.raises(kind) as caught:
            rb.fit_surrogate(problem, evaluations=50)
        policies, risks = caught.value.evaluated
        assert 4 <= len(policies) <= len(function.finished) <= 6
        assert np.array_equal(risks, make().risks(policies))


def test_an_executor_that_is_shut_down():
    def holds(number):
        if number == 2:
            time.sleep(0.1)
            pool.shutdown(wait=False, cancel_futures=True)
        return number == 2

    with running(Holding(holds), threads=1) as (problem, pool):
        with pytest.raises(CancelledError, match="shut down") as caught:
            rb.solve(problem, evaluations=100)
        first = caught.value.result
        with pytest.raises(RuntimeError, match="after shutdown") as caught:
            rb.solve(problem, resume=first, evaluations=100)
    assert first.feasible and kept(caught.value.result) == kept(first)


def test_a_dask_cluster_that_goes_away(tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False,
        n_workers=1,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
        local_directory=tmp_path,
    ) as client:
        problem = make(executor=client.get_executor())
        first = rb.solve(problem, evaluations=3)
        client.cluster.scale(0)
        while client.nthreads():
            time.sleep(0.01)
        # With a deadline before any answer, and without one after some.
        with pytest.raises(BrokenExecutor, match="no workers"):
            rb.solve(make(executor=client.get_executor()), seconds=0)
        with pytest.raises(BrokenExecutor, match="no workers") as caught:
            rb.solve(problem, resume=first, evaluations=50)
        assert kept(caught.value.result) == kept(first)
    with pytest.raises(Exception, match="closed") as caught:
        rb.solve(problem, resume=first, evaluations=50)
    assert kept(caught.value.result) == kept(first)
