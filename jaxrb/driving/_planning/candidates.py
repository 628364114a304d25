"""The search of one plan: a lattice of manoeuvres, then differential evolution in each lane.

The moves are those of Storn and Price (1997) from a lane's best policy, mixed with random ones.
It evaluates a few hundred policies in the time of a few steps of `solve`. Traffic leaves many
basins, and the search goes on from plan to plan, so breadth is worth more here than the last digit.
The evolution strategy of `solve` needs more generations than a plan has.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb import Problem, Rulebook
from jaxrb._common.types import Points, Risks
from jaxrb._rules import order
from jaxrb.driving._planning.curves import ACROSS, ALONG, LOWER, UPPER

# The policies in each round: for many futures, and for so few that a policy costs a tenth.
# They nearly fill a few of the oracle's batches, which then run side by side.
ROUNDS, CHEAP_ROUNDS, FEW_FUTURES = (124, 64, 64), (124, *[252] * 6), 4
# Steady accelerations; then letting a car pass, in two ways, and getting ahead of one.
PACES = np.array(
    [*([a] * 3 for a in (-9, -5, -2.5, -1, 0, 1.5, 4)), [-4, 0, 3], [-2, 4, 2], [3, 0, -3]]
)
# The shares of the way to another lane at the offset's control points: gently, and at once.
CHANGES = np.array([[0.12, 0.4, 0.75, 0.95, 1], [0.8, 1, 1, 1, 1]])
# Random moves have a spread between these shares of SPREAD, in m/s² and metres.
SPREAD, SCALES = np.array([2.0, 3.0, 3.0, 0.4, 0.6, 0.8, 0.8, 0.8]), (0.02, 1.0)
# This share of the moves go some of the way between two of a lane's best few policies, and so
# follow the ridges where rules tie.
DIFFERENTIAL, DIFFERENTIAL_WEIGHTS, ELITE = 0.67, (0.3, 1.2), 10


class Population(NamedTuple):
    policies: Points
    risks: Risks


def search(
    problem: Problem,
    seeds: Points,
    offset: float,
    lanes: Float[np.ndarray, " 3"],
    futures: int,
    rng: np.random.Generator,
) -> Population:
    """The best policy, then the best of those that end in each other lane.

    Args:
        seeds: the first and the last join the lattice.
        lanes: the offsets of the lane to the right, of that to the left, and of the ego's own.
    """
    first, *later = CHEAP_ROUNDS if futures <= FEW_FUTURES else ROUNDS
    new = _lattice(seeds, offset, lanes)
    tried = _evaluated(problem, np.vstack([new, _mutated(seeds[0], seeds, first - len(new), rng)]))
    for count in later:
        elites = [tried.policies[rows] for rows in _elites(problem.rulebook, tried, lanes)]
        # The best lane has as many offspring as the others together.
        elites = elites[:1] * (len(elites) - 2) + elites or [seeds]
        shares = np.diff(np.linspace(0, count, len(elites) + 1).astype(int))
        offspring = [
            _offspring(e, seeds, share, rng) for e, share in zip(elites, shares, strict=True)
        ]
        found = _evaluated(problem, np.vstack(offspring))
        tried = Population(*map(np.vstack, zip(tried, found, strict=True)))
    leaders = [rows[0] for rows in _elites(problem.rulebook, tried, lanes)]
    return Population(tried.policies[leaders], tried.risks[leaders])


def best_of(rulebook: Rulebook, risks: Risks) -> int:
    """By the rulebook, with its slack. Among equals, the least risk on the lowest rule wins."""
    thresholds, slack = np.transpose([(rule.safe_threshold, rule.slack) for rule in rulebook])
    rows = order.optimal_rows(risks, thresholds, slack)
    return int(rows[order.best_first(risks[rows, ::-1])[0]])


def _evaluated(problem: Problem, policies: np.ndarray) -> Population:
    policies = policies.clip(LOWER, UPPER).astype(np.float32)
    risks = problem.risks(policies).astype(float)
    is_usable = np.isfinite(risks).all(axis=1)
    return Population(policies[is_usable], risks[is_usable])


def _elites(rulebook: Rulebook, tried: Population, lanes: np.ndarray) -> list[np.ndarray]:
    """For each lane that a policy ends in, the rows of its best few. The best of all is first."""
    if not len(tried.policies):
        return []
    floors = [*(rule.safe_threshold for rule in rulebook.rules[:-1]), -np.inf]
    ranked = order.best_first(np.maximum(tried.risks, floors))
    ends_in = np.abs(tried.policies[:, -1:] - lanes).argmin(axis=1)
    best, elites = best_of(rulebook, tried.risks), []
    for lane in dict.fromkeys([ends_in[best], *np.unique(ends_in)]):
        rows = ranked[ends_in[ranked] == lane]
        leader = best if lane == ends_in[best] else rows[best_of(rulebook, tried.risks[rows])]
        elites.append(np.append(leader, rows[rows != leader][: ELITE - 1]))
    return elites


def _lattice(seeds: np.ndarray, offset: float, lanes: np.ndarray) -> np.ndarray:
    right, left, own = lanes - offset
    moves = np.vstack([CHANGES * right, CHANGES * left, CHANGES[0] * own])
    along = np.vstack([seeds[[0, -1], ALONG], PACES])
    across = np.vstack([seeds[[0, -1], ACROSS], offset + moves])
    pairs = np.hstack([np.repeat(along, len(across), axis=0), np.tile(across, (len(along), 1))])
    return np.vstack([pairs, seeds[1:-1]])


def _offspring(
    elite: np.ndarray, seeds: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    differential = int(DIFFERENTIAL * count) if len(elite) > 1 else 0
    pairs = rng.random((differential, len(elite))).argsort()[:, :2]
    better, worse = pairs.min(axis=1), pairs.max(axis=1)
    moves = rng.uniform(*DIFFERENTIAL_WEIGHTS, (differential, 1)) * (elite[better] - elite[worse])
    return np.vstack([elite[0] + moves, _mutated(elite[0], seeds, count - differential, rng)])


def _mutated(
    parent: np.ndarray, seeds: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Along, across or both: at random, or some of the way toward a seed."""
    scales = SCALES[0] * (SCALES[1] / SCALES[0]) ** rng.random((count, 1))
    moves = scales * SPREAD * rng.standard_normal((count, len(parent)))
    moves[::2, ACROSS] = np.cumsum(moves[::2, ACROSS], axis=1)
    blended = count // 4
    to_seed = seeds[rng.integers(len(seeds), size=blended)] - parent
    moves[:blended] = rng.random((blended, 1)) * to_seed
    moves[0::3, ALONG] = moves[1::3, ACROSS] = 0
    return parent + moves
