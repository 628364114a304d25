"""Which candidates are proposed. They only count once the oracle has evaluated them exactly."""

from typing import Any

import numpy as np

from jaxrb.oracle.batched import JaxOracle
from jaxrb.oracle.kernel import Kernel
from jaxrb.search import descent
from jaxrb.search.cover import UNEVALUATED, first_by
from jaxrb.search.descent import Walker
from jaxrb.search.state import RECENT_ROWS, State

WIDE_STARTS = 8
# Optax steps in a round, and in the first rounds, which only look for a satisfying policy.
MODEL_STEPS, QUICK_STEPS = 64, 24
FIRST_RADIUS = 0.2
# A start whose trust region shrinks below this has converged.
LAST_RADIUS = 1e-5
# Sampling is shaped by so many of the best policies.
ELITE = 10


class Descent:
    """Multi-start descent, a round at a time."""

    def __init__(
        self, state: State, starts: np.ndarray, radii: np.ndarray, rounds: int, hopeful: bool
    ) -> None:
        self.state, self.rounds, self.hopeful = state, rounds, hopeful
        problem = state.problem
        self.oracle, space = problem.simulator("descent"), problem.space
        if Descent not in problem.memo:
            box = (x.astype(space.dtype) for x in (space.lower, space.width))
            data = self.oracle.for_gradients, *box
            problem.memo[Descent] = Kernel(descent.advance, data, self.oracle.x64)
        self.kernel = problem.memo[Descent]
        unit = (starts - space.lower) / space.scale
        count, rules = len(starts), len(state.thresholds)
        terms = rules + self.oracle.model.constraint_count
        fields = (
            *(unit, unit, np.full((count, terms), np.inf), np.zeros((count, terms))),
            radii,
            np.ones(count),
            np.full((count, descent.CUTS, rules, space.size + 1), np.nan),
        )
        self.walkers: Any = Walker._make(field.astype(space.dtype) for field in fields)
        self.done = 0
        # Many scenarios fill the vector lanes by themselves, and starts then go to separate cores.
        self.batch = 1 if self.oracle.model.scenario_count >= 32 else WIDE_STARTS

    def step(self, evaluations: float) -> bool:
        """Run one round; False once there is nothing more to try."""
        state, space, usage = self.state, self.state.problem.space, self.state.meter.usage
        count = int(min(len(self.walkers.radius), evaluations))
        if state.meter.timed:
            count = int(max(min(count, state.left().seconds / state.seconds_a_start), 1))
        start = state.meter.spent()
        # An easy problem is solved by the leader alone, before other starts have cost anything.
        count, steps = (1, QUICK_STEPS) if self.hopeful and self.done < 2 else (count, MODEL_STEPS)
        goals = np.broadcast_to(self._goal(), (count, 2, len(state.thresholds)))
        with state.meter.charging("oracle_seconds"):
            walkers = self.kernel.map(
                [self.batch],
                goals,
                np.full(count, steps, np.int32),
                *(field[:count] for field in self.walkers),
            )
        usage.gradient_evaluations += count
        usage.model_steps += count * steps
        state.evaluate(space.lower + space.width * walkers.trial)
        state.seconds_a_start = max((state.meter.spent().seconds - start.seconds) / count, 1e-9)
        self.done += 1
        moving = walkers.radius > LAST_RADIUS
        pairs = zip(walkers, self.walkers, strict=True)
        self.walkers = Walker._make(
            (np.concatenate([new[moving], old[count:]]) for new, old in pairs)
        )
        if self.done % 10 == 0 and len(self.walkers.radius) > 2:
            self._drop_worse_half()
        return len(self.walkers.radius) > 0 and self.done < self.rounds

    def _drop_worse_half(self) -> None:
        rules, values = len(self.state.thresholds), self.walkers.values
        order = _ranked(self.state, values[:, :rules], values[:, rules:].max(axis=1, initial=0))
        self.walkers = Walker(*(field[order[: (len(order) + 1) // 2]] for field in self.walkers))

    def _goal(self) -> np.ndarray:
        state, level = self.state, self.state.level
        targets, weights = state.thresholds.copy(), np.zeros(len(state.thresholds))
        targets[:level], weights[:level] = state.standing.ceilings[:level], descent.PENALTY
        weights[level] = 1
        # Try for all the rules at once before giving the later ones up.
        if self.hopeful and self.done < 8:
            weights[level + 1 :] = 0.5
        return np.stack([targets, weights]).astype(self.oracle.dtype)


class Sampling:
    """Derivative-free steps around the leading policy, shaped by the runners-up."""

    BATCH = 8

    def __init__(self, state: State, rounds: int) -> None:
        self.state, self.rounds = state, rounds
        self.scale = 0.2
        self.elite = _recent_leaders(state)

    def step(self, evaluations: float) -> bool:
        state, space, rng = self.state, self.state.problem.space, self.state.rng
        count = int(min(self.BATCH, evaluations, state.affordable()))
        elite = state.archive.points[self.elite]
        moves = self.scale * space.width * rng.standard_normal((count, space.size))
        # Leaving coordinates alone keeps an earlier level that does not depend on them optimal.
        moves *= rng.random(moves.shape) < rng.uniform(0.3, 1.5, (count, 1))
        # Differences between good policies point along the valley they lie in.
        ends = rng.integers(0, len(elite), (2, count))
        along = rng.uniform(0.3, 1.0, (count, 1)) * (
            elite[ends[0]] - elite[ends[1]] + elite[0] - elite[ends[1]]
        )
        moves = np.where(rng.random((count, 1)) < 0.5, along + 0.1 * moves, moves)
        leader, start = self.elite[0], state.meter.spent()
        self.elite = _leaders(state, np.union1d(self.elite, state.evaluate(elite[0] + moves)))
        state.time_batch(count, start)
        self.scale = min(self.scale * (0.6 if self.elite[0] == leader else 1.3), 0.3)
        self.rounds -= 1
        return self.rounds > 0 and self.scale > LAST_RADIUS


def _ranked(state: State, risks: np.ndarray, infeasibility: np.ndarray) -> np.ndarray:
    """Best first: feasible, then within the domain, then lexicographically."""
    limits = np.concatenate(
        [state.standing.ceilings[: state.level], state.thresholds[state.level :]]
    )
    keys = np.maximum(np.column_stack([infeasibility, risks - limits]), 0)
    keys[~(np.isfinite(keys).all(axis=1) & np.isfinite(risks).all(axis=1))] = np.inf
    return np.lexsort(keys.T[::-1])


def _leaders(state: State, rows: np.ndarray) -> np.ndarray:
    archive = state.archive
    return rows[_ranked(state, archive.risks[rows], archive.infeasibility[rows])[:ELITE]]


def _recent_leaders(state: State) -> np.ndarray:
    recent = np.arange(max(state.archive.count - RECENT_ROWS, 0), state.archive.count)
    return _leaders(state, np.union1d(recent, [state.standing.best or 0]))


class Proposals:
    """Episodes of local search, ever further apart, since the first ones find most."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.episodes: list[Descent | Sampling] = []
        self.refinements = self.due = 0
        self.allowance = state.left().evaluations / 2
        self.worth_polishing = np.inf

    def step(self, evaluations: float) -> bool:
        """Propose one batch if an episode is running or due; False leaves the turn to the boxes."""
        state = self.state
        ceiling = state.standing.ceilings[state.level]
        if ceiling <= state.thresholds[state.level] or self.allowance < 1:
            return False
        # A box that beats the local search has found a new basin, which is worth polishing now.
        if not self.episodes and (self.refinements >= self.due or ceiling < self.worth_polishing):
            self._begin()
        if not self.episodes:
            self.refinements += 1
            return False
        before = state.archive.count
        if not self.episodes[0].step(min(evaluations, self.allowance)):
            del self.episodes[0]
        self.allowance -= state.archive.count - before
        state.certify()
        lower, upper = state.lower_certificate(state.level), state.upper_certificate(state.level)
        self.worth_polishing = state.thresholds[state.level] + 0.95 * upper + 0.05 * lower
        return True

    def _begin(self) -> None:
        state, oracle = self.state, self.state.problem.oracle
        first, scheduled = self.due == 0, self.refinements >= self.due
        if scheduled:
            self.due = 3 * self.refinements + 6
        smooth = isinstance(oracle, JaxOracle) and oracle.differentiable
        if smooth:
            starts = self._starts(WIDE_STARTS if scheduled and not first else 2)
            self.episodes.append(Descent(state, *starts, rounds=20 if first else 40, hopeful=first))
        if not (smooth and first):
            self.episodes.append(Sampling(state, 12 if smooth else 30))

    def _starts(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The leader, then policies in the boxes with the lowest bounds, then random ones."""
        state, archive = self.state, self.state.archive
        best, boxes = state.standing.best, state.stages[state.level].boxes
        leader = _recent_leaders(state)[:1] if best is None else [best]
        promising = boxes.alive(state.standing.ceilings[state.level]) & (
            boxes.anchor != UNEVALUATED
        )
        lowest = state.rng.permutation(first_by(boxes.low, promising, 8 * count))[: count // 2]
        starts = archive.points[np.concatenate([leader, boxes.anchor[lowest]])]
        space, radii = state.problem.space, np.full(count, FIRST_RADIUS)
        sides = (boxes.upper[lowest] - boxes.lower[lowest]) / space.scale
        radii[1 : len(starts)] = sides.max(axis=1).clip(100 * LAST_RADIUS, FIRST_RADIUS)
        return np.concatenate([starts, space.sample(count - len(starts), state.rng)]), radii
