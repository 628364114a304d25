"""The futures of a plan, in a fixed number of slots; and those that come from a recording."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.driving._geometry.vehicle import LENGTH, VehicleState
from jaxrb.driving._planning.curves import LATER
from jaxrb.driving._scenes.recording import Recording
from jaxrb.driving._scenes.scene import RoadUsers, part_numbers
from jaxrb.driving._scenes.shapes import wrapped

FAR_AWAY = 1e5
# The most that a driver brakes for the ego, once its recorded track has ended.
RECORDED_BRAKING = 7.0
# Each further rectangle of one obstacle counts as so many metres farther, or a wall would fill
# every slot.
PART_PENALTY = 0.5
# At these distances behind the ego, one that is within these to its side follows it.
FOLLOWING_WIDTH = (10.0, 60.0), (1.6, 8.0)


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
    sizes: Float[np.ndarray, "2 times users"]
    """Lengths and widths."""
    users: RoadUsers
    """Those in the first slots, as they are now."""

    @classmethod
    def in_slots(
        cls,
        slots: int,
        users: RoadUsers,
        position: np.ndarray,
        facing: np.ndarray,
        *rest: np.ndarray,
    ) -> "Forecast":
        """The rest is speed, delay and braking. The slots that are left over are empty."""

        def padded(values: np.ndarray, empty: float) -> np.ndarray:
            full = np.full((*values.shape[:-1], slots), empty, np.float32)
            full[..., : values.shape[-1]] = values
            return full

        found = position.real, position.imag, facing.real, facing.imag, *rest
        futures = Future(*map(padded, found, (FAR_AWAY, FAR_AWAY, 1, 0, 0, 0, 0)))
        sizes = [np.broadcast_to(x, position.shape[1:]) for x in (users.length, users.width)]
        return cls(futures, padded(np.array(sizes), 0), users)

    def following(self, ego: VehicleState) -> np.ndarray:
        """By slot, whether it is behind the ego in its lane. Bends blur that at a distance."""
        turn = wrapped(self.users.heading - ego.heading)
        apart = (self.users.position - ego.position) * np.exp(-1j * (ego.heading + turn / 2))
        is_behind = (apart.real < -(LENGTH + self.users.length) / 2) & (np.abs(turn) < 1)
        is_in_lane = np.abs(apart.imag) < np.interp(-apart.real, *FOLLOWING_WIDTH)
        return np.pad(is_behind & is_in_lane, (0, self.sizes.shape[-1] - len(turn)))

    def beside(self, other: "Forecast") -> "Forecast":
        """With the slots of one that has a single future."""
        joined = (
            np.concatenate([ours, theirs.repeat(len(ours), axis=0)], axis=-1)
            for ours, theirs in zip(self.futures, other.futures, strict=True)
        )
        return Forecast(Future(*joined), np.dstack([self.sizes, other.sizes]), self.users)


def recorded_forecast(
    recording: Recording, now: int, step: float, ego: np.ndarray, slots: int, origin: complex
) -> Forecast:
    """The one future that was recorded. A driver only responds once its track has ended."""
    users, seconds_left = recording.ahead(now, LATER, step)
    position = np.where(np.isnan(users.position), origin + FAR_AWAY * (1 + 1j), users.position)
    largest = users.take(0)._replace(length=users.length.max(0), width=users.width.max(0))
    chosen = most_relevant(ego, position, largest, slots)
    poses = position - origin, np.exp(1j * users.heading), users.speed
    response = seconds_left, np.full(len(seconds_left), RECORDED_BRAKING)
    columns = (values[None][..., chosen] for values in (*poses, *response))
    return Forecast.in_slots(slots, largest.take(chosen), *columns)


def occupancy_forecast(
    recording: Recording, now: int, step: float, ego: np.ndarray, slots: int, origin: complex
) -> Forecast:
    """At each time, the rectangles of the set-based predictions that are nearest to the ego."""
    table = RoadUsers(*(np.zeros((len(LATER), slots), x.dtype) for x in recording.occupied(now)))
    table.position[:] = origin + FAR_AWAY * (1 + 1j)
    for row, (seconds, place) in enumerate(zip(LATER, ego, strict=True)):
        users = recording.occupied(now + max(round(seconds / step), 1))
        nearest = np.argsort(np.hypot(*_gaps(place, users.position, users)))[:slots]
        for column, values in zip(table, users.take(nearest), strict=True):
            column[row, : len(nearest)] = values
    poses = table.position - origin, np.exp(1j * table.heading), table.speed
    return Forecast.in_slots(slots, table, *(x[None] for x in poses), *np.zeros((2, 1, slots)))


def most_relevant(ego: np.ndarray, others: np.ndarray, users: RoadUsers, count: int) -> np.ndarray:
    """Those who need the least change, for the time there is, to meet the ego."""
    along, across = _gaps(ego[:, None], others, users)
    least = (np.hypot(along / (2 + LATER[:, None]), across) + LATER[:, None] / 4).min(axis=0)
    order = np.argsort(least, kind="stable")
    least[order] += PART_PENALTY * part_numbers(users.id[order])
    return np.argsort(least, kind="stable")[:count]


def _gaps(ego: np.ndarray, others: np.ndarray, users: RoadUsers) -> tuple[np.ndarray, np.ndarray]:
    """From each rectangle to the ego's centre, along it and across it."""
    local = (ego - others) * np.exp(-1j * users.heading)
    along, across = np.abs(local.real) - users.length / 2, np.abs(local.imag) - users.width / 2
    return np.maximum(along, 0), np.maximum(across, 0)
