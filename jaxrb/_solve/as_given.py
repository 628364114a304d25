"""One search on the oracle as it is: on fixed scenarios, or a deterministic function."""

import copy

import numpy as np

from jaxrb._common.progress import Display
from jaxrb._lipschitz.constants import Constants
from jaxrb._problem.problem import Problem
from jaxrb._results.result import Result
from jaxrb._results.stopping import StopReason
from jaxrb._results.wording import noise_note
from jaxrb._search.bounds.noise_watch import NoiseWatch
from jaxrb._search.bounds.proof_watch import ProofWatch
from jaxrb._search.budget import Meter
from jaxrb._search.state import new_state
from jaxrb._solve import resuming
from jaxrb._solve.options import Options
from jaxrb._solve.reporting import Reporter


class SearchAsGiven(Reporter):
    def __init__(
        self,
        problem: Problem,
        options: Options,
        meter: Meter,
        display: Display,
        resume: Result | None,
    ) -> None:
        rng, parts = np.random.default_rng(options.seed), options.parts
        constants = Constants.unset(problem.rulebook, problem.space.dtype)
        ties, rule = options.ties(problem), parts.lower_bound()
        self.state = new_state(problem, options.region, meter, rng, ties, rule)
        if resume is not None:
            keeps_bounds = resuming.verify(resume, problem, meter, options.patience)
            resuming.restore(self.state, constants, resume, keeps_bounds)
        watch = ProofWatch(self.state, resume.contradictions if resume else ())
        self._noise = NoiseWatch(self.state, resume.noisy if resume else ())
        self.search, self.bounds = options.search(parts, constants, watch, options.budget.amounts())
        meter.start_deadline(options.patience)
        super().__init__(problem, options, meter, display, resume)

    def solve(self) -> Result:
        return self.run(self.search.run)

    @property
    def failure(self) -> str | None:
        return self.state.evaluator.failure

    def after_step(self) -> None:
        self._noise.review()
        super().after_step()

    def status(self) -> tuple[int, float, float, int, int, float]:
        state, level, boxes = self.state, self.state.level, self.state.covers.boxes
        alive = boxes.alive(state.incumbents.reach[level])
        bounds = state.certificates.lower(level), state.certificates.upper(level)
        sizes = state.incumbents.count, int(np.count_nonzero(alive)), boxes.share.sum(where=alive)
        return level, *bounds, *sizes

    def settle(self, is_cut_short: bool) -> None:
        self.state.certify()
        if is_cut_short:
            self.bounds.review(final=True)
        self.state.certify()

    def warnings(self, result: Result) -> list[str]:
        return super().warnings(result) + [noise_note(result.noisy)] * bool(result.noisy)

    def result(self, reason: StopReason) -> Result:
        state, space, best = self.state, self.problem.space, self.state.incumbents.best
        levels = range(len(self.problem.rulebook))
        policy, risks = None, np.full(len(levels), np.nan)
        if best is not None:
            policy = space.as_policy(state.archive.points[best].astype(space.dtype))
            risks = state.archive.risks[best].copy()
        excess = np.array([state.certificates.excess(level) for level in levels])
        lower = np.array([state.certificates.lower(level) for level in levels])
        is_last = reason is not StopReason.RUNNING
        snapshot = resuming.snapshot_of(state, self.trace, self.facts, is_last)
        simulator, noisy = self.problem.oracle.white_box, self._noise.noisy
        is_sampled = simulator is not None and any(simulator.traced.sampled)
        return Result(
            policy=policy,
            risks=risks,
            excess=excess,
            lower_bounds=lower,
            upper_bounds=state.incumbents.ceilings - state.incumbents.thresholds,
            gaps=excess.copy() if best is None else excess - lower,
            evidence=tuple("refuted" if noisy else self.bounds.evidence(x) for x in levels),
            lipschitz=self.bounds.constants.values.copy(),
            refutations=copy.deepcopy(tuple(self.bounds.constants.refutations.values())),
            contradictions=copy.deepcopy(self.bounds.watch.contradictions),
            obstacles=self.bounds.obstacles(self.search.selection.stalls),
            stop_reason=reason,
            cover_fraction=min(float(state.covers[-1].boxes.share.sum(where=snapshot.alive)), 1.0),
            snapshot=snapshot,
            scenario_count=simulator.traced.scenario_count if simulator and is_sampled else None,
            noisy=noisy,
            **self.common_fields(),
        )
