"""Every policy evaluated so far, so that none is evaluated twice."""

from collections.abc import Callable

import numpy as np

from jaxrb._problem.batch import Batch

# Heuristics look at no more than this many of the latest evaluations.
RECENT_ROWS = 4096


class Archive:
    """Rows only ever get added, so an index, or a view of the first rows, stays valid."""

    def __init__(self, size: int, rules: int) -> None:
        self.count = 0
        self._columns = [
            np.empty((64, size)),
            np.empty((64, rules)),
            np.empty(64),
            np.empty(64, bool),
        ]
        self._rows: dict[bytes, int] = {}

    @property
    def points(self) -> np.ndarray:
        return self._columns[0][: self.count]

    @property
    def risks(self) -> np.ndarray:
        return self._columns[1][: self.count]

    @property
    def infeasibility(self) -> np.ndarray:
        """The largest constraint value."""
        return self._columns[2][: self.count]

    @property
    def eligible(self) -> np.ndarray:
        """Which policies may be incumbents: they are feasible and all their risks are finite."""
        return self._columns[3][: self.count]

    def evaluate(
        self, points: np.ndarray, fill: Callable[[Batch], None], candidates: np.ndarray
    ) -> np.ndarray:
        """The rows of these points, after asking the oracle for those that are new."""
        keys, known = _keys(points), self._rows
        fresh = {key: place for place, key in enumerate(keys) if key not in known}
        if fresh:
            places = list(fresh.values()) if len(fresh) < len(points) else slice(None)
            batch, candidates = Batch(points[places], self.risks.shape[1]), candidates[places]
            columns = batch.points, batch.risks, batch.infeasibility, candidates
            try:
                fill(batch)
            except BaseException:
                self.add(*(column[batch.done] for column in columns))
                raise
            self.add(*columns, keys=list(fresh))
            if len(fresh) == len(points):
                return np.arange(self.count - len(points), self.count)
        return np.array([known[key] for key in keys], int)

    def add(
        self,
        points: np.ndarray,
        risks: np.ndarray,
        infeasibility: np.ndarray,
        candidates: np.ndarray,
        *,
        keys: list[bytes] | None = None,
    ) -> None:
        start, end = self.count, self.count + len(points)
        if end > len(self._columns[0]):
            grown = [np.empty((2 * end, *old.shape[1:]), old.dtype) for old in self._columns]
            for new, old in zip(grown, self._columns, strict=True):
                new[:start] = old[:start]
            self._columns = grown
        eligible = candidates & (infeasibility <= 0) & np.isfinite(risks).all(axis=1)
        for column, values in zip(
            self._columns, (points, risks, infeasibility, eligible), strict=True
        ):
            column[start:end] = values
        # In this order, an interrupt leaves no index that points past the end.
        self.count = end
        self._rows.update(zip(keys or _keys(points), range(start, end), strict=True))


def _keys(points: np.ndarray) -> list[bytes]:
    return np.ascontiguousarray(points).view(f"V{8 * points.shape[1]}").ravel().tolist()
