"""One plan for each time step, which starts from the last."""

import functools
import time
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxrb import CVaR, Mean, Population, Problem, Rulebook, VaR, WorstCase, evolve
from jaxrb._common.labels import labelled
from jaxrb._common.real_time import no_collections
from jaxrb.driving._geometry.vehicle import VehicleState
from jaxrb.driving._planning import curves, manoeuvres, tracking, warm_starts
from jaxrb.driving._planning.curves import ACROSS, ALONG, LOWER, UPPER, FrenetState
from jaxrb.driving._planning.duties import Duties, DutyKeeper
from jaxrb.driving._planning.forecasts import Forecast, occupancy_forecast, recorded_forecast
from jaxrb.driving._planning.local_goal import LocalGoal, local_goal_from, waiting_place
from jaxrb.driving._planning.mission import Mission
from jaxrb.driving._planning.plan import Plan, causes
from jaxrb.driving._planning.prediction import Predictor
from jaxrb.driving._planning.simulator import OwnRule, PlanSimulator
from jaxrb.driving._scenes.recording import Recording
from jaxrb.driving._scenes.scene import RoadUsers
from jaxrb.driving._scenes.signals import Signal

# The search's size: for many futures, and for so few that a policy costs a tenth. A population
# fills a few of the oracle's batches, which then run side by side.
SEARCH, CHEAP_SEARCH = {"population": 64, "generations": 2}, {"population": 128, "generations": 8}
FEW_FUTURES = 4
# Each set-based prediction takes so many of the slots for road users, but all at most half.
OCCUPANCY_SLOTS = 2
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


class Replanner:
    """What the planner remembers during one drive."""

    def __init__(self, settings: Settings, mission: Mission, template: Problem | None) -> None:
        self.settings, self.mission, self.scene = settings, mission, mission.scene
        self.template = template
        self._predictor = Predictor(
            mission.junctions, self.scene.step, settings.futures, settings.seed
        )
        self._keeper = DutyKeeper(mission.law)
        self._count = 0
        self._last: tuple[FrenetState, np.ndarray] | None = None

    def warm_up(self, users: RoadUsers, signals: Mapping[int, Signal]) -> None:
        """Do all compiling now, so that no plan waits for it."""
        self.plan(self.scene.start, users, signals, self.scene.first_step)
        self._predictor.forget()
        self._last, self._count = None, 0

    @no_collections()
    def plan(
        self, state: VehicleState, users: RoadUsers, signals: Mapping[int, Signal], step: int
    ) -> Plan:
        began = time.perf_counter()
        start, warm = self._carried_forward(state)
        places = curves.approximate_places(start, warm[0])
        forecast = self._forecast(users, signals, step, start, self.mission.path.place(*places)[1:])
        duties = self._keeper.duties(start, users, signals)
        wait_at = waiting_place(duties, start, warm[0])
        local_goal = local_goal_from(self.mission, start, step, forecast, wait_at)
        simulator = self._simulator(state, start, local_goal, duties, forecast)
        if self.template is None:
            self.template = _problem(simulator, forecast, self.settings.rulebook)
        seeds = np.vstack([warm, warm_starts.toward(local_goal, start)])
        tried = self._search(self.template, simulator, forecast, seeds)
        if len(tried.policies) and tried.infeasibility[0] == 0:
            leaders, gave_way_to = (
                tried.policies[tried.leaders],
                causes(self.template.rulebook, tried),
            )
            policy, risks = leaders[0].astype(np.float32), tried.risks[0]
        else:
            leaders = np.append(LOWER[ALONG], warm[0, ACROSS])[None].clip(LOWER, UPPER)
            policy, risks, gave_way_to = None, None, {}
        self._last, self._count = (start, leaders), self._count + 1
        ego = jax.tree.map(np.asarray, _motion(simulator, leaders[0].astype(np.float32)))
        inputs, seconds = tracking.inputs(ego, self.scene.step), time.perf_counter() - began
        return Plan(
            *inputs, policy, risks, gave_way_to, ego, seconds, forecast, simulator, self.template
        )

    def _search(
        self,
        template: Problem,
        simulator: PlanSimulator,
        forecast: Forecast,
        seeds: np.ndarray,
    ) -> Population:
        lanes = manoeuvres.lanes_to_try(simulator.local_goal.lanes[1:], simulator.window)
        seed = np.random.SeedSequence([self.settings.seed, self._count])
        return evolve(
            template.replace(violations=simulator, scenarios=forecast.futures),
            manoeuvres.lattice(seeds, simulator.start, lanes),
            spread=manoeuvres.SPREAD,
            niche=functools.partial(manoeuvres.ending_in, lanes),
            seed=int(seed.generate_state(1)[0]),
            **(CHEAP_SEARCH if len(forecast.futures.x) <= FEW_FUTURES else SEARCH),
        )

    def _carried_forward(self, state: VehicleState) -> tuple[FrenetState, np.ndarray]:
        """Where the ego is now, and the policies that go on with the last plan's best."""
        last_station = self._last[0].station if self._last else self.mission.first_station
        place = self.mission.locate(state, last_station)
        start = curves.frenet_state(self.mission.path, state, *place, self.scene.step)
        if self._last:
            then, policies = self._last
            return start, warm_starts.continued(policies, then, start, self.scene.step)
        coasting = np.zeros((1, len(curves.COLUMNS)))
        coasting[:, ACROSS] = start.offset
        return start, coasting

    def _forecast(
        self,
        users: RoadUsers,
        signals: Mapping[int, Signal],
        step: int,
        start: FrenetState,
        ego: np.ndarray,
    ) -> Forecast:
        """`ego` is where the last plan leads."""
        traffic, slots, origin = (
            self.scene.traffic,
            self.settings.road_users,
            self.scene.start.position,
        )
        foretold = None
        if isinstance(traffic, Recording) and len(traffic.foretold):
            taken = min(OCCUPANCY_SLOTS * len(traffic.foretold), (slots + 1) // 2)
            foretold = occupancy_forecast(traffic, step, self.scene.step, ego, taken, origin)
            users, slots = users.take(~np.isin(users.id, traffic.foretold)), slots - taken
        if self.settings.known_future and isinstance(traffic, Recording):
            found = recorded_forecast(traffic, step, self.scene.step, ego, slots, origin)
        else:
            waiting = self._keeper.giving_way(start, signals)
            found = self._predictor.forecast(users, ego, slots, origin, signals, waiting)
        return found.beside(foretold) if foretold else found

    def _simulator(
        self,
        state: VehicleState,
        start: FrenetState,
        local_goal: LocalGoal,
        duties: Duties,
        forecast: Forecast,
    ) -> PlanSimulator:
        stations = curves.visible_stations(start)
        window = self.mission.path.window(stations, self.scene.start.position)
        law, own_rules = self.mission.law.window(stations), self.settings.own_rules
        leeway = self.mission.leeway.take(stations, axis=0, mode="clip")
        others = forecast.sizes, forecast.following(state)
        simulator = PlanSimulator(
            start, window, leeway, law, local_goal, duties, *others, own_rules
        )
        return jax.tree.map(lambda values: np.asarray(values, np.float32), simulator)


def _problem(simulator: PlanSimulator, forecast: Forecast, rulebook: Rulebook) -> Problem:
    return Problem(
        simulator,
        rulebook,
        lower=labelled(LOWER, [curves.COLUMNS]),
        upper=UPPER,
        scenarios=forecast.futures,
        constraints=simulator.limits,
        dtype="float32",
    )
