"""Rules under a priority preorder, and the comparison of outcomes that it induces.

Rulebooks are those of Censi and others (2019), with an excess of risk for each violation.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from jaxrb._common import labels
from jaxrb._common.checks import (
    MAX_RULEBOOK_BYTES,
    MAX_RULES,
    InputError,
    as_tuple,
    finite_number,
    one_of,
)
from jaxrb._common.tables import html_table, text_table
from jaxrb._common.types import ByRule, PerRule
from jaxrb._files.text import FilePath, error_at, read_text
from jaxrb._rules import rulebook_graph, rulebook_toml
from jaxrb._rules.preorder import NameLists, Preorder, build_preorder, name_lists
from jaxrb._rules.rule import Rule


@dataclasses.dataclass(frozen=True)
class Comparison:
    """How one outcome stands to another.

    `wins` and `losses` are the highest rules on which the two differ, by whether the first has
    the lower excess. `rule` is the first of them if the verdict is better or worse, else None.
    """

    verdict: Literal["better", "worse", "equivalent", "incomparable"]
    rule: str | None
    wins: tuple[str, ...]
    losses: tuple[str, ...]


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Rulebook:
    """Rules and their priorities.

    Args:
        rules: The rules; highest priority first, unless `priorities` are given.
        priorities: Pairs of names (higher, lower). Rules they do not connect are incomparable.
        equal: Groups of names of equal rank.

    >>> rulebook = Rulebook([Rule("collision", threshold=0.1), Rule("comfort")])
    >>> comparison = rulebook.compare([0.08, 1.0], [0.0, 2.0])
    >>> comparison.verdict, comparison.rule
    ('better', 'comfort')
    """

    rules: tuple[Rule, ...]
    _order: Preorder

    def __init__(
        self,
        rules: Iterable[Rule],
        priorities: Iterable[Sequence[str]] | None = None,
        equal: Iterable[Sequence[str]] = (),
    ) -> None:
        object.__setattr__(self, "rules", _checked_rules(rules))
        pairs = None if priorities is None else name_lists("priorities", priorities, self.names)
        order = build_preorder(self.names, pairs, name_lists("equal", equal, self.names))
        object.__setattr__(self, "_order", order)

    @classmethod
    def from_file(cls, path: FilePath) -> "Rulebook":
        """Read a TOML rulebook or a priority graph; the content tells which it is."""
        text = read_text(path, MAX_RULEBOOK_BYTES, "a rulebook")
        is_graph = rulebook_graph.matches(text) and not rulebook_toml.matches(text)
        rules, priorities, equal = (rulebook_graph if is_graph else rulebook_toml).parse(text, path)
        try:
            return cls(rules, priorities, equal)
        except InputError as error:
            raise error_at(path, None, error) from None

    def to_file(self, path: FilePath) -> None:
        """Write the rulebook as TOML. Only the built-in risk measures can be written."""
        listed_in_order = self.is_total and self.refine().names == self.names
        priorities = None if listed_in_order else self._priorities()
        rulebook_toml.write(path, self.rules, priorities, self._equal())

    @property
    def names(self) -> tuple[str, ...]:
        """The rules' names, in listing order."""
        return tuple(rule.name for rule in self.rules)

    @property
    def thresholds(self) -> PerRule:
        """The rules' thresholds, in listing order."""
        return np.array([rule.threshold for rule in self.rules], dtype=np.float64)

    @property
    def ranks(self) -> tuple[tuple[str, ...], ...]:
        """The groups of equal rank; none comes before a group that outranks it."""
        return self._order.ranks

    @property
    def edges(self) -> tuple[tuple[int, int], ...]:
        """The priorities that no others imply, as (higher, lower) indices into `ranks`."""
        return self._order.edges

    @property
    def is_total(self) -> bool:
        """Whether, of any two rules, one strictly outranks the other."""
        return self.edges == tuple((index, index + 1) for index in range(len(self) - 1))

    @property
    def unranked(self) -> tuple[str, ...]:
        """The rules that `refine` puts after one which does not outrank them."""
        return self._order.unranked

    def __len__(self) -> int:
        return len(self.rules)

    def __iter__(self) -> Iterator[Rule]:
        return iter(self.rules)

    def __contains__(self, item: object) -> bool:
        return item in (self.names if isinstance(item, str) else self.rules)

    def __getitem__(self, name: str) -> Rule:
        return self.rules[self.names.index(one_of("rule", name, self.names))]

    def relation(self, a: str, b: str) -> Literal["higher", "lower", "equal", "incomparable"]:
        """The priority of rule `a` relative to rule `b`."""
        first, second = (self._order.rank_of(self[name].name) for name in (a, b))
        if first == second:
            return "equal"
        if self._order.outranks(first, second):
            return "higher"
        return "lower" if self._order.outranks(second, first) else "incomparable"

    def compare(self, x: ByRule, y: ByRule) -> Comparison:
        """How outcome `x` stands to `y`; each is the rules' risks, by name or in listing order.

        `x` is at least as good as `y` if every rule on which it has more excess risk is
        outranked by a rule on which it has less.
        """
        first, second = self._clipped_risks(x), self._clipped_risks(y)
        # Every loss is outranked by a win exactly when no loss is among the highest differences.
        deciding = self._order.highest(name for name in first if first[name] != second[name])
        wins = tuple(name for name in deciding if first[name] < second[name])
        losses = tuple(name for name in deciding if first[name] > second[name])
        if not deciding:
            return Comparison("equivalent", None, wins, losses)
        if wins and losses:
            return Comparison("incomparable", None, wins, losses)
        return Comparison("better" if wins else "worse", deciding[0], wins, losses)

    def refine(self) -> "Rulebook":
        """A total order, highest rule first, that keeps every priority; ties go by listing order.

        An outcome that is better under this rulebook is better under the refined one.
        """
        by_name = dict(zip(self.names, self.rules, strict=True))
        return Rulebook(by_name[name] for rank in self.ranks for name in rank)

    def combine(
        self,
        name: str,
        parts: Sequence[str],
        *,
        weights: Sequence[float] | Mapping[str, float] | None = None,
        **rule_fields: object,
    ) -> "Rulebook":
        """Replace rules of equal rank by their maximum in each scenario, or their weighted sum.

        `weights` are in the order of `parts`, or by name.
        `rule_fields` are the new rule's. Its `risk`, `threshold` and `slack` default to those of
        the parts, and must be given where the parts disagree.

        >>> rulebook = Rulebook([Rule("front"), Rule("rear")], equal=[("front", "rear")])
        >>> rulebook.combine("gap", ["front", "rear"], threshold=0.2).names
        ('gap',)
        """
        outline = _changed(Rule(name), {"parts": parts, "weights": weights})
        members = [self[part] for part in outline.parts]
        if not members:
            raise InputError(f"rule {name!r} needs at least one part to combine")
        for member in members:
            if self.relation(members[0].name, member.name) != "equal":
                raise InputError(
                    f"cannot combine {members[0].name!r} and {member.name!r}: "
                    "they are not of equal rank"
                )
        fields = _combined_sources(members, outline.weights) | rule_fields
        for key in ("risk", "threshold", "slack"):
            values = [getattr(member, key) for member in members]
            if key not in fields and any(value != values[0] for value in values):
                raise InputError(f"the parts of {name!r} differ in {key}; pass {key}= to combine")
            fields.setdefault(key, values[0])
        if "error" not in fields and any(member.error for member in members):
            raise InputError(f"the parts' errors do not bound that of {name!r}; pass error=")
        return self._replace(outline.parts, _changed(outline, fields))

    def with_rule(self, name: str, /, **changes: object) -> "Rulebook":
        """A copy in which some fields of one rule, its `name` included, are changed.

        >>> Rulebook([Rule("1")]).with_rule("1", name="collision", threshold=0.1).names
        ('collision',)
        """
        return self._replace([name], _changed(self[name], changes))

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())

    def _table(self) -> tuple[list[str], list[list[str]]]:
        rows = []
        for index, rank in enumerate(self.ranks):
            below = [name for a, b in self.edges if a == index for name in self.ranks[b]]
            for name in rank:
                peers = [peer for peer in rank if peer != name]
                rows.append([*_describe(self[name]), ", ".join(below), ", ".join(peers)])
        header = ["rule", "risk", "threshold", "outranks", "equal to"]
        columns = len(header) if self._equal() else -1
        return header[:columns], [row[:columns] for row in rows]

    def _priorities(self) -> NameLists:
        return [(self.ranks[higher][0], self.ranks[lower][0]) for higher, lower in self.edges]

    def _equal(self) -> NameLists:
        return [rank for rank in self.ranks if len(rank) > 1]

    def _replace(self, names: Sequence[str], new: Rule) -> "Rulebook":
        """A copy with `new` in the place and rank of the rules named."""

        def renamed(lists: NameLists) -> list[list[str]]:
            return [[new.name if name in names else name for name in entry] for entry in lists]

        rules = [rule for rule in self.rules if rule.name not in names]
        rules.insert(min(map(self.names.index, names)), new)
        return Rulebook(rules, renamed(self._priorities()), renamed(self._equal()))

    def _clipped_risks(self, risks: ByRule) -> dict[str, float]:
        """Risks raised to their thresholds: ordered like the excess, without its rounding."""
        risks = labels.as_mapping("risks", risks)
        if isinstance(risks, Mapping):
            for name in risks:
                one_of("rule", name, self.names)
            if missing := [name for name in self.names if name not in risks]:
                raise InputError(f"no risk is given for rule {missing[0]!r}")
            values = tuple(risks[name] for name in self.names)
        else:
            values = as_tuple("risks", risks)
        if len(values) != len(self):
            raise InputError(f"expected {len(self)} risks, one for each rule, got {len(values)}")
        return {
            rule.name: max(finite_number(f"the risk of {rule.name!r}", value), rule.threshold)
            for rule, value in zip(self.rules, values, strict=True)
        }


