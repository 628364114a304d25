"""From a planned motion to the car's inputs for one time step."""

import numpy as np

from jaxrb.driving._geometry import vehicle
from jaxrb.driving._planning.curves import TIMES, Ego
from jaxrb.driving._planning.rules import COMFORTABLE

# A plan comes to rest with a jolt. The brake is eased off at this jerk instead, which takes a few
# more centimetres; but not in harder braking than is comfortable, until the speed is this low.
EASING_JERK, WALKING = 3.3, 1.0


def inputs(ego: Ego, seconds: float) -> tuple[float, float]:
    """The acceleration to hold, and the steering angle to reach."""
    speed, curvature = (float(np.interp(seconds, TIMES, x)) for x in (ego.speed, ego.curvature))
    now, before = float(ego.speed[0]), float(ego.acceleration[0])
    acceleration, half = (speed - now) / seconds, EASING_JERK * seconds / 2
    if before >= COMFORTABLE[0] and (acceleration >= COMFORTABLE[0] or now < WALKING):
        easing = half - np.sqrt(half**2 + 2 * EASING_JERK * now)
        acceleration = max(acceleration, easing, -now / seconds)
    return float(acceleration), float(np.arctan(vehicle.WHEELBASE * curvature))
