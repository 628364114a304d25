"""An evolution strategy with cumulative step-size adaptation (Hansen and Ostermeier, 2001).

It is for ground so rough that gradients and models mislead. Each generation is drawn around a mean,
which then moves to a weighted mean of the best quarter. The step size grows while successive moves
agree, and shrinks while they cancel. Only ranks count, so the rules are compared in their order,
with no weights. Lower rules break ties, which leads off a plateau.
"""

import itertools
import math

import numpy as np

from jaxrb._local.task import Moves, Task
from jaxrb._rules.order import best_first, sort_keys

# Step sizes, as shares of the box's sides.
FIRST_STEP, MAX_STEP, LAST_STEP = 0.1, 0.3, 1e-5
# How much faster than Hansen's the step size adapts, since runs are short beside their dimension.
SPEED_UP = 3.0
# It ends after so many generations without a better policy, or this share of all so far.
IDLE_GENERATIONS, IDLE_SHARE = 20, 0.3


def search(task: Task, population: int) -> Moves:
    mean, size = task.to_cube(task.starts[0]), task.space.size
    weights = np.log(population // 4 + 0.5) - np.log(np.arange(1, population // 4 + 1))
    weights /= weights.sum()
    effective_parents = 1 / (weights @ weights)
    decay = (effective_parents + 2) / (size + effective_parents + 5)
    rate = min(SPEED_UP * decay / (1 + decay), 0.5)
    # The length that the path would have if the ranks were random.
    random_length = math.sqrt(size - 0.5 + 1 / (8 * size))
    step_size, path, best, last_gain = FIRST_STEP, np.zeros(size), (np.inf,), 0
    for generation in itertools.count(1):
        draws = task.rng.standard_normal((population, size), np.float32)
        points = np.clip(mean + step_size * draws, 0, 1)
        risks, infeasibility = task.screen(task.from_cube(points))
        keys = sort_keys(risks, task.scalarisation.targets, infeasibility)
        order = best_first(keys)[: len(weights)]
        yield task.from_cube(points[order[:1]])
        if tuple(keys[order[0]]) < best:
            best, last_gain = tuple(keys[order[0]]), generation
        is_idle = generation - last_gain > max(IDLE_GENERATIONS, IDLE_SHARE * generation)
        if is_idle or step_size < LAST_STEP or len(order) < len(weights):
            return
        mean = weights @ points[order]
        move = math.sqrt(decay * (2 - decay) * effective_parents) * (weights @ draws[order])
        path = (1 - decay) * path + move
        growth = math.exp(rate * (np.linalg.norm(path) / random_length - 1))
        step_size = min(step_size * growth, MAX_STEP)
