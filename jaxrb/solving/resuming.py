"""From a search's state to the plain data of a result, and back."""

import dataclasses

from jaxrb.lipschitz.constants import Constants
from jaxrb.results.result import Result
from jaxrb.results.snapshot import Evaluations, LevelCover, Snapshot
from jaxrb.search import incumbents
from jaxrb.search.budget import Usage
from jaxrb.search.cover import Boxes, Stage, measured
from jaxrb.search.state import State
from jaxrb.solving import fingerprint, rechecking
from jaxrb.space import PolicySpace

# The columns of the boxes that are kept. The others follow from their corners.
COLUMNS = [name for name in Boxes._fields if name in LevelCover._fields]


def snapshot_of(state: State) -> Snapshot:
    archive, standing = state.archive, state.standing
    covers = [
        LevelCover(
            **{name: getattr(stage.boxes, name) for name in COLUMNS},
            ceilings=stage.ceilings,
            constants=stage.constants,
            floor=stage.floor,
        )
        for stage in state.stages
    ]
    return Snapshot(
        evaluated=Evaluations(
            archive.points, archive.risks, archive.infeasibility, archive.eligible
        ),
        covers=covers,
        level=standing.level,
        ceilings=standing.ceilings,
        reach=state.reach,
        best=standing.best,
        region=state.region,
        trace=list(state.trace),
        random_state=dict(state.rng.bit_generator.state),
        facts=fingerprint.Facts(state.problem),
        versions=fingerprint.VERSIONS,
    )


def restore(state: State, constants: Constants, result: Result) -> None:
    """Continue from a result, if it is of the state's problem."""
    snapshot, problem = result.snapshot, state.problem
    state.meter.usage = Usage(
        **{f.name: getattr(result, f.name) for f in dataclasses.fields(Usage)}
    )
    if getattr(snapshot.facts, "problem", None) is not problem:
        fingerprint.require(snapshot.facts, snapshot.versions, problem)
        with state.meter.charging("oracle_seconds"):
            stored = *snapshot.evaluated[:3], snapshot.best
            state.meter.usage.evaluations += rechecking.repeat_evaluations(
                problem, *stored, "resume"
            )
    state.archive.add(*snapshot.evaluated)
    state.stages = [_stage(cover, problem.space) for cover in snapshot.covers]
    standing = state.standing._replace(ceilings=snapshot.ceilings, best=snapshot.best)
    state.standing = incumbents.at_level(
        standing, snapshot.level, state.archive, state.thresholds, state.ties
    )
    state.region, state.trace, state.seed = snapshot.region, list(snapshot.trace), result.seed
    state.rng.bit_generator.state = snapshot.random_state
    constants.values[:] = result.lipschitz
    constants.refutations.update({result.rules.index(x.rule): x for x in result.refutations})
    if result.enclosures and rechecking.were_unsound(problem, snapshot.versions):
        state.forget_bounds()


def _stage(cover: LevelCover, space: PolicySpace) -> Stage:
    side, share = measured(cover.upper - cover.lower, space)
    boxes = Boxes(**{name: getattr(cover, name) for name in COLUMNS}, side=side, share=share)
    return Stage(boxes, cover.ceilings, float(cover.floor), cover.constants)
