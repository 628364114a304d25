"""Everything a search knows, shared by its parts. It is consistent between any two statements."""

import numpy as np

from jaxrb.lipschitz.constants import Constants
from jaxrb.oracle.batch import Batch
from jaxrb.oracle.sharding import agreed
from jaxrb.problem import Problem
from jaxrb.search import incumbents
from jaxrb.search.archive import Archive
from jaxrb.search.budget import Amounts, Meter
from jaxrb.search.contradiction import Contradiction
from jaxrb.search.cover import Stage, unbounded
from jaxrb.search.method import Method

Region = tuple[np.ndarray, np.ndarray]
# Under a time limit, no batch is planned to take longer.
BATCH_SECONDS = 1.0
# Heuristics look at no more than this many of the latest evaluations.
RECENT_ROWS = 4096


class State:
    def __init__(
        self, problem: Problem, method: Method, region: Region | None, meter: Meter, seed: int
    ) -> None:
        self.problem, self.method, self.region, self.meter = problem, method, region, meter
        self.seed, self.rng = seed, np.random.default_rng(seed)
        space = problem.space
        self.trace: list[tuple[float, ...]] = []
        self.thresholds = problem.rulebook.thresholds
        self.archive = Archive(problem.space.size, len(self.thresholds))
        self.constants = Constants.unset(problem.rulebook, space.dtype)
        self.standing = incumbents.nobody(len(self.thresholds))
        self.stages = [self._first_stage()]
        self.contradictions: tuple[Contradiction, ...] = ()
        # By level, what holds a gap open that has stalled.
        self.stalls: dict[int, str] = {}
        # What to say of an evaluation that has raised an exception.
        self.failure: str | None = None
        # How many evaluations the watch has seen, and whether a black box has been sampled.
        self.watched, self.estimated = 0, False
        self.limit = Amounts(np.inf, np.inf, np.inf, np.inf)
        self._seconds_each, self._largest_batch = 1e-9, 2
        self._oracle_seconds = 0.0, 1
        # What the last round of descent took, for each of its starts.
        self.seconds_a_start = np.inf

    @property
    def level(self) -> int:
        return self.standing.level

    @property
    def searched(self) -> Region:
        """The boxes that the search started from."""
        return self.region or (self.problem.space.lower[None], self.problem.space.upper[None])

    def _first_stage(self) -> Stage:
        boxes = unbounded(*self.searched, self.problem.space.width)
        return Stage(boxes, np.array([np.inf]), -np.inf, np.array([np.nan]))

    def forget_bounds(self) -> None:
        """Bring every box back. The evaluations stay."""
        first = [self._first_stage()]
        self._adopt(incumbents.updated(self.standing, self.archive, self.thresholds), first)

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

    def _in_region(self, points: np.ndarray) -> np.ndarray:
        if self.region is None:
            return np.ones(len(points), bool)
        slack, inside = np.finfo(self.problem.space.dtype).eps * np.abs(points), False
        for lower, upper in zip(*self.region, strict=True):
            inside |= ((lower - slack <= points) & (points <= upper + slack)).all(axis=1)
        return np.asarray(inside)

    def _ask(self, batch: Batch) -> None:
        usage, before = self.meter.usage, self.meter.usage.oracle_seconds
        try:
            with self.meter.charging("oracle_seconds"):
                self.problem.oracle.fill(batch)
        except KeyboardInterrupt:
            raise
        except BaseException:
            usage.evaluations += 1
            culprit = "a batch" if batch.current is None else batch.points[batch.current]
            self.failure = f"the evaluation of {culprit} failed"
            raise
        finally:
            usage.evaluations += int(batch.done.sum())
        self._oracle_seconds = usage.oracle_seconds - before, len(batch.points)

    def move_to(self, level: int) -> None:
        self.certify()
        self._adopt(incumbents.at_level(self.standing, level, self.archive, self.thresholds))

    def certify(self) -> None:
        """Bring the upper and the lower certificate up to date."""
        self._adopt(incumbents.updated(self.standing, self.archive, self.thresholds))

    def _adopt(self, standing: incumbents.Standing, earlier: list[Stage] | None = None) -> None:
        level, ceilings = standing.level, standing.ceilings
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
                least = stage.boxes.low.min(where=stage.boxes.alive(ceilings[j]), initial=np.inf)
                floor = min(float(least), ceilings[j])
                # Classical best-first search keeps no running certificate.
                floor = max(floor, stage.floor) if self.method.thresholded else floor
                if floor < ceilings[j] <= self.thresholds[j] and not self.method.thresholded:
                    # Where every box satisfies the rule, even it sees that the excess is zero.
                    highs = stage.boxes.high[stage.boxes.alive(ceilings[j])]
                    floor = ceilings[j] if (highs <= ceilings[j]).all() else floor
                stages[j] = stage._replace(ceilings=ceilings[: j + 1], floor=floor)
        self.stages, self.standing = stages, standing

    def lower_certificate(self, level: int) -> float:
        """As excess. It cannot pass the best policy's own, which lies in every domain."""
        if level >= len(self.stages):
            return 0.0
        floor, best = self.stages[level].floor, self.standing.best
        if best is not None:
            floor = min(floor, max(self.archive.risks[best, level], self.thresholds[level]))
        excess = float(floor - self.thresholds[level])
        return max(excess, 0.0) if self.method.thresholded or excess == -np.inf else excess

    def upper_certificate(self, level: int) -> float:
        return float(self.standing.ceilings[level] - self.thresholds[level])

    def gap(self, level: int) -> float:
        """The best policy's excess, less the lower certificate."""
        if self.standing.best is None:
            return np.inf
        excess = max(self.archive.risks[self.standing.best, level] - self.thresholds[level], 0)
        return float(excess - self.lower_certificate(level))

    def record(self) -> None:
        """Add a row to the trace."""
        self.meter.settle()
        level, usage, boxes = self.level, self.meter.usage, self.stages[self.level].boxes
        alive = boxes.alive(self.standing.ceilings[level])
        work = usage.seconds, usage.search_seconds, usage.evaluations, usage.iterations
        bounds = self.lower_certificate(level), self.upper_certificate(level)
        sizes = self.standing.members, int(np.count_nonzero(alive)), boxes.share.sum(where=alive)
        self.trace.append((*work, level, *bounds, *sizes))
