"""One round of trust-region descent, in JAX, for a batch of independent starts.

Simulating the scenarios is the expensive part, so a round differentiates through it once. Optax
then minimises a model: cutting planes for the sampled rules, and the other rules and the
constraints as they are. Coordinates are scaled to the unit cube.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxrb.oracle.batched import jacobian
from jaxrb.oracle.model import Model

CUTS = 3
# The weight of a constraint or an earlier level, against 1 for the current level.
PENALTY = 3.0
# As shares of the trust radius: how far inside a boundary to aim, and Adam's first and last step.
MARGIN, FIRST_RATE, LAST_RATE = 0.02, 0.25, 0.01
# What becomes of the radius after a trial that was better, or was not.
GROW, SHRINK = 1.7, 0.55


class Walker(NamedTuple):
    """One start. Its terms are the rules, then the constraints."""

    trial: Float[Array, " d"]
    centre: Float[Array, " d"]
    values: Float[Array, " terms"]
    """At the centre; infinite before the first round."""
    scales: Float[Array, " terms"]
    """The steepest gradient seen, which turns each term into a distance."""
    radius: Float[Array, ""]
    cuts: Float[Array, "cuts rules d+1"]
    """Gradients, then offsets, of the latest tangent planes; NaN before the first round."""


def advance(
    data: tuple[Model, Array, Array],
    goals: Float[Array, "n 2 rules"],
    steps: Array,
    *walkers: Array,
) -> Walker:
    """Judge each trial, and choose the next. A goal is the rules' targets, then their weights."""
    if len(goals) == 1:
        moved = _advance(*data, goals[0], steps[0], Walker(*(field[0] for field in walkers)))
        return Walker(*(field[None] for field in moved))
    return jax.vmap(lambda goal, walker: _advance(*data, goal, steps[0], walker))(
        goals, Walker(*walkers)
    )


def _advance(
    model: Model, lower: Array, width: Array, goal: Array, steps: Array, walker: Walker
) -> Walker:
    rules = range(len(model.measures))
    sampled = [rule for rule in rules if model.is_sampled(rule)]

    def terms(unit: Array, replaced: dict[int, Array]) -> Array:
        policy = (lower + width * unit)[None]
        wanted = [rule for rule in rules if rule not in replaced]
        risks = replaced | (
            dict(zip(wanted, model.risks(policy, wanted)[0], strict=True)) if wanted else {}
        )
        return jnp.concatenate(
            [jnp.stack([risks[r] for r in rules]), model.constraint_values(policy)[0]]
        )

    values, gradients = jacobian(
        model, lambda unit: terms(unit, {}), walker.trial, len(walker.values)
    )
    gradients = jnp.where(jnp.isfinite(gradients), gradients, 0)
    scales = jnp.maximum(walker.scales * 0.7, jnp.linalg.norm(gradients, axis=1))
    extra = len(values) - len(rules)
    targets = jnp.pad(goal[0], (0, extra))
    weights = jnp.pad(goal[1], (0, extra), constant_values=PENALTY)
    unit = jnp.where(scales > 0, scales, jnp.maximum(jnp.abs(values - targets), 1e-12))
    rounding = 8 * jnp.finfo(values.dtype).eps * jnp.abs(targets)

    def merit(values: Array, radius: Array) -> Array:
        # Aiming a little inside a boundary lands inside it despite the model's error.
        distance = (values - targets + rounding) / unit + MARGIN * radius * (scales > 0)
        total = jnp.sum(jnp.where(weights > 0, weights * jnp.maximum(distance, 0), 0))
        return jnp.where(jnp.isfinite(values).all(), total, jnp.inf)

    fresh = ~jnp.isfinite(walker.values).all()
    better = fresh | (merit(values, walker.radius) < merit(walker.values, walker.radius))
    radius = jnp.minimum(walker.radius * jnp.where(better, GROW, SHRINK), 0.5)
    centre = jnp.where(better, walker.trial, walker.centre)
    at_centre = jnp.where(better, values, walker.values)

    slopes = gradients[: len(rules)]
    cut = jnp.column_stack([slopes, values[: len(rules)] - slopes @ walker.trial])
    cuts = jnp.concatenate([cut[None], walker.cuts[:-1]])
    cuts = jnp.where(jnp.isfinite(cuts), cuts, jnp.where(jnp.isfinite(cut), cut, 0)[None])
    # A plane from elsewhere may overshoot a non-convex risk here; lower it until it does not.
    heights = jnp.minimum(cuts[..., :-1] @ centre + cuts[..., -1], at_centre[None, : len(rules)])
    heights += (at_centre[: len(rules)] - heights.max(0))[None]

    def modelled(point: Array) -> Array:
        planes = (heights + (cuts[..., :-1] * (point - centre)[None, None]).sum(-1)).max(0)
        return merit(terms(point, {rule: planes[rule] for rule in sampled}), radius)

    low, high = jnp.maximum(centre - radius, 0), jnp.minimum(centre + radius, 1)
    adam = optax.scale_by_adam(b1=0.8, b2=0.9, eps=1e-12)

    def step(index: Array, carry: tuple) -> tuple:
        rate = (FIRST_RATE * (LAST_RATE / FIRST_RATE) ** (index / steps)).astype(centre.dtype)
        point, moments, best, least = carry
        value, gradient = jacobian(model, modelled, point, 1, forward_up_to=0)
        best, least = (
            jnp.where(value < least, point, best),
            jnp.minimum(least, jnp.nan_to_num(value, nan=jnp.inf)),
        )
        move, moments = adam.update(jnp.where(jnp.isfinite(gradient), gradient, 0), moments)
        return (jnp.clip(point - rate * radius * move, low, high), moments, best, least)

    start = centre, adam.init(centre), centre, jnp.array(jnp.inf, centre.dtype)
    trial = jax.lax.fori_loop(0, steps, step, start)[2]
    return Walker(trial, centre, at_centre, scales, radius, cuts)
