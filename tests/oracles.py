"""Black boxes for worker processes, which import this module and nothing heavy."""

import os


def bowl(x):
    return {"disc": float(x @ x), "slope": float(2 - x.sum())}


def fatal_bowl(x):
    if x @ x < 0.3 and x.sum() > 0.6:
        os._exit(1)
    return bowl(x)
