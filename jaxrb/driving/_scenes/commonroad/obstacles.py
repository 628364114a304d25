"""Obstacles of every kind, as tracks of rectangles."""

from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

import numpy as np

from jaxrb import InputError
from jaxrb.driving._errors import within
from jaxrb.driving._scenes.commonroad.elements import by_id, child, interval, optional, text, whole
from jaxrb.driving._scenes.commonroad.motion import ObstacleMotion, motion_of
from jaxrb.driving._scenes.commonroad.outlines import OutlinePart, parts_of
from jaxrb.driving._scenes.commonroad.schema import Unmodelled
from jaxrb.driving._scenes.covering import TOLERANCE, Covering, fills_its_bounds
from jaxrb.driving._scenes.recording import Recording, Track
from jaxrb.driving._scenes.scene import Lane
from jaxrb.driving._scenes.shapes import bounds, wrapped

KINDS = "staticObstacle", "environmentObstacle", "obstacle", "dynamicObstacle"
MAX_MOVING_PARTS = 16
# So many missing states in a row are interpolated. In a longer gap, the obstacle is away.
MAX_GAP = 20
# In m/s. Recordings are noisy, so less is not worth a remark.
MISMATCH = 2.0


class Obstacles:
    def __init__(
        self,
        lanelets: Mapping[int, Lane],
        covering: Covering,
        step: float,
        last_step: int,
        unmodelled: Unmodelled,
    ) -> None:
        self.lanelets, self.covering, self.step = lanelets, covering, step
        self.last_step, self.unmodelled = last_step, unmodelled

    def recording(self, root: Element) -> Recording:
        """The fixed ones first. The rectangles of one obstacle share its id."""
        tracks, foretold = [], []
        for key, obstacle in by_id(x for kind in KINDS for x in root.findall(kind)).items():
            with within(f"obstacle {key}"):
                tracks += self._tracks_of(key, obstacle)
                if (occupancies := optional(obstacle, "occupancySet")) is not None:
                    if _is_static(obstacle) or obstacle.find("trajectory") is not None:
                        raise InputError("it has an <occupancySet>, but is static or has a track")
                    tracks += [x for each in occupancies for x in self._occupied(key, each)]
                    foretold.append(key)
        return Recording(sorted(tracks, key=lambda track: not track.is_fixed), foretold)

    def _occupied(self, key: int, occupancy: Element) -> list[Track]:
        """A set-based prediction's rectangles, each standing for as long as it is occupied."""
        first, last = (whole("<time>", end) for end in interval(occupancy, "time"))
        count = max(min(last, self.last_step) - first, 0) + 1
        sentence = "Set-based predictions are known to the planner, as rectangles: obstacle {}."
        self.unmodelled.add(sentence, key)
        tracks = (x for p in parts_of(child(occupancy, "shape")) for x in self._fixed(key, p))
        return [
            Track._make((key, first, *(x.repeat(count) for x in t[2:7]), False)) for t in tracks
        ]

    def _tracks_of(self, key: int, obstacle: Element) -> list[Track]:
        if not (parts := parts_of(child(obstacle, "shape"))):
            raise InputError("its <shape> is empty")
        if obstacle.tag == "environmentObstacle":
            return [x for part in parts for x in self._fixed(key, part)]
        is_fixed, trajectory = _is_static(obstacle), optional(obstacle, "trajectory")
        later = [] if trajectory is None else trajectory.findall("state")
        if is_fixed and later:
            raise InputError("it is static, but has a <trajectory>")
        motion = motion_of([child(obstacle, "initialState"), *later], self.lanelets, self.step)
        self._remark_on(key, parts, motion, is_fixed, obstacle.find("occupancySet") is not None)
        if is_fixed and not motion.is_uncertain:
            pose = motion.position[0], motion.heading[0], motion.hitch_angle[0]
            return [x for part in parts for x in self._fixed(key, part, *pose)]
        if len(parts) > MAX_MOVING_PARTS:
            raise InputError(f"its {len(parts)} shapes exceed the limit of {MAX_MOVING_PARTS}")
        return [x for part in parts for x in _tracks(key, part, motion, is_fixed)]

    def _fixed(
        self,
        key: int,
        part: OutlinePart,
        position: complex = 0,
        heading: float = 0,
        hitch_angle: float = 0,
    ) -> list[Track]:
        if part.hitch is not None:
            position, heading = position + part.hitch * np.exp(1j * heading), heading + hitch_angle
        polygon = position + part.outline * np.exp(1j * heading)
        rows = [
            (box.centre, wrapped(box.heading), 0.0, box.length, box.width)
            for box in self.covering.rectangles(polygon, heading)
        ]
        return [Track._make((key, 0, *(np.array([x]) for x in row), True)) for row in rows]

    def _remark_on(
        self,
        key: int,
        parts: list[OutlinePart],
        motion: ObstacleMotion,
        is_fixed: bool,
        is_foretold: bool,
    ) -> None:
        missing = np.diff(motion.steps) - 1
        off_centre = max(abs(sum(bounds(part.outline))) / 2 for part in parts)
        remarks = {
            "Uncertain states are taken as the rectangle around all that they allow, at their "
            "middle speed: obstacle {}.": motion.is_uncertain,
            "Missing states are interpolated: obstacle {}.": missing[missing <= MAX_GAP].any(),
            f"An obstacle is away during a gap of over {MAX_GAP} steps in its record: "
            "obstacle {}.": (missing > MAX_GAP).any(),
            "Without a trajectory, a dynamic obstacle is there for one time step: obstacle {}.": (
                not (is_fixed or is_foretold) and len(motion.steps) == 1
            ),
            "A static obstacle is always there, whatever its time and speed: obstacle {}.": (
                is_fixed and (motion.steps[0] > 0 or motion.speed[0] != 0)
            ),
            "The planner goes by speeds and headings, but these do not fit the recorded "
            "positions: obstacle {}.": motion.mismatch(self.step) > MISMATCH,
            "A moving shape is taken as the rectangle around it, along its heading: obstacle {}.": (
                not is_fixed and not all(fills_its_bounds(part.outline) for part in parts)
            ),
            "A shape turns about its obstacle's position, though commonroad-io 2024 and its "
            "checker turn it about its own centre: obstacle {}.": (
                off_centre * np.abs(np.exp(1j * motion.heading) - 1).max() > TOLERANCE
                and all(part.hitch is None for part in parts)
            ),
        }
        for sentence, applies in remarks.items():
            if applies:
                self.unmodelled.add(sentence, key)


