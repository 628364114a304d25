"""Handing boxes to the kernels, on all cores."""

import functools
import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float

from jaxrb._common.types import Points
from jaxrb._problem.simulator.kernel import CORES
from jaxrb._problem.space import round_down, round_up
from jaxrb._proofs import codes
from jaxrb._proofs.codes import LANES, BoxBatch, Enclosures
from jaxrb._proofs.kernels.loading import kernels
from jaxrb._proofs.tape import Tape

PackedBoxes: TypeAlias = Float[np.ndarray, "n 4 d"]
"""Each box's lower corner, upper corner, middle and radius."""
_buffers = threading.local()
_Part = TypeVar("_Part")
_Result = TypeVar("_Result")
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
    task: Callable[[_Part], _Result],
    parts: Iterable[_Part],
    stop: Callable[[], object] = lambda: None,
    has_own_limit: bool = False,
) -> list[_Result]:
    """The kernels run in other threads, so that this one can answer Ctrl-C, and `stop` them."""
    futures: list[Future[_Result]] = []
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


def chunks(count: int, each_core: int = 3) -> list[slice]:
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


def packed(lower: Points, upper: Points, dtype: np.dtype) -> PackedBoxes:
    """Grown to corners that the working precision represents."""
    with np.errstate(over="ignore"):
        low, high = round_down(lower, dtype).astype(float), round_up(upper, dtype).astype(float)
    middle = lower / 2 + upper / 2
    radius = np.maximum(high - middle, middle - low) * (1 + 1e-15)
    return np.stack([low, high, middle, radius], axis=1)


def in_groups(rows: np.ndarray) -> np.ndarray:
    """(groups, LANES); the last row fills the lanes that are left."""
    count = -(-len(rows) // LANES) * LANES
    return rows[np.minimum(np.arange(count), len(rows) - 1)].reshape(-1, LANES)


def blank_enclosures(boxes: int, scenarios: int) -> Enclosures:
    """They ask for no rows and no trace."""
    low, high, error, maybe_nan = np.zeros((4, boxes, scenarios))
    rows, trace = np.empty((0, 0, 0)), np.empty(0, codes.TRACE_ENTRY)
    return Enclosures(low, high, error, maybe_nan, np.zeros(boxes), rows, 0, trace, rows)


def run_here(tape: Tape, batch: BoxBatch, out: Enclosures) -> np.ndarray:
    """Returns the known numbers, as they are in the last scenario."""
    height, known = codes.FIELDS + sum(batch.symbols), tape.code.constants.copy()
    work = buffer("work", tape.slots * height, LANES)
    work[:height] = 0
    pieces = 2 * int(tape.epigraph.terms["count"].max(initial=0))
    older, policy = batch.symbols.older, batch.symbols.policy
    scratch = buffer("scratch", 4 + max(pieces, older**2 + height) + 3 * older, LANES)
    counters = buffer("counters", 4 + policy, LANES)
    kernels().forward(tape.code, tape.epigraph, batch, out, known, work, scratch, counters)
    return known


def run(tape: Tape, batch: BoxBatch, out: Enclosures) -> None:
    def run_chunk(groups: slice) -> None:
        run_here(
            tape,
            batch._replace(members=batch.members[groups], scenarios=batch.scenarios[groups]),
            out,
        )

    in_parallel(run_chunk, chunks(len(batch.members)), lambda: batch.stop.fill(True))


def cuts_below(
    code: codes.Code, root: int, known: np.ndarray, trace: np.ndarray, lane: int
) -> tuple[codes.Cuts, np.ndarray]:
    """At the point in a lane, if there is room for them; and the side of each node's variable."""
    count, room = len(trace) + 2, 4 * len(code.operands) + 1000
    adjoints = codes.Adjoints(*(np.zeros(count, kind) for kind in (float, bool, np.int64, float)))
    by_cut = [np.empty(count, kind) for kind in (np.int64, float, float, np.int64)]
    by_variable = [np.empty(room, kind) for kind in (np.int64, float)]
    out = codes.Cuts(*by_cut, *by_variable)
    made = max(kernels().cuts(code, root, known, trace, lane, adjoints, out), 0)
    used = out.ends[made - 1] if made else 0
    filled = [x[:made] for x in by_cut] + [x[:used] for x in by_variable]
    return codes.Cuts(*filled), adjoints.lifted


def violations_at(tape: Tape, points: np.ndarray, count: int) -> np.ndarray:
    """Roughly, in each of `count` scenarios. Where one is not a number, it is minus infinity."""
    groups = np.ascontiguousarray(points[in_groups(np.arange(len(points)))].swapaxes(1, 2))

    def of_chunk(chunk: slice) -> np.ndarray:
        scenarios, work = np.arange(count)[chunk], buffer("values", tape.slots, LANES)
        out = np.empty((len(groups), len(scenarios), LANES))
        kernels().evaluate(tape.code, groups, scenarios, tape.code.constants.copy(), work, out)
        return out.swapaxes(1, 2).reshape(-1, len(scenarios))[: len(points)]

    values = np.hstack(in_parallel(of_chunk, chunks(count, each_core=1)))
    return np.where(np.isnan(values), -np.inf, values)
