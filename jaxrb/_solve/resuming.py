"""From a search's state to the plain data of a result, and back."""

import dataclasses
from functools import partial

import numpy as np

from jaxrb._lipschitz.constants import Constants
from jaxrb._problem.space import PolicySpace
from jaxrb._results.result import Result
from jaxrb._results.snapshot import Evaluations, LevelCover, Snapshot, frozen
from jaxrb._search import incumbents
from jaxrb._search.budget import Usage
from jaxrb._search.cover import Boxes, Stage, joined, measured, unbounded
from jaxrb._search.state import State
from jaxrb._solve import fingerprint, rechecking

# The columns of the boxes that are kept. The others follow from their corners.
COLUMNS = [name for name in Boxes._fields if name in LevelCover._fields]


def snapshot_of(state: State, facts: fingerprint.Facts, is_last: bool) -> Snapshot:
    """Those of a running search share its arrays, since a copy at each step would add up."""
    archive, standing, kept = state.archive, state.standing, partial(frozen, trimmed=is_last)
    covers = [
        LevelCover(
            **{name: kept(getattr(stage.boxes, name)) for name in COLUMNS},
            ceilings=stage.ceilings.copy(),
            constants=stage.constants.copy(),
            floor=stage.floor,
        )
        for stage in state.stages
    ]
    columns = archive.points, archive.risks, archive.infeasibility, archive.eligible
    return Snapshot(
        evaluated=Evaluations(*map(kept, columns)),
        covers=covers,
        level=standing.level,
        ceilings=standing.ceilings.copy(),
        reach=state.reach,
        best=standing.best,
        region=state.region and (kept(state.region[0]), kept(state.region[1])),
        trace=list(state.trace),
        random_state=dict(state.rng.bit_generator.state),
        facts=facts,
        versions=dict(fingerprint.VERSIONS),
    )


def restore(state: State, constants: Constants, result: Result, seconds: float) -> None:
    """Continue from a result, if it is of the state's problem. `seconds` is the new budget."""
    snapshot, problem = result.snapshot, state.problem
    state.meter.usage = Usage(
        **{f.name: getattr(result, f.name) for f in dataclasses.fields(Usage)}
    )
    is_doubtful = False
    if not (isinstance(snapshot.facts, fingerprint.Facts) and snapshot.facts.are_of(problem)):
        fingerprint.require(result, problem)
        is_doubtful = fingerprint.may_have_cut_tails_elsewhere(snapshot, problem)
        with state.meter.charging("oracle_seconds"):
            stored = *snapshot.evaluated[:3], snapshot.best
            state.meter.usage.evaluations += rechecking.repeat_evaluations(
                problem, *stored, "resume", seconds, every=is_doubtful
            )
    state.archive.add(*snapshot.evaluated)
    faces = _unsearched_faces(snapshot, problem.space)
    state.stages = [
        _stage(cover, faces, snapshot.reach, problem.space) for cover in snapshot.covers
    ]
    standing = state.standing._replace(ceilings=snapshot.ceilings.copy(), best=snapshot.best)
    state.standing = incumbents.at_level(
        standing, snapshot.level, state.archive, state.thresholds, state.ties
    )
    if snapshot.region is not None:
        state.region = (
            problem.space.snap(snapshot.region[0]),
            problem.space.snap(snapshot.region[1]),
        )
    state.trace, state.seed = list(snapshot.trace), result.seed
    state.rng.bit_generator.state = snapshot.random_state
    constants.values[:] = result.lipschitz
    constants.refutations.update({result.rules.index(x.rule): x for x in result.refutations})
    if is_doubtful or (result.enclosures and rechecking.were_unsound(problem, snapshot.versions)):
        state.forget_bounds()


def _stage(cover: LevelCover, faces: Boxes, reach: np.ndarray, space: PolicySpace) -> Stage:
    lower, upper = (x.clip(space.lower, space.upper) for x in (cover.lower, cover.upper))
    columns = {name: getattr(cover, name) for name in COLUMNS} | {"lower": lower, "upper": upper}
    side, share = measured(upper - lower, space)
    boxes = joined([Boxes(**columns, side=side, share=share), faces])
    floor = -np.inf if len(faces.low) else float(cover.floor)
    # Before 0.5.0, the reach left out the last digit of an excess.
    ceilings = np.maximum(cover.ceilings, reach[: len(cover.ceilings)])
    return Stage(boxes, ceilings, floor, cover.constants.copy())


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
