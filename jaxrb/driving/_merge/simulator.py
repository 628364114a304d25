"""The merge for one policy and one scenario: motion, physical limits and the seven rules."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxrb.driving._geometry.arrays import Values
from jaxrb.driving._geometry.flatness import CRAWL, Motion, flat_motion
from jaxrb.driving._geometry.rectangles import penetration, signed_distance
from jaxrb.driving._merge.config import MergeConfig
from jaxrb.driving._merge.traffic import Car, CarFollower, Signals

# The curve's ends lie exactly on the corridor's edge, so rounding must not put them outside.
CORRIDOR_TOLERANCE = 1e-5

ControlPoints: TypeAlias = Float[Values, " d"]
Violations: TypeAlias = dict[str, Float[Array, ""]]
# A car, and the worst violations so far.
Carry: TypeAlias = tuple[Car, Violations]


class CarTrajectory(NamedTuple):
    """Another car's centre, speed and acceleration at each grid time."""

    position: Float[Array, " times"]
    speed: Float[Array, " times"]
    acceleration: Float[Array, " times"]


class Rollout(NamedTuple):
    """The trajectories of the three cars, and the violations of the seven rules."""

    ego: Motion
    front: CarTrajectory
    rear: CarTrajectory
    violations: Violations


def end_points(config: MergeConfig) -> np.ndarray:
    """The four control points that the boundary states fix: the first two and the last two."""
    ego = config.ego
    start = np.array([ego.start_x, ego.start_y])
    end = np.array([ego.end_x, config.road.lane_width if ego.end_y is None else ego.end_y])

    def reach(speed: float, heading: float) -> np.ndarray:
        direction = np.array([np.cos(heading), np.sin(heading)])
        return config.time.horizon / ego.degree * speed * direction

    leave, arrive = reach(ego.start_speed, ego.start_heading), reach(ego.end_speed, ego.end_heading)
    return np.stack([start, start + leave, end - arrive, end])


