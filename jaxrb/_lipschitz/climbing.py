"""A local search for the steepest place of each rule."""

import numpy as np

from jaxrb._lipschitz.constants import dual, lengths
from jaxrb._lipschitz.slopes import steepness
from jaxrb._problem.problem import Problem

CLIMBERS, ROUNDS = 4, 48


class Record:
    """The steepest gradients seen so far, per rule."""

    def __init__(self, problem: Problem, norm: float) -> None:
        self.norm = norm
        self.problem, rules, size = problem, len(problem.rulebook), problem.space.size
        self.of_risk, self.per_scenario = np.zeros(rules), np.zeros(rules)
        self.per_coordinate = np.zeros((rules, size))
        self.witness = np.tile(problem.space.lower / 2 + problem.space.upper / 2, (rules, 1))
        self.witness_of_risk = self.witness.copy()

    @property
    def largest(self) -> np.ndarray:
        return np.maximum(self.of_risk, self.per_scenario)

    def note(self, rule: int, slope: float, point: np.ndarray) -> None:
        """A slope of the risk that was found by other means."""
        if slope > self.largest[rule]:
            self.witness[rule] = point
        if slope > self.of_risk[rule]:
            self.of_risk[rule], self.witness_of_risk[rule] = slope, point

    def measure(self, points: np.ndarray) -> np.ndarray:
        """Note the gradients at these policies, and return (n, 2, rules) norms: risk, scenario."""
        found = steepness(
            self.problem.simulator("gradients"), self.problem.space, points, self.norm
        )
        norms = np.stack([lengths(found.of_risk, dual(self.norm)), found.per_scenario], axis=1)
        steepest = norms.max(axis=1)
        beaten = steepest.max(axis=0) > self.largest
        self.witness[beaten] = points[steepest.argmax(axis=0)][beaten]
        beaten = norms[:, 0].max(axis=0) > self.of_risk
        self.witness_of_risk[beaten] = points[norms[:, 0].argmax(axis=0)][beaten]
        self.of_risk = np.maximum(self.of_risk, norms[:, 0].max(axis=0))
        self.per_scenario = np.maximum(self.per_scenario, norms[:, 1].max(axis=0))
        self.per_coordinate = np.maximum(self.per_coordinate, np.abs(found.of_risk).max(axis=0))
        return norms


def climb(record: Record, points: np.ndarray, norms: np.ndarray, rng: np.random.Generator) -> None:
    """From the steepest of these policies, raise each rule's gradient norms.

    Simulators are full of maxima, across which the norm jumps and its own gradient says nothing.
    So Adam follows differences over a shrinking distance, and the best probe replaces a worse step.
    """
    space, scores = record.problem.space, norms.reshape(len(points), -1)
    # Where no scenario differs from the risk, one climb serves both; a flat rule needs none.
    distinct = np.concatenate([np.ones(norms.shape[2], bool), (norms[:, 0] != norms[:, 1]).any(0)])
    starts = np.argsort(-scores, axis=0)[:CLIMBERS]
    rank, aim = np.nonzero((np.take_along_axis(scores, starts, 0) > 0) & distinct)
    if not len(aim):
        return
    here, height = points[starts[rank, aim]], scores[starts[rank, aim], aim]
    every, reach = np.arange(len(aim)), np.full((len(aim), 1), 0.05)
    mean = square = stride = np.zeros_like(here)
    for step in range(1, ROUNDS + 1):
        # Probes at several distances find both the next ledge and the top of a narrow ridge.
        directions = rng.standard_normal((3, *here.shape)) * np.array([2, 0.3, 0.02])[:, None, None]
        moves = np.concatenate([directions, -directions, [stride, 4 * stride]])
        probes = space.snap(here + reach * space.width * moves)
        found = record.measure(probes.reshape(-1, space.size)).reshape(len(moves), len(aim), -1)[
            :, every, aim
        ]
        rise = (found[:3] - found[3:6]) / height
        # Optax's Adam would have to be compiled for each number of climbers.
        ascent = (rise[..., None] * directions).sum(0)
        mean, square = 0.5 * mean + 0.5 * ascent, 0.8 * square + 0.2 * ascent**2
        stride = mean / (1 - 0.5**step) / (np.sqrt(square / (1 - 0.8**step)) + 1e-8)
        winner = found.argmax(axis=0)
        better = found[winner, every] > height
        here = np.where(better[:, None], probes[winner, every], here)
        height = np.maximum(height, found[winner, every])
        reach = np.minimum(reach * np.where(better, 1.5, 0.7)[:, None], 0.3)
