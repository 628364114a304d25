"""Probabilities as a user gives them: checked, matched by label, and read with their rounding.

The value at risk jumps where a probability passes the tail's, so there rounding must not decide.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxrb._common import labels
from jaxrb._common.checks import InputError

# A probability this close to the tail's counts as equal to it, as it does for repeated scenarios.
EXACT = 1e-12
# A few roundings in float32, which any fraction may have been through on its way to float64.
FLOAT32_ROUNDING = 2.0**-20


class Probabilities(labels.LabelledArray):
    """What `Problem.probabilities` gives."""

    source: "Weights | None" = None


class Weights(NamedTuple):
    values: np.ndarray
    """They add up to one."""
    rounding: np.ndarray | float
    """The share of each that may be due to rounding."""
    rows: labels.Rows
    """The scenarios' pandas index."""

    @classmethod
    def of(cls, probabilities: object, count: int, rows: labels.Rows = None) -> "Weights":
        """One weight a scenario, in the order of `rows` if both have labels."""
        probabilities = labels.in_row_order("probabilities", probabilities, rows)
        given = _checked(probabilities, count)
        rounding = _rounding(given)
        if isinstance(probabilities, Probabilities) and (source := probabilities.source):
            numbered = labels.labelled(np.arange(count), probabilities.axes)
            order = labels.matched("probabilities", numbered, [] if rows is None else [rows])
            if np.array_equal(source.values, given):
                rounding = source.take(order).rounding
            given = given[order]
        if rows is None and labels.is_pandas(probabilities):
            rows = probabilities.index if labels.are_names(probabilities.index) else None
        weights = given.astype(float)
        weights /= weights.max()
        return cls(weights / math.fsum(weights), rounding, rows)

    @property
    def substitutes(self) -> np.ndarray:
        """For each scenario itself, or the likeliest if it cannot happen and must not matter."""
        return np.where(self.values > 0, np.arange(len(self.values)), self.values.argmax())

    def take(self, chosen: np.ndarray | slice) -> "Weights":
        rounding = np.broadcast_to(self.rounding, self.values.shape)
        return Weights(self.values[chosen], rounding[chosen], None)

    def as_array(self) -> np.ndarray:
        """A copy of the values, which means the same if it is passed back."""
        copy = self.values.copy().view(Probabilities)
        copy.source, copy.axes = self, () if self.rows is None else [self.rows]
        return copy


def _checked(probabilities: object, count: int) -> np.ndarray:
    try:
        given = labels.unmasked("probabilities", probabilities)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"probabilities must be a vector of known numbers: {error}") from None
    if given.dtype.kind not in "biuf" and given.dtype != jnp.bfloat16:
        raise InputError(f"probabilities must be numbers, got {given.dtype}")
    if given.shape != (count,):
        raise InputError(
            f"probabilities must have one weight for each of {count:,} scenarios, "
            f"got shape {given.shape}"
        )
    weights = given.astype(float)
    if len(bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))):
        raise InputError(
            f"probabilities must be finite and not negative, got {given[bad[0]]} at index {bad[0]}"
        )
    if not weights.any():
        raise InputError("probabilities are all zero")
    return given


def _rounding(given: np.ndarray) -> np.ndarray | float:
    """Equal weights and counts are exact, like the repeated scenarios that they stand for."""
    if given.dtype.kind in "biu":
        return EXACT
    weights, is_half = given.astype(float), given.dtype.itemsize == 2
    limits, largest = jnp.finfo(given.dtype if is_half else np.float32), weights.max()
    are_counts = largest <= 2 ** (limits.nmant + 1) and (weights == np.rint(weights)).all()
    if are_counts or (weights[weights > 0] == largest).all():
        return EXACT
    if not is_half:
        return FLOAT32_ROUNDING
    # Each is off by half a step of its type at most, and their sum by all of those.
    exponents = np.maximum(np.frexp(weights)[1] - 1, limits.minexp)
    errors = np.where(weights > 0, np.ldexp(0.5, exponents - limits.nmant), 0)
    own = errors / np.where(weights > 0, weights, 1)
    return 1 - (1 - FLOAT32_ROUNDING) * (1 - own) / (1 + errors.sum() / weights.sum())


def meant_tail(tail: float, dtype: DTypeLike = float) -> float:
    """The short decimal or simple fraction that became this number in float32, or in `dtype`.

    >>> meant_tail(float(np.float32(0.7))), meant_tail(float(np.float32(1 / 3))) == 1 / 3
    (0.7, True)
    """
    is_half = jnp.issubdtype(dtype, jnp.floating) and np.dtype(dtype).itemsize == 2
    kind = np.dtype(dtype if is_half else np.float32)
    # A number of so few bits is exact, such as 3 / 1024.
    if not is_half and math.ldexp(math.frexp(tail)[0], 16).is_integer():
        return tail
    decimal = float(f"{tail:.{jnp.finfo(kind).precision}g}")
    for meant in decimal, float(Fraction(tail).limit_denominator(32 if is_half else 1000)):
        if float(kind.type(meant)) == tail:
            return meant
    return tail
