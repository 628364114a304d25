"""An evaluation that contradicted a proof."""

import math
from typing import NamedTuple

from jaxrb._common.types import Point


class Contradiction(NamedTuple):
    """A flat policy whose `value` is beyond the `bound` that was proved for a box that holds it.

    `rule` is None for the largest constraint value. An infinite bound stands for the claim that
    no feasible policy there is as good as the best one so far.
    """

    rule: str | None
    policy: Point
    value: float
    bound: float

    def __str__(self) -> str:
        what = "the largest constraint" if self.rule is None else f"the risk of {self.rule!r}"
        side = "least" if self.bound > self.value else "most"
        claim = f"it was proved to be at {side} {self.bound:.9g} there"
        if math.isinf(self.bound):
            claim = (
                "it was discarded as infeasible, or as worse than the best policy, and is neither"
            )
        return (
            f"A proof is contradicted: at the policy {self.policy.tolist()}, {what} is "
            f"{self.value:.9g}, but {claim}. All proofs of this search are withdrawn. Unless your "
            "own risk measure breaks its promises, this is a bug in jaxrb: please report it."
        )