class MergeSimulator(eqx.Module):
    """The `violations` function of the merge, which also gives trajectories.

    The config's numbers are data, so changing them does not recompile anything. A policy is the
    free control points, (x2, y2, x3, y3, ...).
    """

    numbers: dict[str, dict[str, np.ndarray]]
    ends: np.ndarray
    steps: int = eqx.field(static=True)
    needs_distance: bool = eqx.field(static=True)

    def __init__(self, config: MergeConfig) -> None:
        self.numbers = {
            name: {
                key: np.asarray(value, float)
                for key, value in vars(getattr(config, name)).items()
                if not (isinstance(value, tuple) or dataclasses.is_dataclass(value))
            }
            for name in ("time", "road", "vehicle", "limits", "safety", "comfort", "front", "rear")
        }
        self.ends = end_points(config)
        self.steps = config.steps
        self.needs_distance = config.safety.clearance > 0

    def __hash__(self) -> int:
        # Lets `jax.jit` take its methods, although the fields are arrays.
        return id(self)

    def __call__(self, policy: ControlPoints, scenario: Mapping[str, Values]) -> Violations:
        # The trajectories are dropped at compile time; only the running maxima are computed.
        return self.rollout(policy, scenario).violations

    def control_points(
        self, policy: ControlPoints
    ) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
        """The x and the y coordinates of all control points."""
        free = jnp.asarray(policy)
        ends = jnp.asarray(self.ends, free.dtype)
        x, y = (jnp.concatenate([ends[:2, i], free[i::2], ends[2:, i]]) for i in range(2))
        return x, y

    def motion(self, policy: ControlPoints) -> Motion:
        horizon, wheelbase = self.numbers["time"]["horizon"], self.numbers["vehicle"]["wheelbase"]
        return flat_motion(*self.control_points(policy), horizon, self.steps, wheelbase)

    def tightest_curvature(self) -> Float[Array, ""]:
        """Steering grows with curvature, so its limit is a second limit on curvature."""
        limits = self.numbers["limits"]
        steerable = jnp.tan(limits["steering"]) / self.numbers["vehicle"]["wheelbase"]
        return jnp.minimum(limits["curvature"], steerable)

    def limits(self, policy: ControlPoints) -> Float[Array, " limits"]:
        """The corridor and the physical limits at every grid time; feasible where all are <= 0."""
        ego, limits = self.motion(policy), self.numbers["limits"]
        lane = self.numbers["road"]["lane_width"]
        curvature = self.tightest_curvature()
        return jnp.concatenate(
            [
                jnp.maximum(self.ends[0, 0] - ego.x, ego.x - self.ends[3, 0]) - CORRIDOR_TOLERANCE,
                jnp.abs(ego.y - lane / 2) - lane - CORRIDOR_TOLERANCE,
                ego.speed - limits["speed"],
                ego.acceleration - limits["acceleration"],
                -ego.acceleration - limits["braking"],
                jnp.abs(ego.curvature) - curvature,
            ]
        )

    def rollout(self, policy: ControlPoints, scenario: Mapping[str, Values]) -> Rollout:
        """Simulate one scenario. `jax.vmap` over the scenario gives them all."""
        ego = self.motion(policy)
        front, front_worst = self._respond("front", ego, scenario)
        rear, rear_worst = self._respond("rear", ego, scenario)
        comfort = self.numbers["comfort"]
        effort = jnp.maximum(
            (ego.acceleration / comfort["acceleration"]).max(),
            (-ego.acceleration / comfort["braking"]).max(),
        )
        bend = jnp.abs(ego.curvature).max() / comfort["curvature"]
        violations = {
            "collision_front": front_worst["collision"],
            "collision_rear": rear_worst["collision"],
            "rear_braking": rear_worst["braking"],
            "headway_front": front_worst["headway"],
            "headway_rear": rear_worst["headway"],
            "comfort_acceleration": jnp.maximum(effort - 1, 0),
            "comfort_curvature": jnp.maximum(bend - 1, 0),
        }
        return Rollout(ego, front, rear, violations)

    def _respond(
        self, side: str, ego: Motion, scenario: Mapping[str, Values]
    ) -> tuple[CarTrajectory, Violations]:
        vehicle, safety = self.numbers["vehicle"], self.numbers["safety"]
        length, width = vehicle["length"], vehicle["width"]
        lane = self.numbers["road"]["lane_width"]
        centre_x = ego.x + vehicle["centre_offset"] * ego.cos_heading
        centre_y = ego.y + vehicle["centre_offset"] * ego.sin_heading
        overlap = jnp.clip((centre_y - (lane - width) / 2) / width, 0, 1)
        signals = Signals(centre_x, ego.speed, overlap)
        follower = CarFollower(side, self.numbers[side], scenario, self.numbers["time"]["step"])

        def step(state: Carry, now: PyTree[Array]) -> tuple[Carry, CarTrajectory]:
            car, worst = state
            index, disturbance, here, dy, cos, sin = now
            seen = follower.perceive(signals, index)
            acceleration = follower.acceleration(car, seen, disturbance, length)
            # Otherwise XLA repeats the lookups and the response for each use of the result.
            acceleration = jax.lax.optimization_barrier(acceleration)
            dx = car.position - here.x
            if self.needs_distance:
                intrusion = safety["clearance"] - signed_distance(dx, dy, cos, sin, length, width)
            else:
                intrusion = penetration(dx, dy, cos, sin, (length, width), (length, width))
            gap, speed = (dx - length, here.speed) if side == "front" else (-dx - length, car.speed)
            shortfall = jnp.where(speed > 0, safety["headway"] - gap / jnp.maximum(speed, CRAWL), 0)
            now_violated = {
                "collision": intrusion,
                "braking": -acceleration,
                "headway": here.overlap * shortfall,
            }
            worst = jax.tree.map(jnp.maximum, worst, now_violated)
            return (follower.advance(car, acceleration), worst), CarTrajectory(*car, acceleration)

        start = follower.start()
        start = Car(*(value.astype(ego.x.dtype) for value in start))
        # Starting the maxima at zero takes the positive part that each rule asks for.
        worst = dict.fromkeys(("collision", "braking", "headway"), jnp.zeros((), ego.x.dtype))
        grid = (
            jnp.arange(self.steps + 1, dtype=jnp.int32),
            follower.traits["disturbance"],
            signals,
            lane - centre_y,
            ego.cos_heading,
            ego.sin_heading,
        )
        (_, worst), traffic = jax.lax.scan(step, (start, worst), grid)
        return traffic, worst
