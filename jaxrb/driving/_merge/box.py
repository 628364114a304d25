"""The box in which the merge's free control points may lie."""

import numpy as np

from jaxrb.driving._geometry.bezier import elevate
from jaxrb.driving._merge.config import MergeConfig
from jaxrb.driving._merge.simulator import end_points

Corners = tuple[np.ndarray, np.ndarray]

# A slab holds a manoeuvre if this share of its length is left on either side.
_SPARE = 0.1
# The least room around a manoeuvre, as a share of the distance: half a slab of degree 7.
_ROOM = 1 / 14


def control_point_box(config: MergeConfig) -> Corners:
    """The lowest and the highest policy, as the config's `box` table asks."""
    box = config.box
    if box.lower is not None:
        return np.array(box.lower, float), np.array(box.upper, float)
    return constant_speed_box(config) if box.kind == "constant_speed" else _fitted_box(config)


def constant_speed_box(config: MergeConfig) -> Corners:
    """Each free point has a slab of the road around its nominal progress, both lanes wide."""
    # Saved searches compare these numbers exactly, so the arithmetic must stay as it is.
    ego, lane = config.ego, config.road.lane_width
    slab = (ego.end_x - ego.start_x) / ego.degree
    middles = ego.start_x + slab * np.arange(2, ego.degree - 1)
    lower = [(x - slab / 2, -lane / 2) for x in middles]
    upper = [(x + slab / 2, 3 * lane / 2) for x in middles]
    return np.ravel(lower), np.ravel(upper)


def hermite_policy(config: MergeConfig) -> np.ndarray:
    """The cubic between the boundary states, raised to the curve's degree."""
    start, leave, arrive, end = end_points(config)
    stretch = config.ego.degree / 3
    cubic = np.stack(
        [start, start + stretch * (leave - start), end + stretch * (arrive - end), end]
    )
    return elevate(cubic, config.ego.degree)[2:-2].ravel()


def _fitted_box(config: MergeConfig) -> Corners:
    """The constant-speed box, widened along each axis on which it misses an ordinary manoeuvre."""
    lower, upper = constant_speed_box(config)
    ego, cubic = config.ego, hermite_policy(config)
    distance = ego.end_x - ego.start_x
    slab = distance / ego.degree
    along = np.stack([cubic[0::2], *_constant_accelerations(config)])
    _widen(lower[0::2], upper[0::2], along, _SPARE * slab, max(slab / 2, _ROOM * distance))
    _widen(lower[1::2], upper[1::2], cubic[None, 1::2], 0, config.road.lane_width / 2)
    return lower, upper


def _constant_accelerations(config: MergeConfig) -> list[np.ndarray]:
    """The free x of the parabolas between the ends that have the start speed or the end speed."""
    start, leave, arrive, end = end_points(config)[:, 0]
    stretch = config.ego.degree / 2
    middles = start + stretch * (leave - start), end + stretch * (arrive - end)
    return [elevate(np.array([start, x, end]), config.ego.degree)[2:-2] for x in middles]


def _widen(
    lower: np.ndarray, upper: np.ndarray, points: np.ndarray, spare: float, room: float
) -> None:
    """Unless the limits hold all points with `spare` left, move them to leave `room`; in place."""
    least, most = points.min(axis=0), points.max(axis=0)
    if (least - spare < lower).any() or (most + spare > upper).any():
        np.minimum(lower, least - room, out=lower)
        np.maximum(upper, most + room, out=upper)
