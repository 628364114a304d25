"""Each method as a choice of parts, and putting those together."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from jaxrb._search.bounds.box_bounds import BoxBounds, NoBounds
from jaxrb._search.bounds.by_constants import ByClassicalConstants, ByConstants, ByPapersConstants
from jaxrb._search.bounds.by_proofs import ByProofs, ByTwoSidedProofs
from jaxrb._search.budget import Budget
from jaxrb._search.certificate import ClassicalCertificate, RunningCertificate
from jaxrb._search.parts import Proposals
from jaxrb._search.proposals.local_search import Centres, LocalSearch, LocalSearchAlone
from jaxrb._search.schedule import EvenShares, HighestFirst, Schedule
from jaxrb._search.selection import choosing as selections
from jaxrb._search.state import ROUNDING_ULPS, State


@dataclass(frozen=True, kw_only=True)
class Method:
    """The defaults are the paper's Algorithm 1."""

    bounds: type[BoxBounds] = BoxBounds
    constants: type[ByConstants] = ByPapersConstants
    proofs: type[ByProofs] = ByTwoSidedProofs
    proves_by_default: bool = False
    """Whether `bounds="auto"` proves what it can."""
    selection: type[selections.Widest] = selections.Widest
    proposals: Callable[[State], Proposals] = Centres
    schedule: type[Schedule] = Schedule
    certificate: type[RunningCertificate] = RunningCertificate
    tie_ulps: int = 0
    """Risks that are so many eps apart count as equal."""
    budget: Budget = Budget(search_seconds=0.05)
    per_level: Budget = Budget(iterations=50)
    """These two apply when the caller sets none. The last level has no limit of its own."""


_COVER = Method(
    constants=ByConstants,
    proves_by_default=True,
    selection=selections.LargestInBatches,
    proposals=LocalSearch,
    schedule=EvenShares,
    tie_ulps=ROUNDING_ULPS,
    budget=Budget(seconds=10),
    per_level=Budget(),
)
_DEFAULT = replace(
    _COVER, proofs=ByProofs, selection=selections.LowestInBatches, schedule=HighestFirst
)
METHODS = {
    "default": _DEFAULT,
    "cover": _COVER,
    "paper": Method(),
    "thresholded": Method(selection=selections.Lowest),
    "classical": Method(
        selection=selections.Lowest,
        constants=ByClassicalConstants,
        certificate=ClassicalCertificate,
    ),
}
WITHOUT_BOUNDS = replace(
    _DEFAULT, bounds=NoBounds, selection=selections.NoBoxes, proposals=LocalSearchAlone
)
