"""Compares a program's proved bounds with the oracle's values inside the boxes."""

import dataclasses
import itertools
import re
import traceback

import numpy as np

import jaxrb as rb
from jaxrb._proofs.codes import LANES
from tests.proofs.random_programs import search_bounds, slopes
from tests.proofs.random_programs.draws import GRID, powers_of_ten
from tests.proofs.random_programs.programs import INPUTS, LIMITS, SHOWN, SIZE, TILTED, G, X

BOXES = 2048
INNER_POINTS = 14
WIDTHS = 4, 1, 0.3, 0.1, 1e-2, 1e-3, 1e-5, 1e-7, 1e-12, 0, 0
# The oracle compiles another kernel for each of these, which may round differently.
SMALL_BATCHES = 3, 100


@dataclasses.dataclass
class Outcome:
    seed: int
    refusal: str | None = None
    failure: str | None = None
    points: int = 0
    """Distinct policies that were evaluated in a box with two finite bounds."""
    finite: float = 0.0
    """The share of boxes with two finite bounds."""
    tight: float = 0.0
    """The share of single points whose bounds agree to about three digits."""
    relaxed: int = 0
    """Policies within the ceilings that were checked against a finite relaxed bound,"""
    cut: int = 0
    """and against a finite bound by cutting planes."""
    pairs: int = 0
    """Those whose slope was checked against a finite bound."""

    @property
    def is_informative(self):
        return self.finite > 0.5 and self.tight > 0.5


def check(program, boxes=BOXES, with_slopes=False):
    outcome = Outcome(program.seed)
    try:
        _compare(program, boxes, outcome, with_slopes)
    except Exception:
        outcome.failure = traceback.format_exc(-3)
    if outcome.failure:
        outcome.failure = (
            f"seed {program.seed}: {program}\n  {outcome.failure}\n"
            f"  {program.command()} --boxes {boxes}"
        )
    return outcome


