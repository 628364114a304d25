"""The paper's highway merge, and driving in closed loop through scenes.

Both are built on the public interface. Each folder imports only those above it.

_geometry/     curves, the flatness map, rectangles and the vehicle
_merge/        the merge, as an ordinary `Problem`
_scenes/       roads, goals and traffic, built in or from CommonRoad
_planning/     one plan, from the route to its `Problem` and its search
_closed_loop/  plan after plan, and how the drive went
"""

from jaxrb.driving._closed_loop.demonstrations import recorded_violations
from jaxrb.driving._closed_loop.planner import Planner
from jaxrb.driving._closed_loop.trip import Trip
from jaxrb.driving._geometry.bezier import bezier
from jaxrb.driving._geometry.flatness import flat_motion
from jaxrb.driving._geometry.rectangles import signed_distance
from jaxrb.driving._merge.config import MergeConfig
from jaxrb.driving._merge.problem import merge_problem, policy_columns
from jaxrb.driving._merge.scenarios import load_scenarios, sample_scenarios
from jaxrb.driving._merge.simulator import MergeSimulator
from jaxrb.driving._planning.rules import driving_rulebook
from jaxrb.driving._scenes.builtin import builtin_scene
from jaxrb.driving._scenes.commonroad.reading import read_scene
from jaxrb.driving._scenes.scene import Scene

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
