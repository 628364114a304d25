"""What identifies a problem, so that a search is never resumed on another one."""

import copy
import itertools
import re
import weakref
from collections.abc import Iterator, Mapping
from typing import Any

import equinox
import jax
import jaxlib
import numpy

from jaxrb._common import labels
from jaxrb._common.checks import InputError
from jaxrb._common.types import Points, Policy, Risks
from jaxrb._common.version import __version__
from jaxrb._problem.problem import Problem
from jaxrb._problem.simulator.program import digest
from jaxrb._results.result import Result
from jaxrb._results.snapshot import Snapshot
from jaxrb._results.storage import plain_tree
from jaxrb._rules.probabilities import EXACT, meant_tail
from jaxrb._solve.rechecking import repeat_evaluations

VERSIONS = {"jaxrb": __version__} | {
    package.__name__: package.__version__ for package in (jax, jaxlib, numpy, equinox)
}
_known: weakref.WeakKeyDictionary[Problem, dict[str, Any]] = weakref.WeakKeyDictionary()


class Facts(Mapping[str, Any]):
    """Named facts about a problem. They recognise it, but do not keep it alive."""

    def __init__(self, problem: Problem) -> None:
        self._facts, self._problem = _facts(problem), weakref.ref(problem)

    def are_of(self, problem: Problem) -> bool:
        """Whether it is the very same object."""
        return self._problem() is problem

    def __getitem__(self, name: str) -> Any:
        return copy.deepcopy(self._facts[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._facts)

    def __len__(self) -> int:
        return len(self._facts)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return dict, (dict(self),)


def require(result: Result, problem: Problem) -> None:
    then, now, versions = dict(result.snapshot.facts), _facts(problem), result.snapshot.versions
    require_variables(result, problem, "cannot resume a different problem")
    # Another release may trace the same simulator differently; its values are checked instead.
    same_trace = all(versions[name] == VERSIONS[name] for name in ("jax", "jaxrb"))
    unchecked = {"variables", *["simulator"] * (not same_trace)}
    # Before 0.5.0, bounds and tails were stored as they were stated, and parts not at all.
    with numpy.errstate(over="ignore"):
        then["bounds"] = problem.space.representable(numpy.array(then["bounds"])).tolist()
    if list(map(_with_meant_tail, then.get("risk measures", ()))) == now.get("risk measures"):
        unchecked.add("risk measures")
    unchecked |= {"combined rules"} - then.keys()
    for name, value in now.items():
        if name not in unchecked and value != then.get(name):
            is_digest = name in ("scenarios", "probabilities", "simulator")
            detail = "" if is_digest else f": {then.get(name)} then, {value} now"
            raise InputError(f"cannot resume a different problem; it differs in its {name}{detail}")


def require_variables(result: Result, problem: Problem, refusal: str) -> None:
    """Refuse a result whose variables have other names, or come in another order."""
    if "variables" in result.snapshot.facts:
        then, now = result.snapshot.facts["variables"], _variables(problem.lower)
    else:
        # Before 0.5.0, only the policy's own tree told them, and it had no labels.
        unlabelled = problem.space.unflatten(problem.space.lower)
        then, now = (_variables(plain_tree(policy)) for policy in (result.policy, unlabelled))
    if then and now and then != now:
        raise InputError(f"{refusal}; it differs in its variables: {then} then, {now} now")


def require_risks(problem: Problem, policies: Points, risks: Risks, action: str) -> None:
    """Refuse evaluations of another problem, by repeating a few of them."""
    if len(policies):
        limits = problem.oracle.infeasibility(policies)
        repeat_evaluations(problem, policies, risks, limits, None, action)


def may_have_cut_tails_elsewhere(snapshot: Snapshot, problem: Problem) -> bool:
    """Before 0.5.0, the rounding of a tail or of probabilities could move a risk."""
    is_old = re.match(r"0\.[0-4]\.", snapshot.versions["jaxrb"])
    if not is_old or problem.oracle.white_box is None:
        return False
    simulation = problem.oracle.white_box.simulation
    weights = simulation.scenarios.weights
    has_var = any(x and x.shares and x.shares.kind == "var" for x in simulation.measures)
    if has_var and weights and numpy.any(weights.rounding != EXACT):
        return True
    return snapshot.facts["risk measures"] != _facts(problem)["risk measures"]


def _with_meant_tail(measure: str) -> str:
    return re.sub(r"(?<=\()\d[\d.e-]*(?=\))", lambda x: str(meant_tail(float(x[0]))), measure)


def _variables(policy: Policy) -> list[str] | None:
    """A name for each labelled element and each other array, in order. None if nothing is named."""
    names, is_named = [], False
    for path, leaf in jax.tree.leaves_with_path(policy):
        keys = [jax.tree_util.keystr((key,), simple=True) for key in path]
        axes = labels.axes_of(leaf)
        is_named |= not all(isinstance(key, jax.tree_util.SequenceKey) for key in path)
        if any(list(axis) != list(range(len(axis))) for axis in axes):
            is_named = True
            names += ["/".join([*keys, *map(str, place)]) for place in itertools.product(*axes)]
        else:
            names.append("/".join(keys) + (str(list(leaf.shape)) if leaf.size != 1 else ""))
    return names if is_named else None


def _facts(problem: Problem) -> dict[str, Any]:
    if problem not in _known:
        rules, space = problem.rulebook.rules, problem.space
        facts: dict[str, Any] = {
            "rules": [rule.name for rule in rules],
            "variables": _variables(problem.lower),
            "thresholds": [rule.threshold for rule in rules],
            "Lipschitz constants": [rule.lipschitz for rule in rules],
            "slack": [rule.slack for rule in rules] if any(r.slack for r in rules) else None,
            "errors": {rule.name: rule.error for rule in rules if rule.error} or None,
            "bounds": [space.lower.tolist(), space.upper.tolist()],
            "integers": numpy.flatnonzero(space.integers).tolist() or None,
            "precision": space.dtype.name,
            "use of constraints": problem.constraints is not None,
            "kind": problem.oracle.kind,
            "source of draws": problem.distribution and problem.distribution.kind,
        }
        simulator, source = problem.oracle.white_box, problem.distribution
        if source is not None:
            facts["maxima"] = [rule.maximum for rule in rules]
        if simulator or source:
            facts["risk measures"] = [_measure_name(rule.risk) for rule in rules]
            facts["combined rules"] = {
                rule.name: dict(itertools.zip_longest(rule.parts, rule.weights or ()))
                for rule in rules
                if rule.weights or rule.sources != (rule.name,)
            }
        if simulator and source and source.digest:
            # The last digits of a sampler's draws may differ between machines.
            facts["simulator"] = digest([simulator.digest, source.digest])
        elif simulator:
            weights = problem.probabilities
            facts["probabilities"] = None if weights is None else digest([weights])
            facts["scenarios"] = simulator.simulation.scenarios.digest
            facts["simulator"] = simulator.digest
        _known[problem] = facts
    return _known[problem]


def _measure_name(measure: object) -> str:
    inner = getattr(measure, "measure", measure)
    name = type(inner).__name__ + (f"({inner.tail})" if hasattr(inner, "tail") else "")
    return (
        name if inner is measure else f"{name} at confidence {getattr(measure, 'confidence', '')}"
    )
