"""The paper's highway merge as a problem."""

import dataclasses
import math
from collections.abc import Mapping

import numpy.typing as npt
from jaxtyping import ArrayLike, Float

from jaxrb import CVaR, InputError, Problem, Rule, Rulebook
from jaxrb._common.labels import labelled
from jaxrb.driving._merge.box import control_point_box, hermite_policy
from jaxrb.driving._merge.config import MergeConfig
from jaxrb.driving._merge.scenarios import checked_scenarios, merge_sampler, sample_scenarios
from jaxrb.driving._merge.simulator import MergeSimulator


def merge_problem(
    config: MergeConfig | None = None,
    scenarios: Mapping[str, Float[ArrayLike, "scenarios ..."]] | None = None,
    seed: int = 0,
    *,
    dtype: npt.DTypeLike | None = None,
    true_risk: bool = False,
) -> Problem:
    """The merge on the given scenarios, or on a draw of them with this seed.

    With `true_risk`, it has the config's sampler, or takes the scenarios as a record of draws.
    `problem.violations` is the `MergeSimulator`, which also gives trajectories.
    """
    config = MergeConfig() if config is None else config
    if not isinstance(config, MergeConfig):
        raise InputError(
            f"config must be a MergeConfig, got {config!r}; MergeConfig.from_toml(path) reads one"
        )
    if scenarios is None and not true_risk:
        scenarios = sample_scenarios(config, seed=seed)
    if scenarios is not None:
        scenarios = checked_scenarios(scenarios, config.steps)
    simulator = MergeSimulator(config)
    lower, upper = control_point_box(config)
    return Problem(
        simulator,
        merge_rulebook(config),
        lower=labelled(lower, [policy_columns(config)]),
        upper=upper,
        scenarios=None if true_risk else scenarios,
        draws=scenarios if true_risk else None,
        sampler=merge_sampler(config) if scenarios is None else None,
        constraints=simulator.limits,
        initial=hermite_policy(config).clip(lower, upper),
        dtype=dtype,
    )


def merge_rulebook(config: MergeConfig) -> Rulebook:
    """The seven rules, with those of equal rank combined into four levels."""
    weights = 1.0, config.comfort.curvature_weight
    length, width = config.vehicle.length, config.vehicle.width
    # Across its short side, one car overlaps another most where that one's diagonal lies along it.
    deepest = (min(length, width) + math.hypot(length, width)) / 2 + max(config.safety.clearance, 0)
    rules = []
    for rule in (
        Rule("collision", parts=("collision_front", "collision_rear"), maximum=deepest, unit="m"),
        Rule("rear_braking", unit="m/s²"),
        Rule("headway", parts=("headway_front", "headway_rear"), unit="s"),
        Rule("comfort", parts=("comfort_acceleration", "comfort_curvature"), weights=weights),
    ):
        numbers = dataclasses.asdict(getattr(config.rules, rule.name))
        risk = CVaR(tail=numbers.pop("tail")) if "tail" in numbers else rule.risk
        rules.append(dataclasses.replace(rule, risk=risk, **numbers))
    return Rulebook(rules)


def policy_columns(config: MergeConfig) -> list[str]:
    """The names of a policy's coordinates: x2, y2, x3, ..."""
    return [f"{axis}{point}" for point in range(2, config.ego.degree - 1) for axis in "xy"]
