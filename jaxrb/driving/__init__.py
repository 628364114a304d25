"""The paper's highway merge, and the parts it is built from."""

from jaxrb.driving.bezier import bezier
from jaxrb.driving.config import MergeConfig
from jaxrb.driving.flatness import flat_motion
from jaxrb.driving.geometry import signed_distance
from jaxrb.driving.merge import merge_problem, policy_columns
from jaxrb.driving.scenarios import load_scenarios, sample_scenarios
from jaxrb.driving.simulator import MergeSimulator

__all__ = [
    "MergeConfig",
    "MergeSimulator",
    "bezier",
    "flat_motion",
    "load_scenarios",
    "merge_problem",
    "policy_columns",
    "sample_scenarios",
    "signed_distance",
]
