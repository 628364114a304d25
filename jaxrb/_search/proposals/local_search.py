"""Which policies are evaluated besides those in the boxes: where local search starts, and when."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrb._local import pattern_search
from jaxrb._local.descent import descent_of
from jaxrb._local.task import Moves, Scalarisation, Task
from jaxrb._problem.batch import Outcome
from jaxrb._rules.order import best_first, sort_keys
from jaxrb._search.archive import RECENT_ROWS
from jaxrb._search.boxes import PENDING, first_by
from jaxrb._search.effort.turns import IDLE_SHARE, IDLE_SHARE_BESIDE_DIRECT, LOCAL_GAIN, Turns
from jaxrb._search.proposals import slivers
from jaxrb._search.state import State

# The weight of a later rule while the first steps try for all of them.
LATER_WEIGHT = 0.5
# A policy from the boxes that closes this share of the gap is in another basin, and gets so many
# turns of local search at once.
NEW_BASIN, POLISHING_TURNS = 0.05, 8
# Local search on its own gives up after so many starts without a gain, in so many searches.
FRUITLESS_STARTS, FRUITLESS_SEARCHES = 64, 12
# A rule that may yet be satisfied gets so many turns, however near its threshold it is.
LEAST_TURNS = 6
# After so many turns, or else at its end, a level asks what a sliver of an earlier one costs it.
SLIVER_TURN = 12


class Centres:
    """The paper's: only the policies that are evaluated to bound the boxes."""

    has_just_gained = False

    def __init__(self, state: State) -> None: ...

    def begin(self) -> None: ...

    def begin_level(self) -> None: ...

    def take_turn(self, boxes_have_time: bool) -> bool:
        return False

    def take_last_turn(self) -> bool:
        return False


class LocalSearch:
    """It takes turns with the boxes."""

    only_evolves, idle_share = False, IDLE_SHARE

    def __init__(self, state: State) -> None:
        self.state = state
        # By the ceilings of the earlier levels.
        self._levels: dict[bytes, MultiStart] = {}
        self._current: MultiStart | None = None

    def begin(self) -> None:
        descent_of(self.state.problem).start_compiling(everything=False)

    def begin_level(self) -> None:
        self._current = None

    @property
    def has_just_gained(self) -> bool:
        return self._current is not None and self._current.turns.has_just_gained

    def take_turn(self, boxes_have_time: bool) -> bool:
        state = self.state
        if state.incumbents.least[state.level] <= state.incumbents.thresholds[state.level]:
            return False
        searches = self._searches()
        searches.turns.grant(int(not boxes_have_time))
        if searches.steps >= SLIVER_TURN:
            searches.explores_trade_off()
        if has_turn := self._has_turn(searches):
            searches.step()
        return has_turn

    def take_last_turn(self) -> bool:
        state, level = self.state, self.state.level
        if not 0 < state.certificates.upper(level) < np.inf or state.allowance.left().exhausted():
            return False
        searches = self._searches()
        # Bounds that allow for the errors of higher rules do not show that the policy is best.
        is_unproved = state.certificates.error_gap(level) > 0 and not searches.is_fruitless
        # A warm start may be within the tolerance of a rule that a few steps would satisfy.
        is_untried = state.certificates.least_excess(level) <= 0 and searches.steps < LEAST_TURNS
        is_due = is_unproved or is_untried or searches.explores_trade_off()
        return is_due and self.take_turn(boxes_have_time=False)

    def _searches(self) -> "MultiStart":
        if self._current is None:
            domain = self.state.incumbents.ceilings[: self.state.level].tobytes()
            if domain not in self._levels:
                tries_weighted_sum = all(earlier.steps <= 4 for earlier in self._levels.values())
                turns = Turns(self.state, self.idle_share)
                self._levels[domain] = MultiStart(turns, tries_weighted_sum, self.only_evolves)
            self._current = self._levels[domain]
            self._current.turns.resume()
        return self._current

    def _has_turn(self, searches: "MultiStart") -> bool:
        searches.follow_new_leader()
        return searches.turns.is_local()


