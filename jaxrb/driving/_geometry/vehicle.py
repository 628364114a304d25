"""The ego in closed loop: CommonRoad's vehicle 2, a BMW 320i, as a kinematic bicycle.

Points in the plane are complex numbers, so that a rotation is a product.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Complex

LENGTH, WIDTH, WHEELBASE = 4.508, 1.61, 2.5789128
# From the rear axle to the centre, and to the front.
CENTRE = 1.4227170936
FRONT = CENTRE + LENGTH / 2
MAX_SPEED, MAX_STEERING, MAX_STEERING_RATE = 50.0, 1.0, 0.4
# The engine gives at most this acceleration times speed.
POWER = 84.0
# The car's friction circle is 11.5 m/s². The rest is a reserve for what happens between grid times.
GRIP, MAX_BRAKING, MAX_ACCELERATION = 10.0, 9.0, 4.0
SUBSTEPS = 10


class VehicleState(NamedTuple):
    position: complex
    """Of the centre."""
    heading: float
    speed: float
    steering: float = 0.0
    acceleration: float = 0.0

    @property
    def rear_axle(self) -> complex:
        return self.position - cmath.rect(CENTRE, self.heading)

    @property
    def curvature(self) -> float:
        return math.tan(self.steering) / WHEELBASE


def advance(state: VehicleState, speed: float, steering: float, step: float) -> VehicleState:
    """One step toward this speed and steering angle, at constant rates within the car's limits."""
    spare_grip = math.sqrt(max(GRIP**2 - (state.speed**2 * state.curvature) ** 2, 0))
    most = min(MAX_ACCELERATION, POWER / (state.speed + MAX_ACCELERATION * step), spare_grip)
    wanted = (min(max(speed, 0), MAX_SPEED) - state.speed) / step
    acceleration = min(max(wanted, -MAX_BRAKING, -spare_grip), most)
    speed = max(state.speed + acceleration * step, 0)
    tightest = min(math.atan2(GRIP * WHEELBASE, speed**2), MAX_STEERING)
    turn = min(max(steering, -tightest), tightest) - state.steering
    turn = min(max(turn, -MAX_STEERING_RATE * step), MAX_STEERING_RATE * step)
    share = (np.arange(SUBSTEPS) + 0.5) / SUBSTEPS
    distances = (state.speed + acceleration * step * share) * step / SUBSTEPS
    turns = distances * np.tan(state.steering + turn * share) / WHEELBASE
    directions = np.exp(1j * (state.heading + np.cumsum(turns) - turns / 2))
    heading = state.heading + float(turns.sum())
    position = state.rear_axle + complex(distances @ directions) + cmath.rect(CENTRE, heading)
    return VehicleState(position, heading, speed, state.steering + turn, acceleration)


def corners(
    position: ArrayLike, heading: ArrayLike, length: ArrayLike = LENGTH, width: ArrayLike = WIDTH
) -> Complex[np.ndarray, "*batch 4"]:
    """Of rectangles."""
    along = np.multiply.outer(length, [1, -1, -1, 1])
    across = np.multiply.outer(width, [1, 1, -1, -1])
    direction = np.exp(1j * np.asarray(heading))[..., None]
    return np.asarray(position)[..., None] + direction * (along + 1j * across) / 2
