"""Two rectangles: one along the x axis, centred at (dx, dy) from one that is turned.

The turn is given by its cosine and sine. All arguments broadcast.
"""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

Size = Array | float


def namespace(*values: Any) -> ModuleType:
    """NumPy unless a value is JAX's, so that arrays of a new shape compile nothing."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def penetration(
    dx: Any, dy: Any, cos: Any, sin: Any, straight: tuple[Any, Any], turned: tuple[Any, Any]
) -> Any:
    """The least overlap along the four edge normals: the depth if they overlap, else negative.

    Each rectangle's size is (length, width).
    """
    xp = namespace(dx, dy, cos, sin, *straight, *turned)

    def on_axes_of(own: tuple[Any, Any], other: tuple[Any, Any], x: Any, y: Any) -> Any:
        along = (own[0] + other[0] * abs(cos) + other[1] * abs(sin)) / 2
        across = (own[1] + other[1] * abs(cos) + other[0] * abs(sin)) / 2
        return xp.minimum(along - abs(x), across - abs(y))

    return xp.minimum(
        on_axes_of(straight, turned, dx, dy),
        on_axes_of(turned, straight, dx * cos + dy * sin, dy * cos - dx * sin),
    )


def signed_distance(
    dx: Array, dy: Array, cos: Array, sin: Array, length: Size, width: Size
) -> Array:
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
