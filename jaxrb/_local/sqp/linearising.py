"""A problem near one policy: each risk as a convex, piecewise linear function of the step.

A rule with a short tail is differentiated by itself, in the scenarios near that tail, and only
while it matters. The others and the constraints share one pass over all scenarios.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxrb._local.sqp.pieces import Entries, with_gaps
from jaxrb._local.sqp.planes import FAR_BELOW, LinearisedRisk, LocalModel, Weighting
from jaxrb._local.sqp.tails import Tail
from jaxrb._problem.simulator.derivatives import has_reverse_mode
from jaxrb._problem.simulator.model import Model
from jaxrb._problem.simulator.partial_evaluation import SCENARIO_BLOCK

# A rule whose gaps would have more derivatives than this goes without them.
MAX_DERIVATIVES = 2**22
# So many rules may get passes of their own, each of which compiles the simulator again.
MAX_OWN_PASSES = 6
# With more variables, forward differentiation costs too much.
MAX_FORWARD_VARIABLES = 128
WEIGHTINGS: dict[str, Weighting] = {
    "ranks": "ranks",
    "shares": "shares",
    "quantile": "ranks",
    "tangent": "fixed",
}


class Evaluation(NamedTuple):
    policy: Float[Array, " d"]
    values: Float[Array, " rows"]
    samples: dict[int, Float[Array, " scenarios"]]
    """Of the rules that depend on the scenario."""


class Pass(NamedTuple):
    """Rules that are differentiated together, in so many scenarios."""

    rules: tuple[int, ...]
    scenarios: int
    is_common: bool
    """It then takes all scenarios, and also gives the constraints."""


# Calls of the simulator are functions of their own, since JAX 0.10 fails to compile LAPACK or a
# callback that stands directly in the loops of `minimise`.
@jax.jit
def evaluate(model: Model, policy: Float[Array, " d"]) -> Evaluation:
    rules = range(len(model.measures))
    samples = model.samples(policy[None], rules)
    risks = [model.measure(rule, samples[rule]) for rule in rules]
    values = jnp.concatenate([*risks, model.constraint_values(policy[None])[0]])
    return Evaluation(policy, values, {x: samples[x][0] for x in rules if model.is_sampled(x)})


def is_by_risks(model: Model, size: int) -> bool:
    """Whether only whole risks can be differentiated, in reverse mode."""
    is_wide = size > MAX_FORWARD_VARIABLES and has_reverse_mode(model)
    return is_wide or "custom_vjp_call" in model.primitives


def passes_of(model: Model, tails: Sequence[Tail]) -> list[Pass]:
    count = model.scenario_count
    own = [
        Pass((rule,), tail.size, False)
        for rule, tail in enumerate(tails)
        if model.is_sampled(rule) and tail.size < count
    ]
    own = own if len(own) <= MAX_OWN_PASSES else []
    others = tuple(sorted(set(range(len(tails))).difference(*(x.rules for x in own))))
    return own + [Pass(others, count, True)] * bool(others or model.constraints)


def linearise(
    model: Model,
    tails: Sequence[Tail],
    at: Evaluation,
    width: Float[Array, " d"],
    is_modelled: Bool[Array, " rules"],
) -> LocalModel:
    """The tables of rules that are not modelled may be blank."""
    if is_by_risks(model, len(width)):
        return _by_risks(model, at, width)
    shapes, risks = shapes_of(model, tails, len(width), width.dtype), dict[int, LinearisedRisk]()
    constraints = jnp.zeros_like(shapes.constraints)
    for each in passes_of(model, tails):
        run = functools.partial(linearise_in, each, model, tails, at, width)
        if each.is_common:
            found, constraints = run()
        else:
            blank = functools.partial(jax.tree.map, jnp.zeros_like, [shapes.risks[each.rules[0]]])
            found = jax.lax.cond(is_modelled[each.rules[0]], lambda run=run: run().risks, blank)
        risks |= zip(each.rules, found, strict=True)
    return LocalModel([risks[rule] for rule in range(len(tails))], constraints)


def shapes_of(model: Model, tails: Sequence[Tail], size: int, dtype: np.dtype) -> LocalModel:
    """The shapes of what `linearise` gives, without tracing a derivative."""

    def shaped(*shape: int, dtype: DTypeLike = dtype) -> Array:
        return cast(Array, jax.ShapeDtypeStruct(shape, dtype))

    def in_one(model: Model, policy: Array) -> list[Entries]:
        return with_gaps(model.violations, policy, *(leaf[0] for leaf in model.scenarios))

    one = LinearisedRisk(shaped(1 + size, 1, 1), shaped(1, dtype=np.int32), shaped(1), "fixed")
    risks = [one] * len(tails)
    if not is_by_risks(model, size):
        by_rule = jax.eval_shape(in_one, model, shaped(size))
        for each in passes_of(model, tails):
            for rule in each.rules:
                tail, count = tails[rule], each.scenarios if model.is_sampled(rule) else 1
                own = _affordable(by_rule[rule], each, size)
                if own.gaps or tail.kind != "tangent":
                    table = shaped(1 + size, 1 + sum(gap.size for gap in own.gaps), count)
                    scenarios = shaped(count, dtype=np.int32)
                    weights = shaped(np.size(tail.weights) or count)
                    risks[rule] = LinearisedRisk(table, scenarios, weights, *_layout(tail, own))
    return LocalModel(risks, shaped(model.constraint_count, 1 + size))


@functools.partial(jax.jit, static_argnums=0)
def linearise_in(
    each: Pass,
    model: Model,
    tails: Sequence[Tail],
    at: Evaluation,
    width: Float[Array, " d"],
    is_raw: Bool[ArrayLike, ""] = False,
) -> LocalModel:
    """Of the pass's own rules. Unless `is_raw`, slopes that are not finite become zero."""
    chosen = None
    if not each.is_common:
        (rule,) = each.rules
        chosen = tails[rule].nearest(at.samples[rule], at.values[rule])
    function = functools.partial(entries_in, each, model, chosen)
    pushed = jax.vmap(lambda x: jax.jvp(function, (at.policy,), (x,)), out_axes=(None, 0))
    (entries, limits), (slopes, limit_slopes) = pushed(jnp.diag(width))
    risks = []
    for rule, own, slope in zip(each.rules, entries, slopes, strict=True):
        heights, tail = own.stacked(), tails[rule]
        scenarios = jnp.arange(len(own.values), dtype=jnp.int32) if chosen is None else chosen
        counts = (
            tail.counts(at.samples[rule], at.values[rule])[scenarios]
            if tail.kind == "quantile"
            else True
        )
        # A positive gap belongs to a minimum, and a plane through it would lie above the risk.
        is_gap = jnp.arange(len(heights))[:, None] > 0
        is_usable = jnp.where(is_gap, heights <= 1e-6 * jnp.abs(own.values), counts)
        heights = jnp.where(is_usable & jnp.isfinite(heights), heights, FAR_BELOW)
        table = jnp.concatenate([heights[None], _finite(slope.stacked(), is_raw)])
        weights = jnp.asarray(tail.weights)
        if tail.kind == "tangent":
            weights = _finite(tangent(model, rule, own.values), is_raw)
        if tail.kind == "tangent" and not own.gaps:
            risks.append(LinearisedRisk.of_plane(jnp.where(weights != 0, table[:, 0], 0) @ weights))
        else:
            risks.append(LinearisedRisk(table, scenarios, weights, *_layout(tail, own)))
    return LocalModel(risks, jnp.column_stack([limits, _finite(limit_slopes).T]))


