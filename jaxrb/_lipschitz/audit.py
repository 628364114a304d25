"""The Lipschitz audit: several lower bounds of each rule's constant, side by side."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxrb._common import checks, labels
from jaxrb._common.checks import InputError
from jaxrb._common.tables import RuleTable, number
from jaxrb._common.types import Policy
from jaxrb._lipschitz import climbing, slopes, zooming
from jaxrb._lipschitz.constants import INFLATION
from jaxrb._problem.problem import Problem

# A constant counts as exceeded only by more than the rounding of a gradient.
TOLERANCE = 1e-4


@dataclass(frozen=True)
class RuleAudit:
    """Lower bounds of one rule's constant. Those that need gradients are NaN for a black box.

    Attributes:
        sampled: the paper's figure: the steepest scenario between random pairs, not inflated.
        by_pairs: that figure after 1, 2, ... pairs.
        scenario_gradient, risk_gradient: the largest gradient norm at random policies, of a single
            scenario's violation and of the risk.
        gradient: the largest norm of either kind that was found, climbing included.
        witness: the policy where it occurs; without gradients, where `close_pairs` does.
        climbed_risk_gradient: the largest norm found of the risk's own gradient.
        close_pairs: the steepest slope of the risk between ever closer policies.
        per_coordinate: the largest partial derivatives of the risk.
        in_use: the rule's own constant if `given`, else the estimate that `solve` starts with.
        jump: slopes kept growing as pairs got closer, so there may be no constant at all.
    """

    sampled: float
    by_pairs: np.ndarray
    scenario_gradient: float
    risk_gradient: float
    gradient: float
    witness: Policy
    climbed_risk_gradient: float
    close_pairs: float
    per_coordinate: np.ndarray
    in_use: float
    given: bool
    jump: bool

    @property
    def verdict(self) -> str:
        """One of "jump", "too small", "zero" and "not refuted", judged on the risk."""
        if self.jump:
            return "jump"
        if np.fmax(self.climbed_risk_gradient, self.close_pairs) > self.in_use * (1 + TOLERANCE):
            return "too small"
        return "zero" if np.fmax(self.gradient, self.sampled) == 0 else "not refuted"


_ADVICE = {
    "jump": "slopes grow as pairs get closer; no Lipschitz bound of it can be trusted",
    "too small": "its risk is steeper than the constant in use; certificates from it may be wrong",
    "zero": "it was flat wherever it was tried; it may still be steep somewhere small",
}


class Audit(RuleTable[RuleAudit]):
    """A `RuleAudit` for each rule's name."""

    def header(self) -> list[str]:
        return [
            "rule",
            "pairs",
            "scenario grad",
            "risk grad",
            "risk climbed",
            "largest",
            "in use",
            "verdict",
        ]

    def cells(self, rule: RuleAudit) -> list[str]:
        climbed = np.fmax(rule.climbed_risk_gradient, rule.close_pairs)
        found = rule.sampled, rule.scenario_gradient, rule.risk_gradient, climbed, rule.gradient
        in_use = f"{number(rule.in_use)} ({'given' if rule.given else 'estimated'})"
        return [*map(number, found), in_use, rule.verdict]

    def notes(self) -> list[str]:
        notes = [
            "All of these are lower bounds: they can refute a constant, but never confirm one.",
            "The constant in use has to hold for the risk; single scenarios may be steeper.",
        ]
        for name, rule in self.items():
            if rule.verdict in _ADVICE:
                notes.append(f"{name}: {_ADVICE[rule.verdict]}.")
            if rule.verdict != "zero":
                witness = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(rule.witness)])
                notes.append(f"{name} is steepest at {_listed(witness)}.")
            if rule.gradient > 0:
                notes.append(f"{name} per coordinate: {_listed(rule.per_coordinate)}.")
        return notes


def _listed(values: np.ndarray) -> str:
    return f"({', '.join(map(number, values[:12]))}{', ...' if len(values) > 12 else ''})"


def audit_lipschitz(
    problem: Problem,
    *,
    pairs: int = slopes.PAIRS,
    points: int = 1000,
    scenarios: int | None = None,
    seed: int = 0,
) -> Audit:
    """Measure how steep each rule is, over the whole box.

    Args:
        pairs: random pairs of policies, for the paper's estimate.
        points: random policies at which gradients are taken.
        scenarios: use only the first so many.

    >>> import jaxrb as rb
    >>> problem = rb.Problem(lambda x, _: x[0] ** 2, rb.Rulebook([rb.Rule("size", lipschitz=1.0)]),
    ...                      lower=[0.0], upper=[3.0])
    >>> audit = rb.audit_lipschitz(problem)["size"]
    >>> audit.gradient, audit.witness.tolist(), audit.verdict
    (6.0, [3.0], 'too small')
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {problem!r}")
    pairs = checks.whole_number("pairs", pairs, minimum=1, maximum=10**7)
    points = checks.whole_number("points", points, minimum=1, maximum=10**7)
    rng = np.random.default_rng(checks.whole_number("seed", seed))
    if scenarios is not None:
        model = problem.simulator("choosing scenarios").traced
        count = checks.whole_number("scenarios", scenarios, minimum=1, maximum=model.scenario_count)
        first, weights = jax.tree.map(
            lambda x: x.iloc[:count] if labels.is_pandas(x) else x[:count],
            (problem.scenarios, problem.probabilities),
        )
        problem = problem.replace(scenarios=first, probabilities=weights)
    space, oracle = problem.space, problem.oracle.white_box
    # Drawn pair by pair, so that a larger number of pairs extends a smaller one.
    ends = space.sample(2 * pairs, rng.spawn(1)[0])
    by_pairs = np.maximum.accumulate(slopes.sampled_slopes(problem.oracle, ends[::2], ends[1::2]))
    zoom, record = zooming.zoom(problem, rng), climbing.Record(problem)
    smooth = oracle is not None and not oracle.no_gradient
    at_random = np.zeros((2, len(problem.rulebook)))
    if smooth:
        probes = np.concatenate([space.sample_with_faces(points, rng), zoom.points])
        norms = record.measure(probes)
        at_random = norms[:points].max(axis=0)
        climbing.climb(record, probes, norms, rng)
    estimates = INFLATION * by_pairs[-1]
    if oracle and any(rule.lipschitz is None for rule in problem.rulebook):
        estimates = slopes.estimate_of(problem, with_gradients=True).extend()
    known = 1.0 if smooth else np.nan
    return Audit(
        {
            rule.name: RuleAudit(
                sampled=float(by_pairs[-1, i]),
                by_pairs=by_pairs[:, i].copy(),
                scenario_gradient=known * float(at_random[1, i]),
                risk_gradient=known * float(at_random[0, i]),
                gradient=known * float(record.largest[i]),
                witness=space.as_policy((record if smooth else zoom).witness[i]),
                climbed_risk_gradient=known * float(record.of_risk[i]),
                close_pairs=float(zoom.slope[i]),
                per_coordinate=known * record.per_coordinate[i],
                in_use=float(estimates[i]) if rule.lipschitz is None else rule.lipschitz,
                given=rule.lipschitz is not None,
                jump=bool(zoom.jump[i]),
            )
            for i, rule in enumerate(problem.rulebook)
        }
    )
