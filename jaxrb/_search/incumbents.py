"""The best policy so far, and the ceilings that define each level's domain.

A level that is not satisfied has its ceiling a little above its least risk: by the rule's slack,
and by a band for rounding. Lower levels choose freely below it. The ceiling only comes down for a
gain that is larger than rounding, so a smaller one never costs a lower rule anything.
"""

from typing import NamedTuple

import numpy as np

from jaxrb._search.archive import Archive

# The share of a tie that a new ceiling leaves free.
BAND = 0.25


class Standing(NamedTuple):
    """The incumbents at one moment; replaced whole, so an interrupt cannot split it."""

    level: int
    ceilings: np.ndarray
    """Per level, the upper certificate as a risk: threshold plus excess. Those before `level` are
    frozen. D_i is where risks are at most ceilings[:i]."""
    least: np.ndarray
    """Per level, the least risk seen in its domain, or the threshold if that is more."""
    best: int | None
    members: int
    """How many incumbents lie in the current level's domain."""
    seen: int
    """How many rows of the archive this accounts for."""


class Ties(NamedTuple):
    """Which differences between risks do not count."""

    slack: np.ndarray
    """Per level."""
    rounding: float
    """As a share of the risk."""
    tolerance: float | None

    def width(self, risk: float) -> float:
        """It must leave room to reach the tolerance."""
        return min(
            self.rounding * abs(risk), np.inf if self.tolerance is None else self.tolerance / 2
        )

    def beaten_level(self, standing: Standing, thresholds: np.ndarray) -> int | None:
        """A frozen level that an evaluated policy beats by more than a tie."""
        for level in range(standing.level):
            least, ceiling = standing.least[level], standing.ceilings[level]
            tie = max(self.rounding * abs(least), self.tolerance or 0)
            if ceiling > (least if least == thresholds[level] else least + self.slack[level] + tie):
                return level
        return None


def nobody(levels: int) -> Standing:
    return Standing(0, np.full(levels, np.inf), np.full(levels, np.inf), None, 0, 0)


def updated(standing: Standing, archive: Archive, thresholds: np.ndarray, ties: Ties) -> Standing:
    """Take in the archive's new rows."""
    if standing.seen == archive.count:
        return standing
    ceilings, least, holder = standing.ceilings.copy(), standing.least.copy(), standing.best
    rows = standing.seen + np.flatnonzero(archive.eligible[standing.seen :])
    for level in range(standing.level):
        risks = archive.risks[rows, level]
        least[level] = max(risks.min(initial=least[level]), thresholds[level])
        rows = rows[risks <= ceilings[level]]
    if not len(rows):
        return standing._replace(least=least, seen=archive.count)
    members = standing.members + len(rows)
    rows = rows if holder is None else np.concatenate([[holder], rows])
    values, is_same_domain = np.maximum(archive.risks[rows], thresholds), True
    for level in range(standing.level, len(thresholds)):
        lowest = values[:, level].min()
        least[level] = min(lowest, least[level]) if is_same_domain else lowest
        is_exact = lowest == thresholds[level] or level == len(thresholds) - 1
        slack, tie = (0, 0) if is_exact else (ties.slack[level], ties.width(lowest))
        if rows[0] != holder or ceilings[level] > lowest + slack + tie:
            ceilings[level], is_same_domain = lowest + slack + BAND * tie, False
        is_within = values[:, level] <= ceilings[level]
        rows, values = rows[is_within], values[is_within]
    # The sort is stable, so the holder wins an exact tie.
    best = int(rows[np.lexsort(values[:, standing.level :].T[::-1])[0]])
    return Standing(standing.level, ceilings, least, best, members, archive.count)


def at_level(
    standing: Standing, level: int, archive: Archive, thresholds: np.ndarray, ties: Ties
) -> Standing:
    """Freeze the levels before `level`, and filter the incumbents by them."""
    afresh = nobody(len(thresholds))._replace(
        level=level, ceilings=standing.ceilings, best=standing.best
    )
    return updated(afresh, archive, thresholds, ties)