def _layout(tail: Tail, entries: Entries) -> tuple[Weighting, tuple[tuple[int, ...], ...], bool]:
    return WEIGHTINGS[tail.kind], tuple(gap.shape[:2] for gap in entries.gaps), entries.has_floor


def _affordable(entries: Entries, each: Pass, size: int) -> Entries:
    derivatives = sum(gap.size for gap in entries.gaps) * each.scenarios * size
    return entries if derivatives <= MAX_DERIVATIVES else dataclasses.replace(entries, gaps=[])


def entries_in(
    each: Pass, model: Model, chosen: Int[Array, " scenarios"] | None, policy: Float[Array, " d"]
) -> tuple[list[Entries], Float[Array, " constraints"]]:
    scenarios = model.scenarios if chosen is None else [leaf[chosen] for leaf in model.scenarios]

    def in_one(rules: list[int], scenario: list[Array]) -> list[Entries]:
        results = with_gaps(model.violations.only(rules), policy, *scenario) if rules else []
        return [_affordable(entries, each, len(policy)) for entries in results]

    sampled = [rule for rule in each.rules if model.is_sampled(rule)]
    fixed = [rule for rule in each.rules if rule not in sampled]
    unread, of_sampled = [leaf[0] for leaf in scenarios], functools.partial(in_one, sampled)
    found = jax.tree.map(lambda x: x[..., None], in_one(fixed, unread))
    if sampled and each.scenarios <= SCENARIO_BLOCK:
        found += jax.vmap(of_sampled, out_axes=-1)(scenarios)
    elif sampled:
        by_block = jax.lax.map(of_sampled, scenarios, batch_size=SCENARIO_BLOCK)
        found += jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), by_block)
    constraints = model.constraint_values(policy[None])[0] if each.is_common else policy[:0]
    return [found[(fixed + sampled).index(rule)] for rule in each.rules], constraints


def tangent(model: Model, rule: int, samples: Float[Array, " scenarios"]) -> Array:
    """The derivative of a risk by each of its samples."""
    return jax.grad(lambda samples: model.measure(rule, samples[None])[0])(samples)


@jax.jit
def _by_risks(model: Model, at: Evaluation, width: Float[Array, " d"]) -> LocalModel:
    """One plane for each row."""
    slopes = jax.jacrev(lambda policy: evaluate(model, policy).values)(at.policy)
    planes, rules = jnp.column_stack([at.values, _finite(slopes) * width]), len(model.measures)
    return LocalModel(list(map(LinearisedRisk.of_plane, planes[:rules])), planes[rules:])


def _finite(values: Array, is_raw: Bool[ArrayLike, ""] = False) -> Array:
    return jnp.where(is_raw | jnp.isfinite(values), values, 0)
