"""What `minimise` returns."""

import enum
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb._common.tables import number, text_table
from jaxrb._common.types import Policy
from jaxrb._local.sqp.steps import Memory


class Status(enum.IntEnum):
    """Why `minimise` ended. A solution's `status` is an array of these numbers."""

    CONVERGED = 0
    """Every rule is satisfied, or no step gains more than the tolerance."""
    STEPS = 1
    """The steps ran out."""
    INFEASIBLE = 2
    """No step brings the policy nearer to meeting the constraints."""
    NOT_FINITE = 3
    """A risk or a constraint is infinite or NaN at the start, which is returned."""
    BAD_INPUT = 4
    """Traced bounds are inverted or not finite, or so is a threshold or a probability."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WarmStart:
    """Levels count the constraints as 0, and the rules from 1."""

    memories: Memory
    """By level, along a leading axis."""
    level: Int[Array, ""]
    """The one to try first."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Solution:
    """A pytree, so under `vmap` and `scan` each array has leading axes.

    Attributes:
        policy: shaped like `lower`, and within the bounds.
        risks, excess: by rule, in the order of `names`. The excess includes a rule's `error`.
        feasible: whether the policy meets the constraints.
        status: a `Status`.
        steps: how many were taken. Each costs one gradient and one evaluation.
        state: the curvature and the multipliers, for the `state=` of a similar problem.
    """

    policy: Policy
    risks: Float[Array, " rules"]
    excess: Float[Array, " rules"]
    feasible: Bool[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    state: WarmStart
    names: tuple[str, ...] = field(metadata={"static": True})

    def __repr__(self) -> str:
        status = self.status
        if isinstance(status, jax.core.Tracer) or not isinstance(
            status, jax.Array | np.generic | np.ndarray
        ):
            return f"Solution(names={self.names}, status={status})"
        if status.ndim:
            counts = zip(*np.unique(status, return_counts=True), strict=True)
            found = ", ".join(f"{count} {Status(kind).name}" for kind, count in counts)
            return f"Solutions of shape {status.shape}: {found}"
        columns = (map(number, x.tolist()) for x in (self.risks, self.excess))
        table = text_table(["rule", "risk", "excess"], zip(self.names, *columns, strict=True))
        return f"{table}\n{Status(int(status)).name} after {self.steps} steps, with no certificate."
