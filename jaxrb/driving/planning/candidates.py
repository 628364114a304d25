"""The search of one plan: a lattice of manoeuvres, then variations of the best in each lane.

It evaluates a few hundred policies in the time of three steps of `solve`. Traffic leaves many
basins, and the search goes on from plan to plan, so breadth is worth more here than the last digit.
"""

from typing import NamedTuple

import numpy as np

from jaxrb import Problem, Rulebook
from jaxrb.driving.planning.curves import ACROSS, ALONG, LOWER, UPPER

# Policies in the first round, in each later one, and the later rounds.
FIRST_ROUND, LATER_ROUND, LATER_ROUNDS = 96, 64, 2
# Steady accelerations; then letting a car pass, in two ways, and getting ahead of one.
PACES = [*([a] * 3 for a in (-9, -5, -2.5, -1, 0, 1.5, 4)), [-4, 0, 3], [-2, 4, 2], [3, 0, -3]]
# A sideways move within a lane, in metres.
SIDESTEP = 1.0
# Variations have a spread between these shares of SPREAD, in m/s² and metres.
SPREAD, SCALES = np.array([2.0, 3.0, 3.0, 1.0, 1.0, 1.0]), (0.02, 1.0)


class Found(NamedTuple):
    """The best feasible policy, then the best of those that end in each other lane."""

    policies: np.ndarray
    risks: np.ndarray


def search(
    problem: Problem, seeds: np.ndarray, lanes: np.ndarray, rng: np.random.Generator
) -> Found:
    """The first and the last seed join the lattice. The last of the lanes' offsets is the ego's."""
    offsets = [*lanes, lanes[-1] - SIDESTEP, lanes[-1] + SIDESTEP]
    along = [*seeds[[0, -1], ALONG], *PACES]
    across = [*seeds[[0, -1], ACROSS], *([offset] * 3 for offset in offsets)]
    new = np.array([*([*first, *second] for first in along for second in across), *seeds[1:-1]])
    new = np.vstack([new, _variations(seeds[:1], seeds, FIRST_ROUND - len(new), rng)])
    tried = Found(np.empty((0, len(LOWER)), np.float32), np.empty((0, len(problem.rulebook))))
    for _ in range(1 + LATER_ROUNDS):
        new = new.clip(LOWER, UPPER).astype(np.float32)
        risks = problem.risks(new)
        usable = problem.feasible(new) & np.isfinite(risks).all(axis=1)
        tried = Found(
            np.vstack([tried.policies, new[usable]]), np.vstack([tried.risks, risks[usable]])
        )
        leaders = _leaders(problem.rulebook, tried, lanes)
        new = _variations(
            leaders.policies if len(leaders.policies) else seeds, seeds, LATER_ROUND, rng
        )
    return leaders


def best_of(rulebook: Rulebook, risks: np.ndarray) -> int:
    """By the rulebook, with its slack. Among equals, the least risk on the lowest rule wins."""
    rows = np.arange(len(risks))
    for level, rule in enumerate(rulebook):
        least = risks[rows, level].min()
        ceiling = rule.threshold if least <= rule.threshold else least + rule.slack
        rows = rows[risks[rows, level] <= ceiling]
    return int(rows[np.lexsort(risks[rows].T)[0]])


def _leaders(rulebook: Rulebook, tried: Found, lanes: np.ndarray) -> Found:
    if not len(tried.policies):
        return tried
    ends_in = np.abs(tried.policies[:, -1:] - lanes).argmin(axis=1)
    rows = [best_of(rulebook, tried.risks)]
    for lane in set(ends_in) - {ends_in[rows[0]]}:
        members = np.flatnonzero(ends_in == lane)
        rows.append(members[best_of(rulebook, tried.risks[members])])
    return Found(tried.policies[rows], tried.risks[rows])


def _variations(
    parents: np.ndarray, seeds: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Of one curve or both: at random, or some of the way toward a seed.

    The first parent has as many as the others together.
    """
    chosen = np.vstack([parents[[0] * (len(parents) - 2)], parents])
    chosen = chosen[rng.integers(len(chosen), size=count)]
    scales = np.exp(rng.uniform(*np.log(SCALES), (count, 1)))
    moves = scales * SPREAD * rng.standard_normal(chosen.shape)
    blended = count // 5
    to_seed = seeds[rng.integers(len(seeds), size=blended)] - chosen[:blended]
    moves[:blended] = rng.random((blended, 1)) * to_seed
    moves[0::3, ALONG] = moves[1::3, ACROSS] = 0
    return chosen + moves