def _is_static(obstacle: Element) -> bool:
    if obstacle.tag != "obstacle":
        return obstacle.tag == "staticObstacle"
    if (role := text(child(obstacle, "role"))) not in ("static", "dynamic"):
        raise InputError(f"<role> must be 'static' or 'dynamic', got {role!r}")
    return role == "static"


def _tracks(key: int, part: OutlinePart, motion: ObstacleMotion, is_fixed: bool) -> Iterator[Track]:
    """The least rectangle along the part's heading that holds it in all that a state allows."""
    is_trailer = part.hitch is not None
    bend = motion.hitch_angle * is_trailer
    heading = motion.heading + bend
    facing = np.exp(1j * heading)
    box = _swept(
        part.outline[None], motion.heading_uncertainty + motion.hitch_uncertainty * is_trailer
    )
    box += _swept((part.hitch or 0) * np.exp(-1j * bend)[:, None], motion.heading_uncertainty)
    for row, corners in motion.areas.items():
        box[:, row] += bounds((corners - motion.position[row]) / facing[row])
    centre, size = motion.position + facing * box.mean(axis=0), box[1] - box[0]
    columns = centre, heading, motion.speed * (not is_fixed), size.real, size.imag
    for run in np.split(motion.steps, np.flatnonzero(np.diff(motion.steps) > MAX_GAP + 1) + 1):
        steps = np.arange(run[0], run[-1] + 1)
        position, angle, speed, length, width = (np.interp(steps, motion.steps, x) for x in columns)
        yield Track(key, int(run[0]), position, wrapped(angle), speed, length, width, is_fixed)


def _swept(corners: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """The bounds of each row's corners while they turn about 0, by up to `play` to each side."""

    def reach(direction: complex) -> np.ndarray:
        off = np.maximum(np.abs(np.angle(corners / direction)) - uncertainty[:, None], 0)
        return (np.abs(corners) * np.cos(off)).max(axis=1)

    return np.array([-reach(-1) - 1j * reach(-1j), reach(1) + 1j * reach(1j)])
