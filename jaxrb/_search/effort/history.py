"""How a figure has moved as effort was spent on it."""

import bisect
import math


class History:
    def __init__(self) -> None:
        self.efforts: list[float] = []
        self.values: list[float] = []

    def __len__(self) -> int:
        return len(self.values)

    def record(self, effort: float, value: float) -> None:
        """`effort` is the total so far."""
        self.efforts.append(effort)
        self.values.append(value)

    @property
    def effort(self) -> float:
        return self.efforts[-1] if self.efforts else 0.0

    @property
    def latest(self) -> float:
        return self.values[-1] if self.values else math.nan

    def at(self, effort: float) -> float:
        """The last value before so much effort had been spent, or else the first."""
        if not self.values:
            return math.nan
        return self.values[max(bisect.bisect_left(self.efforts, effort) - 1, 0)]
