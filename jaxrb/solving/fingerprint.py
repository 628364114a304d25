"""What identifies a problem, so that a search is never resumed on another one."""

import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import equinox
import jax
import jaxlib
import numpy

from jaxrb.checks import InputError
from jaxrb.oracle.batched import JaxOracle
from jaxrb.oracle.program import digest
from jaxrb.problem import Problem
from jaxrb.version import __version__

VERSIONS = {"jaxrb": __version__} | {
    package.__name__: package.__version__ for package in (jax, jaxlib, numpy, equinox)
}
_known: weakref.WeakKeyDictionary[Problem, dict[str, Any]] = weakref.WeakKeyDictionary()


class Facts(Mapping[str, Any]):
    """Named facts about a problem. They are worked out when first needed, off the solver's path."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __getitem__(self, name: str) -> Any:
        return _facts(self.problem)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(_facts(self.problem))

    def __len__(self) -> int:
        return len(_facts(self.problem))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (_facts(self.problem),)


def require(then: Mapping[str, Any], versions: dict[str, str], problem: Problem) -> None:
    # Another release may trace the same simulator differently; its values are checked instead.
    same_trace = all(versions[name] == VERSIONS[name] for name in ("jax", "jaxrb"))
    # Before 0.5.0, the bounds were stored as they were stated.
    with numpy.errstate(over="ignore"):
        then = {**then, "bounds": problem.space.representable(numpy.array(then["bounds"])).tolist()}
    for name, value in _facts(problem).items():
        if value != then.get(name) and (same_trace or name != "simulator"):
            is_digest = name in ("scenarios", "probabilities", "simulator")
            detail = "" if is_digest else f": {then.get(name)} then, {value} now"
            raise InputError(f"cannot resume a different problem; it differs in its {name}{detail}")


def _facts(problem: Problem) -> dict[str, Any]:
    if problem not in _known:
        rules, space = problem.rulebook.rules, problem.space
        facts = {
            "rules": [rule.name for rule in rules],
            "thresholds": [rule.threshold for rule in rules],
            "Lipschitz constants": [rule.lipschitz for rule in rules],
            "slack": [rule.slack for rule in rules] if any(r.slack for r in rules) else None,
            "errors": {rule.name: rule.error for rule in rules if rule.error} or None,
            "bounds": [space.lower.tolist(), space.upper.tolist()],
            "integers": numpy.flatnonzero(space.integers).tolist() or None,
            "precision": space.dtype.name,
            "use of constraints": problem.constraints is not None,
            "kind": "JAX simulator" if isinstance(problem.oracle, JaxOracle) else "black box",
        }
        if isinstance(problem.oracle, JaxOracle):
            model = problem.oracle.traced
            programs = filter(None, (model.violations, model.constraints, *model.measures))
            facts["risk measures"] = [_measure_name(rule.risk) for rule in rules]
            weights = problem.probabilities
            facts["probabilities"] = None if weights is None else digest([weights])
            facts["scenarios"] = digest(model.scenarios)
            facts["simulator"] = digest(program.digest() for program in programs)
        _known[problem] = facts
    return _known[problem]


def _measure_name(measure: Any) -> str:
    inner = getattr(measure, "measure", measure)
    name = type(inner).__name__ + (f"({inner.tail})" if hasattr(inner, "tail") else "")
    return (
        name if inner is measure else f"{name} at confidence {getattr(measure, 'confidence', '')}"
    )
