"""What is done next: a better policy on more draws, or a higher lower bound."""

import math

import numpy as np

from jaxrb._common.types import PerRule, Point
from jaxrb._problem.batch import Unfinished
from jaxrb._results.result import Result
from jaxrb._results.sampling import StagePlan
from jaxrb._results.stopping import StopReason
from jaxrb._search.budget import Budget
from jaxrb._solve.true_risk.choosing import Chooser, best_of
from jaxrb._solve.true_risk.findings import Findings
from jaxrb._solve.true_risk.improving import Improver
from jaxrb._solve.true_risk.plan import FEW_VARIABLES, MOST_GROWTH, MOST_TESTED, USUAL_GROWTH, Plan
from jaxrb._solve.true_risk.relaxing import Relaxer
from jaxrb._solve.true_risk.stage import Stage
from jaxrb._solve.true_risk.testing import Tester

# Boxes need this share of a gap in order to close it.
BOXES_SHARE = 0.1
# While the policy can gain from more draws, the boxes get so many times its effort in one turn.
BOXES_TURN, BOXES_TURN_OF_BLACK_BOX = 3.0, 0.5


class Rounds:
    """Its steps return why the search ends, or None if it goes on."""

    def __init__(self, plan: Plan, resume: Result | None) -> None:
        self.plan, self.findings, self.tester = plan, Findings(plan, resume), Tester(plan)
        self.chooser = Chooser(plan, self.tester, self.findings)
        self.improver = Improver(self.findings, self.chooser)
        self.relaxer = Relaxer(plan, self.chooser)
        if resume and (own := self.findings.sampling.stage):
            stage = self._new_stage(own)
            stage.resume(self.findings.upper(own.level), resume)
            self.findings.stage = stage

    def run(self) -> StopReason:
        findings = self.findings
        try:
            self.improver.finish_test()
            is_open = findings.level < len(self.plan.thresholds)
            if is_open and not (findings.sampling.is_explored and findings.sampling.best):
                self.improver.run()
            while not (reason := self._ending() or self._step()):
                self.plan.after_step()
        except Unfinished:
            return StopReason.SECONDS
        return reason

    def _ending(self) -> StopReason | None:
        plan, findings, best = self.plan, self.findings, self.findings.sampling.best
        if findings.level == len(plan.thresholds):
            return StopReason.SATISFIED
        if best is None and findings.stage and findings.stage.state.covers.is_empty:
            return StopReason.INFEASIBLE
        gap, tolerance = findings.upper(findings.level) - findings.lower, plan.options.tolerance
        is_closed = tolerance is not None and gap <= tolerance + findings.fixed_gap
        if is_closed and not findings.is_undecided:
            return StopReason.TOLERANCE
        if name := plan.left().used_up():
            return StopReason[name.upper()] if best else StopReason.NO_FEASIBLE_POLICY
        return None

    def _step(self) -> StopReason | None:
        plan, findings, best = self.plan, self.findings, self.findings.sampling.best
        stage, growth = findings.current_stage, findings.needed_growth
        if best is not None and (findings.is_undecided or growth == math.inf):
            if growth * best.draws > MOST_GROWTH * MOST_TESTED:
                return StopReason.DRAWS
            if self.improver.grow(growth):
                return None
            if best.estimates[findings.level] < plan.thresholds[findings.level]:
                return self._why_no_more()
        if plan.options.bounds != "none" and not (stage and stage.dead_end):
            return self._work_on(stage) if stage else self._begin_stage(plan.first_size)
        if findings.has_wide_margins and self.improver.grow(USUAL_GROWTH):
            return None
        if best is None:
            return StopReason.NO_FEASIBLE_POLICY
        return stage.dead_end if stage and stage.dead_end else StopReason.CONVERGED

    def _work_on(self, stage: Stage) -> StopReason | None:
        plan, findings = self.plan, self.findings
        if findings.sampling.best is None and stage.leader is not None:
            self.improver.run()
            if findings.sampling.best is not None:
                return None
        larger = self._stage_size(findings.sampling.chosen_on)
        if larger > stage.own.draws and stage.open_gap <= findings.sampling_gap:
            return self._begin_stage(larger)
        if self._bound(stage, self._stage_tolerance(stage)) or self._ending():
            return None
        if findings.sampling.best is None:
            return StopReason.NO_FEASIBLE_POLICY
        if larger > stage.own.draws:
            return self._begin_stage(larger)
        if self.improver.grow(growth := findings.needed_growth):
            return None
        if findings.sampling.used == plan.available and stage.own.draws < plan.stage_sizes[-1]:
            return self._begin_stage(stage.own.draws * np.clip(growth, 2, MOST_GROWTH))
        if self._bound(stage, BOXES_SHARE * findings.sampling_gap):
            return None
        return self._why_no_more()

    def _stage_tolerance(self, stage: Stage) -> float:
        gap, tolerance = self.findings.sampling_gap, self.plan.options.tolerance or 0.0
        room = tolerance + self.findings.fixed_gap - gap
        if tolerance and room > BOXES_SHARE * tolerance:
            return room
        # Boxes that are split on few draws spare the next stage, unless a band makes them many.
        prepares = self.plan.problem.space.size > FEW_VARIABLES and not stage.is_banded
        return gap / 4 if prepares else gap / 2

    def _bound(self, stage: Stage, tolerance: float) -> bool:
        """Work on the stage's own gap for a turn. False if there is nothing to gain."""
        plan, improver, budget = self.plan, self.improver, self.plan.left()
        if stage.open_gap <= tolerance:
            return False
        is_turn = self.findings.has_wide_margins and improver.possible_growth(USUAL_GROWTH) > 1
        if is_turn:
            share = BOXES_TURN if plan.problem.oracle.is_cheap else BOXES_TURN_OF_BLACK_BOX
            kind = "seconds" if plan.meter.timed else "evaluations"
            turn = Budget().amounts()._replace(**{kind: share * getattr(improver.effort, kind)})
            budget = budget.within(turn)
        before = plan.meter.spent()
        # A little less, so that rounding cannot leave the whole gap open.
        ending = stage.run(0.99 * tolerance, budget)
        has_worked = plan.meter.spent()[:2] != before[:2]
        if is_turn and ending in (StopReason.LEVEL_BUDGET, StopReason.STALLED):
            return bool(self._ending()) or improver.grow(USUAL_GROWTH) or has_worked
        if ending in (StopReason.STALLED, StopReason.MEMORY):
            stage.dead_end = ending
            return True
        return has_worked and ending is not StopReason.RESOLUTION

    def _stage_size(self, wanted: float) -> int:
        """A stage may find the next policy, so it must not see the draws of a later test."""
        sizes = [size for size in self.plan.stage_sizes if size <= self.findings.sampling.used]
        return min(self.plan.stage_size(wanted), max(sizes, default=0))

    def _begin_stage(self, wanted: float) -> StopReason | None:
        plan, findings, level = self.plan, self.findings, self.findings.level
        if not (size := self._stage_size(wanted)):
            return self._why_no_more()
        starts = findings.policies or [plan.problem.space.lower / 2 + plan.problem.space.upper / 2]
        stage = self._new_stage(self.relaxer.plan_stage(level, size, starts[0]))
        stage.begin(findings.upper(level), findings.current_stage)
        limits = stage.evaluate(starts[: int(np.clip(plan.left().evaluations, 1, len(starts)))])
        is_open = findings.sampling.best and stage.least > plan.thresholds[level]
        if is_open and not plan.left().used_up():
            stage.evaluate([self._bolder_policy(starts[0], limits)])
        if len(stage.watch.contradictions) == len(findings.contradictions):
            findings.move_to(stage)
        return None

    def _bolder_policy(self, policy: Point, limits: PerRule) -> Point:
        """The boxes are slow to find the policy that the limits favour, and local search is not."""
        sample = self.chooser.sample(self.findings.sampling.chosen_on)
        (risks,), _ = sample.oracle.evaluate(policy[None])
        aims = np.nan_to_num(self.plan.thresholds + risks - limits).clip(-1e30, 1e30)
        found = best_of(self.chooser.polish(sample, aims, [policy]))
        return policy if found is None else found

    def _new_stage(self, own: StagePlan) -> Stage:
        findings, relaxed = self.findings, self.relaxer.relaxed(own)
        return Stage(self.plan, own, relaxed, findings.constants, findings.contradictions)

    def _why_no_more(self) -> StopReason:
        plan, sampling = self.plan, self.findings.sampling
        has_draws = sampling.used < plan.available and sampling.chosen_on < plan.most_draws
        if not has_draws or min(plan.limit) == math.inf:
            return StopReason.DRAWS
        if plan.meter.timed:
            return StopReason.SECONDS
        is_limited = plan.limit.evaluations < math.inf
        return StopReason.EVALUATIONS if is_limited else StopReason.ITERATIONS
