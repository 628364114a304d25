"""Local search for any number of rules: move one rule at a time to its best place and threshold."""

import numpy as np

from jaxrb._applications.learning.pairs import Fit, Pairs, moved

# It ends after so many shakes without a gain, or fewer where each one is dear.
IDLE_SHAKES, FEWEST_SHAKES, IDLE_WORK = 60, 3, 2e7
SHAKEN_RULES = 3


def climbed(pairs: Pairs, rng: np.random.Generator) -> Fit:
    """From a rulebook that decides nothing. After each summit, a few rules are moved at random."""
    best, idle, silent = summit(pairs, pairs.silent, rng), 0, pairs.silent.cuts
    patience = np.clip(IDLE_WORK / (pairs.count * pairs.rules**2), FEWEST_SHAKES, IDLE_SHAKES)
    while idle < patience:
        fit = best
        for rule in rng.permutation(pairs.rules)[:SHAKEN_RULES].tolist():
            fit = moved(
                fit, rule, int(rng.integers(pairs.rules)), int(rng.integers(silent[rule] + 1))
            )
        fit = summit(pairs, fit, rng)
        gain = pairs.score(fit) - pairs.score(best)
        best, idle = fit if gain >= 0 else best, 0 if gain > 0 else idle + 1
    return best


def summit(pairs: Pairs, fit: Fit, rng: np.random.Generator) -> Fit:
    score, before = pairs.score(fit), -np.inf
    while score > before:
        before = score
        for rule in rng.permutation(pairs.rules).tolist():
            scores = pairs.scores_of_moves(fit, rule)
            if scores.max() > score:
                place, cut = divmod(int(scores.argmax()), scores.shape[1])
                fit, score = moved(fit, rule, place, cut), int(scores.max())
    return fit
