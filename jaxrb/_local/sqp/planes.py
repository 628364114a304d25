"""A risk near one policy, as the highest of many planes, and finding the plane that is highest."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb._local.sqp.arrays import largest, totals, xp

# The height of a piece that is not to be used.
FAR_BELOW = -1e30
# A sum of so many maxima for each variable has a variable for each. More are left to cuts.
TERMS_A_VARIABLE = 2
# So many are matched by comparing all pairs, which is quicker than sorting.
FEW_SCENARIOS = 256

Weighting: TypeAlias = Literal["fixed", "ranks", "shares"]
"""Whether weights are each scenario's own, those of the worst in order, or fill a tail of one."""


class Planes(NamedTuple):
    """Each is a weighted sum over scenarios, of the value and one gap of each term."""

    places: Int[Array, "*planes entries scenarios"]
    """In the flattened table."""
    weights: Float[Array, "*planes scenarios"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearisedRisk:
    """`table[0]` has the entries, and `table[1:]` their derivatives in the unit cube.

    A scenario's entries are its value, then the gaps of `pieces.py` in these shapes.
    """

    table: Float[Array, "1+d entries scenarios"]
    scenarios: Int[Array, " scenarios"]
    weights: Float[Array, " weights"]
    weighting: Weighting = field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = field(default=(), metadata={"static": True})
    has_floor: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of_plane(cls, plane: Float[Array, " 1+d"]) -> "LinearisedRisk":
        one = xp.zeros(1, xp.int32), xp.ones(1, plane.dtype)
        return cls(plane[:, None, None], *one, "fixed")

    @property
    def separate_terms(self) -> Int[np.ndarray, " terms"]:
        """Each one's number of pieces, if they get variables of their own.

        A sum of n absolute values then takes 2 n rows, in place of 2 ** n planes. Hinges do not,
        since only a whole plane tells which of them a margin can tighten.
        """
        layers, _, scenarios = self.table.shape
        pieces = np.array([pieces for terms, pieces in self.shapes for _ in range(terms)], int)
        is_short = 1 < len(pieces) <= TERMS_A_VARIABLE * (layers - 1)
        return pieces if scenarios == 1 and is_short and not self.has_floor else pieces[:0]

    @property
    def term_count(self) -> int:
        return sum(terms for terms, _ in self.shapes)

    @property
    def is_listed(self) -> bool:
        """Whether it needs no more rows than it has entries."""
        return self.table.shape[2] == 1 and (self.term_count <= 1 or len(self.separate_terms) > 0)

    def listed(self) -> Planes:
        """All its planes; or with separate terms, each entry by itself."""
        entries = range(self.table.shape[1])
        places = [[[entry]] for entry in entries]
        if self.term_count == 1:
            places = [[[0], [gap]] for gap in entries[1:]]
        weights = xp.broadcast_to(self.weights, (len(places), 1))
        return Planes(xp.array(places, xp.int32), weights)

    def highest(self, step: Float[Array, " d"] | None = None) -> Planes:
        """The plane that gives the model's value after a step, or at the policy."""
        entries, count = self.table[0], self.table.shape[2]
        if step is not None:
            entries = entries + xp.tensordot(step.astype(entries.dtype), self.table[1:], 1)
        samples, picked, first = entries[0], [xp.zeros((1, count), xp.int32)], 1
        for terms, pieces in self.shapes:
            gaps = entries[first : first + terms * pieces].reshape(terms, pieces, count)
            starts = first + pieces * np.arange(terms, dtype=np.int32)
            picked.append(gaps.argmax(axis=1).astype(np.int32) + starts[:, None])
            samples, first = samples + gaps.max(axis=1).sum(axis=0), first + terms * pieces
        places = count * xp.concatenate(picked) + np.arange(count, dtype=np.int32)
        if self.weighting == "fixed":
            return Planes(places, self.weights)
        order, weights = largest(samples, len(self.weights)), self.weights
        if self.weighting == "shares":
            weights = tail_weights(weights[order])
        return Planes(places[:, order], weights)

    def columns_of(self, scenarios: Int[Array, " n"]) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
        """Where they are in the table, and whether they are."""
        if len(self.scenarios) <= FEW_SCENARIOS:
            columns = (scenarios[:, None] == self.scenarios).argmax(axis=1)
        else:
            order = xp.argsort(self.scenarios)
            columns = xp.take(order, xp.searchsorted(self.scenarios[order], scenarios), mode="clip")
        return columns.astype(np.int32), self.scenarios[columns] == scenarios

    def renewed(self, planes: Planes, old: "LinearisedRisk") -> Planes:
        """Planes of another model, in this one. One whose scenarios it lacks has no weights."""
        entries, old_columns = xp.divmod(planes.places, len(old.scenarios))
        columns, is_here = (x[old_columns] for x in self.columns_of(old.scenarios))
        is_whole = is_here.all(axis=(-2, -1)) & planes.weights.any(axis=-1)
        weights = self.weights if self.weighting == "fixed" else planes.weights
        return Planes(entries * len(self.scenarios) + columns, is_whole[..., None] * weights)

    def coefficients(self, planes: Planes) -> Float[Array, "*planes 1+d"]:
        """Each one's height at the policy, then its slopes."""
        return summed(self.table, planes)

    def slope(self, weights: Float[Array, "entries scenarios"]) -> Float[Array, " d"]:
        """Of the weighted sum of the entries."""
        return (self.table.reshape(len(self.table), -1) @ weights.ravel())[1:]

    def entry_weights(self, planes: Planes, multipliers: Float[Array, " planes"]) -> Array:
        """The sum of the planes with these factors, as a weight for each of the table's entries."""
        weights = multipliers.astype(self.table.dtype)[:, None] * planes.weights
        weights, entries = xp.broadcast_to(weights[:, None], planes.places.shape), self.table[0]
        return totals(planes.places.ravel(), weights.ravel(), entries.size).reshape(entries.shape)


def summed(table: Float[Array, "layers entries scenarios"], planes: Planes) -> Array:
    """(*planes, layers)"""
    entries = xp.take(table.reshape(len(table), -1), planes.places, axis=1, mode="clip")
    return xp.moveaxis((entries * planes.weights[..., None, :]).sum(axis=(-2, -1)), 0, -1)


def tail_weights(shares: Float[Array, " n"]) -> Float[Array, " n"]:
    """Of scenarios in descending order: each gets its share, until they add up to one."""
    return xp.clip(1 - (xp.cumsum(shares) - shares), 0, shares)


class LocalModel(NamedTuple):
    risks: list[LinearisedRisk]
    constraints: Float[Array, "constraints 1+d"]

    @property
    def eps(self) -> float:
        return float(xp.finfo(self.constraints.dtype).eps)

    @property
    def rules_of_terms(self) -> Int[np.ndarray, " terms"]:
        """Of all separate terms."""
        return np.repeat(np.arange(len(self.risks)), [len(x.separate_terms) for x in self.risks])
