"""What the nearby road users may do if the ego is not in their way, and how they would respond.

The futures are a Latin hypercube sample (McKay, Beckman and Conover, 1979).
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.driving._planning.curves import DURATIONS, LATER, TIMES
from jaxrb.driving._planning.lane_sequences import REVERSING, DriverSample, LaneSequences
from jaxrb.driving._scenes.recording import Recording
from jaxrb.driving._scenes.scene import Lane, RoadUsers, part_numbers

FAR_AWAY = 1e5
# A present acceleration fades over so many seconds. It is measured over the last half second.
ACCELERATION_DECAY, HISTORY_SECONDS = 1.5, 0.5
# Standard deviations: of an acceleration that sets in, and of a sideways speed.
ACCELERATION_SPREAD, DRIFT_SPREAD = 0.7, 0.15
# Ranges: the seconds in which a driver lines up with its lane; those before it responds to the
# ego; and the most that it then brakes.
ALIGNMENT_TIME, DELAY, BRAKING = (0.6, 1.8), (0.3, 1.2), (3.0, 7.0)
# Each further rectangle of one obstacle counts as so many metres farther, or a wall would fill
# every slot.
PART_PENALTY = 0.5


class Future(NamedTuple):
    """At the grid times after the present. The simulator gets one future at a time."""

    x: Float[np.ndarray, "futures times users"]
    y: Float[np.ndarray, "futures times users"]
    cos: Float[np.ndarray, "futures times users"]
    sin: Float[np.ndarray, "futures times users"]
    speed: Float[np.ndarray, "futures times users"]
    delay: Float[np.ndarray, "futures users"]
    braking: Float[np.ndarray, "futures users"]


class Forecast(NamedTuple):
    futures: Future
    users: RoadUsers
    """Those in the first slots, as they are now. The other slots are empty."""


class Predictor:
    """It is shown the traffic step by step, and knows nothing else of it."""

    def __init__(self, lanes: Mapping[int, Lane], step: float, count: int, seed: int) -> None:
        self.sequences, self.step, self.count, self.seed = LaneSequences(lanes), step, count, seed
        self._speeds: list[dict[int, float]] = []
        self._sample_of = functools.cache(self._sample)

    def forget(self) -> None:
        self._speeds = []

    def forecast(self, users: RoadUsers, ego: np.ndarray, slots: int, origin: complex) -> Forecast:
        """For those who come closest to an ego at these places at the later grid times."""
        kept = max(round(HISTORY_SECONDS / self.step), 1)
        self._speeds = [*self._speeds[-kept:], dict(zip(users.id, users.speed, strict=True))]
        straight = users.position + LATER[:, None] * users.speed * np.exp(1j * users.heading)
        users = users.take(_most_relevant(ego, straight, users, slots))
        numbers = np.reshape(
            [self._sample_of(i) for i in users.id], (-1, len(DriverSample._fields), self.count)
        )
        sample = DriverSample(*numbers.transpose(1, 2, 0)[:, :, None].astype(np.float32))
        speed, covered = self._progress(users, sample)
        position, direction = self.sequences.follow(users, covered, sample, origin)
        response = sample.delay[:, 0], sample.braking[:, 0]
        return Forecast(_in_slots(slots, position, direction, speed, *response), users)

    def _progress(self, users: RoadUsers, sample: DriverSample) -> tuple[np.ndarray, np.ndarray]:
        faded = ACCELERATION_DECAY * -np.expm1(-TIMES[:, None] / ACCELERATION_DECAY)
        expected = np.abs(users.speed) + faded * [self._acceleration(i) for i in users.id]
        unexpected = np.sqrt(TIMES[:, None] * faded) * ~users.is_fixed
        speed = expected.astype(np.float32) + unexpected.astype(np.float32) * sample.acceleration
        speed = np.maximum(speed, 0) * np.where(users.speed < REVERSING, -1, 1).astype(np.float32)
        steps = (speed[:, 1:] + speed[:, :-1]) * (DURATIONS[:, None] / 2).astype(np.float32)
        return speed[:, 1:], np.cumsum(steps, axis=1)

    def _acceleration(self, number: int) -> float:
        seen = [abs(speeds[number]) for speeds in self._speeds if number in speeds]
        return (seen[-1] - seen[0]) / (max(len(seen) - 1, 1) * self.step)

    def _sample(self, number: int) -> np.ndarray:
        """A single one is the nominal future."""
        from scipy.special import ndtri

        rng = np.random.default_rng([self.seed, abs(int(number))])
        strata = (rng.permutation(self.count) for _ in DriverSample._fields)
        shares = DriverSample(*((stratum + 0.5) / self.count for stratum in strata))
        return np.array(
            shares._replace(
                acceleration=ACCELERATION_SPREAD * ndtri(shares.acceleration),
                drift=DRIFT_SPREAD * ndtri(shares.drift),
                alignment_time=np.interp(shares.alignment_time, [0, 1], ALIGNMENT_TIME),
                delay=np.interp(shares.delay, [0, 1], DELAY),
                braking=np.interp(shares.braking, [0, 1], BRAKING),
            )
        )


def recorded_forecast(
    recording: Recording, now: int, step: float, ego: np.ndarray, slots: int, origin: complex
) -> Forecast:
    """The one future that was recorded. A driver only responds once its track has ended."""
    users, seconds_left = recording.ahead(now, LATER, step)
    position = np.where(np.isnan(users.position), origin + FAR_AWAY * (1 + 1j), users.position)
    largest = users.take(0)._replace(length=users.length.max(0), width=users.width.max(0))
    chosen = _most_relevant(ego, position, largest, slots)
    poses = position - origin, np.exp(1j * users.heading), users.speed
    response = seconds_left, np.full(len(seconds_left), BRAKING[1])
    columns = (values[None][..., chosen] for values in (*poses, *response))
    return Forecast(_in_slots(slots, *columns), largest.take(chosen))


def _most_relevant(ego: np.ndarray, others: np.ndarray, users: RoadUsers, count: int) -> np.ndarray:
    """Those who need the least change, for the time there is, to meet the ego."""
    local = (ego[:, None] - others) * np.exp(-1j * users.heading)
    along = np.maximum(np.abs(local.real) - users.length / 2, 0)
    across = np.maximum(np.abs(local.imag) - users.width / 2, 0)
    nearness = np.hypot(along / (2 + LATER[:, None]), across) + LATER[:, None] / 4
    least = nearness.min(axis=0)
    order = np.argsort(least, kind="stable")
    least[order] += PART_PENALTY * part_numbers(users.id[order])
    return np.argsort(least, kind="stable")[:count]


def _in_slots(slots: int, position: np.ndarray, direction: np.ndarray, *rest: np.ndarray) -> Future:
    """The rest is speed, delay and braking."""

    def padded(values: np.ndarray, empty: float) -> np.ndarray:
        full = np.full((*values.shape[:-1], slots), empty, np.float32)
        full[..., : values.shape[-1]] = values
        return full

    found = position.real, position.imag, direction.real, direction.imag, *rest
    return Future(*map(padded, found, (FAR_AWAY, FAR_AWAY, 1, 0, 0, 0, 0)))
