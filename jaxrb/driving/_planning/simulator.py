"""One plan in one future: the `violations` function of a step's problem."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxrb.driving._geometry.arrays import Real, Values
from jaxrb.driving._planning import curves, rules
from jaxrb.driving._planning.curves import DURATIONS, LATER, TIMES, Ego, FrenetState
from jaxrb.driving._planning.local_goal import LocalGoal
from jaxrb.driving._planning.prediction import Future
from jaxrb.driving._planning.reference_path import PathWindow
from jaxrb.driving._planning.rules import InLane, Others

OwnRule = Callable[[Ego, Others], Float[ArrayLike, ""]]
# The largest constraint, as an output.
LIMITS = "physical limits"
# A later violation counts for less, since there will be new plans before it. A short headway that
# the ego has been given cannot be mended at once, so the first moments count for less too.
DISCOUNT = 1 / (1 + (LATER / 2.5) ** 2)
HEADWAY_DISCOUNT = np.interp(LATER, [0, 1, 2, 4], [0, 1, 1, 0.5])
# An ego that is within the road's margin already has two seconds to leave it.
ROAD_GRACE = np.interp(TIMES, [0.4, 2], [1, 0])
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
    acceleration: Real
    window: PathWindow
    local_goal: LocalGoal
    lengths: np.ndarray
    widths: np.ndarray
    own_rules: tuple[tuple[str, OwnRule], ...] = eqx.field(static=True)

    def __call__(self, policy: Array, future: Future) -> dict[str, ArrayLike]:
        ego = self.motion(policy)
        violations, others = self._encounters(ego, future)
        own_lanes = jnp.stack(self._path_at(ego.station, "rightmost", "leftmost"), axis=-1)
        violations |= {
            "road": self._off_road(ego),
            "goal": self.local_goal.missed_by(ego, own_lanes),
            # Else steering is free while creeping, and the ego waits with its wheels turned.
            "comfort": rules.discomfort(ego, least_speed=rules.LOW_SPEED),
            LIMITS: curves.limits(ego).max(),
        }
        later = jax.tree.map(lambda values: values[1:], ego)
        return violations | {name: rule(later, others) for name, rule in self.own_rules}

    def motion(self, policy: Array) -> Ego:
        return curves.motion(policy, self.start, self.window, self.acceleration)

    def limits(self, policy: Array) -> Array:
        return curves.limits(self.motion(policy))

    def _path_at(self, stations: Values, *names: str) -> list[Array]:
        return curves.look_up(self.start, stations, *(getattr(self.window, n) for n in names))

    def _off_road(self, ego: Ego) -> Array:
        beside, stations = rules.road_departure(ego, self._path_at)
        beside = (beside.max(axis=0) - ROAD_GRACE * jnp.maximum(beside[:, 0].max(), 0))[1:].max()
        beyond = (stations[-1] + rules.ROAD_MARGIN - self.local_goal.road_end)[1:].max()
        return jnp.maximum(jnp.maximum(beside, beyond), 0)

    def _encounters(self, ego: Ego, future: Future) -> tuple[dict[str, ArrayLike], Others]:
        """After its delay, a driver with the ego ahead in its lane brakes as much as it must."""

        def step(state: Carry, now: PyTree[Array]) -> tuple[Carry, Others]:
            lost, worst = state
            ego, (x, y, cos, sin, speed), seconds, discount, headway_discount = now
            apart, sizes = (x - ego.x, y - ego.y), (self.lengths, self.widths)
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
            violated = {
                "collision": discount * rules.intrusion(ego, others, seconds),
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

        zero = jnp.zeros(len(self.lengths), ego.x.dtype)
        worst = dict.fromkeys(("collision", "forced_braking", "headway"), zero)
        grid = (
            jax.tree.map(lambda values: values[1:], ego),
            (future.x, future.y, future.cos, future.sin, future.speed),
            *(jnp.asarray(x, zero.dtype) for x in (DURATIONS, DISCOUNT, HEADWAY_DISCOUNT)),
        )
        (_, worst), others = jax.lax.scan(step, (Response(zero, zero), worst), grid)
        return {name: values.max() for name, values in worst.items()}, others
