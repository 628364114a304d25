"""Whether a policy holds outside the sample that it was chosen on."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax

from jaxrb._common.checks import InputError, check_confidence
from jaxrb._common.tables import RuleTable, number
from jaxrb._common.types import Policy, Scenarios
from jaxrb._problem.problem import Probabilities, Problem
from jaxrb.statistics._weighted import weighted_interval
from jaxrb.statistics.intervals import Interval, interval


@dataclass(frozen=True)
class RuleValidation(Interval):
    """A risk's estimate and confidence interval, against its threshold."""

    threshold: float
    is_cost: bool = False
    """Whether it has no threshold and is zero in no scenario, like a bill."""

    @property
    def verdict(self) -> str:
        """One of "holds", "fails" and "undecided"."""
        if self.upper <= self.threshold:
            return "holds"
        return "fails" if self.lower > self.threshold else "undecided"


class Validation(RuleTable[RuleValidation]):
    """A `RuleValidation` for each rule's name."""

    def __init__(
        self,
        rules: dict[str, RuleValidation],
        scenarios: int,
        confidence: float,
        is_weighted: bool = False,
    ) -> None:
        super().__init__(rules)
        self.scenarios, self.confidence = scenarios, confidence
        self.is_weighted = is_weighted

    def header(self) -> list[str]:
        return ["rule", "risk", f"{self.confidence:.4g} interval", "threshold", "verdict", "method"]

    def cells(self, rule: RuleValidation) -> list[str]:
        span = f"[{number(rule.lower)}, {number(rule.upper)}]"
        method = rule.method + (" (asymptotic)" if rule.asymptotic else "")
        verdict = "a cost" if rule.is_cost and rule.verdict == "fails" else rule.verdict
        return [number(rule.estimate), span, number(rule.threshold), verdict, method]

    def notes(self) -> list[str]:
        kind = "weighted" if self.is_weighted else "equally likely"
        return [f"Measured on {self.scenarios:,} {kind} scenarios. The confidence is per rule."]


def validate(
    problem: Problem,
    policy: Policy,
    scenarios: Scenarios,
    *,
    confidence: float = 0.95,
    probabilities: Probabilities | None = None,
) -> Validation:
    """Measure a policy again, on independent scenarios that played no part in choosing it.

    Scenarios are simulated in blocks, so memory holds only them and one number a rule for each.
    A rule with a `maximum` gets a distribution-free interval. The scenarios are equally likely,
    also if the problem's were not, unless `probabilities` gives their importance weights.
    A rule's `error` widens its interval.
    """
    confidence = check_confidence(confidence)
    if policy is None or scenarios is None:
        raise InputError(
            f"validate needs {'a policy' if policy is None else 'scenarios'}, got None"
        )
    point = problem.space.flatten("policy", policy)
    if not problem.simulator("validate").traced.scenarios:
        raise InputError("validate needs a problem with scenarios, but this one has none")
    old = problem.simulator("validate").simulation
    fresh = old.scenarios.others(scenarios, probabilities)
    oracle = problem.simulator("validate").replaced(
        old.replaced(problem.rulebook.rules, old.signature.listed, fresh, None, None)
    )
    weights = fresh.weights
    interval_of: Callable[..., Interval] = interval
    if weights is not None and weights.values.min() < weights.values.max():
        interval_of = functools.partial(weighted_interval, weights)
    samples, found = oracle.samples(point[None], oracle.rules), {}
    for index, rule in enumerate(problem.rulebook):
        values, measure = samples[index][0].astype(float), oracle.simulation.measures[index]
        if measure and oracle.model.is_sampled(index):
            try:
                arguments = measure.as_built(), values, confidence, rule.maximum
                with jax.enable_x64(oracle.x64):
                    measured = interval_of(*arguments)
            except InputError as error:
                raise InputError(f"rule {rule.name!r}: {error}") from None
        else:
            risk = float(oracle.risks(point[None], (index,))[0, 0])
            measured = Interval(risk, risk, risk, "the same in every scenario", False)
        lower, upper = measured.lower - rule.error, measured.upper + rule.error
        measured = dataclasses.replace(measured, lower=lower, upper=upper)
        is_cost = rule.threshold == 0 and bool(values.all())
        found[rule.name] = RuleValidation(
            **dataclasses.asdict(measured), threshold=rule.threshold, is_cost=is_cost
        )
    return Validation(found, oracle.model.scenario_count, confidence, weights is not None)
