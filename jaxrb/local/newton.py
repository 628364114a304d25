"""Sequential quadratic programming over the pieces of the risks, in a trust region.

Each function, be it a risk or the largest constraint, has a target and a price for passing it.
A step minimises the priced excesses of their piecewise linear models, plus a quadratic term that
BFGS learns from the pieces in use. It aims inside each target by as much as the last step missed,
so that most policies on the way are admissible. Coordinates are scaled to the unit cube.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxrb.local.linearising import Choice, Linearisation
from jaxrb.local.subproblem import Subproblem

# The price of passing a limit, against 1 for the rule that is being improved.
FIRST_PRICE, LEAST_PRICE, MAX_PRICE = 3.0, 0.3, 1e4
# A step is taken if it gains this share of what the model promised, and may grow if it is GOOD.
ACCEPTABLE, GOOD = 0.02, 0.5
SHRINK, GROW, MAX_RADIUS, LAST_RADIUS = 0.35, 2.0, 0.5, 1e-6
# Rounds of adding planes to one subproblem, and the share of a step's gain that they may miss.
MAX_ROUNDS, ROUGHLY = 12, 0.1
# Subproblems for one step, each with higher prices or a smaller radius.
ATTEMPTS = 5
# The least share of its curvature that the model keeps in one step.
FORGETTING = 0.4
# A limit is nearly met within this distance.
NEARLY = 0.02
# Constraints added in one round.
CONSTRAINTS_AT_ONCE = 6
# The margin is this multiple of the last miss. Before any, it is this share of the excess.
MARGIN, FIRST_MARGIN = 1.5, 0.3


class Goal(NamedTuple):
    """By rule."""

    targets: np.ndarray
    weights: np.ndarray
    """Infinite for a limit, and zero for a rule that does not count."""


class Plan(NamedTuple):
    """A step, and what the model expects of it."""

    step: np.ndarray
    values: np.ndarray
    """Of the risks, then of each constraint."""
    planes: list[tuple[int, Choice | int, float]]
    """Those in use: the function, the choice or the constraint, and the multiplier of the plane."""
    multipliers: np.ndarray
    """By function, in the units of its price."""


class Walker:
    """One start. Linearise the problem at `trial`, and hand that to `advance`, again and again."""

    def __init__(self, start: np.ndarray, radius: float, is_fixed: np.ndarray, eps: float) -> None:
        self.centre = self.trial = start
        self.radius, self.eps, self._free = radius, eps, ~is_fixed
        self.here: Linearisation | None = None
        self._plan: Plan | None = None
        self._hessian, self._is_learned = np.eye(len(start)) * 0.1 / radius, False
        self._prices = np.empty(0)
        # Of the risks, then of each constraint. A unit is the length of a gradient.
        self.values = self._units = self._margins = np.empty(0)

    def advance(self, there: Linearisation, goal: Goal) -> bool:
        """Judge the trial, and choose the next. False once there is nothing more to gain."""
        values = np.append([risk.value for risk in there.risks], there.constraints[:, 0])
        if self.here is None:
            if not np.isfinite(values).all():
                return False
            self._begin(there, values, goal)
        else:
            self._judge(there, values, goal)
        self._plan = self._planned(goal)
        if self._plan is not None:
            self.trial = self.centre + self._plan.step
        return self._plan is not None

    def afresh(self, radius: float) -> "Walker":
        """A new start at this one's centre, for another goal."""
        return Walker(self.centre, radius, ~self._free, self.eps)

    def distance(self, goal: Goal) -> tuple[bool, float]:
        """For ranking starts: whether it is far outside a limit, and the goal's weighted excess."""
        if self.here is None:
            return True, np.inf
        limits, excesses = (
            np.append(np.isinf(goal.weights), True),
            self._excesses(self.values, goal),
        )
        return bool(excesses[limits].max() > NEARLY), float(
            np.where(limits[:-1], 0, goal.weights) @ self.values[: len(goal.weights)]
        )

    def _begin(self, there: Linearisation, values: np.ndarray, goal: Goal) -> None:
        self.here, self.values, still = there, values, np.zeros(len(self.centre))
        self._prices = np.full(len(there.risks) + 1, FIRST_PRICE)
        planes = [risk.plane(risk.highest(still)[1]) for risk in there.risks]
        self._units = np.linalg.norm(np.vstack([*planes, there.constraints])[:, 1:], axis=1)
        excess = values - self._targets(goal)
        self._margins = FIRST_MARGIN * np.clip(excess, 0, self._units * self.radius)
        # What is flat here gets the slope that would take it to its target across the cube.
        self._units = np.maximum(self._units, np.maximum(1e-2 * np.abs(excess), 1e-30))
        self._units = np.where(self._units > 1e-30, self._units, 1.0)

    def _judge(self, there: Linearisation, values: np.ndarray, goal: Goal) -> None:
        plan = self._plan
        assert plan is not None
        length = np.abs(plan.step).max()
        if not np.isfinite(values).all():
            self.radius = SHRINK * length
            return
        self._learn(there, plan)
        before = self._merit(self.values, goal)
        promised, gained = (
            before - self._merit(plan.values, goal),
            before - self._merit(values, goal),
        )
        misses = np.maximum(values - plan.values, 0)
        if gained > ACCEPTABLE * max(promised, 0):
            self.centre, self.here, self.values = self.trial, there, values
            grown = GROW * length if gained > GOOD * promised else 0
            self.radius, self._margins = min(max(self.radius, grown), MAX_RADIUS), MARGIN * misses
        else:
            self.radius, self._margins = SHRINK * length, MARGIN * SHRINK**2 * misses

    def _learn(self, there: Linearisation, plan: Plan) -> None:
        """Powell's damped BFGS update, with the change of the Lagrangian's gradient."""
        assert self.here is not None
        change, step = np.zeros(len(plan.step)), plan.step
        for function, choice, multiplier in plan.planes:
            before, after = (_plane(x, function, choice)[1:] for x in (self.here, there))
            change += multiplier * (after - before)
        pushed = self._hessian @ step
        expected, found = step @ pushed, step @ change
        # Too much curvature would only be unlearned one direction at a time, so all of it shrinks.
        factor = np.clip(found / expected, FORGETTING, 1 if self._is_learned else 1e3)
        self._hessian, pushed, expected = factor * self._hessian, factor * pushed, factor * expected
        self._is_learned = True
        if found < 0.2 * expected:
            share = 0.8 * expected / (expected - found)
            change, found = share * change + (1 - share) * pushed, 0.2 * expected
        self._hessian += np.outer(change, change) / found - np.outer(pushed, pushed) / expected

    def _targets(self, goal: Goal) -> np.ndarray:
        return np.append(goal.targets, np.zeros(len(self.values) - len(goal.targets)))

    def _priced(self, goal: Goal) -> np.ndarray:
        """The prices of the rules, then of the constraints as one."""
        weights = np.append(goal.weights, np.inf)
        return np.where(np.isinf(weights), self._prices, weights)

    def _excesses(self, values: np.ndarray, goal: Goal) -> np.ndarray:
        excess, rules = (
            np.maximum((values - self._targets(goal)) / self._units, 0),
            len(goal.targets),
        )
        return np.append(excess[:rules], excess[rules:].max(initial=0))

    def _merit(self, values: np.ndarray, goal: Goal) -> float:
        return float(self._priced(goal) @ self._excesses(values, goal))

    def _planned(self, goal: Goal) -> Plan | None:
        """A step that the model expects to gain from, if there is one."""
        limits = np.append(np.isinf(goal.weights), True)
        for attempt in range(ATTEMPTS):
            planning = _Planning(self, goal)
            plan = planning.plan() if self.radius > LAST_RADIUS else None
            if plan is None:
                return None
            before, after = (self._excesses(x, goal) for x in (self.values, plan.values))
            # A limit has to gain a good share of what the trust region allows.
            lags = limits & (
                after > np.maximum(0.5 * before, before - 0.2 * self.radius) + self.eps
            )
            lags &= plan.multipliers > 0.9 * self._prices
            if lags.any() and attempt < 2 and self._prices[lags].min() < MAX_PRICE:
                self._prices[lags] *= 4
                continue
            is_met = limits & (after <= 0)
            fair = np.maximum(2 * plan.multipliers, np.maximum(self._prices / 3, LEAST_PRICE))
            self._prices = np.where(is_met, np.minimum(fair, MAX_PRICE), self._prices)
            rounding = self.eps * np.abs(self.values / self._units)[: len(goal.weights)]
            prices = self._priced(goal)
            least = 0 if before[limits].any() else 2 * (prices * ~limits)[:-1] @ rounding
            if prices @ (before - after) > least:
                return plan
            # The margins may cost more than the step gains, or its planes were too few.
            self._margins, self.radius = self._margins / 8, np.abs(plan.step).max() * SHRINK
        return None


