"""One round for the policy: how many draws it gets, choosing on them, and the test."""

import math

import numpy as np

from jaxrb._results.sampling import PendingTest, Tested
from jaxrb._search.budget import Amounts
from jaxrb._search.effort.pace import PATIENCE
from jaxrb._solve.true_risk.choosing import Chooser
from jaxrb._solve.true_risk.findings import Findings
from jaxrb._solve.true_risk.plan import MOST_GROWTH, MOST_TESTED

# The last policy of a record is chosen on at least so many draws, if it has them.
LAST_CHOICE = 4096


class Improver:
    def __init__(self, findings: Findings, chooser: Chooser) -> None:
        self.findings, self.plan = findings, findings.plan
        self.chooser, self.tester = chooser, chooser.tester
        # The work of all rounds, and the seconds of the last without exploring.
        self.effort, self._last_seconds = Amounts(0, 0, 0, 0), 0.0
        self._start = self.plan.meter.spent()

    def possible_growth(self, wanted: float) -> int:
        """A power of two. It is 1 if no larger round fits."""
        plan, sampling = self.plan, self.findings.sampling
        if sampling.best and plan.available - sampling.used < sampling.best.draws / 2:
            return 1
        room, seconds = plan.most_draws / sampling.chosen_on, plan.left().seconds
        if wanted > room and min(plan.limit) == math.inf:
            # It cannot get there, and nothing else would stop it.
            seconds = PATIENCE - plan.meter.spent().plus(self._start, -1).seconds
        affordable = seconds / max(self._last_seconds, 1e-9)
        most = max(min(room, affordable, plan.budgeted_draws / sampling.chosen_on), 1)
        return 2 ** min(math.ceil(math.log2(np.clip(wanted, 2, MOST_GROWTH))), int(math.log2(most)))

    def grow(self, wanted: float) -> bool:
        """A round on about so many times the draws. False if none fits."""
        if (growth := self.possible_growth(wanted)) > 1:
            self.run(growth)
        return growth > 1

    def run(self, growth: int = 1) -> None:
        plan, findings, start = self.plan, self.findings, self.plan.meter.spent()
        if findings.sampling.used == plan.available:
            return
        if not findings.sampling.is_explored:
            self._explore()
        explored = plan.meter.spent()
        if findings.policies:
            self._choose(growth)
            self.finish_test()
        self._last_seconds = plan.meter.spent().seconds - explored.seconds
        self.effort = self.effort.plus(plan.meter.spent().plus(start, -1))

    def _explore(self) -> None:
        findings, count = self.findings, self.plan.within_half(self.plan.first_size)
        used, chosen_on = (
            max(findings.sampling.used, count),
            max(findings.sampling.chosen_on, count),
        )
        findings.sampling = findings.sampling._replace(used=used, chosen_on=chosen_on)
        leader, is_explored = self.chooser.explore(count, findings.policies)
        findings.sampling = findings.sampling._replace(
            leader=None if leader is None else leader.tolist(), is_explored=is_explored
        )

    def _choose(self, growth: int) -> None:
        """It leaves a test pending, unless it finds no feasible policy."""
        plan, findings, sampling = self.plan, self.findings, self.findings.sampling
        count = growth * sampling.chosen_on
        size = plan.test_size(count)
        if sampling.best and findings.is_undecided:
            size = min(max(size, growth * sampling.best.draws), MOST_TESTED)
        first = max(sampling.used, size)
        if is_last := first + size > plan.available / 2:
            first = max(sampling.used, plan.within_half(plan.available))
            size, count = int(plan.available) - first, min(max(count, LAST_CHOICE), first)
        findings.sampling = sampling._replace(used=first, chosen_on=count)
        numbers, miss = range(min(first, size)), plan.test_miss(sampling.tests, is_last)
        if found := self.chooser.choose(count, findings.policies, numbers, size, miss):
            end, policy = first + int(min(size, self.tester.affordable())), found.policy.tolist()
            miss = plan.test_miss(sampling.tests, end == plan.available)
            cuts = self.tester.cuts(found.seen)
            findings.sampling = findings.sampling._replace(
                used=end,
                tests=sampling.tests + 1,
                leader=policy,
                pending=PendingTest(policy, found.in_sample.tolist(), cuts, first, end, miss),
            )

    def finish_test(self) -> None:
        """Nothing of a test is used before its end, so one that was cut short can be made again."""
        if test := self.findings.sampling.pending:
            in_sample = np.array(test.in_sample)
            seen = self.tester.measure(np.array(test.policy), range(test.first, test.end))
            estimates = self.tester.estimates(seen, in_sample)
            limits = self.tester.limits(seen, test.cuts, test.miss, in_sample)
            own, estimated, upper = (
                np.array([in_sample, estimates, limits]) + self.plan.errors
            ).tolist()
            self.findings.keep_better(
                Tested(test.policy, own, estimated, upper, test.end - test.first)
            )
