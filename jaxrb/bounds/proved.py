"""Proved bounds over boxes, on the host: enclosures joined by linear programs."""

from typing import Any, NamedTuple

import numpy as np

from jaxrb.bounds import linear
from jaxrb.bounds.enclosure.forms import UnsupportedOperation
from jaxrb.bounds.enclosure.risks import Enclosure, Measure, enclose_constraints, enclose_risk
from jaxrb.bounds.linear import Rows
from jaxrb.checks import InputError
from jaxrb.measures import RiskMeasure, VaR
from jaxrb.oracle.batched import batch_sizes
from jaxrb.oracle.kernel import Kernel
from jaxrb.problem import Problem
from jaxrb.space import round_down, round_up

# Stands for the constraints where a rule's index is expected.
CONSTRAINTS = -1
# Numbers per intermediate value in one batch, counting boxes, scenarios and symbols.
BATCH_ELEMENTS = 2**14


class Prover:
    """Encloses a problem's risks and constraints. Nothing is compiled before it is needed."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.oracle = problem, problem.simulator('bounds="proved"')
        self._kernels: dict[tuple[int, bool], Kernel] = {}
        self._obstacles: dict[int, str | None] = {}

    @classmethod
    def of(cls, problem: Problem) -> "Prover":
        if cls not in problem.memo:
            problem.memo[cls] = cls(problem)
        return problem.memo[cls]

    def obstacle(self, rule: int) -> str | None:
        """The name of an operation that prevents a proof, if there is one."""
        if rule not in self._obstacles:
            boxes = np.zeros((self._sizes(rule, False)[0], 5, self.problem.space.size))
            try:
                self._kernel(rule, False).traced(boxes.astype(self.oracle.dtype))
                self._obstacles[rule] = None
            except UnsupportedOperation as error:
                self._obstacles[rule] = str(error)
        return self._obstacles[rule]

    def require(self, rules: list[int]) -> None:
        for rule in rules:
            if operation := self.obstacle(rule):
                names = self.problem.rulebook.names
                where = (
                    "the constraints use" if rule == CONSTRAINTS else f"rule {names[rule]!r} uses"
                )
                raise InputError(
                    f"cannot prove bounds: {where} an unsupported operation: {operation}; "
                    'bounds="auto" falls back to Lipschitz bounds there'
                )

    def pack(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Boxes in the working precision, rounded outwards, as `enclose_risk` takes them."""
        dtype = self.oracle.dtype
        lo, hi = round_down(lower, dtype), round_up(upper, dtype)
        middle = (lower / 2 + upper / 2).astype(dtype)
        # The device reads subnormal numbers as zero.
        normal = np.finfo(dtype).tiny
        lo = np.where(np.abs(lo) < normal, np.where(lo < 0, -normal, 0), lo)
        hi = np.where(np.abs(hi) < normal, np.where(hi > 0, normal, 0), hi)
        middle = np.where(np.abs(middle) < normal, 0, middle)
        radius = np.maximum(hi.astype(float) - middle, middle - lo.astype(float))
        radius = np.where(radius > 0, np.maximum(radius, normal), 0)
        return np.stack([lo, hi, middle, round_up(radius * (1 + 1e-15), dtype), middle], axis=1)

    def enclose(self, rule: int, boxes: np.ndarray, two_sided: bool = False) -> Enclosure:
        found = self._kernel(rule, two_sided).map(self._sizes(rule, two_sided), boxes)
        return Enclosure(*(part.astype(float) for part in found))

    def _measure(self, rule: int) -> Measure:
        risk, traced = self.problem.rulebook.rules[rule].risk, self.oracle.simulation.measures[rule]
        if not isinstance(risk, RiskMeasure):
            return Measure(False, None)
        weights = traced.dual_weights if traced else None
        packed = None if weights is None else weights.tobytes()
        return Measure(True, packed, selects=type(risk) is VaR)

    def _kernel(self, rule: int, two_sided: bool) -> Kernel:
        if (rule, two_sided) not in self._kernels:
            model, x64 = self.oracle.model, self.oracle.x64
            if rule == CONSTRAINTS:
                kernel = Kernel(enclose_constraints, model, x64)
            else:
                options = {"measure": self._measure(rule), "two_sided": two_sided}
                kernel = Kernel(enclose_risk, model, x64, rule=rule, **options)
            self._kernels[rule, two_sided] = kernel
        return self._kernels[rule, two_sided]

    def _sizes(self, rule: int, two_sided: bool) -> list[int]:
        model, scenarios = self.oracle.model, 1
        if rule != CONSTRAINTS and model.is_sampled(rule):
            weights = self._measure(rule).dual_weights
            whole = two_sided or weights is None
            scenarios = model.scenario_count if whole else len(weights or b"") // 8
        # One size only, since an enclosure takes seconds to compile.
        return [min(batch_sizes(BATCH_ELEMENTS // (scenarios * self.problem.space.size))[-1], 64)]


class Verdict(NamedTuple):
    """What is proved of each box of a batch."""

    lower: np.ndarray
    upper: np.ndarray
    """The box, shrunk to the part that can hold a competitive policy."""
    low: np.ndarray
    """A lower bound of the level's risk on competitive policies; infinite if there are none."""
    high: np.ndarray


class Relaxation:
    """The linear relaxation of one level on a batch of boxes, tightened a function at a time."""

    def __init__(
        self,
        prover: Prover,
        lower: np.ndarray,
        upper: np.ndarray,
        cutoff: float,
        guesses: np.ndarray | None = None,
    ) -> None:
        """`guesses` are policies near which each box's minimum is expected. They only guide."""
        self.prover, self.lower, self.upper, self.cutoff = prover, lower, upper, cutoff
        self.boxes = prover.pack(lower, upper)
        if guesses is not None:
            self.boxes[:, 4] = np.clip(guesses, lower, upper)
        count, size = lower.shape
        self.low, self.high = np.full(count, -np.inf), np.full(count, np.inf)
        # Of each risk, then of the largest constraint, whatever the other functions are.
        self.floors = np.full((count, len(prover.problem.rulebook) + 1), -np.inf)
        self.objective = Rows(np.full((count, 1), -np.inf), np.zeros((count, 1, size)))
        self.limits = Rows(np.empty((count, 0)), np.empty((count, 0, size)))
        self.blend = Rows(self.objective.offsets.copy(), self.objective.slopes.copy())
        self.xi = np.zeros((count, size))

    @property
    def open(self) -> np.ndarray:
        """Which boxes may still hold a competitive policy."""
        return (self.low <= self.cutoff) & (self.low < np.inf)

    @property
    def points(self) -> np.ndarray:
        return np.clip(self.boxes[:, 2] + self.boxes[:, 3] * self.xi, self.lower, self.upper)

    def minimise(self, rule: int, two_sided: bool) -> None:
        found = self.prover.enclose(rule, self.boxes, two_sided)
        self.low, self.high = np.maximum(self.low, found.low), found.high
        self.floors[:, rule] = found.low
        self.objective = Rows(found.offsets, found.slopes)

    def restrict(self, rule: int, ceiling: float, wanted: np.ndarray) -> None:
        """Require `rule <= ceiling` in the wanted boxes."""
        chosen = np.flatnonzero(wanted & self.open)
        if not len(chosen):
            return
        boxes = self.boxes[chosen]
        boxes[:, 4] = self.points[chosen]
        found = self.prover.enclose(rule, boxes)
        self.floors[chosen, rule] = found.low
        self.low[chosen[found.low > ceiling]] = np.inf
        offsets = np.full((len(wanted), found.offsets.shape[1]), -np.inf)
        slopes = np.zeros((len(wanted), *found.slopes.shape[1:]))
        offsets[chosen], slopes[chosen] = found.offsets, found.slopes
        self.limits = linear.joined(self.limits, Rows(offsets, slopes).shifted(ceiling))

    def solve(self, wanted: np.ndarray) -> None:
        chosen = np.flatnonzero(wanted & self.open)
        if not len(chosen):
            return
        solution = linear.minimise(self.objective.take(chosen), self.limits.take(chosen))
        self.low[chosen] = np.maximum(self.low[chosen], solution.bound)
        self.xi[chosen] = solution.point
        self.blend.offsets[chosen], self.blend.slopes[chosen] = solution.blend

    def verdict(self) -> Verdict:
        chosen = np.flatnonzero(self.open)
        rows = self.limits.take(chosen)
        if self.cutoff < np.inf:
            below = linear.joined(self.objective.take(chosen), self.blend.take(chosen))
            rows = linear.joined(rows, below.shifted(self.cutoff))
        start, end = linear.contract(rows)
        middle, radius = (self.boxes[chosen, i].astype(float) for i in (2, 3))
        rounding = 4e-16 * (np.abs(middle) + radius)
        lower, upper, low = self.lower.copy(), self.upper.copy(), np.full_like(self.low, np.inf)
        lower[chosen] = np.maximum(lower[chosen], middle + radius * np.minimum(start, 3) - rounding)
        upper[chosen] = np.minimum(upper[chosen], middle + radius * np.maximum(end, -3) + rounding)
        empty = (start > end).any(1) | (lower[chosen] > upper[chosen]).any(1)
        low[chosen[~empty]] = self.low[chosen[~empty]]
        return Verdict(lower, upper, low, self.high)


def enclose(problem: Problem, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """Proved lower and upper bounds, each (n, rules), of the risks over n boxes, each (n, d).

    >>> import jaxrb as rb
    >>> problem = rb.Problem(lambda x, _: x[0] ** 2, rb.Rulebook([rb.Rule("size")]),
    ...                      lower=[-3.0], upper=[3.0])
    >>> low, high = rb.enclose(problem, [[-1.0]], [[2.0]])
    >>> bool(low[0, 0] == 0 and 4 <= high[0, 0] < 4.001)
    True
    """
    prover, rules = Prover.of(problem), list(range(len(problem.rulebook)))
    lower, upper = problem.space.boxes(lower, upper)
    prover.require(rules)
    boxes = prover.pack(lower, upper)
    found = [prover.enclose(rule, boxes, True) for rule in rules]
    return np.stack([e.low for e in found], 1), np.stack([e.high for e in found], 1)
