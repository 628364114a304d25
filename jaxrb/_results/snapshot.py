"""What a search needs in order to go on, besides the fields of its result. It is plain data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrb._common import labels
from jaxrb._common.types import Points, Risks
from jaxrb._results.sampling import Sampling


class Evaluations(NamedTuple):
    """A row for each flat policy, oldest first."""

    policies: Points
    risks: Risks
    infeasibility: np.ndarray
    """The largest constraint value."""
    eligible: np.ndarray
    """Whether it may be returned."""


class LevelCover(NamedTuple):
    """The boxes of one level, a row each, and what they were bounded under."""

    lower: np.ndarray
    upper: np.ndarray
    anchor: np.ndarray
    """The row of an evaluation that Lipschitz bounds start from, or -1."""
    proof: np.ndarray
    """The proved part of `low`."""
    low: np.ndarray
    high: np.ndarray
    """Bounds of the level's risk."""
    excluded_by: np.ndarray
    """An earlier level whose Lipschitz bound puts the box outside the domain, or -1."""
    status: np.ndarray
    """0 before it is bounded for this level, then 1, and 2 if it is too small to split."""
    hint: np.ndarray
    """Where the least risk is expected, from -60 to 60 along each axis."""
    ceilings: np.ndarray
    constants: np.ndarray
    """Both up to and including this level: the risks that the boxes cover, and the constants.
    A negative constant stands for local ones, which are no larger than its magnitude."""
    floor: float
    """The lower certificate, as a risk."""


def reach_of(ceilings: np.ndarray, thresholds: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The risks that covers have to hold, given the oracle's ceilings and thresholds.

    A true risk may be lower by two errors, and an excess shows fewer digits than a small risk has.
    """
    excess = ceilings - thresholds
    unseen = np.spacing(excess, out=np.zeros_like(excess), where=(excess > 0) & (excess < np.inf))
    return ceilings + 2 * errors + unseen


def frozen(array: np.ndarray, trimmed: bool) -> np.ndarray:
    """Read-only, since results share arrays. If `trimmed`, it keeps no other array alive."""
    view = (array.copy() if trimmed and array.base is not None else array).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class Snapshot:
    evaluated: Evaluations
    covers: list[LevelCover]
    level: int
    ceilings: np.ndarray
    """Per level, the upper certificate as a risk."""
    reach: np.ndarray
    """See `reach_of`."""
    best: int | None
    """The row of the policy."""
    region: tuple[np.ndarray, np.ndarray] | None
    trace: list[tuple[float, ...]]
    random_state: dict[str, Any]
    facts: Mapping[str, Any]
    """What identifies the problem."""
    versions: dict[str, str]
    sampling: Sampling | None = None
    """For the true risk. The evaluations and covers are then of lower confidence limits."""
    band: Sequence[tuple[float, ...]] = ()
    """For each row of the trace: as excess, the least such limit and the policy's estimate."""

    def labelled(self, flat: np.ndarray) -> np.ndarray:
        """Flat policies that know their variables' names, if each has one."""
        names = self.facts.get("variables") or ()
        return labels.labelled(flat, [names] if flat.shape[-1:] == (len(names),) else [])

    @property
    def alive(self) -> np.ndarray:
        """Which boxes of the last cover may hold an optimal policy."""
        last = self.covers[-1]
        return (last.low <= self.reach[len(self.covers) - 1]) & (last.excluded_by < 0)
