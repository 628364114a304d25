"""What is certified of a rule's distribution, and by which method."""

from dataclasses import dataclass

import numpy as np

from jaxrb._common.checks import InputError
from jaxrb._problem.distributions.distribution import Variation
from jaxrb._rules.measures import RiskMeasure, VaR, WorstCase, as_builtin
from jaxrb._rules.rule import Rule
from jaxrb.statistics._histogram import HUGE, Histogram
from jaxrb.statistics.intervals import tail_share

# No draws can bound a worst case, so its place is taken by the VaR of this tail.
WORST_CASE_TAIL = 1e-3


@dataclass(frozen=True)
class Estimand:
    """A quantile of a random violation, or the mean of the tail beyond one."""

    name: str
    measure: RiskMeasure
    maximum: float | None
    is_indicator: bool
    is_weighted: bool
    is_worst_case: bool

    @classmethod
    def of(cls, rule: Rule, variation: Variation, is_weighted: bool) -> "Estimand | None":
        """None if the rule does not depend on the draw."""
        if not variation.is_random:
            return None
        given = as_builtin(rule.risk, rule.name)
        is_worst_case = isinstance(given, WorstCase)
        measure = VaR(WORST_CASE_TAIL) if is_worst_case else given
        maximum = 1.0 if variation.is_indicator else rule.maximum
        return cls(rule.name, measure, maximum, variation.is_indicator, is_weighted, is_worst_case)

    @property
    def tail(self) -> float:
        return tail_share(self.measure)

    @property
    def is_quantile(self) -> bool:
        return isinstance(self.measure, VaR)

    @property
    def is_asymptotic(self) -> bool:
        return self.is_weighted or (self.maximum is None and not self.is_quantile)

    @property
    def method(self) -> str:
        is_binomial = self.is_quantile or self.is_indicator
        exact = "binomial" if is_binomial else "distribution-free"
        method = "asymptotic" if self.is_asymptotic else f"exact, {exact}"
        return method + f", as VaR(tail={WORST_CASE_TAIL})" * self.is_worst_case

    def check(self, values: np.ndarray) -> None:
        """Refuse violations that the exact methods have been told cannot be."""
        if self.is_indicator:
            for value in values[(values != 0) & (values != 1)][:1]:
                raise InputError(f"rule {self.name!r} was a truth value, and is now {value}")
        elif self.maximum is not None:
            # Compared in their own precision: float32(0.1) does not exceed a maximum of 0.1.
            for value in values[(values < 0) | (values > self.maximum)][:1]:
                raise InputError(
                    f"rule {self.name!r} has a violation of {value!s}, "
                    f"outside [0, maximum={self.maximum}]"
                )

    def cut(self, seen: Histogram) -> float:
        """Where the tail begins."""
        return seen.quantile(self.tail)

    def estimate(self, seen: Histogram) -> float:
        if seen.nans:
            return np.nan
        cut = self.cut(seen)
        if self.is_quantile:
            return cut if cut < HUGE else np.inf
        return cut + seen.mean_excess(cut) / self.tail if seen.edges[-1] < HUGE else np.inf
