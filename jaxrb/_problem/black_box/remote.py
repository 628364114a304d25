"""What runs on a worker. Only numbers and text come back, since those can always be sent."""

import contextlib
import pickle
import sys
import time
import traceback
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jaxrb._common.types import ByRule, Policy, Risks

BlackBox: TypeAlias = Callable[[Policy], ByRule]
# Dask and loky send a notebook's classes with the last two, which alone can send them back.
_PICKLERS = "pickle", "cloudpickle", "joblib.externals.cloudpickle"


class Answer(NamedTuple):
    risks: Risks
    seconds: float


class Failed(Exception):
    """A function's exception, in a form that any executor survives.

    Bare, one that cannot be unpickled breaks a process pool, and a SystemExit ends a Dask worker.
    """

    def __init__(self, error: BaseException) -> None:
        super().__init__()
        self.error = error

    def __str__(self) -> str:
        # Dask replaces an exception whose message is very long.
        return "".join(traceback.format_exception_only(self.error)).strip()[:2000]

    def __reduce__(self) -> tuple[object, ...]:
        trace = "".join(traceback.format_exception(self.error))
        return _received, (_pickled(self.error), _pickled(type(self.error)), str(self), trace)


def answer(
    function: BlackBox, argument: Policy, read: Callable[[ByRule], Risks], unique: str
) -> Answer:
    """`read` copies the risks out of outputs that may be reused, or hold a simulator's handle.

    `unique` keeps Dask from answering with the stored outcome, or failure, of an equal call.
    """
    start = time.perf_counter()
    try:
        return Answer(read(function(argument)), time.perf_counter() - start)
    except BaseException as error:
        failed = Failed(error)
    # Out here it has no context, which Dask would pickle too.
    raise failed


def _pickled(value: object) -> bytes:
    for name in _PICKLERS:
        with contextlib.suppress(Exception):
            return sys.modules[name].dumps(value)
    return b""


def _received(whole: bytes, kind: bytes, summary: str, trace: str) -> Failed:
    """The exception itself; or else one of its class; or else a RuntimeError, with its message."""
    error: BaseException = RuntimeError(summary)
    with contextlib.suppress(Exception):
        bare = pickle.loads(kind)
        bare = bare.__new__(bare, summary.partition(": ")[2])
        # Its `__str__` may read attributes that it now lacks.
        if str(bare):
            error = bare
    with contextlib.suppress(Exception):
        error = pickle.loads(whole)
    vars(error).setdefault("__notes__", []).append(f"On the worker: {trace.rstrip()}")
    return Failed(error)
