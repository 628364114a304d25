"""The quadratic program of one step.

    minimise    step' H step / 2 + sum(price_k * t_k)
    subject to  t_k >= 0, t_k >= each plane of function k, and bounds on the step.

A little curvature in t makes it a least-distance problem, which non-negative least squares solves
(Lawson and Hanson, 1974).
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxrb._common.progress import compilations

# A price doubles where its t reaches so many times the longest step.
REACH = 10.0


@functools.cache
def optimize() -> Any:
    """SciPy's, which takes too long to import for a process that may not need it."""
    with compilations.timed("loading SciPy"):
        import scipy.optimize
    return scipy.optimize


class Solution(NamedTuple):
    step: np.ndarray
    excesses: np.ndarray
    """The t of each function."""
    multipliers: np.ndarray
    """Of the planes."""


class QuadraticProgram:
    def __init__(
        self, hessian: np.ndarray, prices: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        """Planes should have slopes of about unit length."""
        size, count, self.low, self.high = len(low), len(prices), low, high
        self.length = max(float(np.linalg.norm(np.maximum(-low, high))), 1e-300)
        # With (step, t) = transform @ z + shift, the objective is |z|^2 / 2 and a constant.
        self.transform = np.zeros((size + count, size + count))
        self.transform[:size, :size] = np.linalg.inv(np.linalg.cholesky(hessian)).T
        self.transform[size:, size:] = np.diag(np.sqrt(REACH * self.length / prices))
        self.shift = np.append(np.zeros(size), np.full(count, -REACH * self.length))
        # Each row says `row[:-1] @ z >= row[-1]`.
        self.norm = np.sqrt(REACH * self.length * prices.sum())
        sides = np.vstack([self.transform, -self.transform[:size]])
        limits = np.concatenate([low, -self.shift[size:], -high])
        self.rows = np.column_stack([sides, limits / self.norm])
        self.fixed = len(self.rows)

    def add(self, planes: np.ndarray, owners: np.ndarray) -> None:
        """A plane is its height at no step, then its slopes."""
        size = len(self.low)
        sides = self.transform[size + owners] - planes[:, 1:] @ self.transform[:size]
        limits = (planes[:, 0] + REACH * self.length) / self.norm
        self.rows = np.vstack([self.rows, np.column_stack([sides, limits])])

    def solve(self) -> Solution | None:
        """None if rounding defeats it."""
        lengths = np.sqrt(np.einsum("ij,ij->i", self.rows, self.rows))
        target = np.zeros(self.rows.shape[1])
        target[-1] = 1
        try:
            weights = optimize().nnls((self.rows / lengths[:, None]).T, target)[0] / lengths
        except (RuntimeError, ValueError):
            return None
        residual = weights @ self.rows - target
        if not residual[-1] < -1e-14:
            return None
        scale, size = -self.norm / residual[-1], len(self.low)
        found = self.transform @ (scale * residual[:-1]) + self.shift
        step = np.clip(found[:size], self.low, self.high)
        return Solution(step, found[size:], scale * weights[self.fixed :])
