"""What a Lipschitz audit has found, and its table."""

import math
from dataclasses import dataclass

import jax
import numpy as np

from jaxrb._common.tables import RuleTable, number
from jaxrb._common.types import Policy

# A constant counts as exceeded only by more than the rounding of a gradient.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class RuleAudit:
    """One rule's two constants: its risk's, which a search needs, and its steepest scenario's.

    All slopes but `proved` are lower bounds. Those that need gradients are NaN for a black box.

    Attributes:
        close_pairs: the steepest slope of the risk between ever closer policies.
        risk_gradient, climbed_risk_gradient: the longest gradient of the risk at random policies,
            and in the end. The latter includes what the proof met.
        risk_witness: the policy where that is; without gradients, where `close_pairs` is.
        per_coordinate: the largest partial derivatives of the risk.
        proved: an upper bound of the risk's constant, in exact arithmetic.
        obstacle: why that is infinite, with the line in the simulator.
        sampled: the paper's figure: the steepest scenario between random pairs, not inflated.
        by_pairs: that figure after 1, 2, ... pairs.
        scenario_gradient, climbed_scenario_gradient: the same as the risk's, of single scenarios.
        gradient, witness: the longest gradient of either kind, and its policy.
        in_use: the rule's own constant if `given`, else the estimate that `solve` starts with.
        jump: slopes kept growing as pairs got closer, so there may be no constant at all.
        norm: that of the distance between policies. `in_use` is always Euclidean.
        box: the flat corners of what was audited.
    """

    sampled: float
    by_pairs: np.ndarray
    scenario_gradient: float
    risk_gradient: float
    gradient: float
    witness: Policy
    climbed_risk_gradient: float
    close_pairs: float
    per_coordinate: np.ndarray
    in_use: float
    given: bool
    jump: bool
    proved: float = math.inf
    obstacle: str | None = None
    climbed_scenario_gradient: float = math.nan
    risk_witness: Policy = None
    norm: float = 2
    box: np.ndarray | None = None

    @property
    def verdict(self) -> str:
        """On the constant in use: "confirmed", "too small", "jump", "zero" or "not refuted"."""
        # A distance in another norm is within this factor of the Euclidean one.
        factor = math.sqrt(len(self.per_coordinate))
        most = self.proved * (factor if self.norm == 1 else 1)
        least = np.fmax(self.climbed_risk_gradient, self.close_pairs)
        if most <= self.in_use:
            return "confirmed"
        if self.jump and self.proved == math.inf:
            return "jump"
        if least / (factor if self.norm == math.inf else 1) > self.in_use * (1 + TOLERANCE):
            return "too small"
        return "zero" if np.fmax(self.gradient, self.sampled) == 0 else "not refuted"


_ADVICE = {
    "jump": "slopes grow as pairs get closer; no Lipschitz bound of it can be trusted",
    "too small": "its risk is steeper than the constant in use; certificates from it may be wrong",
    "zero": "it was flat wherever it was tried; it may still be steep somewhere small",
}


class Audit(RuleTable[RuleAudit]):
    """A `RuleAudit` for each rule's name."""

    def header(self) -> list[str]:
        of_risk = "risk: slope", "gradient", "proved", "in use", "verdict"
        return ["rule", *of_risk, "steepest scenario: slope", "gradient"]

    def cells(self, rule: RuleAudit) -> list[str]:
        has_scenarios = not math.isnan(rule.gradient)
        slope = rule.close_pairs if has_scenarios else max(rule.close_pairs, rule.sampled)
        return [
            *map(number, (slope, rule.climbed_risk_gradient)),
            number(rule.proved, round_up=True),
            f"{number(rule.in_use)} ({'given' if rule.given else 'estimated'})",
            rule.verdict,
            number(rule.sampled if has_scenarios else math.nan),
            number(rule.climbed_scenario_gradient),
        ]

    def notes(self) -> list[str]:
        notes = [
            "Slopes and gradients are lower bounds, and the proved figure is an upper one.",
            "The constant in use has to hold for the risk; single scenarios may be steeper.",
        ]
        for norm in {rule.norm for rule in self.values()} - {2}:
            notes.append(f"Distances are in the {norm:g}-norm; the constant in use is Euclidean.")
        for name, rule in self.items():
            if rule.verdict in _ADVICE:
                notes.append(f"{name}: {_ADVICE[rule.verdict]}.")
            if rule.obstacle:
                notes.append(f"{name} has no proved bound: {rule.obstacle}.")
            if np.fmax(rule.climbed_risk_gradient, rule.close_pairs) > 0:
                leaves = jax.tree.leaves(
                    rule.witness if rule.risk_witness is None else rule.risk_witness
                )
                notes.append(
                    f"{name} is steepest at {_listed(np.hstack([*map(np.ravel, leaves)]))}."
                )
            if rule.gradient > 0:
                notes.append(f"{name} per coordinate: {_listed(rule.per_coordinate)}.")
        return notes


def _listed(values: np.ndarray) -> str:
    return f"({', '.join(map(number, values[:12]))}{', ...' if len(values) > 12 else ''})"
