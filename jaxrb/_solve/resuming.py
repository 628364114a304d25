"""From a search's state to the plain data of a result, and back."""

import dataclasses
from functools import partial

import numpy as np

from jaxrb._lipschitz.constants import Constants
from jaxrb._problem.problem import Problem
from jaxrb._problem.space import PolicySpace
from jaxrb._results.result import Result
from jaxrb._results.snapshot import Evaluations, LevelCover, Snapshot, frozen
from jaxrb._search.boxes import Boxes, joined, measured, unbounded
from jaxrb._search.budget import Meter, Usage
from jaxrb._search.covers import PrunedCover
from jaxrb._search.evaluator import Region
from jaxrb._search.state import State
from jaxrb._solve import fingerprint, rechecking

# The columns of the boxes that are kept. The others follow from their corners.
COLUMNS = [name for name in Boxes._fields if name in LevelCover._fields]


def snapshot_of(
    state: State, trace: list[tuple[float, ...]], facts: fingerprint.Facts, is_last: bool
) -> Snapshot:
    """Those of a running search share its arrays, since a copy at each step would add up."""
    archive, incumbents, region = state.archive, state.incumbents, state.evaluator.region
    kept = partial(frozen, trimmed=is_last)
    covers = [
        LevelCover(
            **{name: kept(getattr(cover.boxes, name)) for name in COLUMNS},
            ceilings=cover.ceilings.copy(),
            constants=cover.constants.copy(),
            floor=cover.floor,
        )
        for cover in state.covers
    ]
    columns = archive.points, archive.risks, archive.infeasibility, archive.eligible
    return Snapshot(
        evaluated=Evaluations(*map(kept, columns)),
        covers=covers,
        level=incumbents.level,
        ceilings=incumbents.ceilings.copy(),
        reach=incumbents.reach.copy(),
        best=incumbents.best,
        region=region and (kept(region[0]), kept(region[1])),
        trace=list(trace),
        random_state=dict(state.rng.bit_generator.state),
        facts=facts,
        versions=dict(fingerprint.VERSIONS),
    )


def usage_of(result: Result) -> Usage:
    return Usage(**{field.name: getattr(result, field.name) for field in dataclasses.fields(Usage)})


def verify(result: Result, problem: Problem, meter: Meter, seconds: float) -> bool:
    """Refuse the result of another problem, in so many seconds. True if its bounds still hold."""
    snapshot, is_doubtful = result.snapshot, False
    if not (isinstance(snapshot.facts, fingerprint.Facts) and snapshot.facts.are_of(problem)):
        fingerprint.require(result, problem)
        is_doubtful = fingerprint.may_have_cut_tails_elsewhere(snapshot, problem)
        with meter.charging("oracle_seconds"):
            stored = *snapshot.evaluated[:3], snapshot.best
            meter.usage.evaluations += rechecking.repeat_evaluations(
                problem, *stored, "resume", seconds, every=is_doubtful
            )
    was_misproved = result.enclosures and rechecking.were_unsound(problem, snapshot.versions)
    return not (is_doubtful or was_misproved)


def region_of(result: Result, space: PolicySpace) -> Region | None:
    region = result.snapshot.region
    return region and (space.snap(region[0]), space.snap(region[1]))


def restore(state: State, constants: Constants, result: Result, keeps_bounds: bool) -> None:
    snapshot, space = result.snapshot, state.problem.space
    state.archive.add(*snapshot.evaluated)
    state.incumbents.restore(snapshot.level, snapshot.ceilings.copy(), snapshot.best)
    if keeps_bounds:
        faces = _unsearched_faces(snapshot, space)
        state.covers.restore([_cover(x, faces, snapshot.reach, space) for x in snapshot.covers])
    else:
        state.covers.forget_bounds()
    state.rng.bit_generator.state = snapshot.random_state
    constants.values[:] = result.lipschitz
    constants.refutations.update({result.rules.index(x.rule): x for x in result.refutations})


def _cover(cover: LevelCover, faces: Boxes, reach: np.ndarray, space: PolicySpace) -> PrunedCover:
    lower, upper = (x.clip(space.lower, space.upper) for x in (cover.lower, cover.upper))
    columns = {name: getattr(cover, name) for name in COLUMNS} | {"lower": lower, "upper": upper}
    side, share = measured(upper - lower, space)
    boxes = joined([Boxes(**columns, side=side, share=share), faces])
    floor = -np.inf if len(faces.low) else float(cover.floor)
    # Before 0.5.0, the reach left out the last digit of an excess.
    ceilings = np.maximum(cover.ceilings, reach[: len(cover.ceilings)])
    return PrunedCover(boxes, ceilings, floor, cover.constants.copy())


def _unsearched_faces(snapshot: Snapshot, space: PolicySpace) -> Boxes:
    """Before 0.5.0, a search left out the policies of a face that rounds outwards."""
    stated = np.array(snapshot.region or np.array(snapshot.facts["bounds"])[:, None])
    rounded = space.snap(stated)
    is_outside = np.array([rounded[0] < stated[0], rounded[1] > stated[1]])
    side, box, axis = np.nonzero(is_outside)
    lower, upper, rows = rounded[0, box], rounded[1, box], np.arange(len(box))
    lower[rows, axis] = upper[rows, axis] = rounded[side, box, axis]
    lower, upper = np.unique([lower, upper], axis=1)
    return unbounded(lower, upper, space)
