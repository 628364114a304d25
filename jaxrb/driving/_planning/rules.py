"""The built-in rules. The same functions judge a plan, in JAX, and what was driven, in NumPy."""

from typing import NamedTuple

from jaxtyping import Float

from jaxrb import CVaR, Rule, Rulebook
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.arrays import Alike, Real, Values, namespace
from jaxrb.driving._geometry.rectangles import penetration
from jaxrb.driving._planning.curves import Ego

Pair = tuple[Values, Values]
# The room that is wanted around the ego, in metres, and ahead, in seconds.
CLEARANCE, HEADWAY = 0.3, 1.0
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
# nuPlan's limits of comfort: the range of acceleration along, then across, and the jerk along.
COMFORTABLE, COMFORTABLE_ACROSS, COMFORTABLE_JERK = (-4.05, 2.40), 4.89, 4.13
# The ego leaves a junction so many seconds before one with priority arrives.
PRIORITY_GAP = 1.0
# A stop sign is served below this speed, within so many metres of its line.
STANDING, STOPPING_ZONE = 0.05, 3.0
LAWS = (
    "red_light",
    "wrong_way",
    "solid_line",
    "right_of_way",
    "stop_sign",
    "overspeed",
    "amber_light",
)


def driving_rulebook() -> Rulebook:
    """The planner's default. `.with_rule` changes it, and `.to_file` writes it for editing."""
    tail = CVaR(tail=0.1)
    return Rulebook(
        [
            Rule("road", threshold=0.01, slack=0.005, unit="m"),
            Rule("collision", tail, threshold=0.15, slack=0.02, unit="m"),
            Rule("red_light", threshold=0.05, slack=0.1, unit="m"),
            Rule("wrong_way", threshold=0.2, slack=0.05, unit="m"),
            Rule("solid_line", threshold=0.05, slack=0.05, unit="m"),
            Rule("right_of_way", threshold=0.1, slack=0.4, unit="s"),
            Rule("stop_sign", threshold=0.05, slack=0.1, unit="m"),
            Rule("overspeed", threshold=0.3, slack=0.1, unit="m/s"),
            Rule("smoothness", threshold=0.93, slack=0.02, unit="of the limits"),
            Rule("clearance", tail, threshold=0.05, slack=0.005, unit="m"),
            Rule("forced_braking", tail, threshold=2.0, slack=0.5, unit="m/s²"),
            Rule("headway", tail, threshold=0.75, slack=0.05, unit="s"),
            Rule("amber_light", threshold=0.05, slack=0.1, unit="m"),
            Rule("goal", threshold=0.1, slack=0.15, unit="m"),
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


def overrun(metres: Alike) -> Alike:
    """Beyond a line. After a car's length it is too late, and braking mends nothing."""
    return namespace(metres).clip(metres, 0, vehicle.LENGTH)


def has_stopped(to_line: Real, speed: Real) -> Values | bool:
    return (to_line < STOPPING_ZONE) & (speed < STANDING)


def encroachment(station: Values, time: Real, claims: Values) -> Values:
    """The seconds by which the ego is in a zone during another's claim, or else the metres."""
    xp, (first, last, enters, leaves) = namespace(station), claims.T
    during = xp.minimum(time - enters + PRIORITY_GAP, leaves - time)
    return xp.minimum(xp.minimum(station - first, last - station), during)


def centre_of(ego: Ego) -> Pair:
    """Its station and offset."""
    xp = namespace(ego.yaw)
    along, across = vehicle.CENTRE * xp.cos(ego.yaw), vehicle.CENTRE * xp.sin(ego.yaw)
    return ego.station + along, ego.offset + across


def into_oncoming(offset: Values, left: Alike, right: Alike) -> Alike:
    return namespace(offset).maximum(offset - left, right - offset) + vehicle.WIDTH / 2


def over_solid_line(offset: Values, lines: Alike) -> Alike:
    """How far the ego is from being clear of it, on either side."""
    return vehicle.WIDTH / 2 - namespace(offset).abs(offset[:, None] - lines).min(axis=1)


def harshness(along: Values, across: Values, jerk: Values) -> Values:
    """The largest share of a limit of comfort."""
    xp = namespace(along)
    shares = along / COMFORTABLE[0], along / COMFORTABLE[1], xp.abs(across) / COMFORTABLE_ACROSS
    return xp.stack([*shares, xp.abs(jerk) / COMFORTABLE_JERK]).max(axis=0)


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
