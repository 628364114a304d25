"""Drivers who keep their lanes and react to what is ahead, the ego included.

They follow the Intelligent Driver Model (Treiber, Hennecke and Helbing, 2000), which is not the
model that the planner has of them. At a short gap that is not closing, it would brake far too hard,
so it is blended with the braking that is needed (Kesting, Treiber and Helbing, 2010).
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._scenes.scene import Moment, RoadUsers
from jaxrb.driving._scenes.shapes import headings, stations

ACCELERATION, GENTLE_BRAKING, MAX_BRAKING, STANDSTILL_GAP = 1.5, 2.0, 7.0, 2.0
COOLNESS = 0.99
# A driver heeds the ego once their sides are this close, in metres.
NOTICED_WITHIN = 0.3


class IDMDriver(NamedTuple):
    lane: int
    """An index into the lines that drivers follow."""
    station: float
    speed: float
    desired_speed: float
    headway: float = 1.2
    delay: float = 0.6
    """The seconds that the ego must be in its lane before it reacts."""
    length: float = 4.5
    width: float = 1.8
    slows_at: float = np.inf
    """When it brakes for no reason that the ego can see, for so long and so hard."""
    slows_for: float = 0.0
    slows_by: float = 0.0


@dataclass(frozen=True, eq=False)
class IDMTraffic:
    lines: Sequence[np.ndarray]
    drivers: Sequence[IDMDriver]

    def unfold(self, first: int, step: float) -> Generator[Moment, VehicleState, None]:
        cars = IDMDriver._make(map(np.array, zip(*self.drivers, strict=True)))
        time, forced, watched = 0.0, 0.0, np.zeros(len(self.drivers))
        while True:
            ego = yield Moment(self._users(cars), forced)
            gaps, speeds, is_in_lane = self._gaps_to(ego, cars)
            watched = np.where(is_in_lane, watched + step, 0)
            alone = _acceleration(cars, *_leaders(cars))
            is_slowing = (cars.slows_at <= time) & (time < cars.slows_at + cars.slows_for)
            alone = np.where(is_slowing, np.minimum(alone, -cars.slows_by), alone)
            behind_ego = _acceleration(cars, np.where(watched > cars.delay, gaps, np.inf), speeds)
            speed, undisturbed = (
                np.maximum(cars.speed + step * x, 0) for x in (np.minimum(alone, behind_ego), alone)
            )
            forced = float(np.max((np.minimum(undisturbed, cars.speed) - speed) / step, initial=0))
            station = cars.station + (cars.speed + speed) / 2 * step
            cars, time = cars._replace(station=station, speed=speed), time + step

    def _users(self, cars: IDMDriver) -> RoadUsers:
        count = len(self.drivers)
        position, heading = np.zeros(count, complex), np.zeros(count)
        for number, line in enumerate(self.lines):
            here, along = np.asarray(cars.lane) == number, stations(line)
            position[here] = np.interp(np.asarray(cars.station)[here], along, line)
            heading[here] = np.interp(np.asarray(cars.station)[here], along, headings(line))
        rest = map(np.asarray, (cars.speed, cars.length, cars.width, [False] * count))
        users = RoadUsers(np.arange(1, count + 1), position, heading, *rest)
        ends = np.array([stations(line)[-1] for line in self.lines])
        return users.take(cars.station < ends[cars.lane])

    def _gaps_to(self, ego: VehicleState, cars: IDMDriver) -> tuple[np.ndarray, ...]:
        """And the ego's speed along each driver's lane, and whether it is ahead in that."""
        places, speeds = [], []
        for line in self.lines:
            nearest = np.abs(line - ego.position).argmin()
            local = (ego.position - line[nearest]) * np.exp(-1j * headings(line)[nearest])
            places.append(stations(line)[nearest] + local)
            speeds.append(ego.speed * np.cos(ego.heading - headings(line)[nearest]))
        apart = np.array(places)[cars.lane] - cars.station
        is_in_lane = np.abs(apart.imag) < (cars.width + vehicle.WIDTH) / 2 + NOTICED_WITHIN
        gaps = apart.real - (cars.length + vehicle.LENGTH) / 2
        return gaps, np.array(speeds)[cars.lane], is_in_lane & (apart.real > 0)


def _leaders(cars: IDMDriver) -> tuple[np.ndarray, np.ndarray]:
    """The gap to the next car in each one's lane, and that car's speed."""
    apart = -np.subtract.outer(cars.station, cars.station)
    is_ahead = (apart > 0) & np.equal.outer(cars.lane, cars.lane)
    gaps = np.where(is_ahead, apart - np.add.outer(cars.length, cars.length) / 2, np.inf)
    return gaps.min(axis=1), np.asarray(cars.speed)[gaps.argmin(axis=1)]


def _acceleration(cars: IDMDriver, gap: np.ndarray, speed_ahead: np.ndarray | float) -> np.ndarray:
    closing = (cars.speed - speed_ahead) / (2 * np.sqrt(ACCELERATION * GENTLE_BRAKING))
    wanted = STANDSTILL_GAP + cars.speed * np.maximum(cars.headway + closing, 0)
    gap = np.maximum(gap, 0.1)
    plain = ACCELERATION * (1 - (cars.speed / cars.desired_speed) ** 4 - (wanted / gap) ** 2)
    needed = -(np.maximum(cars.speed - speed_ahead, 0) ** 2) / (2 * gap)
    calm = needed + GENTLE_BRAKING * np.tanh((plain - needed) / GENTLE_BRAKING)
    blended = np.where(plain < needed, COOLNESS * calm + (1 - COOLNESS) * plain, plain)
    return np.maximum(blended, -MAX_BRAKING)