def _plane(at: Linearisation, function: int, choice: Choice | int) -> np.ndarray:
    return (
        at.risks[function].plane(choice) if isinstance(choice, Choice) else at.constraints[choice]
    )


class _Planning:
    """One subproblem, which gets the planes that its solutions turn out to need."""

    def __init__(self, walker: Walker, goal: Goal) -> None:
        assert walker.here is not None
        self.here, self.units, self.rules = walker.here, walker._units, len(goal.targets)
        prices, targets = walker._priced(goal), walker._targets(goal)
        self.counted = np.flatnonzero(prices)
        self.prices = prices[self.counted]
        slopes = np.linalg.norm(self.here.constraints[:, 1:], axis=1)
        movable = np.append(self.units[: self.rules], slopes)
        rounding = 4 * walker.eps * (np.abs(targets) * (movable > 0) + movable)
        self.aims = targets - np.minimum(walker._margins, 0.3 * walker.radius * movable) - rounding
        reach = walker.radius * walker._free
        low, high = np.maximum(-walker.centre, -reach), np.minimum(1 - walker.centre, reach)
        hessian = walker._hessian + np.eye(len(low)) * (1e-8 * walker._hessian.trace() + 1e-4)
        self.program = Subproblem(hessian, self.prices, np.minimum(low, 0), np.maximum(high, 0))
        self.planes: list[tuple[int, Choice | int]] = []
        self.values = walker.values.copy()
        self._add([plane[:2] for plane in walker._plan.planes] if walker._plan else [])

    def _row(self, function: int, choice: Choice | int) -> int:
        return function if isinstance(choice, Choice) else function + choice

    def _add(self, new: list[tuple[int, Choice | int]]) -> None:
        if new := [plane for plane in new if plane[0] in self.counted]:
            rows = [self._row(*plane) for plane in new]
            planes = np.array([_plane(self.here, *plane) for plane in new])
            planes[:, 0] -= self.aims[rows]
            owners = np.searchsorted(self.counted, [function for function, _ in new])
            self.program.add(planes / self.units[rows, None], owners)
            self.planes += new

    def _separate(self, step: np.ndarray, allowed: np.ndarray) -> tuple[float, list]:
        """The model's cost after a step, and the planes that pass their functions' `allowed`."""
        new: list[tuple[int, Choice | int]] = []
        choices = {}
        for rule in self.counted[:-1].tolist():
            self.values[rule], choices[rule] = self.here.risks[rule].highest(step)
        self.values[self.rules :] = self.here.constraints @ np.append(1, step)
        excess = (self.values - self.aims) / self.units
        new += [
            pair
            for pair, most in zip(choices.items(), allowed, strict=False)
            if excess[pair[0]] > most
        ]
        passed = np.flatnonzero(excess[self.rules :] > allowed[-1])
        passed = passed[np.argsort(-excess[self.rules + passed])]
        spaced = passed[:: max(len(passed) // CONSTRAINTS_AT_ONCE, 1)]
        new += [(self.rules, constraint) for constraint in spaced.tolist()]
        costs = np.append(excess[self.counted[:-1]], excess[self.rules :].max(initial=0))
        return float(self.prices @ np.maximum(costs, 0)), new

    def plan(self) -> Plan | None:
        start, new = self._separate(np.zeros(len(self.program.low)), np.zeros(len(self.counted)))
        for number in itertools.count(1):
            self._add(new)
            if (solution := self.program.solve()) is None:
                return None
            cost, new = self._separate(solution.step, solution.excesses + 1e-9)
            hoped = self.prices @ np.maximum(solution.excesses, 0)
            if not new or cost - hoped <= ROUGHLY * (start - hoped) or number == MAX_ROUNDS:
                break
        assert solution is not None
        pairs = zip(self.planes, solution.multipliers.tolist(), strict=True)
        used = [
            (*plane, weight / self.units[self._row(*plane)])
            for plane, weight in pairs
            if weight > 0
        ]
        owners = np.array([function for function, _ in self.planes], int)
        totals = np.bincount(owners, solution.multipliers, self.rules + 1)
        return Plan(solution.step, self.values, used, totals)
