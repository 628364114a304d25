"""Sequential quadratic programming with an exact penalty, in a trust region (Fletcher, 1987).

Each function, be it a risk or the largest constraint, has a target and a penalty for passing it.
A step minimises the penalised excesses of their piecewise linear models, plus a quadratic term.
Penalties are steered as by Byrd, Nocedal and Waltz (2008). Targets are tightened by as much as the
last step missed, so that most iterates are admissible. Coordinates are scaled to the unit cube.

A caller linearises at the current policy, has a step proposed, evaluates it, and has it judged.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxrb._local.sqp import cutting_planes
from jaxrb._local.sqp.arrays import either, repeated, when, xp
from jaxrb._local.sqp.bfgs import Curvature, Lagrangian
from jaxrb._local.sqp.cutting_planes import Step
from jaxrb._local.sqp.planes import LocalModel, Planes
from jaxrb._local.sqp.subproblem import Subproblem, by_function
from jaxrb._local.task import FIRST_RADIUS, MAX_RADIUS

# The penalty for passing a limit, against 1 for the rule that is being improved.
FIRST_PENALTY, LEAST_PENALTY, MAX_PENALTY = 3.0, 0.3, 1e4
# The radius may grow after a step that gains this share of what the model promised.
GOOD = 0.5
SHRINK, GROW, LAST_RADIUS = 0.35, 2.0, 1e-6
# Subproblems for one step, each with higher penalties or a smaller radius.
ATTEMPTS = 5
# The share of a step's gain that the planes which are left out may cost.
MISSED_SHARE = 0.25
# A function gets a new scale once its gradient is so many times the old one.
RESCALING = 10
# The margin is this multiple of the last miss. Before any, it is this share of the excess.
MARGIN, FIRST_MARGIN = 1.5, 0.3


class Goal(NamedTuple):
    """Minimise the weighted excesses over the targets."""

    targets: Float[Array, " rows"]
    weights: Float[Array, " functions"]
    """Infinite for a limit, and zero for a rule that does not count."""

    @property
    def is_limit(self) -> Bool[Array, " functions"]:
        return self.weights == xp.inf

    @property
    def objective(self) -> Float[Array, " functions"]:
        return xp.where(self.is_limit, 0, self.weights)

    def is_passed(self, values: Float[Array, " rows"]) -> Bool[Array, " functions"]:
        return (by_function(values - self.targets, len(self.weights) - 1) > 0) & (self.weights > 0)


class Memory(NamedTuple):
    """What a descent has learned, which also serves one of a similar problem."""

    curvature: Curvature
    penalties: Float[Array, " functions"]
    """Those of the limits are twice their last multipliers."""
    scales: Float[Array, " rows"]
    """The length of each gradient, or zero until the row has mattered."""

    @classmethod
    def blank(cls, size: int, rules: int, rows: int, dtype: DTypeLike) -> "Memory":
        penalties = xp.full(rules + 1, FIRST_PENALTY, dtype)
        return cls(Curvature.first(size, dtype), penalties, xp.zeros(rows, dtype))


class State(NamedTuple):
    memory: Memory
    values: Float[Array, " rows"]
    """At the current policy."""
    radius: Float[Array, ""]
    margins: Float[Array, " rows"]
    is_modelled: Bool[Array, " rules"]
    """A rule is only modelled once a policy on the way has passed its target."""
    has_moved: Bool[Array, ""]
    """Whether the last trial became the current policy."""
    is_at_trial: Bool[Array, ""]
    """Whether to linearise there. Even a step that fails shows the curvature that it met."""


class Trial(NamedTuple):
    step: Float[Array, " d"]
    values: Float[Array, " rows"]
    """What the model expects."""
    model: LocalModel
    lagrangian: Lagrangian
    cuts: dict[int, Planes]


def begin(memory: Memory, goal: Goal, values: Float[Array, " rows"]) -> State:
    rules, dtype = len(goal.weights) - 1, memory.scales.dtype
    memory = memory._replace(penalties=xp.where(goal.is_limit, memory.penalties, goal.weights))
    is_known = (memory.scales[:rules] > 0) & (goal.weights[:rules] > 0)
    is_modelled, radius = is_known | goal.is_passed(values)[:rules], xp.array(FIRST_RADIUS, dtype)
    return State(memory, values, radius, xp.zeros_like(values), is_modelled, *xp.zeros(2, bool))


def no_trial(shapes: LocalModel, dtype: DTypeLike) -> Trial:
    """For the first proposal."""
    count, layers = shapes.constraints.shape
    step, values = (xp.zeros((size,), dtype) for size in (layers - 1, len(shapes.risks) + count))
    model = jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), shapes)
    weights = [xp.zeros(risk.table.shape[1:], risk.table.dtype) for risk in shapes.risks]
    lagrangian = Lagrangian(weights, xp.zeros((count,), dtype))
    return Trial(step, values, model, lagrangian, cutting_planes.no_cuts(shapes))


def propose(
    state: State, last: Trial, model: LocalModel, goal: Goal, room: Float[Array, "2 d"]
) -> tuple[State, Trial]:
    """`room` bounds the step from below and above. The radius becomes 0 if no step gains."""

    def updated() -> Curvature:
        return state.memory.curvature.updated(last.step, last.lagrangian.change(last.model, model))

    curvature, factor = when(state.is_at_trial, updated, state.memory.curvature).factored()
    model = either(state.is_at_trial & ~state.has_moved, last.model, model)
    state = rescaled(state._replace(memory=state.memory._replace(curvature=curvature)), model, goal)
    known = cutting_planes.no_cuts(model) | {
        rule: model.risks[rule].renewed(cuts, last.model.risks[rule])
        for rule, cuts in last.cuts.items()
    }

    def attempt(last: tuple[Array, State]) -> tuple[tuple[Array, State], Step, Bool[Array, ""]]:
        number, state = last
        problem = subproblem(state, goal, factor, room, model)
        step = cutting_planes.solve(model, problem, known, MISSED_SHARE)
        state, is_found = _steered(state, goal, step, number, model.eps)
        is_last = (number + 1 == ATTEMPTS) | (state.radius <= LAST_RADIUS)
        state = state._replace(radius=xp.where(is_last & ~is_found, 0, state.radius))
        return (number + 1, state), step, is_found | is_last

    (_, state), step = repeated(attempt, (xp.int32(0), state))
    lagrangian = Lagrangian.of(model, step, _scales(state))
    return state, Trial(step.step, step.values, model, lagrangian, step.kept(model))


def judge(
    state: State,
    goal: Goal,
    step: Float[Array, " d"],
    promised: Float[Array, " rows"],
    values: Float[Array, " rows"],
) -> State:
    """By the values after a trial step, and those that its model expected."""
    is_finite = xp.isfinite(values).all()
    is_modelled = state.is_modelled | (goal.is_passed(values)[:-1] & is_finite)
    # If the step knew nothing of a rule that it breaks, it is computed again.
    is_fair = (is_modelled == state.is_modelled).all()
    before, expected, found = (
        state.memory.penalties @ _excesses(state, goal, x) for x in (state.values, promised, values)
    )
    moves, length = is_finite & is_fair & (found < before), xp.abs(step).max()
    grown = xp.where(before - found > GOOD * (before - expected), GROW * length, 0)
    radius = xp.where(moves, xp.clip(grown, state.radius, MAX_RADIUS), SHRINK * length)
    misses = xp.maximum(values - promised, 0) / _scales(state)
    margins = MARGIN * xp.where(moves, 1, SHRINK**2) * misses
    return State(
        state.memory,
        xp.where(moves, values, state.values),
        xp.where(is_fair & (state.radius > 0), radius, state.radius),
        xp.where(is_fair & is_finite & _counts(state), margins, state.margins),
        is_modelled,
        moves,
        is_finite & is_fair,
    )


def subproblem(
    state: State,
    goal: Goal,
    factor: Float[Array, "d d"],
    room: Float[Array, "2 d"],
    model: LocalModel,
) -> Subproblem:
    return Subproblem(
        state.values,
        goal.targets,
        _scales(state),
        state.margins,
        _counts(state),
        state.memory.penalties,
        goal.is_limit,
        factor,
        state.radius,
        xp.stack([xp.clip(room[0], -state.radius, 0), xp.clip(room[1], 0, state.radius)]),
        model.eps,
        model.rules_of_terms,
    )


def _counts(state: State) -> Bool[Array, " rows"]:
    return xp.append(state.is_modelled, np.ones(len(state.values) - len(state.is_modelled), bool))


def _scales(state: State) -> Float[Array, " rows"]:
    return xp.where(state.memory.scales > 0, state.memory.scales, 1)


def _excesses(state: State, goal: Goal, values: Array) -> Float[Array, " functions"]:
    excess = xp.maximum(values - goal.targets, 0) / _scales(state)
    return by_function(excess, len(state.is_modelled))


def rescaled(state: State, model: LocalModel, goal: Goal) -> State:
    tangents = [risk.coefficients(risk.highest())[None] for risk in model.risks]
    gradients = xp.concatenate([*tangents, model.constraints])[:, 1:].astype(state.values.dtype)
    # Squares of small slopes would underflow.
    largest = xp.maximum(xp.abs(gradients).max(axis=1), xp.finfo(gradients.dtype).tiny)
    slopes = largest * xp.linalg.norm(gradients / largest[:, None], axis=1)
    scales, excess = state.memory.scales, state.values - goal.targets
    is_new = _counts(state) & (scales == 0)
    # What is flat here gets the slope that would take it to its target across the cube.
    first = xp.maximum(slopes, 1e-2 * xp.abs(excess))
    # A scale from a flat place overweighs its function, and steps along it would crawl.
    raised = xp.where(_counts(state) & (slopes > RESCALING * scales), slopes, scales)
    scales = xp.where(is_new, first, raised)
    margins = FIRST_MARGIN * xp.clip(excess, 0, slopes * state.radius) / scales
    margins = xp.where(is_new & (scales > 0), margins, state.margins)
    return state._replace(memory=state.memory._replace(scales=scales), margins=margins)


def _steered(
    state: State, goal: Goal, step: Step, attempt: Array, eps: float
) -> tuple[State, Bool[Array, ""]]:
    """For the next attempt, and whether the model expects a gain of this one."""
    before, after = (_excesses(state, goal, x) for x in (state.values, step.values))
    penalties, multipliers = state.memory.penalties, step.total_multipliers
    # A limit has to gain a good share of what the trust region allows.
    lags = after > xp.maximum(0.5 * before, before - 0.2 * state.radius) + eps
    lags &= (
        goal.is_limit & (multipliers > 0.9 * penalties) & (penalties < MAX_PENALTY) & (attempt < 2)
    )
    fair = xp.clip(2 * multipliers, xp.maximum(penalties / 3, LEAST_PENALTY), MAX_PENALTY)
    fair = xp.where(goal.is_limit & (after <= 0), fair, penalties)
    penalties = xp.where(lags.any(), xp.where(lags, 4, 1) * penalties, fair)
    sizes = by_function(xp.abs(state.values) / _scales(state), len(state.is_modelled))
    least = xp.where((goal.is_limit & (before > 0)).any(), 0, 2 * eps * goal.objective @ sizes)
    gains = penalties @ (before - after) > least
    # The margins may cost more than the step gains, or its planes were too few.
    shrinks = ~lags.any() & ~gains
    state = state._replace(
        memory=state.memory._replace(penalties=penalties),
        margins=xp.where(shrinks, state.margins / 8, state.margins),
        radius=xp.where(shrinks, SHRINK * xp.abs(step.step).max(), state.radius),
    )
    return state, gains & ~lags.any()
