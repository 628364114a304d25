"""A preorder on names, built from strict priorities and groups of equal rank."""

import graphlib
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from jaxrb._common.checks import InputError, as_tuple, one_of

Rank = tuple[str, ...]
NameLists = list[tuple[str, ...]]


@dataclass(frozen=True)
class Preorder:
    """Groups of equal rank in topological order, and which of them outranks which."""

    ranks: tuple[Rank, ...]
    edges: tuple[tuple[int, int], ...]  # The transitive reduction, as (higher, lower) ranks.
    below: tuple[int, ...]  # Bit j of below[i] is set if rank i outranks rank j.

    def rank_of(self, name: str) -> int:
        return next(index for index, rank in enumerate(self.ranks) if name in rank)

    def outranks(self, higher: int, lower: int) -> bool:
        return bool(self.below[higher] >> lower & 1)

    @property
    def unranked(self) -> tuple[str, ...]:
        """The names that come after one which does not outrank them."""
        found: list[str] = []
        below_all = -1
        for index, rank in enumerate(self.ranks):
            found += rank[below_all >> index & 1 :]
            below_all &= self.below[index]
        return tuple(found)

    def highest(self, names: Iterable[str]) -> list[str]:
        """Those of `names` that no other of them outranks."""
        chosen, outranked = set(names), 0
        highest = []
        for index, rank in enumerate(self.ranks):
            members = [name for name in rank if name in chosen]
            if members and not outranked >> index & 1:
                highest += members
                outranked |= self.below[index]
        return highest


def name_lists(what: str, lists: object, names: Iterable[str]) -> NameLists:
    """The checked entries of "priorities" or "equal"."""
    known = dict.fromkeys(names)
    checked = [as_tuple(f"each entry of {what}", entry) for entry in as_tuple(what, lists)]
    for entry in checked:
        if what == "priorities" and len(entry) != 2:
            raise InputError(f"a priority must be a pair, higher first, got {list(entry)}")
        for name in entry:
            one_of("rule", name, known)
    return checked


def build_preorder(
    names: Sequence[str],
    priorities: Iterable[Sequence[str]] | None,
    equal: Iterable[Sequence[str]],
) -> Preorder:
    """The preorder that the priorities generate; without them, each name outranks the next."""
    groups = _merge_groups(names, equal)
    group_of = {name: index for index, group in enumerate(groups) for name in group}
    if priorities is None:
        priorities = [(a, b) for a, b in itertools.pairwise(names) if group_of[a] != group_of[b]]
    successors: list[set[int]] = [set() for _ in groups]
    for higher, lower in priorities:
        successors[group_of[higher]].add(group_of[lower])

    order = _topological_order(groups, successors)
    position = {group: index for index, group in enumerate(order)}
    below, edges = [0] * len(order), []
    for index in reversed(range(len(order))):
        # Nearest first, so that an edge implied by others finds its bit already set.
        for successor in sorted(position[group] for group in successors[order[index]]):
            if not below[index] >> successor & 1:
                edges.append((index, successor))
                below[index] |= 1 << successor | below[successor]
    return Preorder(tuple(groups[group] for group in order), tuple(sorted(edges)), tuple(below))


def _merge_groups(names: Sequence[str], equal: Iterable[Sequence[str]]) -> list[Rank]:
    """The classes of equal rank, in listing order; groups that overlap become one."""
    peers = {name: {name} for name in names}
    for group in equal:
        merged = set().union(*(peers[name] for name in group))
        peers.update(dict.fromkeys(merged, merged))
    classes: dict[str, list[str]] = {}
    for name in names:
        classes.setdefault(min(peers[name]), []).append(name)
    return [tuple(members) for members in classes.values()]


def _topological_order(groups: list[Rank], successors: list[set[int]]) -> list[int]:
    """Repeatedly takes the first listed group that no remaining group outranks."""
    sorter = graphlib.TopologicalSorter[int](dict.fromkeys(range(len(groups)), ()))
    for higher, lower_ones in enumerate(successors):
        for lower in lower_ones:
            sorter.add(lower, higher)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        cycle = " > ".join(" = ".join(groups[group]) for group in error.args[1])
        raise InputError(f"priority cycle: {cycle}") from None
    order: list[int] = []
    ready: list[int] = []
    while ready := sorted([*ready, *sorter.get_ready()]):
        order.append(ready.pop(0))
        sorter.done(order[-1])
    return order
