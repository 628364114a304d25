"""What a drive returns."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb import Problem, Rulebook
from jaxrb._common import checks
from jaxrb._common.tables import Report, number, plain
from jaxrb._files.text import FilePath
from jaxrb.driving._closed_loop import lawfulness, metrics
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._planning.mission import Mission
from jaxrb.driving._planning.plan import Plan
from jaxrb.driving._planning.replanning import Settings
from jaxrb.driving._scenes.commonroad.solution import write_solution
from jaxrb.driving._scenes.scene import Moment, Scene


@dataclass(frozen=True, eq=False, repr=False)
class Trip(Report):
    """One drive through a scene.

    Attributes:
        outcome: "goal reached", "goal missed", "collision" or "left the road".
        collision: who ran into whom, if anyone did.
        states, moments: the ego and the traffic at each time step.
        plans: one for each time step but the last.
        setup_seconds: for the route, and for compiling. No plan's time includes it.
    """

    mission: Mission
    settings: Settings
    outcome: str
    collision: metrics.Collision | None
    states: tuple[VehicleState, ...]
    moments: tuple[Moment, ...]
    plans: tuple[Plan, ...]
    setup_seconds: float

    @property
    def scene(self) -> Scene:
        return self.mission.scene

    @property
    def succeeded(self) -> bool:
        return self.outcome == metrics.REACHED

    @property
    def distance(self) -> float:
        """The metres driven."""
        return float(np.abs(np.diff([state.position for state in self.states])).sum())

    @property
    def plan_seconds(self) -> Float[np.ndarray, " plans"]:
        return np.array([plan.seconds for plan in self.plans])

    @property
    def emergency_steps(self) -> list[int]:
        """Those at which no feasible plan was found, so that the ego braked."""
        return [step for step, plan in enumerate(self.plans) if plan.policy is None]

    @functools.cached_property
    def outputs(self) -> dict[str, float]:
        """As driven, for the built-in rules and your own, whether the rulebook has them or not."""
        own = self.settings.own_rules
        return metrics.as_driven(self.mission, self.states, self.moments, self.succeeded, own)

    @property
    def violations(self) -> dict[str, float]:
        """Of each rule as driven, highest first."""
        outputs: Any = self.outputs
        rules = self.settings.rulebook.refine()
        return {rule.name: float(rule.violation(outputs)) for rule in rules}

    @functools.cached_property
    def broken_laws(self) -> tuple[lawfulness.BrokenLaw, ...]:
        """Each law of the rulebook that was broken as driven: how far, when, and why."""
        driven = metrics.driven(self.mission, self.states)
        breaches = lawfulness.breaches(self.mission, driven, self.moments)
        own = dict(self.settings.own_rules)
        laws = [x for x in self.settings.rulebook if x.name in breaches and x.name not in own]
        return tuple(lawfulness.explained(laws, breaches, self.plans))

    def problem(self, step: int, rule: str | None = None) -> Problem:
        """The problem of the plan at this step, counted from 0; or that of one rule alone.

        `solve` on the latter proves whether any plan could have satisfied the rule there.
        """
        problem = self.plans[checks.whole_number("step", step, maximum=len(self.plans) - 1)].problem
        if rule is None:
            return problem
        return problem.replace(rulebook=Rulebook([problem.rulebook[rule]]))

    def write_solution(self, path: FilePath) -> None:
        """As CommonRoad's XML: the states of its kinematic single-track model, for vehicle 2."""
        write_solution(path, self.scene, self.states)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        milliseconds = 1e3 * self.plan_seconds if self.plans else np.nan
        shares = {"median": 0.5, "p99": 0.99, "max": 1}
        return plain(
            {
                "scene": self.scene.name,
                "outcome": self.outcome,
                "succeeded": self.succeeded,
                "collision": self.collision and self.collision._asdict(),
                "steps": len(self.plans),
                "seconds_driven": len(self.plans) * self.scene.step,
                "distance": self.distance,
                "violations": self.violations,
                "plans_giving_way": self._giving_way(),
                "broken_laws": [law._asdict() for law in self.broken_laws],
                "emergency_steps": self.emergency_steps,
                "known_future": self.settings.known_future,
                "futures": 1 if self.settings.known_future else self.settings.futures,
                "plan_ms": {name: np.quantile(milliseconds, q) for name, q in shares.items()},
                "setup_seconds": self.setup_seconds,
                "unmodelled": list(self.scene.unmodelled),
            }
        )

    def _giving_way(self) -> dict[str, int]:
        names = [name for plan in self.plans for name in plan.giving_way]
        return {name: names.count(name) for name in self.violations}

    def table(self) -> tuple[list[str], list[list[str]]]:
        violations, rows = self.violations, []
        for name, count in self._giving_way().items():
            rule = self.settings.rulebook[name]
            rows.append(
                [name, number(violations[name]), number(rule.threshold), rule.unit, str(count)]
            )
        return ["rule", "as driven", "threshold", "unit", "plans giving way"], rows

    def notes(self) -> list[str]:
        facts = self.to_dict()
        notes = [
            f"{self.scene.name}: {self.outcome} after {facts['seconds_driven']:.3g} s and "
            f"{self.distance:.0f} m{f'; {self.collision}' if self.collision else ''}."
        ]
        notes += map(str, self.broken_laws)
        if steps := self.emergency_steps:
            notes.append(
                f"No feasible plan was found at {len(steps)} of the steps, first at {steps[0]}, "
                "and the ego braked."
            )
        if self.plans:
            futures = (
                "the recorded future"
                if facts["known_future"]
                else f"{facts['futures']} future{'s' * (facts['futures'] > 1)}"
            )
            times = "median {median:.1f} ms, 99% within {p99:.1f} ms".format(**facts["plan_ms"])
            notes.append(
                f"{len(self.plans)} plans on {futures}: {times}, "
                f"plus {self.setup_seconds:.3g} s for the route and compiling."
            )
        return [*notes, *self.scene.unmodelled]
