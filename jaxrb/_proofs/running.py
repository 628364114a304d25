"""Handing boxes to the kernels, on all cores."""

import functools
import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import Any

import numpy as np

from jaxrb._problem.simulator.kernel import CORES
from jaxrb._problem.space import round_down, round_up
from jaxrb._proofs import codes
from jaxrb._proofs.codes import LANES, BoxBatch, Enclosures
from jaxrb._proofs.kernels.loading import kernels
from jaxrb._proofs.tape import Tape

NO_ROWS, NO_TRACE = np.empty((0, 0, 0)), np.empty(0, codes.TRACE_ENTRY)
_buffers = threading.local()
# A caller with a deadline sets this.
seconds_left: ContextVar[Callable[[], float]] = ContextVar("seconds", default=lambda: math.inf)


class OutOfTime(Exception):
    """The kernels were called off at the deadline."""


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(CORES, thread_name_prefix="jaxrb-proof")


def keep_deadline() -> None:
    if seconds_left.get()() <= 0:
        raise OutOfTime


def in_parallel(
    task: Callable[[Any], Any],
    parts: Iterable[Any],
    stop: Callable[[], Any] = lambda: None,
    has_own_limit: bool = False,
) -> list[Any]:
    """The kernels run in other threads, so that this one can answer Ctrl-C, and `stop` them."""
    futures: list[Future[Any]] = []
    try:
        futures.extend(_threads().submit(task, part) for part in parts)
        left = math.inf if has_own_limit else seconds_left.get()()
        if left < math.inf and wait(futures, max(left, 0)).not_done:
            raise OutOfTime
        return [future.result() for future in futures]
    except BaseException:
        stop()
        wait([future for future in futures if not future.cancel()])
        raise


def shares(count: int, each_core: int = 3) -> list[slice]:
    """A few more parts than there are cores, since they take unequal times."""
    ends = np.linspace(0, count, min(count, each_core * CORES) + 1).astype(int).tolist()
    return list(map(slice, ends[:-1], ends[1:]))


def buffer(name: str, *shape: int) -> np.ndarray:
    """This thread's array for a purpose, at the start of a cache line. Fresh memory is slow."""
    size, kept = math.prod(shape), getattr(_buffers, name, None)
    if kept is None or not size <= len(kept) <= max(16 * size, 2**23):
        raw = np.zeros(size + 8)
        kept = raw[-raw.ctypes.data % 64 // 8 :][:size]
        setattr(_buffers, name, kept)
    return kept[:size].reshape(shape)


def packed(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Boxes as a `BoxBatch` takes them, grown to corners that the working precision represents."""
    with np.errstate(over="ignore"):
        low, high = round_down(lower, dtype).astype(float), round_up(upper, dtype).astype(float)
    middle = lower / 2 + upper / 2
    radius = np.maximum(high - middle, middle - low) * (1 + 1e-15)
    return np.stack([low, high, middle, radius], axis=1)


def in_groups(rows: np.ndarray) -> np.ndarray:
    """(groups, LANES); the last row fills the lanes that are left."""
    count = -(-len(rows) // LANES) * LANES
    return rows[np.minimum(np.arange(count), len(rows) - 1)].reshape(-1, LANES)


def blank_enclosures(boxes: int, scenarios: int, **more: Any) -> Enclosures:
    low, high, error, maybe_nan = np.zeros((4, boxes, scenarios))
    blank = Enclosures(low, high, error, maybe_nan, np.zeros(boxes), NO_ROWS, 0, NO_TRACE)
    return blank._replace(**more)


def run_here(tape: Tape, batch: BoxBatch, out: Enclosures) -> np.ndarray:
    """Returns the known numbers, as they are in the last scenario."""
    height, known = codes.FIELDS + sum(batch.symbols), tape.code.constants.copy()
    work = buffer("work", tape.slots * height, LANES)
    work[:height] = 0
    pieces = 2 * int(tape.epigraph.terms["count"].max(initial=0))
    scratch = buffer(
        "scratch", 4 + max(pieces, batch.symbols.older**2 + height) + 3 * batch.symbols.older, LANES
    )
    kernels().forward(
        tape.code,
        tape.epigraph,
        batch,
        out,
        known,
        work,
        scratch,
        buffer("counters", 4 + batch.symbols.policy, LANES),
    )
    return known


def run(tape: Tape, batch: BoxBatch, out: Enclosures) -> None:
    def run_share(groups: slice) -> None:
        run_here(
            tape,
            batch._replace(members=batch.members[groups], scenarios=batch.scenarios[groups]),
            out,
        )

    in_parallel(run_share, shares(len(batch.members)), lambda: batch.stop.fill(True))


def violations_at(tape: Tape, points: np.ndarray, count: int) -> np.ndarray:
    """Roughly, in each of `count` scenarios. Where one is not a number, it is minus infinity."""
    groups = np.ascontiguousarray(points[in_groups(np.arange(len(points)))].swapaxes(1, 2))

    def of_share(share: slice) -> np.ndarray:
        scenarios, work = np.arange(count)[share], buffer("values", tape.slots, LANES)
        out = np.empty((len(groups), len(scenarios), LANES))
        kernels().evaluate(tape.code, groups, scenarios, tape.code.constants.copy(), work, out)
        return out.swapaxes(1, 2).reshape(-1, len(scenarios))[: len(points)]

    values = np.hstack(in_parallel(of_share, shares(count, each_core=1)))
    return np.where(np.isnan(values), -np.inf, values)
