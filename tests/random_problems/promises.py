"""Each promise of docs/certificates.md, held against the brute force. It uses no jaxrb."""

from typing import Any, NamedTuple

import numpy as np

from tests.random_problems import truth

TIE_ULPS = 1024
# So many policies of the last domain are looked for in the cover.
SOUGHT = 100


class Statement(NamedTuple):
    """A result, and how it came about."""

    result: Any
    policy: np.ndarray | None
    options: dict
    earlier: tuple[dict, ...]
    """The options of the searches that it continues."""


class Judge:
    """`false` has pairs of a promise and how it is broken. `teeth` names the checks that could
    have failed."""

    def __init__(self, case, rivals):
        self.case, self.rivals, self.false, self.teeth = case, rivals, [], set()

    def require(self, holds, promise, *details):
        if not np.all(holds):
            self.false.append((promise, ", ".join(map(str, details))))

    def judge(self, statement):
        result, names = statement.result, tuple(self.case.names)
        self.require(result.rules == names, "the order of the rules", result.rules, names)
        self.require(not result.contradictions, "no contradiction", *result.contradictions)
        self.require(not result.refutations, "true constants stand", *result.refutations)
        if statement.policy is None:
            self._without_policy(result)
        else:
            self._policy(result, statement.policy)
            self._ties(statement)
            self._stop_reason(statement)
            self._trade_offs(result)
        self._advice(statement)
        self._start(statement)
        self._evidence(result)
        self._lower_bounds(result)
        self._cover(result, statement.policy)

    def _without_policy(self, result):
        reason = result.stop_reason.name
        self.require(np.isinf(result.gaps), "no policy, no finite gap", result.gaps)
        self.require(reason not in ("SATISFIED", "TOLERANCE"), "success needs a policy", reason)
        feasible = self.rivals.values.policies
        if reason == "INFEASIBLE":
            self.teeth.add("INFEASIBLE")
            self.require(not len(feasible), "INFEASIBLE", feasible[:1])
        elif len(feasible) and reason != "RUNNING":
            self.teeth.add("a feasible policy was missed")

    def _policy(self, result, policy):
        case = self.case
        self.require(policy == case.nearest(policy), "the policy is in the box, and whole", policy)
        self.require(truth.is_inside(policy[None], *case.region), "it is in the region", policy)
        _, risks, blurs, _, may_be_feasible = (x[0] for x in truth.values_of(case, policy[None]))
        self.require(may_be_feasible, "it is feasible", policy)
        self.require(abs(result.risks - risks) <= blurs, "the risks", result.risks, risks, policy)
        excess, dust = (
            np.maximum(result.risks + case.errors - case.thresholds, 0),
            self._dust(result),
        )
        self.require(abs(result.excess - excess) <= dust, "the excess", result.excess, excess)
        self.require(excess <= result.upper_bounds + dust, "it is in all domains", excess)
        gaps = excess - result.lower_bounds
        self.require(abs(result.gaps - gaps) <= dust + 1e-15 * abs(gaps), "the gaps", result.gaps)
        self.require(result.gaps >= 0, "no gap is negative", result.gaps)

    def _dust(self, result):
        """The rounding of sums of a risk, a threshold and an error, which are made in float64."""
        return 1e-15 * (
            np.nan_to_num(abs(result.risks)) + abs(self.case.thresholds) + self.case.errors
        )

    def _allowed_above_least(self, statement):
        """How far an upper bound may be above the least excess found."""
        result, searches = statement.result, (*statement.earlier, statement.options)
        tolerance = max(options.get("tolerance", 0) for options in searches)
        rounding = TIE_ULPS * self.case.numbers["eps"] * (abs(result.risks) + self.case.slack)
        allowed = self.case.slack + np.maximum(rounding, tolerance)
        return np.append(allowed[:-1], 0) + self._dust(result)

    def _ties(self, statement):
        result = statement.result
        above, allowed = result.upper_bounds - result.excess, self._allowed_above_least(statement)
        self.require(above[-1] <= allowed[-1], "no slack on the last rule", above)
        # The paper's methods never go back to a level, and the others only after the step.
        goes_back = statement.options["method"] in ("default", "cover")
        if goes_back and result.stop_reason.name not in ("RUNNING", "INTERRUPTED", "ORACLE_FAILED"):
            self.require(above <= allowed, "a tie or the slack at most", above, allowed)
            self.require(above[result.excess == 0] == 0, "satisfied stays satisfied", above)
            if (self.case.slack * above)[:-1].any():
                self.teeth.add("slack widened a domain")

    def _stop_reason(self, statement):
        case, result, reason = self.case, statement.result, statement.result.stop_reason.name
        self.require(reason not in ("INFEASIBLE", "NO_FEASIBLE_POLICY"), "it has a policy", reason)
        if reason == "SATISFIED":
            self.teeth.add(reason)
            self.require(result.excess == 0, reason, result.excess)
        if reason == "TOLERANCE":
            self.teeth.add(reason)
            allowed = statement.options.get("tolerance", 0) + 2 * case.errors + self._dust(result)
            allowed[:-1] += case.slack[:-1]
            # What the errors of higher rules are worth comes on top.
            is_exact = np.cumsum(case.errors) == case.errors
            self.require((result.gaps <= allowed)[is_exact], reason, result.gaps, allowed)

    def _advice(self, statement):
        """Only a limit that was set, and was reached, is to be raised."""
        result, options = statement.result, statement.options
        reason, by_the_paper = (
            result.stop_reason.name,
            options["method"] not in ("default", "cover"),
        )
        if reason == "LEVEL_BUDGET":
            self.require("per_level" in options or by_the_paper, "per_level was set")
        if reason in ("EVALUATIONS", "ITERATIONS"):
            work = {"EVALUATIONS": max(result.evaluations, result.enclosures) + 1}
            used = work.get(reason, result.iterations)
            self.require(used >= options[reason.lower()], "the budget ran out", reason, used)
            self.require(result.used_up_budget, "the budget ran out", reason)

    def _trade_offs(self, result):
        case = self.case
        for found in result.trade_offs:
            self.teeth.add("a sliver costs dearly")
            first, second = map(case.names.index, (found.rule, found.later_rule))
            _, risks, blurs, _, is_feasible = (
                x[0] for x in truth.values_of(case, found.policy[None])
            )
            most = result.upper_bounds.copy()
            most[first], most[second] = result.excess[first] + found.sliver, found.excess
            excess = risks - blurs + case.errors - case.thresholds - self._dust(result)
            is_shown = is_feasible and (excess <= most)[: second + 1].all()
            self.require(is_shown, "a slack buys what it says", found, excess)

    def _start(self, statement):
        """It is always evaluated, so the least excess found is at most its own."""
        case, result = self.case, statement.result
        if case.start is None or result.stop_reason.name in ("INTERRUPTED", "ORACLE_FAILED"):
            return
        start = truth.values_of(case, case.nearest(case.start[None]))
        # A start that is moved in, or not, may be on either side of a tight constraint.
        if start.worst_constraint[0] < -1e-4 * self._constraint_scale() and case.cover is None:
            self.require(statement.policy is not None, "a feasible start is kept", case.start)
            if statement.policy is not None and "start: just outside" not in case.features:
                most = self.rivals.least_excess(start)[0] + 2 * case.errors
                most += self._allowed_above_least(statement)
                self.require(result.excess[0] <= most[0], "no worse than the start", result.excess)

    def _constraint_scale(self):
        return self.case.numbers.get("constraints", {"scale": 1})["scale"]

    def _evidence(self, result):
        case = self.case
        for level, evidence in enumerate(result.evidence):
            errors = case.errors[: level + 1] if result.excess[level] > 0 else case.errors[level]
            if errors.any():
                allowed = ("estimated",) if case.errors_are_estimated else ("given", "estimated")
                self.require(evidence in allowed, "an error weakens the evidence", result.evidence)
            if case.form.is_black_box and result.lower_bounds[level] > 0:
                # Single policies of whole numbers are bounded by their evaluation.
                is_possible = evidence != "proved" or case.integers.any()
                self.require(is_possible, "a black box has no proofs", result.evidence)

    def _uses_estimates(self, result):
        pairs = zip(self.case.constants, result.lipschitz, strict=True)
        return any(given is None and not np.isnan(used) for given, used in pairs)

    def _lower_bounds(self, result):
        values, well = self.rivals.values, self.case.numbers["centres"][0]
        excess, dust = self.rivals.least_excess(values), self._dust(result)
        for level, (bound, evidence) in enumerate(
            zip(result.lower_bounds, result.evidence, strict=True)
        ):
            rows = np.flatnonzero(self.rivals.may_count(values, result.upper_bounds, level))
            # The errors are true, also where they are called estimated.
            if not len(rows) or (evidence == "estimated" and self._uses_estimates(result)):
                continue
            best = rows[excess[rows, level].argmin()]
            least, policy = excess[best, level], values.policies[best]
            details = f"level {level}", f"{evidence} {bound}", f"but {least} at {policy.tolist()}"
            self.require(least >= bound - dust[level], "the lower bound", *details)
            if bound > 0:
                scale, where = self.case.scales[level], "below " * (level > 0)
                self.teeth.add(
                    f"a positive bound {where}{'the first level' if level else 'on top'}"
                )
                if least - bound < 0.01 * scale:
                    self.teeth.add(f"a rival within 1% of a bound that is {evidence}")
                is_in_well = (abs(policy - well) <= self.case.numbers["widths"][0]).all()
                is_missed = (
                    result.excess[level] - 2 * self.case.errors[level] - least > 0.01 * scale
                )
                if self.case.form.well and is_in_well and is_missed:
                    self.teeth.add(f"the well was missed under a bound that is {evidence}")

    def _cover(self, result, policy):
        if self._uses_estimates(result):
            return
        values, levels = self.rivals.values, len(result.rules)
        rows = np.flatnonzero(self.rivals.may_count(values, result.upper_bounds, levels))
        if len(rows) > SOUGHT:
            best = rows[values.risks[rows].argmin(axis=0)]
            rows = np.append(best, self.rivals.rng.choice(rows, SOUGHT, replace=False))
        sought = (
            values.policies[rows] if policy is None else np.vstack([values.policies[rows], policy])
        )
        lost = sought[~truth.is_inside(sought, *result.cover)]
        self.require(not len(lost), "the cover", f"{len(lost)} lost", lost[:1].tolist())
        if result.cover_fraction < 0.5 and len(rows):
            self.teeth.add("rivals in a cover of less than half the box")
