"""Black boxes for worker processes, which import this module and nothing heavy."""

import os
import threading


def bowl(x):
    return {"disc": float(x @ x), "slope": float(2 - x.sum())}


def fatal_bowl(x):
    if x @ x < 0.3 and x.sum() > 0.6:
        os._exit(1)
    return bowl(x)


class Diverged(Exception):
    """Pickle rebuilds an exception from its message alone, which this one does not take."""

    def __init__(self, step, residual):
        super().__init__(f"residual {residual} at step {step}")


def troubled_bowl(trouble, x):
    """The start, at zero, goes well."""
    if x.any():
        if trouble == "cannot be unpickled":
            raise Diverged(3, 9.5)
        if trouble == "cannot be pickled":
            raise OSError("the licence is locked", threading.Lock())
        if trouble == "exits":
            raise SystemExit(3)
        if trouble == "no number":
            return {"disc": threading.Lock(), "slope": 0}
    return bowl(x) | {"simulator": threading.Lock(), "log": Diverged(0, 0)}
