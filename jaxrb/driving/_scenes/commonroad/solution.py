"""A drive as a solution file, written by commonroad-io 2024 or 2026."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxrb import InputError
from jaxrb._files.atomic import write_atomically
from jaxrb._files.text import FilePath
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._scenes.scene import Scene
from jaxrb.driving._scenes.shapes import as_pairs


class Source(NamedTuple):
    """It stands in for commonroad-io's `ScenarioID`, which respells or refuses unusual names."""

    benchmark_id: str
    scenario_version: str
    planning_problem_id: int

    def __str__(self) -> str:
        return self.benchmark_id


def write_solution(path: FilePath, scene: Scene, states: Sequence[VehicleState]) -> None:
    if not isinstance(scene.source, Source):
        raise InputError(f"only a CommonRoad scene has a solution file, and {scene!r} is not one")
    from commonroad.common import solution
    from commonroad.scenario.state import KSState
    from commonroad.scenario.trajectory import Trajectory

    rows = [
        KSState(
            time_step=step,
            position=as_pairs(state.position),
            steering_angle=state.steering,
            velocity=state.speed,
            orientation=math.fmod(state.heading, 2 * math.pi),
        )
        for step, state in enumerate(states, start=scene.first_step)
    ]
    solved = solution.PlanningProblemSolution(
        planning_problem_id=scene.source.planning_problem_id,
        vehicle_model=solution.VehicleModel.KS,
        vehicle_type=solution.VehicleType.BMW_320i,
        cost_function=solution.CostFunction.JB1,
        trajectory=Trajectory(scene.first_step, rows),
    )
    writer = solution.CommonRoadSolutionWriter(solution.Solution(scene.source, [solved]))
    write_atomically(path, lambda file: file.write(writer.dump().encode()))
