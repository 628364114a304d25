"""The built-in rules. The same functions judge a plan, in JAX, and what was driven, in NumPy."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb import CVaR, Rule, Rulebook
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.arrays import Real, Values, namespace
from jaxrb.driving._geometry.rectangles import penetration
from jaxrb.driving._planning.curves import Ego

Pair = tuple[Values, Values]
# The room that is wanted around the ego and to the road's edge, in metres, and ahead, in seconds.
CLEARANCE, ROAD_MARGIN, HEADWAY = 0.3, 0.2, 1.0
# Below this speed, the headway asks for the same gap as at this speed.
LOW_SPEED = 2.0
# A follower brakes so as to stop closing at this gap, for which it always has the least room.
STANDSTILL_GAP, MIN_STOPPING_ROOM = 1.0, 0.5
# It also brakes by so much for each metre that it lacks of this many seconds.
GAP_GAIN, REAR_HEADWAY = 0.4, 0.8
MAX_FORCED_BRAKING = 12.0
# Two road users come to share a lane over this sideways distance.
LANE_TRANSITION = 0.6
# Jerk counts as the acceleration that it builds up in so many seconds.
JERK_SECONDS = 0.4
# Places along the ego, from its centre, where it is checked against the road's edges.
BODY = vehicle.LENGTH * np.linspace(-0.5, 0.5, 5)


def driving_rulebook() -> Rulebook:
    """The planner's default. `.with_rule` changes it, and `.to_file` writes it for editing."""
    tail = CVaR(tail=0.1)
    return Rulebook(
        [
            Rule("collision", tail, threshold=0.05, slack=0.005, unit="m"),
            Rule("road", threshold=0.01, slack=0.005, unit="m"),
            Rule("forced_braking", tail, threshold=2.0, slack=0.5, unit="m/s²"),
            Rule("headway", tail, threshold=0.75, slack=0.05, unit="s"),
            Rule("goal", threshold=0.1, slack=0.25, unit="m"),
            Rule("comfort", threshold=2.0, unit="m/s²"),
        ]
    )


class Others(NamedTuple):
    """Road users as the ego sees them, in SI units. An empty slot is far away."""

    ahead: Float[Values, "*times users"]
    """From centre to centre along the ego's heading, as `aside` is to its left."""
    aside: Float[Values, "*times users"]
    cos: Float[Values, "*times users"]
    """Of its heading less the ego's."""
    sin: Float[Values, "*times users"]
    speed: Float[Values, "*times users"]
    length: Float[Values, "*times users"]
    width: Float[Values, "*times users"]

    @classmethod
    def seen_from(cls, facing: Pair, apart: Pair, theirs: Pair, *rest: Values) -> "Others":
        """Both headings are a cosine and a sine. The rest is speed, length and width."""
        (c, s), (dx, dy), (cos, sin) = facing, apart, theirs
        return cls(dx * c + dy * s, dy * c - dx * s, cos * c + sin * s, sin * c - cos * s, *rest)

    def overlap(self, added_length: Real = 0.0, added_width: Real = 0.0) -> Values:
        """How deep each is in the ego, which may be made larger; negative where they are apart."""
        ego = vehicle.LENGTH + added_length, vehicle.WIDTH + added_width
        size = self.length, self.width
        return penetration(-self.ahead, -self.aside, self.cos, self.sin, ego, size)


class InLane(NamedTuple):
    """Measured along the mean of two headings, which is the chord if both are on one bend."""

    share: Float[Values, "*times users"]
    """From 0 to 1: how far they share a lane and a direction."""
    ahead: Float[Values, "*times users"]

    @classmethod
    def of(cls, others: Others) -> "InLane":
        xp, cos, sin = namespace(others.ahead), (1 + others.cos) / 2, others.sin / 2
        aside = abs(others.aside * cos - others.ahead * sin)
        room = (vehicle.WIDTH + others.width + LANE_TRANSITION) / 2 - aside
        share = xp.clip(xp.minimum(room / LANE_TRANSITION, 4 * others.cos - 2), 0, 1)
        return cls(share, others.ahead * cos + others.aside * sin)


def intrusion(ego: Ego, others: Others, seconds: Real) -> Values:
    """Into the ego's clearance, at any moment of so many seconds around this one."""
    xp = namespace(others.cos)
    along = xp.abs(others.speed * others.cos - ego.speed) * seconds
    return CLEARANCE + others.overlap(along, xp.abs(others.speed * others.sin) * seconds)


def needed_braking(speed: Values, others: Others, lane: InLane) -> Values:
    """Of a follower: to stop closing on an ego of this speed, and to open too short a gap."""
    xp, (share, room) = namespace(lane.ahead), _following(others, lane)
    closing = xp.maximum(others.speed - speed, 0)
    lacking = xp.maximum(REAR_HEADWAY * others.speed - xp.maximum(room, 0), 0)
    needed = closing**2 / (2 * xp.maximum(room, MIN_STOPPING_ROOM)) + GAP_GAIN * lacking
    return share * xp.minimum(needed, MAX_FORCED_BRAKING)


def holding_back(others: Others, lane: InLane) -> Values:
    """From 0 to 1: how far a follower has used up its room, and will not creep any closer."""
    share, room = _following(others, lane)
    return share * namespace(room).clip(1 - room / MIN_STOPPING_ROOM, 0, 1)


def _following(others: Others, lane: InLane) -> Pair:
    share = lane.share * namespace(lane.ahead).clip(-lane.ahead, 0, 1)
    return share, -lane.ahead - (vehicle.LENGTH + others.length) / 2 - STANDSTILL_GAP


def headway_shortfall(speed: Values, others: Others, lane: InLane) -> Values:
    xp = namespace(lane.ahead)
    gap = xp.maximum(lane.ahead - (vehicle.LENGTH + others.length) / 2, 0)
    shortfall = HEADWAY - gap / xp.maximum(speed, LOW_SPEED)
    return lane.share * xp.clip(lane.ahead, 0, 1) * shortfall


def road_departure(ego: Ego, path_at: Callable[..., Sequence[Values]]) -> Pair:
    """How far the body's sides pass the margin, and their stations; both (places, times).

    `path_at(stations, *names)` gives columns of the path.
    """
    xp, along = namespace(ego.yaw), BODY[:, None]
    guess = ego.station + vehicle.CENTRE + along
    x, y, cos, sin = path_at(guess, "x", "y", "cos", "sin")
    dx, dy = ego.x + along * ego.cos - x, ego.y + along * ego.sin - y
    station, offset = guess + dx * cos + dy * sin, dy * cos - dx * sin
    left, right = path_at(station, "left", "right")
    return xp.maximum(offset - left, right - offset) + vehicle.WIDTH / 2 + ROAD_MARGIN, station


def discomfort(ego: Ego, least_speed: float = 0.0) -> Values:
    """The root mean square of acceleration and jerk, along and across.

    Below `least_speed`, steering counts as it would at that speed.
    """
    xp = namespace(ego.speed)
    durations, squares = xp.diff(ego.time), 0
    moving = ego._replace(speed=xp.maximum(ego.speed, least_speed))
    for acceleration in (ego.acceleration, moving.lateral_acceleration):
        squares += acceleration[1:] ** 2 + (JERK_SECONDS * xp.diff(acceleration) / durations) ** 2
    # The floor keeps the root's gradient finite.
    return xp.sqrt(xp.maximum((squares * durations).sum() / durations.sum(), 1e-12))