def _compare(program, count, outcome, with_slopes):
    problem, rng = program.problem(), np.random.default_rng([program.seed, 2])
    lower, upper = _boxes(rng, program, count)
    points = _points(rng, lower, upper, program.dtype)
    _tilt(rng, problem, program.dtype, lower, upper, points)
    try:
        low, high = (bound[:, 0] for bound in rb.enclose(problem, lower, upper))
    except rb.InputError as refusal:
        outcome.refusal = re.split(r", at |\. To prove it", str(refusal).split("operation: ")[-1])[
            0
        ]
        return
    flat, owners = points.reshape(-1, SIZE), np.repeat(np.arange(count), points.shape[1])
    batches = [np.arange(len(flat))]
    batches += [rng.integers(len(flat), size=size) for size in SMALL_BATCHES for _ in range(20)]
    chosen = np.concatenate(batches)
    values = np.concatenate([problem.risks(flat[batch], "value") for batch in batches]).astype(
        float
    )
    box = owners[chosen]
    unbounded = (low == -np.inf) & (high == np.inf)
    # Written so that a NaN, in a value or in a bound, is wrong.
    wrong = np.flatnonzero(~((low[box] <= values) & (values <= high[box]) | unbounded[box]))

    finite, single = np.isfinite(low) & np.isfinite(high), (lower == upper).all(1)
    outcome.points, outcome.finite = len(np.unique(flat[finite[owners]], axis=0)), finite.mean()
    with np.errstate(all="ignore"):
        close = finite & (high - low <= 1e-3 * (1 + np.abs(low)))
    outcome.tight = close[single].sum() / max(single.sum(), 1)
    if len(wrong):
        # Later steps inherit a wrong bound, so the earliest says most.
        first = min(wrong, key=lambda i: (lower[box[i], SHOWN], lower[box[i], TILTED]))
        policy, own = flat[chosen[first]], box[first]
        tilt = f" less {policy[G].tolist()} . x" if policy[TILTED] else ""
        outcome.failure = (
            f"{len(wrong)} values lie outside their bounds. {program.origins[int(policy[SHOWN])]}"
            f"{tilt} is {values[first]} at x = {policy[X].tolist()}, outside [{low[own]}, "
            f"{high[own]}] on {lower[own, X].tolist()} to {upper[own, X].tolist()}"
        )
        return
    both = np.stack([values[: len(flat)], problem.risks(flat, "kinks")], 1)
    both = both.reshape(*points.shape[:2], 2)
    search_bounds.compare(rng, problem, lower, upper, points, both, outcome)
    if with_slopes and not outcome.failure:
        outcome.failure, outcome.pairs = slopes.compare(problem, program, count // 8)


def _boxes(rng, program, count):
    """Boxes of all widths, some flat, some at special values, some of extreme magnitude."""
    shape, dtype = (count, INPUTS), program.dtype
    widths = rng.choice(WIDTHS, (count, 1)) * rng.uniform(0.2, 1, shape) * (rng.random(shape) < 0.9)
    on_grid = rng.choice(GRID, shape) - widths * rng.choice([0, 0.3, 1], shape)
    starts = np.where(rng.random((count, 1)) < 0.3, on_grid, rng.uniform(-2, 2, shape) - widths / 2)
    exponents = rng.choice([*powers_of_ten(dtype), -8, 1, 1.6, 2], shape)
    exponents = np.where(rng.random((count, 1)) < 0.6, exponents[:, :1], exponents)
    scales = np.where(rng.random((count, 1)) < (0.5 if program.extreme else 0.2), 10**exponents, 1)
    # Some rules only apply if all lanes agree, so a third of the groups lie close together.
    leader = np.where(
        np.arange(count) // LANES % 3, np.arange(count), np.arange(count) // LANES * LANES
    )
    widths, scales = widths[leader], scales[leader]
    starts = starts[leader] + (leader != np.arange(count))[:, None] * widths * rng.uniform(
        -0.5, 0.5, shape
    )
    lower, upper = np.zeros((2, count, SIZE))
    for corner, inputs in ((lower, starts), (upper, starts + widths)):
        corner[:, X] = np.clip(inputs * scales, -LIMITS[dtype] / 2, LIMITS[dtype] / 2).astype(dtype)
    lower[:, SHOWN] = upper[:, SHOWN] = rng.integers(len(program.origins), size=count) + 0.5
    return lower, upper


def _points(rng, lower, upper, dtype):
    """(boxes, points, SIZE): the centre, the corners, random points, and the nearest to zero."""
    fixed = np.array([[0.5] * INPUTS, *itertools.product([0, 1], repeat=INPUTS)])
    inner = rng.random((len(lower), INNER_POINTS, INPUTS))
    shares = np.concatenate([np.broadcast_to(fixed, (len(lower), *fixed.shape)), inner], 1)
    lo, hi = lower[:, None, X], upper[:, None, X]
    inputs = np.concatenate([lo * (1 - shares) + hi * shares, np.zeros_like(lo)], 1)
    points = np.repeat(lower[:, None], inputs.shape[1], 1)
    points[..., X] = np.clip(inputs, lo, hi).astype(dtype)
    return points


def _tilt(rng, problem, dtype, lower, upper, points):
    """In place, give half the boxes a g near the mean slope between their corners."""
    values = problem.risks(points.reshape(-1, SIZE), "value").astype(float)
    corners = values.reshape(points.shape[:2])[:, 1 : 1 + 2**INPUTS].reshape(-1, *[2] * INPUTS)
    with np.errstate(all="ignore"):
        rises = [
            np.diff(corners, axis=1 + i).reshape(len(lower), -1).mean(1) for i in range(INPUTS)
        ]
        slopes = np.stack(rises, 1) / (upper - lower)[:, X]
        slopes *= 1 + rng.choice([0, 0, 1e-3, 0.1], (len(lower), 1)) * rng.normal(size=slopes.shape)
    slopes = np.where(np.abs(slopes) < LIMITS[dtype] / 2, slopes, 0).astype(dtype)
    tilted = (rng.random(len(lower)) < 0.5) & slopes.any(1)
    for policies in (lower[:, None], upper[:, None], points):
        policies[tilted, :, G], policies[tilted, :, TILTED] = slopes[tilted, None], 1
