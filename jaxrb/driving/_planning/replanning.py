"""One plan for each time step, which starts from the last."""

import functools
import time
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxrb import CVaR, Mean, Problem, Rule, Rulebook, VaR, WorstCase
from jaxrb._common.labels import labelled
from jaxrb._common.real_time import no_collections
from jaxrb._common.types import PerRule, Point
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._planning import candidates, curves, warm_starts
from jaxrb.driving._planning.curves import ACROSS, ALONG, LOWER, UPPER, Ego, FrenetState
from jaxrb.driving._planning.local_goal import LocalGoal, local_goal_from
from jaxrb.driving._planning.mission import Mission
from jaxrb.driving._planning.prediction import Forecast, Predictor, recorded_forecast
from jaxrb.driving._planning.simulator import LIMITS, OwnRule, PlanSimulator
from jaxrb.driving._scenes.recording import Recording
from jaxrb.driving._scenes.scene import RoadUsers

Templates = tuple[Problem, Problem]
_motion = jax.jit(PlanSimulator.motion)


class Settings(NamedTuple):
    rulebook: Rulebook
    own_rules: tuple[tuple[str, OwnRule], ...]
    futures: int
    road_users: int
    known_future: bool
    seed: int

    @property
    def has_user_code(self) -> bool:
        """It may read something that changes between two drives."""
        risks = {type(rule.risk) for rule in self.rulebook}
        return bool(self.own_rules or risks - {Mean, WorstCase, VaR, CVaR})


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What was decided at one time step.

    Attributes:
        policy, risks: the best that was found; None if nothing was feasible.
        ego: the planned motion; without a policy, that of braking.
        seconds: the wall time from seeing the traffic to having the plan.
        template: the problem of another step, as it was traced.
    """

    policy: Point | None
    risks: PerRule | None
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
        if self.risks is None:
            return ()
        pairs = zip(self.template.rulebook, self.risks, strict=True)
        return tuple(rule.name for rule, risk in pairs if risk > rule.safe_threshold)


class Replanner:
    """What the planner remembers during one drive."""

    def __init__(self, settings: Settings, mission: Mission, templates: Templates | None) -> None:
        self.settings, self.mission, self.scene = settings, mission, mission.scene
        self.templates = templates
        self._predictor: Predictor | Recording
        if settings.known_future and isinstance(self.scene.traffic, Recording):
            self._predictor = self.scene.traffic
        else:
            self._predictor = Predictor(
                self.scene.lanes, self.scene.step, settings.futures, settings.seed
            )
        self._last: tuple[FrenetState, np.ndarray] | None = None

    def warm_up(self, users: RoadUsers) -> None:
        """Do all compiling now, so that no plan waits for it."""
        self.plan(self.scene.start, users, self.scene.first_step)
        if isinstance(self._predictor, Predictor):
            self._predictor.forget()
        self._last = None

    @no_collections()
    def plan(self, state: VehicleState, users: RoadUsers, step: int) -> Plan:
        began = time.perf_counter()
        start, warm = self._carried_forward(state)
        forecast = self._forecast(users, step, start, warm[0])
        local_goal = local_goal_from(self.mission, start, step, forecast)
        simulator = self._simulator(start, state.acceleration, local_goal, forecast.users)
        if self.templates is None:
            self.templates = _problems(simulator, forecast, self.settings.rulebook)
        template, searched = self.templates
        leaders, risks = candidates.search(
            searched.replace(violations=simulator, scenarios=forecast.futures),
            np.vstack([warm, warm_starts.toward(local_goal, start, state.acceleration)]),
            start.offset,
            local_goal.lanes[1:],
            len(forecast.futures.x),
            np.random.default_rng([self.settings.seed, step - self.scene.first_step]),
        )
        policy = best_risks = None
        if len(leaders) and risks[0, 0] <= 0:
            policy, best_risks = leaders[0], risks[0, 1:]
        else:
            leaders = np.append(LOWER[ALONG], warm[0, ACROSS])[None].clip(LOWER, UPPER)
        self._last = start, leaders
        ego = jax.tree.map(np.asarray, _motion(simulator, leaders[0].astype(np.float32)))
        return Plan(
            policy, best_risks, ego, time.perf_counter() - began, forecast, simulator, template
        )

    def _carried_forward(self, state: VehicleState) -> tuple[FrenetState, np.ndarray]:
        """Where the ego is now, and the policies that go on with the last plan's best."""
        last_station = self._last[0].station if self._last else self.mission.first_station
        place = self.mission.locate(state, last_station)
        start = curves.frenet_state(self.mission.path, state, *place)
        if self._last:
            then, policies = self._last
            return start, warm_starts.continued(policies, then, start, self.scene.step)
        coasting = np.zeros((1, len(curves.COLUMNS)))
        coasting[:, ACROSS] = start.offset
        return start, coasting

    def _forecast(
        self, users: RoadUsers, step: int, start: FrenetState, policy: np.ndarray
    ) -> Forecast:
        ego = self.mission.path.place(*curves.approximate_places(start, policy))[1:]
        slots, origin = self.settings.road_users, self.scene.start.position
        if isinstance(self._predictor, Recording):
            return recorded_forecast(self._predictor, step, self.scene.step, ego, slots, origin)
        return self._predictor.forecast(users, ego, slots, origin)

    def _simulator(
        self, start: FrenetState, acceleration: float, local_goal: LocalGoal, users: RoadUsers
    ) -> PlanSimulator:
        empty = self.settings.road_users - len(users.id)
        lengths, widths = (np.append(size, np.zeros(empty)) for size in (users.length, users.width))
        window = self.mission.path.window(curves.visible_stations(start), self.scene.start.position)
        simulator = PlanSimulator(
            start, acceleration, window, local_goal, lengths, widths, self.settings.own_rules
        )
        return jax.tree.map(lambda values: np.asarray(values, np.float32), simulator)


def _problems(simulator: PlanSimulator, forecast: Forecast, rulebook: Rulebook) -> Templates:
    """A step's problem; and the one that is searched, whose highest rule is the constraints.

    That leads the search toward feasible policies, and gives all values in one call.
    """
    problem = functools.partial(
        Problem,
        simulator,
        lower=labelled(LOWER, [curves.COLUMNS]),
        upper=UPPER,
        scenarios=forecast.futures,
        dtype="float32",
    )
    searched = Rulebook([Rule(LIMITS), *rulebook.refine()])
    return problem(rulebook, constraints=simulator.limits), problem(searched)