class LocalSearchBesideDirect(LocalSearch):
    idle_share = IDLE_SHARE_BESIDE_DIRECT


class LocalSearchAlone(LocalSearch):
    def _has_turn(self, searches: "MultiStart") -> bool:
        searches.turns.grant(1)
        return searches.turns.is_local() and not searches.is_fruitless


class EvolutionAlone(LocalSearchAlone):
    """For risks that move in steps, whose gradient says nothing."""

    only_evolves = True

    def begin(self) -> None: ...


class MultiStart:
    """One level's local searches in one domain. The first starts from the leader."""

    def __init__(self, turns: Turns, tries_weighted_sum: bool, only_evolves: bool) -> None:
        self.state, self.descent, self.turns = turns.state, descent_of(turns.state.problem), turns
        self.steps, self._tries_weighted_sum = 0, tries_weighted_sum
        self._only_evolves = only_evolves
        # The first is under way. Each has the outcomes that it waits for.
        self._searches: list[tuple[Moves, list[Outcome] | None]] = []
        self._begun = self._fruitless_starts = self._fruitless_searches = 0
        self._least = self._gaining = np.inf
        self._sliver: Moves | None = None

    @property
    def is_fruitless(self) -> bool:
        has_tried = self._fruitless_starts >= FRUITLESS_STARTS
        return not self._searches and (has_tried or self._fruitless_searches >= FRUITLESS_SEARCHES)

    def follow_new_leader(self) -> None:
        state, level = self.state, self.state.level
        least = float(state.incumbents.least[level])
        gap = least - state.incumbents.thresholds[level] - state.certificates.least_excess(level)
        if self._begun and self._least - least > NEW_BASIN * gap:
            self._searches.insert(0, (self._polish(), None))
            self.turns.grant(POLISHING_TURNS)
            self._least = least

    def explores_trade_off(self) -> bool:
        """Begin that search if it is due, and say whether it is under way."""
        if self._sliver is None and (rule := slivers.rule_to_loosen(self.state)) is not None:
            task = self._task(self._leader())
            self._sliver = slivers.search(self.state, self.descent, task, rule)
            self._searches.insert(0, (self._sliver, None))
        is_under_way = any(search is self._sliver for search, _ in self._searches)
        self.turns.grant(int(is_under_way))
        return is_under_way

    def step(self) -> None:
        state = self.state
        if not self._searches:
            self._searches.append((self._next_search(), None))
        search, outcomes = self._searches.pop(0)
        with contextlib.suppress(StopIteration):
            policies = search.send(outcomes)  # type: ignore[arg-type]
            self._searches.insert(0, (search, self._evaluated(policies)))
        state.certify()
        self.steps, self._least = self.steps + 1, float(state.incumbents.least[state.level])
        if self._least < self._gaining:
            self._gaining = self._least - LOCAL_GAIN * (
                self._least - state.incumbents.thresholds[state.level]
            )
            self._fruitless_starts = self._fruitless_searches = 0
        if self.descent.no_gradient and not self.descent.has_warned:
            self.descent.has_warned = True
            message = "the search goes without gradients, which takes more evaluations"
            warnings.warn(f"{message}: {self.descent.no_gradient}", RuntimeWarning, stacklevel=2)

    def _evaluated(self, policies: np.ndarray) -> list[Outcome]:
        state, start = self.state, self.state.meter.spent()
        if not len(policies):
            return []
        policies = self._within_budget(policies)
        rows = state.evaluator.evaluate(policies)
        if len(policies) > 1:
            state.allowance.note_batch(len(policies), start)
        return state.evaluator.outcomes(rows)

    def _screen(self, policies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state, start = self.state, self.state.meter.spent()
        # One evaluation is left for the best of them.
        policies = self._within_budget(policies, spare=1)
        found = state.evaluator.screen(policies)
        state.allowance.note_batch(len(policies), start)
        return found

    def _within_budget(self, policies: np.ndarray, spare: int = 0) -> np.ndarray:
        count = min(
            len(policies),
            self.state.allowance.left().evaluations - spare,
            self.state.allowance.evaluations_in_time(),
        )
        return policies[: int(max(count, 1))]

    def _next_search(self) -> Moves:
        self._begun += 1
        self._fruitless_searches += 1
        if self._only_evolves or self.descent.evolves_at(self._begun):
            return self.descent.evolve(self._task(self._leader()))
        if self.descent.steps_at(self._begun):
            return pattern_search.search(self._task(self._leader()))
        count = self.descent.wide_starts
        self._fruitless_starts += count
        if self._begun == 1:
            weighted_sum = self._scalarisation(LATER_WEIGHT) if self._tries_weighted_sum else None
            return self._from_leader(count, weighted_sum=weighted_sum)
        if count == 1 and self._begun % 4 == 3:
            return self._polish()
        return self.descent.search(self._task(self._starts(count), count))

    def _polish(self) -> Moves:
        return self._from_leader(1, is_polishing=True)

    def _from_leader(self, count: int, **fields: Any) -> Moves:
        """Descent holds the integers, so they go first."""
        if self.state.problem.space.has_integers:
            yield from pattern_search.search(self._task(self._leader()))
        yield from self.descent.search(self._task(self._leader(), count)._replace(**fields))

    def _scalarisation(self, later: float) -> Scalarisation:
        state, level = self.state, self.state.level
        targets = np.concatenate(
            [state.incumbents.ceilings[:level], state.incumbents.thresholds[level:]]
        )
        return Scalarisation(
            targets, np.array([*[np.inf] * level, 1, *[later] * (len(targets) - level - 1)])
        )

    def _task(self, starts: np.ndarray, count: int = 1) -> Task:
        state = self.state
        return Task(
            space=state.problem.space,
            scalarisation=self._scalarisation(0),
            starts=state.problem.space.rounded(starts),
            start_count=count,
            rng=state.rng,
            differentiating=self._differentiating,
            count_model_step=self._count_model_step,
            neighbours=self._neighbours,
            screen=self._screen,
            is_late=lambda: state.meter.timed and state.allowance.left().seconds <= 0,
        )

    @contextlib.contextmanager
    def _differentiating(self) -> Iterator[None]:
        with self.state.meter.charging("oracle_seconds"):
            yield
        self.state.meter.usage.gradient_evaluations += 1

    def _count_model_step(self) -> None:
        self.state.meter.usage.model_steps += 1

    def _recent(self) -> np.ndarray:
        return np.arange(max(self.state.archive.count - RECENT_ROWS, 0), self.state.archive.count)

    def _neighbours(self, policy: np.ndarray, count: int) -> list[Outcome]:
        state, rows = self.state, self._recent()
        offsets = (state.archive.points[rows] - policy) / state.problem.space.scale
        return state.evaluator.outcomes(rows[np.argsort((offsets**2).sum(axis=1))[:count]])

    def _leader(self) -> np.ndarray:
        """The policy that is best at this level; without a feasible one, the nearest to that."""
        state, archive, level = self.state, self.state.archive, self.state.level
        rows = np.append(state.incumbents.best or 0, self._recent())
        targets = self._scalarisation(0).targets
        keys = sort_keys(archive.risks[rows], targets, archive.infeasibility[rows])
        is_left_out = np.where(np.isfinite(keys[:, 0]), ~archive.eligible[rows], np.inf)
        keys = np.column_stack([is_left_out, keys[:, : level + 2]])
        return archive.points[rows[best_first(keys)[:1]]]

    def _starts(self, count: int) -> np.ndarray:
        """The leader, then boxes with low bounds. A single one is in such a box, or anywhere."""
        state, boxes = self.state, self.state.covers.boxes
        promising = boxes.alive(state.incumbents.ceilings[state.level]) & (boxes.status != PENDING)
        lowest = state.rng.permutation(first_by(boxes.low, promising, 8 * count))
        guesses = boxes.take(lowest[: max(count // 2, 1)]).guesses
        if count > 1:
            return np.concatenate([self._leader(), guesses])
        is_guided = self._begun % 2 and len(guesses)
        return guesses if is_guided else state.problem.space.sample(1, state.rng)
