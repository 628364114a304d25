"""Bounding boxes by Lipschitz constants: finding the constants, using them and watching them."""

import numpy as np

from jaxrb.lipschitz.constants import INFLATION, lengths
from jaxrb.lipschitz.slopes import PAIRS, Estimate, pair_slopes
from jaxrb.oracle.batched import JaxOracle
from jaxrb.search.cover import NOT_EXCLUDED, UNEVALUATED, Boxes, Stage
from jaxrb.search.state import State

# A batch of evaluations is checked against all earlier ones, up to about this many pairs. A black
# box is slow enough to make more of them worthwhile.
WATCHED_PAIRS, WATCHED_PAIRS_OF_BLACK_BOX = 2**8, 2**16


def set_constants(state: State, levels: list[int], evaluations: float) -> None:
    """Take these levels' given constants, or estimate them within a share of the evaluations."""
    given = [rule.lipschitz for rule in state.problem.rulebook]
    if any(given[level] is None for level in levels):
        estimates = _estimates(state, evaluations)
    for level in levels:
        state.constants.values[level] = estimates[level] if given[level] is None else given[level]
    state.watched = 0


def _estimates(state: State, evaluations: float) -> np.ndarray:
    problem, archive = state.problem, state.archive
    if isinstance(problem.oracle, JaxOracle):
        return _from_simulator(state)
    # A black box's evaluations are precious: they are charged, kept, and all paired up.
    wanted = int(min(20 * problem.space.size, evaluations / 4, PAIRS))
    wanted = 0 if state.estimated else wanted
    while wanted > 0 and not state.left().exhausted():
        count, start = int(min(wanted, state.affordable())), state.meter.spent()
        state.evaluate(problem.space.sample(count, state.rng))
        state.time_batch(count, start)
        wanted -= count
    if archive.count < 2:
        return np.full(len(problem.rulebook), np.nan)
    state.estimated = True
    first, second = np.triu_indices(min(archive.count, PAIRS), 1)
    distances = lengths(archive.points[first] - archive.points[second])
    return INFLATION * pair_slopes(archive.risks[first], archive.risks[second], distances).max(0)


def _from_simulator(state: State) -> np.ndarray:
    estimate = Estimate.of(state.problem, with_gradients=not state.method.as_printed)
    allowed = state.left().seconds / 4
    if allowed == np.inf:
        with state.meter.charging("estimate_seconds"):
            return estimate.extend()
    # Against a deadline it is work like any other, and fewer samples may have to do.
    start, count, done = state.meter.spent().seconds, 2, 0
    while True:
        with state.meter.charging("oracle_seconds"):
            constants = estimate.extend(count)
        done, used = done + count, state.meter.spent().seconds - start
        if estimate.is_complete or used * (1 + 2 / done) >= allowed:
            return constants
        # Two sizes of batch only, since each one is compiled.
        count = PAIRS if used * (1 + PAIRS / done) < allowed else 2


def bounded(state: State, boxes: Boxes, level: int, ceilings: np.ndarray) -> Boxes:
    """The boxes with the Lipschitz bounds of every level up to this one that has a constant."""
    constants, archive, method = state.constants, state.archive, state.method
    low, high = boxes.proof, boxes.high
    excluded_by = np.full_like(boxes.excluded_by, NOT_EXCLUDED)
    values = constants.values[: level + 1]
    # An estimate of zero only says that no slope has been seen yet, so it closes no gap of ours.
    is_point = not state.problem.space.width.any()
    trusted = np.array(constants.given[: level + 1]) | method.as_printed | is_point
    levels = np.flatnonzero((values > 0) | ((values == 0) & trusted))
    if not len(levels) or not archive.count:
        return boxes._replace(low=low, excluded_by=excluded_by)
    points = archive.points[boxes.anchor]
    radius = lengths(np.maximum(points - boxes.lower, boxes.upper - points))
    if method.as_printed:
        radius = np.maximum(radius, np.sqrt(points.shape[1]) / 2 * boxes.side)
    for j in levels[::-1]:
        risk = archive.risks[boxes.anchor, j]
        known = np.isfinite(risk) & (boxes.anchor != UNEVALUATED)
        risk = np.where(known, risk, 0)
        reach = np.where(known, values[j] * radius + constants.noise * np.abs(risk), np.inf)
        if j < level:
            excluded_by[risk - reach > ceilings[j]] = j
        else:
            base = risk if method.thresholded else np.maximum(risk, state.thresholds[j])
            low, high = np.maximum(low, base - reach), risk + reach
    return boxes._replace(low=low, high=high, excluded_by=excluded_by)


def watch(state: State) -> None:
    """Check new evaluations against older ones, and redo the bounds of changed constants."""
    archive, constants = state.archive, state.constants
    if state.watched < archive.count and not np.isnan(constants.values).all():
        constants.watch(archive.points, archive.risks, *_pairs(state))
        state.watched = archive.count
    for level, stage in enumerate(state.stages):
        values = constants.values[: level + 1].copy()
        if values.tobytes() != stage.constants.tobytes():
            boxes = stage.boxes._replace(high=np.full_like(stage.boxes.high, np.inf))
            boxes = bounded(state, boxes, level, stage.ceilings)
            state.stages[level] = Stage(boxes, stage.ceilings, -np.inf, values)


def _pairs(state: State) -> tuple[np.ndarray, np.ndarray]:
    count = state.archive.count
    new = np.arange(state.watched, count)
    is_jax = isinstance(state.problem.oracle, JaxOracle)
    each = (WATCHED_PAIRS if is_jax else WATCHED_PAIRS_OF_BLACK_BOX) // len(new)
    if count <= each:
        return np.repeat(new, count), np.tile(np.arange(count), len(new))
    others = state.rng.integers(0, count, (len(new), each + 2))
    # Steep slopes show between neighbours, and matter most around the incumbent.
    others[:, 0], others[:, 1] = np.maximum(new - 1, 0), state.standing.best or 0
    return np.repeat(new, each + 2), others.ravel()
