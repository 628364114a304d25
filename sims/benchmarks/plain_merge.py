"""The merge as one would first write it in JAX: the baseline of the oracle benchmark.

It maps over policies and scenarios of a scan, stores trajectories, delays with `jnp.interp`, and
sorts for CVaR.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrb.driving import MergeConfig, MergeSimulator, sample_scenarios
from jaxrb.driving._geometry.rectangles import penetration
from jaxrb.driving._merge.box import hermite_policy


def plain_oracle(config: MergeConfig, scenarios: dict[str, np.ndarray]) -> Callable[[Array], Array]:
    simulator = MergeSimulator(config)
    dt, lane = config.time.step, config.road.lane_width
    length, width = config.vehicle.length, config.vehicle.width

    def violations(policy: Array, scenario: dict[str, Array]) -> Array:
        ego = simulator.motion(policy)
        x = ego.x + config.vehicle.centre_offset * ego.cos_heading
        y = ego.y + config.vehicle.centre_offset * ego.sin_heading
        overlap = jnp.clip((y - lane / 2 + width / 2) / width, 0, 1)

        def simulate(side: str) -> tuple[Array, Array, Array]:
            driver = getattr(config, side)
            own = {key.removeprefix(f"{side}_"): value for key, value in scenario.items()}
            seen = [
                jnp.interp(ego.time - own["delay"], ego.time, s) for s in (x, ego.speed, overlap)
            ]

            def step(state: tuple[Array, Array], now: tuple[Array, ...]) -> tuple:
                (s, v), (seen_x, seen_v, seen_overlap, noise) = state, now
                desired = driver.standstill_gap + own["headway"] * v
                if side == "rear":
                    gap, closing = seen_x - s - length - desired, seen_v - v
                else:
                    gap = jnp.maximum(desired - (s - seen_x - length), 0)
                    closing = jnp.maximum(seen_v - v, 0)
                a = noise + seen_overlap * (own["gap_gain"] * gap + own["speed_gain"] * closing)
                a = jnp.clip(a, -driver.max_braking, driver.max_acceleration)
                return (s + v * dt + a * dt**2 / 2, jnp.maximum(v + a * dt, 0)), (s, v, a)

            speed = jnp.maximum(driver.speed + own["speed_offset"], 0)
            start = driver.position + own["position_offset"], speed
            return jax.lax.scan(step, start, (*seen, own["disturbance"]))[1]

        (front, _, _), (rear, rear_speed, rear_acceleration) = simulate("front"), simulate("rear")
        turn = ego.cos_heading, ego.sin_heading
        depth = jnp.maximum(
            *(penetration(s - x, lane - y, *turn, *[(length, width)] * 2) for s in (front, rear))
        )
        headway = jnp.minimum((front - x - length) / ego.speed, (x - rear - length) / rear_speed)
        effort = jnp.maximum(
            ego.acceleration / config.comfort.acceleration,
            -ego.acceleration / config.comfort.braking,
        )
        bend = jnp.abs(ego.curvature) / config.comfort.curvature
        series = depth, -rear_acceleration, overlap * (config.safety.headway - headway)
        worst = [jnp.maximum(values.max(), 0) for values in (*series, effort - 1, bend - 1)]
        return jnp.stack([*worst[:3], worst[3] + config.comfort.curvature_weight * worst[4]])

    def risks(policy: Array) -> Array:
        ranked = jnp.sort(jax.vmap(violations, (None, 0))(policy, scenarios), axis=0)
        rules = config.rules
        tails = rules.collision.tail, rules.rear_braking.tail, rules.headway.tail, 1.0
        return jnp.stack([ranked[-round(t * len(ranked)) :, i].mean() for i, t in enumerate(tails)])

    return jax.jit(jax.vmap(risks))


def gradient() -> list[float]:
    """Of the sum of the risks, at the initial policy."""
    config = MergeConfig()
    risks = plain_oracle(config, sample_scenarios(config))
    return jax.jit(jax.grad(lambda x: risks(x[None]).sum()))(hermite_policy(config)).tolist()
