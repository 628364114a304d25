"""Bounding boxes by proofs: which functions to enclose where, and which policies to try."""

import collections
import math
from collections.abc import Iterable

import jax
import numpy as np

from jaxrb._proofs import running
from jaxrb._proofs.codes import LANES
from jaxrb._proofs.function import MAX_SYMBOLS, Throttle
from jaxrb._proofs.preparation import CONSTRAINTS
from jaxrb._proofs.prover import prover_of
from jaxrb._proofs.relaxation import Contraction, Relaxation, largest_batch
from jaxrb._search.bounds.by_cuts import ByCuts
from jaxrb._search.bounds.by_logarithms import ByLogarithms
from jaxrb._search.bounds.criteria import Criteria
from jaxrb._search.bounds.proof_watch import Claims, ProofWatch
from jaxrb._search.boxes import HINT, UNEVALUATED, Boxes, first_by, joined
from jaxrb._search.state import State

# The tapes try one policy in so many of a batch's boxes, and the oracle so many of the best.
SCREENED, TRIED = 16, 4
# To test the proofs, the oracle also tries this share of the root of a batch's size.
PROBED = 0.1
# With more scenarios, a cut takes about as long as so many enclosures.
FEW_SCENARIOS, ENCLOSURES_BEFORE_CUTS = 512, 2000