def _checked_rules(rules: object) -> tuple[Rule, ...]:
    checked = as_tuple("rules", rules)
    if not checked:
        raise InputError("the rulebook is empty; it needs at least one rule")
    if len(checked) > MAX_RULES:
        raise InputError(f"too many rules: {len(checked):,}, and the limit is {MAX_RULES:,}")
    seen = set()
    for rule in checked:
        if not isinstance(rule, Rule):
            raise InputError(f"a rulebook holds Rule objects, got {rule!r}")
        if rule.name in seen:
            raise InputError(f"duplicate rule {rule.name!r}")
        seen.add(rule.name)
    return checked


def _changed(rule: Rule, changes: dict[str, Any]) -> Rule:
    for key in changes:
        one_of("rule field", key, (field.name for field in dataclasses.fields(Rule)))
    if rule.weights is not None and "parts" in changes and "weights" not in changes:
        changes = changes | _with_their_weights(rule, as_tuple("parts", changes["parts"]))
    return dataclasses.replace(rule, **changes)


def _with_their_weights(rule: Rule, parts: tuple[str, ...]) -> dict[str, object]:
    """A part keeps its weight. A new one gets that of the part whose place it has taken."""
    if all(part in rule.parts for part in parts):
        weights = dict(zip(rule.parts, rule.weights or (), strict=True))
        return {"parts": parts, "weights": [weights[part] for part in parts]}
    if any(new in rule.parts and new != old for old, new in zip(rule.parts, parts, strict=False)):
        raise InputError(f"rule {rule.name!r}: the parts {parts} need weights= too")
    return {"parts": parts}


