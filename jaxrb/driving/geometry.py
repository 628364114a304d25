"""Two equal rectangles: one along the x axis, centred at (dx, dy) from one that is turned.

The turn is given by its cosine and sine. All arguments broadcast.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array

Size = Array | float


def penetration(dx: Array, dy: Array, cos: Array, sin: Array, length: Size, width: Size) -> Array:
    """The least overlap along the four edge normals: the depth if they overlap, else negative."""
    along = (length * (1 + jnp.abs(cos)) + width * jnp.abs(sin)) / 2
    across = (width * (1 + jnp.abs(cos)) + length * jnp.abs(sin)) / 2
    return jnp.minimum(
        along - jnp.maximum(jnp.abs(dx), jnp.abs(dx * cos + dy * sin)),
        across - jnp.maximum(jnp.abs(dy), jnp.abs(dy * cos - dx * sin)),
    )


def signed_distance(
    dx: Array, dy: Array, cos: Array, sin: Array, length: Size, width: Size
) -> Array:
    """The Euclidean distance if they are disjoint, minus the penetration depth otherwise."""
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
    depth = penetration(dx, dy, cos, sin, length, width)
    return jnp.where(depth > 0, -depth, distance)
