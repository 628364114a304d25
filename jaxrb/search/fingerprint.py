"""What identifies a problem, so that a search is never resumed on another one."""

import functools
import importlib.metadata
from typing import Any

from jaxrb.checks import InputError
from jaxrb.oracle.batched import JaxOracle
from jaxrb.oracle.program import digest
from jaxrb.problem import Problem
from jaxrb.version import __version__


@functools.cache
def package_versions() -> dict[str, str]:
    names = "jax", "jaxlib", "numpy", "equinox", "optax"
    found = {name: next(iter(importlib.metadata.distributions(name=name)), None) for name in names}
    others = {name: package.version if package else "unknown" for name, package in found.items()}
    return {"jaxrb": __version__} | others


class Fingerprint:
    """Named facts about a problem. They are worked out when first needed, off the solver's path."""

    def __init__(self, source: Problem | dict[str, Any]) -> None:
        self.source = source

    @property
    def facts(self) -> dict[str, Any]:
        return self.source if isinstance(self.source, dict) else _facts(self.source)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fingerprint, (self.facts,)

    def require(self, problem: Problem, versions: dict[str, str]) -> None:
        then, now = self.facts, _facts(problem)
        # Another release may trace the same simulator differently; its values are checked instead.
        same_trace = all(versions[name] == package_versions()[name] for name in ("jax", "jaxrb"))
        for name, value in now.items():
            if value != then.get(name) and (same_trace or name != "simulator"):
                detail = (
                    ""
                    if name in ("scenarios", "simulator")
                    else f": {then.get(name)} then, {value} now"
                )
                raise InputError(
                    f"cannot resume a different problem; it differs in its {name}{detail}"
                )


def _facts(problem: Problem) -> dict[str, Any]:
    if Fingerprint not in problem.memo:
        rules, space = problem.rulebook.rules, problem.space
        facts = {
            "rules": [rule.name for rule in rules],
            "thresholds": [rule.threshold for rule in rules],
            "Lipschitz constants": [rule.lipschitz for rule in rules],
            "bounds": [space.lower.tolist(), space.upper.tolist()],
            "precision": space.dtype.name,
            "use of constraints": problem.constraints is not None,
            "kind": "JAX simulator" if isinstance(problem.oracle, JaxOracle) else "black box",
        }
        if isinstance(problem.oracle, JaxOracle):
            model = problem.oracle.traced
            programs = filter(None, (model.violations, model.constraints, *model.measures))
            facts["risk measures"] = [_measure_name(rule.risk) for rule in rules]
            facts["scenarios"] = digest(model.scenarios)
            facts["simulator"] = digest(program.digest() for program in programs)
        problem.memo[Fingerprint] = facts
    return problem.memo[Fingerprint]


def _measure_name(measure: Any) -> str:
    inner = getattr(measure, "measure", measure)
    name = type(inner).__name__ + (f"({inner.tail})" if hasattr(inner, "tail") else "")
    return (
        name if inner is measure else f"{name} at confidence {getattr(measure, 'confidence', '')}"
    )
