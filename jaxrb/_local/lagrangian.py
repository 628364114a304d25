"""The augmented Lagrangian for inequalities (Rockafellar, 1973), at one reverse pass a point.

    merit = objective + sum(max(0, multiplier + penalty * excess)^2 / (2 * penalty))

Each function is measured in lengths of its gradient, and coordinates are in the unit cube.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb._common.types import Point
from jaxrb._local.task import Task
from jaxrb._problem.simulator import compat
from jaxrb._problem.simulator.derivatives import finding_derivatives, has_reverse_mode
from jaxrb._problem.simulator.kernel import Compiling, Kernel
from jaxrb._problem.simulator.model import Model
from jaxrb._problem.simulator.oracle import JaxOracle
from jaxrb._problem.space import PolicySpace

FIRST_PENALTY = 10.0


class WeightedGradient:
    """The risks and the constraints at a policy, and the gradient of their weighted sum."""

    def __init__(self, oracle: JaxOracle, space: PolicySpace) -> None:
        model, self.oracle, self.space = oracle.for_gradients, oracle, space
        self.rows = len(oracle.rules) + model.constraint_count
        self._kernel = Kernel(_gradient, model, oracle.x64, "the gradients", compat.SOONER)
        self._is_started = False

    def start_compiling(self, everything: bool) -> list[Compiling]:
        with finding_derivatives():
            return [
                self._kernel.start_compiling(
                    *self._arguments(self.space.lower, np.zeros((3, self.rows)))
                )
            ]

    def __call__(
        self, policy: Point, coefficients: Float[np.ndarray, "3 rows"]
    ) -> tuple[Float[np.ndarray, " rows"], Point]:
        """A row's weight is `max(0, multiplier + penalty * (value - target))`, in that order."""
        if not self._is_started:
            self.start_compiling(everything=True)
            self._is_started = True
        values, gradient = self._kernel(*self._arguments(policy, coefficients))
        slope = np.where(np.isfinite(gradient), gradient, 0) * self.space.smooth_width
        return values.astype(float), slope

    def gradients(self, policy: Point, rules: tuple[int, ...]) -> Float[np.ndarray, "rules d"]:
        coefficients = np.zeros((len(rules), 3, self.rows))
        coefficients[np.arange(len(rules)), 0, rules] = 1
        found = np.array([self._kernel(*self._arguments(policy, x))[1] for x in coefficients])
        # In a reverse pass, what is not finite in one rule spreads to the others.
        return found if np.isfinite(found).all() else self.oracle.gradients(policy[None], rules)[0]

    def _arguments(self, *arrays: np.ndarray) -> list[np.ndarray]:
        return [array.astype(self.space.dtype) for array in arrays]


def _gradient(model: Model, policy: Array, coefficients: Array) -> tuple[Array, Array]:
    multiplier, penalty, target = coefficients

    def total(x: Array) -> tuple[Array, Array]:
        risks = model.risks(x[None], range(len(model.measures)))[0]
        values = jnp.concatenate([risks, model.constraint_values(x[None])[0]])
        weights = jax.lax.stop_gradient(jnp.maximum(multiplier + penalty * (values - target), 0))
        return weights @ values, values

    if has_reverse_mode(model):
        return jax.grad(total, has_aux=True)(policy)[::-1]
    return jax.jacfwd(total, has_aux=True)(policy)[::-1]


class Lagrangian:
    """Its rows are the rules, then the constraints. It remembers the best point that it sees."""

    def __init__(self, task: Task, gradient: WeightedGradient) -> None:
        self.task, self.gradient, self.rules = task, gradient, len(task.scalarisation.targets)
        self.targets, weights = task.scalarisation.with_constraints(gradient.rows - self.rules)
        self.is_limit, self.objective = np.isinf(weights), int(np.argmax(weights == 1))
        self.multipliers, self.penalty = np.zeros(gradient.rows), FIRST_PENALTY
        # How far inside the limits it aims.
        self.margin = 0.0
        # A row has no scale until it has mattered, since it may be flat elsewhere.
        self.scales, self._is_measured = np.ones(gradient.rows), np.zeros(gradient.rows, bool)
        self.values = np.full(gradient.rows, np.nan)
        self._wanted, self._limits = self.objective, self.is_limit
        self.best = np.inf
        self.best_point: np.ndarray | None = None

    @property
    def is_satisfied(self) -> bool:
        return self.best <= self.targets[self._wanted]

    def descend_on_last_rule(self) -> None:
        """Descend on the last rule, with all others as limits. The best point is judged as before.

        A rule that is flat where it is violated may well fall when the lower ones do.
        """
        self.objective = self.rules - 1
        self.is_limit = np.arange(len(self.targets)) != self.objective
        self._is_measured[:] = False

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        policy = self.task.from_cube(point)
        self.values, slope = self._differentiate(policy, self._coefficients())
        if not np.isfinite(self.values).all():
            return np.inf, slope
        is_admissible = (self.values <= self.targets)[self._limits].all()
        if is_admissible and self.values[self._wanted] < self.best:
            self.best, self.best_point = self.values[self._wanted], point
        if self._measure(policy):
            slope = self._differentiate(policy, self._coefficients())[1]
        return self.merit(self.values), slope

    def merit(self, values: np.ndarray) -> float:
        objective = values[self.objective] / self.scales[self.objective]
        updated = self.updated_multipliers(values)
        return float(objective + updated @ updated / (2 * self.penalty))

    def updated_multipliers(self, values: np.ndarray) -> np.ndarray:
        excess = (values - self.targets) / self.scales + self.margin
        return np.maximum(self.multipliers + self.penalty * excess, 0) * self._is_penalised

    def violation(self, values: np.ndarray) -> float:
        """How far the worst limit is passed."""
        return float(((values - self.targets) / self.scales)[self.is_limit].max(initial=-np.inf))

    @property
    def _is_penalised(self) -> np.ndarray:
        return self.is_limit & self._is_measured

    def _coefficients(self) -> np.ndarray:
        multiplier = self.multipliers / self.scales
        multiplier[self.objective] = 1 / self.scales[self.objective]
        penalty = self._is_penalised * self.penalty / self.scales**2
        return np.stack([multiplier, penalty, self.targets - self.margin * self.scales])

    def _measure(self, policy: np.ndarray) -> bool:
        """Find the scales of rows that have come to matter. All constraints share one."""
        excess = np.where(self._is_measured, -np.inf, self.values - self.targets)
        rows = np.flatnonzero(((excess > 0) & self.is_limit)[: self.rules]).tolist()
        if not self._is_measured[self.objective]:
            rows.append(self.objective)
        if (excess[self.rules :] > 0).any():
            rows.append(self.rules + int(excess[self.rules :].argmax()))
        for row in rows:
            coefficients = np.zeros((3, len(excess)))
            group = row if row < self.rules else slice(self.rules, None)
            coefficients[0, row] = 1
            slope = np.linalg.norm(self._differentiate(policy, coefficients)[1])
            # What is flat here gets the slope that would take it to its target across the cube.
            scale = max(slope, 1e-3 * excess[row]) if slope else excess[row]
            self.scales[group], self._is_measured[group] = max(scale, 1e-12), True
        return bool(rows)

    def _differentiate(
        self, policy: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        with self.task.differentiating():
            return self.gradient(policy, coefficients)
