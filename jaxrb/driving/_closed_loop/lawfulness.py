"""Each law as driven, and why one was broken."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb import Rule
from jaxrb.driving._planning import rules
from jaxrb.driving._planning.curves import Ego
from jaxrb.driving._planning.mission import Mission
from jaxrb.driving._planning.plan import Plan
from jaxrb.driving._scenes.scene import Moment
from jaxrb.driving._scenes.shapes import runs
from jaxrb.driving._scenes.signals import Sign

ByStep = Float[np.ndarray, " steps"]
AT_START, UNAVOIDABLE, UNFORESEEN = "start", "no plan", "unforeseen"


class BrokenLaw(NamedTuple):
    rule: str
    violation: float
    unit: str
    step: int
    """The first at which it was over its threshold by more than its slack."""
    cause: str
    """The higher rule that it gave way to; or "start", "no plan" or "unforeseen"."""

    def __str__(self) -> str:
        why = {
            AT_START: "the scene starts the ego too late to keep it",
            UNAVOIDABLE: "no plan that was tried could keep it any more",
            UNFORESEEN: "the plans did not foresee it",
        }.get(self.cause, f"it gave way to {self.cause}")
        size = f"{self.violation:.2g} {self.unit}"
        return f"{self.rule} was broken by {size}, from step {self.step}: {why}."


def breaches(mission: Mission, ego: Ego, moments: Sequence[Moment]) -> dict[str, ByStep]:
    """By law, its violation at each time step. Nothing is excused here."""
    law, scene, stations = mission.law, mission.scene, mission.path.stations
    station, offset = map(np.asarray, rules.centre_of(ego))
    left, right = (np.interp(station, stations, x) for x in law.columns[1:3])
    lines = law.window(np.rint(station).astype(int)).solid_lines
    signals = [scene.signals(scene.first_step + step) for step in range(len(moments))]
    found: dict[str, ByStep] = {name: np.zeros(len(moments)) for name in rules.LAWS}
    found["wrong_way"] = rules.into_oncoming(offset, left, right)
    found["solid_line"] = rules.over_solid_line(offset, lines)
    found["overspeed"] = np.asarray(ego.speed) - law.speed_limit(station)
    for step, (here, moment) in enumerate(zip(ego.station, moments, strict=True)):
        claims = law.claims(here, 0, moment.users, signals[step])
        found["right_of_way"][step] = rules.encroachment(here, 0, claims).max(initial=0)
    for stop in law.stops:
        beyond = ego.station - stop.station
        if (step := int((beyond > 0).argmax())) > 0:
            # The light that counts is the one at the last step before the line.
            signal, name = stop.way.signal(signals[step - 1]), None
            is_served = np.any(rules.has_stopped(-beyond, ego.speed) & (beyond <= 0))
            if signal and signal.colour != "green":
                name = f"{signal.colour}_light"
            elif signal is None and stop.way.sign == Sign.STOP and not is_served:
                name = "stop_sign"
            if name:
                lasts = [stop.way.signal(now) for now in signals[step:]]
                is_owed = np.cumprod([not x or x.colour != "green" for x in lasts])
                overrun = rules.overrun(np.asarray(beyond[step:])) * np.append(1, is_owed[:-1])
                found[name][step:] = np.maximum(found[name][step:], overrun)
    return {name: np.maximum(values, 0) for name, values in found.items()}


def explained(
    laws: Iterable[Rule], found: Mapping[str, ByStep], plans: Sequence[Plan]
) -> Iterator[BrokenLaw]:
    """Each stretch of steps over a threshold, by the plans that led to it."""
    for rule in laws:
        for first, end in runs(found[rule.name] > rule.threshold + rule.slack):
            cause = AT_START if first == 0 else _cause(rule.name, plans[:end], first)
            yield BrokenLaw(
                rule.name, float(found[rule.name][first:end].max()), rule.unit, first, cause
            )


def _cause(name: str, plans: Sequence[Plan], step: int) -> str:
    """The earliest in the run of plans that broke the law up to this step, or during it."""
    while step > 0 and name in plans[step - 1].gave_way_to:
        step -= 1
    given = [plan.gave_way_to[name] for plan in plans[step:] if name in plan.gave_way_to]
    otherwise = UNFORESEEN if not given else AT_START if step == 0 else UNAVOIDABLE
    return next(filter(None, given), otherwise)
