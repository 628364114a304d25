"""Where along the lanes a road user gets to, in each future."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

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


class LaneSequences:
    """Every sequence that leads on from each lane, at each metre, in one array."""

    def __init__(self, lanes: Mapping[int, Lane]) -> None:
        from scipy.spatial import KDTree

        lines: list[np.ndarray] = []
        rows, strides, counts, first = [], [], [], 0
        for number, lane in lanes.items():
            sequences = [
                _evenly(line, lane.length + SEQUENCE_LENGTH)
                for line in _sequences_from(lanes, number)
            ]
            own = np.arange(int(lane.length) + 1)
            rows.append(first + own)
            strides.append(np.full(len(own), len(sequences[0])))
            counts.append(np.full(len(own), len(sequences)))
            lines += sequences
            first += len(sequences) * len(sequences[0])
        self.points = np.concatenate(lines)
        heading = np.concatenate(list(map(headings, lines)))
        self.directions = np.exp(1j * heading).astype(np.complex64)
        # For each metre of each lane: its row in the first sequence, the rows of one, and how many.
        self.rows, self.strides, self.counts = map(np.concatenate, (rows, strides, counts))
        self.tree = KDTree(_poses(self.points[self.rows], self.directions[self.rows]))

    def follow(
        self, users: RoadUsers, covered: np.ndarray, sample: DriverSample, origin: complex
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions and directions after covering these distances along a likely sequence."""
        facing = np.exp(1j * users.heading)
        distances, found = self.tree.query(_poses(users.position, facing), MATCHES)
        odds = np.cumsum(np.exp(distances[:, :1] ** 2 - distances**2), axis=1)
        picked = (sample.lane[..., None] * odds[:, -1:] > odds).sum(axis=-1)
        match = found[np.arange(len(found)), picked]
        row = self.rows[match] + self.strides[match] * (
            sample.sequence * self.counts[match]
        ).astype(int)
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
        lost = (distances[:, 0] > REACH) | (users.speed < REVERSING)
        position[..., lost] = (users.position - origin)[lost] + covered[..., lost] * facing[lost]
        direction[..., lost] = facing[lost]
        return position, direction


def _poses(points: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return np.hstack([as_pairs(points), RADIAN * as_pairs(directions)])


def _sequences_from(lanes: Mapping[int, Lane], number: int) -> list[np.ndarray]:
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
    return [np.concatenate([lanes[n].centre for n in sequence]) for sequence in done]


def _evenly(line: np.ndarray, length: float) -> np.ndarray:
    """At each metre, going straight on where the line ends."""
    line = resampled(line, 2.0)
    line = np.append(line, line[-1] + length * np.exp(1j * headings(line)[-1]))
    return np.interp(np.arange(int(length) + 1), stations(line), line)
