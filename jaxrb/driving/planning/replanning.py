"""A receding-horizon planner: one `Problem` for each time step, started from the last plan."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxrb import Problem, Rulebook
from jaxrb.driving import vehicle
from jaxrb.driving.planning import candidates, curves
from jaxrb.driving.planning.aim import aim_from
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
    """
    Attributes:
        problem: this step's problem, whose `initial` is the policy.
        policy, risks: the best that was found. Both are None if nothing was feasible.
        ego: the planned motion; without a policy, that of braking.
        seconds: the wall time from seeing the traffic to having the plan.
    """

    problem: Problem
    policy: np.ndarray | None
    risks: np.ndarray | None
    ego: Ego
    start: Start
    forecast: Forecast
    seconds: float

    @property
    def giving_way(self) -> tuple[str, ...]:
        """The rules that it does not satisfy, highest first."""
        rules = self.problem.rulebook
        is_over = rules.thresholds < (np.inf if self.risks is None else self.risks)
        return () if self.risks is None else tuple(np.array(rules.names)[is_over].tolist())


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
                lower=Labelled(candidates.LOWER, curves.COLUMNS),
                upper=candidates.UPPER,
                scenarios=futures,
                constraints=simulator.limits,
                dtype="float32",
            )
        self._problem = self._problem.replace(violations=simulator, scenarios=futures)
        return self._problem

    @no_collections()
    def plan(self, state: vehicle.State, users: Users, step: int) -> Plan:
        began, last, origin = time.perf_counter(), self.last, self.scene.start.position
        place = self.course.locate(state, last.start.station if last else self.course.first_station)
        start = curves.start_of(self.course.path, state, *place)
        aim = aim_from(self.course, start, step)
        direct = candidates.toward(aim, start, state.acceleration)
        if last is None or last.policy is None:
            warm = direct
        else:
            warm = candidates.continued(last.policy, last.start, start, self.scene.step)
        forecast = self._forecast(users, step, start, warm)
        sizes = (
            np.pad(size, (0, self.settings.road_users - len(size)))
            for size in (forecast.users.length, forecast.users.width)
        )
        window = self.course.path.window(curves.first_station(start), origin)
        data = start, state.acceleration, window, aim, *sizes
        simulator = PlanSimulator(
            *jax.tree.map(lambda x: np.asarray(x, np.float32), data), self.settings.own_rules
        )
        problem = self._problem_of(simulator, forecast.futures)
        rng = np.random.default_rng([self.settings.seed, step - self.scene.first_step])
        found = candidates.search(problem, np.array([warm, direct]), aim.lanes, rng)
        policy, risks = found or (None, None)
        driven = (
            np.append(candidates.LOWER[curves.ALONG], warm[curves.ACROSS])
            if policy is None
            else policy
        )
        driven = driven.clip(candidates.LOWER, candidates.UPPER).astype(np.float32)
        ego = jax.tree.map(np.asarray, _motion(simulator, driven))
        seconds = time.perf_counter() - began
        self.last = Plan(
            problem.replace(initial=driven), policy, risks, ego, start, forecast, seconds
        )
        return self.last

    def _forecast(self, users: Users, step: int, start: Start, policy: np.ndarray) -> Forecast:
        ego = self.course.path.place(*curves.rough_places(start, policy))[1:]
        slots, origin = self.settings.road_users, self.scene.start.position
        if self.settings.known_future:
            return recorded_forecast(self.scene.traffic, step, self.scene.step, ego, slots, origin)
        self.predictor.observe(users)
        return self.predictor.forecast(ego, slots, origin)
