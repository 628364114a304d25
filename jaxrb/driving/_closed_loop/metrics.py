"""How a drive went: its ending, and each rule's violation as driven."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxrb.driving._closed_loop import lawfulness
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._planning import road_edges, rules
from jaxrb.driving._planning.curves import Ego
from jaxrb.driving._planning.forecasts import FAR_AWAY
from jaxrb.driving._planning.local_goal import GOAL_WEIGHTS, outside
from jaxrb.driving._planning.mission import Mission
from jaxrb.driving._planning.rules import InLane, Others
from jaxrb.driving._planning.simulator import OwnRule
from jaxrb.driving._scenes.scene import Moment, RoadUsers, Scene, part_numbers
from jaxrb.driving._scenes.shapes import wrapped

REACHED, MISSED, COLLISION, OFF_ROAD = "goal reached", "goal missed", "collision", "left the road"


class Collision(NamedTuple):
    step: int
    other: int
    """The road user's id."""
    by_ego: bool
    """Whether the ego was moving toward the point of contact faster than the other."""
    side: str
    """Of the ego: "front", "rear", "left" or "right"."""

    def __str__(self) -> str:
        other = f"road user {self.other}"
        who = f"the ego ran into {other} with its" if self.by_ego else f"{other} ran into the ego's"
        return f"{who} {self.side}{' side' * (self.side in ('left', 'right'))} at step {self.step}"


def collision(
    states: Sequence[VehicleState], moments: Sequence[Moment], step: int
) -> Collision | None:
    """At the last of these. Who ran into whom shows in the step before, while they were apart."""
    state, users = states[-1], moments[-1].users
    depth = seen_from(np.array(state.position), np.array(state.heading), users).overlap()
    if not (depth > 0).any():
        return None
    other = int(users.id[depth.argmax()])
    part = part_numbers(users.id)[depth.argmax()]
    if len(states) > 1 and (moments[-2].users.id == other).sum() > part:
        state, users = states[-2], moments[-2].users
    users = users.take(np.flatnonzero(users.id == other)[part])
    hit = seen_from(np.array(state.position), np.array(state.heading), users)
    along = vehicle.LENGTH + hit.length * np.abs(hit.cos) + hit.width * np.abs(hit.sin)
    across = vehicle.WIDTH + hit.width * np.abs(hit.cos) + hit.length * np.abs(hit.sin)
    if along / 2 - np.abs(hit.ahead) < across / 2 - np.abs(hit.aside):
        normal, side = np.sign(hit.ahead), "front" if hit.ahead > 0 else "rear"
    else:
        # Side by side, the contact's normal lies between the two headings.
        between = np.exp(0.5j * np.arctan2(hit.sin, hit.cos)) if hit.cos > 0.7 else 1
        normal, side = 1j * np.sign(hit.aside) * between, "left" if hit.aside > 0 else "right"
    ours, theirs = (
        (velocity * np.conj(normal)).real
        for velocity in (state.speed, -hit.speed * (hit.cos + 1j * hit.sin))
    )
    # One that draws away faster than the ego follows can only have swept it with its side.
    return Collision(step, other, bool(ours > np.abs(theirs)), side)


def corners_off_road(scene: Scene, state: VehicleState) -> np.ndarray:
    return ~scene.is_on_road(vehicle.corners(state.position, state.heading))


def has_arrived(scene: Scene, state: VehicleState, step: int) -> bool:
    """A goal that only names a time has to be driven to its end."""
    goals = [goal for goal in scene.goals if step == goal.steps[1] or not goal.is_only_time]
    return any(goal.holds(state, step) for goal in goals)


def as_driven(
    mission: Mission,
    states: Sequence[VehicleState],
    moments: Sequence[Moment],
    has_reached: bool,
    own_rules: Sequence[tuple[str, OwnRule]],
) -> dict[str, float]:
    """The simulator's outputs for what happened, with every road user, and all times alike."""
    ego, path = driven(mission, states), mission.path
    users = _side_by_side([moment.users for moment in moments], mission.scene.start.position)
    position = np.array([state.position for state in states])
    others = seen_from(position[:, None], np.arctan2(ego.sin, ego.cos)[:, None], users)
    column, lane = Ego(*(values[:, None] for values in ego)), InLane.of(others)
    forced: ArrayLike = rules.needed_braking(column.speed, others, lane)
    if None not in (really_forced := [moment.forced_braking for moment in moments]):
        forced = np.array(really_forced)
    beside = road_edges.departure(ego, road_edges.along_whole(path, mission.scene.start.position))
    leeway = mission.leeway.take(np.rint(ego.station).astype(int), axis=0, mode="clip").T
    jerk = np.diff(ego.acceleration) / mission.scene.step
    end = ego.station[-1], ego.offset[-1], ego.speed[-1], ego.yaw[-1]
    worst: dict[str, ArrayLike] = {
        **dict.fromkeys(("collision", "clearance"), rules.intrusion(column, others, 0)),
        "road": beside[0] - leeway,
        "forced_braking": forced,
        "headway": rules.headway_shortfall(column.speed, others, lane),
        **lawfulness.breaches(mission, ego, moments),
        "smoothness": rules.harshness(ego.acceleration[1:], ego.lateral_acceleration[1:], jerk),
        "goal": 0 if has_reached else outside(np.array(end), mission.target) @ GOAL_WEIGHTS,
        "comfort": rules.discomfort(ego) if len(states) > 1 else 0,
    }
    found = {name: abs(float(np.max(values, initial=0))) for name, values in worst.items()}
    return found | {name: float(np.squeeze(rule(ego, others))) for name, rule in own_rules}


def driven(mission: Mission, states: Sequence[VehicleState]) -> Ego:
    places, station = [], mission.first_station
    for state in states:
        station, offset = mission.locate(state, station)
        places.append((station, offset))
    position, heading, speed, _, acceleration = map(np.array, zip(*states, strict=True))
    position -= mission.scene.start.position
    stations, offsets = np.transpose(places)
    return Ego(
        time=np.arange(len(states)) * mission.scene.step,
        x=position.real,
        y=position.imag,
        cos=np.cos(heading),
        sin=np.sin(heading),
        speed=speed,
        acceleration=acceleration,
        curvature=np.array([state.curvature for state in states]),
        station=stations,
        offset=offsets,
        yaw=wrapped(heading - mission.path.heading_at(stations)),
    )


def _side_by_side(steps: Sequence[RoadUsers], origin: complex) -> RoadUsers:
    """(steps, slots), with a slot for each rectangle that ever appears."""
    # Complex numbers sort by their real part first.
    keys = [users.id + 1j * part_numbers(users.id) for users in steps]
    ids = np.unique(np.concatenate(keys))
    shape = len(steps), max(len(ids), 1)
    table = RoadUsers(*(np.zeros(shape, column.dtype) for column in steps[0]))
    table.position[:] = origin + FAR_AWAY * (1 + 1j)
    for row, users in enumerate(steps):
        for column, values in zip(table, users, strict=True):
            column[row, np.searchsorted(ids, keys[row])] = values
    return table


def seen_from(position: np.ndarray, heading: np.ndarray, users: RoadUsers) -> Others:
    apart = users.position - position
    ours, theirs = ((np.cos(angle), np.sin(angle)) for angle in (heading, users.heading))
    rest = users.speed, users.length, users.width
    return Others.seen_from(ours, (apart.real, apart.imag), theirs, *rest)
