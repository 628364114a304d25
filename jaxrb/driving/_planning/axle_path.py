"""From the lanes' centre line to a path that the rear axle can follow.

An axle on the centre line would swing the car's nose out of a tight bend, and a map's bends begin
faster than a car can steer. So the path is moved aside, by least squares, until the nose is as near
to the centre as the axle, and the curvature changes slowly.
"""

import numpy as np

from jaxrb.driving._geometry import vehicle
from jaxrb.driving._scenes.shapes import as_pairs, as_points, headings, resampled, stations

# How far, as a root mean square in metres, the line's spline may stray from it.
SMOOTHING = 0.05
# A change of curvature is spread over about twice so many metres.
EASING = 1.8
# Where the car is further from the centre than this, in metres, the next round weighs that more.
STRAY, ROUNDS = 0.35, 4


def axle_path(line: np.ndarray) -> np.ndarray:
    """At every metre of its length."""
    from scipy.spatial import KDTree

    path = _smoothed(line)
    if len(path) < 2 * vehicle.FRONT:
        return path
    onward = path[-1] + np.exp(1j * headings(path)[-1]) * 2 * vehicle.FRONT
    centre = resampled(np.append(path, onward), 0.25)
    tree, facing = KDTree(as_pairs(centre)), np.exp(1j * headings(centre))

    def aside(points: np.ndarray) -> np.ndarray:
        nearest = tree.query(as_pairs(points))[1]
        return ((points - centre[nearest]) / facing[nearest]).imag

    for _ in range(ROUNDS):
        heading = headings(path)
        nose = path + vehicle.FRONT * np.exp(1j * heading)
        moves = _moves(aside(path), aside(nose), np.gradient(heading))
        path = _at_each_metre(path + 1j * np.exp(1j * heading) * moves)
    return path


def _moves(axle: np.ndarray, nose: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """To the left, from a linear model of both offsets and of the curvature's change."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    same = sparse.eye_array(len(axle), format="csr")
    slope = same[1:] - same[:-1]
    bend = slope[1:] - slope[:-1] + sparse.diags_array(curvature[1:-1] ** 2) @ same[1:-1]
    to_nose = same + vehicle.FRONT * sparse.vstack([slope[:1], slope]) / 2
    to_nose += vehicle.FRONT * sparse.vstack([slope, slope[-1:]]) / 2
    weights = [np.maximum(np.abs(offsets) / STRAY, 1) for offsets in (axle, nose)]
    rows = sparse.vstack(
        [
            sparse.diags_array(weights[0]),
            sparse.diags_array(weights[1]) @ to_nose,
            EASING**3 * (bend[1:] - bend[:-1]),
        ]
    )
    errors = weights[0] * axle, weights[1] * nose, EASING**3 * np.diff(curvature[1:-1])
    return spsolve((rows.T @ rows).tocsc(), -rows.T @ np.concatenate(errors))


def _smoothed(line: np.ndarray) -> np.ndarray:
    points = resampled(line, min(0.5, float(stations(line)[-1]) / 4))
    return _at_each_metre(points, SMOOTHING)


def _at_each_metre(points: np.ndarray, smoothing: float = 0.0) -> np.ndarray:
    from scipy.interpolate import splev, splprep

    limit = len(points) * smoothing**2
    (spline, _), *_ = splprep(as_pairs(points - points[0]).T, s=limit, full_output=True)
    fine = as_points(np.transpose(splev(np.linspace(0, 1, 8 * len(points)), spline)))
    along = stations(fine)
    return points[0] + np.interp(np.arange(max(int(along[-1]), 1) + 1), along, fine)
