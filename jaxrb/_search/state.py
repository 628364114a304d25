"""Everything a search knows, shared by its parts. It is consistent between any two statements."""

import operator

import numpy as np

from jaxrb._problem.batch import Batch, Outcome, Unfinished
from jaxrb._problem.problem import Problem
from jaxrb._problem.simulator.oracle import JaxOracle
from jaxrb._problem.simulator.sharding import agreed
from jaxrb._results.snapshot import reach_of
from jaxrb._search import incumbents
from jaxrb._search.archive import Archive
from jaxrb._search.budget import Amounts, Meter
from jaxrb._search.certificate import RunningCertificate
from jaxrb._search.cover import Boxes, Stage, joined, unbounded
from jaxrb._search.incumbents import Standing, Ties
from jaxrb._search.leeway import Leeway

Region = tuple[np.ndarray, np.ndarray]
# Under a time limit, no batch is planned to take longer.
BATCH_SECONDS = 1.0
# Heuristics look at no more than this many of the latest evaluations.
RECENT_ROWS = 4096
# Differences of this many eps of a risk are rounding.
ROUNDING_ULPS = 1024


class State:
    def __init__(
        self,
        problem: Problem,
        region: Region | None,
        meter: Meter,
        seed: int,
        ties: Ties,
        certificate: RunningCertificate,
    ) -> None:
        self.problem, self.region, self.meter = problem, region, meter
        self.ties, self.certificate = ties, certificate
        self.seed, self.rng = seed, np.random.default_rng(seed)
        self.trace: list[tuple[float, ...]] = []
        # The search works on the oracle's risks, so these are lower by the rules' errors.
        self.thresholds = np.array([rule.safe_threshold for rule in problem.rulebook])
        self.errors = np.array([rule.error for rule in problem.rulebook])
        self.archive = Archive(problem.space.size, len(self.thresholds))
        self.standing = incumbents.nobody(len(self.thresholds))
        self._leeway = Leeway(self.archive, self.errors)
        self.stages = [self._first_stage()]
        # By level, what holds a gap open that has stalled.
        self.stalls: dict[int, str] = {}
        # What to say of an evaluation that has raised an exception.
        self.failure: str | None = None
        self.limit = Amounts(np.inf, np.inf, np.inf, np.inf)
        # The meter's seconds at which an executor is no longer waited for.
        self.deadline = np.inf
        self._seconds_each, self._largest_batch = 1e-9, 2
        self._oracle_seconds = 0.0, 1
        self._certified: list[Stage] = []
        self._last_outcomes: list[Outcome] = []

    @property
    def boxes(self) -> Boxes:
        """The current level's cover."""
        return self.stages[self.level].boxes

    @property
    def is_empty(self) -> bool:
        """Whether it is proved that no policy is feasible."""
        return not len(self.stages[0].boxes.low)

    @property
    def level(self) -> int:
        return self.standing.level

    @property
    def reach(self) -> np.ndarray:
        """The ceilings for covers, which must hold all policies whose true risks may be as low."""
        return reach_of(self.standing.ceilings, self.thresholds, self.errors)

    @property
    def searched(self) -> Region:
        """The boxes that the search started from."""
        return self.region or (self.problem.space.lower[None], self.problem.space.upper[None])

    def _first_stage(self) -> Stage:
        boxes = unbounded(*self.searched, self.problem.space)
        return Stage(boxes, np.array([np.inf]), -np.inf, np.array([np.nan]))

    def forget_bounds(self) -> None:
        """Bring every box back. The evaluations stay."""
        first = [self._first_stage()]
        self._adopt(self._updated(), first)

    def left(self) -> Amounts:
        """What the current level may still spend."""
        return self.limit.plus(self.meter.spent(), -1)

    def affordable(self) -> float:
        """How many boxes or policies the next batch may hold without risking the deadline."""
        if not self.meter.timed:
            return np.inf
        left = self.left()
        seconds = min(left.seconds / 2, left.search_seconds / 2, BATCH_SECONDS)
        return max(min(seconds / self._seconds_each, 4 * self._largest_batch), 1)

    def in_time(self) -> float:
        """How many more policies can be evaluated before the deadline, at the last batch's pace."""
        if not self.meter.timed:
            return np.inf
        seconds, policies = self._oracle_seconds
        return self.left().seconds * policies / max(agreed(seconds), 1e-9)

    def time_batch(self, size: int, start: Amounts) -> None:
        # A batch of policies that were evaluated before says little of the next one.
        seconds, policies = self._oracle_seconds
        each = (self.meter.spent().seconds - start.seconds) / size
        self._seconds_each = agreed(max(each, seconds / policies, 1e-9)) if self.meter.timed else 1
        self._largest_batch = max(self._largest_batch, size)

    def evaluate(self, points: np.ndarray, candidates: bool = True) -> np.ndarray:
        """Archive rows for these points, moved to the nearest that the precision represents."""
        points = self.problem.space.snap(points)
        return self.archive.evaluate(points, self._ask, candidates & self._in_region(points))

    def evaluate_start(self) -> None:
        """Even a zero budget evaluates one policy, or there would be nothing to certify."""
        if not self.archive.count:
            start, boxes, before = self.problem.start, self.stages[0].boxes, self.meter.spent()
            self.evaluate(
                (boxes.lower[0] / 2 + boxes.upper[0] / 2 if start is None else start)[None]
            )
            self.time_batch(1, before)

    def screen(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Risks and the largest constraint. Only a black box's are worth keeping in the archive."""
        if not isinstance(self.problem.oracle, JaxOracle):
            rows = self.evaluate(points)
            return self.archive.risks[rows], self.archive.infeasibility[rows]
        self._ask(batch := Batch(self.problem.space.snap(points), len(self.thresholds)))
        return batch.risks, batch.infeasibility

    def outcomes(self, rows: np.ndarray) -> list[Outcome]:
        """The details of evaluated policies. Only those of the last batch are kept."""
        points = self.archive.points[rows]
        known = {outcome.policy.tobytes(): outcome for outcome in self._last_outcomes}
        if missing := [place for place, point in enumerate(points) if point.tobytes() not in known]:
            with self.meter.charging("oracle_seconds"):
                again = self.problem.oracle.outcomes(
                    points[missing], self.archive.risks[rows[missing]]
                )
            known |= {outcome.policy.tobytes(): outcome for outcome in again}
        return [known[point.tobytes()] for point in points]

    def _in_region(self, points: np.ndarray) -> np.ndarray:
        if self.region is None:
            return np.ones(len(points), bool)
        inside = np.zeros(len(points), bool)
        for lower, upper in zip(*self.region, strict=True):
            inside |= ((lower <= points) & (points <= upper)).all(axis=1)
        return inside

    def _ask(self, batch: Batch) -> None:
        usage, before = self.meter.usage, self.meter.usage.oracle_seconds
        try:
            with self.meter.charging("oracle_seconds"):
                batch.seconds_left = self.deadline - usage.seconds
                batch.is_needed = not self.archive.count
                self.problem.oracle.fill(batch)
        except (KeyboardInterrupt, Unfinished):
            raise
        except BaseException:
            usage.evaluations += 1
            culprit = "a batch" if batch.current is None else batch.points[batch.current]
            self.failure = f"the evaluation of {culprit} failed"
            raise
        finally:
            usage.evaluations += int(batch.done.sum())
        self._oracle_seconds = usage.oracle_seconds - before, len(batch.points)
        self._last_outcomes = batch.outcomes

    def move_to(self, level: int) -> None:
        self.certify()
        self.stalls.pop(level, None)
        self._adopt(
            incumbents.at_level(self.standing, level, self.archive, self.thresholds, self.ties)
        )

    def refinable(self) -> np.ndarray:
        """Boxes that may hold a better policy; once the rule is satisfied, the ambiguous ones."""
        boxes, level, reach = self.boxes, self.level, self.reach[self.level]
        is_satisfied = self.standing.ceilings[level] <= self.thresholds[level]
        return boxes.alive(reach) & (boxes.high > reach) if is_satisfied else boxes.alive(reach)

    def replace(self, rows: np.ndarray, *parts: Boxes) -> Boxes:
        """Put these in the rows' place. Returns other boxes, which a proof now rules out."""
        stage = self.stages[self.level]
        kept = stage.boxes.proof <= self.reach[self.level]
        outbid = stage.boxes.take(np.flatnonzero(~kept))
        kept[rows] = False
        self.stages[self.level] = stage._replace(boxes=stage.boxes.replaced(kept, joined(parts)))
        return outbid

    def certify(self) -> None:
        """Bring the upper and the lower certificate up to date."""
        if self.standing.seen < self.archive.count or not _are_same(self.stages, self._certified):
            self._adopt(self._updated())

    def _updated(self) -> Standing:
        return incumbents.updated(self.standing, self.archive, self.thresholds, self.ties)

    def _adopt(self, standing: Standing, earlier: list[Stage] | None = None) -> None:
        level, ceilings = standing.level, reach_of(standing.ceilings, self.thresholds, self.errors)
        # A cover pruned under a ceiling that has since risen may have lost policies that now count.
        stages = []
        for j, stage in enumerate(earlier or self.stages):
            if (ceilings[: j + 1] > stage.ceilings).any():
                break
            stages.append(stage)
        while len(stages) <= level:
            j, last = len(stages), stages[-1]
            unset = np.full(j + 1, np.nan)
            boxes = last.boxes.take(last.boxes.proof <= ceilings[j - 1]).for_next_level()
            stages.append(Stage(boxes, ceilings[: j + 1], -np.inf, unset))
        for j, stage in enumerate(stages):
            if j == level or stage.floor == -np.inf:
                floor = self.certificate.floor(
                    stage, ceilings[j], self.thresholds[j] + 2 * self.errors[j]
                )
                stages[j] = stage._replace(ceilings=ceilings[: j + 1], floor=floor)
        self.stages, self.standing, self._certified = stages, standing, list(stages)

    def lower_certificate(self, level: int) -> float:
        """As excess of the true risk."""
        return self.certificate.excess(self.least_excess(level) - 2 * float(self.errors[level]))

    def least_excess(self, level: int) -> float:
        """A bound of the oracle's. It cannot pass that of a policy seen in the level's domain."""
        if level >= len(self.stages):
            return 0.0
        floor = min(self.stages[level].floor, self.standing.least[level])
        return self.certificate.excess(float(floor - self.thresholds[level]))

    def upper_certificate(self, level: int) -> float:
        return float(self.standing.ceilings[level] - self.thresholds[level])

    def excess(self, level: int) -> float:
        """The most that the best policy's true excess can be."""
        if self.standing.best is None:
            return np.inf
        return float(max(self.archive.risks[self.standing.best, level] - self.thresholds[level], 0))

    def leeway(self, level: int) -> float:
        """The part of the gap that the errors of higher rules are seen to cause."""
        if self.standing.best is None:
            return 0.0
        wider = max(self._leeway.least(level, self.reach), self.thresholds[level])
        return float(max(self.standing.least[level] - wider, 0))

    def aim(self, level: int) -> float:
        """The ceiling less its slack and leeway: the risk that the bounds have to reach."""
        ceiling = self.standing.ceilings[level] - self.ties.slack[level]
        return max(ceiling, self.standing.least[level]) - self.leeway(level)

    def open_gap(self, level: int) -> float:
        """The part of the gap that neither the rule's slack nor any error accounts for."""
        lower, least = self.least_excess(level), self.standing.least[level] - self.thresholds[level]
        gap = max(self.excess(level) - lower - self.ties.slack[level], least - lower)
        return gap - self.leeway(level)

    def rounding(self, level: int) -> float:
        eps = float(np.finfo(self.problem.space.dtype).eps)
        return ROUNDING_ULPS * eps * abs(self.standing.ceilings[level])

    def record(self) -> None:
        """Add a row to the trace."""
        self.meter.settle()
        level, usage, boxes = self.level, self.meter.usage, self.stages[self.level].boxes
        alive = boxes.alive(self.reach[level])
        work = usage.seconds, usage.search_seconds, usage.evaluations, usage.iterations
        bounds = self.lower_certificate(level), self.upper_certificate(level)
        sizes = self.standing.members, int(np.count_nonzero(alive)), boxes.share.sum(where=alive)
        self.trace.append((*work, level, *bounds, *sizes))


def _are_same(first: list[Stage], second: list[Stage]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))
