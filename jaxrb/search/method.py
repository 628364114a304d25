"""The settings of the one search loop."""

from dataclasses import dataclass
from typing import Literal

from jaxrb.search.budget import Budget


@dataclass(frozen=True, kw_only=True)
class Method:
    """
    Attributes:
        selection: split the widest boxes, or those with the lowest bounds.
        as_printed: one bisection of a longest side at a time, with the paper's radius and its
            constants from pairs, and one pass over the levels.
        propose: look for better policies by descent and sampling, not only at box centres.
        map_out: go on refining a level whose gap is closed, to shrink the cover.
        thresholded: use that excess is never negative. Classical best-first search does not.
        budget, per_level: what applies when the caller sets none. The last level has no limit
            of its own.
    """

    selection: Literal["widest", "lowest"] = "widest"
    as_printed: bool = True
    propose: bool = False
    map_out: bool = True
    thresholded: bool = True
    budget: Budget = Budget(search_seconds=0.05)
    per_level: Budget = Budget(iterations=50)


_OURS = {"as_printed": False, "budget": Budget(seconds=10), "per_level": Budget()}
METHODS = {
    "default": Method(selection="lowest", propose=True, map_out=False, **_OURS),  # type: ignore[arg-type]
    "cover": Method(propose=True, **_OURS),  # type: ignore[arg-type]
    "paper": Method(),
    "thresholded": Method(selection="lowest"),
    "classical": Method(selection="lowest", thresholded=False),
}
