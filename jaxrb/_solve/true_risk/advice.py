"""What the draws leave open of the first rule that is not satisfied, and what would close it."""

import math

from jaxrb._common.tables import number
from jaxrb._results.stopping import StopReason
from jaxrb._solve.true_risk.findings import Findings
from jaxrb._solve.true_risk.plan import MOST_TESTED


def advice(findings: Findings, reason: StopReason) -> str | None:
    plan, level, best = findings.plan, findings.level, findings.sampling.best
    if best is None or level == len(best.limits):
        return None
    if math.isnan(best.estimates[level]):
        return f"the simulator gives NaN for this policy in some of {best.draws:,} fresh draws."
    if findings.needed_growth == math.inf:
        return (
            "no draw has reached its tail: it is zero in all of them, for every policy tried, so "
            "nothing tells how large a rare violation is. Give the rule a maximum."
        )
    estimand = plan.estimands[level]
    if (
        estimand
        and not estimand.is_quantile
        and best.in_sample[level] == plan.thresholds[level] == 0
    ):
        return (
            "no number of draws can show that the risk of a violation which may happen is 0. "
            "Give the rule a threshold above that."
        )
    return _draws_needed(findings) if reason is StopReason.DRAWS else None


def _draws_needed(findings: Findings) -> str:
    plan, best, growth = findings.plan, findings.sampling.best, max(findings.needed_growth, 2)
    assert best is not None
    if findings.upper(findings.level) == math.inf:
        goal, is_for_test = "reach its tail", True
    elif findings.is_undecided:
        goal, is_for_test = "tell whether it is satisfied", True
    elif plan.options.tolerance:
        goal, is_for_test = "bring its gap within the tolerance", False
    else:
        goal, is_for_test = "halve the part of its gap that is sampling error", False
    if plan.available < math.inf:
        enough = _roughly(growth * plan.available)
        return f"the record of {plan.available:,} draws is too short: about {enough} would {goal}."
    if is_for_test:
        needed, limit = growth * best.draws, f"a test takes at most {MOST_TESTED:,}"
    else:
        needed = growth * findings.sampling.chosen_on
        limit = f"a search takes at most {plan.most_draws:,}"
    return f"about {_roughly(needed)} draws would {goal}, and {limit}."


def _roughly(count: float) -> str:
    return f"{float(number(count, round_up=True, digits=2)):,.0f}"
