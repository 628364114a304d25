"""An obstacle's states, of any kind, as one pose and speed for each time step."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from jaxrb import InputError
from jaxrb.driving._scenes.commonroad.elements import child, exact, interval, whole
from jaxrb.driving._scenes.commonroad.outlines import area_of
from jaxrb.driving._scenes.scene import Lane
from jaxrb.driving._scenes.shapes import bounds

# In m/s. A slower point mass keeps its heading.
CRAWL = 0.01
_VALUES = "orientation", "hitchAngle", "velocity", "velocityY", "slipAngle"


class ObstacleMotion(NamedTuple):
    """At the time steps that the file has. Each value is the middle of what it allows."""

    steps: np.ndarray
    position: np.ndarray
    heading: np.ndarray
    hitch_angle: np.ndarray
    speed: np.ndarray
    """Along the heading."""
    areas: dict[int, np.ndarray]
    """The corners of the uncertain positions, by row."""
    heading_uncertainty: np.ndarray
    """How far it may be off to each side, as is `hitch_play`."""
    hitch_uncertainty: np.ndarray
    is_uncertain: bool

    def mismatch(self, step: float) -> float:
        """By how many m/s, on average, its speed and heading miss its next position."""
        if len(self.steps) < 2:
            return 0.0
        stated = self.speed * np.exp(1j * self.heading)
        measured = _measured(self.position, self.steps * step)
        return float(np.abs(measured[1:] - (stated[1:] + stated[:-1]) / 2).mean())


def motion_of(
    states: Sequence[Element], lanelets: Mapping[int, Lane], step: float
) -> ObstacleMotion:
    steps, states, places = _in_order(states, lanelets)
    areas = {row: corners for row, corners in enumerate(places) if len(corners) > 1}
    position = np.array([p[0] if len(p) == 1 else sum(bounds(p)) / 2 for p in places])
    ranges = np.array([[interval(s, tag, (np.nan, np.nan)) for s in states] for tag in _VALUES])
    heading, hitch_angle, along, across, slip = ranges.mean(axis=-1)
    uncertainty = np.nan_to_num(np.ptp(ranges, axis=-1) / 2)

    # A point mass has no orientation, and its velocity is along x and y.
    is_point_mass, stated = np.isnan(heading), along + 1j * np.nan_to_num(across)
    if (lacks := is_point_mass & np.isnan(along + across)).any():
        raise InputError(
            f"its state at time step {steps[lacks.argmax()]} has neither <orientation>, nor "
            "<velocity> with <velocityY>"
        )
    heading = _held(np.where(is_point_mass & (abs(stated) > CRAWL), np.angle(stated), heading))
    facing, measured = np.exp(1j * heading), _measured(position, steps * step)
    velocity = stated * facing * np.exp(1j * np.where(np.isnan(across), np.nan_to_num(slip), 0))
    # Beside an orientation, writers mean by velocityY either the car's axis or the map's.
    has_both = ~is_point_mass & ~np.isnan(along + across)
    by_map, by_car = (np.abs(x - measured)[has_both].sum() for x in (stated, velocity))
    velocity = np.where(is_point_mass | (has_both & (by_map < by_car)), stated, velocity)
    speed = (np.where(np.isnan(along), measured, velocity) / facing).real
    is_uncertain = bool(areas or uncertainty.any())
    angles = np.unwrap(heading), np.unwrap(_held(hitch_angle))
    return ObstacleMotion(
        steps, position, *angles, speed, areas, uncertainty[0], uncertainty[1], is_uncertain
    )


def _in_order(
    states: Sequence[Element], lanelets: Mapping[int, Lane]
) -> tuple[np.ndarray, list[Element], list[np.ndarray]]:
    """Their time steps, themselves, and the corners of their positions."""
    found: dict[int, tuple[Element, np.ndarray]] = {}
    for state in states:
        step = whole("<time>", exact(state, "time"))
        place = np.concatenate(area_of(child(state, "position"), lanelets, is_goal=False))
        # Some writers repeat the initial state in the trajectory.
        first, its_place = found.setdefault(step, (state, place))
        if first is not state and not (np.array_equal(place, its_place) and _agree(first, state)):
            raise InputError(f"it has two different states for time step {step}")
    steps = sorted(found)
    return np.array(steps), [found[x][0] for x in steps], [found[x][1] for x in steps]


def _agree(first: Element, second: Element) -> bool:
    shared = (tag for tag in _VALUES if None not in (first.find(tag), second.find(tag)))
    return all(interval(first, tag) == interval(second, tag) for tag in shared)


def _measured(position: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The velocity since the state before. Only the first one has to look ahead."""
    velocity = np.diff(position) / np.diff(times)
    return np.append(velocity[0] if len(velocity) else 0, velocity)


def _held(angles: np.ndarray) -> np.ndarray:
    """Each NaN takes the value before it, or else the first there is, or else 0."""
    is_known = ~np.isnan(angles)
    rows = np.maximum.accumulate(np.where(is_known, np.arange(len(angles)), is_known.argmax()))
    return np.nan_to_num(angles[rows])
