"""Compass search on the integer variables (Kolda, Lewis and Torczon, 2003).

It takes the best of the steps along each variable. The steps start long, and are halved when none
gains. Their last length is one.
"""

import numpy as np

from jaxrb._local.task import FIRST_RADIUS, Moves, Task
from jaxrb._rules.order import best_first, sort_keys


def search(task: Task) -> Moves:
    (here,) = yield task.starts[:1]
    space = task.space
    axes = np.flatnonzero(space.integers & (space.width > 0))
    strides = np.ceil(FIRST_RADIUS * space.width[axes])
    while len(axes):
        steps = np.eye(space.size)[axes] * strides[:, None]
        tried = [here, *(yield here.policy + task.rng.permutation(np.vstack([steps, -steps])))]
        infeasibility = np.array([x.constraints.max(initial=-np.inf) for x in tried])
        risks = np.array([x.risks for x in tried])
        # The sort is stable, so a tie is no gain.
        if best := best_first(sort_keys(risks, task.scalarisation.targets, infeasibility))[0]:
            here = tried[best]
        elif strides.max() > 1:
            strides = np.ceil(strides / 2)
        else:
            return
