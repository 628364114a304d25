"""How near the ego's body comes to the road's edges, in a plan and as driven."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.arrays import Values, namespace
from jaxrb.driving._planning.curves import Ego
from jaxrb.driving._planning.reference_path import ReferencePath
from jaxrb.driving._scenes.scene import Scene

MARGIN = 0.2
# Places along the ego, from its centre, where it is checked.
BODY = vehicle.LENGTH * np.linspace(-0.5, 0.5, 5)
PathAt = Callable[..., Sequence[Values]]
"""`path_at(stations, *names)` gives columns of the path."""


def departure(ego: Ego, path_at: PathAt) -> tuple[Values, Values]:
    """How far the body's sides pass the margin, and their stations; both (places, times)."""
    xp, along = namespace(ego.yaw), BODY[:, None]
    guess = ego.station + vehicle.CENTRE + along
    x, y, cos, sin = path_at(guess, "x", "y", "cos", "sin")
    dx, dy = ego.x + along * ego.cos - x, ego.y + along * ego.sin - y
    station, offset = guess + dx * cos + dy * sin, dy * cos - dx * sin
    left, right = path_at(station, "left", "right")
    return xp.maximum(offset - left, right - offset) + vehicle.WIDTH / 2 + MARGIN, station


def along_whole(path: ReferencePath, origin: complex) -> PathAt:
    whole = path.window(path.stations, origin)
    return lambda at, *names: [np.interp(at, path.stations, getattr(whole, x)) for x in names]


def leeway(scene: Scene, path: ReferencePath) -> Float[np.ndarray, "stations places"]:
    """What to take off a departure, so that a path which fits the road can always be driven.

    The edges are sampled, and err toward the path. A tight, narrow bend would leave no way.
    """
    facing, still = np.exp(1j * path.heading), np.zeros(len(path.stations))
    centre = path.points + vehicle.CENTRE * facing
    pose = centre.real, centre.imag, facing.real, facing.imag
    ego = Ego(still, *pose, still, still, still, path.stations + still, still, still)
    lacking = np.maximum(departure(ego, along_whole(path, 0j))[0].T + MARGIN / 2, 0)
    sides = BODY[:, None] + 1j * (vehicle.WIDTH + MARGIN) / 2 * np.array([1, -1])
    rows = np.flatnonzero(lacking.any(axis=1))
    lacking[rows] *= scene.is_on_road(
        centre[rows, None, None] + facing[rows, None, None] * sides
    ).all(2)
    return np.maximum.reduce([np.roll(lacking, shift, axis=0) for shift in (-1, 0, 1)])
