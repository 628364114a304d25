"""From the arguments of `minimise`, any array of which may be traced, to a model and flat arrays.

What is known is checked at once. What is traced is checked as the program runs.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxrb._common import checks, labels
from jaxrb._common.checks import InputError
from jaxrb._common.types import Constraints, Policy, Scenarios, Simulator
from jaxrb._local.sqp.planes import tail_weights
from jaxrb._local.sqp.tails import Tail, tail_of
from jaxrb._problem.outputs import binding_of
from jaxrb._problem.simulator.compat import TreeDef
from jaxrb._problem.simulator.model import Model
from jaxrb._problem.simulator.program import Program, without_copies
from jaxrb._problem.simulator.scenarios import working
from jaxrb._problem.simulator.simulation import Signature, trace_constraints, trace_measure
from jaxrb._problem.space import PolicySpace, as_arrays
from jaxrb._rules.measures import (
    RiskFunction,
    RiskMeasure,
    TailMeasure,
    VaR,
    WorstCase,
    taking_probabilities,
)
from jaxrb._rules.probabilities import FLOAT32_ROUNDING, Weights
from jaxrb._rules.rule import Rule
from jaxrb._rules.rulebook import Rulebook


class Traced(NamedTuple):
    model: Model
    tails: list[Tail]
    thresholds: Float[Array, " rules"]
    """Less the rules' errors."""
    slack: Float[Array, " rules"]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    is_valid: Bool[Array, ""]

    def room(self, policy: Float[Array, " d"]) -> Float[Array, "2 d"]:
        """To the lower and the upper faces, in the unit cube."""
        width = self.upper - self.lower
        return (jnp.stack([self.lower, self.upper]) - policy) / jnp.where(width > 0, width, 1)


