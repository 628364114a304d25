"""One plan for each time step, which starts from the last."""

import functools
import time
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxrb import Problem, Rule, Rulebook
from jaxrb._common.labels import labelled
from jaxrb._common.real_time import no_collections
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._planning import candidates, curves, seeds
from jaxrb.driving._planning.aim import Aim, aim_from
from jaxrb.driving._planning.course import Course
from jaxrb.driving._planning.curves import ACROSS, ALONG, LOWER, UPPER, Ego, Start
from jaxrb.driving._planning.futures import Forecast, Predictor, recorded_forecast
from jaxrb.driving._planning.simulator import LIMITS, OwnRule, PlanSimulator
from jaxrb.driving._scenes.recording import Recording
from jaxrb.driving._scenes.scene import Users

_motion = jax.jit(PlanSimulator.motion)


class Settings(NamedTuple):
    rulebook: Rulebook
    own_rules: tuple[tuple[str, OwnRule], ...]
    futures: int
    road_users: int
    known_future: bool
    seed: int


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What was decided at one time step.

    Attributes:
        policy, risks: the best that was found; None if nothing was feasible.
        ego: the planned motion; without a policy, that of braking.
        seconds: the wall time from seeing the traffic to having the plan.
        template: the problem of another step, as it was traced.
    """

    policy: np.ndarray | None
    risks: np.ndarray | None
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

    def __init__(self, settings: Settings, course: Course) -> None:
        self.settings, self.course, self.scene = settings, course, course.scene
        self._templates: tuple[Problem, Problem] | None = None
        self._predictor: Predictor | Recording
        if settings.known_future and isinstance(self.scene.traffic, Recording):
            self._predictor = self.scene.traffic
        else:
            self._predictor = Predictor(
                self.scene.lanes, self.scene.step, settings.futures, settings.seed
            )
        self._last: tuple[Start, np.ndarray] | None = None

    def rehearse(self, users: Users) -> None:
        """Do all compiling now, so that no plan waits for it."""
        self.plan(self.scene.start, users, self.scene.first_step)
        if isinstance(self._predictor, Predictor):
            self._predictor.forget()
        self._last = None

    @no_collections()
    def plan(self, state: vehicle.State, users: Users, step: int) -> Plan:
        began = time.perf_counter()
        start, warm = self._carried_forward(state)
        forecast = self._forecast(users, step, start, warm[0])
        aim = aim_from(self.course, start, step, forecast)
        simulator = self._simulator(start, state.acceleration, aim, forecast.users)
        if self._templates is None:
            self._templates = _problems(simulator, forecast, self.settings.rulebook)
        template, searched = self._templates
        leaders, risks = candidates.search(
            searched.replace(violations=simulator, scenarios=forecast.futures),
            np.vstack([warm, seeds.toward(aim, start, state.acceleration)]),
            start.offset,
            aim.lanes[1:],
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

    def _carried_forward(self, state: vehicle.State) -> tuple[Start, np.ndarray]:
        """Where the ego is now, and the policies that go on with the last plan's best."""
        course = self.course
        place = course.locate(state, self._last[0].station if self._last else course.first_station)
        start = curves.start_of(course.path, state, *place)
        if self._last:
            return start, seeds.continued(self._last[1], self._last[0], start, self.scene.step)
        coasting = np.zeros((1, len(curves.COLUMNS)))
        coasting[:, ACROSS] = start.offset
        return start, coasting

    def _forecast(self, users: Users, step: int, start: Start, policy: np.ndarray) -> Forecast:
        ego = self.course.path.place(*curves.rough_places(start, policy))[1:]
        slots, origin = self.settings.road_users, self.scene.start.position
        if isinstance(self._predictor, Recording):
            return recorded_forecast(self._predictor, step, self.scene.step, ego, slots, origin)
        return self._predictor.forecast(users, ego, slots, origin)

    def _simulator(
        self, start: Start, acceleration: float, aim: Aim, users: Users
    ) -> PlanSimulator:
        empty = self.settings.road_users - len(users.id)
        lengths, widths = (np.append(size, np.zeros(empty)) for size in (users.length, users.width))
        window = self.course.path.stretch(curves.window(start), self.scene.start.position)
        simulator = PlanSimulator(
            start, acceleration, window, aim, lengths, widths, self.settings.own_rules
        )
        return jax.tree.map(lambda values: np.asarray(values, np.float32), simulator)


def _problems(
    simulator: PlanSimulator, forecast: Forecast, rulebook: Rulebook
) -> tuple[Problem, Problem]:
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
