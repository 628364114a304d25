"""Each level's bounds and gap, read from the incumbents and the covers."""

import numpy as np

from jaxrb._search.archive import Archive
from jaxrb._search.covers import Covers
from jaxrb._search.incumbents import ROUNDING_ULPS, Incumbents

# Policies that boxes suggest lie just outside a limit. Within this share of its error, they count.
JUST_OUTSIDE = 0.05


class Certificates:
    def __init__(
        self, archive: Archive, incumbents: Incumbents, covers: Covers, dtype: np.dtype
    ) -> None:
        self._archive, self._incumbents, self._covers = archive, incumbents, covers
        self._thresholds, self._eps = incumbents.thresholds, float(np.finfo(dtype).eps)
        # By level: the wider domain, how many rows have been seen, and the least risk among them.
        self._wider: dict[int, tuple[bytes, int, float]] = {}

    def lower(self, level: int) -> float:
        """As excess of the true risk."""
        error = float(self._incumbents.errors[level])
        return self._covers.rule.excess(self.least_excess(level) - 2 * error)

    def upper(self, level: int) -> float:
        return float(self._incumbents.ceilings[level] - self._thresholds[level])

    def excess(self, level: int) -> float:
        """The most that the best policy's true excess can be."""
        if (best := self._incumbents.best) is None:
            return np.inf
        return float(max(self._archive.risks[best, level] - self._thresholds[level], 0))

    def least_excess(self, level: int) -> float:
        """A bound of the oracle's. It cannot pass that of a policy seen in the level's domain."""
        if level >= len(self._covers):
            return 0.0
        floor = min(self._covers[level].floor, self._incumbents.least[level])
        return self._covers.rule.excess(float(floor - self._thresholds[level]))

    def target(self, level: int) -> float:
        """The risk that the bounds have to reach: the ceiling, less the slack and the error gap."""
        incumbents = self._incumbents
        ceiling = incumbents.ceilings[level] - incumbents.ties.slack[level]
        return max(ceiling, incumbents.least[level]) - self.error_gap(level)

    def open_gap(self, level: int) -> float:
        """The part of the gap that neither the rule's slack nor any error accounts for."""
        lower, slack = self.least_excess(level), self._incumbents.ties.slack[level]
        least = self._incumbents.least[level] - self._thresholds[level]
        return max(self.excess(level) - lower - slack, least - lower) - self.error_gap(level)

    def rounding(self, level: int) -> float:
        """How much of a gap may be rounding."""
        return ROUNDING_ULPS * self._eps * abs(self._incumbents.ceilings[level])

    def error_gap(self, level: int) -> float:
        """The part of the gap that the errors of higher rules are seen to cause.

        The policy has to meet those rules even if the oracle understates them, but the lower bound
        has to count every policy that meets them if it overstates them. So the bound can only come
        up to the least risk in that wider domain.
        """
        if self._incumbents.best is None or not self._incumbents.errors[:level].any():
            return 0.0
        wider = max(self._least_in_wider_domain(level), self._thresholds[level])
        return float(max(self._incumbents.least[level] - wider, 0))

    def _least_in_wider_domain(self, level: int) -> float:
        archive, incumbents = self._archive, self._incumbents
        limits = (incumbents.reach + JUST_OUTSIDE * incumbents.errors)[:level]
        domain, seen, least = self._wider.get(level, (b"", 0, np.inf))
        if domain != limits.tobytes():
            seen, least = 0, np.inf
        risks = archive.risks[seen:]
        counts = archive.eligible[seen:] & (risks[:, :level] <= limits).all(axis=1)
        least = float(risks[counts, level].min(initial=least))
        self._wider[level] = limits.tobytes(), archive.count, least
        return least
