"""Evaluated policies which show that a sliver of one rule costs the next one dearly."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrb._common.tables import number
from jaxrb._common.types import PerRule, Point
from jaxrb._results.snapshot import Evaluations

# A sliver is at most this share of a rule's least excess.
SLIVER = 0.05
# It costs dearly if it takes this share of the next excess, and so many times its own share.
LEAST_SHARE, LEAST_RATIO = 0.1, 10
# The least slack is suggested that buys this share of all that a sliver is seen to buy.
ENOUGH = 0.95
# The slack is so many times the sliver, since another search may find a lower least excess.
MARGIN = 1.25


class TradeOff(NamedTuple):
    """A flat `policy` that gives up a `sliver` of `rule`, and has this `excess` on `later_rule`."""

    rule: str
    sliver: float
    later_rule: str
    excess: float
    policy: Point
    slack: float
    """The one to try."""

    def __str__(self) -> str:
        return (
            f"The last {number(self.sliver, digits=2)} of {self.rule!r} costs {self.later_rule!r} "
            f"dearly: a policy that gives it up has an excess of {number(self.excess)} there. "
            f"To buy that back, put slack={self.slack:g} on {self.rule!r}."
        )


def trade_offs(
    names: tuple[str, ...],
    evaluated: Evaluations,
    thresholds: PerRule,
    ceilings: PerRule,
    slack: PerRule,
) -> Iterator[TradeOff]:
    """Of each unsatisfied rule without slack and the next one. `thresholds` are the oracle's."""
    unsatisfied = np.flatnonzero(ceilings > thresholds).tolist()
    for first, second in itertools.pairwise(unsatisfied):
        within = evaluated.risks[:, :second] <= ceilings[:second]
        rows = np.flatnonzero(evaluated.eligible & np.delete(within, first, axis=1).all(axis=1))
        if slack[first] or not within[rows, first].any():
            continue
        excess = np.maximum(evaluated.risks[rows] - thresholds, 0)
        least, now = excess[:, first].min(), excess[within[rows, first], second].min()
        loss, gain = excess[:, first] - least, now - excess[:, second]
        is_dear = (loss <= SLIVER * least) & (gain >= LEAST_SHARE * now) & (gain > 0)
        is_dear &= gain * least >= LEAST_RATIO * loss * now
        if is_dear.any():
            row = np.where(is_dear & (gain >= ENOUGH * gain[is_dear].max()), loss, np.inf).argmin()
            sliver, policy = float(loss[row]), evaluated.policies[rows[row]].copy()
            shown = names[first], sliver, names[second], float(excess[row, second]), policy
            yield TradeOff(*shown, float(number(MARGIN * sliver, round_up=True, digits=2)))
