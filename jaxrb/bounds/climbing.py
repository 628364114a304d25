"""Local searches for steep places: up the gradient's norm, and into jumps."""

from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxrb.bounds.lipschitz import NOISE_ULPS, lengths
from jaxrb.bounds.slopes import pair_slopes, steepness
from jaxrb.problem import Problem

CLIMBERS, ROUNDS = 4, 40
SEGMENTS, SEGMENT_POINTS = 8, 64
# A slope that has grown this much, and still doubles as its pair closes in, counts as a jump.
JUMP_GROWTH = 16


class Record:
    """The steepest gradients seen so far, per rule."""

    def __init__(self, problem: Problem) -> None:
        self.problem, rules, size = problem, len(problem.rulebook), problem.space.size
        self.of_risk, self.per_scenario = np.zeros(rules), np.zeros(rules)
        self.per_coordinate = np.zeros((rules, size))
        self.witness = np.tile(problem.space.lower / 2 + problem.space.upper / 2, (rules, 1))

    @property
    def largest(self) -> np.ndarray:
        return np.maximum(self.of_risk, self.per_scenario)

    def measure(self, points: np.ndarray) -> np.ndarray:
        """Note the gradients at these policies, and return (n, 2, rules) norms: risk, scenario."""
        found = steepness(self.problem, points)
        norms = np.stack([lengths(found.of_risk), found.per_scenario], axis=1)
        steepest = norms.max(axis=1)
        beaten = steepest.max(axis=0) > self.largest
        self.witness[beaten] = points[steepest.argmax(axis=0)][beaten]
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
    every, adam = np.arange(len(aim)), optax.scale_by_adam(b1=0.5, b2=0.8)
    moments, reach = adam.init(here.astype(np.float32)), np.full((len(aim), 1), 0.05)
    update, stride = jax.jit(adam.update), np.zeros_like(here)
    for _ in range(ROUNDS):
        directions = rng.standard_normal((3, *here.shape))
        moves = np.concatenate([directions, -directions, [stride, 4 * stride]])
        probes = space.snap(here + reach * space.width * moves)
        found = record.measure(probes.reshape(-1, space.size)).reshape(len(moves), len(aim), -1)[
            :, every, aim
        ]
        rise = (found[:3] - found[3:6]) / height
        ascent, moments = update((rise[..., None] * directions).sum(0).astype(np.float32), moments)
        stride, winner = np.asarray(ascent, float), found.argmax(axis=0)
        better = found[winner, every] > height
        here = np.where(better[:, None], probes[winner, every], here)
        height = np.maximum(height, found[winner, every])
        reach = np.minimum(reach * np.where(better, 1.2, 0.4)[:, None], 0.3)


class Zoom(NamedTuple):
    slope: np.ndarray
    """Per rule, the steepest slope of the risk between close policies."""
    jump: np.ndarray
    points: np.ndarray
    """Where the zooms ended: on the flanks of ridges, or at jumps."""
    witness: np.ndarray


def zoom(problem: Problem, rng: np.random.Generator) -> Zoom:
    """Scan segments through the box, then halve each towards its largest change."""
    space, rules = problem.space, tuple(range(len(problem.rulebook)))
    eps = np.finfo(space.dtype).eps
    ends = np.stack([space.sample(SEGMENTS, rng), space.sample(SEGMENTS, rng)], axis=1)
    # Segments between opposite sides cross whatever divides the box.
    ends[:, 0] = np.where(
        rng.random(ends[:, 0].shape) < 0.7,
        np.where(ends[:, 0] < ends[:, 1], space.lower, space.upper),
        ends[:, 0],
    )
    ends[:, 1] = space.lower + space.upper - ends[:, 0]
    along = (np.arange(SEGMENT_POINTS) + rng.random((SEGMENTS, 1))) / SEGMENT_POINTS
    along[:, 0], along[:, -1] = 0, 1
    line = space.snap(ends[:, :1] + along[..., None] * (ends[:, 1:] - ends[:, :1]))
    values = (
        problem.oracle.risks(line.reshape(-1, space.size), rules)
        .astype(float)
        .reshape(SEGMENTS, SEGMENT_POINTS, -1)
    )
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.diff(values, axis=1), posinf=0, neginf=0)
    # A small step on a slope stands out from its neighbours, though not by its size.
    padded = np.pad(changes, ((0, 0), (1, 1), (0, 0)), mode="edge")
    odd = np.abs(2 * changes - padded[:, :-2] - padded[:, 2:])
    place = np.stack([np.abs(changes).argmax(axis=1), odd.argmax(axis=1)]).ravel()
    segment = np.tile(np.repeat(np.arange(SEGMENTS), len(rules)), 2)
    rule, every = np.tile(rules, 2 * SEGMENTS), np.arange(len(place))
    a, b = line[segment, place], line[segment, place + 1]
    at_a, at_b = values[segment, place, rule], values[segment, place + 1, rule]
    history = []
    for _ in range(9 if space.dtype == np.float32 else 24):
        noise = NOISE_ULPS * eps * (np.abs(at_a) + np.abs(at_b))
        rise = np.maximum(np.abs(at_a - at_b) - noise, 0)
        history.append(
            pair_slopes(
                rise[:, None], np.zeros((len(a), 1)), lengths(a - b) + NOISE_ULPS * eps * lengths(a)
            )[:, 0]
        )
        middle = space.snap(a / 2 + b / 2)
        at_middle = problem.oracle.risks(middle, rules)[every, rule]
        left = np.abs(at_middle - at_a) > np.abs(at_b - at_middle)
        b, at_b = np.where(left[:, None], middle, b), np.where(left, at_middle, at_b)
        a, at_a = np.where(left[:, None], a, middle), np.where(left, at_a, at_middle)
    slopes = np.array(history)
    jumps = (
        (slopes[-1] > JUMP_GROWTH * slopes[0]) & (slopes[-1] > 1.5 * slopes[-3]) & (slopes[0] > 0)
    )
    steepest = slopes.max(axis=0).reshape(-1, len(rules))
    witness = a.reshape(-1, len(rules), space.size)[steepest.argmax(axis=0), rules]
    return Zoom(steepest.max(axis=0), jumps.reshape(-1, len(rules)).any(axis=0), a, witness)
