"""A solution file against the law and nuPlan's comfort limits, with none of the planner's code.

commonroad-io reads the scene, finds the lanelets, and interprets the signs and the lights.
"""

from pathlib import Path
from typing import Any

import numpy as np
import shapely
from commonroad.common.file_reader import CommonRoadFileReader
from commonroad.common.solution import CommonRoadSolutionReader
from commonroad.scenario.traffic_sign import SupportedTrafficSignCountry
from commonroad.scenario.traffic_sign_interpreter import TrafficSignInterpreter

HALF_LENGTH = 2.254


def check(scene: Path, solution: Path) -> dict[str, float]:
    """The most m/s over a limit, the red lights run, and the largest share of a comfort limit."""
    scenario, problems = CommonRoadFileReader(str(scene)).open()
    (solved,) = CommonRoadSolutionReader.open(str(solution)).planning_problem_solutions
    states, network = solved.trajectory.state_list, scenario.lanelet_network
    first = problems.find_planning_problem_by_id(solved.planning_problem_id).initial_state
    countries = {country.value: country for country in SupportedTrafficSignCountry}
    country = countries.get(scenario.scenario_id.country_id, SupportedTrafficSignCountry.ZAMUNDA)
    signs = TrafficSignInterpreter(country, network)
    over = [state.velocity - speed_limit(signs, network, state) for state in states]
    return {
        "over the limit": max(0, *over),
        "red lights": sum(runs_red(network, lanelet, states) for lanelet in network.lanelets),
        "harshness": harshness(states, first.acceleration or 0, scenario.dt),
    }


def speed_limit(signs: TrafficSignInterpreter, network: Any, state: Any) -> float:
    """Where lanelets overlap, that of the one which runs most nearly the ego's way."""

    def alignment(key: int) -> float:
        centre = network.find_lanelet_by_id(key).center_vertices
        row = np.linalg.norm((centre[1:] + centre[:-1]) / 2 - state.position, axis=1).argmin()
        return np.cos(np.arctan2(*(centre[row + 1] - centre[row])[::-1]) - state.orientation)

    (keys,) = network.find_lanelet_by_position([state.position])
    return (keys and signs.speed_limit(frozenset([max(keys, key=alignment)]))) or np.inf


def runs_red(network: Any, lanelet: Any, states: list[Any]) -> bool:
    """Whether the ego's front leaves it while none of its lights lets anybody go."""
    lights = [network.find_traffic_light_by_id(key) for key in lanelet.traffic_lights]
    stop = lanelet.stop_line
    ends = (lanelet.left_vertices[-1], lanelet.right_vertices[-1])
    line = shapely.LineString((stop.start, stop.end) if stop and stop.start is not None else ends)
    onward = lanelet.center_vertices[-1] - lanelet.center_vertices[-2]
    fronts = [
        x.position + HALF_LENGTH * np.array([np.cos(x.orientation), np.sin(x.orientation)])
        for x in states
    ]
    for state, before, after in zip(states, fronts, fronts[1:], strict=False):
        if (after - before) @ onward > 0 and line.intersects(shapely.LineString([before, after])):
            colours = {x.get_state_at_time_step(state.time_step).value for x in lights if x.active}
            return bool(colours & {"red", "redYellow"}) and not colours & {"green", "yellow"}
    return False


def harshness(states: list[Any], acceleration: float, step: float) -> float:
    """By plain differences. nuPlan itself smooths them first, which is more lenient."""
    speed = np.array([state.velocity for state in states])
    along = np.diff(speed) / step
    turning = np.diff(np.unwrap([state.orientation for state in states])) / step
    across, jerk = (
        turning * (speed[1:] + speed[:-1]) / 2,
        np.diff(along, prepend=acceleration) / step,
    )
    return np.max([along / -4.05, along / 2.4, abs(across) / 4.89, abs(jerk) / 4.13], initial=0)
