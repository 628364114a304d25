"""A fitted surrogate, and a policy of its that the real oracle has checked."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxrb import InputError, Problem, Result, solve
from jaxrb._applications.surrogates.data import Evaluated
from jaxrb._common.tables import Report, number
from jaxrb._common.types import PerRule, Policy, Risks, Simulator

# The largest miss that was seen is only a lower bound of the largest that there is.
SAFETY_FACTOR = 1.5
# Another size of batch rounds differently, by up to so many eps.
ROUNDING_ULPS = 16


def errors_from(misses: Risks) -> PerRule:
    return SAFETY_FACTOR * np.abs(misses).max(axis=0)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Checked(Report):
    """A surrogate's policy on the real oracle. Arrays run over the levels.

    Attributes:
        result: the search on the surrogate. If the oracle is further from it than the measured
            error, the evidence is "refuted" from that rule on.
        risks, excess: by the real oracle, with a rule's own `error` added to the excess.
    """

    result: Result
    risks: PerRule
    excess: PerRule

    @property
    def policy(self) -> Policy | None:
        return self.result.policy

    def table(self) -> tuple[list[str], list[list[str]]]:
        header, rows = self.result.table()
        for row, risk, excess in zip(rows, self.risks, self.excess, strict=True):
            row[3:4] = number(risk), number(excess)
        return [header[0], "surrogate", header[2], "real risk", "real excess", *header[4:]], rows

    def notes(self) -> list[str]:
        if not self.result.feasible:
            return [self.result.verdict]
        failing = [repr(name) for name, x in zip(self.result.rules, self.excess, strict=True) if x]
        real = f"does not satisfy {', '.join(failing)}" if failing else "satisfies every rule"
        notes = [f"On the real oracle, this policy {real}."]
        if "refuted" in self.result.evidence:
            return [*notes, "The surrogate's certificate is refuted, and not to be trusted."]
        return [*notes, f"On the surrogate: {self.result.verdict}"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Surrogate(Report):
    """What `fit_surrogate` returns.

    Attributes:
        problem: the network as a JAX problem, with the original's box and exact constraints. Its
            rules carry the `errors`, on top of any that they had.
        original: the expensive problem.
        evaluated: (policies, risks) of all evaluations, for the `reuse` of another fit.
        misses: (held-out policies, rules): the network's risks less the oracle's.
        is_exhaustive: every feasible policy was evaluated. Then none is held out, and `misses`
            has all those with finite risks.
    """

    problem: Problem
    original: Problem
    evaluated: Evaluated
    misses: Risks
    is_exhaustive: bool = False

    @property
    def network(self) -> Simulator:
        """An Equinox module, from a policy to its risks by name."""
        return self.problem.violations

    @property
    def errors(self) -> PerRule:
        """By rule: 1.5 times its largest miss."""
        return errors_from(self.misses)

    def solve(self, **options: Any) -> Checked:
        """`rb.solve` on the surrogate, and then `check`."""
        result = solve(self.problem, **options)
        try:
            return self._checked(result)
        except BaseException as error:
            error.result = result  # type: ignore[attr-defined]
            raise

    def check(self, result: Result) -> Checked:
        """Evaluate the policy of a search on the surrogate, once, with the real oracle."""
        if not isinstance(result, Result) or result.rules != self.original.rulebook.names:
            raise InputError(f"result must be a Result of this surrogate's problem, got {result!r}")
        return self._checked(result)

    def _checked(self, result: Result) -> Checked:
        if not result.feasible:
            return Checked(result, result.risks, result.excess)
        policy = self.original.space.flatten("policy", result.policy)
        risks = self.original.risks(policy[None])[0].astype(float)
        misses, own = np.abs(risks - result.risks), [x.error for x in self.original.rulebook]
        rounding = ROUNDING_ULPS * np.finfo(self.problem.space.dtype).eps
        allowed = self.errors + rounding * np.abs(risks)
        for level in np.flatnonzero(~(misses <= allowed))[:1].tolist():
            evidence = result.evidence[:level] + ("refuted",) * (len(risks) - level)
            result = dataclasses.replace(result, evidence=evidence)
            advice = "Fit again with more evaluations, or in a smaller box"
            if self.is_exhaustive:
                advice = "It was fitted to this policy, whose risk is not finite or has changed"
            warnings.warn(
                f"the surrogate misses {result.rules[level]!r} by {misses[level]:.4g} at its "
                f"policy, more than its error of {self.errors[level]:.4g}, so its certificate is "
                f"refuted. {advice}",
                RuntimeWarning,
                stacklevel=3,
            )
        excess = np.maximum(risks + own - result.thresholds, 0)
        return Checked(result, risks, excess)

    def table(self) -> tuple[list[str], list[list[str]]]:
        typical = np.sqrt((self.misses**2).mean(axis=0))
        columns = typical, np.abs(self.misses).max(axis=0), self.errors
        rows = zip(self.problem.rulebook, *columns, strict=True)
        header = ["rule", "threshold", "root mean square miss", "largest miss", "error"]
        return header, [[rule.name, *map(number, (rule.threshold, *x))] for rule, *x in rows]

    def notes(self) -> list[str]:
        if self.is_exhaustive:
            return [f"Measured on every feasible policy with finite risks: {len(self.misses):,}."]
        return [
            f"Measured on {len(self.misses):,} held-out policies, of "
            f"{len(self.evaluated.policies):,} evaluated. Others may be missed by more."
        ]
