"""Derivative-free trust-region search, on a quadratic model of each rule and each constraint.

The frame is that of Conn, Scheinberg and Vicente (2009), with an exact penalty for the limits.
A model is a Bayesian regression on the nearest evaluations. Its noise grows with the cube of their
distance, as a Taylor series' error does, so near ones are matched and far ones only guide. A batch
has steps at several radii, and geometry steps to where the models are least sure. The region
narrows across ridges. Coordinates are in the unit cube.
"""

import functools
from types import ModuleType

import numpy as np

from jaxrb._common.progress import compilations
from jaxrb._local.task import FIRST_RADIUS, MAX_RADIUS, Moves, Task
from jaxrb._problem.batch import Outcome

LAST_RADIUS, SHRINK, GROW = 1e-6, 0.86, 1.3
# A step that gains this share of what the model promised is good, or at least fair.
GOOD, FAIR = 0.6, 0.1
# With more variables, each search moves a random choice of so many.
MAX_VARIABLES = 24
# In a model: the most evaluations for each variable, and at a distance of one radius, how large
# curvature and noise are expected to be beside the slope.
POINTS_A_VARIABLE, CURVATURE, NOISE = 7, 0.5, 0.01
# How fast the region's shape follows the curvature, and the most that it is stretched.
SHAPING, MAX_STRETCH = 0.2, 1e3
# The penalty for passing a limit, and the share of its last miss by which a step aims inside it.
FIRST_PENALTY, MARGIN = 5.0, 0.3
# In radii. It covers the error of the subproblem's solver.
LEAST_MARGIN = 1e-4
# Limits in one subproblem, and candidates for a geometry step.
MAX_LIMITS, CANDIDATES = 40, 64
# In radii: the lengths of the steps in a batch, and of the geometry steps that fill it up.
REACHES, GEOMETRY_REACH = (1.0, 2.0, 0.5, 4.0, 0.25), 0.4
# A step of this share of its reach tells the models nothing.
SHORT = 0.1
# It ends after so many batches for each variable that gain less than this share of the excess.
IDLE_BATCHES, LEAST_GAIN = 2, 1e-4


def search(task: Task, workers: int) -> Moves:
    """Each batch has a policy for each worker, and two at least."""
    (start,) = yield task.starts[:1]
    if not np.isfinite(start.values).all() or not task.space.smooth_width.any():
        return
    region, size = TrustRegion(task, start), max(workers, 2)
    idle, mark = 0, np.inf
    while region.radius > LAST_RADIUS and idle < IDLE_BATCHES * (len(region.axes) + 4):
        task.count_model_step()
        try:
            # Values near the largest float overflow in the models, which then only waste steps.
            with np.errstate(all="ignore"):
                batch = region.batch(size)
        except np.linalg.LinAlgError:
            return
        if not np.isfinite(batch).all():
            return
        outcomes = yield batch
        with np.errstate(all="ignore"):
            region.update(outcomes)
        is_idle = abs(mark - region.excess) <= LEAST_GAIN * region.excess
        idle, mark = (idle + 1, mark) if is_idle else (0, region.excess)


