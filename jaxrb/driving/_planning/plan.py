"""What was decided at one time step, and which rule gave way to which."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxrb import Population, Problem, Rulebook
from jaxrb._common.types import PerRule, Point
from jaxrb._rules import order
from jaxrb.driving._planning.curves import Ego
from jaxrb.driving._planning.forecasts import Forecast
from jaxrb.driving._planning.simulator import PlanSimulator


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """One plan, and what the car should do until the next.

    Attributes:
        acceleration, steering: to hold for one time step, and the angle to have at its end.
        policy, risks: the best that was found; None if nothing was feasible.
        gave_way_to: for each rule that is not satisfied, the higher rule that stood in the way;
            None if no policy that was tried even halves its excess.
        ego: the planned motion; without a policy, that of braking.
        seconds: the wall time from seeing the traffic to having the plan.
        template: the problem of another step, as it was traced.
    """

    acceleration: float
    steering: float
    policy: Point | None
    risks: PerRule | None
    gave_way_to: dict[str, str | None]
    ego: Ego
    seconds: float
    forecast: Forecast
    simulator: PlanSimulator
    template: Problem

    @functools.cached_property
    def problem(self) -> Problem:
        """It starts from the policy."""
        futures = self.forecast.futures
        return self.template.replace(
            violations=self.simulator, scenarios=futures, initial=self.policy
        )

    @property
    def giving_way(self) -> tuple[str, ...]:
        """The rules that it does not satisfy, highest first."""
        return tuple(self.gave_way_to)

    def __repr__(self) -> str:
        command = f"acceleration={self.acceleration:.2f}, steering={self.steering:.3f}"
        return f"Plan({command}, giving_way={self.giving_way})"


def causes(rulebook: Rulebook, tried: Population) -> dict[str, str | None]:
    """The best policy that satisfies a broken rule, or else halves its excess, shows the cost."""
    thresholds = np.array([rule.safe_threshold for rule in rulebook])
    risks, found = tried.risks[tried.infeasibility == 0], dict[str, str | None]()
    is_worse = risks > np.maximum(risks[0], thresholds)
    for level in np.flatnonzero(risks[0] > thresholds):
        wanted = thresholds[level]
        wanted = wanted if risks[:, level].min() <= wanted else (wanted + risks[0, level]) / 2
        rows = np.flatnonzero(risks[:, level] <= wanted)
        best = rows[order.best_first(np.maximum(risks[rows], thresholds))[:1]]
        lost = np.flatnonzero(is_worse[best, :level])
        found[rulebook.names[level]] = rulebook.names[lost[0]] if len(lost) else None
    return found
