"""Waiting on an executor: for answers in any order, and never far past a deadline."""

import contextlib
import math
import queue
import time
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any, NamedTuple

import numpy as np

from jaxrb._common.types import ByRule, Policies, Policy, Risks
from jaxrb._problem.batch import Batch, Unfinished
from jaxrb._problem.black_box import remote

# Evaluations may finish so long after the deadline; those that a search cannot do without, longer.
GRACE_SECONDS, GRACE_OF_NEEDED = 2.0, 10.0
# Workers hang if they are silent for so many times the slowest evaluation, and so many times their
# longest silence before, which includes starting a process.
HUNG_EVALUATIONS, HUNG_SILENCES = 10, 2
# A Dask cluster is asked for its workers after each such silence, and has so long to replace them.
POLL_SECONDS, REPLACING_SECONDS = 1.0, 60.0
# For an executor that does not show its size.
ASSUMED_WORKERS = 16


class Job(NamedTuple):
    """One call of the black box, for these rows of a batch."""

    rows: np.ndarray
    argument: Policy | Policies
    read: Callable[[ByRule], Risks]


class Workers:
    """An executor, and how slow it has been."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor
        client = getattr(executor, "_client", None)
        self._client: Any = client if hasattr(client, "nthreads") else None
        self._threads = 1
        self._slowest_policy = self._longest_silence = 0.0

    @property
    def count(self) -> int:
        """How many evaluations can run at once. Executors have no public way to tell."""
        if hasattr(self.executor, "_max_workers"):
            return self.executor._max_workers
        return max(self._dask_threads(), 1) if self._client else ASSUMED_WORKERS

    def fill(self, batch: Batch, function: remote.BlackBox, jobs: Iterable[Job]) -> None:
        """It ends at the first failure. Whatever is raised, the answers so far are in the batch."""
        deadline = time.monotonic() + batch.seconds_left
        waiting: dict[Future[remote.Answer], np.ndarray] = {}
        # `concurrent.futures.wait` never hears of the futures that a shutdown cancels.
        ended: queue.SimpleQueue[Future[remote.Answer]] = queue.SimpleQueue()
        is_broken = False
        try:
            for rows, argument, read in jobs:
                batch.current = int(rows[0])
                future = self.executor.submit(
                    remote.answer, function, argument, read, uuid.uuid4().hex
                )
                waiting[future] = rows
                future.add_done_callback(ended.put)
            while waiting:
                batch.current = int(next(iter(waiting.values()))[0])
                future = self._next(ended, deadline, batch.is_needed, waiting.values())
                batch.current = int(waiting[future][0])
                self._keep(batch, waiting[future], future)
                del waiting[future]
        except BrokenExecutor:
            is_broken = True
            raise
        finally:
            for future, rows in waiting.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    self._keep(batch, rows, future)
                # A broken pool fails its futures itself, and Python 3.11's trips on cancelled ones.
                elif not future.done() and not is_broken:
                    with contextlib.suppress(Exception):
                        future.cancel()

    def _keep(self, batch: Batch, rows: np.ndarray, future: Future[remote.Answer]) -> None:
        if future.cancelled():
            raise CancelledError("the executor cancelled an evaluation; was it shut down?")
        if isinstance(failed := future.exception(), remote.Failed):
            raise failed.error
        risks, seconds = future.result()
        batch.keep(rows, risks)
        self._slowest_policy = max(self._slowest_policy, seconds / len(rows))

    def _next(
        self,
        ended: queue.SimpleQueue[Future[remote.Answer]],
        deadline: float,
        is_needed: bool,
        waiting: Iterable[np.ndarray],
    ) -> Future[remote.Answer]:
        """The next future that ends."""
        start = last_seen = time.monotonic()
        late = deadline + GRACE_SECONDS
        end = max(deadline, start) + GRACE_OF_NEEDED if is_needed else late
        while True:
            with contextlib.suppress(queue.Empty):
                future = ended.get(timeout=min(max(end - time.monotonic(), 0), POLL_SECONDS))
                self._longest_silence = max(self._longest_silence, time.monotonic() - start)
                return future
            if self._client and self._client.status == "closed":
                raise BrokenExecutor("the Dask client is closed")
            is_deserted, now = self._is_deserted(), time.monotonic()
            last_seen = last_seen if is_deserted else now
            # A cluster that has never answered may be waiting in a job queue.
            patience = REPLACING_SECONDS if self._slowest_policy else math.inf
            if is_deserted and (now > late or now - last_seen > patience):
                raise BrokenExecutor("the Dask cluster has no workers")
            if now >= end and ended.empty():
                raise self._overdue(now - start, is_needed, max(map(len, waiting)))

    def _overdue(self, silence: float, is_needed: bool, policies: int) -> Exception:
        slowest = self._slowest_policy * policies
        usual = GRACE_SECONDS, HUNG_EVALUATIONS * slowest, HUNG_SILENCES * self._longest_silence
        if not is_needed and silence < max(usual):
            return Unfinished()
        pace = f"the slowest evaluation took {slowest:.2g} s" if slowest else "none has ever come"
        return TimeoutError(
            f"the time is up, and no answer has come from the executor for {silence:.1f} s; "
            f"{pace}. A worker hangs or has died, or else the search needs more seconds"
        )

    def _is_deserted(self) -> bool:
        """An adaptive cluster starts workers when there is work."""
        is_adaptive = getattr(getattr(self._client, "cluster", None), "_adaptive", None)
        return bool(self._client) and not is_adaptive and self._dask_threads() == 0

    def _dask_threads(self) -> int:
        """The last known number, if the scheduler is too busy to say."""
        try:
            self._threads = sum(self._client.nthreads(callback_timeout=POLL_SECONDS).values())
        except TimeoutError:
            pass
        except Exception:
            self._threads = 0
        return self._threads