def _combined_sources(members: list[Rule], weights: Sequence[float] | None) -> dict[str, object]:
    """The `parts` and `weights` of a combination of rules that may be combinations themselves."""
    totals: dict[str, float] = {}
    for member, weight in zip(members, weights or [1.0] * len(members), strict=True):
        is_sum = member.weights is not None
        if is_sum != (weights is not None) and (is_sum or len(member.sources) > 1):
            raise InputError(f"cannot combine {member.name!r}: a maximum and a sum do not nest")
        inner_weights = member.weights or [1.0] * len(member.sources)
        for source, inner in zip(member.sources, inner_weights, strict=True):
            totals[source] = totals.get(source, 0.0) + weight * inner
    return {"parts": tuple(totals), "weights": None if weights is None else tuple(totals.values())}


def _describe(rule: Rule) -> list[str]:
    """The name, risk measure and threshold of a rule, as table cells."""
    name = rule.name
    if rule.weights is not None:
        name += " = " + " + ".join(map("{:g} {}".format, rule.weights, rule.parts))
    elif rule.parts:
        name += f" = max({', '.join(rule.parts)})"
    risk = getattr(rule.risk, "__name__", None) or repr(rule.risk)
    extras = [f", {key} {x:g}" for key in ("slack", "error") if (x := getattr(rule, key))]
    return [name, risk, f"{rule.threshold:g} {rule.unit}".rstrip() + "".join(extras)]
