"""`evolve`: differential evolution (Storn and Price, 1997) in the lexicographic order.

It is for a few hundred evaluations among many basins, as in a replan. The moves start from the best
policy of a niche. They go along differences between its best few, and so follow the ridges where
rules tie, or are random. `evolution.py` learns a step size, which takes more generations than this.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrb._common import checks
from jaxrb._common.checks import InputError
from jaxrb._common.types import Points, Policies, Policy, Risks
from jaxrb._problem.problem import Problem
from jaxrb._rules import order

Niche = Callable[[Points], Int[np.ndarray, " n"]]
# Random moves have a size between these shares of the spread, which by default is this share of
# the box.
SCALES, SPREAD = (0.02, 1.0), 0.2
# This share of the moves go some of the way between two of a niche's best few policies.
DIFFERENTIAL, DIFFERENTIAL_WEIGHTS, ELITE = 0.67, (0.3, 1.2), 10


class Population(NamedTuple):
    """Every flat policy that `evolve` tried and that has finite risks. The first is the best."""

    policies: Points
    risks: Risks
    infeasibility: Float[np.ndarray, " n"]
    """The largest constraint, or 0 if all are met."""
    leaders: Int[np.ndarray, " niches"]
    """The row of the best policy in each niche, from 0."""


def evolve(
    problem: Problem,
    starts: Policies,
    *,
    generations: int = 10,
    population: int = 64,
    spread: Policy | None = None,
    niche: Niche | None = None,
    seed: int = 0,
) -> Population:
    """Improve on some policies without gradients, and without a certificate.

    It compiles only the risks, so it starts far sooner than `minimise`. It reads no clock, and
    stops once a feasible policy satisfies every rule. Among policies that the rulebook ties, the
    least risk on the lowest rule wins.

    Args:
        starts: the most promising first. They are moved into the box.
        generations: how many batches follow those of the starts.
        population: the policies in a batch.
        spread: the largest random move of each coordinate. By default, a fifth of the box.
        niche: from flat policies to a label for each. Each label's best policy is bred apart,
            so that a basin survives until it is needed.

    >>> import jaxrb as rb
    >>> rulebook = rb.Rulebook([rb.Rule("speed", threshold=4), rb.Rule("delay")])
    >>> problem = rb.Problem(lambda x, _: [x[0], 8 / x[0]], rulebook, lower=[1.0], upper=[9.0])
    >>> rb.evolve(problem, [[1.0], [9.0]]).risks[0].round(1).tolist()
    [4.0, 2.0]
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {problem!r}")
    if niche is not None and not callable(niche):
        raise InputError(f"niche must be a function of the policies, got {niche!r}")
    generations = checks.whole_number("generations", generations)
    population = checks.whole_number("population", population, minimum=1)
    space, rng = problem.space, np.random.default_rng(checks.whole_number("seed", seed))
    sizes = SPREAD * space.width if spread is None else space.flatten("spread", spread)
    if not len(seeds := space.rows(starts)) or not np.isfinite(seeds).all():
        raise InputError(f"starts must hold at least one policy, all finite, got {starts!r}")
    breeder = _Breeder(seeds, sizes, rng)
    ranking, tried = _Ranking(problem, niche), np.empty((0, space.size))
    values, elites = np.empty((0, 1 + len(ranking.rules))), list[np.ndarray]()
    for first in range(0, len(seeds) + generations * population, population):
        given = seeds[first : first + population]
        bred = breeder.offspring([tried[rows] for rows in elites], population - len(given))
        new = space.rounded(np.vstack([given, bred]).clip(space.lower, space.upper))
        risks, infeasibility = problem.oracle.screen(new)
        found = np.column_stack([np.maximum(infeasibility, 0), risks])
        is_usable = np.isfinite(found).all(axis=1)
        tried, values = np.vstack([tried, new[is_usable]]), np.vstack([values, found[is_usable]])
        elites = ranking.elites(tried, values)
        if elites and (values[elites[0][0]] <= ranking.thresholds).all():
            break
    leaders = np.array([rows[0] for rows in elites], int)
    rows = np.append(leaders, np.setdiff1d(np.arange(len(tried)), leaders))
    return Population(tried[rows], values[rows, 1:], values[rows, 0], np.arange(len(leaders)))


