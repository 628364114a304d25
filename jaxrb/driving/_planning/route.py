"""Which lanes lead from the start to a goal, by Dijkstra's (1959) search, and their centre line."""

import heapq
from collections.abc import Iterator, Mapping

import numpy as np

from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._scenes.scene import GoalRegion, Lane, Scene
from jaxrb.driving._scenes.shapes import headings, inside, resampled, wrapped

Lanes = Mapping[int, Lane]
# Lanes side by side, from the one that is entered to the one that is left.
Section = list[int]
# A start or a goal belongs to lanes within this distance, in metres, and angle.
NEARBY, ALIGNED = 6.0, 1.0
# Costs are in metres of driving. A lane change costs more on a lane shorter than CHANGE_LENGTH,
# and a little more the later it comes.
LANE_CHANGE, CHANGE_LENGTH, LATE_CHANGE = 10.0, 40.0, 0.01
# Of a metre, or a tenth of a radian, between a lane and the start or the goal; of being off it.
MISMATCH, OFF_LANE = 30.0, 1000.0
# Of a lane change across a solid line.
UNLAWFUL = 500.0
# Of a radian in the first lane, if the goal is nowhere in particular.
BEND = 35.0


def routes(scene: Scene, goal: GoalRegion, length: float) -> Iterator[list[Section]]:
    """The cheapest first. Each goes on for `length` metres beyond its goal, if the lanes do."""
    lanes = scene.lanes
    ends = _goal_lanes(lanes, goal) if goal.area else dict.fromkeys(lanes, 0.0)
    queue = [
        (cost + (0 if goal.area else BEND * _bend(lanes[number])), False, [[number]])
        for number, cost in _start_lanes(lanes, scene.start).items()
    ]
    heapq.heapify(queue)
    visited = set()
    while queue:
        cost, has_arrived, route = heapq.heappop(queue)
        number = route[-1][-1]
        if has_arrived:
            yield _continued(lanes, route, ends, length)
        elif number not in visited:
            visited.add(number)
            lane = lanes[number]
            if number in ends:
                heapq.heappush(queue, (cost + ends[number], True, route))
            for other in lane.successors:
                heapq.heappush(queue, (cost + lane.length, False, [*route, [other]]))
            change = LANE_CHANGE * max(CHANGE_LENGTH / (lane.length + 1), 1) + LATE_CHANGE * cost
            for other in lane.neighbours:
                total = cost + change + UNLAWFUL * _is_solid_between(lane, lanes[other])
                heapq.heappush(queue, (total, False, [*route[:-1], [*route[-1], other]]))


def centre_line(lanes: Lanes, route: list[Section]) -> np.ndarray:
    """It blends from lane to lane, except in the first section: there the plans choose when."""
    parts = [lanes[route[0][-1]].centre]
    for section in route[1:]:
        entered, left = lanes[section[0]].centre, lanes[section[-1]].centre
        phase = np.linspace(0, 1, len(left))
        beside = np.interp(phase, np.linspace(0, 1, len(entered)), entered)
        share = np.minimum(phase * max(len(left) / (CHANGE_LENGTH * len(section)), 1), 1)
        parts.append((beside + share**2 * (3 - 2 * share) * (left - beside))[1:])
    return np.concatenate(parts)


def lanes_along(lanes: Lanes, route: list[Section]) -> list[Lane]:
    """The route's lanes, those beside them that run the same way, and links between these."""
    found = [number for section in route for number in section]
    for number in found:
        found += [other for other in lanes[number].neighbours if other not in found]
    beside = set(found)
    for number in beside:
        found += [n for n in lanes[number].successors if beside.intersection(lanes[n].successors)]
    return [lanes[number] for number in set(found)]


def _start_lanes(lanes: Lanes, start: VehicleState) -> dict[int, float]:
    costs = {}
    for number, lane in lanes.items():
        if np.abs(lane.centre - start.position).min() < NEARBY:
            fine = resampled(lane.centre, 0.2)
            nearest = np.abs(fine - start.position).argmin()
            turn = abs(wrapped(headings(fine)[nearest] - start.heading))
            if turn < ALIGNED:
                is_off = not inside([lane.outline], start.position)
                distance = abs(fine[nearest] - start.position)
                costs[number] = MISMATCH * (distance + 10 * turn) + OFF_LANE * is_off
    return costs


def _goal_lanes(lanes: Lanes, goal: GoalRegion) -> dict[int, float]:
    edge = np.concatenate([resampled(polygon, 1.0) for polygon in goal.area])
    middles = np.array([polygon[1:].mean() for polygon in goal.area])
    costs = {}
    for number, lane in lanes.items():
        # A lane's ends touch the lanes before and after it.
        points, direction = lane.centre[1:-1], headings(lane.centre)[1:-1]
        if goal.heading[1] < np.inf:
            turn = np.abs(wrapped(direction - np.mean(goal.heading)))
            points = points[turn < np.ptp(goal.heading) / 2 + ALIGNED]
        if inside(goal.area, points).any():
            costs[number] = 0.0
        elif len(points) and (distance := np.abs(points[:, None] - edge).min()) < NEARBY:
            is_off = not inside([lane.outline], middles).any()
            costs[number] = MISMATCH * distance + OFF_LANE * is_off
    return costs


def _continued(
    lanes: Lanes, route: list[Section], ends: Mapping[int, float], length: float
) -> list[Section]:
    """Within the goal if it can, and else as straight on as it can."""
    route = [list(section) for section in route]
    while length > 0:
        lane, used = lanes[route[-1][-1]], {number for section in route for number in section}
        if ahead := [number for number in lane.successors if number not in used]:
            route.append([min(ahead, key=lambda n: (ends.get(n) != 0, _bend(lanes[n])))])
            length -= lanes[route[-1][0]].length
        elif beside := [n for n in lane.neighbours if lanes[n].successors and n not in used]:
            route[-1].append(beside[0])
        else:
            break
    return route


def _is_solid_between(lane: Lane, other: Lane) -> bool:
    is_left = abs(lane.left[0] - other.right[0]) < abs(lane.right[0] - other.left[0])
    return lane.solid[not is_left] or other.solid[bool(is_left)]


def _bend(lane: Lane) -> float:
    return min(float(np.ptp(headings(lane.centre))), np.pi)
