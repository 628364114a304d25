"""The paper's highway merge, and driving in closed loop through scenes."""

from jaxrb.driving.bezier import bezier
from jaxrb.driving.config import MergeConfig
from jaxrb.driving.demonstrations import recorded_violations
from jaxrb.driving.flatness import flat_motion
from jaxrb.driving.geometry import signed_distance
from jaxrb.driving.merge import merge_problem, policy_columns
from jaxrb.driving.planner import Planner
from jaxrb.driving.planning.rules import driving_rulebook
from jaxrb.driving.scenarios import load_scenarios, sample_scenarios
from jaxrb.driving.scenes.builtin import builtin_scene
from jaxrb.driving.scenes.commonroad.reading import read_scene
from jaxrb.driving.scenes.scene import Scene
from jaxrb.driving.simulator import MergeSimulator
from jaxrb.driving.trip import Trip

__all__ = [
    "MergeConfig",
    "MergeSimulator",
    "Planner",
    "Scene",
    "Trip",
    "bezier",
    "builtin_scene",
    "driving_rulebook",
    "flat_motion",
    "load_scenarios",
    "merge_problem",
    "policy_columns",
    "read_scene",
    "recorded_violations",
    "sample_scenarios",
    "signed_distance",
]
