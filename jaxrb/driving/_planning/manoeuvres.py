"""Where a plan's search starts: the warm starts, and a lattice of paces and lanes around them."""

import numpy as np
from jaxtyping import Float

from jaxrb._common.types import Points
from jaxrb.driving._planning.curves import ACROSS, ALONG, KNOTS, FrenetState
from jaxrb.driving._planning.reference_path import PathWindow

# Accelerations that are reached at this jerk: steady ones, letting a car pass, and getting ahead.
GENTLE_JERK = 3.8
GENTLE = np.array(
    [*([a] * 3 for a in (-0.8, 0, -1.6, 1, -2.5, 2.2, -3.75)), [-3, -1, 2], [2, 1, -3]]
)
HARSH = np.array([[-20.0, -20, -20], [-6, -6, -6], [4, 4, 4]])
# The shares of the way to another lane at the offset's control points: gently, and at once.
CHANGES = np.array([[0.12, 0.4, 0.75, 0.95, 1], [0.8, 1, 1, 1, 1]])
# In metres: a move within a lane, and how far ahead another lane is looked for.
NUDGE, LOOKING_AHEAD = 0.6, 60
# The largest random move of each coordinate, in m/s² and metres.
SPREAD = np.array([1.5, 2.0, 3.0, 0.4, 0.6, 0.8, 0.8, 0.8])


def lanes_to_try(lanes: Float[np.ndarray, " 3"], window: PathWindow) -> Float[np.ndarray, " 3"]:
    """Those to the right, to the left and of the ego. A nudge stands in for a missing one."""
    right, left, own = lanes
    has_right = window.rightmost[:LOOKING_AHEAD].min() < right + NUDGE
    has_left = window.leftmost[:LOOKING_AHEAD].max() > left - NUDGE
    return np.array([right if has_right else own - NUDGE, left if has_left else own + NUDGE, own])


def lattice(seeds: Points, start: FrenetState, lanes: Float[np.ndarray, " 3"]) -> Points:
    """The likeliest come first.

    Args:
        seeds: the first and the last are crossed with the manoeuvres.
        lanes: the offsets of the lane to the right, of that to the left, and of the ego's own.
    """
    right, left, own = lanes - start.offset
    moves = np.vstack([CHANGES[0] * own, CHANGES * right, CHANGES * left])
    gentle, reached = GENTLE.copy(), np.array(start.acceleration)
    for column, seconds in enumerate(np.diff(KNOTS)):
        most = GENTLE_JERK * seconds
        gentle[:, column] = reached = gentle[:, column].clip(reached - most, reached + most)
    along = np.vstack([seeds[[0, -1], ALONG], gentle, HARSH])
    across = np.vstack([seeds[[0, -1], ACROSS], start.offset + moves])
    pairs = np.hstack([np.tile(along, (len(across), 1)), np.repeat(across, len(along), axis=0)])
    return np.vstack([seeds[1:-1], pairs])


def ending_in(lanes: Float[np.ndarray, " 3"], policies: Points) -> np.ndarray:
    """Which of the lanes each policy ends in. The search keeps the best of each."""
    return np.abs(policies[:, -1:] - lanes).argmin(axis=1)
