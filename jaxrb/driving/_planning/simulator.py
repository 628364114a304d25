"""One plan in one future: the `violations` function of a step's problem."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxrb.driving._geometry.arrays import Values
from jaxrb.driving._planning import curves, road_edges, rules
from jaxrb.driving._planning.curves import DURATIONS, LATER, TIMES, Ego, FrenetState
from jaxrb.driving._planning.duties import Duties
from jaxrb.driving._planning.forecasts import Future
from jaxrb.driving._planning.local_goal import LocalGoal
from jaxrb.driving._planning.reference_path import PathWindow
from jaxrb.driving._planning.route_law import LawWindow
from jaxrb.driving._planning.rules import InLane, Others

OwnRule = Callable[[Ego, Others], Float[ArrayLike, ""]]
# A later violation counts for less, since there will be new plans before it. A short headway that
# the ego has been given cannot be mended at once, so the first moments count for less too.
DISCOUNT = 1 / (1 + (LATER / 2.5) ** 2)
# The depth of a later contact counts for little, so that the risk tells how likely it is. Far off,
# even a certain one only breaks `clearance`, and is met by smooth means.
CONTACT_DISCOUNT = np.interp(LATER, [1, 2.5], [1, 0.25])
DEPTH_DISCOUNT = np.interp(LATER, [0.5, 1.5], [1, 0.15])
# A driver who follows the ego answers for its own distance. The ego flees from a collision that
# is about to happen, and `forced_braking` has the rest.
FOLLOWER_DISCOUNT = np.interp(LATER, [1, 2], [1, 0])
HEADWAY_DISCOUNT = np.interp(LATER, [0, 1, 2, 4], [0, 1, 1, 0.5])
# What is harsher than comfort allows is put off, since the need for it may pass.
HARSHNESS_DISCOUNT = np.interp(LATER, [0.6, 0.8], [0.1, 0.005])
# An ego that is within the road's margin already, or over a line, has two seconds to leave it.
GRACE = np.interp(TIMES, [0.4, 2], [1, 0])
# A free future may gain this speed within a step, so a driver who holds back takes it off first.
CREEP_SPEED = 0.3


class Response(NamedTuple):
    """What braking for the ego has cost each road user so far."""

    distance: Array
    speed: Array


# With the worst violations so far.
Carry = tuple[Response, dict[str, Array]]


class PlanSimulator(eqx.Module):
    """All that changes from one step to the next is data, so nothing is compiled again."""

    start: FrenetState
    window: PathWindow
    leeway: Float[np.ndarray, "stations places"]
    law: LawWindow
    local_goal: LocalGoal
    duties: Duties
    sizes: Float[np.ndarray, "2 times users"]
    is_following: Float[np.ndarray, " users"]
    own_rules: tuple[tuple[str, OwnRule], ...] = eqx.field(static=True)

    def __call__(self, policy: Array, future: Future) -> dict[str, ArrayLike]:
        ego = self.motion(policy)
        violations, others = self._encounters(ego, future)
        own_lanes = jnp.stack(self._path_at(ego.station, "rightmost", "leftmost"), axis=-1)
        (allowed_speed,) = curves.look_up(self.start, ego.station, self.law.allowed_speed)
        violations |= {
            "road": self._off_road(ego),
            "clearance": violations["collision"],
            **self._out_of_lane(ego),
            **self.duties.violations(ego, allowed_speed),
            "smoothness": self._harshness(ego, policy),
            "goal": self.local_goal.missed_by(ego, own_lanes),
            # Else steering is free while creeping, and the ego waits with its wheels turned.
            "comfort": rules.discomfort(ego, least_speed=rules.LOW_SPEED),
        }
        later = jax.tree.map(lambda values: values[1:], ego)
        return violations | {name: rule(later, others) for name, rule in self.own_rules}

    def motion(self, policy: Array) -> Ego:
        return curves.motion(policy, self.start, self.window)

    def limits(self, policy: Array) -> Array:
        return curves.limits(self.motion(policy))

    def _path_at(self, stations: Values, *names: str) -> list[Array]:
        return curves.look_up(self.start, stations, *(getattr(self.window, n) for n in names))

    def _off_road(self, ego: Ego) -> Array:
        beside, stations = road_edges.departure(ego, self._path_at)
        beside -= curves.row_at(self.start, ego.station, self.leeway).T
        beyond = (
            stations[-1] @ self.local_goal.arrival + road_edges.MARGIN - self.local_goal.road_end
        )
        return jnp.maximum(_with_grace(beside.max(axis=0)), beyond)

    def _out_of_lane(self, ego: Ego) -> dict[str, Array]:
        (station, offset), law = rules.centre_of(ego), self.law
        edges = curves.look_up(self.start, station, law.oncoming_left, law.oncoming_right)
        lines = curves.row_at(self.start, station, law.solid_lines)
        return {
            "wrong_way": _with_grace(rules.into_oncoming(offset, *edges)),
            "solid_line": _with_grace(rules.over_solid_line(offset, lines)),
        }

    def _harshness(self, ego: Ego, policy: Array) -> Array:
        """The jolt of coming to rest is left to `tracking`."""
        jerk = jnp.diff(curves.accelerations(self.start, policy[curves.ALONG])) / DURATIONS
        shares = rules.harshness(ego.acceleration[1:], ego.lateral_acceleration[1:], jerk)
        return jnp.minimum(shares, 1 + HARSHNESS_DISCOUNT * (shares - 1)).max()

    def _encounters(self, ego: Ego, future: Future) -> tuple[dict[str, ArrayLike], Others]:
        """After its delay, a driver with the ego ahead in its lane brakes as much as it must."""

        def step(state: Carry, now: PyTree[Array]) -> tuple[Carry, Others]:
            lost, worst = state
            ego, (x, y, cos, sin, speed), sizes, weights, seconds, discounts = now
            discount, depth_discount, headway_discount = discounts
            apart = x - ego.x, y - ego.y
            free = Others.seen_from((ego.cos, ego.sin), apart, (cos, sin), speed, *sizes)
            others = free._replace(
                ahead=free.ahead - lost.distance * free.cos,
                aside=free.aside - lost.distance * free.sin,
                speed=free.speed - lost.speed,
            )
            # Its own path may bend, so only the free future says which lane it is in.
            share, ahead = InLane.of(free)
            # Without the barriers, XLA repeats this work for each use of it. One barrier around
            # two arrays would make it abort the process, if the loop is very small.
            lane = InLane(*map(jax.lax.optimization_barrier, (share, ahead - lost.distance)))
            needed = jax.lax.optimization_barrier(rules.needed_braking(ego.speed, others, lane))
            intrusion = rules.intrusion(ego, others, seconds)
            eased = rules.CLEARANCE + depth_discount * (intrusion - rules.CLEARANCE)
            violated = {
                "collision": weights * jnp.minimum(intrusion, eased),
                "forced_braking": discount * needed,
                "headway": headway_discount * rules.headway_shortfall(ego.speed, others, lane),
            }
            matching = (others.speed - ego.speed + CREEP_SPEED) / seconds
            wanted = needed + rules.holding_back(others, lane) * matching
            braking = jnp.where(ego.time >= future.delay, jnp.clip(wanted, 0, future.braking), 0)
            slowed = lost.speed + braking * seconds
            slowed = jnp.minimum(slowed, jnp.maximum(free.speed, 0) + CREEP_SPEED)
            lost = Response(lost.distance + (lost.speed + slowed) / 2 * seconds, slowed)
            return (lost, jax.tree.map(jnp.maximum, worst, violated)), others

        zero = jnp.zeros(self.sizes.shape[-1], ego.x.dtype)
        worst = dict.fromkeys(("collision", "forced_braking", "headway"), zero)
        grid = (
            jax.tree.map(lambda values: values[1:], ego),
            (future.x, future.y, future.cos, future.sin, future.speed),
            tuple(self.sizes),
            CONTACT_DISCOUNT[:, None] * (1 - self.is_following * (1 - FOLLOWER_DISCOUNT[:, None])),
            jnp.asarray(DURATIONS, zero.dtype),
            [jnp.asarray(x, zero.dtype) for x in (DISCOUNT, DEPTH_DISCOUNT, HEADWAY_DISCOUNT)],
        )
        (_, worst), others = jax.lax.scan(step, (Response(zero, zero), worst), grid)
        return {name: values.max() for name, values in worst.items()}, others


def _with_grace(depths: Float[Array, " times"]) -> Array:
    return jnp.maximum((depths - GRACE * jnp.maximum(depths[0], 0))[1:].max(), 0)
