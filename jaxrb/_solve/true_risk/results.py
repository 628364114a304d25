"""A search for the true risk, from its options to its result."""

import copy
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxrb._common.checks import InputError
from jaxrb._common.progress import Display
from jaxrb._common.tables import weakest
from jaxrb._common.types import Point
from jaxrb._problem.problem import Problem
from jaxrb._results.result import Result
from jaxrb._results.stopping import StopReason
from jaxrb._search.budget import Meter
from jaxrb._search.state import State
from jaxrb._solve import fingerprint, resuming
from jaxrb._solve.options import Options
from jaxrb._solve.reporting import Reporter
from jaxrb._solve.true_risk.advice import advice
from jaxrb._solve.true_risk.choosing import best_of
from jaxrb._solve.true_risk.plan import Plan
from jaxrb._solve.true_risk.rounds import Rounds
from jaxrb.statistics._estimand import Estimand

# A resumed search repeats one policy in so many draws.
REPEATED_DRAWS = 10


class TrueRiskSearch(Reporter):
    def __init__(
        self,
        problem: Problem,
        options: Options,
        meter: Meter,
        display: Display,
        resume: Result | None,
    ) -> None:
        assert problem.distribution is not None and options.confidence is not None
        meter.start_deadline(options.patience)
        super().__init__(problem, options, meter, display, resume)
        self._band = list(resume.snapshot.band) if resume else []
        rng, source = np.random.default_rng(options.seed), problem.distribution
        space, middle = problem.space, problem.space.lower / 2 + problem.space.upper / 2
        start = space.snap(middle if problem.start is None else problem.start)
        if resume is not None:
            fingerprint.require(resume, problem)
            rng.bit_generator.state = resume.snapshot.random_state
        limit = meter.spent().plus(options.budget.amounts())
        with meter.charging("oracle_seconds"):
            variations = source.variations(problem.oracle, start, options.patience)
        pairs = zip(problem.rulebook, variations, strict=True)
        estimands = [Estimand.of(rule, variation, source.is_weighted) for rule, variation in pairs]
        self.plan = Plan(problem, source, estimands, options.confidence, options, meter, rng, limit)
        self.rounds = Rounds(self.plan, resume)
        self.findings = self.rounds.findings
        self._sign(start)
        self._blank = self.plan.new_state(problem, self.plan.thresholds)

    def _sign(self, start: Point) -> None:
        """Refuse a simulator or a sampler that has changed, by repeating some violations."""
        findings, stored = self.findings, self.findings.sampling.signature
        policy = np.array(stored[0]) if stored else start
        now = self.rounds.tester.simulate(policy, range(REPEATED_DRAWS)).violations.astype(float)
        then = np.array(stored[1:]) if stored else now
        size = np.maximum(np.abs(np.nan_to_num(then, posinf=0, neginf=0)).max(axis=0), 1)
        allowed = 1000 * np.finfo(self.problem.space.dtype).eps * size
        for draw, rule in np.argwhere(~np.isclose(now, then, 0, allowed, equal_nan=True))[:1]:
            raise InputError(
                f"cannot resume a different problem; at policy {policy}, "
                f"{self.problem.rulebook.names[rule]!r} was {then[draw, rule]} in draw {draw} "
                f"and is now {now[draw, rule]}"
            )
        used = max(findings.sampling.used, REPEATED_DRAWS)
        signature = [policy.tolist(), *then.tolist()]
        findings.sampling = findings.sampling._replace(signature=signature, used=used)

    def solve(self) -> Result:
        def search(after_step: Callable[[], None]) -> StopReason:
            self.plan.after_step = after_step
            return self.rounds.run()

        return self.run(search)

    @property
    def failure(self) -> str | None:
        states = filter(None, (self.plan.latest, self._state))
        return next(filter(None, (x.evaluator.failure for x in states)), self.rounds.tester.failure)

    @property
    def _state(self) -> State:
        return self.findings.stage.state if self.findings.stage else self._blank

    def _excesses(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower bounds and the upper ones."""
        findings, thresholds = self.findings, self.plan.thresholds
        best = findings.sampling.best
        lower, upper = np.zeros(len(thresholds)), np.full(len(thresholds), np.inf)
        if best is not None:
            upper = np.maximum(best.limits - thresholds, 0)
        if findings.level < len(thresholds):
            lower[findings.level] = findings.lower - thresholds[findings.level]
        return lower, upper

    def status(self) -> tuple[int, float, float, int, int, float]:
        state, level = self._state, min(self.findings.level, len(self.plan.thresholds) - 1)
        boxes, (lower, upper) = state.covers[-1].boxes, self._excesses()
        alive = boxes.alive(state.incumbents.reach[len(state.covers) - 1])
        sizes = state.incumbents.count, int(np.count_nonzero(alive)), boxes.share.sum(where=alive)
        return level, lower[level], upper[level], *sizes

    def record(self) -> None:
        super().record()
        findings, best, level = self.findings, self.findings.sampling.best, int(self.trace[-1][4])
        row = math.nan, math.nan
        if best is not None and best.limits[level] < math.inf:
            threshold, lower, upper = self.plan.thresholds[level], *self.trace[-1][5:7]
            least = (
                max(upper - findings.sampling_gap, lower) if findings.current_stage else math.nan
            )
            row = least, max(best.estimates[level] - threshold, 0)
        self._band.append(row)

    def settle(self, is_cut_short: bool) -> None:
        if stage := self.findings.stage:
            stage.state.certify()
            if is_cut_short:
                stage.bounds.review(final=True)
            stage.state.certify()

    def result(self, reason: StopReason) -> Result:
        findings, space, state = self.findings, self.problem.space, self._state
        sampling, best, (lower, upper) = findings.sampling, findings.sampling.best, self._excesses()
        leader = best_of(self.rounds.chooser.state) if self.rounds.chooser.state else None
        if best is None and leader is not None:
            sampling = sampling._replace(leader=leader.tolist())
        point = best.policy if best else sampling.leader
        is_last = reason is not StopReason.RUNNING
        snapshot = resuming.snapshot_of(state, self.trace, self.facts, is_last)
        snapshot = dataclasses.replace(
            snapshot, sampling=sampling, band=self._band[: len(self.trace)]
        )
        estimands = self.plan.estimands
        return Result(
            policy=None if point is None else space.as_policy(np.array(point, space.dtype)),
            risks=best.estimates - self.plan.errors if best else np.full(len(upper), np.nan),
            excess=upper.copy(),
            lower_bounds=lower,
            upper_bounds=upper,
            gaps=upper - lower,
            evidence=tuple(self._evidence(level, lower) for level in range(len(upper))),
            lipschitz=findings.constants.values.copy(),
            refutations=copy.deepcopy(tuple(findings.constants.refutations.values())),
            contradictions=copy.deepcopy(findings.contradictions),
            obstacles=self._obstacles(reason),
            stop_reason=reason,
            cover_fraction=min(float(state.covers[-1].boxes.share.sum(where=snapshot.alive)), 1.0),
            snapshot=snapshot,
            draws=sampling.used,
            methods=tuple(x.method if x else "exact, the same in every draw" for x in estimands),
            **self.common_fields(),
        )

    def _evidence(self, level: int, lower: np.ndarray) -> str:
        floor, rules = self.findings.floor, self.problem.rulebook.rules
        if not (floor and lower[level] > 0):
            return weakest(["statistical", rules[level].error_evidence])
        return weakest([floor.evidence, *(rule.error_evidence for rule in rules[: level + 1])])

    def _obstacles(self, reason: StopReason) -> dict[str, str]:
        findings, stage = self.findings, self.findings.stage
        stalls = stage.search.selection.stalls if stage and stage.dead_end else {}
        found = stage.bounds.obstacles(stalls) if stage else {}
        if text := advice(findings, reason):
            name = self.problem.rulebook.names[findings.level]
            found[name] = f"{found.get(name, '')} {text}".lstrip()
        return found
