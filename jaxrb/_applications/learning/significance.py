"""What the pairs really say of a fit: which of its priorities, and which thresholds.

The whole fit gets a Monte Carlo randomisation test (Barnard, 1963), and each priority a sign test.
"""

import numpy as np
from jaxtyping import Bool

from jaxrb._applications.learning.local_search import local_optimum
from jaxrb._applications.learning.pairs import Fit, Pairs, moved
from jaxrb._common.types import PerRule

Priority = tuple[int, int]
# To beat all of these by chance has a probability of 5%.
RANDOMISATIONS = 19


def passes_randomisation_test(pairs: Pairs, fit: Fit, rng: np.random.Generator) -> bool:
    """Whether it fits better than a search does on random preferences, where it finds order too."""
    score = pairs.score(fit)
    randomised = (pairs.with_random_preferences(rng) for _ in range(RANDOMISATIONS))
    return all(x.score(local_optimum(x, fit, rng)) < score for x in randomised)


def priorities(
    pairs: Pairs, fit: Fit, confidence: float
) -> tuple[Bool[np.ndarray, "rules rules"], list[Priority]]:
    """(higher, lower): whether the pairs establish that priority, or others that imply it. Then
    those of them that only hold at these thresholds.

    Each is tested against the nearest order that reverses it and keeps those established so far.
    """
    outranks, ours = np.zeros((pairs.rules, pairs.rules), bool), pairs.decisions(fit)[1]
    contested = []

    def beats(rival: Fit) -> bool:
        return _sign_test(ours, pairs.decisions(rival)[1]) <= 1 - confidence

    for distance in range(1, pairs.rules):
        for start in range(pairs.rules - distance):
            higher, *between, lower = fit.order[start : start + distance + 1]
            if (outranks[higher] & outranks[:, lower]).any():
                outranks[higher, lower] = True
                continue
            below = [rule for rule in between if outranks[higher, rule]]
            middle = *(rule for rule in between if rule not in below), lower, higher, *below
            rival = Fit((*fit.order[:start], *middle, *fit.order[start + distance + 1 :]), fit.cuts)
            if beats(rival):
                outranks[higher, lower] = True
                turns = (lower, higher), (higher, lower)
                if not all(beats(_refitted(pairs, rival, rules)) for rules in turns):
                    contested.append((higher, lower))
    return outranks, contested


def _refitted(pairs: Pairs, fit: Fit, rules: tuple[int, ...]) -> Fit:
    """With the best thresholds for these rules, one after the other."""
    for rule in rules:
        place = fit.order.index(rule)
        scores = pairs.scores_of_moves(fit, rule)[place]
        if scores.max() > scores[fit.cuts[rule]]:
            fit = moved(fit, rule, place, int(scores.argmax()))
    return fit


def _sign_test(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The one-sided p-value, on the pairs where the two differ."""
    from scipy.special import bdtr

    return float(bdtr(np.sum(ours < theirs), np.sum(ours != theirs), 0.5))


def thresholds(pairs: Pairs, fit: Fit, given: PerRule) -> tuple[Fit, PerRule]:
    """Of those that fit equally well: the given one if it is among them, else the middle."""
    found = given.copy()
    for place, rule in enumerate(fit.order):
        scores, levels = pairs.scores_of_moves(fit, rule)[place], pairs.levels[rule]
        cut = int(np.searchsorted(levels, given[rule], side="right"))
        if scores[cut] < scores.max():
            best = np.flatnonzero(scores == scores.max())
            cut = int(best[len(best) // 2])
            # At either end, the data only say that it is beyond all that they hold.
            below = levels[cut - 1] if cut else pairs.least[rule]
            above = levels[cut] if 0 < cut < len(levels) else below
            found[rule] = below if (middle := below / 2 + above / 2) == above else middle
        fit = moved(fit, rule, place, cut)
    return fit, found