class _Ranking:
    """Of values whose first column is the infeasibility."""

    def __init__(self, problem: Problem, niche: Niche | None) -> None:
        self.rules, self.niche = problem.rulebook.rules, niche
        self.thresholds = np.array([0, *(rule.safe_threshold for rule in self.rules)])
        self.slack = np.array([0, *(rule.slack for rule in self.rules)])

    def best(self, values: np.ndarray) -> int:
        rows = order.optimal_rows(values, self.thresholds, self.slack)
        return int(rows[order.best_first(values[rows, ::-1])[0]])

    def elites(self, policies: Points, values: np.ndarray) -> list[np.ndarray]:
        """For each niche, the rows of its best few. The best of all is first."""
        if not len(policies):
            return []
        labels = np.asarray(self.niche(policies)) if self.niche else np.zeros(len(policies))
        if labels.shape != (len(policies),):
            raise InputError(
                f"niche must give one label for each of {len(policies)} policies, "
                f"got shape {labels.shape}"
            )
        ranked = order.best_first(np.maximum(values, [*self.thresholds[:-1], -np.inf]))
        best, elites = self.best(values), []
        for label in dict.fromkeys([labels[best], *np.unique(labels)]):
            rows = ranked[labels[ranked] == label]
            leader = best if label == labels[best] else rows[self.best(values[rows])]
            elites.append(np.append(leader, rows[rows != leader][: ELITE - 1]))
        return elites


class _Breeder(NamedTuple):
    seeds: Points
    spread: Float[np.ndarray, " d"]
    rng: np.random.Generator

    def offspring(self, elites: list[Points], count: int) -> Points:
        """The best niche has as many as the others together."""
        elites = elites[:1] * (len(elites) - 2) + elites or [self.seeds[:1]]
        shares = np.diff(np.linspace(0, count, len(elites) + 1).astype(int))
        return np.vstack([self._of(*pair) for pair in zip(elites, shares, strict=True)])

    def _of(self, elite: Points, count: int) -> Points:
        differential = int(DIFFERENTIAL * count) if len(elite) > 1 else 0
        pairs = np.sort(self.rng.random((differential, max(len(elite), 2))).argsort()[:, :2])
        weights = self.rng.uniform(*DIFFERENTIAL_WEIGHTS, (differential, 1))
        moves = weights * (elite[pairs[:, 0]] - elite[pairs[:, 1]])
        moves = np.vstack([moves, self._random_moves(elite[0], count - differential)])
        # The first has used up the slack, so the second may be better on a higher rule.
        return elite[np.minimum(np.arange(count) % 4 == 3, len(elite) - 1)] + moves

    def _random_moves(self, parent: np.ndarray, count: int) -> Points:
        """Some go toward a start. Neighbouring coordinates often belong together, as in a plan."""
        rng, size, blended = self.rng, len(parent), count // 4
        first, last = np.sort(rng.integers(-(size // 2), size + size // 2, (2, count, 1)), axis=0)
        is_moved = (first.clip(max=size - 1) <= np.arange(size)) & (np.arange(size) <= last.clip(0))
        noise = rng.standard_normal((count, size)) * is_moved
        noise[::2] = np.cumsum(noise[::2], axis=1)
        moves = SCALES[0] * (SCALES[1] / SCALES[0]) ** rng.random((count, 1)) * self.spread * noise
        toward = self.seeds[rng.integers(len(self.seeds), size=blended)] - parent
        moves[:blended] = rng.random((blended, 1)) * toward
        return moves * is_moved
