"""What the nearby road users may do if the ego is not in their way, and how they would respond."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrb.driving.planning.curves import DURATIONS, TIMES
from jaxrb.driving.scenes.recording import Recording
from jaxrb.driving.scenes.scene import Lane, Users
from jaxrb.driving.scenes.shapes import as_pairs, headings, resampled, wrapped

LATER = TIMES[1:]
FAR_AWAY = 1e5
# A present acceleration fades over so many seconds. It is measured over the last half second.
FADING, LOOKING_BACK = 1.5, 0.5
# Standard deviations: of an acceleration that sets in, and of a sideways speed.
ACCELERATION_SPREAD, DRIFT_SPREAD = 0.7, 0.15
# Ranges: the seconds in which a driver lines up with its lane; those before it responds to the
# ego; and the most that it then brakes.
LINING_UP, DELAY, BRAKING = (0.6, 1.8), (0.3, 1.2), (3.0, 7.0)
# A road user may be following any of so many nearest points of lanes, a radian counting as so many
# metres. With none within reach, it goes straight on.
MATCHES, RADIAN, REACH = 8, 6.0, 4.0
# The metres of the ways on from a lane, and the most ways.
WAY_LENGTH, MOST_WAYS = 220, 6


class Future(NamedTuple):
    """Arrays are (futures, later grid times, road users). The last two have no times."""

    x: Any
    y: Any
    cos: Any
    sin: Any
    speed: Any
    delay: Any
    braking: Any


class Forecast(NamedTuple):
    futures: Future
    users: Users
    """Those in the first slots, as they are now. The other slots are empty."""


class Draws(NamedTuple):
    """One road user's random numbers, for each future. They stay the same from plan to plan."""

    acceleration: np.ndarray
    drift: np.ndarray
    lining_up: np.ndarray
    delay: np.ndarray
    braking: np.ndarray
    lane: np.ndarray
    way: np.ndarray


