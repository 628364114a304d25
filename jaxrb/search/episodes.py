"""Episodes of local search. Their policies only count once the oracle has evaluated them."""

from typing import Any

import numpy as np

from jaxrb.local import adam, newton
from jaxrb.local.adam import Walker
from jaxrb.local.linearising import Lineariser
from jaxrb.local.subproblem import least_squares
from jaxrb.oracle.batched import JaxOracle
from jaxrb.oracle.kernel import Kernel
from jaxrb.problem import Problem
from jaxrb.search.state import RECENT_ROWS, State

WIDE_STARTS = 8
# With more variables, a quadratic program and forward differentiation cost too much.
MAX_NEWTON_VARIABLES = 128
# Rounds that try for all the rules at once, and rounds after which half the starts drop out.
HOPEFUL_ROUNDS, HALVING_ROUNDS = 2, 6
# Optax steps in a round, and in the first rounds, which only look for a satisfying policy.
MODEL_STEPS, QUICK_STEPS = 64, 24
FIRST_RADIUS = 0.2
# A start whose trust region shrinks below this has converged.
LAST_RADIUS = 1e-5
# Sampling is shaped by so many of the best policies.
ELITE = 10


class Newton:
    """Multi-start descent by quadratic programs. Starts take turns, and the worse drop out."""

    def __init__(
        self, state: State, starts: np.ndarray, radii: np.ndarray, rounds: int, hopeful: bool
    ) -> None:
        self.state, self.rounds, self.hopeful, space = state, rounds, hopeful, state.problem.space
        self.linearised: Any = Lineariser.of(state.problem)
        eps = float(np.finfo(space.dtype).eps)
        self.waiting = [
            newton.Walker((start - space.lower) / space.scale, radius, space.width == 0, eps)
            for start, radius in zip(starts, radii, strict=True)
        ]
        self.moved: list[newton.Walker] = []
        self.done = 0

    def step(self, evaluations: float) -> bool:
        """Move one start; False once there is nothing more to try."""
        state, space, walker = self.state, self.state.problem.space, self.waiting.pop(0)
        with state.meter.charging("oracle_seconds"):
            there = self.linearised(space.lower + space.width * walker.trial)
        state.meter.usage.gradient_evaluations += 1
        state.meter.usage.model_steps += 1
        is_hopeful = self.hopeful and self.done < HOPEFUL_ROUNDS
        if walker.advance(there, self._goal(is_hopeful)):
            state.evaluate(space.lower + space.width * walker.trial[None])
            self.moved.append(walker)
        elif is_hopeful and walker.here is not None:
            self.moved.append(walker.afresh(FIRST_RADIUS))
        # An easy problem is solved by the leader alone, before other starts have cost anything.
        if not self.waiting or is_hopeful:
            self.waiting, self.moved, self.done = self.moved + self.waiting, [], self.done + 1
            if self.done % HALVING_ROUNDS == 0 and len(self.waiting) > 1 and not is_hopeful:
                self._drop_worse_half()
        return bool(self.waiting) and self.done < self.rounds

    def _drop_worse_half(self) -> None:
        self.waiting.sort(key=lambda walker: walker.distance(self._goal(False)))
        del self.waiting[(len(self.waiting) + 1) // 2 :]

    def _goal(self, is_hopeful: bool) -> newton.Goal:
        return newton.Goal(*_goal(self.state, np.inf, is_hopeful))


def _goal(state: State, penalty: float, is_hopeful: bool) -> tuple[np.ndarray, np.ndarray]:
    """Targets and weights. A hopeful goal tries for all rules before giving the later ones up."""
    level, targets = state.level, state.thresholds.copy()
    targets[:level] = state.standing.ceilings[:level]
    later = [0.5 * is_hopeful] * (len(targets) - level - 1)
    return targets, np.array([*[penalty] * level, 1, *later])


class Descent:
    """Multi-start descent by Adam, a round at a time."""

    def __init__(
        self, state: State, starts: np.ndarray, radii: np.ndarray, rounds: int, hopeful: bool
    ) -> None:
        self.state, self.rounds, self.hopeful = state, rounds, hopeful
        problem = state.problem
        self.oracle, space = problem.simulator("descent"), problem.space
        if Descent not in problem.memo:
            box = (x.astype(space.dtype) for x in (space.lower, space.width))
            data = self.oracle.for_gradients, *box
            problem.memo[Descent] = Kernel(adam.advance, data, self.oracle.x64)
        self.kernel = problem.memo[Descent]
        unit = (starts - space.lower) / space.scale
        count, rules = len(starts), len(state.thresholds)
        terms = rules + self.oracle.model.constraint_count
        fields = (
            *(unit, unit, np.full((count, terms), np.inf), np.zeros((count, terms))),
            radii,
            np.ones(count),
            np.full((count, adam.CUTS, rules, space.size + 1), np.nan),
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
        goal = np.stack(_goal(state, adam.PENALTY, self.hopeful and self.done < 8))
        goals = np.broadcast_to(goal.astype(self.oracle.dtype), (count, *goal.shape))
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


class Sampling:
    """Derivative-free steps around the leading policy, shaped by the runners-up."""

    BATCH = 8

    def __init__(self, state: State, rounds: int) -> None:
        self.state, self.rounds = state, rounds
        self.scale = 0.2
        self.elite = recent_leaders(state)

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


def recent_leaders(state: State) -> np.ndarray:
    recent = np.arange(max(state.archive.count - RECENT_ROWS, 0), state.archive.count)
    return _leaders(state, np.union1d(recent, [state.standing.best or 0]))


def descent_for(problem: Problem) -> type[Newton] | type[Descent] | None:
    oracle = problem.oracle
    if not (isinstance(oracle, JaxOracle) and oracle.differentiable):
        return None
    # A custom VJP has no forward mode.
    is_forward = "custom_vjp_call" not in oracle.traced.primitives
    if not is_forward or problem.space.size > MAX_NEWTON_VARIABLES:
        return Descent
    return Newton if Lineariser.of(problem) else None


def start_compiling(problem: Problem) -> None:
    """Descent's compilation is the longest, so it runs beside the oracle's."""
    if descent_for(problem) is Newton:
        least_squares()
