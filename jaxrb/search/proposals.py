"""When local search gets a turn, and where it starts."""

import numpy as np

from jaxrb.search.cover import PENDING, first_by
from jaxrb.search.episodes import (
    FIRST_RADIUS,
    LAST_RADIUS,
    WIDE_STARTS,
    Descent,
    Newton,
    Sampling,
    descent_for,
    recent_leaders,
)
from jaxrb.search.state import State

# Local search works as much as the boxes while it lowers the excess by the share GAINING. Beside
# proofs, that halves with so many idle steps, down to a share that depends on their lower bound.
GAINING, HALF_LIFE, SHARE_WITHOUT_BOUND, SHARE_WITH_BOUND = 0.003, 8, 0.25, 0.05
# An episode without a limit gets one after so many idle steps.
PATIENCE = 8
# A policy that closes this share of the gap is in another basin.
NEW_BASIN = 0.05
# A gradient counts as so many evaluations or enclosures.
GRADIENT_WORK = 30


class Proposals:
    """Episodes of local search. They take turns with the boxes, and get more while they gain."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.episodes: list[Newton | Descent | Sampling] = []
        self.allowance = state.left().evaluations / 2
        self.begun = self.idle = 0
        # The work that local search may still do. The first episode and a polish have no limit.
        self.credit = np.inf
        self._work, self._is_waiting = self._work_so_far(), False
        # Excesses below these count as a gain, and as another basin.
        self._gaining = self._new_basin = np.inf

    def _work_so_far(self) -> float:
        """Without a deadline the clock is not read, so that a seed gives one result."""
        meter = self.state.meter
        if meter.timed:
            return meter.spent().seconds
        usage = meter.usage
        return usage.evaluations + usage.enclosures + GRADIENT_WORK * usage.gradient_evaluations

    def step(self, evaluations: float) -> bool:
        """Propose one batch if it is their turn; False leaves the turn to the boxes."""
        state = self.state
        lower, upper = state.lower_certificate(state.level), state.upper_certificate(state.level)
        if upper <= 0 or self.allowance < 1:
            return False
        least = SHARE_WITH_BOUND if lower > 0 else SHARE_WITHOUT_BOUND
        share = max(0.5 ** (self.idle / HALF_LIFE), least if state.meter.usage.enclosures else 1)
        before, self._work = self._work, self._work_so_far()
        self.credit += (self._work - before) * (share if self._is_waiting else -1)
        if self.begun and upper < self._new_basin:
            self.credit, self.idle = np.inf, 0
            self._begin(1)
        self._is_waiting = self.credit <= 0
        if self._is_waiting:
            return False
        if not self.episodes:
            self._begin(WIDE_STARTS if self.begun else 2)
        count = state.archive.count
        has_more = self.episodes[0].step(min(evaluations, self.allowance))
        self.allowance -= state.archive.count - count
        self._take_stock()
        if not has_more:
            del self.episodes[0]
        if self.credit == np.inf and (not has_more or self.idle >= PATIENCE):
            self.credit, self._work = 0.0, self._work_so_far()
        return True

    def _take_stock(self) -> None:
        state = self.state
        state.certify()
        lower, upper = state.lower_certificate(state.level), state.upper_certificate(state.level)
        self.idle += 1
        if upper < self._gaining:
            self.idle, self._gaining = 0, (1 - GAINING) * upper
        if upper < np.inf:
            self._new_basin = upper - NEW_BASIN * max(upper - max(lower, 0), 0)

    def _begin(self, count: int) -> None:
        state, first = self.state, not self.begun
        self.begun += 1
        if (kind := descent_for(state.problem)) is None:
            self.episodes = [Sampling(state, 30)]
            return
        self.episodes.insert(0, kind(state, *self._starts(count), 20 if first else 40, first))
        if count == WIDE_STARTS:
            self.episodes.append(Sampling(state, 12))

    def _starts(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The leader, then policies in the boxes with the lowest bounds, then random ones."""
        state, archive = self.state, self.state.archive
        best, boxes = state.standing.best, state.stages[state.level].boxes
        leader = recent_leaders(state)[:1] if best is None else [best]
        promising = boxes.alive(state.standing.ceilings[state.level]) & (boxes.status != PENDING)
        lowest = state.rng.permutation(first_by(boxes.low, promising, 8 * count))[: count // 2]
        starts = np.concatenate([archive.points[leader], boxes.take(lowest).guesses])
        space, radii = state.problem.space, np.full(count, FIRST_RADIUS)
        sides = (boxes.upper[lowest] - boxes.lower[lowest]) / space.scale
        radii[1 : len(starts)] = sides.max(axis=1).clip(100 * LAST_RADIUS, FIRST_RADIUS)
        return np.concatenate([starts, space.sample(count - len(starts), state.rng)]), radii
