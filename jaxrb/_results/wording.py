"""A result in words: its verdict, its table and its notes."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrb._common.tables import excess_and_gap, number, weakest
from jaxrb._results.stopping import StopReason

if TYPE_CHECKING:
    from jaxrb._results.result import Result

# For each kind of evidence, how a verdict begins: on one premise, or on several.
_BASES = {
    "proved": "Proved",
    "statistical": "",
    "given": "If the given {1} hold",
    "estimated": "Going by estimated {1}",
    "refuted": "Not to be trusted, as a {0} is refuted",
}


def verdict(result: "Result") -> str:
    where = "" if result.snapshot.region is None else " in the given cover"
    if result.stop_reason is StopReason.INFEASIBLE:
        return f"No policy{where} is feasible."
    if not result.feasible:
        return f"No feasible policy was found{where}."
    if result.noisy:
        return f"Not to be trusted: {noise_note(result.noisy)}."
    if result.draws is not None and np.isnan(result.risks).all():
        return "This policy has not been tested yet, so nothing is known of its true risks."
    count = result.scenario_count
    scope = f" on these {count:,} scenarios" if count and count > 1 else " on this scenario"
    return f"{_claim(result, where)}{scope * bool(count)}."


def noise_note(rules: tuple[str, ...]) -> str:
    return (
        f"the function is noisy, and gave one policy two risks for {', '.join(map(repr, rules))}. "
        "Have it return a violation for each seed, and pass stochastic=True to from_oracle"
    )


def _claim(result: "Result", where: str) -> str:
    if not result.excess.any():
        if (evidence := weakest(result.evidence)) == "proved":
            return "All rules are satisfied: this policy is optimal"
        basis = _with_confidence(result, _BASES[evidence].format("stated error", "errors"))
        return f"{basis}: all rules are satisfied"
    level = int(np.argmax(result.excess > 0))
    name = repr(result.rules[level])
    excess = result.excess[level]
    least = result.lower_bounds[level]
    # Without a threshold, a rule may well be a plain cost, which nobody expects to vanish.
    is_cost = result.thresholds[level] == 0
    if least <= 0:
        if excess <= 2 * result.errors[level]:
            return f"Rule {name} is within its error of the threshold, so it may not hold"
        if result.draws is not None and is_cost and excess < np.inf:
            basis = _basis(result, level)
            higher = "the higher rules are satisfied and " * bool(level)
            most = number(excess, round_up=True)
            return (
                f"{basis}: {higher}{name} is at most {most}. It is still open how far it can fall"
            )
        if is_cost and result.draws is None:
            found = f"The least value found for {name} is {number(excess)}"
            return f"{found}, and it is still open how far it can fall"
        if result.draws is not None:
            return (
                f"Rule {name} is not shown to be satisfied, and it is still open whether it can be"
            )
        return f"Rule {name} is not satisfied, and it is still open whether it can be"
    is_below = result.unranked is not None and result.rules[level] not in result.unranked
    earlier = "the higher rules" if is_below else "the rules before it"
    if is_cost:
        among = f", among the policies{where} that satisfy {earlier}," if level else where
        ends = number(least, round_down=True), number(excess, round_up=True)
        span = ends[0] if ends[0] == ends[1] else "between {} and {}".format(*ends)
        return f"{_basis(result, level)}: the least value of {name}{among} is {span}"
    rivals = f"policy{where}" + f" that satisfies {earlier}" * (level > 0)
    gap, none = excess_and_gap(excess, result.gaps[level])[1], "none there" if where else "none"
    claim = f"no {rivals} satisfies {name}, and {none} is more than {gap} better at it"
    return f"{_basis(result, level)}: {claim}"


def _basis(result: "Result", level: int) -> str:
    has_constants = not np.isnan(result.lipschitz[: level + 1]).all()
    has_errors = result.errors[: level + 1].any() or not has_constants
    premises = [("given Lipschitz constant", "Lipschitz constants")] * has_constants
    one, several = zip(*premises + [("stated error", "errors")] * bool(has_errors), strict=True)
    basis = _BASES[result.evidence[level]].format(" or ".join(one), " and ".join(several))
    return _with_confidence(result, basis)


def _with_confidence(result: "Result", basis: str) -> str:
    if result.draws is None or result.confidence is None:
        return basis
    own = f"ith {100 * result.confidence:.10g}% confidence, by the true risks"
    return f"{basis}, and w{own}" if basis else f"W{own}"


def table(result: "Result") -> tuple[list[str], list[list[str]]]:
    if result.methods is not None:
        header = ["rule", "estimated risk", "threshold", "excess at most", "gap", "gap rests on"]
        rows = [[*_row(result, level), method] for level, method in enumerate(result.methods)]
        return [*header, "method"], rows
    risk = "risk" if result.confidence is None else f"risk ({result.confidence:.4g} bound)"
    header = ["rule", risk, "threshold", "excess", "gap", "gap rests on"]
    return header, [_row(result, level) for level in range(len(result.rules))]


def _row(result: "Result", level: int) -> list[str]:
    excess, gap = excess_and_gap(result.excess[level], result.gaps[level])
    if result.draws is not None:
        excess, gap = (number(x[level], round_up=True) for x in (result.excess, result.gaps))
    risk = number(result.risks[level])
    if error := result.errors[level]:
        risk += f" ± {number(error, round_up=True)}"
    basis = result.evidence[level]
    if result.stop_reason is StopReason.INFEASIBLE:
        basis = "-"
    elif result.excess[level] > 0 and result.lower_bounds[level] <= 0 and basis != "refuted":
        basis = "no bound"
    return [result.rules[level], risk, number(result.thresholds[level]), excess, gap, basis]


def notes(result: "Result") -> list[str]:
    found = [result.verdict, *map(str, result.contradictions)]
    found += [
        f"The constant {x.constant:g} of {x.rule!r} is refuted: the slope is "
        f"{x.slope:.6g} between {x.first} and {x.second}."
        for x in result.refutations
    ]
    found += [*map(str, result.trade_offs)]
    found += [
        f"{result.rules[level]!r} has a slack of {result.slack[level]:g}, which its gap may "
        f"include. The gaps below it are to all policies with an excess of at most "
        f"{result.upper_bounds[level]:.6g} there."
        for level in np.flatnonzero(result.slack[:-1]).tolist()
        if 0 < result.upper_bounds[level] < np.inf and result.draws is None
    ]
    excess = dict(zip(result.rules, result.excess, strict=True))
    found += [
        f"{name!r} comes after a rule that does not outrank it, only because it is listed later. "
        "Another order may give another policy."
        for name in result.unranked or ()
        if 0 < excess[name] < np.inf
    ][:1]
    if result.errors.any() and result.excess.any() and result.feasible:
        found.append(
            "Excesses and gaps are of the true risks. No search or tolerance can take away "
            "the part of a gap that the errors cause."
        )
    if result.draws is not None and result.feasible and np.count_nonzero(result.excess) > 1:
        found.append("Below the first rule that is not satisfied, no lower bound is claimed.")
    if result.stop_reason is not StopReason.SATISFIED:
        found += [f"{name}: {obstacle}" for name, obstacle in result.obstacles.items()]
        found.append(str(result.stop_reason))
    if result.stop_reason is StopReason.NO_FEASIBLE_POLICY and result.used_up_budget:
        found.append("The budget ran out, so a larger one may find such a policy.")
    return [*found, _work(result)]


def _work(result: "Result") -> str:
    counts = {
        "evaluation": result.evaluations,
        "gradient": result.gradient_evaluations,
        "enclosure": result.enclosures,
        "draw": result.draws or 0,
    }
    work = ", ".join(f"{n:,} {name}{'s' * (n > 1)}" for name, n in counts.items() if n)
    return (
        f"{work or 'No evaluations'} in {result.seconds:.3g} s "
        f"(oracle {result.oracle_seconds:.3g} s, search {result.search_seconds:.3g} s), "
        f"plus {result.compile_seconds:.3g} s of compilation."
    )
