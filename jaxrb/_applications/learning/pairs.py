"""Pairs of outcomes, as the votes that the rules cast on them.

A rule decides a pair if the two risks differ, the larger is above its threshold, and no higher rule
has decided. So a threshold matters only by which of those larger risks it lies between: its cut.
"""

import copy
from typing import NamedTuple

import numpy as np

from jaxrb._common.types import Risks


class Fit(NamedTuple):
    order: tuple[int, ...]
    """The rules, highest first."""
    cuts: np.ndarray
    """By rule: how many of its `levels` are within the threshold."""


class Pairs:
    def __init__(self, better: Risks, worse: Risks) -> None:
        self.count, self.rules = better.shape
        # (rules, pairs): 1 for the preferred outcome, -1 for the other, and 0 for a tie.
        self.votes = (worse > better).T.astype(np.int8) - (worse < better).T
        self.least, larger = np.minimum(better, worse).min(axis=0), np.maximum(better, worse).T
        self.levels = [
            np.unique(x[votes != 0]) for x, votes in zip(larger, self.votes, strict=True)
        ]
        # (rules, pairs): the last cut at which the rule has a say.
        places = [np.searchsorted(*both) for both in zip(self.levels, larger, strict=True)]
        self.places = np.where(self.votes != 0, places, -1)

    @property
    def abstaining(self) -> Fit:
        """One that decides nothing."""
        return Fit(tuple(range(self.rules)), np.array([len(levels) for levels in self.levels]))

    def with_random_preferences(self, rng: np.random.Generator) -> "Pairs":
        new = copy.copy(self)
        new.votes = self.votes * rng.choice(np.array([-1, 1], np.int8), self.count)
        return new

    def cast(self, cuts: np.ndarray) -> np.ndarray:
        """(rules, pairs): the votes of rules that are above their thresholds."""
        return self.votes * (self.places >= cuts[:, None])

    def decisions(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """For each pair: the place in the order of the rule that decides, and its vote."""
        cast = np.vstack([self.cast(fit.cuts)[list(fit.order)], np.ones(self.count, np.int8)])
        first = (cast != 0).argmax(axis=0)
        return first, cast[first, np.arange(self.count)] * (first < len(fit.order))

    def score(self, fit: Fit) -> int:
        """Pairs decided as they were preferred, less those decided the other way."""
        return int(self.decisions(fit)[1].sum())

    def scores_of_moves(self, fit: Fit, rule: int) -> np.ndarray:
        """(places in the order, cuts): the score with one rule moved there, and the others kept."""
        first, votes = self.decisions(fit._replace(order=without(fit.order, rule)))
        has_say, width = self.places[rule] >= 0, len(self.levels[rule]) + 1
        cells, gains = first * width + self.places[rule], self.votes[rule] - votes
        table = np.bincount(cells[has_say], gains[has_say], self.rules * width).reshape(-1, width)
        return votes.sum() + table[::-1, ::-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1]


def without(order: tuple[int, ...], rule: int) -> tuple[int, ...]:
    return tuple(other for other in order if other != rule)


def moved(fit: Fit, rule: int, place: int, cut: int) -> Fit:
    others, cuts = without(fit.order, rule), fit.cuts.copy()
    cuts[rule] = cut
    return Fit((*others[:place], rule, *others[place:]), cuts)
