"""What the errors of higher rules add to a level's gap, and no work on the level can take away.

The policy has to meet those rules even if the oracle understates them, but the lower bound has to
count every policy that meets them if it overstates them. So the bound can only come up to the least
risk in that wider domain.
"""

import numpy as np

from jaxrb._search.archive import Archive

# Policies that boxes suggest lie just outside a limit. Within this share of its error, they count.
JUST_OUTSIDE = 0.05


class Leeway:
    def __init__(self, archive: Archive, errors: np.ndarray) -> None:
        self.archive, self.errors = archive, errors
        # By level: the wider domain, how many rows have been seen, and the least risk among them.
        self._known: dict[int, tuple[bytes, int, float]] = {}

    def least(self, level: int, reach: np.ndarray) -> float:
        """The least risk seen in the wider domain. Infinite if it is no wider."""
        if not self.errors[:level].any():
            return np.inf
        archive, limits = self.archive, (reach + JUST_OUTSIDE * self.errors)[:level]
        domain, seen, least = self._known.get(level, (b"", 0, np.inf))
        if domain != limits.tobytes():
            seen, least = 0, np.inf
        risks = archive.risks[seen:]
        counts = archive.eligible[seen:] & (risks[:, :level] <= limits).all(axis=1)
        least = float(risks[counts, level].min(initial=least))
        self._known[level] = limits.tobytes(), archive.count, least
        return least
