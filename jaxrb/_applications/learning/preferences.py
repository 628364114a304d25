"""`learn_rulebook`: priorities and thresholds from pairs of outcomes of which one was preferred."""

import dataclasses
import itertools
from collections.abc import Hashable, Sequence

import numpy as np

from jaxrb import InputError, Rulebook
from jaxrb._applications.learning import branch_and_bound, local_search, significance
from jaxrb._applications.learning.outcomes import Outcomes, by_rule, with_rows_matched
from jaxrb._applications.learning.pairs import Fit, Pairs
from jaxrb._common import checks, labels
from jaxrb._common.tables import Report, number
from jaxrb._common.types import Risks

# Testing every priority takes time as the cube of the number of rules.
MAX_RULES = 64


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Learned(Report):
    """A rulebook, and how far the pairs support it.

    Attributes:
        rulebook: the rules in their old listing order, with only the established priorities.
        best_fit: the same rules in the total order that agrees with the most pairs.
        accuracy: the share of held-out pairs that a rulebook learned without them decides as they
            were preferred. A pair that it leaves undecided counts half. NaN without folds.
        undecided: the share of held-out pairs that it found equivalent or incomparable.
        training_accuracy: the same as `accuracy`, of `rulebook` on all the pairs.
        contested: priorities (higher, lower) that are kept, since the pairs establish them at these
            thresholds, though the reverse with other thresholds fits about as well.
        decided: by rule, how many pairs it decides. With few, its threshold means little.
        is_exact: whether it is proved that no order and thresholds fit better than `best_fit`.
    """

    rulebook: Rulebook
    best_fit: Rulebook
    accuracy: float
    undecided: float
    training_accuracy: float
    contested: tuple[tuple[str, str], ...]
    decided: dict[str, int]
    is_exact: bool

    @property
    def open_priorities(self) -> tuple[tuple[str, str], ...]:
        """The pairs of rules that the data do not order."""
        pairs = itertools.combinations(self.rulebook.names, 2)
        return tuple(pair for pair in pairs if self.rulebook.relation(*pair) == "incomparable")

    def table(self) -> tuple[list[str], list[list[str]]]:
        rows, names = [], self.best_fit.refine().names
        for name in names:
            rule = self.rulebook[name]
            others = [x for x in names if self.rulebook.relation(name, x) == "incomparable"]
            listed = ", ".join(others) if len(others) <= 5 else f"{len(others)} rules"
            threshold = f"{number(rule.threshold)} {rule.unit}".rstrip()
            rows.append([name, threshold, f"{self.decided[name]:,}", listed])
        return ["rule", "threshold", "pairs decided", "priority is open against"], rows

    def notes(self) -> list[str]:
        fit = f"It agrees with {self.training_accuracy:.1%} of the pairs that it was learned from"
        if not np.isnan(self.accuracy):
            fit += f", and {self.accuracy:.1%} of held-out ones ({self.undecided:.1%} undecided)"
        search = "No other" if self.is_exact else "None that was tried"
        notes = [
            f"{fit}.",
            f"{search} agrees with more pairs than this order and these thresholds.",
        ]
        if self.contested:
            listed = ", ".join(f"{higher} > {lower}" for higher, lower in self.contested)
            notes.append(
                f"With other thresholds, the reverse of these fits about as well: {listed}."
            )
        return notes


