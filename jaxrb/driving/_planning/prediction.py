"""What the nearby road users may do if the ego is not in their way, and how they would respond.

The futures are a Latin hypercube sample (McKay, Beckman and Conover, 1979).
"""

import functools
from collections.abc import Iterable, Mapping

import numpy as np

from jaxrb.driving._planning import pedestrians
from jaxrb.driving._planning.curves import DURATIONS, LATER, TIMES
from jaxrb.driving._planning.forecasts import Forecast, most_relevant
from jaxrb.driving._planning.junctions import Junctions, Way
from jaxrb.driving._planning.lane_sequences import REVERSING, DriverSample, LaneSequences
from jaxrb.driving._scenes.scene import RoadUsers
from jaxrb.driving._scenes.signals import Sign, Signal

# A present acceleration fades over so many seconds. It is measured over the last half second.
ACCELERATION_DECAY, HISTORY_SECONDS = 1.5, 0.5
# Standard deviations: of an acceleration that sets in, and of a sideways speed.
ACCELERATION_SPREAD, DRIFT_SPREAD = 0.7, 0.15
# Ranges: the seconds in which a driver lines up with its lane; those before it responds to the
# ego; and the most that it then brakes.
ALIGNMENT_TIME, DELAY, BRAKING = (0.6, 1.8), (0.3, 1.2), (3.0, 7.0)
# One that is braking already has less of its delay left: none at the first of these accelerations.
RESPONDING = -2.0, -0.5
# This share of the drivers ignore a light or the ego's right of way. The others wait if that needs
# no harder braking than they are willing to, within this range; and they begin at the first.
LAWLESS, WILLING = 0.01, (1.5, 5.0)
# One that is this near its line has no further to go, and has served a stop sign.
AT_LINE = 0.3, 2.0


class Predictor:
    """It is shown the traffic step by step, and knows nothing else of it."""

    def __init__(self, junctions: Junctions, step: float, count: int, seed: int) -> None:
        self.junctions, self.step, self.count, self.seed = junctions, step, count, seed
        self._speeds: list[dict[int, float]] = []
        self._sample_of = functools.cache(self._sample)

    @functools.cached_property
    def sequences(self) -> LaneSequences:
        return LaneSequences(self.junctions)

    def forget(self) -> None:
        self._speeds = []

    def forecast(
        self,
        users: RoadUsers,
        ego: np.ndarray,
        slots: int,
        origin: complex,
        signals: Mapping[int, Signal],
        waiting: Iterable[tuple[Way, float]],
    ) -> Forecast:
        """For those who come closest to an ego at these places at the later grid times.

        `waiting` has the ways that must give way to the ego, and how many metres from their start.
        """
        kept = max(round(HISTORY_SECONDS / self.step), 1)
        self._speeds = [*self._speeds[-kept:], dict(zip(users.id, users.speed, strict=True))]
        straight = users.position + LATER[:, None] * users.speed * np.exp(1j * users.heading)
        users = users.take(most_relevant(ego, straight, users, slots))
        numbers = np.reshape(
            [self._sample_of(i) for i in users.id], (-1, len(DriverSample._fields), self.count)
        )
        sample = DriverSample(*numbers.transpose(1, 2, 0)[:, :, None].astype(np.float32))
        rows, is_lost = self.sequences.match(users, sample)
        room = np.where(is_lost, np.inf, self._room(users, rows, signals, waiting))
        speed, covered = self._progress(users, sample, room)
        position, facing = self.sequences.follow(users, rows, is_lost, covered, sample, origin)
        if (on_foot := pedestrians.is_pedestrian(users)).any():
            own = DriverSample(*(values[..., on_foot] for values in sample))
            walked = pedestrians.walk(users.take(on_foot), own, self.sequences.centres, ego)
            position[..., on_foot], speed[..., on_foot] = walked[0] - origin, walked[1]
            facing[..., on_foot] = np.exp(1j * users.heading[on_foot])
        unaware = np.interp([self._acceleration(i) for i in users.id], RESPONDING, [0, 1])
        response = unaware * sample.delay[:, 0], sample.braking[:, 0]
        return Forecast.in_slots(slots, users, position, facing, speed, *response)

    def _room(
        self,
        users: RoadUsers,
        rows: np.ndarray,
        signals: Mapping[int, Signal],
        waiting: Iterable[tuple[Way, float]],
    ) -> np.ndarray:
        """The metres from each one's front to where the law would have it wait."""
        ahead = self.sequences.to_way(users, rows) - users.length / 2
        numbers, room = self.sequences.next_way[rows], np.full(rows.shape, np.inf)
        for number in np.unique(numbers[numbers >= 0]):
            way = self.sequences.ways[number]
            signal, to_line = way.signal(signals), ahead + way.stop_line
            for_ego = min((at for other, at in waiting if other is way), default=np.inf)
            must_stop = (
                np.full(rows.shape, signal.colour != "green")
                if signal
                else (way.sign == Sign.STOP) & (to_line > AT_LINE[1])
            )
            found = np.minimum(np.where(must_stop, to_line, np.inf), ahead + for_ego)
            room = np.where(numbers == number, found, room)
        return np.maximum(room, AT_LINE[0])

    def _progress(
        self, users: RoadUsers, sample: DriverSample, room: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        faded = ACCELERATION_DECAY * -np.expm1(-TIMES[:, None] / ACCELERATION_DECAY)
        expected = np.abs(users.speed) + faded * [self._acceleration(i) for i in users.id]
        unexpected = np.sqrt(TIMES[:, None] * faded) * ~users.is_fixed
        speed = expected.astype(np.float32) + unexpected.astype(np.float32) * sample.acceleration
        speed = np.maximum(speed, 0) * np.where(users.speed < REVERSING, -1, 1).astype(np.float32)
        steps = (speed[:, 1:] + speed[:, :-1]) * (DURATIONS[:, None] / 2).astype(np.float32)
        speed, covered = speed[:, 1:], np.cumsum(steps, axis=1)
        needed = users.speed**2 / (2 * room)
        if (waits := np.isfinite(room) & (needed < sample.willingness)).any():
            braking, left = np.maximum(needed, WILLING[0]), np.where(waits, room, 1e6)
            last, cut = np.zeros(room.shape), np.empty((2, *speed.shape), np.float32)
            for row, seconds in enumerate(DURATIONS):
                # The speed at the step's end from which the rest of the room suffices.
                half = braking * seconds / 2
                before = cut[0, :, row - 1 : row] if row else np.abs(users.speed)
                rest = np.maximum(left - last - before * seconds / 2, 0)
                now = np.minimum(speed[:, row, None], np.sqrt(half**2 + 2 * braking * rest) - half)
                last = last + (before + now) * seconds / 2
                cut[:, :, row, None] = now, last
            speed, covered = np.where(waits, cut[0], speed), np.where(waits, cut[1], covered)
        return speed, covered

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
                willingness=np.interp(shares.willingness, [LAWLESS, 1], WILLING, left=0),
            )
        )
