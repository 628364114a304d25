"""A receding-horizon planner: one `Problem` for each time step, started from the last plan."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxrb import Problem, Rulebook
from jaxrb.driving import vehicle
from jaxrb.driving.planning import candidates, curves, seeds
from jaxrb.driving.planning.aim import Aim, aim_from
from jaxrb.driving.planning.course import Course
from jaxrb.driving.planning.curves import Ego, Start
from jaxrb.driving.planning.futures import Forecast, Future, Predictor, recorded_forecast
from jaxrb.driving.planning.simulator import OwnRule, PlanSimulator
from jaxrb.driving.scenes.scene import Users
from jaxrb.labels import Labelled
from jaxrb.real_time import no_collections

_motion = jax.jit(PlanSimulator.motion)


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What was decided at one time step.

    Attributes:
        problem: this step's problem, which starts from the policy.
        leaders: the best policy that was found, then the best for other lanes. It may be empty.
        risks: of the best policy; None if nothing was feasible.
        ego: the planned motion; without a policy, that of braking.
        seconds: the wall time from seeing the traffic to having the plan.
    """

    problem: Problem
    leaders: np.ndarray
    risks: np.ndarray | None
    ego: Ego
    start: Start
    forecast: Forecast
    seconds: float

    @property
    def policy(self) -> np.ndarray | None:
        return self.leaders[0] if len(self.leaders) else None

    @property
    def giving_way(self) -> tuple[str, ...]:
        """The rules that it does not satisfy, highest first."""
        if self.risks is None:
            return ()
        pairs = zip(self.problem.rulebook, self.risks, strict=True)
        return tuple(rule.name for rule, risk in pairs if risk > rule.threshold)


class Settings(NamedTuple):
    rulebook: Rulebook
    own_rules: tuple[tuple[str, OwnRule], ...]
    futures: int
    road_users: int
    known_future: bool
    seed: int


class Replanner:
    """What the planner remembers during one drive."""

    def __init__(self, settings: Settings, course: Course) -> None:
        self.settings, self.course, self.scene = settings, course, course.scene
        self.last: Plan | None = None
        self._problem: Problem | None = None
        self.forget()

    def forget(self) -> None:
        """All but the compiled code."""
        scene, settings = self.scene, self.settings
        self.last = None
        self.predictor = Predictor(scene.lanes, scene.step, settings.futures, settings.seed)

    def _problem_of(self, simulator: PlanSimulator, futures: Future) -> Problem:
        if self._problem is None:
            self._problem = Problem(
                simulator,
                self.settings.rulebook,
                lower=Labelled(curves.LOWER, curves.COLUMNS),
                upper=curves.UPPER,
                scenarios=futures,
                constraints=simulator.limits,
                dtype="float32",
            )
        self._problem = self._problem.replace(violations=simulator, scenarios=futures)
        return self._problem

    @no_collections()
    def plan(self, state: vehicle.State, users: Users, step: int) -> Plan:
        began, course, last = time.perf_counter(), self.course, self.last
        place = course.locate(state, last.start.station if last else course.first_station)
        start = curves.start_of(course.path, state, *place)
        if last is None or last.policy is None:
            warm = np.zeros((1, len(curves.COLUMNS)))
            warm[:, curves.ACROSS] = start.offset
        else:
            warm = seeds.continued(last.leaders, last.start, start, self.scene.step)
        forecast = self._forecast(users, step, start, warm[0])
        aim = aim_from(course, start, step, forecast)
        simulator = self._simulator(start, state.acceleration, aim, forecast.users)
        problem = self._problem_of(simulator, forecast.futures)
        starts = np.vstack([warm, seeds.toward(aim, start, state.acceleration)])
        rng = np.random.default_rng([self.settings.seed, step - self.scene.first_step])
        leaders, risks = candidates.search(
            problem, starts, start.offset, aim.lanes[1:], len(forecast.futures.x), rng
        )
        braking = np.append(curves.LOWER[curves.ALONG], warm[0, curves.ACROSS])
        driven = leaders[0] if len(leaders) else braking.clip(curves.LOWER, curves.UPPER)
        ego = jax.tree.map(np.asarray, _motion(simulator, driven.astype(np.float32)))
        problem, seconds = problem.replace(initial=driven), time.perf_counter() - began
        self.last = Plan(
            problem, leaders, risks[0] if len(risks) else None, ego, start, forecast, seconds
        )
        return self.last

    def _simulator(
        self, start: Start, acceleration: float, aim: Aim, users: Users
    ) -> PlanSimulator:
        empty = self.settings.road_users - len(users.id)
        sizes = (np.append(size, np.zeros(empty)) for size in (users.length, users.width))
        window = self.course.path.stretch(curves.window(start), self.scene.start.position)
        data = jax.tree.map(
            lambda x: np.asarray(x, np.float32), (start, acceleration, window, aim, *sizes)
        )
        return PlanSimulator(*data, own_rules=self.settings.own_rules)

    def _forecast(self, users: Users, step: int, start: Start, policy: np.ndarray) -> Forecast:
        ego = self.course.path.place(*curves.rough_places(start, policy))[1:]
        slots, origin = self.settings.road_users, self.scene.start.position
        if self.settings.known_future:
            return recorded_forecast(self.scene.traffic, step, self.scene.step, ego, slots, origin)
        self.predictor.observe(users)
        return self.predictor.forecast(ego, slots, origin)
