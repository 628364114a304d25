"""The flatness map of the kinematic bicycle: from the rear axle's path to states and inputs.

For differential flatness, see Fliess, Lévine, Martin and Rouchon (1995).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.driving._geometry.arrays import Real
from jaxrb.driving._geometry.bezier import Numbers, bezier

# Speeds are floored here, in m/s, so that values and gradients stay finite at a standstill.
CRAWL = 1e-4


class Motion(NamedTuple):
    """The rear axle's states and inputs at each grid time, in SI units."""

    time: Float[Array, " times"]
    x: Float[Array, " times"]
    y: Float[Array, " times"]
    speed: Float[Array, " times"]
    heading: Float[Array, " times"]
    cos_heading: Float[Array, " times"]
    sin_heading: Float[Array, " times"]
    acceleration: Float[Array, " times"]
    curvature: Float[Array, " times"]
    steering: Float[Array, " times"]


class Tangent(NamedTuple):
    """What a curve's first two derivatives say about a car on it."""

    speed: Float[Array, " times"]
    cos: Float[Array, " times"]
    sin: Float[Array, " times"]
    acceleration: Float[Array, " times"]
    curvature: Float[Array, " times"]


def flat_map(vx: Array, vy: Array, ax: Array, ay: Array) -> Tangent:
    # Going through the heading's tangent uses vx once in each quantity. Bounds over a box of
    # curves are then far tighter than from sqrt(vx**2 + vy**2) and quotients by it.
    forward = jnp.maximum(jnp.abs(vx), CRAWL)
    tangent = vy / forward
    secant = jnp.sqrt(1 + tangent**2)
    speed = forward * secant
    cos, sin = jnp.where(vx < 0, -1.0, 1.0) / secant, tangent / secant
    return Tangent(speed, cos, sin, cos * ax + sin * ay, (cos * ay - sin * ax) / speed**2)


def flat_motion(
    x_points: Numbers, y_points: Numbers, horizon: Real, steps: int, wheelbase: Real
) -> Motion:
    """Follow a Bezier curve in `horizon` seconds, on a grid of `steps` + 1 times."""
    phase = np.linspace(0, 1, steps + 1)
    x, vx, ax = (bezier(x_points, phase, order) / horizon**order for order in range(3))
    y, vy, ay = (bezier(y_points, phase, order) / horizon**order for order in range(3))
    tangent = flat_map(vx, vy, ax, ay)
    return Motion(
        time=jnp.asarray(phase, x.dtype) * horizon,
        x=x,
        y=y,
        speed=tangent.speed,
        heading=jnp.arctan2(tangent.sin, tangent.cos),
        cos_heading=tangent.cos,
        sin_heading=tangent.sin,
        acceleration=tangent.acceleration,
        curvature=tangent.curvature,
        steering=jnp.arctan(wheelbase * tangent.curvature),
    )
