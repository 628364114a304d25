"""A search's state as plain data, from which it can go on."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrb.lipschitz.constants import Constants
from jaxrb.search import rechecking
from jaxrb.search.budget import Usage
from jaxrb.search.contradiction import Contradiction
from jaxrb.search.cover import Stage
from jaxrb.search.fingerprint import Fingerprint, package_versions
from jaxrb.search.incumbents import Standing
from jaxrb.search.state import Region, State


@dataclass(frozen=True)
class Snapshot:
    evaluated: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
    """The archive's points, risks, infeasibility and eligibility."""
    stages: list[Stage]
    standing: Standing
    constants: Constants
    region: Region | None
    trace: list[tuple[float, ...]]
    usage: Usage
    seed: int
    random_state: dict[str, Any]
    fingerprint: Fingerprint
    versions: dict[str, str]
    contradictions: tuple[Contradiction, ...] = ()


def take(state: State) -> Snapshot:
    archive = state.archive
    return Snapshot(
        (archive.points, archive.risks, archive.infeasibility, archive.eligible),
        list(state.stages),
        state.standing,
        state.constants.copy(),
        state.region,
        list(state.trace),
        dataclasses.replace(state.meter.usage),
        state.seed,
        dict(state.rng.bit_generator.state),
        Fingerprint(state.problem),
        package_versions(),
        state.contradictions,
    )


def restore(state: State, snapshot: Snapshot) -> None:
    """Continue from a snapshot, if it is of the state's problem."""
    if snapshot.fingerprint.source is not state.problem:
        snapshot.fingerprint.require(state.problem, snapshot.versions)
    state.meter.usage = dataclasses.replace(snapshot.usage)
    if snapshot.fingerprint.source is not state.problem:
        rechecking.repeat_evaluations(state, *snapshot.evaluated[:3], snapshot.standing.best)
    state.archive.add(*snapshot.evaluated)
    state.stages, state.standing = list(snapshot.stages), snapshot.standing
    state.constants, state.region = snapshot.constants.copy(), snapshot.region
    state.trace, state.seed = list(snapshot.trace), snapshot.seed
    state.rng.bit_generator.state = snapshot.random_state
    state.watched = state.archive.count
    state.estimated = not np.isnan(state.constants.values).all()
    state.contradictions = snapshot.contradictions
    if snapshot.usage.enclosures and rechecking.were_unsound(state.problem, snapshot.versions):
        state.forget_bounds()