class ByProofs:
    """For a search that wants the smallest gaps: lower bounds only, and cuts of the whole cover."""

    def __init__(self, state: State, watch: ProofWatch, progress: bool | None) -> None:
        self.state, self.watch, self.progress = state, watch, progress
        self.prover = prover_of(state.problem)
        self.criteria = Criteria(state, self.prover)
        self._cuts = ByCuts(state, watch, self.criteria)
        self.logarithms = ByLogarithms(state, watch)
        # By the current level and an earlier one, whether enclosing the earlier one pays.
        self._pays: dict[tuple[int, int], Throttle] = collections.defaultdict(
            lambda: Throttle(least_gain=0.04, trials=1 / 32)
        )

    def prepare(self, rules: Iterable[int], seconds: float) -> bool:
        """Work for about so long on the first of these that is not prepared. True if all are."""
        # Hosts that each read their own clock would part ways.
        seconds = seconds if jax.process_count() == 1 else math.inf
        are_ready = all(self.prover.prepare(rule, seconds, self.progress) for rule in rules)
        return are_ready and self.logarithms.prepare(seconds)

    def _relaxation(
        self, lower: np.ndarray, upper: np.ndarray, guesses: np.ndarray, cutoff: float
    ) -> Relaxation:
        self.state.meter.usage.enclosures += len(guesses)
        return Relaxation(
            self.criteria(cutoff), lower, upper, guesses, self.state.problem.space.dtype
        )

    def relaxed(
        self, boxes: Boxes, cutoff: float, thorough: bool = False
    ) -> tuple[Relaxation, Contraction]:
        """Cheap functions come first, since they may spare the others.

        Unless it is `thorough`, earlier levels are left out while they gain little.
        """
        relaxation = self._relaxation(boxes.lower, boxes.upper, boxes.guesses, cutoff)
        relaxation.low, first = boxes.proof.copy(), {self.state.level, CONSTRAINTS}
        with self.state.meter.charging("oracle_seconds"):
            for rule in sorted(relaxation.criteria.keys() & first):
                relaxation.include(rule)
            if earlier := sorted(relaxation.criteria.keys() - first, reverse=True):
                relaxation.solve()
            for rule in earlier:
                if thorough:
                    relaxation.include(rule)
                else:
                    self._restrict(relaxation, rule)
            found = relaxation.contract()
            self.logarithms.sharpen(found, cutoff, thorough)
        lower, upper = self.state.problem.space.inwards(found.lower, found.upper)
        low = np.where((lower > upper).any(1), np.inf, found.low)
        return relaxation, Contraction(lower, upper, low, found.points)

    def errors(self, lower: np.ndarray, upper: np.ndarray) -> dict[int, np.ndarray]:
        """By function, how far its affine forms may miss it in these boxes."""
        middles = lower / 2 + upper / 2
        relaxation = self._relaxation(lower, upper, middles, np.inf)
        with self.state.meter.charging("oracle_seconds"):
            if self.logarithms.pays:
                return self.logarithms.relaxation(lower, upper, middles, np.inf).errors
            for rule in sorted(relaxation.criteria, key=lambda rule: rule != self.state.level):
                relaxation.include(rule)
        return relaxation.errors

    def _restrict(self, relaxation: Relaxation, rule: int) -> None:
        pays, before = self._pays[self.state.level, rule], relaxation.low.copy()
        chosen = pays.choose(np.flatnonzero(relaxation.open), LANES)
        if not len(chosen):
            return
        wanted = np.zeros(len(before), bool)
        wanted[chosen] = True
        relaxation.include(rule, wanted)
        # A sample shows what this gains. The others are solved once all levels are in.
        chosen = chosen[:: max(len(chosen) // (4 * LANES), 1)]
        relaxation.solve(np.isin(np.arange(len(before)), chosen))
        pays.record(((relaxation.low > before) | ~relaxation.open)[chosen])

    @property
    def are_at_rounding(self) -> bool:
        return self._cuts.are_at_rounding or self.logarithms.cuts.are_at_rounding

    def cut(self) -> bool:
        """Bound many boxes at once by cutting planes, if that is due."""
        return self.logarithms.cut() or self._cuts.cut()

    def bound(self, boxes: Boxes, evaluates_all: bool) -> tuple[Boxes, np.ndarray]:
        """The boxes that survive, and the anchors that they had before.

        Lipschitz bounds beside the proofs need an evaluation in every box.
        """
        most = largest_batch(self.criteria(np.inf), boxes.lower.shape[1])
        rows = np.array_split(np.arange(len(boxes.low)), math.ceil(len(boxes.low) / most))
        # The probes are for the batch as a whole, however many parts it takes.
        probes = _shared_out(math.ceil(PROBED * math.sqrt(len(boxes.low))), len(rows))
        pairs = zip(map(boxes.take, rows), probes, strict=True)
        parts, parents = zip(*(self._bound(*pair, evaluates_all) for pair in pairs), strict=True)
        return joined(parts), np.concatenate(parents)

    def _bound(self, boxes: Boxes, probes: int, evaluates_all: bool) -> tuple[Boxes, np.ndarray]:
        state, level, ceilings = self.state, self.state.level, self.state.incumbents.reach
        relaxation, found = self.relaxed(boxes, ceilings[level])
        kept, high = found.low < np.inf, np.full_like(boxes.high, np.inf)
        high[kept] = self._upper_bounds(boxes.lower[kept], boxes.upper[kept])
        anchor = boxes.anchor.copy()
        points = state.problem.space.rounded(found.points)
        asked = self._worth_evaluating(found.low, points, probes, evaluates_all)
        up_to_date = self.watch.seen == state.archive.count
        anchor[asked] = state.evaluator.evaluate(points[asked])
        floors = np.full((len(anchor), len(ceilings) + 1), -np.inf)
        floors[:, list(relaxation.floors)] = np.transpose(list(relaxation.floors.values()))
        low = np.where(kept, relaxation.low, np.maximum(relaxation.low, ceilings[level]))
        claims = Claims(boxes.lower, boxes.upper, floors, high, low, ceilings[:level])
        for rows in (anchor, boxes.anchor):
            known = np.flatnonzero(rows != UNEVALUATED)
            self.watch.check(claims, rows[known], known)
        self.watch.remember(claims.take(~kept))
        # These evaluations have met their own boxes, which spares a search through all of them.
        if up_to_date:
            self.watch.seen = state.archive.count
        proved = boxes._replace(
            lower=found.lower, upper=found.upper, anchor=anchor, proof=found.low, high=high
        )
        sides = np.where(found.upper > found.lower, found.upper - found.lower, 1)
        place = np.clip((points - found.lower) / sides, 0, 1)
        proved = proved._replace(hint=np.rint(HINT * (2 * place - 1)).astype(np.int8))
        return proved.take(kept), boxes.anchor[kept]

    def _upper_bounds(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | float:
        return np.inf

    def _worth_evaluating(
        self, low: np.ndarray, points: np.ndarray, probed: int, evaluates_all: bool
    ) -> np.ndarray:
        """An evaluation can cost far more than an enclosure, so few boxes get one."""
        state, kept = self.state, low < np.inf
        probes = state.rng.permutation(np.flatnonzero(~kept))[:probed]
        if evaluates_all:
            return np.concatenate([np.flatnonzero(kept), probes])
        count = max(len(low) // (SCREENED * LANES), 1) * LANES
        lowest = first_by(low, kept, count // 2)
        kept[lowest] = False
        others = state.rng.permutation(np.flatnonzero(kept))[: count - len(lowest)]
        rows = np.concatenate([lowest, others])
        promising = rows[self._most_promising(points[rows])]
        # A box that is kept needs watching too.
        return np.concatenate([promising if len(promising) else rows[: min(probed, 1)], probes])

    def _most_promising(self, points: np.ndarray) -> np.ndarray:
        """By the tapes: those that improve on the best policy."""
        state, rows = self.state, np.arange(len(points))
        criteria = self.criteria(state.incumbents.ceilings[state.level])
        risks = np.zeros(len(points))
        for rule in sorted(criteria, key=lambda rule: (rule == state.level, rule)):
            encloser, ceiling = criteria[rule]
            if encloser and len(rows) and not encloser.function.tape.has_measure:
                with state.meter.charging("oracle_seconds"):
                    risks[rows] = encloser.function.risks_at(points[rows])[0]
                rows = rows[(risks[rows] <= ceiling) & (risks[rows] > -np.inf)]
        is_screened = state.level in self.prover.functions and (
            not self.prover.functions[state.level].tape.has_measure
        )
        return rows[np.argsort(risks[rows])[:TRIED]] if is_screened else rows


class ByBoxesFirst(ByProofs):
    """Cuts are made one scenario at a time, and the boxes' own programs take all at once."""

    def __init__(self, state: State, watch: ProofWatch, progress: bool | None) -> None:
        super().__init__(state, watch, progress)
        self._first_cut = state.meter.usage.enclosures
        size, count = state.problem.space.size, self.prover.oracle.traced.scenario_count
        if size <= MAX_SYMBOLS and count > FEW_SCENARIOS:
            self._first_cut += ENCLOSURES_BEFORE_CUTS

    def cut(self) -> bool:
        return self.state.meter.usage.enclosures >= self._first_cut and super().cut()


class ByTwoSidedProofs(ByProofs):
    """For a search that maps the cover out, and so has to know which boxes satisfy a rule."""

    def cut(self) -> bool:
        return False

    def _upper_bounds(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray | float:
        state, function = self.state, self.prover.functions.get(self.state.level)
        if function is None or not len(lower):
            return np.inf
        with state.meter.charging("oracle_seconds"):
            return function.interval_bounds(
                running.packed(lower, upper, state.problem.space.dtype)
            )[1]


def _shared_out(count: int, parts: int) -> list[int]:
    """As evenly as whole numbers allow."""
    return np.bincount(np.arange(count) * parts // count, minlength=parts).tolist()
