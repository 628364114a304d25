"""How the cars ahead and behind respond, with a delay, to the merging ego."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb.driving._geometry.arrays import Values


class Signals(NamedTuple):
    """What other drivers notice of the ego: its centre, speed and share in their lane."""

    x: Array
    speed: Array
    overlap: Array


class Car(NamedTuple):
    """A car in the target lane, at one time or at every grid time."""

    position: Array
    speed: Array


class CarFollower:
    """One driver in one scenario. `driver` holds the numbers of its config table."""

    def __init__(
        self,
        side: str,
        driver: Mapping[str, np.ndarray],
        scenario: Mapping[str, Values],
        step: np.ndarray,
    ) -> None:
        self.ahead = side == "front"
        self.driver = driver
        self.traits = {
            key.removeprefix(f"{side}_"): value
            for key, value in scenario.items()
            if key.startswith(side)
        }
        self.step = step
        lag = jnp.minimum(self.traits["delay"] / step, len(self.traits["disturbance"]))
        self.whole_lag = jnp.floor(lag).astype(jnp.int32)
        self.part_lag = lag - jnp.floor(lag)

    def start(self) -> Car:
        return Car(
            self.driver["position"] + self.traits["position_offset"],
            jnp.maximum(self.driver["speed"] + self.traits["speed_offset"], 0),
        )

    def perceive(self, ego: Signals, index: Array) -> Signals:
        """The ego as it was one delay before grid time `index`, interpolated linearly."""
        times = [jnp.maximum(index - self.whole_lag - back, 0) for back in (0, 1)]

        def delayed(series: Array) -> Array:
            later, earlier = (
                series.at[time].get(mode="promise_in_bounds", wrap_negative_indices=False)
                for time in times
            )
            return (1 - self.part_lag) * later + self.part_lag * earlier

        return Signals(*map(delayed, ego))

    def acceleration(
        self, car: Car, seen: Signals, disturbance: Array, length: np.ndarray
    ) -> Array:
        traits, driver = self.traits, self.driver
        desired = length + driver["standstill_gap"] + traits["headway"] * car.speed
        closing = seen.speed - car.speed
        if self.ahead:
            push = jnp.maximum(desired - (car.position - seen.x), 0)
            closing = jnp.maximum(closing, 0)
        else:
            push = seen.x - car.position - desired
        response = traits["gap_gain"] * push + traits["speed_gain"] * closing
        wanted = disturbance + seen.overlap * response
        return jnp.clip(wanted, -driver["max_braking"], driver["max_acceleration"])

    def advance(self, car: Car, acceleration: Array) -> Car:
        return Car(
            car.position + (car.speed * self.step + acceleration * (self.step**2 / 2)),
            jnp.maximum(car.speed + acceleration * self.step, 0),
        )
