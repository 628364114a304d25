"""The best policy so far, and the ceilings that define each level's domain.

A level that is not satisfied has its ceiling a little above its least risk: by the rule's slack,
and by a band for rounding. Lower levels choose freely below it. The ceiling only comes down for a
gain that is larger than rounding, so a smaller one never costs a lower rule anything.
"""

from typing import NamedTuple

import numpy as np

from jaxrb._common.types import PerRule
from jaxrb._results.snapshot import reach_of
from jaxrb._rules.order import best_first
from jaxrb._rules.rulebook import Rulebook
from jaxrb._search.archive import Archive

# Differences of this many eps of a risk are rounding.
ROUNDING_ULPS = 1024
# The share of a tie that a new ceiling leaves free.
BAND = 0.25


class Ties(NamedTuple):
    """Which differences between risks do not count."""

    slack: PerRule
    rounding: float
    """As a share of the risk."""
    tolerance: float | None

    def width(self, risk: float) -> float:
        """It must leave room to reach the tolerance."""
        most = np.inf if self.tolerance is None else self.tolerance / 2
        return min(self.rounding * abs(risk), most)


class Incumbents:
    """Its arrays are replaced and never changed, all in one statement that no interrupt can split.

    Attributes:
        thresholds: those that the oracle's risks have to meet, so lower by the rules' errors.
        level: the one being worked on. The ceilings before it are frozen.
        ceilings: the upper certificates as risks. D_i is where risks are at most ceilings[:i].
        reach: the ceilings for covers, which must hold all policies whose true risks may be as low.
        least: the least risk seen in each level's domain, or the threshold if that is more.
        best: the archive's row of the best policy.
        count: how many policies lie in the current level's domain.
    """

    def __init__(self, archive: Archive, rulebook: Rulebook, ties: Ties) -> None:
        self._archive, self.ties = archive, ties
        self.thresholds = np.array([rule.safe_threshold for rule in rulebook])
        self.errors = np.array([rule.error for rule in rulebook])
        self.ceilings = self.reach = self.least = np.full(len(rulebook), np.inf)
        self.best: int | None = None
        self.level = self.count = self._seen = 0
        self._held: PerRule | None = None

    @property
    def are_satisfied(self) -> np.ndarray:
        return self.ceilings <= self.thresholds

    def beaten_level(self) -> int | None:
        """A frozen level that an evaluated policy beats by more than a tie."""
        for level in range(self.level):
            least = allowed = self.least[level]
            if least > self.thresholds[level]:
                tie = max(self.ties.rounding * abs(least), self.ties.tolerance or 0)
                allowed = least + self.ties.slack[level] + tie
            if self.ceilings[level] > allowed:
                return level
        return None

    def update(self) -> None:
        """Take in the archive's new rows."""
        if self._seen < self._archive.count:
            self._take_in(self.level, self._seen)

    def move_to(self, level: int) -> None:
        """Freeze the levels before this one, and filter the incumbents by them."""
        self._take_in(level, 0)

    def hold(self, reach: PerRule) -> None:
        """Have the covers reach so far, whatever is found. It may only be lowered."""
        self.reach = self._held = reach if self._held is None else np.minimum(reach, self._held)

    def restore(self, level: int, ceilings: PerRule, best: int | None) -> None:
        self.ceilings, self.best = ceilings, best
        self.move_to(level)

    def _take_in(self, level: int, first_row: int) -> None:
        archive, ceilings, best = self._archive, self.ceilings.copy(), self.best
        least = self.least.copy() if first_row else np.full(len(ceilings), np.inf)
        rows = first_row + np.flatnonzero(archive.eligible[first_row:])
        for frozen in range(level):
            risks = archive.risks[rows, frozen]
            least[frozen] = max(risks.min(initial=least[frozen]), self.thresholds[frozen])
            rows = rows[risks <= ceilings[frozen]]
        count = len(rows) + (self.count if first_row else 0)
        if len(rows):
            best = self._compete(rows, level, ceilings, least)
        reach = (
            reach_of(ceilings, self.thresholds, self.errors) if self._held is None else self._held
        )
        found = {"ceilings": ceilings, "reach": reach, "least": least, "best": best}
        vars(self).update(found, level=level, count=count, _seen=archive.count)

    def _compete(self, rows: np.ndarray, first: int, ceilings: PerRule, least: PerRule) -> int:
        """The winner among these rows and the best so far. It changes the two arrays in place."""
        holder, thresholds = self.best, self.thresholds
        rows = rows if holder is None else np.concatenate([[holder], rows])
        values, is_same_domain = np.maximum(self._archive.risks[rows], thresholds), True
        for level in range(first, len(thresholds)):
            lowest = values[:, level].min()
            least[level] = min(lowest, least[level]) if is_same_domain else lowest
            is_exact = lowest == thresholds[level] or level == len(thresholds) - 1
            slack, tie = (0, 0) if is_exact else (self.ties.slack[level], self.ties.width(lowest))
            if rows[0] != holder or ceilings[level] > lowest + slack + tie:
                ceilings[level], is_same_domain = lowest + slack + BAND * tie, False
            is_within = values[:, level] <= ceilings[level]
            rows, values = rows[is_within], values[is_within]
        # The holder comes first, so it wins an exact tie.
        return int(rows[best_first(values[:, first:])[0]])
