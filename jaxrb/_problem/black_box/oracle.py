"""The oracle of a plain Python function, run here or through an executor."""

import concurrent.futures
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxrb._common import labels
from jaxrb._common.checks import InputError, one_of
from jaxrb._common.types import ByRule, Constraints, Points, Policy, Risks
from jaxrb._problem.batch import DETAILED_ROWS, Batch, Outcome
from jaxrb._problem.black_box.workers import Job, Workers
from jaxrb._problem.oracle import Oracle
from jaxrb._problem.outputs import by_name
from jaxrb._problem.space import PolicySpace
from jaxrb._rules.rule import Rule

# A batched function's work is cut into at least this many tasks for an executor.
TASKS_PER_BATCH = 16


class BlackBoxOracle(Oracle):
    kind, is_cheap = "black box", False

    def __init__(
        self,
        function: Callable[[Policy], ByRule],
        rules: Sequence[Rule],
        listed: Sequence[str],
        space: PolicySpace,
        constraints: Constraints | None,
        batched: bool,
        executor: concurrent.futures.Executor | None,
    ) -> None:
        self.function, self.constraints = function, constraints
        self.names, self.listed = [rule.name for rule in rules], listed
        self.space, self.batched, self.rules = space, batched, tuple(range(len(rules)))
        self._workers = None if executor is None else Workers(executor)

    def __getstate__(self) -> dict[str, object]:
        # An executor belongs to its process. The copy evaluates wherever it is loaded.
        return vars(self) | {"_workers": None}

    def for_rules(self, names: Sequence[str]) -> "BlackBoxOracle":
        """The function's own order of results stays as it was."""
        return self.with_function(self.function, [one_of("rule", x, self.listed) for x in names])

    def with_function(
        self, function: Callable[[Policy], ByRule], names: Sequence[str]
    ) -> "BlackBoxOracle":
        """It shares the workers."""
        new = object.__new__(BlackBoxOracle)
        vars(new).update(vars(self))
        new.function, new.names, new.rules = function, list(names), tuple(range(len(names)))
        return new

    def fill(self, batch: Batch) -> None:
        count = len(batch.points)
        for row, point in enumerate(batch.points):
            batch.current = row
            constraints = self._constraint_values(point)
            batch.infeasibility[row] = constraints.max(initial=-np.inf)
            if count <= DETAILED_ROWS:
                # Its risks are a view of the batch's, which are still to come.
                batch.outcomes.append(Outcome(point, batch.risks[row], constraints, {}))
        parts = count
        if self.batched:
            parts = min(max(TASKS_PER_BATCH, self.workers), count) if self._workers else 1
        jobs = (self._job(batch, rows) for rows in np.array_split(np.arange(count), parts))
        self.run(batch, self.function, jobs)

    def run(self, batch: Batch, function: Callable[[Policy], ByRule], jobs: Iterable[Job]) -> None:
        if self._workers is not None:
            return self._workers.fill(batch, function, jobs)
        for rows, argument, read in jobs:
            batch.current = int(rows[0])
            batch.keep(rows, read(function(argument)))

    def infeasibility(self, points: Points) -> np.ndarray:
        return np.array([self._constraint_values(x).max(initial=-np.inf) for x in points])

    def outcomes(self, points: Points, risks: Risks) -> list[Outcome]:
        pairs = zip(points, risks, strict=True)
        return [Outcome(point, known, self._constraint_values(point), {}) for point, known in pairs]

    @property
    def workers(self) -> int:
        return 1 if self._workers is None else self._workers.count

    def _constraint_values(self, point: np.ndarray) -> np.ndarray:
        if self.constraints is None:
            return np.empty(0)
        given = jax.tree.leaves(self.constraints(self.space.unflatten(point.copy())))
        values = [labels.nan_where_masked(value) for value in given]
        if not values or any(value.dtype.kind not in "iuf" for value in values):
            raise InputError(f"constraints must return numbers that are <= 0, got {given}")
        return np.concatenate([value.ravel() for value in values]).astype(float)

    def _job(self, batch: Batch, rows: np.ndarray) -> Job:
        policies = [self.space.unflatten(point) for point in batch.points[rows]]
        argument = jax.tree.map(lambda *x: np.stack(x), *policies) if self.batched else policies[0]
        read = functools.partial(_table, self.listed, self.names, self.batched, len(rows))
        return Job(rows, argument, read)


def _table(
    listed: Sequence[str], names: Sequence[str], batched: bool, count: int, outputs: Any
) -> np.ndarray:
    """The risks of so many policies, as a new array."""
    if batched or labels.is_frame(outputs):
        outputs = _columns(outputs, listed, count)
    columns = []
    for name, value in by_name(outputs, listed, names).items():
        column = labels.nan_where_masked(_in_row_order(value))
        if column.size != count or column.dtype.kind not in "biuf":
            raise InputError(f"the oracle must return one risk for {name!r}, got {value!r}")
        columns.append(column.ravel())
    return np.stack(columns, axis=1)


def _columns(outputs: Any, listed: Sequence[str], count: int) -> Any:
    """A table with a row for each policy, as its columns."""
    if labels.is_frame(outputs):
        outputs = labels.as_mapping("the oracle's result", outputs)
    if isinstance(outputs, Mapping) or hasattr(outputs, "_asdict"):
        return outputs
    if isinstance(outputs, list | tuple) and any(map(labels.is_pandas, outputs)):
        outputs = [labels.matched("a row of risks", row, [listed]) for row in outputs]
    table = labels.nan_where_masked(_in_row_order(outputs))
    if table.shape[:1] != (count,):
        raise InputError(
            f"a batched oracle must return shape ({count}, {len(listed)}) for "
            f"{count} policies, got {table.shape}"
        )
    return list(table.astype(float).reshape(count, -1).T)


def _in_row_order(value: Any) -> Any:
    """pandas numbers rows as they were made, and keeps those numbers when it sorts them."""
    is_numbered = labels.is_pandas(value) and set(value.index) == set(range(len(value)))
    return value.sort_index() if is_numbered else value
