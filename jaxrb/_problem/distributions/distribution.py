"""An endless or finite sequence of independent draws. A seed and a number identify each one."""

import abc
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb._common.types import Point
from jaxrb._problem.oracle import Oracle
from jaxrb._rules.rule import Rule

# A problem's own methods, such as `risks`, answer for so many draws.
PILOT_DRAWS = 256


class Block(NamedTuple):
    """One policy in some draws."""

    violations: Float[np.ndarray, "draws rules"]
    ratios: Float[np.ndarray, " draws"] | None


class Variation(NamedTuple):
    """What is known of a rule's violation before any draw."""

    is_random: bool
    is_indicator: bool
    """Whether it is always 0 or 1."""


class Distribution(abc.ABC):
    """Each method takes the problem's own oracle, which has the simulator."""

    kind: ClassVar[str]
    """In a stored result, this tells the kinds apart."""
    is_weighted = False

    def size(self, oracle: Oracle) -> float:
        return math.inf

    @property
    def digest(self) -> str:
        """Of whatever code of the user's it holds."""
        return ""

    @abc.abstractmethod
    def describe(self, oracle: Oracle) -> str: ...

    @abc.abstractmethod
    def check(self, oracle: Oracle, rules: Sequence[Rule]) -> None:
        """Refuse what cannot be certified, as far as that shows without simulating."""

    @abc.abstractmethod
    def variations(self, oracle: Oracle, point: Point, seconds: float) -> list[Variation]:
        """It refuses a function that does not follow its draws, as far as this policy shows."""

    @abc.abstractmethod
    def oracle_on(self, oracle: Oracle, rules: Sequence[Rule], seed: int, count: int) -> Oracle:
        """That of these rules on the first draws."""

    @abc.abstractmethod
    def block_sizes(self, oracle: Oracle) -> tuple[int, int]:
        """The fewest draws that are worth simulating at once, and the most."""

    @abc.abstractmethod
    def simulate(
        self, oracle: Oracle, point: Point, seed: int, numbers: range, seconds: float
    ) -> Block:
        """An executor is waited for about so many seconds."""


def stream(seed: int | None) -> np.random.Generator:
    """Unrelated to a generator that a user makes from the same seed. None is the pilot's."""
    return np.random.default_rng([0x6A617872, seed is None, seed or 0])
