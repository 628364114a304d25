"""Two rectangles: one along the x axis, centred at (dx, dy) from one that is turned.

The turn is given by its cosine and sine. All arguments broadcast.
"""

import functools
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb.driving._geometry.arrays import Real, Values, namespace

Size: TypeAlias = tuple[Real, Real]
"""Length and width."""
Broadcast: TypeAlias = Float[Values, " *#batch"]


def penetration(
    dx: Broadcast, dy: Broadcast, cos: Broadcast, sin: Broadcast, straight: Size, turned: Size
) -> Broadcast:
    """By the separating axis theorem: the depth if they overlap, else negative."""
    xp = namespace(dx, dy, cos, sin, *straight, *turned)

    def on_axes_of(own: Size, other: Size, x: Values, y: Values) -> Values:
        along = (own[0] + other[0] * xp.abs(cos) + other[1] * xp.abs(sin)) / 2
        across = (own[1] + other[1] * xp.abs(cos) + other[0] * xp.abs(sin)) / 2
        return xp.minimum(along - xp.abs(x), across - xp.abs(y))

    return xp.minimum(
        on_axes_of(straight, turned, dx, dy),
        on_axes_of(turned, straight, dx * cos + dy * sin, dy * cos - dx * sin),
    )


def signed_distance(
    dx: Broadcast, dy: Broadcast, cos: Broadcast, sin: Broadcast, length: Real, width: Real
) -> Float[Array, " *batch"]:
    """Of equal rectangles: the distance if they are disjoint, else minus the penetration."""
    # Disjoint convex polygons are closest at a corner of one, so try all eight corners.
    squares = []
    for x, y, turn in ((-dx, -dy, sin), (dx * cos + dy * sin, dy * cos - dx * sin, -sin)):
        for ahead in (length / 2, -length / 2):
            for aside in (width / 2, -width / 2):
                beyond_x = jnp.abs(x + ahead * cos - aside * turn) - length / 2
                beyond_y = jnp.abs(y + ahead * turn + aside * cos) - width / 2
                squares.append(jnp.maximum(beyond_x, 0) ** 2 + jnp.maximum(beyond_y, 0) ** 2)
    # The floor keeps the root's gradient finite at contact.
    distance = jnp.sqrt(jnp.maximum(functools.reduce(jnp.minimum, squares), 1e-18))
    depth = penetration(dx, dy, cos, sin, (length, width), (length, width))
    return jnp.where(depth > 0, -depth, distance)
