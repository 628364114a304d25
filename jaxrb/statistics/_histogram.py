"""Any number of weighted values, in memory that hardly grows with it."""

import math

import numpy as np

# The first values become edges. Later blocks add fewer and fewer, half of them at the very top.
EDGES = 2048
# Larger values count as infinite. Their cubes still fit.
HUGE = 1e90


class Histogram:
    """Rows of `above` and `shared` are the sums of the weights, their squares and their cubes.

    Attributes:
        above: with each value moved up to the next edge, which can only raise a quantile.
        shared: with each value shared between two edges, which keeps the mean, and by Jensen's
            inequality can only widen a limit of it.
    """

    def __init__(self) -> None:
        self.edges, self.count, self.nans, self.heaviest = np.empty(0), 0, 0, 0.0
        self.above, self.shared = np.empty((2, 3, 0))

    def add(self, values: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.count += len(values)
        if weights is not None:
            values, weights = values[weights > 0], weights[weights > 0]
        if not len(values):
            return
        self.nans += int(np.isnan(values).sum())
        values = np.nan_to_num(values.astype(float), nan=HUGE).clip(-HUGE, HUGE)
        if weights is None:
            values, powers = np.sort(values), np.ones((1, len(values)))
        else:
            order = np.argsort(values)
            values, powers = values[order], weights[order] ** np.arange(1, 4)[:, None]
        self.heaviest = max(self.heaviest, powers[0].max())
        self._add_edges(values)
        size, upper = len(self.edges), np.searchsorted(self.edges, values)
        lower = np.maximum(upper - 1, 0)
        width = self.edges[upper] - self.edges[lower]
        down = (self.edges[upper] - values) / np.where(width > 0, width, 1)
        self.above += [np.bincount(upper, row, size) for row in powers]
        self.shared += [
            np.bincount(upper, row * (1 - down), size) + np.bincount(lower, row * down, size)
            for row in powers
        ]

    def _add_edges(self, ascending: np.ndarray) -> None:
        count = math.ceil(EDGES * len(ascending) / self.count)
        spaced = ascending[:: math.ceil(len(ascending) / count)]
        edges = np.unique(np.concatenate([self.edges, spaced, ascending[-count:]]))
        sums = np.zeros((2, 3, len(edges)))
        sums[..., np.searchsorted(edges, self.edges)] = self.above, self.shared
        self.edges, (self.above, self.shared) = edges, sums

    @property
    def weight(self) -> float:
        return float(self.above[0].sum())

    def beyond(self) -> np.ndarray:
        """For each edge, the weight of the larger values."""
        return np.append(np.cumsum(self.above[0, :0:-1])[::-1], 0)

    def quantile(self, tail: float) -> float:
        """The least edge with at most this share of the weight beyond it."""
        return float(self.edges[np.argmax(self.beyond() <= tail * self.weight * (1 + 1e-12))])

    def mean_excess(self, cut: float) -> float:
        return float(self.shared[0] @ np.maximum(self.edges - cut, 0)) / self.weight

    def effective_size(self, chosen: np.ndarray) -> float:
        """Kish's, of the values at the marked edges."""
        weight, squares, _ = self.above[:, chosen].sum(axis=1)
        return float(weight**2 / squares) if squares else 0.0

    def error_and_skew(self, values: np.ndarray, sums: np.ndarray) -> tuple[float, float]:
        """Of the weighted mean of a function with these values at the edges."""
        deviations = values - sums[0] @ values / self.weight
        if not (norm := math.sqrt(sums[1] @ deviations**2)):
            return 0.0, 0.0
        return norm / self.weight, float(sums[2] @ (deviations / norm) ** 3)
