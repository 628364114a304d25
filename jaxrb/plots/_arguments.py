"""Checks of what is to be drawn, made before a figure is opened."""

from collections.abc import Sequence

import numpy as np

from jaxrb import InputError, Problem, Result
from jaxrb._common import checks
from jaxrb._common.types import Point, Policy
from jaxrb._solve.fingerprint import require_variables


def require(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be of type {kind.__name__}, got {type(value).__name__}")


def require_result_of(problem: Problem, result: Result) -> None:
    require("problem", problem, Problem)
    require("result", result, Result)
    ours = problem.rulebook.names, problem.space.size
    theirs = result.rules, result.cover.lower.shape[1]
    if ours != theirs:
        raise InputError(
            f"the result is of another problem: its rules and number of variables are {theirs}, "
            f"and this problem's are {ours}"
        )
    require_variables(result, problem, "the result is of another problem")


def flat_policy(problem: Problem, policy: Policy) -> Point:
    require("problem", problem, Problem)
    if policy is None:
        raise InputError("there is no policy to draw: the search found no feasible one")
    if isinstance(policy, Result):
        raise InputError("policy must be a policy, got a Result; pass result.policy")
    return problem.space.flatten("policy", policy)


def shown_coordinates(
    size: int, coordinates: Sequence[int], labels: Sequence[str] | None, one_will_do: bool = False
) -> tuple[list[int], Sequence[str]]:
    """The one or two entries of the flat policy to draw, and a label for each of all."""
    shapes = [(2,), (1,)][: 1 + one_will_do]
    if size > 1 and (
        np.shape(coordinates) not in shapes or len(set(coordinates)) < len(coordinates)
    ):
        count = "one or two" if one_will_do else "two"
        raise InputError(f"coordinates must be {count} different indices, got {coordinates!r}")
    chosen = coordinates if size > 1 else [0]
    shown = [checks.whole_number("a coordinate", i, maximum=size - 1) for i in chosen]
    labels = [f"policy[{i}]" for i in range(size)] if labels is None else labels
    if isinstance(labels, str) or len(labels) != size:
        raise InputError(f"labels must name all {size} variables, got {labels!r}")
    return shown, labels
