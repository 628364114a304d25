"""One round of trust-region descent, in JAX, for a batch of independent starts.

Simulating the scenarios is the expensive part, so a round differentiates through it once. Optax
then minimises a model: cutting planes for the sampled rules, and the other rules and the
constraints as they are. Coordinates are scaled to the unit cube.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxrb.oracle.batched import jacobian
from jaxrb.oracle.model import Model

CUTS = 3
# The weight of a constraint or an earlier level, against at most 1 for the current level.
PENALTY = 3.0
# As shares of the trust radius: how far inside a boundary a penalty starts, and Adam's steps.
RAMP, FIRST_RATE, LAST_RATE = 0.04, 0.25, 0.01
# The radius follows this multiple of the last good step, changing by at most these factors.
REACH, SHRINK, GROW = 2.5, 0.55, 1.7


class Walker(NamedTuple):
    """One start. Its terms are the rules, then the constraints."""

    trial: Float[Array, " d"]
    centre: Float[Array, " d"]
    values: Float[Array, " terms"]
    """At the centre; infinite before the first round."""
    scales: Float[Array, " terms"]
    """The steepest recent gradient, which turns each term into a distance."""
    radius: Float[Array, ""]
    ambition: Float[Array, ""]
    """Scales the current level's weight, and falls while the centre is outside the domain."""
    cuts: Float[Array, "cuts rules d+1"]
    """Gradients, then offsets, of the latest tangent planes; NaN before the first round."""


def advance(
    data: tuple[Model, Array, Array], goals: Float[Array, "n 2 rules"], steps: Array, *fields: Array
) -> Walker:
    """Judge each trial, and choose the next. A goal is the rules' targets, then their weights."""

    def one(goal: Array, walker: Walker) -> Walker:
        return _advance(*data, goal, steps[0], walker)

    if len(goals) > 1:
        return jax.vmap(one)(goals, Walker(*fields))
    return Walker(*(field[None] for field in one(goals[0], Walker(*(x[0] for x in fields)))))


def _advance(
    model: Model, lower: Array, width: Array, goal: Array, steps: Array, walker: Walker
) -> Walker:
    rules = len(model.measures)

    def terms(unit: Array, modelled: dict[int, Array]) -> Array:
        policy = (lower + width * unit)[None]
        risks = dict(modelled)
        if exact := [rule for rule in range(rules) if rule not in modelled]:
            risks |= zip(exact, model.risks(policy, exact)[0], strict=True)
        ordered = jnp.stack([risks[rule] for rule in range(rules)])
        return jnp.concatenate([ordered, model.constraint_values(policy)[0]])

    values, gradients = jacobian(model, lambda x: terms(x, {}), walker.trial, len(walker.values))
    gradients = _finite(gradients)
    scales = jnp.maximum(0.7 * walker.scales, jnp.linalg.norm(gradients, axis=1))
    targets = jnp.pad(goal[0], (0, model.constraint_count))
    weights = jnp.pad(goal[1], (0, model.constraint_count), constant_values=PENALTY)
    hard = weights == PENALTY
    weights = jnp.where(hard, weights, walker.ambition * weights)
    unit = jnp.where(scales > 0, scales, jnp.fmax(jnp.abs(values - targets), 1e-12))
    rounding = 8 * jnp.finfo(values.dtype).eps * jnp.abs(targets)

    def merit(values: Array, radius: Array) -> Array:
        # A smooth start inside each boundary lets Adam glide along it, and land on the right side.
        ramp = RAMP * radius
        depth = jnp.maximum((values - targets + rounding) / unit + ramp * (scales > 0), 0)
        within = jnp.minimum(depth, ramp)
        total = jnp.sum(weights * (depth - within + within**2 / (2 * ramp)))
        return jnp.where(jnp.isfinite(values).all(), total, jnp.inf)

    fresh = ~jnp.isfinite(walker.values).all()
    better = fresh | (merit(values, walker.radius) < merit(walker.values, walker.radius))
    stride = jnp.abs(walker.trial - walker.centre).max() / walker.radius
    factor = jnp.where(better, jnp.clip(REACH * stride, SHRINK, GROW), SHRINK)
    radius = jnp.minimum(walker.radius * jnp.where(fresh, GROW, factor), 0.5)
    centre = jnp.where(better, walker.trial, walker.centre)
    at_centre = jnp.where(better, values, walker.values)
    outside = (hard & (at_centre > targets)).any()
    ambition = jnp.clip(walker.ambition * jnp.where(outside, 0.5, 1.3), 1e-4, 1)

    slopes = gradients[:rules]
    cut = _finite(jnp.column_stack([slopes, values[:rules] - slopes @ walker.trial]))
    cuts = jnp.concatenate([cut[None], jnp.where(jnp.isnan(walker.cuts), cut, walker.cuts)[:-1]])
    # A plane from elsewhere may miss a non-convex risk here; shift them until they meet it.
    heights = jnp.minimum(cuts[..., :-1] @ centre + cuts[..., -1], at_centre[:rules])
    heights += at_centre[:rules] - heights.max(0)

    def modelled_merit(point: Array) -> Array:
        planes = (heights + (cuts[..., :-1] * (point - centre)).sum(-1)).max(0)
        sampled = {rule: planes[rule] for rule in range(rules) if model.is_sampled(rule)}
        return merit(terms(point, sampled), radius)

    trial = _minimise(model, modelled_merit, centre, radius, steps)
    return Walker(trial, centre, at_centre, scales, radius, ambition, cuts)


def _minimise(
    model: Model, function: Callable[[Array], Array], centre: Array, radius: Array, steps: Array
) -> Array:
    """The best point that Adam visits within the radius."""
    low, high = jnp.maximum(centre - radius, 0), jnp.minimum(centre + radius, 1)
    adam = optax.scale_by_adam(b1=0.8, b2=0.9, eps=1e-12)

    def step(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, moments, best, least = carry
        value, gradient = jacobian(model, function, point, 1, forward_up_to=0)
        best, least = jnp.where(value < least, point, best), jnp.fmin(least, value)
        move, moments = adam.update(_finite(gradient), moments)
        rate = (FIRST_RATE * (LAST_RATE / FIRST_RATE) ** (index / steps)).astype(centre.dtype)
        return jnp.clip(point - rate * radius * jnp.asarray(move), low, high), moments, best, least

    start = centre, adam.init(centre), centre, jnp.array(jnp.inf, centre.dtype)
    return jax.lax.fori_loop(0, steps, step, start)[2]


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)