class QuadraticModels:
    """Of all functions at once, in steps from the centre that are measured in radii."""

    def __init__(self, steps: np.ndarray, changes: np.ndarray) -> None:
        self.steps, self.changes = steps, changes
        noise = (NOISE * np.linalg.norm(steps, axis=1) ** 3) ** 2 + 1e-10
        covariance = _covariance(steps, steps)
        self._inverse = np.linalg.inv(covariance + np.diag(noise + 1e-12 * covariance.diagonal()))
        self._weights = self._inverse @ changes
        self.slopes = self._weights.T @ steps

    def values(self, step: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return _covariance(step[None], self.steps)[0] @ self._weights[:, rows]

    def gradients(self, step: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._weights[:, rows].T @ (
            self.steps * (1 + CURVATURE**2 * self.steps @ step)[:, None]
        )

    def deviations(self, steps: np.ndarray) -> np.ndarray:
        """The standard deviation of a prediction, beside that of a slope."""
        shared, squares = _covariance(steps, self.steps), (steps**2).sum(axis=1)
        known = ((shared @ self._inverse) * shared).sum(axis=1)
        return np.sqrt(np.maximum(squares + CURVATURE**2 / 2 * squares**2 - known, 0))

    def least_known(self) -> np.ndarray:
        """The direction in which the slope is least sure."""
        return np.linalg.eigh(self.steps.T @ self._inverse @ self.steps)[1][:, 0]

    def curvature(self, row: int) -> np.ndarray:
        return CURVATURE**2 * (self.steps.T * self._weights[:, row]) @ self.steps

    def conditioned_on(self, step: np.ndarray) -> "QuadraticModels":
        """As if this step had been evaluated, and had come out as predicted."""
        return QuadraticModels(
            np.vstack([self.steps, step]), np.vstack([self.changes, self.values(step)])
        )


def _covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    products = first @ second.T
    return products + CURVATURE**2 / 2 * products**2


class TrustRegion:
    """The centre, the radius and the evaluations so far. Rows are the rules, then constraints."""

    def __init__(self, task: Task, start: Outcome) -> None:
        self.task, self.start, self.radius = task, start, FIRST_RADIUS
        free = np.flatnonzero(task.space.smooth_width > 0)
        self.axes = np.sort(task.rng.permutation(free)[:MAX_VARIABLES])
        self.targets, weights = task.scalarisation.with_constraints(len(start.constraints))
        self.limits = np.flatnonzero(np.isinf(weights))
        self.objective = int(np.argmax(weights == 1))
        self.points, self.values = np.empty((0, len(self.axes))), np.empty((0, len(self.targets)))
        self.scales, self.margins = np.ones(len(self.targets)), np.zeros(len(self.targets))
        self.centre, self.penalty = 0, FIRST_PENALTY
        self._predictions: list[tuple[np.ndarray, np.ndarray]] = []
        # The region is the centre plus `radius * shape` times the unit ball.
        self.shape, self._is_informed = np.eye(len(self.axes)), False
        self._add([start])
        if len(self.axes) == len(free):
            known = task.neighbours(start.policy, POINTS_A_VARIABLE * len(free))
            moves = [x.policy != start.policy for x in known]
            pairs = zip(known, moves, strict=True)
            self._add(
                [x for x, move in pairs if move.any() and not move[task.space.integers].any()]
            )
        if task.is_polishing and len(self.points) > len(free) + 1:
            # What there is to gain lies between the policies that have been tried.
            distances = np.sort(np.linalg.norm(self.points - self.points[0], axis=1))
            self.radius = float(np.clip(distances[len(free)], 100 * LAST_RADIUS, FIRST_RADIUS))

    def _add(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            if np.isfinite(outcome.values).all():
                self.points = np.vstack([self.points, self.task.to_cube(outcome.policy)[self.axes]])
                self.values = np.vstack([self.values, outcome.values])

    def _models(self) -> QuadraticModels:
        offsets = (self.points - self.points[self.centre]) / self.radius
        steps = np.linalg.solve(self.shape, offsets.T).T
        lengths = np.linalg.norm(steps, axis=1)
        # Points that crowd around the centre must not displace those that were placed for it.
        near = np.lexsort([-np.arange(len(steps)), np.maximum(lengths, 1.5)])
        near = near[: POINTS_A_VARIABLE * len(self.axes) + 1]
        near = near[(lengths[near] > 0) & (lengths[near] < 100)]
        return QuadraticModels(steps[near], self.values[near] - self.values[self.centre])

    @property
    def excess(self) -> float:
        return abs(self.values[self.centre, self.objective] - self.targets[self.objective])

    @property
    def _is_outside(self) -> bool:
        return bool((self.values[self.centre] > self.targets)[self.limits].any())

    def _point(self, steps: np.ndarray) -> np.ndarray:
        return self.points[self.centre] + self.radius * steps @ self.shape.T

    def _inside(self, steps: np.ndarray) -> np.ndarray:
        offsets = (np.clip(self._point(steps), 0, 1) - self.points[self.centre]) / self.radius
        return np.linalg.solve(self.shape, offsets.T).T

    def batch(self, size: int) -> np.ndarray:
        models, self._predictions = self._models(), []
        steps: list[np.ndarray] = []
        self._is_informed = len(models.steps) >= len(self.axes)
        if self._is_informed:
            slopes = np.linalg.norm(models.slopes, axis=1)
            distances = np.abs(self.values[self.centre] - self.targets)
            scales = np.maximum(slopes, 1e-3 * self.radius * distances)
            self.scales = np.where(scales > 0, scales, 1.0)
            for reach in REACHES[: (size + 1) // 2]:
                step = self._trial_step(models, reach)
                others = steps if self._is_worth_trying(models, step) else [0 * step, *steps]
                if all(np.linalg.norm(step - other) > SHORT * reach for other in others):
                    steps.append(step)
                    self._predictions.append((step, self.values[self.centre] + models.values(step)))
        curvature = models.curvature(self.objective) / self.scales[self.objective]
        for step in steps:
            models = models.conditioned_on(step)
        while len(steps) < size:
            steps.append(self._geometry_step(models))
            models = models.conditioned_on(steps[-1])
        policies = np.tile(self.task.to_cube(self.start.policy), (size, 1))
        policies[:, self.axes] = self._point(np.array(steps))
        self._reshape(curvature * self._is_informed)
        return self.task.from_cube(policies)

    def _is_worth_trying(self, models: QuadraticModels, step: np.ndarray) -> bool:
        """However short it is."""
        return self._is_outside or -models.values(step)[self.objective] > LEAST_GAIN * self.excess

    def _reshape(self, curvature: np.ndarray) -> None:
        """Narrow the region where the objective bends, as across a ridge, and keep its volume."""
        bends, directions = np.linalg.eigh(curvature)
        logarithms = -SHAPING * np.log(CURVATURE + np.abs(bends))
        shape = self.shape @ directions * np.exp(logarithms - logarithms.mean())
        if np.linalg.cond(shape) < MAX_STRETCH:
            self.shape = shape

    def _geometry_step(self, models: QuadraticModels) -> np.ndarray:
        directions = self.task.rng.standard_normal((CANDIDATES, len(self.axes)))
        directions[:2] = models.least_known() * np.array([[1], [-1]])
        steps = self._inside(
            GEOMETRY_REACH * directions / np.linalg.norm(directions, axis=1)[:, None]
        )
        return steps[models.deviations(steps).argmax()]

    def _trial_step(self, models: QuadraticModels, reach: float) -> np.ndarray:
        """Minimise the objective plus the penalised largest excess, which is the last variable."""
        excess = (self.values[self.centre] - self.targets + self.margins) / self.scales
        excess += LEAST_MARGIN
        rows = self.limits[np.argsort(-excess[self.limits])[:MAX_LIMITS]]
        rows = np.append(self.objective, rows[excess[rows] > -4 * reach])
        scales, size, centre = self.scales[rows], len(self.axes), self.points[self.centre]
        faces = np.vstack([self.shape, -self.shape])
        distances = np.append(centre, 1 - centre) / self.radius

        def functions(z: np.ndarray) -> np.ndarray:
            return models.values(z[:-1], rows) / scales

        def slopes(z: np.ndarray) -> np.ndarray:
            return models.gradients(z[:-1], rows) / scales[:, None]

        def slacks(z: np.ndarray) -> np.ndarray:
            limits, ball = z[-1] - excess[rows[1:]] - functions(z)[1:], reach**2 - z[:-1] @ z[:-1]
            return np.concatenate([limits, distances + faces @ z[:-1], [ball]])

        def slack_slopes(z: np.ndarray) -> np.ndarray:
            of_step = np.vstack([-slopes(z)[1:], faces, -2 * z[:-1]])
            return np.column_stack([of_step, np.arange(len(of_step)) < len(rows) - 1])

        found = _optimize().minimize(
            lambda z: functions(z)[0] + self.penalty * z[-1],
            np.append(np.zeros(size), excess[rows[1:]].max(initial=0)),
            jac=lambda z: np.append(slopes(z)[0], self.penalty),
            bounds=[(None, None)] * size + [(0, None)],
            constraints={"type": "ineq", "fun": slacks, "jac": slack_slopes},
            method="SLSQP",
            options={"maxiter": 20, "ftol": 1e-3},
        )
        step = np.nan_to_num(found.x[:-1])
        return self._inside(step / max(np.linalg.norm(step) / reach, 1))

    def _merits(self, values: np.ndarray) -> np.ndarray:
        excess = (values - self.targets) / self.scales
        return excess[..., self.objective] + self.penalty * excess[..., self.limits].max(
            -1, initial=0
        )

    def update(self, outcomes: list[Outcome]) -> None:
        before = self._merits(self.values[self.centre])
        self._add(outcomes)
        is_finite = all(np.isfinite(outcome.values).all() for outcome in outcomes)
        factor = SHRINK if self._is_informed or not is_finite else 1.0
        for (step, expected), outcome in zip(self._predictions, outcomes, strict=False):
            promised = before - self._merits(expected)
            gained = before - self._merits(outcome.values)
            if gained > FAIR * promised > 0:
                is_good = gained > GOOD * promised and np.linalg.norm(step) > 0.9
                factor = max(factor, GROW if is_good else 1)
        if self._predictions and np.isfinite(outcomes[0].values).all():
            misses = np.abs(outcomes[0].values - self._predictions[0][1])
            self.margins = MARGIN * np.minimum(misses, 0.2 * self.scales) * min(factor, 1) ** 2
        if len(self.points) > len(self.axes) + 1:
            self.centre = int(self._merits(self.values).argmin())
        if self._is_informed and all(
            np.linalg.norm(step) <= SHORT for step, _ in self._predictions
        ):
            self.penalty = min(self.penalty * (1 + self._is_outside), 1e6)
        self.radius = min(self.radius * factor, MAX_RADIUS)


@functools.cache
def _optimize() -> ModuleType:
    """SciPy's, which takes too long to import for a process that may not need it."""
    with compilations.timed("loading SciPy"):
        import scipy.optimize
    return scipy.optimize