def space_of(lower: Policy, upper: Policy) -> PolicySpace:
    """Traced bounds only give it their shapes."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    if _is_traced((lower, upper)):
        lower, upper = (_placeholder(x) for x in (lower, upper))
        space = PolicySpace(lower, lower, dtype)
        space.flatten("upper", upper)
        return space
    return PolicySpace(lower, upper, dtype)


def flat(space: PolicySpace, name: str, policy: Policy) -> Float[Array, " d"]:
    if not _is_traced(policy):
        return jnp.asarray(space.flatten(name, policy), space.dtype)
    space.flatten(name, _placeholder(policy))
    leaves = jax.tree.leaves(_as_arrays(policy))
    return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves], dtype=space.dtype)


def traced(
    violations: Simulator,
    rulebook: Rulebook,
    space: PolicySpace,
    bounds: tuple[Array, Array],
    scenarios: Scenarios | None,
    constraints: Constraints | None,
    probabilities: Float[ArrayLike, " scenarios"] | None,
    thresholds: Mapping[str, Float[ArrayLike, ""]] | None,
) -> Traced:
    rules, dtype, (lower, upper) = rulebook.refine().rules, space.dtype, bounds
    limits = _thresholds(rules, {} if thresholds is None else thresholds, dtype)
    is_valid = ((lower <= upper) & jnp.isfinite(upper - lower)).all() & jnp.isfinite(limits).all()
    leaves, structure = _scenarios(scenarios, dtype)
    count, weights = len(leaves[0]) if leaves else 1, None
    if probabilities is not None:
        weights = _probabilities(probabilities, scenarios, count, dtype)
        is_valid &= (weights >= 0).all()
        # One that cannot happen must not matter, even if it gives NaN.
        rows = jnp.where(weights > 0, jnp.arange(count), weights.argmax())
        leaves = [leaf[rows] for leaf in leaves]
    signature = Signature.of(space, rules, binding_of(rulebook), structure, leaves)
    with without_copies():
        program = signature.trace(violations)
        sampled = tuple(any(program.reads(rule)[1:]) for rule in range(len(rules)))
        pairs = zip(rules, sampled, strict=True)
        measures, tails = zip(*(_measure(*x, space, count, weights) for x in pairs), strict=True)
        limit = None if constraints is None else trace_constraints(space, constraints)
    # The last rule has no lower one to give anything up for.
    slack = jnp.array([*(rule.slack for rule in rules[:-1]), 0], dtype)
    model = Model(program, measures, limit, leaves, sampled)
    return Traced(model, list(tails), limits, slack, lower, upper, is_valid)


def _thresholds(rules: tuple[Rule, ...], given: Mapping[str, ArrayLike], dtype: np.dtype) -> Array:
    if not isinstance(given, Mapping):
        raise InputError(f"thresholds must map names of rules to numbers, got {given!r}")
    values: dict[str, ArrayLike] = {rule.name: rule.threshold for rule in rules}
    for name, value in given.items():
        values[checks.one_of("rule", name, values)] = scalar(f"the threshold of {name!r}", value)
    return jnp.stack([jnp.asarray(values[rule.name] - rule.error, dtype) for rule in rules])


def scalar(name: str, value: ArrayLike, minimum: float = -np.inf) -> ArrayLike:
    if np.ndim(value) if _is_traced(value) else getattr(value, "size", 1) > 1:
        raise InputError(f"{name} must be one number, got shape {np.shape(value)}; use jax.vmap")
    return value if _is_traced(value) else checks.finite_number(name, value, minimum=minimum)


def _scenarios(tree: Scenarios | None, dtype: np.dtype) -> tuple[list[Array], TreeDef]:
    entries, structure = jax.tree.flatten_with_path(_as_arrays(tree))
    named = {jax.tree_util.keystr(path) or "scenarios": leaf for path, leaf in entries}
    arrays = {
        name: leaf if isinstance(leaf, jax.Array) else on_device(name, leaf, dtype)
        for name, leaf in labels.with_rows_matched(named).items()
    }
    if tree is not None:
        checks.common_length(arrays)
    return list(arrays.values()), structure


def on_device(name: str, leaf: object, dtype: np.dtype) -> Array:
    return jnp.asarray(working(name, labels.unmasked(f"scenario array {name}", leaf), dtype))


def _probabilities(
    given: Float[ArrayLike, " scenarios"], scenarios: Scenarios | None, count: int, dtype: np.dtype
) -> Float[Array, " scenarios"]:
    if scenarios is None:
        raise InputError("probabilities need scenarios, but there are none")
    if not _is_traced(given):
        rows = labels.rows_of(jax.tree.leaves(scenarios))
        return jnp.asarray(Weights.of(given, count, rows).values, dtype)
    weights = jnp.asarray(given, dtype)
    Weights.of(np.ones(weights.shape), count)
    return weights / jnp.abs(weights.sum())


def _measure(
    rule: Rule, is_sampled: bool, space: PolicySpace, count: int, weights: Array | None
) -> tuple[Program | None, Tail]:
    risk, dual_weights, shares = rule.risk, None, None
    if isinstance(risk, RiskMeasure) and not is_sampled:
        return None, Tail.of_one(space.dtype)
    if weights is not None and not isinstance(risk, WorstCase):
        try:
            taking_probabilities(risk)
        except InputError as error:
            raise InputError(f"rule {rule.name!r}: {error}") from None
        shares = weights / (risk.tail if isinstance(risk, TailMeasure) else 1)
        risk = _weighted(shares, isinstance(risk, VaR))
    elif isinstance(risk, RiskMeasure):
        dual_weights = risk.dual_weights(count)
    program = trace_measure(f"the risk measure of {rule.name!r}", count, space.dtype, risk)
    if not is_sampled:
        return program, Tail.of_one(space.dtype)
    return program, tail_of(rule.risk, count, space.size, space.dtype, dual_weights, shares)


def _weighted(shares: Float[Array, " scenarios"], is_quantile: bool) -> RiskFunction:
    """As `Shares`, but in floats, which can be traced and differentiated."""

    def risk(samples: Float[Array, " scenarios"]) -> Float[Array, ""]:
        descending, order = jax.lax.top_k(samples, len(samples))
        if is_quantile:
            beyond = jnp.cumsum(shares[order] * (1 - FLOAT32_ROUNDING))[:-1]
            found = descending[jnp.count_nonzero(beyond <= 1)]
        else:
            found = tail_weights(shares[order]) @ descending
        return jnp.where(jnp.isnan(samples).any(), jnp.nan, found)

    return risk


def _is_traced(tree: PyTree[ArrayLike]) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _as_arrays(tree: PyTree[ArrayLike]) -> PyTree[ArrayLike]:
    """A list of numbers is one array, also if some of them are traced."""
    shapes: TreeDef = jax.tree.structure(as_arrays(jax.tree.map(_number_or_zeros, tree)))
    parts = shapes.flatten_up_to(tree)
    joined = (jnp.array(x) if _is_traced(x) else as_arrays(x) for x in parts)
    return shapes.unflatten(joined)


def _placeholder(tree: PyTree[ArrayLike]) -> PyTree[ArrayLike]:
    return jax.tree.map(_number_or_zeros, tree)


def _number_or_zeros(leaf: ArrayLike) -> ArrayLike:
    if not isinstance(leaf, jax.core.Tracer):
        return leaf
    return np.zeros(leaf.shape) if leaf.ndim else 0.0
