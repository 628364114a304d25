"""An evolution strategy, for ground so rough that gradients and models mislead.

Each generation is drawn around a mean, which then moves to a weighted mean of the best quarter.
Only ranks count, so the rules are compared in their order, with no weights. The spread grows while
successive moves agree, and shrinks while they cancel (Hansen's cumulative step-size adaptation).
"""

import itertools
import math

import numpy as np

from jaxrb._local.task import Moves, Task

# As shares of the box's sides.
FIRST_SPREAD, MAX_SPREAD, LAST_SPREAD = 0.1, 0.3, 1e-5
# How much faster than Hansen's the spread adapts, since runs are short beside their dimension.
HASTE = 3.0
# It ends after so many generations without a better policy, or this share of all so far.
IDLE_GENERATIONS, IDLE_SHARE = 20, 0.3


def search(task: Task, population: int) -> Moves:
    mean, size = task.to_cube(task.starts[0]), task.space.size
    weights = np.log(population // 4 + 0.5) - np.log(np.arange(1, population // 4 + 1))
    weights /= weights.sum()
    parents = 1 / (weights @ weights)
    forgetting = (parents + 2) / (size + parents + 5)
    spread, path, best, last_gain = FIRST_SPREAD, np.zeros(size), (np.inf,), 0
    for generation in itertools.count(1):
        draws = task.rng.standard_normal((population, size), np.float32)
        points = np.clip(mean + spread * draws, 0, 1)
        keys = task.scalarisation.keys(*task.screen(task.from_cube(points)))
        order = np.lexsort(keys.T[::-1])[: len(weights)]
        yield task.from_cube(points[order[:1]])
        if tuple(keys[order[0]]) < best:
            best, last_gain = tuple(keys[order[0]]), generation
        is_idle = generation - last_gain > max(IDLE_GENERATIONS, IDLE_SHARE * generation)
        if is_idle or spread < LAST_SPREAD or len(order) < len(weights):
            return
        mean, push = weights @ points[order], math.sqrt(forgetting * (2 - forgetting) * parents)
        path = (1 - forgetting) * path + push * (weights @ draws[order])
        agreement = np.linalg.norm(path) / math.sqrt(size - 0.5 + 1 / (8 * size)) - 1
        spread = min(
            spread * math.exp(min(HASTE * forgetting / (1 + forgetting), 0.5) * agreement),
            MAX_SPREAD,
        )
