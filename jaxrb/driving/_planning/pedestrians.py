"""Where a pedestrian gets to in each future. One who stands facing the road may step out."""

import numpy as np

from jaxrb.driving._planning.curves import LATER
from jaxrb.driving._planning.lane_sequences import DriverSample
from jaxrb.driving._scenes.scene import RoadUsers

# A road user that moves, and is no longer or wider than this, is a pedestrian.
SIZE = 1.2
# The standard deviation of its velocity, as a share of the drivers' samples.
SPREAD = 0.3
# This share of those within so many metres of a lane's centre set off within a second, this fast.
STEPPING_OUT, KERB, PACE = 0.1, 5.0, 1.5
# None steps out when the ego is within so many seconds and metres.
SEEN = 1.5, 4.0


def is_pedestrian(users: RoadUsers) -> np.ndarray:
    return ~users.is_fixed & (np.maximum(users.length, users.width) <= SIZE)


def walk(
    users: RoadUsers, sample: DriverSample, road: np.ndarray, ego: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and speeds, given the points of the lanes, and the ego's at the later times."""
    facing, times = np.exp(1j * users.heading), LATER[:, None]
    to_road = road[np.abs(road - users.position[:, None]).argmin(axis=1)] - users.position
    is_waiting = (np.abs(to_road) < KERB) & ((to_road / facing).real > np.abs(to_road) / 2)
    ego_speed = abs(ego[1] - ego[0]) / (LATER[1] - LATER[0])
    is_waiting &= np.abs(ego[0] - users.position) > SEEN[0] * ego_speed + SEEN[1]
    faster = np.maximum(PACE - users.speed, 0) * (is_waiting & (sample.lane < STEPPING_OUT))
    walking = np.maximum(times - sample.lane / STEPPING_OUT, 0)
    noise = SPREAD * np.minimum(np.abs(users.speed), 1) * (sample.acceleration + 5j * sample.drift)
    covered = (users.speed + noise) * times + faster * walking
    return users.position + facing * covered, users.speed + faster * (walking > 0)
