"""Short scenes in which some rule mostly has to give way. The ego starts at 0, heading along x."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._scenes.centre_lines import lane_along
from jaxrb.driving._scenes.idm import IDMDriver, IDMTraffic
from jaxrb.driving._scenes.recording import Recording, Track
from jaxrb.driving._scenes.scene import GoalRegion, Lane, Moment, RoadUsers, Scene, Traffic
from jaxrb.driving._scenes.shapes import resampled
from jaxrb.driving._scenes.signals import ALL_TURNS, Approach, TrafficLight

STEP, WIDTH, BEHIND, AHEAD, TOWN_SPEED = 0.2, 3.5, 60, 250, 50 / 3.6
# The id of what is not a driver.
OBSTACLE = 100


@dataclass(frozen=True, eq=False)
class _Mixed:
    """Drivers who react, and something that does not."""

    drivers: IDMTraffic
    recording: Recording

    def unfold(self, first: int, step: float) -> Generator[Moment, VehicleState, None]:
        drivers = self.drivers.unfold(first, step)
        moment = next(drivers)
        for recorded in self.recording.unfold(first, step):
            users = RoadUsers(*map(np.append, moment.users, recorded.users))
            moment = drivers.send((yield moment._replace(users=users)))


def blocked_lane(rng: np.random.Generator) -> Scene:
    """A broken-down car comes into view, and a solid line lies before the free lane."""
    speed, gap = rng.uniform(16, 26), 1.25 * 2.8 ** rng.random()
    place, lines = (
        vehicle.LENGTH + speed * gap,
        [_line(-BEHIND, AHEAD) + y for y in (0, 1j * WIDTH)],
    )
    lanes = {
        side: lane_along(line, WIDTH, neighbours=(1 - side,), solid=(not side, bool(side)))
        for side, line in enumerate(lines)
    }
    passing = IDMDriver(1, BEHIND - rng.uniform(15, 50), speed, speed, delay=rng.uniform(0.3, 1.2))
    wreck = _track(np.array([place + 1j * rng.uniform(-0.4, 0.4)]), 0, (4.5, 1.8), is_fixed=True)
    traffic = _Mixed(IDMTraffic(lines, [passing]), Recording([wreck]))
    return _scene(lanes, speed, traffic, goal=place + 30, seconds=7)


def amber_light(rng: np.random.Generator) -> Scene:
    """The light turns amber with a car close behind."""
    speed, seconds = rng.uniform(11.5, TOWN_SPEED), rng.uniform(1.8, 3.8)
    green, amber = 3, round(3 / STEP)
    line = vehicle.LENGTH / 2 + speed * (seconds + green * STEP)
    approach = Approach(lights=((1, ALL_TURNS),))
    lanes = {
        0: _lane(_line(-BEHIND, line), successors=(1,), approach=approach),
        1: _lane(_line(line, AHEAD)),
        2: _lane(_line(line + 6 - 40j, line + 6 + 40j)),
    }
    traffic = IDMTraffic([_line(-BEHIND, AHEAD)], [_tailgater(speed, rng)])
    light = TrafficLight(("green", "amber", "red"), (green, amber, 100))
    return _scene(lanes, speed, traffic, goal=line + 20, seconds=7, lights={1: light})


def left_turn(rng: np.random.Generator) -> Scene:
    """Oncoming traffic has the right of way, and leaves gaps of all sizes."""
    start, radius = rng.uniform(18, 28), 10.0
    far = start + 2 * radius + 1j * WIDTH
    arc = start + 1j * radius + radius * np.exp(1j * np.linspace(-np.pi / 2, 0, 30))
    lanes = {
        0: _lane(_line(-BEHIND, start), successors=(1, 2), approach=Approach()),
        1: _lane(_line(start, AHEAD)),
        2: _lane(arc, successors=(3,)),
        3: _lane(_line(arc[-1], arc[-1] + 100j)),
        4: _lane(_line(far + AHEAD, far), successors=(5,), approach=Approach()),
        5: _lane(_line(far, -BEHIND + 1j * WIDTH)),
    }
    speed = rng.uniform(9, 13)
    arrivals = rng.uniform(1, 4) + np.cumsum([0, *rng.uniform(2, 7, 3)])
    drivers = [
        IDMDriver(0, AHEAD + radius - speed * seconds, speed, speed, delay=rng.uniform(0.3, 1.2))
        for seconds in arrivals
    ]
    traffic = IDMTraffic([_line(far + AHEAD, -BEHIND + 1j * WIDTH)], drivers)
    return _scene(lanes, rng.uniform(6, 9), traffic, goal=arc[-1] + 10j, seconds=10)


def pedestrian(rng: np.random.Generator) -> Scene:
    """Someone stands at the kerb and may step out, while a car follows closely."""
    speed, seconds = rng.uniform(11, TOWN_SPEED), rng.uniform(3, 4)
    sets_off = seconds - rng.uniform(1.2, 2.6) if rng.random() < 0.5 else np.inf
    times, place = STEP * np.arange(100), speed * seconds
    walked = rng.uniform(1.2, 1.9) * np.maximum(times - sets_off, 0)
    walker = _track(place + 1j * (walked - WIDTH / 2 - rng.uniform(0.5, 1)), np.pi / 2, (0.5, 0.5))
    line = _line(-BEHIND, AHEAD)
    lanes = {0: _lane(line, solid=(True, False)), 1: _lane(line[::-1] + 1j * WIDTH)}
    traffic = _Mixed(IDMTraffic([line], [_tailgater(speed, rng)]), Recording([walker]))
    return _scene(lanes, speed, traffic, goal=place + 15, seconds=8)


DILEMMAS: dict[str, Callable[[np.random.Generator], Scene]] = {
    make.__name__: make for make in (blocked_lane, amber_light, left_turn, pedestrian)
}


def _line(first: complex, last: complex) -> np.ndarray:
    return resampled(np.array([first, last], complex), 1.0)


def _lane(centre: np.ndarray, **more: object) -> Lane:
    return lane_along(centre, WIDTH, speed_limit=TOWN_SPEED, **more)


def _tailgater(speed: float, rng: np.random.Generator) -> IDMDriver:
    headway = rng.uniform(0.5, 1.2)
    station = BEHIND - vehicle.LENGTH - 2 - speed * headway
    return IDMDriver(0, station, speed, speed + 3, headway, delay=0)


def _track(
    places: np.ndarray, heading: float, size: tuple[float, float], is_fixed: bool = False
) -> Track:
    speed, same = np.abs(np.diff(places, prepend=places[0])) / STEP, np.ones(len(places))
    return Track(
        OBSTACLE, 0, places, heading * same, speed, size[0] * same, size[1] * same, is_fixed
    )


def _scene(
    lanes: dict[int, Lane],
    speed: float,
    traffic: Traffic,
    goal: complex,
    seconds: float,
    lights: dict[int, TrafficLight] | None = None,
) -> Scene:
    """The goal is a square, 12 m wide."""
    square = vehicle.corners(goal, 0, 12, 12)
    region = GoalRegion((0, round(seconds / STEP)), (np.append(square, square[0]),))
    start = VehicleState(0j, 0.0, speed)
    return Scene("", STEP, lanes, start, (region,), traffic, lights=lights or {})