class Predictor:
    """It is shown the traffic step by step, and knows nothing else of it."""

    def __init__(self, lanes: Mapping[int, Lane], step: float, count: int, seed: int) -> None:
        self.ways, self.step, self.count, self.seed = Ways(lanes), step, count, seed
        self._speeds: list[dict[int, float]] = []
        self._draws = functools.cache(self._draw)

    def forget(self) -> None:
        self._speeds = []

    def forecast(self, users: Users, ego: np.ndarray, slots: int, origin: complex) -> Forecast:
        """For those who come closest to an ego at these places at the later grid times."""
        kept = max(round(LOOKING_BACK / self.step), 1)
        self._speeds = [*self._speeds[-kept:], dict(zip(users.id, users.speed, strict=True))]
        straight = users.position + LATER[:, None] * users.speed * np.exp(1j * users.heading)
        users = users.take(_most_relevant(ego, straight, users, slots))
        numbers = np.reshape(
            [self._draws(i) for i in users.id], (-1, len(Draws._fields), self.count)
        )
        draws = Draws(*numbers.transpose(1, 2, 0)[:, :, None].astype(np.float32))
        speed, covered = self._progress(users, draws)
        position, direction = self.ways.follow(users, covered, draws, origin)
        response = draws.delay[:, 0], draws.braking[:, 0]
        return Forecast(_in_slots(slots, position, direction, speed, *response), users)

    def _progress(self, users: Users, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        faded = FADING * -np.expm1(-TIMES[:, None] / FADING)
        expected = np.abs(users.speed) + faded * [self._acceleration(i) for i in users.id]
        unexpected = np.sqrt(TIMES[:, None] * faded) * ~users.is_fixed
        speed = expected.astype(np.float32) + unexpected.astype(np.float32) * draws.acceleration
        speed = np.maximum(speed, 0) * np.where(users.speed < -0.5, -1, 1).astype(np.float32)
        steps = (speed[:, 1:] + speed[:, :-1]) * (DURATIONS[:, None] / 2).astype(np.float32)
        return speed[:, 1:], np.cumsum(steps, axis=1)

    def _acceleration(self, number: int) -> float:
        seen = [abs(speeds[number]) for speeds in self._speeds if number in speeds]
        return (seen[-1] - seen[0]) / (max(len(seen) - 1, 1) * self.step)

    def _draw(self, number: int) -> np.ndarray:
        """A Latin hypercube, whose single sample is the nominal future."""
        from scipy.special import ndtri

        rng = np.random.default_rng([self.seed, abs(int(number))])
        shares = Draws(*((rng.permutation(self.count) + 0.5) / self.count for _ in Draws._fields))
        return np.array(
            shares._replace(
                acceleration=ACCELERATION_SPREAD * ndtri(shares.acceleration),
                drift=DRIFT_SPREAD * ndtri(shares.drift),
                lining_up=np.interp(shares.lining_up, [0, 1], LINING_UP),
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


def _most_relevant(ego: np.ndarray, others: np.ndarray, users: Users, count: int) -> np.ndarray:
    """Those who need the least change, for the time there is, to meet the ego."""
    local = (ego[:, None] - others) * np.exp(-1j * users.heading)
    along = np.maximum(np.abs(local.real) - users.length / 2, 0)
    across = np.maximum(np.abs(local.imag) - users.width / 2, 0)
    nearness = np.hypot(along / (2 + LATER[:, None]), across) + LATER[:, None] / 4
    return np.argsort(nearness.min(axis=0), kind="stable")[:count]


def _in_slots(
    slots: int, position: Any, direction: Any, speed: Any, delay: Any, braking: Any
) -> Future:
    def padded(values: np.ndarray, empty: float) -> np.ndarray:
        full = np.full((*values.shape[:-1], slots), empty, np.float32)
        full[..., : values.shape[-1]] = values
        return full

    found = position.real, position.imag, direction.real, direction.imag, speed, delay, braking
    return Future(*map(padded, found, Future(FAR_AWAY, FAR_AWAY, 1, 0, 0, 0, 0)))


class Ways:
    """Every way on from each lane, at each metre, in one array."""

    def __init__(self, lanes: Mapping[int, Lane]) -> None:
        from scipy.spatial import KDTree

        lines: list[np.ndarray] = []
        rows, strides, counts, first = [], [], [], 0
        for number, lane in lanes.items():
            ways = [_evenly(line, lane.length + WAY_LENGTH) for line in _ways_on(lanes, number)]
            own = np.arange(int(lane.length) + 1)
            rows.append(first + own)
            strides.append(np.full(len(own), len(ways[0])))
            counts.append(np.full(len(own), len(ways)))
            lines += ways
            first += len(ways) * len(ways[0])
        self.points = np.concatenate(lines)
        self.directions = np.exp(1j * np.concatenate(list(map(headings, lines)))).astype(
            np.complex64
        )
        # For each metre of each lane: its row in the first way, the rows of a way, and the ways.
        self.rows, self.strides, self.counts = map(np.concatenate, (rows, strides, counts))
        self.tree = KDTree(_poses(self.points[self.rows], self.directions[self.rows]))

    def follow(
        self, users: Users, covered: np.ndarray, draws: Draws, origin: complex
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions and directions after covering these distances along a likely way."""
        facing = np.exp(1j * users.heading)
        distances, found = self.tree.query(_poses(users.position, facing), MATCHES)
        odds = np.cumsum(np.exp(distances[:, :1] ** 2 - distances**2), axis=1)
        picked = (draws.lane[..., None] * odds[:, -1:] > odds).sum(axis=-1)
        match = found[np.arange(len(found)), picked]
        row = self.rows[match] + self.strides[match] * (draws.way * self.counts[match]).astype(int)
        here = ((users.position - self.points[row]) / self.directions[row]).astype(np.complex64)
        yaw = wrapped(np.angle(facing / self.directions[row])).astype(np.float32)
        pace = np.maximum(np.abs(users.speed), 3).astype(np.float32)
        reach = draws.lining_up * pace
        fading = np.exp(-np.abs(covered) / reach)
        aside = here.imag + (np.tan(yaw.clip(-1, 1)) + draws.drift / pace) * reach * (1 - fading)
        along = here.real + covered
        whole = np.clip(np.rint(along), 0, WAY_LENGTH - 1)
        rows = row + whole.astype(int)
        turn, direction = yaw * fading, self.directions[rows]
        position = (self.points[rows] - origin) + direction * (along - whole + 1j * aside)
        direction = direction * (np.cos(turn) + 1j * np.sin(turn))
        lost = (distances[:, 0] > REACH) | (users.speed < -0.5)
        position[..., lost] = (users.position - origin)[lost] + covered[..., lost] * facing[lost]
        direction[..., lost] = facing[lost]
        return position, direction


def _poses(points: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return np.hstack([as_pairs(points), RADIAN * as_pairs(directions)])


def _ways_on(lanes: Mapping[int, Lane], number: int) -> list[np.ndarray]:
    """Breadth first, so that the nearest forks are the ones that are kept."""
    growing, done = [([number], 0.0)], []
    while growing:
        way, length = growing.pop(0)
        ahead = [other for other in lanes[way[-1]].successors if other not in way]
        if length >= WAY_LENGTH or not ahead:
            done.append(way)
        else:
            room = MOST_WAYS - len(growing) - len(done)
            growing += [([*way, other], length + lanes[other].length) for other in ahead[:room]]
    return [np.concatenate([lanes[n].centre for n in way]) for way in done]


def _evenly(line: np.ndarray, length: float) -> np.ndarray:
    """At each metre, going straight on where the line ends."""
    line = resampled(line, 2.0)
    line = np.append(line, line[-1] + length * np.exp(1j * headings(line)[-1]))
    along = np.append(0, np.cumsum(np.abs(np.diff(line))))
    return np.interp(np.arange(int(length) + 1), along, line)
