"""Branch and bound over all orders and all thresholds, for a few rules.

A node is an order with a range of cuts for each rule. Its bound lets every pair have the cuts that
suit it best, so it is exact for single cuts. Sets of pairs are rows of bits.
"""

import itertools

import numpy as np

from jaxrb._applications.learning.pairs import Fit, Pairs

MAX_RULES = 6
# It gives up after handling so many words of 64 pairs, which takes a few seconds.
MAX_WORK = 4e8
MAX_TABLE_BITS, BATCH_WORDS = 2**28, 2**15


def best_fit(pairs: Pairs, fit: Fit) -> tuple[Fit, bool]:
    """One that is at least as good, and whether it is proved that none is better."""
    cuts = [_useful_cuts(pairs, rule) for rule in range(pairs.rules)]
    counts = np.array(list(map(len, cuts)))
    if pairs.rules > MAX_RULES or counts.sum() * pairs.count > MAX_TABLE_BITS:
        return fit, False
    # For the useful cuts of one rule after the other: where it then votes for, and against.
    cast = [
        votes * (places >= x[:, None])
        for votes, places, x in zip(pairs.votes, pairs.places, cuts, strict=True)
    ]
    tables = [_bits(np.vstack(cast) == vote) for vote in (1, -1)]
    ends, every_cut = np.cumsum(counts), np.concatenate(cuts)
    orders = np.array(list(itertools.permutations(range(pairs.rules))))
    # (nodes, first and last, places in the order): rows of the tables.
    waiting = np.stack([(ends - counts)[orders], ends[orders] - 1], axis=1)
    score, work, words = pairs.score(fit), 0, tables[0].shape[1]
    batch = max(BATCH_WORDS // words, 1)
    while len(waiting) and work < MAX_WORK:
        nodes, waiting = waiting[-batch:], waiting[:-batch]
        bounds, doubts = _bounds(nodes, *tables)
        work += len(nodes) * pairs.rules * words
        reached = np.where(doubts.any(axis=1), -np.inf, bounds)
        if reached.max() > score:
            rows, score = nodes[reached.argmax(), 0], int(reached.max())
            order = np.searchsorted(ends, rows, side="right")
            fit = Fit(tuple(order.tolist()), every_cut[rows][np.argsort(order)])
        kept = np.flatnonzero(bounds > score)
        kept = kept[np.argsort(bounds[kept])]
        waiting = np.concatenate([waiting, _halves(nodes[kept], doubts[kept].argmax(axis=1))])
    return fit, not len(waiting)


def _useful_cuts(pairs: Pairs, rule: int) -> np.ndarray:
    """Raising a cut past votes against costs nothing, nor does lowering it past votes for."""
    places, votes, count = pairs.places[rule], pairs.votes[rule], len(pairs.levels[rule])
    has_for, has_against = (np.bincount(places[votes == x], minlength=count) > 0 for x in (1, -1))
    return np.flatnonzero(np.append(has_for, True) & np.append(True, has_against))


def _bits(flags: np.ndarray) -> np.ndarray:
    padded = np.pad(flags, [(0, 0), (0, -flags.shape[1] % 64)])
    return np.packbits(padded, axis=1).view(np.uint64)


def _bounds(nodes: np.ndarray, right: np.ndarray, wrong: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of each node's score; and by place in its order, how many pairs hang on that rule's cut."""

    def count(bits: np.ndarray) -> np.ndarray:
        return np.bitwise_count(bits).sum(axis=1, dtype=int)

    won, lost = np.zeros((2, len(nodes), right.shape[1]), np.uint64)
    doubts = []
    for first, last in nodes.transpose(2, 1, 0):
        undecided, may_win, must_lose = ~(won | lost), right[first], wrong[last]
        doubts.append(count(undecided & ((may_win ^ right[last]) | (must_lose ^ wrong[first]))))
        won |= undecided & may_win
        lost |= undecided & must_lose
    return count(won) - count(lost), np.transpose(doubts)


def _halves(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    halves, rows = np.repeat(nodes, 2, axis=0), 2 * np.arange(len(nodes))
    middle = halves[rows, :, places].sum(axis=1) // 2
    halves[rows, 1, places], halves[rows + 1, 0, places] = middle, middle + 1
    return halves
