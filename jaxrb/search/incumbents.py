"""The best policy so far, and the ceilings that define each level's domain."""

from typing import NamedTuple

import numpy as np

from jaxrb.search.archive import Archive


class Standing(NamedTuple):
    """The incumbents at one moment; replaced whole, so an interrupt cannot split it."""

    level: int
    ceilings: np.ndarray
    """Per level, the upper certificate as a risk: threshold plus excess. Levels before `level`
    are frozen; the others follow `best`. D_i is where risks are at most ceilings[:i]."""
    best: int | None
    champion: int | None
    """The lexicographically best policy, which differs from `best` if it beats a frozen level."""
    members: int
    """How many incumbents lie in the current level's domain."""
    seen: int
    """How many rows of the archive this accounts for."""


def nobody(levels: int) -> Standing:
    return Standing(0, np.full(levels, np.inf), None, None, 0, 0)


def updated(standing: Standing, archive: Archive, thresholds: np.ndarray) -> Standing:
    """Take in the archive's new rows."""
    if standing.seen == archive.count:
        return standing
    level, ceilings = standing.level, standing.ceilings.copy()
    rows = standing.seen + np.flatnonzero(archive.eligible[standing.seen :])
    champion = _least(archive, thresholds, standing.champion, rows, 0)
    rows = rows[(archive.risks[rows, :level] <= ceilings[:level]).all(axis=1)]
    best = _least(archive, thresholds, standing.best, rows, level)
    if best is not None:
        ceilings[level:] = np.maximum(archive.risks[best], thresholds)[level:]
    return Standing(level, ceilings, best, champion, standing.members + len(rows), archive.count)


def at_level(standing: Standing, level: int, archive: Archive, thresholds: np.ndarray) -> Standing:
    """Freeze the levels before `level`, and filter the incumbents by them."""
    return updated(standing._replace(level=level, members=0, seen=0), archive, thresholds)


def _least(
    archive: Archive, thresholds: np.ndarray, holder: int | None, rows: np.ndarray, start: int
) -> int | None:
    """The lexicographic minimum from level `start` on. The holder wins ties."""
    if not len(rows):
        return holder
    if holder is not None:
        rows = np.concatenate([[holder], rows])
    for level in range(start, len(thresholds)):
        values = np.maximum(archive.risks[rows, level], thresholds[level])
        rows = rows[values == values.min()]
        if len(rows) == 1:
            break
    return int(rows[0])
