"""Traffic that does what it once did, whatever the ego does."""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._scenes.scene import Moment, RoadUsers


class Track(NamedTuple):
    """One road user at consecutive time steps. A fixed obstacle has one, which holds for ever."""

    id: int
    first_step: int
    position: np.ndarray
    heading: np.ndarray
    speed: np.ndarray
    length: np.ndarray
    width: np.ndarray
    is_fixed: bool = False


class Recording:
    """`foretold` are the ids of set-based predictions, which every planner may see ahead."""

    def __init__(self, tracks: Sequence[Track], foretold: Sequence[int] = ()) -> None:
        self.foretold = np.array(foretold, int)
        self._is_foretold = np.isin([track.id for track in tracks], self.foretold)
        counts = np.array([len(track.position) for track in tracks], int)
        self._is_fixed = np.array([track.is_fixed for track in tracks], bool)
        self._first = np.array([track.first_step for track in tracks], int)
        self._last, self._row = self._first + counts - 1, np.cumsum(counts) - counts
        # The tracks, one after the other.
        self._rows = RoadUsers(
            id=np.repeat(np.array([track.id for track in tracks], int), counts),
            position=np.concatenate([np.zeros(0, complex), *(t.position for t in tracks)]),
            heading=np.concatenate([[], *(np.unwrap(track.heading) for track in tracks)]),
            speed=np.concatenate([[], *(track.speed for track in tracks)]),
            length=np.concatenate([[], *(track.length for track in tracks)]),
            width=np.concatenate([[], *(track.width for track in tracks)]),
            is_fixed=np.repeat(self._is_fixed, counts),
        )

    @property
    def steps(self) -> range:
        """From when the first road user appears until the last one leaves."""
        return range(min(self._first, default=0), max(self._last, default=-1) + 1)

    def unfold(self, first: int, step: float) -> Generator[Moment, VehicleState, None]:
        while True:
            yield Moment(self.at(first))
            first += 1

    def at(self, step: int) -> RoadUsers:
        is_there = self._is_fixed | ((self._first <= step) & (step <= self._last))
        return self._rows.take(self._rows_at(np.array(step))[is_there])

    def occupied(self, step: int) -> RoadUsers:
        """The rectangles of the set-based predictions."""
        users = self.at(step)
        return users.take(np.isin(users.id, self.foretold))

    def ahead(self, now: int, times: np.ndarray, step: float) -> tuple[RoadUsers, np.ndarray]:
        """Those who are yet to leave, so many seconds from now, and the seconds that each has left.

        One who has yet to appear is at NaN. One whose track has ended goes straight on. Those who
        are foretold are left out.
        """
        kept = (self._is_fixed | (now <= self._last)) & ~self._is_foretold
        steps = now + times[:, None] / step
        whole = np.floor(steps).astype(int)
        before, after = (self._rows.take(self._rows_at(x)[:, kept]) for x in (whole, whole + 1))
        position, heading, speed = (
            getattr(before, name) + (steps - whole) * (getattr(after, name) - getattr(before, name))
            for name in ("position", "heading", "speed")
        )
        left = (self._last[kept] - now) * step
        position += np.maximum(times[:, None] - left, 0) * speed * np.exp(1j * heading)
        position[((steps < self._first - 1) & ~self._is_fixed)[:, kept]] = np.nan
        return before._replace(position=position, heading=heading, speed=speed), left

    def _rows_at(self, steps: np.ndarray) -> np.ndarray:
        return self._row + np.clip(steps, self._first, self._last) - self._first
