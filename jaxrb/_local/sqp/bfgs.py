"""The curvature of the Lagrangian, by damped BFGS (Powell, 1978)."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxrb._local.sqp.arrays import either, inverse_root, totals, xp
from jaxrb._local.sqp.cutting_planes import Step
from jaxrb._local.sqp.planes import LinearisedRisk, LocalModel

# In the unit cube, for gradients of unit length.
FIRST_CURVATURE, LEAST_CURVATURE = 0.5, 1e-4
# The least share of all its curvature that the model keeps in one step: in so many first updates,
# while most of it is a guess, and later. Along the step, it keeps the last share of that.
EARLY_UPDATES, EARLY_SCALING, LATE_SCALING, DAMPING = 8, 0.4, 0.9, 0.2


class Curvature(NamedTuple):
    hessian: Float[Array, "d d"]
    updates: Int[Array, ""]

    @classmethod
    def first(cls, size: int, dtype: DTypeLike) -> "Curvature":
        return cls(FIRST_CURVATURE * xp.eye(size, dtype=dtype), xp.zeros((), np.int32))

    def updated(self, step: Float[Array, " d"], change: Float[Array, " d"]) -> "Curvature":
        """After a step that changed the gradient so."""
        pushed = self.hessian @ step
        expected, found = step @ pushed, step @ change
        # Too much curvature would only be unlearned one direction at a time, so all of it shrinks.
        least = xp.where(self.updates < EARLY_UPDATES, EARLY_SCALING, LATE_SCALING)
        scaling = xp.clip(found / expected, least, xp.where(self.updates, 1, 1e3))
        hessian, pushed, expected = scaling * self.hessian, scaling * pushed, scaling * expected
        damped = xp.maximum(found, DAMPING * expected)
        share = xp.where(found < damped, (expected - damped) / (expected - found), 1)
        gained, lost = (share * change + (1 - share) * pushed) / damped**0.5, pushed / expected**0.5
        return Curvature(
            hessian + xp.outer(gained, gained) - xp.outer(lost, lost), self.updates + 1
        )

    def factored(self) -> tuple["Curvature", Float[Array, "d d"]]:
        """With a factor of its inverse. It starts anew if rounding has made it indefinite."""
        first = self.first(len(self.hessian), self.hessian.dtype)
        rounding = max(float(xp.finfo(self.hessian.dtype).eps), 1e-8)
        least = LEAST_CURVATURE + rounding * self.hessian.trace()
        factor = inverse_root(self.hessian + least / FIRST_CURVATURE * first.hessian)
        anew = first, first.hessian / FIRST_CURVATURE**1.5
        return either(xp.isfinite(factor).all(), (self, factor), anew)


class Lagrangian(NamedTuple):
    """A step's multipliers, as weights of each entry of its model."""

    risks: list[Float[Array, "entries scenarios"]]
    constraints: Float[Array, " constraints"]

    @classmethod
    def of(cls, model: LocalModel, step: Step, scales: Float[Array, " rows"]) -> "Lagrangian":
        risks = [
            risk.entry_weights(step.planes[rule], step.multipliers[rule] / scales[rule])
            for rule, risk in enumerate(model.risks)
        ]
        return cls(risks, step.multipliers[-1] / scales[len(risks) :])

    def change(self, old: LocalModel, new: LocalModel) -> Float[Array, " d"]:
        """Of its gradient, with the same pieces, so that no kink counts."""
        changes = map(_change, self.risks, old.risks, new.risks)
        return sum(changes, self.constraints @ (new.constraints - old.constraints)[:, 1:])


def _change(weights: Array, old: LinearisedRisk, new: LinearisedRisk) -> Float[Array, " d"]:
    """Scenarios that only one of the models has are left out."""
    if len(old.scenarios) == 1:
        return new.slope(weights) - old.slope(weights)
    places, is_shared = old.columns_of(new.scenarios)
    is_kept = totals(places, is_shared.astype(weights.dtype), len(places)) > 0
    return new.slope(weights[:, places] * is_shared) - old.slope(weights * is_kept)
