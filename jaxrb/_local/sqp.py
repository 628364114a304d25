"""Sequential quadratic programming over the pieces of the risks, in a trust region.

Each function, be it a risk or the largest constraint, has a target and a price for passing it.
A step minimises the priced excesses of their piecewise linear models, plus a quadratic term that
BFGS learns from the pieces in use. It aims inside each target by as much as the last step missed,
so that most policies on the way are admissible. Coordinates are scaled to the unit cube.
"""

import numpy as np

from jaxrb._local.cutting_planes import Plan, Planning
from jaxrb._local.linearising import Lineariser
from jaxrb._local.planes import Linearisation
from jaxrb._local.starts import next_start
from jaxrb._local.task import FIRST_RADIUS, MAX_RADIUS, NO_POLICIES, Moves, Scalarisation, Task
from jaxrb._problem.batch import Outcome

# The price of passing a limit, against 1 for the rule that is being improved.
FIRST_PRICE, LEAST_PRICE, MAX_PRICE = 3.0, 0.3, 1e4
# A step is taken if it gains this share of what the model promised, and may grow if it is GOOD.
ACCEPTABLE, GOOD = 0.02, 0.5
SHRINK, GROW, LAST_RADIUS = 0.35, 2.0, 1e-6
# Subproblems for one step, each with higher prices or a smaller radius.
ATTEMPTS = 5
# The least share of its curvature that the model keeps in one step.
FORGETTING = 0.4
# A limit is nearly met within this distance.
NEARLY = 0.02
# The margin is this multiple of the last miss. Before any, it is this share of the excess.
MARGIN, FIRST_MARGIN = 1.5, 0.3
# Steps that try for all the rules at once, and the most steps for each variable and ten more.
HOPEFUL_STEPS, STEPS_A_VARIABLE = 2, 4
# A start is given up if it is further behind the best than so many times what its step promises.
PATIENCE = 6
# A start rests once a step promises less than this share of the excess.
ROUGHLY, POLISHING_STEPS = 0.002, 3


def search(task: Task, lineariser: Lineariser) -> Moves:
    """One start after the other, each while it gains much and may still beat those before it.

    The best one gets a few finer steps after each of the others, and in the end all that it needs.
    """
    leader, steps = None, STEPS_A_VARIABLE * (task.space.size + 10)
    visited: list[np.ndarray] = []
    for number in range(task.start_count):
        if number < len(task.starts):
            start = task.starts[number]
        else:
            best = task.to_cube(leader.here.policy if leader else task.starts[0])
            start = task.from_cube(next_start(visited, best, number - len(task.starts), task.rng))
        visited.append(task.to_cube(start))
        (here,) = yield start[None]
        if not np.isfinite(here.values).all():
            continue
        walker = Walker(
            task,
            task.weighted_sum if task.weighted_sum and not number else task.scalarisation,
            lineariser,
            here,
        )
        if task.weighted_sum and not number:
            yield from _walk(walker, HOPEFUL_STEPS)
            walker.turn_to(task.scalarisation)
        yield from _walk(walker, steps, ROUGHLY, leader.best if leader else np.inf)
        visited.append(task.to_cube(walker.here.policy))
        if leader is None or walker.rank < leader.rank:
            leader = walker
        elif number % 2 == 0:
            yield from _walk(leader, POLISHING_STEPS)
    if leader:
        yield from _walk(leader, steps)


def _walk(walker: "Walker", steps: int, least_gain: float = 0, rival: float = np.inf) -> Moves:
    for step in range(steps):
        walker.linearise()
        if walker.task.is_late():
            yield NO_POLICIES
        if (trial := walker.next_trial()) is None:
            return
        if step and least_gain and walker.is_not_worth_it(least_gain, rival):
            return
        (there,) = yield trial[None]
        walker.judge(there)


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


