"""Slopes near each evaluation, by coordinate of the unit cube. They depend on nothing else."""

import numpy as np
from jaxtyping import Float

from jaxrb._lipschitz.slopes import finite

# Neighbours for each variable, further ones, and the most in all.
NEIGHBOURS_A_VARIABLE, MORE_NEIGHBOURS, MOST_NEIGHBOURS = 2, 2, 32
# It keeps a fit from making up slopes along directions in which no neighbour lies.
RIDGE = 0.05
BLOCK = 4096


class LocalSlopes:
    def __init__(self, size: int, rules: int) -> None:
        self.slopes: Float[np.ndarray, "points rules d"] = np.empty((0, rules, size))
        # How far the last neighbour of each point is.
        self._radii = np.empty(0)

    def update(self, points: Float[np.ndarray, "n d"], risks: Float[np.ndarray, "n rules"]) -> None:
        """Rows are only ever added. Those that get a new neighbour are worked out again."""
        # SciPy takes too long to import for a process that may not need it.
        from scipy.spatial import KDTree

        known, (total, size) = len(self._radii), points.shape
        if total == known or total < 2:
            return
        nearest = KDTree(points[known:]).query(points[:known])[0]
        stale = np.append(np.flatnonzero(nearest <= self._radii), np.arange(known, total))
        slopes = np.concatenate([self.slopes, np.empty((total - known, *self.slopes.shape[1:]))])
        radii, tree = np.append(self._radii, np.empty(total - known)), KDTree(points)
        count = min(NEIGHBOURS_A_VARIABLE * size + MORE_NEIGHBOURS, MOST_NEIGHBOURS)
        for rows in np.array_split(stale, 1 + len(stale) // BLOCK):
            distances, others = tree.query(points[rows], range(2, min(count + 1, total) + 1))
            radii[rows] = distances[:, -1] if total > count else np.inf
            with np.errstate(all="ignore"):
                steps = (points[others] - points[rows, None]) / distances[..., None]
                rises = (risks[others] - risks[rows, None]) / distances[..., None]
            slopes[rows] = _by_coordinate(finite(steps), finite(rises))
        self.slopes, self._radii = slopes, radii


def _by_coordinate(
    directions: Float[np.ndarray, "n neighbours d"], rises: Float[np.ndarray, "n neighbours rules"]
) -> Float[np.ndarray, "n rules d"]:
    """The slopes of the nearest plane, and on every axis the most that it leaves unexplained."""
    products = directions @ directions.swapaxes(1, 2) + RIDGE * np.eye(directions.shape[1])
    with np.errstate(all="ignore"):
        gradients = directions.swapaxes(1, 2) @ np.linalg.solve(products, rises)
        unexplained = np.abs(rises - directions @ gradients).max(axis=1, keepdims=True)
        return np.nan_to_num(np.abs(gradients) + unexplained, nan=np.inf).swapaxes(1, 2)
