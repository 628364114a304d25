"""Descents by SQP from several starts, which the host drives a step at a time."""

from typing import Any, cast

import numpy as np

from jaxrb._common.types import Point
from jaxrb._local.host_sqp import HostSQP, goal_of
from jaxrb._local.sqp.steps import LAST_RADIUS, Memory, State
from jaxrb._local.sqp.tails import Samples, remembered, untied
from jaxrb._local.task import NO_POLICIES, Moves, Scalarisation, Task
from jaxrb._problem.batch import Outcome

# Stands for a target that every risk meets.
LARGEST = 1e100
# Steps that try for all the rules at once, and the most steps for each variable and ten more.
WEIGHTED_SUM_STEPS, STEPS_A_VARIABLE = 2, 4
# A start is given up if it is further behind the best than so many times what its step promises.
PATIENCE = 6
# A start rests once a step promises less than this share of the excess.
LEAST_GAIN, POLISHING_STEPS = 0.002, 3
# A restart is the farthest of so many points. One in so many is towards the middle instead.
CANDIDATES, INNER_START = 32, 5


def search(task: Task, sqp: HostSQP) -> Moves:
    """One start after the other, each while it gains much and may still beat those before it.

    The best one gets a few finer steps after each of the others, and in the end all that it needs.
    """
    leader, steps = None, STEPS_A_VARIABLE * (task.space.size + 10)
    visited: list[Point] = []
    for number in range(task.start_count):
        if number < len(task.starts):
            start = task.starts[number]
        else:
            start = task.from_cube(_next_start(visited, number - len(task.starts), task.rng))
        visited.append(task.to_cube(start))
        (here,) = yield start[None]
        if not np.isfinite(here.values).all():
            continue
        if task.weighted_sum and not number:
            run = Run(task, task.weighted_sum, sqp, here)
            yield from _iterate(run, WEIGHTED_SUM_STEPS)
            run.reweight(task.scalarisation)
        else:
            run = Run(task, task.scalarisation, sqp, here)
        yield from _iterate(run, steps, LEAST_GAIN, leader.best if leader else np.inf)
        visited.append(task.to_cube(run.here.policy))
        if leader is None or run.rank < leader.rank:
            leader = run
        elif number % 2 == 0:
            yield from _iterate(leader, POLISHING_STEPS)
    if leader:
        yield from _iterate(leader, steps)


def _next_start(visited: list[Point], number: int, rng: np.random.Generator) -> Point:
    """Mostly as far as can be from all starts and ends so far, so as to reach another basin."""
    size = len(visited[0])
    if number % INNER_START == INNER_START - 1:
        return 0.5 + rng.random() * (rng.random(size) - 0.5)
    # Optima of control problems often lie on faces, and so do their basins.
    candidates = np.clip(3 * rng.random((CANDIDATES, size)) - 1, 0, 1)
    distances = np.linalg.norm(candidates[:, None] - np.array(visited), axis=2)
    return candidates[distances.min(axis=1).argmax()]


def _iterate(run: "Run", steps: int, least_gain: float = 0, rival: float = np.inf) -> Moves:
    for step in range(steps):
        if run.task.is_late():
            yield NO_POLICIES
        if (policy := run.next_policy()) is None:
            return
        if step and least_gain and run.is_unpromising(least_gain, rival):
            return
        (there,) = yield policy[None]
        run.judge(there)


class Run:
    """One start."""

    def __init__(
        self, task: Task, scalarisation: Scalarisation, sqp: HostSQP, here: Outcome
    ) -> None:
        self.task, self.sqp, self.here, self.rules = task, sqp, here, len(here.risks)
        self._trial = sqp.no_trial
        self._recent: Any = {rule: np.zeros_like(x) for rule, x in here.samples.items()}
        self._begin(scalarisation, None)

    def reweight(self, scalarisation: Scalarisation) -> None:
        self._begin(scalarisation, self._state.memory)

    def _begin(self, scalarisation: Scalarisation, memory: Memory | None) -> None:
        targets = scalarisation.with_constraints(len(self.here.constraints)).targets
        self.targets, weights = targets.clip(-LARGEST, LARGEST), scalarisation.weights
        self._is_limit = np.append(np.isinf(weights), np.ones(len(self.here.constraints), bool))
        self._objective = np.where(np.isinf(weights), 0, weights)
        self._goal = goal_of(self.targets, np.append(weights, np.inf))
        self._state: State = self.sqp.begin(memory, self._goal, self.here)
        # Where to linearise next. None while a trial waits to be judged.
        self._linearised: Outcome | None = self.here
        # The objective's least value at an admissible policy.
        self.best = np.inf
        self._note(self.here)

    def _note(self, outcome: Outcome) -> None:
        self._recent = remembered(self._recent, cast(Samples, outcome.samples))
        if (outcome.values <= self.targets)[self._is_limit].all():
            self.best = min(self.best, float(self._objective @ outcome.risks))

    def next_policy(self) -> Point | None:
        """None once there is nothing more to gain."""
        space, task = self.task.space, self.task
        if self._linearised is not None and self._radius > LAST_RADIUS:
            samples: Any = untied(cast(Samples, self._linearised.samples), self._recent)
            at = self._linearised._replace(samples=samples)
            with task.differentiating():
                model = self.sqp.linearise(at, self._state.is_modelled)
            task.count_model_step()
            centre, moves = task.to_cube(self.here.policy), space.smooth_width > 0
            room = np.array([-centre, 1 - centre]) * moves
            self._state, self._trial = self.sqp.propose(
                self._state, self._trial, model, self._goal, room
            )
            self._linearised = None
        if self._radius <= LAST_RADIUS:
            return None
        return self.here.policy + space.width * np.asarray(self._trial.step)

    @property
    def _radius(self) -> float:
        return float(self._state.radius)

    @property
    def rank(self) -> tuple[float, float]:
        scales = np.asarray(self._state.memory.scales)
        excess = (self.here.values - self.targets) / np.where(scales > 0, scales, 1)
        return self.best, float(excess[self._is_limit].max(initial=0))

    def is_unpromising(self, least_gain: float, rival: float) -> bool:
        """Whether the trial step gains too small a share of the excess, or of a rival's lead."""
        now = self._objective @ self.here.risks
        promise = abs(now - self._objective @ np.asarray(self._trial.values)[: self.rules])
        enough = least_gain * (now - self._objective @ self.targets[: self.rules])
        is_behind = now - rival > PATIENCE * promise
        return is_behind or (promise < enough and self.best < now + enough)

    def judge(self, there: Outcome) -> None:
        if np.isfinite(there.values).all():
            self._note(there)
        self._state = state = self.sqp.judge(self._state, self._goal, self._trial, there)
        self._linearised = there if state.is_at_trial else self.here
        self.here = there if state.has_moved else self.here
