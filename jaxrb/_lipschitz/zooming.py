"""Slopes between ever closer policies, which find narrow ridges and show up jumps."""

from typing import NamedTuple

import numpy as np

from jaxrb._lipschitz.constants import NOISE_ULPS, lengths
from jaxrb._lipschitz.slopes import finite
from jaxrb._problem.problem import Problem

SEGMENTS, SEGMENT_POINTS = 8, 64
# A jump's slope grows at least this much; its height is at least this share of the largest step.
JUMP_GROWTH, JUMP_HEIGHT = 16, 1e-5


class Zoom(NamedTuple):
    slope: np.ndarray
    """Per rule, the steepest slope of the risk between close policies."""
    witness: np.ndarray
    jump: np.ndarray
    points: np.ndarray
    """Where the zooms ended: on the flanks of ridges, or at jumps."""


def zoom(problem: Problem, rng: np.random.Generator, norm: float) -> Zoom:
    """Scan segments through the box, then halve pieces of them towards their largest change."""
    space, count = problem.space, len(problem.rulebook)
    noise = NOISE_ULPS * np.finfo(space.dtype).eps

    def risks(points: np.ndarray) -> np.ndarray:
        values = problem.oracle.risks(points.reshape(-1, space.size), tuple(range(count)))
        return np.where(np.isfinite(values), values, np.nan).astype(float)

    line = _segments(problem, rng)
    values = risks(line).reshape(SEGMENTS, SEGMENT_POINTS, count)
    changes = finite(np.diff(values, axis=1))
    # A small step on a slope stands out from its neighbours, though not by its size.
    padded = np.pad(changes, ((0, 0), (1, 1), (0, 0)), mode="edge")
    odd = 2 * changes - padded[:, :-2] - padded[:, 2:]
    place = np.abs([changes, odd]).argmax(axis=2).ravel()
    _, segment, rule = np.indices((2, SEGMENTS, count)).reshape(3, -1)
    a, b = line[segment, place], line[segment, place + 1]
    at_a, at_b = values[segment, place, rule], values[segment, place + 1, rule]
    history = []
    for _ in range(12 if space.dtype == np.float32 else 24):
        rise = np.fmax(np.abs(at_a - at_b) - noise * (np.abs(at_a) + np.abs(at_b)), 0)
        history.append(rise / np.maximum(lengths(a - b, norm) + noise * lengths(a, norm), 1e-300))
        middle = space.snap(a / 2 + b / 2)
        at_middle = risks(middle)[np.arange(len(rule)), rule]
        left = np.abs(at_middle - at_a) > np.abs(at_b - at_middle)
        b, at_b = np.where(left[:, None], middle, b), np.where(left, at_middle, at_b)
        a, at_a = np.where(left[:, None], a, middle), np.where(left, at_a, at_middle)
    slopes = np.array(history)
    jumps = (slopes[-1] > JUMP_GROWTH * slopes[0]) & (slopes[-1] > 2 * slopes[-4])
    jumps &= rise > JUMP_HEIGHT * np.fmax(np.abs(changes).max(axis=(0, 1))[rule], 0)
    steepest = slopes.max(axis=0).reshape(-1, count)
    witness = a.reshape(-1, count, space.size)[steepest.argmax(axis=0), np.arange(count)]
    return Zoom(steepest.max(axis=0), witness, jumps.reshape(-1, count).any(axis=0), a)


def _segments(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Points along segments between opposite sides, which cross whatever divides the box."""
    space = problem.space
    start = np.clip(4 * rng.random((SEGMENTS, 1, space.size)) - 1.5, 0, 1)
    along = (np.arange(SEGMENT_POINTS) + rng.random((SEGMENTS, 1))) / SEGMENT_POINTS
    along[:, 0], along[:, -1] = 0, 1
    unit = start + along[..., None] * (1 - 2 * start)
    return space.snap(space.lower + space.width * unit)
