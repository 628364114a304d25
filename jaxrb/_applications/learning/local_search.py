"""Iterated local search (Lourenço, Martin and Stützle, 2003), for any number of rules.

A move takes one rule to its best place and threshold.
"""

import numpy as np

from jaxrb._applications.learning.pairs import Fit, Pairs, moved

# It ends after so many perturbations without a gain, or fewer where each one is dear.
MAX_PATIENCE, MIN_PATIENCE, PATIENCE_WORK = 60, 3, 2e7
PERTURBED_RULES = 3


def iterated_local_search(pairs: Pairs, rng: np.random.Generator) -> Fit:
    """From a rulebook that decides nothing. A perturbation moves a few rules at random."""
    best, idle = local_optimum(pairs, pairs.abstaining, rng), 0
    patience = np.clip(PATIENCE_WORK / (pairs.count * pairs.rules**2), MIN_PATIENCE, MAX_PATIENCE)
    while idle < patience:
        fit = best
        for rule in rng.permutation(pairs.rules)[:PERTURBED_RULES].tolist():
            place, cut = rng.integers(pairs.rules), rng.integers(len(pairs.levels[rule]) + 1)
            fit = moved(fit, rule, int(place), int(cut))
        fit = local_optimum(pairs, fit, rng)
        gain = pairs.score(fit) - pairs.score(best)
        best, idle = fit if gain >= 0 else best, 0 if gain > 0 else idle + 1
    return best


def local_optimum(pairs: Pairs, fit: Fit, rng: np.random.Generator) -> Fit:
    score, before = pairs.score(fit), -np.inf
    while score > before:
        before = score
        for rule in rng.permutation(pairs.rules).tolist():
            scores = pairs.scores_of_moves(fit, rule)
            if scores.max() > score:
                place, cut = divmod(int(scores.argmax()), scores.shape[1])
                fit, score = moved(fit, rule, place, cut), int(scores.max())
    return fit
