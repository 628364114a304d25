"""A search's state as plain data, from which it can go on."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrb.bounds.lipschitz import Constants
from jaxrb.checks import InputError
from jaxrb.search.budget import Usage
from jaxrb.search.cover import Stage
from jaxrb.search.fingerprint import Fingerprint, package_versions
from jaxrb.search.incumbents import Standing
from jaxrb.search.state import Region, State

# So many stored evaluations are repeated on resuming, to catch a simulator that has changed.
SPOT_CHECKS = 4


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
    )


def restore(state: State, snapshot: Snapshot) -> None:
    """Continue from a snapshot, if it is of the state's problem."""
    if snapshot.fingerprint.source is not state.problem:
        snapshot.fingerprint.require(state.problem, snapshot.versions)
    state.meter.usage = dataclasses.replace(snapshot.usage)
    if snapshot.fingerprint.source is not state.problem:
        _spot_check(state, snapshot)
    state.archive.add(*snapshot.evaluated)
    state.stages, state.standing = list(snapshot.stages), snapshot.standing
    state.constants, state.region = snapshot.constants.copy(), snapshot.region
    state.trace, state.seed = list(snapshot.trace), snapshot.seed
    state.rng.bit_generator.state = snapshot.random_state
    state.watched = state.archive.count
    state.estimated = not np.isnan(state.constants.values).all()


def _spot_check(state: State, snapshot: Snapshot) -> None:
    points, risks, infeasibility, _ = snapshot.evaluated
    if not len(points):
        return
    spread = np.linspace(0, len(points) - 1, SPOT_CHECKS - 1).astype(int)
    rows = np.union1d(spread, [snapshot.standing.best or 0])
    state.meter.usage.evaluations += len(rows)
    with state.meter.charging("oracle_seconds"):
        oracle, everything = state.problem.oracle, tuple(range(risks.shape[1]))
        now = np.column_stack(
            [oracle.risks(points[rows], everything), oracle.infeasibility(points[rows])]
        )
    then = np.column_stack([risks[rows], infeasibility[rows]])
    rounding = 1000 * np.finfo(state.problem.space.dtype).eps
    scale = np.abs(then).max(initial=0, where=np.isfinite(then))
    same = np.isclose(now, then, rtol=0, atol=rounding * scale, equal_nan=True).all(axis=1)
    if not same.all():
        row = int(np.argmin(same))
        raise InputError(
            f"cannot resume a different problem; at policy {points[rows[row]]}, the risks and the "
            f"largest constraint were {then[row]} and are now {now[row]}"
        )
