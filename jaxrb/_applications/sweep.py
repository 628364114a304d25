"""`sweep_threshold`: what a rule costs the rules below it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxrb import InputError, Problem, Result, Rulebook, StopReason, solve
from jaxrb._common import checks
from jaxrb._common.tables import Report, excess_and_gap, number, weakest


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Report):
    """A result for each threshold of one rule, the tightest first.

    Where `is_exact`, a rule's least possible excess lies between `lower_bounds` and `excess`. It
    cannot rise with the threshold, so up to the next threshold it stays between this `excess` and
    the next of the `lower_bounds`.
    """

    rulebook: Rulebook
    rule: str
    results: tuple[Result, ...]

    @property
    def thresholds(self) -> Float[np.ndarray, " thresholds"]:
        return self._stacked("thresholds")[:, self.rulebook.names.index(self.rule)]

    @property
    def lower_rules(self) -> tuple[str, ...]:
        return self.rulebook.names[self.rulebook.names.index(self.rule) + 1 :]

    @property
    def excess(self) -> Float[np.ndarray, "thresholds rules"]:
        return self._stacked("excess")

    @property
    def lower_bounds(self) -> Float[np.ndarray, "thresholds rules"]:
        return self._stacked("lower_bounds")

    @property
    def gains(self) -> Float[np.ndarray, "thresholds rules"]:
        """By how much the excess is below that at the tightest threshold."""
        with np.errstate(invalid="ignore"):
            return self.excess[:1] - self.excess

    @property
    def is_exact(self) -> Bool[np.ndarray, "thresholds rules"]:
        """Whether all earlier rules are satisfied. If not, bounds are those of a wider domain."""
        unsatisfied = self.excess > 0
        return (np.cumsum(unsatisfied, axis=1) == unsatisfied) & np.isfinite(self.excess)

    @property
    def evidence(self) -> str:
        """The weakest that any bound of a lower rule rests on."""
        found = (x for result in self.results for x in result.evidence[-len(self.lower_rules) :])
        return weakest(found)

    def _stacked(self, field: str) -> Float[np.ndarray, "thresholds rules"]:
        return np.array([getattr(x, field) for x in self.results]).reshape(-1, len(self.rulebook))

    def table(self) -> tuple[list[str], list[list[str]]]:
        names = self.rule, *self.lower_rules
        rows = []
        for threshold, result, exact in zip(
            self.thresholds, self.results, self.is_exact, strict=True
        ):
            cells = [
                "{} (gap {})".format(*excess_and_gap(excess, gap)) + " *" * (not is_exact)
                if excess
                else "0"
                for excess, gap, is_exact in zip(result.excess, result.gaps, exact, strict=True)
            ]
            rows.append([number(threshold), *cells[-len(names) :]])
        return [f"threshold of {self.rule}", *(f"excess of {name}" for name in names)], rows

    def notes(self) -> list[str]:
        notes = [f"The gaps of the later rules rest on: {self.evidence}."]
        if (~self.is_exact & (self.excess > 0))[:, -1 - len(self.lower_rules) :].any():
            notes.append(
                "* An earlier rule is not satisfied, so the exact optimum may be worse here."
            )
        return notes


def sweep_threshold(
    problem: Problem, rule: str, thresholds: Iterable[float], **options: Any
) -> Sweep:
    """Solve for each threshold of a rule, each time from the policy of the next tighter one.

    `options` go to every `solve`, so a budget is for each threshold. Ctrl-C returns the sweep so
    far, and any other exception has it as its `sweep` attribute.

    >>> import jaxrb as rb
    >>> rulebook = rb.Rulebook([rb.Rule("danger"), rb.Rule("delay")])
    >>> problem = rb.Problem(lambda x, _: [x[0], 3 - 2 * x[0]], rulebook, lower=[0], upper=[1])
    >>> rb.sweep_threshold(problem, "danger", [0.2, 0.7], tolerance=1e-3).gains.round(2).tolist()
    [[0.0, 0.0], [0.0, 1.0]]
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {problem!r}")
    if checks.one_of("rule", rule, problem.rulebook.names) == problem.rulebook.names[-1]:
        raise InputError(f"rule {rule!r} is the lowest, so no other gains from its threshold")
    values = {
        checks.finite_number("a threshold", x) for x in checks.as_tuple("thresholds", thresholds)
    }
    if not values:
        raise InputError("thresholds must hold at least one number")
    for name in sorted(options.keys() & {"resume", "checkpoint"}):
        raise InputError(f"{name} is for one search, and a sweep has one for each threshold")
    results: list[Result] = []
    step = problem
    try:
        for threshold in sorted(values):
            rulebook = problem.listed_rulebook.with_rule(rule, threshold=threshold)
            step = step.replace(rulebook=rulebook, initial=results[-1].policy if results else None)
            results.append(solve(step, **options))
            if results[-1].stop_reason is StopReason.INTERRUPTED:
                break
    except KeyboardInterrupt:
        pass
    except Exception as error:
        error.sweep = Sweep(problem.rulebook, rule, tuple(results))  # type: ignore[attr-defined]
        raise
    return Sweep(problem.rulebook, rule, tuple(results))
