"""commonroad-reactive-planner on one scene, for bench_commonroad.py, in its own environment.

    python reactive_peer.py SCENE.xml SOLUTION.xml {default,timed}

It prints its planning times as JSON. It has a 2 s horizon and the recorded futures, and replans at
its default of every third step. "timed" asks for the speed that reaches the middle of the goal.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from commonroad.common.solution import CommonRoadSolutionWriter
from commonroad_rp.reactive_planner import ReactivePlanner
from commonroad_rp.utility.config import ReactivePlannerConfiguration
from commonroad_rp.utility.evaluation import (
    create_full_solution_trajectory,
    create_planning_problem_solution,
)
from commonroad_rp.utility.utils_coordinate_system import (
    CoordinateSystem,
    create_coordinate_system,
    create_initial_ref_path,
)

HORIZON = 2.0


def allow_points_outside_the_domain() -> None:
    """commonroad-clcs 2025.2 raises where the planner expects None."""
    convert = CoordinateSystem.convert_to_cartesian_coords

    def or_none(self: Any, *arguments: Any) -> Any:
        try:
            return convert(self, *arguments)
        except Exception:
            return None

    CoordinateSystem.convert_to_cartesian_coords = or_none


def timed_speed(problem: Any) -> float | None:
    goal = problem.goal.state_list[0]
    if not goal.has_value("position"):
        return None
    centre = getattr(goal.position, "shapes", [goal.position])[0].center
    steps = (goal.time_step.start + goal.time_step.end) / 2 - problem.initial_state.time_step
    return float(np.linalg.norm(centre - problem.initial_state.position) / steps)


def drive(scene: str, solution: str, is_timed: bool, seconds: list[float]) -> None:
    config = ReactivePlannerConfiguration()
    config.general.path_scenario, config.debug.multiproc = scene, False
    config.update()
    scenario, problem = config.scenario, config.planning_problem
    config.planning.dt, config.planning.planning_horizon = scenario.dt, HORIZON
    config.planning.time_steps_computation = round(HORIZON / scenario.dt)
    planner = ReactivePlanner(config)
    frame = create_coordinate_system(create_initial_ref_path(scenario.lanelet_network, problem))
    planner.set_reference_path(coordinate_system=frame)
    planner.record_state_and_input(planner.x_0)
    per_step = timed_speed(problem) if is_timed else None
    for step in range(max(goal.time_step.end for goal in problem.goal.state_list)):
        if step and planner.goal_reached():
            break
        if not (age := step % config.planning.replanning_frequency):
            began = time.perf_counter()
            planner.set_desired_velocity(per_step and per_step / scenario.dt, planner.x_0.velocity)
            plan = planner.plan()
            seconds.append(time.perf_counter() - began)
            if not plan:
                raise RuntimeError("no plan")
        planner.record_state_and_input(plan[0].state_list[1 + age])
        planner.reset(
            initial_state_cart=planner.record_state_list[-1],
            initial_state_curv=(plan[1][1 + age], plan[2][1 + age]),
            collision_checker=planner.collision_checker,
            coordinate_system=planner.coordinate_system,
        )
    driven = create_full_solution_trajectory(config, planner.record_state_list)
    found = create_planning_problem_solution(config, driven, scenario, problem)
    Path(solution).write_text(CommonRoadSolutionWriter(found).dump())


def main() -> None:
    scene, solution, speed = sys.argv[1:]
    seconds: list[float] = []
    failure = None
    allow_points_outside_the_domain()
    try:
        drive(scene, solution, speed == "timed", seconds)
    except Exception as error:
        failure = "no plan" if str(error) == "no plan" else f"error ({type(error).__name__})"
        print(repr(error), file=sys.stderr)
    print(json.dumps({"seconds": seconds, "failure": failure}))


if __name__ == "__main__":
    main()
