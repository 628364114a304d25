"""Checks of what is to be drawn, made before a figure is opened."""

from jaxrb import InputError, Problem, Result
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
