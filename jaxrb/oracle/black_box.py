"""The oracle of a plain Python function, run here or through an executor."""

import concurrent.futures
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxrb.checks import InputError
from jaxrb.oracle.model import by_name
from jaxrb.rule import Rule
from jaxrb.space import PolicySpace

# A batched function's work is cut into this many tasks for an executor.
TASKS_PER_BATCH = 16


class EvaluationFailed(Exception):
    """Part of a batch failed. `done` marks the rows whose values are good."""

    def __init__(
        self, policy: Any, done: np.ndarray, risks: np.ndarray, infeasibility: np.ndarray
    ) -> None:
        super().__init__(f"the evaluation of {policy} failed")
        self.done, self.risks, self.infeasibility = done, risks, infeasibility


class BlackBoxOracle:
    def __init__(
        self,
        function: Callable[[Any], Any],
        rules: Sequence[Rule],
        listed: Sequence[str],
        space: PolicySpace,
        constraints: Callable[[Any], Any] | None,
        batched: bool,
        executor: concurrent.futures.Executor | None,
    ) -> None:
        self.function, self.constraints = function, constraints
        self.names, self.listed = [rule.name for rule in rules], listed
        self.space, self.batched, self.executor = space, batched, executor

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All risks, and the largest constraint value."""
        infeasibility = self.infeasibility(points)
        risks = np.full((len(points), len(self.names)), np.nan)
        done = np.zeros(len(points), bool)
        tasks = len(points) if not self.batched else TASKS_PER_BATCH if self.executor else 1
        groups = np.array_split(np.arange(len(points)), min(tasks, len(points)))
        arguments = [self._argument(points[group]) for group in groups]
        futures: list[concurrent.futures.Future[Any]] = []
        try:
            for group, outputs in zip(groups, self._outputs(arguments, futures), strict=True):
                risks[group], done[group] = self._table(outputs, len(group)), True
        except (Exception, concurrent.futures.CancelledError) as error:
            # Tasks behind the failed one may have finished, and their work is worth keeping.
            for group, future in zip(groups, futures, strict=False):
                if future.done() and not future.cancelled() and future.exception() is None:
                    risks[group], done[group] = self._table(future.result(), len(group)), True
            raise EvaluationFailed(points[np.argmin(done)], done, risks, infeasibility) from error
        finally:
            for future in futures:
                future.cancel()
        return risks, infeasibility

    def risks(self, points: np.ndarray, rules: tuple[int, ...]) -> np.ndarray:
        try:
            return self.evaluate(points)[0][:, rules]
        except EvaluationFailed as failure:
            error = failure.__cause__ or failure
        raise error

    def infeasibility(self, points: np.ndarray) -> np.ndarray:
        worst = np.full(len(points), -np.inf)
        if self.constraints is not None:
            for row, point in enumerate(points):
                values = jax.tree.leaves(self.constraints(self.space.unflatten(point.copy())))
                if not values or any(np.asarray(value).dtype.kind not in "iuf" for value in values):
                    raise InputError(f"constraints must return numbers that are <= 0, got {values}")
                worst[row] = np.concatenate([np.ravel(value) for value in values]).max()
        return worst

    def _argument(self, points: np.ndarray) -> Any:
        policies = [self.space.unflatten(point) for point in points]
        return jax.tree.map(lambda *x: np.stack(x), *policies) if self.batched else policies[0]

    def _outputs(self, arguments: list[Any], futures: list[Any]) -> Iterator[Any]:
        if self.executor is None:
            return map(self.function, arguments)
        futures.extend(self.executor.submit(self.function, argument) for argument in arguments)
        return (future.result() for future in futures)

    def _table(self, outputs: Any, count: int) -> np.ndarray:
        if self.batched and not isinstance(outputs, Mapping):
            outputs = np.asarray(outputs, float)
            if outputs.shape[:1] != (count,):
                raise InputError(
                    f"a batched oracle must return shape ({count}, {len(self.names)}) for "
                    f"{count} policies, got {outputs.shape}"
                )
            outputs = list(outputs.reshape(count, -1).T)
        columns = []
        for name, value in by_name(outputs, self.listed, self.names).items():
            column = np.asarray(value)
            if column.size != count or column.dtype.kind not in "biuf":
                raise InputError(f"the oracle must return one risk for {name!r}, got {value!r}")
            columns.append(column.ravel())
        return np.stack(columns, axis=1)
