"""What a search may ask of a problem, be it a JAX simulator or a black box."""

import abc
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jaxtyping import Float

from jaxrb._common.types import Points, Risks
from jaxrb._problem.batch import Batch, Outcome

if TYPE_CHECKING:
    from jaxrb._problem.simulator.oracle import JaxOracle


class Oracle(abc.ABC):
    """The risks and constraints of flat policies. Rules are counted in the order of priority."""

    kind: ClassVar[str]
    """In a stored result, this tells the kinds apart."""
    is_cheap: ClassVar[bool]
    """Whether evaluations may be spent freely, and thrown away."""
    rules: tuple[int, ...]

    @property
    def white_box(self) -> "JaxOracle | None":
        """Itself, if its program can be read: for proofs, gradients and single scenarios."""
        return None

    @property
    def workers(self) -> int:
        """How many single evaluations can run at once."""
        return 1

    def new_batch(self, points: Points) -> Batch:
        return Batch(points, len(self.rules))

    @abc.abstractmethod
    def fill(self, batch: Batch) -> None:
        """Evaluate a batch. Whatever is raised, the evaluations that finished are in it."""

    @abc.abstractmethod
    def infeasibility(self, points: Points) -> Float[np.ndarray, " n"]:
        """The largest constraint value."""

    @abc.abstractmethod
    def outcomes(self, points: Points, risks: Risks) -> list[Outcome]:
        """The details of policies whose risks are known."""

    def evaluate(self, points: Points) -> tuple[Risks, Float[np.ndarray, " n"]]:
        """All risks, and the largest constraint value."""
        batch = self.new_batch(points)
        self.fill(batch)
        return batch.risks, batch.infeasibility

    def screen(self, points: Points) -> tuple[Risks, Float[np.ndarray, " n"]]:
        """As `evaluate`, for a caller that keeps to one size of batch and wants no details."""
        return self.evaluate(points)

    def risks(self, points: Points, rules: tuple[int, ...]) -> Risks:
        return self.evaluate(points)[0][:, rules]

    def __str__(self) -> str:
        return self.kind
