"""Where along the lanes a road user gets to, in each future."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxrb.driving._geometry.vehicle import GRIP
from jaxrb.driving._planning.junctions import Junctions, Way
from jaxrb.driving._planning.reference_path import braking_toward
from jaxrb.driving._scenes.scene import Lane, RoadUsers
from jaxrb.driving._scenes.shapes import as_pairs, headings, resampled, stations, wrapped

# A road user may be following any of so many nearest points of lanes, a radian counting as so many
# metres. With none within reach, it goes straight on.
MATCHES, RADIAN, REACH = 8, 6.0, 4.0
# The metres of a sequence of lanes, and the most that lead on from one lane.
SEQUENCE_LENGTH, MAX_SEQUENCES = 220, 6
# One whose speed is below this is reversing. Above it, the sign may be noise.
REVERSING = -0.5
# A slower one lines up and drifts over the same distance as at this speed.
MIN_SPEED = 3.0


class DriverSample(NamedTuple):
    """One road user's random numbers, for each future. They stay the same from plan to plan."""

    acceleration: np.ndarray
    drift: np.ndarray
    alignment_time: np.ndarray
    delay: np.ndarray
    braking: np.ndarray
    lane: np.ndarray
    sequence: np.ndarray
    willingness: np.ndarray
    """The hardest that it brakes to keep the law."""


class LaneSequences:
    """Every sequence that leads on from each lane, at each metre, in one array."""

    def __init__(self, junctions: Junctions) -> None:
        from scipy.spatial import KDTree

        lanes, lines, ways_ahead = junctions.lanes, [], []
        self.ways: list[Way] = []
        self._numbers: dict[tuple[int, int], int] = {}
        rows, strides, counts, first = [], [], [], 0
        for number, lane in lanes.items():
            sequences = _sequences_from(lanes, number)
            for sequence in sequences:
                line = np.concatenate([lanes[n].centre for n in sequence])
                lines.append(_evenly(line, lane.length + SEQUENCE_LENGTH))
                ways_ahead.append(self._ways_ahead(junctions, sequence, len(lines[-1])))
            own = np.arange(int(lane.length) + 1)
            rows.append(first + own)
            strides.append(np.full(len(own), len(lines[-1])))
            counts.append(np.full(len(own), len(sequences)))
            first += len(sequences) * len(lines[-1])
        self.points = np.concatenate(lines)
        angles = list(map(headings, lines))
        bends = (np.maximum(np.abs(np.gradient(heading)), 1e-4) for heading in angles)
        self._fastest = np.concatenate([braking_toward(np.sqrt(GRIP / x), GRIP / 2) for x in bends])
        self.directions = np.exp(1j * np.concatenate(angles)).astype(np.complex64)
        # For each row: the next of `ways` on its sequence or -1, and the metres to that.
        self.next_way, self._metres = map(np.concatenate, zip(*ways_ahead, strict=True))
        # For each metre of each lane: its row in the first sequence, the rows of one, and how many.
        self.rows, self.strides, self.counts = map(np.concatenate, (rows, strides, counts))
        self.centres = self.points[self.rows]
        self.tree = KDTree(_poses(self.centres, self.directions[self.rows]))

    def _ways_ahead(
        self, junctions: Junctions, sequence: list[int], count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        lanes, numbers, starts = junctions.lanes, [], []
        ends = np.cumsum([lanes[number].length for number in sequence])
        for pair, end in zip(itertools.pairwise(sequence), ends, strict=False):
            if lanes[pair[0]].approach:
                if pair not in self._numbers:
                    self._numbers[pair] = len(self.ways)
                    self.ways.append(junctions.way(*pair))
                numbers.append(self._numbers[pair])
                starts.append(end)
        ahead = np.searchsorted(starts, np.arange(count))
        return np.array([*numbers, -1])[ahead], np.append(starts, np.inf)[ahead] - np.arange(count)

    def match(self, users: RoadUsers, sample: DriverSample) -> tuple[np.ndarray, np.ndarray]:
        """Each one's row on a likely sequence; and whether it follows no lane."""
        distances, found = self.tree.query(
            _poses(users.position, np.exp(1j * users.heading)), MATCHES
        )
        odds = np.cumsum(np.exp(distances[:, :1] ** 2 - distances**2), axis=1)
        picked = (sample.lane[..., None] * odds[:, -1:] > odds).sum(axis=-1)
        match = found[np.arange(len(found)), picked]
        chosen = (sample.sequence * self.counts[match]).astype(int)
        is_lost = (distances[:, 0] > REACH) | (users.speed < REVERSING)
        rows = self.rows[match] + self.strides[match] * chosen
        # One that is too fast for a turn takes the straightest of its sequences.
        straightest = self._fastest[rows].argmax(axis=0, keepdims=True)
        is_too_fast = self._fastest[rows] < users.speed
        return np.where(is_too_fast, np.take_along_axis(rows, straightest, 0), rows), is_lost

    def to_way(self, users: RoadUsers, row: np.ndarray) -> np.ndarray:
        """The metres from each one's centre to the start of its next way."""
        return self._metres[row] - ((users.position - self.points[row]) / self.directions[row]).real

    def follow(
        self,
        users: RoadUsers,
        row: np.ndarray,
        lost: np.ndarray,
        covered: np.ndarray,
        sample: DriverSample,
        origin: complex,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions and directions after covering these distances from those rows."""
        facing = np.exp(1j * users.heading)
        here = ((users.position - self.points[row]) / self.directions[row]).astype(np.complex64)
        yaw = wrapped(np.angle(facing / self.directions[row])).astype(np.float32)
        pace = np.maximum(np.abs(users.speed), MIN_SPEED).astype(np.float32)
        reach = sample.alignment_time * pace
        fading = np.exp(-np.abs(covered) / reach)
        aside = here.imag + (np.tan(yaw.clip(-1, 1)) + sample.drift / pace) * reach * (1 - fading)
        along = here.real + covered
        whole = np.clip(np.rint(along), 0, SEQUENCE_LENGTH - 1)
        rows = row + whole.astype(int)
        turn, direction = yaw * fading, self.directions[rows]
        position = (self.points[rows] - origin) + direction * (along - whole + 1j * aside)
        direction = direction * (np.cos(turn) + 1j * np.sin(turn))
        position[..., lost] = (users.position - origin)[lost] + covered[..., lost] * facing[lost]
        direction[..., lost] = facing[lost]
        return position, direction


def _poses(points: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return np.hstack([as_pairs(points), RADIAN * as_pairs(directions)])


def _sequences_from(lanes: Mapping[int, Lane], number: int) -> list[list[int]]:
    """Breadth first, so that the nearest forks are the ones that are kept."""
    growing, done = [([number], 0.0)], []
    while growing:
        sequence, length = growing.pop(0)
        ahead = [other for other in lanes[sequence[-1]].successors if other not in sequence]
        if length >= SEQUENCE_LENGTH or not ahead:
            done.append(sequence)
        else:
            room = MAX_SEQUENCES - len(growing) - len(done)
            growing += [
                ([*sequence, other], length + lanes[other].length) for other in ahead[:room]
            ]
    return done


def _evenly(line: np.ndarray, length: float) -> np.ndarray:
    """At each metre, going straight on where the line ends."""
    line = resampled(line, 2.0)
    line = np.append(line, line[-1] + length * np.exp(1j * headings(line)[-1]))
    return np.interp(np.arange(int(length) + 1), stations(line), line)
