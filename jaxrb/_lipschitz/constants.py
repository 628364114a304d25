"""Lipschitz constants in use: given or estimated, and watched for contradictions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxrb._common.types import Point
from jaxrb._rules.rulebook import Rulebook

# Estimates are lower bounds of the true constant, so the paper inflates them. It gives no factor.
INFLATION = 1.5
# An evaluation is taken to be within this many eps of the function that the constant describes.
NOISE_ULPS = 16


class Refutation(NamedTuple):
    """Two flat policies between which a rule's risk changes faster than its given constant."""

    rule: str
    constant: float
    slope: float
    first: Point
    second: Point


@dataclass
class Constants:
    """Per level: the constant in use, NaN until one is needed, and what it rests on."""

    names: tuple[str, ...]
    values: np.ndarray
    given: tuple[bool, ...]
    noise: float
    errors: np.ndarray
    """The rules'. A constant may be that of the true risk, around which the oracle scatters."""
    refutations: dict[int, Refutation]

    @classmethod
    def unset(cls, rulebook: Rulebook, dtype: np.dtype) -> "Constants":
        given = tuple(rule.lipschitz is not None for rule in rulebook)
        noise = NOISE_ULPS * float(np.finfo(dtype).eps)
        errors = np.array([rule.error for rule in rulebook])
        return cls(rulebook.names, np.full(len(given), np.nan), given, noise, errors, {})

    def evidence(self, level: int) -> str:
        return (
            "refuted"
            if level in self.refutations
            else "given"
            if self.given[level]
            else "estimated"
        )

    def watch(
        self, points: np.ndarray, risks: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> None:
        """Raise every constant that one of these pairs of rows contradicts."""
        if not len(first) or np.isnan(self.values).all():
            return
        here, a, b = points[first], risks[first], risks[second]
        distance = lengths(here - points[second])
        # Rounding inside the simulator acts like a small shift of the policy.
        reach = distance + self.noise * lengths(here)
        with np.errstate(invalid="ignore"):
            rise = np.abs(a - b) - self.noise * (np.abs(a) + np.abs(b)) - 2 * self.errors
            contradicts = (rise > self.values * reach[:, None]) & (distance > 0)[:, None]
        if not contradicts.any():
            return
        for level in np.flatnonzero(contradicts.any(axis=0)):
            broken = np.flatnonzero(contradicts[:, level])
            slopes = np.abs(a[broken, level] - b[broken, level]) / distance[broken]
            pair, slope = broken[slopes.argmax()], float(slopes.max())
            if self.given[level] and level not in self.refutations:
                policies = here[pair].copy(), points[second[pair]].copy()
                found = Refutation(self.names[level], float(self.values[level]), slope, *policies)
                self.refutations[int(level)] = found
            self.values[level] = INFLATION * slope


def dual(norm: float) -> float:
    """A constant for distances in one norm is the longest gradient in this other one."""
    return {1: np.inf, 2: 2, np.inf: 1}[norm]


def lengths(vectors: np.ndarray, norm: float = 2) -> np.ndarray:
    if norm != 2:
        return np.linalg.norm(vectors, norm, axis=-1)
    squares = np.einsum("...i,...i->...", vectors, vectors)
    if ((squares < 1e-290) | (squares > 1e290))[vectors.any(axis=-1)].any():
        # Slower, but nothing is squared, so nothing overflows or underflows.
        return np.hypot.reduce(np.abs(vectors), axis=-1)
    return np.sqrt(squares)