def learn_rulebook(
    rulebook: Rulebook,
    *,
    better: Outcomes,
    worse: Outcomes,
    groups: Sequence[Hashable] | np.ndarray | None = None,
    folds: int = 5,
    confidence: float = 0.95,
    seed: int = 0,
) -> Learned:
    """Find the priorities and thresholds that agree with the most pairs. Some may be wrong.

    Args:
        rulebook: the rules. Its priorities are ignored, and a threshold is kept only if no other
            fits better.
        better, worse: the risks of the preferred outcomes and of the others, each (n, rules) in
            listing order, or a column by name.
        groups: a label for each pair, such as who chose. A group is held out as a whole.
        folds: the accuracy is measured on so many parts in turn; 0 leaves that out.
        confidence: a priority is kept if the pairs reject its reversal at this level.

    >>> import jaxrb as rb
    >>> a, b = np.random.default_rng(0).random((2, 200, 2))
    >>> safer = (a[:, 1] < b[:, 1])[:, None]
    >>> rules = rb.Rulebook([rb.Rule("delay"), rb.Rule("danger")])
    >>> better, worse = np.where(safer, a, b), np.where(safer, b, a)
    >>> learned = rb.learn_rulebook(rules, better=better, worse=worse)
    >>> learned.rulebook.refine().names, learned.accuracy
    (('danger', 'delay'), 1.0)
    """
    better, worse, groups = with_rows_matched(better=better, worse=worse, groups=groups)
    better, worse = _checked_pairs(rulebook, better, worse)
    confidence = checks.check_confidence(confidence)
    rng = np.random.default_rng(checks.whole_number("seed", seed))
    parts = _folds(len(better), groups, checks.whole_number("folds", folds), rng.spawn(1)[0])

    pairs, names = Pairs(better, worse), rulebook.names
    fit, is_exact = branch_and_bound.best_fit(pairs, local_search.iterated_local_search(pairs, rng))
    fit, learned, contested = _supported(rulebook, pairs, fit, confidence, rng)
    held_out = []
    for part in parts:
        rest = Pairs(better[~part], worse[~part])
        trial = _supported(
            rulebook, rest, local_search.iterated_local_search(rest, rng), confidence, rng
        )[1]
        held_out += _agreements(trial, better[part], worse[part])
    counts = np.bincount(pairs.decisions(fit)[0], minlength=len(names))
    return Learned(
        rulebook=learned,
        best_fit=Rulebook(learned.rules, itertools.pairwise(names[i] for i in fit.order)),
        accuracy=float(np.mean(held_out)) if held_out else np.nan,
        undecided=held_out.count(0.5) / len(held_out) if held_out else np.nan,
        training_accuracy=float(np.mean(_agreements(learned, better, worse))),
        contested=tuple((names[higher], names[lower]) for higher, lower in contested),
        decided={name: int(counts[fit.order.index(i)]) for i, name in enumerate(names)},
        is_exact=is_exact,
    )


def _supported(
    rulebook: Rulebook, pairs: Pairs, fit: Fit, confidence: float, rng: np.random.Generator
) -> tuple[Fit, Rulebook, list[significance.Priority]]:
    """The fit at its final thresholds, what the pairs support of it, and what they contest."""
    fit, thresholds = significance.thresholds(pairs, fit, rulebook.thresholds)
    rules = [
        dataclasses.replace(rule, threshold=x) for rule, x in zip(rulebook, thresholds, strict=True)
    ]
    if not significance.passes_randomisation_test(pairs, fit, rng):
        return fit, Rulebook(rules, priorities=[]), []
    outranks, contested = significance.priorities(pairs, fit, confidence)
    kept = [(rules[higher].name, rules[lower].name) for higher, lower in np.argwhere(outranks)]
    return fit, Rulebook(rules, kept), contested


def _agreements(rulebook: Rulebook, better: Risks, worse: Risks) -> list[float]:
    """`Rulebook.compare` for all pairs at once: 1 for better, 0 for worse, and otherwise a half."""
    names, thresholds = rulebook.names, rulebook.thresholds
    outranks = np.array([[rulebook.relation(a, b) == "higher" for b in names] for a in names])
    first, second = np.maximum(better, thresholds), np.maximum(worse, thresholds)
    is_highest = ~((first != second) @ outranks)
    wins, losses = ((side & is_highest).any(axis=1) for side in (first < second, first > second))
    return ((1 + wins - losses) / 2).tolist()


def _checked_pairs(rulebook: Rulebook, better: Outcomes, worse: Outcomes) -> list[Risks]:
    tables = []
    for side, outcomes in ("better", better), ("worse", worse):
        columns = by_rule(side, outcomes, rulebook)
        if missing := [name for name in rulebook.names if name not in columns]:
            raise InputError(f"{side} has no risks for rule {missing[0]!r}")
        if len(lengths := sorted(set(map(len, columns.values())))) > 1:
            raise InputError(f"the columns of {side} must have one length, got {lengths}")
        tables.append(np.column_stack([columns[name] for name in rulebook.names]))
    if len(tables[0]) != len(tables[1]):
        raise InputError(f"better has {len(tables[0])} outcomes, but worse has {len(tables[1])}")
    checks.whole_number("the number of rules to learn", len(rulebook), maximum=MAX_RULES)
    return tables


def _folds(count: int, groups: object, folds: int, rng: np.random.Generator) -> list[np.ndarray]:
    """For each fold, which pairs it holds out. With fewer groups than folds, each is one."""
    if folds == 1:
        raise InputError("folds must be 0, or at least 2, got 1")
    given = np.arange(count) if groups is None else labels.unmasked("groups", groups)
    if given.shape != (count,):
        raise InputError(f"groups must label each of {count:,} pairs, got shape {given.shape}")
    names, members = np.unique(given.astype(str), return_inverse=True)
    fold = rng.permutation(len(names))[members] % max(folds, 1)
    return [fold == number for number in range(min(folds, len(names)) * (len(names) > 1))]
