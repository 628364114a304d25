"""Pattern search on the integer variables: the best of the steps along each one, while any gains.

The steps start long, and are halved when none gains. Their last length is one.
"""

import numpy as np

from jaxrb._local.task import FIRST_RADIUS, Moves, Task


def search(task: Task) -> Moves:
    (here,) = yield task.starts[:1]
    space = task.space
    axes = np.flatnonzero(space.integers & (space.width > 0))
    strides = np.ceil(FIRST_RADIUS * space.width[axes])
    while len(axes):
        steps = np.eye(space.size)[axes] * strides[:, None]
        tried = [here, *(yield here.policy + task.rng.permutation(np.vstack([steps, -steps])))]
        infeasibility = np.array([x.constraints.max(initial=-np.inf) for x in tried])
        keys = task.scalarisation.keys(np.array([x.risks for x in tried]), infeasibility)
        # The sort is stable, so a tie is no gain.
        if best := np.lexsort(keys.T[::-1])[0]:
            here = tried[best]
        elif strides.max() > 1:
            strides = np.ceil(strides / 2)
        else:
            return
