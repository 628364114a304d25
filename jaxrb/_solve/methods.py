"""Each method as a choice of parts, and putting those together."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from jaxrb._search.bounds.box_bounds import BoxBounds, NoBounds
from jaxrb._search.bounds.by_constants import ByClassicalConstants, ByConstants, ByPapersConstants
from jaxrb._search.bounds.by_local_constants import ByLocalConstants
from jaxrb._search.bounds.by_proofs import ByBoxesFirst, ByProofs, ByTwoSidedProofs
from jaxrb._search.budget import Budget
from jaxrb._search.covers import ClassicalLowerBoundRule, LowerBoundRule
from jaxrb._search.effort.schedule import Doubting, EvenShares, HighestFirst, Schedule
from jaxrb._search.incumbents import ROUNDING_ULPS
from jaxrb._search.parts import Proposals
from jaxrb._search.proposals.local_search import (
    Centres,
    EvolutionAlone,
    LocalSearch,
    LocalSearchAlone,
    LocalSearchBesideDirect,
)
from jaxrb._search.selection import choosing
from jaxrb._search.selection.direct import PotentiallyOptimal
from jaxrb._search.state import State


@dataclass(frozen=True, kw_only=True)
class Method:
    """The defaults are the paper's Algorithm 1."""

    bounds: type[BoxBounds] = BoxBounds
    constants: type[ByConstants] = ByPapersConstants
    proofs: type[ByProofs] = ByTwoSidedProofs
    proves_by_default: bool = False
    """Whether `bounds="auto"` proves what it can."""
    selection: type[choosing.Widest] = choosing.Widest
    proposals: Callable[[State], Proposals] = Centres
    schedule: type[Schedule] = Schedule
    lower_bound: type[LowerBoundRule] = LowerBoundRule
    tie_ulps: int = 0
    """Risks that are so many eps apart count as equal."""
    budget: Budget = Budget(search_seconds=0.05)
    per_level: Budget = Budget(iterations=50)
    """These two apply when the caller sets none. The last level has no limit of its own."""


_COVER = Method(
    constants=ByConstants,
    proves_by_default=True,
    selection=choosing.LargestInBatches,
    proposals=LocalSearch,
    schedule=EvenShares,
    tie_ulps=ROUNDING_ULPS,
    budget=Budget(seconds=10),
    per_level=Budget(),
)
_DEFAULT = replace(
    _COVER, proofs=ByProofs, selection=choosing.LowestInBatches, schedule=HighestFirst
)
METHODS = {
    "default": _DEFAULT,
    "cover": _COVER,
    "paper": Method(),
    "thresholded": Method(selection=choosing.Lowest),
    "classical": Method(
        selection=choosing.Lowest,
        constants=ByClassicalConstants,
        lower_bound=ClassicalLowerBoundRule,
    ),
}
WITH_LOCAL_CONSTANTS = replace(
    _DEFAULT,
    constants=ByLocalConstants,
    selection=PotentiallyOptimal,
    proposals=LocalSearchBesideDirect,
    schedule=Doubting,
)
ON_MANY_DRAWS = replace(_DEFAULT, proofs=ByBoxesFirst)
WITHOUT_BOUNDS = replace(
    _DEFAULT, bounds=NoBounds, selection=choosing.NoBoxes, proposals=LocalSearchAlone
)
WITHOUT_GRADIENTS = replace(WITHOUT_BOUNDS, proposals=EvolutionAlone)
