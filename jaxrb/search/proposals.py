"""Which candidates are proposed. They only count once the oracle has evaluated them exactly."""

from typing import Any

import numpy as np

from jaxrb.local import adam, newton
from jaxrb.local.adam import Walker
from jaxrb.local.linearising import Lineariser
from jaxrb.local.subproblem import least_squares
from jaxrb.oracle.batched import JaxOracle
from jaxrb.oracle.kernel import Kernel
from jaxrb.problem import Problem
from jaxrb.search.cover import PENDING, first_by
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
# Local search works as much as the boxes while it lowers the excess by the share GAINING. Beside
# proofs, that halves with so many idle steps, down to a share that depends on their lower bound.
GAINING, HALF_LIFE, SHARE_WITHOUT_BOUND, SHARE_WITH_BOUND = 0.003, 8, 0.25, 0.05
# An episode without a limit gets one after so many idle steps.
PATIENCE = 8
# A policy that closes this share of the gap is in another basin.
NEW_BASIN = 0.05
# A gradient counts as so many evaluations or enclosures.
GRADIENT_WORK = 30


class Newton:
    """Multi-start descent by quadratic programs. Starts take turns, and the worse drop out."""

    def __init__(
        self, state: State, starts: np.ndarray, radii: np.ndarray, rounds: int, hopeful: bool
    ) -> None:
        self.state, self.rounds, self.hopeful, space = state, rounds, hopeful, state.problem.space
        self.linearised, eps = Lineariser.of(state.problem), float(np.finfo(space.dtype).eps)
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


def descent_for(problem: Problem) -> type[Newton] | type[Descent] | None:
    oracle = problem.oracle
    if not (isinstance(oracle, JaxOracle) and oracle.differentiable):
        return None
    # A custom VJP has no forward mode.
    is_forward = "custom_vjp_call" not in oracle.traced.primitives
    return Newton if is_forward and problem.space.size <= MAX_NEWTON_VARIABLES else Descent


def start_compiling(problem: Problem) -> None:
    """Descent's compilation is the longest, so it runs beside the oracle's."""
    if descent_for(problem) is Newton:
        Lineariser.of(problem)
        least_squares()


class Proposals:
    """Episodes of local search. They take turns with the boxes, and get more while they gain."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.episodes: list[Newton | Descent | Sampling] = []
        self.allowance = state.left().evaluations / 2
        self.begun = self.idle = 0
        # The work that local search may still do. The first episode and a polish have no limit.
        self.credit = np.inf
        self._work, self._is_waiting = self._work_so_far(), False
        # Excesses below these count as a gain, and as another basin.
        self._gaining = self._new_basin = np.inf

    def _work_so_far(self) -> float:
        """Without a deadline the clock is not read, so that a seed gives one result."""
        meter = self.state.meter
        if meter.timed:
            return meter.spent().seconds
        usage = meter.usage
        return usage.evaluations + usage.enclosures + GRADIENT_WORK * usage.gradient_evaluations

    def step(self, evaluations: float) -> bool:
        """Propose one batch if it is their turn; False leaves the turn to the boxes."""
        state = self.state
        lower, upper = state.lower_certificate(state.level), state.upper_certificate(state.level)
        if upper <= 0 or self.allowance < 1:
            return False
        least = SHARE_WITH_BOUND if lower > 0 else SHARE_WITHOUT_BOUND
        share = max(0.5 ** (self.idle / HALF_LIFE), least if state.meter.usage.enclosures else 1)
        before, self._work = self._work, self._work_so_far()
        self.credit += (self._work - before) * (share if self._is_waiting else -1)
        if self.begun and upper < self._new_basin:
            self.credit, self.idle = np.inf, 0
            self._begin(1)
        self._is_waiting = self.credit <= 0
        if self._is_waiting:
            return False
        if not self.episodes:
            self._begin(WIDE_STARTS if self.begun else 2)
        count = state.archive.count
        has_more = self.episodes[0].step(min(evaluations, self.allowance))
        self.allowance -= state.archive.count - count
        self._take_stock()
        if not has_more:
            del self.episodes[0]
        if self.credit == np.inf and (not has_more or self.idle >= PATIENCE):
            self.credit, self._work = 0.0, self._work_so_far()
        return True

    def _take_stock(self) -> None:
        state = self.state
        state.certify()
        lower, upper = state.lower_certificate(state.level), state.upper_certificate(state.level)
        self.idle += 1
        if upper < self._gaining:
            self.idle, self._gaining = 0, (1 - GAINING) * upper
        if upper < np.inf:
            self._new_basin = upper - NEW_BASIN * max(upper - max(lower, 0), 0)

    def _begin(self, count: int) -> None:
        state, first = self.state, not self.begun
        self.begun += 1
        if (kind := descent_for(state.problem)) is None:
            self.episodes = [Sampling(state, 30)]
            return
        self.episodes.insert(0, kind(state, *self._starts(count), 20 if first else 40, first))
        if count == WIDE_STARTS:
            self.episodes.append(Sampling(state, 12))

    def _starts(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The leader, then policies in the boxes with the lowest bounds, then random ones."""
        state, archive = self.state, self.state.archive
        best, boxes = state.standing.best, state.stages[state.level].boxes
        leader = _recent_leaders(state)[:1] if best is None else [best]
        promising = boxes.alive(state.standing.ceilings[state.level]) & (boxes.status != PENDING)
        lowest = state.rng.permutation(first_by(boxes.low, promising, 8 * count))[: count // 2]
        starts = np.concatenate([archive.points[leader], boxes.take(lowest).guesses])
        space, radii = state.problem.space, np.full(count, FIRST_RADIUS)
        sides = (boxes.upper[lowest] - boxes.lower[lowest]) / space.scale
        radii[1 : len(starts)] = sides.max(axis=1).clip(100 * LAST_RADIUS, FIRST_RADIUS)
        return np.concatenate([starts, space.sample(count - len(starts), state.rng)]), radii
