"""The paper's highway merge as a problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrb import CVaR, InputError, Problem, Rule, Rulebook
from jaxrb.driving.bezier import elevate
from jaxrb.driving.config import MergeConfig
from jaxrb.driving.scenarios import checked_scenarios, sample_scenarios
from jaxrb.driving.simulator import MergeSimulator, end_points


def merge_problem(
    config: MergeConfig | None = None,
    scenarios: Mapping[str, Any] | None = None,
    seed: int = 0,
    *,
    dtype: Any = None,
) -> Problem:
    """The merge on the given scenarios, or on a draw of them with this seed.

    `problem.violations` is the `MergeSimulator`, which also gives trajectories.
    """
    config = MergeConfig() if config is None else config
    if not isinstance(config, MergeConfig):
        raise InputError(
            f"config must be a MergeConfig, got {config!r}; MergeConfig.from_toml(path) reads one"
        )
    if scenarios is None:
        scenarios = sample_scenarios(config, seed=seed)
    simulator = MergeSimulator(config)
    lower, upper = _control_point_box(config)
    return Problem(
        simulator,
        merge_rulebook(config),
        lower=lower,
        upper=upper,
        scenarios=checked_scenarios(scenarios, config.steps),
        constraints=simulator.limits,
        initial=_hermite_policy(config).clip(lower, upper),
        dtype=dtype,
    )


def merge_rulebook(config: MergeConfig) -> Rulebook:
    """The seven rules, with those of equal rank combined into four levels."""
    levels = config.rules

    def level(name: str, **fields: Any) -> Rule:
        table = getattr(levels, name)
        if hasattr(table, "tail"):
            fields["risk"] = CVaR(tail=table.tail)
        return Rule(name, threshold=table.threshold, lipschitz=table.lipschitz, **fields)

    return Rulebook(
        [
            level("collision", parts=("collision_front", "collision_rear"), unit="m"),
            level("rear_braking", unit="m/s²"),
            level("headway", parts=("headway_front", "headway_rear"), unit="s"),
            level(
                "comfort",
                parts=("comfort_acceleration", "comfort_curvature"),
                weights=(1.0, config.comfort.curvature_weight),
            ),
        ]
    )


def policy_columns(config: MergeConfig) -> list[str]:
    """The names of a policy's coordinates: x2, y2, x3, ..."""
    return [f"{axis}{point}" for point in range(2, config.ego.degree - 1) for axis in "xy"]


def _control_point_box(config: MergeConfig) -> tuple[np.ndarray, np.ndarray]:
    """Each free point has a slab of the road around its nominal progress, both lanes wide."""
    ego, lane = config.ego, config.road.lane_width
    slab = (ego.end_x - ego.start_x) / ego.degree
    middles = ego.start_x + slab * np.arange(2, ego.degree - 1)
    lower = [(x - slab / 2, -lane / 2) for x in middles]
    upper = [(x + slab / 2, 3 * lane / 2) for x in middles]
    return np.ravel(lower), np.ravel(upper)


def _hermite_policy(config: MergeConfig) -> np.ndarray:
    """The cubic between the boundary states, raised to the curve's degree."""
    start, leave, arrive, end = end_points(config)
    stretch = config.ego.degree / 3
    cubic = np.stack(
        [start, start + stretch * (leave - start), end + stretch * (arrive - end), end]
    )
    return elevate(cubic, config.ego.degree)[2:-2].ravel()