class Walker:
    """One start. Its rows are the rules, then the constraints, which have one price together."""

    def __init__(
        self, task: Task, goal: Scalarisation, lineariser: Lineariser, here: Outcome
    ) -> None:
        self.task, self.lineariser, self.here, self.rules = task, lineariser, here, len(here.risks)
        self.targets = goal.with_constraints(len(here.constraints)).targets
        self.eps, self.radius = float(np.finfo(task.space.dtype).eps), FIRST_RADIUS
        self._forget_curvature()
        # A unit is the length of a gradient.
        self.units, self.margins = np.ones(len(self.targets)), np.zeros(len(self.targets))
        # A rule is only modelled once a policy on the way has passed its target.
        self._modelled: set[int] = set()
        self._model: Linearisation | None = None
        self._plan: Plan | None = None
        self._is_current = False
        self.turn_to(goal)

    def _forget_curvature(self) -> None:
        self.hessian, self._is_learned = np.eye(self.task.space.size) * 0.1 / self.radius, False

    def turn_to(self, goal: Scalarisation) -> None:
        """Take another goal's weights."""
        self.is_limit = np.append(np.isinf(goal.weights), True)
        self.prices = np.where(self.is_limit, FIRST_PRICE, np.append(goal.weights, 0))
        self.objective = np.where(self.is_limit, 0, self.prices)[:-1]
        self._modelled = {rule for rule in self._modelled if self.prices[rule]}
        # The objective's least value at an admissible policy.
        self.best = np.inf
        self._note(self.here)
        if self._plan:
            planes = [plane for plane in self._plan.planes if self.prices[max(plane[0], -1)]]
            self._plan = self._plan._replace(planes=planes)
        self.radius = max(self.radius, FIRST_RADIUS)

    def _note(self, outcome: Outcome) -> bool:
        """Whether it passes the target of a rule that has no model yet."""
        is_over = outcome.risks > self.targets[: self.rules]
        passed = set(np.flatnonzero(is_over & (self.prices[:-1] > 0)).tolist()) - self._modelled
        self._modelled |= passed
        if not self._excesses(outcome.values)[self.is_limit].any():
            self.best = min(self.best, float(self.objective @ outcome.risks))
        return bool(passed)

    def next_trial(self) -> np.ndarray | None:
        """None once there is nothing more to gain."""
        if self.radius <= LAST_RADIUS:
            return None
        self.task.count_model_step()
        self._plan = self._planned()
        if self._plan is None:
            self.radius = 0.0
            return None
        return self.here.policy + self.task.space.width * self._plan.step

    @property
    def rank(self) -> tuple[float, float]:
        return self.best, float(self._excesses(self.here.values)[self.is_limit].max())

    def is_not_worth_it(self, least_gain: float, rival: float) -> bool:
        """Whether the planned step gains too small a share of the excess, or of a rival's lead."""
        assert self._plan is not None
        now, then = (self.objective @ x[: self.rules] for x in (self.here.risks, self._plan.values))
        promise = abs(now - then)
        enough = least_gain * (now - self.objective @ self.targets[: self.rules])
        is_behind = self.rank[1] <= NEARLY and now - rival > PATIENCE * promise
        return is_behind or (promise < enough and self.best < now + enough)

    def judge(self, there: Outcome) -> None:
        plan, values = self._plan, there.values
        assert plan is not None and self._model is not None
        length = np.abs(plan.step).max()
        if not np.isfinite(values).all():
            self.radius = SHRINK * length
            return
        if self._note(there) and not self._modelled <= self._model.risks.keys():
            # The step knew nothing of that rule, so it is planned again.
            self._is_current, self._plan = False, plan._replace(step=0 * plan.step)
            return
        before, expected, found = map(self._merit, (self.here.values, plan.values, values))
        promised, gained = before - expected, before - found
        misses = np.maximum(values - plan.values, 0)
        if gained > ACCEPTABLE * max(promised, 0):
            self.here, self._is_current = there, False
            grown = GROW * length if gained > GOOD * promised else 0
            self.radius, self.margins = min(max(self.radius, grown), MAX_RADIUS), MARGIN * misses
        else:
            self.radius, self.margins = SHRINK * length, MARGIN * SHRINK**2 * misses

    def linearise(self) -> None:
        if self._is_current or self.radius <= LAST_RADIUS:
            return
        planes = self._plan.planes if self._plan else []
        kept: dict[int, np.ndarray] = {}
        for row, choice, _ in planes:
            if choice is not None:
                kept[row] = np.append(kept.get(row, choice.scenarios[:0]), choice.scenarios)
        with self.task.differentiating():
            old, new = self._model, self.lineariser(self.here, self._modelled, kept)
        for rule in new.risks.keys() - (old.risks if old else ()):
            self._set_units(rule, new.plane(rule, new.risks[rule].at_rest))
        if old is None:
            self._set_units(slice(self.rules, None), new.constraints)
        elif self._plan and self._plan.step.any():
            with np.errstate(all="ignore"):
                self._learn(old, new, self._plan)
            # A very short step across a kink leaves more rounding than curvature.
            if not _is_positive_definite(self.hessian):
                self._forget_curvature()
        self._model, self._is_current = new, True

    def _set_units(self, rows: int | slice, planes: np.ndarray | None) -> None:
        assert planes is not None
        slopes = np.linalg.norm(planes[..., 1:], axis=-1)
        excess = planes[..., 0] - self.targets[rows]
        self.margins[rows] = FIRST_MARGIN * np.clip(excess, 0, slopes * self.radius)
        # What is flat here gets the slope that would take it to its target across the cube.
        units = np.maximum(slopes, 1e-2 * np.abs(excess))
        self.units[rows] = np.where(units > 1e-30, units, 1.0)

    def _learn(self, old: Linearisation, new: Linearisation, plan: Plan) -> None:
        """Powell's damped BFGS update, with the change of the Lagrangian's gradient."""
        change, step = np.zeros(len(plan.step)), plan.step
        for row, choice, multiplier in plan.planes:
            before, after = old.plane(row, choice), new.plane(row, choice)
            if before is not None and after is not None:
                change += multiplier * (after - before)[1:]
        pushed = self.hessian @ step
        expected, found = step @ pushed, step @ change
        # Too much curvature would only be unlearned one direction at a time, so all of it shrinks.
        factor = min(max(found / expected, FORGETTING), 1 if self._is_learned else 1e3)
        self.hessian, pushed, expected = factor * self.hessian, factor * pushed, factor * expected
        self._is_learned = True
        if found < 0.2 * expected:
            share = 0.8 * expected / (expected - found)
            change, found = share * change + (1 - share) * pushed, 0.2 * expected
        self.hessian += np.outer(change, change) / found - np.outer(pushed, pushed) / expected

    def _excesses(self, values: np.ndarray) -> np.ndarray:
        """Of the rules, then of the constraints as one."""
        excess = np.maximum((values - self.targets) / self.units, 0)
        return np.append(excess[: self.rules], excess[self.rules :].max(initial=0))

    def _merit(self, values: np.ndarray) -> float:
        return float(self.prices @ self._excesses(values))

    def _planned(self) -> Plan | None:
        """A step that the model expects to gain from, if there is one."""
        values, is_limit, before = self.here.values, self.is_limit, self._excesses(self.here.values)
        for attempt in range(ATTEMPTS):
            plan = self._planning().plan(self.task.is_late) if self.radius > LAST_RADIUS else None
            if plan is None or self.task.is_late():
                return plan
            after = self._excesses(plan.values)
            # A limit has to gain a good share of what the trust region allows.
            lags = after > np.maximum(0.5 * before, before - 0.2 * self.radius) + self.eps
            lags &= is_limit & (plan.multipliers > 0.9 * self.prices)
            if lags.any() and attempt < 2 and self.prices[lags].min() < MAX_PRICE:
                self.prices[lags] *= 4
                continue
            fair = np.maximum(2 * plan.multipliers, np.maximum(self.prices / 3, LEAST_PRICE))
            self.prices = np.where(
                is_limit & (after <= 0), np.minimum(fair, MAX_PRICE), self.prices
            )
            rounding = self.eps * np.abs(values / self.units)[: self.rules]
            least = 0 if before[is_limit].any() else 2 * self.objective @ rounding
            if self.prices @ (before - after) > least:
                return plan
            # The margins may cost more than the step gains, or its planes were too few.
            self.margins, self.radius = self.margins / 8, np.abs(plan.step).max() * SHRINK
        return None

    def _planning(self) -> Planning:
        assert self._model is not None
        slopes = np.linalg.norm(self._model.constraints[:, 1:], axis=1)
        movable = np.append(self.units[: self.rules], slopes)
        rounding = 4 * self.eps * (np.abs(self.targets) * (movable > 0) + movable)
        aims = self.targets - np.minimum(self.margins, 0.3 * self.radius * movable) - rounding
        centre = self.task.to_cube(self.here.policy)
        reach = self.radius * (self.task.space.smooth_width > 0)
        box = np.clip(-centre, -reach, 0), np.clip(1 - centre, 0, reach)
        by_row = self.here.values, self.targets, aims, self.units
        planning = Planning(self._model, *by_row, self.prices, self.hessian, box)
        planning.add([plane[:2] for plane in self._plan.planes] if self._plan else [])
        return planning
