"""Driving a scene in closed loop."""

import time
from collections.abc import Mapping

from jaxrb import InputError, Problem, Rulebook
from jaxrb._common import checks
from jaxrb.driving._closed_loop import metrics
from jaxrb.driving._closed_loop.stepping import Observation, Stepper
from jaxrb.driving._closed_loop.trip import Trip
from jaxrb.driving._geometry import vehicle
from jaxrb.driving._planning.mission import mission_of
from jaxrb.driving._planning.plan import Plan
from jaxrb.driving._planning.replanning import Replanner, Settings
from jaxrb.driving._planning.rules import driving_rulebook
from jaxrb.driving._planning.simulator import OwnRule
from jaxrb.driving._scenes.recording import Recording
from jaxrb.driving._scenes.scene import Scene

# Futures times road users. Every plan keeps 330 bytes for each.
MAX_TRACKS = 100_000


class Planner:
    """A receding-horizon planner, which plans again at each time step of a scene.

    Args:
        rulebook: by default, `driving_rulebook()`. It may leave out, reorder or combine its rules.
        rules: violations of your own, by name. Each is a JAX function `(ego, others)`; see `Ego`
            and `Others`. The rulebook must rank them.
        futures: how many to sample. One is the nominal future.
        road_users: so many of the most relevant are in each plan's problem.
        known_future: plan on the recorded future, in place of sampled ones.
        seed: with it, a drive is reproducible. No clock limits a plan.
    """

    def __init__(
        self,
        rulebook: Rulebook | None = None,
        *,
        rules: Mapping[str, OwnRule] | None = None,
        futures: int = 100,
        road_users: int = 8,
        known_future: bool = False,
        seed: int = 0,
    ) -> None:
        rulebook = driving_rulebook() if rulebook is None else rulebook
        futures = checks.whole_number("futures", futures, minimum=1)
        road_users = checks.whole_number("road_users", road_users, minimum=1)
        if futures * road_users > MAX_TRACKS:
            raise InputError(
                f"{futures:,} futures of {road_users:,} road users exceed the limit of "
                f"{MAX_TRACKS:,} tracks"
            )
        self.settings = Settings(
            rulebook=rulebook,
            own_rules=_checked_rules(rulebook, {} if rules is None else rules),
            futures=futures,
            road_users=road_users,
            known_future=bool(known_future),
            seed=checks.whole_number("seed", seed),
        )
        # Tracing takes as long as ten plans, so later drives use that of the first.
        self._template: Problem | None = None
        self._stepper = Stepper(self.settings)

    def drive(self, scene: Scene) -> Trip:
        """Until the goal is reached or missed, or the ego collides or leaves the road."""
        if not isinstance(scene, Scene):
            raise InputError(f"scene must be a Scene, got {scene!r}; read_scene(path) reads one")
        if self.settings.known_future and not isinstance(scene.traffic, Recording):
            raise InputError(f"the drivers of {scene.name} react, so it has no known future")
        began, step, mission = time.perf_counter(), scene.first_step, mission_of(scene)
        traffic = scene.traffic.unfold(step, scene.step)
        replanner = Replanner(self.settings, mission, self._template)
        states, moments, plans = [scene.start], [next(traffic)], []
        replanner.warm_up(moments[0].users, scene.signals(step))
        self._template = None if self.settings.has_user_code else replanner.template
        setup_seconds = time.perf_counter() - began
        # A scene may start the ego with a corner beyond the edge of its map.
        excused, ending = metrics.corners_off_road(scene, scene.start), None
        collision = metrics.collision(states, moments, step)
        while not (ending or collision):
            state, signals = states[-1], scene.signals(step, self.settings.known_future)
            plans.append(plan := replanner.plan(state, moments[-1].users, signals, step))
            moments.append(traffic.send(state))
            speed = state.speed + plan.acceleration * scene.step
            states.append(vehicle.advance(state, speed, plan.steering, scene.step))
            step += 1
            collision = metrics.collision(states, moments, step)
            are_off = metrics.corners_off_road(scene, states[-1])
            excused &= are_off
            if (are_off & ~excused).any():
                ending = metrics.OFF_ROAD
            elif metrics.has_arrived(scene, states[-1], step):
                ending = metrics.REACHED
            elif step >= scene.last_step:
                ending = metrics.MISSED
        outcome = metrics.COLLISION if collision else str(ending)
        driven = tuple(states), tuple(moments), tuple(plans)
        return Trip(mission, self.settings, outcome, collision, *driven, setup_seconds)

    def step(self, observation: Observation) -> Plan:
        """One plan for another simulator, which holds `.acceleration` and steers to `.steering`.

        The observation is a dictionary of plain arrays, in SI units and one frame:

        Args:
            ego: its centre's x and y, heading, speed, steering angle and acceleration.
            lanes: a centre line (n, 2) for each, in its direction of travel.
            others: optional, (n, 7): an id, x, y, heading, speed, length and width.
            lights: optional, (n, 3): x and y of a stop line, and the seconds until red. That is 0
                at red, and infinite at green.
            period, lane_width, speed_limit, cruise_speed, goal: optional. The seconds between two
                calls are 0.1, lanes are 3.5 m wide, and without a goal's x and y the ego drives on.

        Each plan starts from the last, until `reset`.
        """
        return self._stepper.step(observation)

    def reset(self) -> None:
        """Forget what `step` has seen, before another episode."""
        self._stepper.reset()


def _checked_rules(
    rulebook: Rulebook, own: Mapping[str, OwnRule]
) -> tuple[tuple[str, OwnRule], ...]:
    if not isinstance(rulebook, Rulebook):
        raise InputError(
            f"rulebook must be a Rulebook, got {rulebook!r}; Rulebook.from_file(path) reads one"
        )
    if not isinstance(own, Mapping) or not all(map(callable, own.values())):
        raise InputError(f"rules must be a dictionary of functions (ego, others), got {own!r}")
    sources = [name for rule in rulebook for name in rule.sources]
    for name in sources:
        checks.one_of("driving rule", name, [*driving_rulebook().names, *own])
    if unranked := [name for name in own if name not in sources]:
        raise InputError(f"the rulebook does not rank {unranked[0]!r}; add a Rule of that name")
    return tuple(own.items())
