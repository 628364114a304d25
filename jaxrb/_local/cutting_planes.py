"""One step's quadratic program, which gets the planes that its solutions turn out to need."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrb._local.planes import Choice, Linearisation
from jaxrb._local.quadratic_program import QuadraticProgram

# Rounds of adding planes, and the share of a step's gain that they may miss.
MAX_ROUNDS, ROUGHLY = 12, 0.1
# Constraints added in one round.
CONSTRAINTS_AT_ONCE = 6

# A model is taken to be at its target within this distance.
HINGE = 1e-6

# A rule and a choice of its entries; or a constraint, counted from the end, and None.
Plane = tuple[int, Choice | None]


class Plan(NamedTuple):
    """A step, and what the model expects of it."""

    step: np.ndarray
    values: np.ndarray
    """Of the risks, then of each constraint."""
    planes: list[tuple[int, Choice | None, float]]
    """Those in use, each with its multiplier."""
    multipliers: np.ndarray
    """Of the rules, then of the constraints as one, in the units of their prices."""


class Planning:
    def __init__(
        self,
        model: Linearisation,
        values: np.ndarray,
        targets: np.ndarray,
        aims: np.ndarray,
        units: np.ndarray,
        prices: np.ndarray,
        hessian: np.ndarray,
        box: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self.model, self.values, self.aims, self.units = model, values.copy(), aims, units
        self.targets, self.rules = targets, len(prices) - 1
        self.counted = [rule for rule in sorted(model.risks) if prices[rule]]
        self.prices = prices[[*self.counted, -1]]
        hessian = hessian + np.eye(len(hessian)) * (1e-8 * hessian.trace() + 1e-4)
        self.program = QuadraticProgram(hessian, self.prices, *box)
        self.planes: list[Plane] = []

    def add(self, wanted: list[Plane]) -> None:
        found = [(plane, self.model.plane(*plane)) for plane in wanted]
        if new := [plane for plane, numbers in found if numbers is not None]:
            rows = [row for row, _ in new]
            planes = np.array([numbers for _, numbers in found if numbers is not None])
            planes[:, 0] -= self.aims[rows]
            owners = [self.counted.index(row) if row >= 0 else len(self.counted) for row in rows]
            self.program.add(planes / self.units[rows, None], np.array(owners))
            self.planes += new

    def _separate(self, step: np.ndarray | None, allowed: np.ndarray) -> tuple[float, list[Plane]]:
        """The model's cost after a step, and the planes that pass their functions' `allowed`."""
        choices = [self.model.risks[rule].at_rest for rule in self.counted]
        if step is not None:
            for place, rule in enumerate(self.counted):
                self.values[rule], choices[place] = self.model.risks[rule].highest(step)
            constraints = self.model.constraints
            self.values[self.rules :] = constraints[:, 0] + constraints[:, 1:] @ step
        excess = (self.values - self.aims) / self.units
        of_constraints = excess[self.rules :]
        costs = np.array([*excess[self.counted], of_constraints.max(initial=0)])
        for place, rule in enumerate(self.counted):
            # A hinge at its target cannot go further inside, and must not waive the others' margin.
            if (
                0
                < costs[place]
                <= (self.targets[rule] - self.aims[rule]) / self.units[rule] + HINGE
            ):
                plane = self.model.plane(rule, choices[place])
                costs[place] *= plane is None or plane[1:].any()
        places = np.flatnonzero(costs[:-1] > allowed[:-1]).tolist()
        new: list[Plane] = [(self.counted[place], choices[place]) for place in places]
        if costs[-1] > max(allowed[-1], 0):
            passed = np.flatnonzero(of_constraints > allowed[-1])
            passed = passed[np.argsort(-of_constraints[passed])] - len(of_constraints)
            new += [
                (row, None)
                for row in passed[:: max(len(passed) // CONSTRAINTS_AT_ONCE, 1)].tolist()
            ]
        return float(self.prices @ np.maximum(costs, 0)), new

    def plan(self, is_late: Callable[[], bool]) -> Plan | None:
        start, new = self._separate(None, np.zeros(len(self.prices)))
        for _ in range(MAX_ROUNDS):
            self.add(new)
            if (solution := self.program.solve()) is None:
                return None
            cost, new = self._separate(solution.step, solution.excesses + 1e-9)
            hoped = self.prices @ np.maximum(solution.excesses, 0)
            if not new or cost - hoped <= ROUGHLY * (start - hoped) or is_late():
                break
        assert solution is not None
        used, totals = [], np.zeros(self.rules + 1)
        for (row, choice), weight in zip(self.planes, solution.multipliers.tolist(), strict=True):
            if weight > 0:
                used.append((row, choice, weight / self.units[row]))
                totals[max(row, -1)] += weight
        return Plan(solution.step, self.values, used, totals)
