"""What the law asks of one plan, given the lights and the traffic now."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.driving._geometry import vehicle
from jaxrb.driving._planning import curves, rules
from jaxrb.driving._planning.curves import HORIZON, TIMES, Ego, FrenetState
from jaxrb.driving._planning.junctions import Way
from jaxrb.driving._planning.route_law import RouteLaw, Stop
from jaxrb.driving._scenes.scene import RoadUsers
from jaxrb.driving._scenes.signals import Sign, Signal

NOWHERE = 1e5
# A plan has so many red lights, and so many road users with priority.
RED_LIGHTS, CLAIMS = 2, 8
# In metres: plans keep so far before a line, or are so far beyond it when red begins.
LINE_MARGIN, CLEARING = 0.3, 1.0
# Below this speed, an ego whose nose is over the line still waits there.
CREEPING = 3.0
# An ego that is too fast for a limit, or to give way, need only brake so firmly, at this jerk.
FIRM_BRAKING, FIRM_JERK = 3.5, 3.3
# If that would stop it so many metres into another's way, it had better clear it.
COMMITTED = 2.5
# This takes back most of the rule's threshold, which plan after plan would else creep forward by.
NO_CREEPING = 0.08
# Others give way to an ego that is within so many seconds and metres of their way.
COMING = 5.0, 3.0


class Duties(NamedTuple):
    """The lines are stations that the rear axle must not pass, or `NOWHERE`."""

    red_lines: Float[np.ndarray, " lights"]
    red_from: Float[np.ndarray, "lights times"]
    """Weights that interpolate between the grid times, as does `red_until`."""
    red_until: Float[np.ndarray, "lights times"]
    cleared: Float[np.ndarray, " lights"]
    """The station to be beyond when red begins."""
    amber_line: float
    stop_sign_line: float
    claims: Float[np.ndarray, "claims 4"]
    excused_speed: Float[np.ndarray, " times"]

    def violations(self, ego: Ego, allowed_speed: Array) -> dict[str, Array]:
        reached = jnp.asarray(ego.station[-1])
        too_early = self.red_until @ ego.station - self.red_lines
        too_late = self.cleared - self.red_from @ ego.station
        encroaching = rules.encroachment(ego.station[1:, None], TIMES[1:, None], self.claims)
        too_fast = ego.speed - jnp.maximum(allowed_speed, self.excused_speed)
        return {
            "red_light": rules.overrun(jnp.minimum(too_early, too_late).max()),
            "amber_light": rules.overrun(reached - self.amber_line),
            "stop_sign": rules.overrun(reached - self.stop_sign_line),
            "right_of_way": jnp.maximum(encroaching.max(), 0),
            "overspeed": jnp.maximum(too_fast[1:].max(), 0),
        }


class DutyKeeper:
    """It remembers the stop signs at which the ego has stood."""

    def __init__(self, law: RouteLaw) -> None:
        self.law, self._served = law, set[tuple[int, ...]]()

    def duties(self, start: FrenetState, users: RoadUsers, signals: Mapping[int, Signal]) -> Duties:
        reds, ambers, signs = [], [NOWHERE], [NOWHERE]
        for stop in self._ahead(start):
            line, signal = max(stop.station - LINE_MARGIN, start.station), stop.way.signal(signals)
            if signal is None:
                signs += [line] * self._is_owed(stop, start)
                continue
            ambers += [line] * (signal.colour == "amber" and start.station < stop.station)
            if signal.red_from <= HORIZON and (start.station < stop.station or not signal.red_from):
                cleared = stop.station + CLEARING if signal.red_from else NOWHERE
                reds.append((line, signal.red_from, signal.red_until, cleared))
        lines, first, last, cleared_at = np.transpose(
            [*reds, *[(NOWHERE, 0, 0, 0)] * RED_LIGHTS][:RED_LIGHTS]
        )
        reach = HORIZON * (start.speed + HORIZON * vehicle.MAX_ACCELERATION / 2)
        claims = self.law.claims(start.station, reach, users, signals)
        braking = np.maximum(start.acceleration - FIRM_JERK * TIMES, -FIRM_BRAKING)
        slowest = start.speed + curves.INTEGRAL @ braking
        at_rest = start.station + curves.INTEGRAL[-1] @ np.maximum(slowest, 0)
        claims = claims[at_rest < claims[:, 0] + COMMITTED]
        claims[:, 0] = np.maximum(claims[:, 0] - LINE_MARGIN, at_rest - NO_CREEPING)
        return Duties(
            lines,
            curves.interpolating(first),
            curves.interpolating(last),
            cleared_at,
            min(ambers),
            min(signs),
            np.vstack([claims, np.full((CLAIMS, 4), NOWHERE)])[:CLAIMS],
            slowest,
        )

    def giving_way(
        self, start: FrenetState, signals: Mapping[int, Signal]
    ) -> list[tuple[Way, float]]:
        """The ways that must wait for the ego, and how many metres from their start."""
        reach = COMING[0] * start.speed + COMING[1]
        return [
            (conflict.other, conflict.their_zone[0])
            for conflict in self.law.conflicts
            if conflict.zone[0] - reach < start.station < conflict.zone[1]
            and conflict.other.gives_way_to(conflict.own, signals)
        ]

    def _ahead(self, start: FrenetState) -> list[Stop]:
        nose = vehicle.LENGTH / 2 * (start.speed < CREEPING)
        return [stop for stop in self.law.stops if start.station < stop.station + nose]

    def _is_owed(self, stop: Stop, start: FrenetState) -> bool:
        if rules.has_stopped(stop.station - start.station, start.speed):
            self._served.add(stop.way.lanes)
        return stop.way.sign == Sign.STOP and stop.way.lanes not in self._served
