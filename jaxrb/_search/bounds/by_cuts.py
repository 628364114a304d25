"""Bounding many boxes at once by cutting planes: when, and which boxes.

Without integers, it is the whole cover. With them, it is the boxes whose integer sides are those of
the lowest one, so a convex problem is solved as by any branch and bound on its relaxations.
"""

import collections
import math

import numpy as np

from jaxrb._proofs import cutting_planes, running
from jaxrb._proofs.function import MAX_SYMBOLS
from jaxrb._search.bounds.criteria import Criteria
from jaxrb._search.bounds.proof_watch import ProofWatch
from jaxrb._search.state import State

# With integers, cuts must not crowd out the boxes. So many are free, and then each one waits for so
# many enclosures. A cut that finds the problem not convex counts as several.
FREE_CUTS, ENCLOSURES_A_CUT, NONCONVEX_CUTS = 32, 100, 8
# A gap that keeps more than this share of its size is not closing.
UNCHANGED = 0.9


class ByCuts:
    def __init__(self, state: State, watch: ProofWatch, criteria: Criteria) -> None:
        self.state, self.watch, self.criteria, self.prover = state, watch, criteria, criteria.prover
        # By functions, ceilings and integer sides: the enclosures after which to cut again.
        self._next: dict[tuple[float, ...], float] = {}
        self._spent = [0] * len(state.incumbents.thresholds)
        # By the earlier ceilings: the gaps that rounding has left after each exact cut.
        self._rounding_gaps: dict[tuple[float, ...], list[float]] = collections.defaultdict(list)

    @property
    def are_at_rounding(self) -> bool:
        """Whether the problem is convex, and smaller boxes would not take away what is left."""
        gaps = self._rounding_gaps[tuple(self.state.incumbents.reach[: self.state.level])]
        # With many variables, the cover never shrinks along all axes.
        if self.state.problem.space.size > MAX_SYMBOLS:
            return bool(gaps)
        return len(gaps) > 2 and gaps[-1] > UNCHANGED * gaps[-3]

    def cut(self) -> bool:
        """False if none is due, or if nothing is left to gain after it."""
        state, level, space = self.state, self.state.level, self.state.problem.space
        criteria = self.criteria(state.incumbents.reach[level])
        (encloser, cutoff), enclosures = criteria[level], state.meter.usage.enclosures
        if encloser is None or not cutting_planes.is_worth_cutting(encloser.function):
            return False
        if self._spent[level] > FREE_CUTS + enclosures / ENCLOSURES_A_CUT:
            return False
        boxes, best = state.covers.boxes, state.incumbents.best
        chosen, sides = self._chosen(cutoff)
        attempt = (*criteria, *state.incumbents.reach[:level], *sides)
        if not chosen.any() or enclosures < self._next.get(attempt, 0):
            return False
        hull = boxes.lower[chosen].min(axis=0), boxes.upper[chosen].max(axis=0)
        coordinates = self.prover.coordinates
        corners = coordinates.of(hull[0][None], -1), coordinates.of(hull[1][None], 1)
        box = running.packed(*corners, self.prover.dtype)
        state.meter.usage.enclosures += 1
        with state.meter.charging("oracle_seconds"):
            found = cutting_planes.bound_by_cuts(
                criteria,
                box,
                box[0, 2] if best is None else coordinates.of(state.archive.points[best]),
                enough=state.incumbents.thresholds[level],
                tolerance=(state.incumbents.ties.tolerance or 0.0) / 2,
            )
        # The allowance for rounding is smaller once the cover has shrunk.
        self._next[attempt] = 3 * enclosures + 300 if found.is_convex else math.inf
        if space.has_integers:
            # With many variables, cuts are the only useful bounds.
            self._spent[level] += (space.size <= MAX_SYMBOLS) if found.is_convex else NONCONVEX_CUTS
        count = int(min(len(found.candidates), state.allowance.left().evaluations + 1))
        state.evaluator.evaluate(coordinates.policies(found.candidates[-count:]))
        state.covers.raise_proofs(chosen, found.bound)
        # Every evaluation lies under this bound, so the best ones are checked again.
        self.watch.review(final=True)
        if len(criteria) == level + 1 + (state.problem.constraints is not None):
            self._note_rounding_gap(found.attained)
        return not self.are_at_rounding

    def _note_rounding_gap(self, attained: float) -> None:
        state, level = self.state, self.state.level
        state.certify()
        if state.incumbents.best is None or state.problem.space.has_integers:
            return
        is_open = state.certificates.open_gap(level) > (state.incumbents.ties.tolerance or 0)
        if (
            is_open
            and state.certificates.target(level) - state.certificates.rounding(level) <= attained
        ):
            self._rounding_gaps[tuple(state.incumbents.reach[:level])].append(
                state.certificates.open_gap(level)
            )

    def _chosen(self, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
        """The boxes to cut, and their corners along the integer axes."""
        boxes, whole = self.state.covers.boxes, self.state.problem.space.integers
        chosen = boxes.proof <= cutoff
        if not (whole.any() and chosen.any()):
            return chosen, np.empty(0)
        sides = np.hstack([boxes.lower[:, whole], boxes.upper[:, whole]])
        lowest = sides[boxes.proof.argmin()]
        return chosen & (sides == lowest).all(axis=1) & (boxes.side > 0), lowest
