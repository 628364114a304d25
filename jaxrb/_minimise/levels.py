"""The lexicographic order as a sequence of descents, each under ceilings on the levels above.

Level 0 is the constraints. The first descent tries a low level at once, since a replan mostly
needs no more. If that finds no policy within the higher thresholds, the levels go one by one.
Where a rule holds the policy in a trap, probes look for a way out, and then both sides are tried.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb._local.sqp import steps
from jaxrb._local.sqp.arrays import either
from jaxrb._local.sqp.linearising import Evaluation, evaluate, linearise, shapes_of
from jaxrb._local.sqp.steps import LAST_RADIUS, Goal, Memory, State, Trial
from jaxrb._local.sqp.tails import Samples, remembered, untied
from jaxrb._minimise.solution import Status, WarmStart
from jaxrb._minimise.tracing import Traced

# The steps that the first descent has for reaching the higher thresholds.
PATIENCE = 5
# The most steps of a descent, for each variable and ten more.
STEPS_A_VARIABLE = 10
# The ceiling of an unsatisfied rule is so many eps above its least risk, for rounding.
BAND_ULPS = 256
# It is worked on again if a later descent lowers its excess by this share.
REOPENING = 1e-3
# Before a higher rule is given up, so many pairs of policies are tried, at these shares of the box.
PROBES, PROBE_RADII = 8, (0.1, 0.3)


class Progress(NamedTuple):
    best: Evaluation
    ceilings: Float[Array, " levels"]
    """The thresholds, or higher where a level has proved unsatisfiable."""
    floors: Float[Array, " levels"]
    """A policy below one of these is in a better basin of that level."""
    optima: Float[Array, "levels d"]
    """Where each of those was least."""
    level: Int[Array, ""]
    """The next to work on. It is past the last when none is left."""
    steps: Int[Array, ""]
    is_cut_short: Bool[Array, ""]
    memories: Memory
    trap: Float[Array, " d"]
    """The first policy that only a probe could improve on. NaN until then."""


class _Descent(NamedTuple):
    state: State
    trial: Trial
    here: Evaluation
    linearised: Evaluation
    recent: Samples
    best: Evaluation
    steps: Int[Array, ""]
    is_done: Bool[Array, ""]


def by_level(values: Float[Array, " rows"], rules: int) -> Float[Array, " levels"]:
    """What is not finite is worst on all of them."""
    levels = jnp.append(values[rules:].max(initial=0), values[:rules])
    return jnp.where(jnp.isfinite(values).all(), levels, jnp.inf)


def goal_of(level: Array, ceilings: Float[Array, " levels"], rows: int) -> Goal:
    rules = jnp.arange(1, len(ceilings))
    weights = jnp.append(jnp.where(rules < level, jnp.inf, rules == level), jnp.inf)
    return Goal(jnp.pad(ceilings[1:], (0, rows - len(rules))), weights.astype(ceilings.dtype))


def search(
    problem: Traced, initial: Array, warm: WarmStart, most_steps: Array, tolerance: Array
) -> tuple[Progress, Int[Array, ""]]:
    """With its status."""

    def attempt(last: tuple[Array, Array, Progress]) -> tuple[Array, Array, Progress]:
        number, start, old = last
        new = _by_levels(problem, start, warm, most_steps - old.steps, tolerance)
        end = either((number == 0) | _is_better(new.best, old.best, old), new, old)
        end = end._replace(steps=old.steps + new.steps)
        mirrored = jnp.clip(2 * end.trap - end.best.policy, problem.lower, problem.upper)
        may_gain = (end.ceilings > jnp.pad(problem.thresholds, (1, 0))).any()
        goes_on = jnp.isfinite(mirrored).all() & may_gain & (end.steps < most_steps)
        return number + jnp.where(goes_on, 1, 2), mirrored, end

    shapes = _by_levels.eval_shape(problem, initial, warm, most_steps, tolerance)
    first = jnp.int32(0), initial, jax.tree.map(jnp.zeros_like, shapes)
    *_, end = jax.lax.while_loop(lambda last: last[0] < 2, attempt, first)
    endings = {
        Status.BAD_INPUT: ~problem.is_valid,
        Status.NOT_FINITE: ~jnp.isfinite(end.best.values).all(),
        Status.STEPS: end.is_cut_short | (end.level < len(end.ceilings)),
        Status.INFEASIBLE: end.ceilings[0] > 0,
    }
    kinds = list(map(jnp.int32, endings))
    return end, jnp.select(list(endings.values()), kinds, jnp.int32(Status.CONVERGED))


@jax.jit
def _by_levels(
    problem: Traced, initial: Array, warm: WarmStart, most_steps: Array, tolerance: Array
) -> Progress:
    start, rules = evaluate(problem.model, initial), len(problem.thresholds)
    thresholds, at_start = jnp.pad(problem.thresholds, (1, 0)), by_level(start.values, rules)
    slack, no_floors = jnp.pad(problem.slack, (1, 0)), jnp.full_like(thresholds, -jnp.inf)

    def next_level(last: Progress) -> Progress:
        level, is_tight = last.level, (last.ceilings > thresholds) & (slack == 0)
        memory = jax.tree.map(lambda x: x[level], last.memories)
        found = _descend(problem, last, memory, most_steps - last.steps, tolerance)
        values, is_own = by_level(found.best.values, rules), jnp.arange(rules + 1) == level
        is_admissible = _is_admissible(values, last)
        is_stuck = _first_above(values, last.ceilings) <= jnp.minimum(level, rules - 1)
        best = _probed(
            problem, last, found.best, is_stuck & (last.steps + found.steps < most_steps)
        )
        has_escaped = (best.policy != found.best.policy).any()
        is_own &= ~has_escaped
        values = by_level(best.values, rules)
        # Under a ceiling that leaves no room, the multipliers tell nothing of the next problem.
        memory = either(is_admissible & ~is_tight.any(), found.state.memory, memory)
        # The band must not let the policy end worse than its start.
        most = jnp.where(_is_admissible(at_start, last), at_start, jnp.inf)
        band = BAND_ULPS * jnp.finfo(values.dtype).eps * jnp.abs(values)
        gain = band + jnp.maximum(REOPENING * (values - thresholds), tolerance)
        frozen = jnp.clip(values + band, values, most) + slack, values - gain
        is_frozen = is_own & is_admissible & (values > thresholds)
        limits = either(is_frozen, frozen, (last.ceilings, last.floors))
        is_reopened = jnp.cumsum(_is_below(values, last)) > 0
        ceilings, floors = either(is_reopened, (thresholds, no_floors), limits)
        return Progress(
            best,
            ceilings,
            floors,
            last.optima.at[level].set(found.best.policy),
            jnp.where(ceilings[0] > 0, rules + 1, _first_above(values, ceilings)),
            last.steps + found.steps,
            last.is_cut_short | (~found.is_done & is_admissible),
            jax.tree.map(lambda all, own: all.at[level].set(own), last.memories, memory),
            jnp.where(has_escaped & jnp.isnan(last.trap), found.best.policy, last.trap),
        )

    def is_left(last: Progress) -> Array:
        return (last.level <= rules) & (last.steps < most_steps)

    is_finite, first = jnp.isfinite(at_start[0]), _first_above(at_start, thresholds)
    level = jnp.where(is_finite & problem.is_valid, jnp.maximum(first, warm.level), rules + 1)
    optima = jnp.broadcast_to(initial, (rules + 1, len(initial)))
    unspent, no_trap = (jnp.int32(0), jnp.array(False)), jnp.full_like(initial, jnp.nan)
    begun = Progress(start, thresholds, no_floors, optima, level, *unspent, warm.memories, no_trap)
    return jax.lax.while_loop(is_left, next_level, begun)


def warm_start_after(end: Progress, thresholds: Float[Array, " rules"]) -> WarmStart:
    level = _first_above(end.ceilings, jnp.pad(thresholds, (1, 0)))
    return WarmStart(end.memories, jnp.minimum(level, len(thresholds)))


def _descend(
    problem: Traced, progress: Progress, memory: Memory, most_steps: Array, tolerance: Array
) -> _Descent:
    model, start, rules = problem.model, progress.best, len(problem.thresholds)
    level, ceilings, width = progress.level, progress.ceilings, problem.upper - problem.lower
    goal = goal_of(level, ceilings, len(start.values))

    def is_admissible(evaluation: Evaluation) -> Array:
        return _is_admissible(by_level(evaluation.values, rules), progress)

    def step(last: _Descent) -> _Descent:
        here, is_modelled = last.here, last.state.is_modelled
        at = last.linearised._replace(samples=untied(last.linearised.samples, last.recent))
        local = linearise(model, problem.tails, at, width, is_modelled)
        state, trial = steps.propose(last.state, last.trial, local, goal, problem.room(here.policy))
        policy = jnp.clip(here.policy + width * trial.step, problem.lower, problem.upper)
        there = evaluate(model, policy)
        state = steps.judge(state, goal, trial.step, trial.values, there.values)
        best = either(_is_better(there, last.best, progress), there, last.best)
        now, expected, least = (
            by_level(x, rules)[level] for x in (here.values, trial.values, best.values)
        )
        is_near = (jnp.abs(now - expected) < tolerance) & (least < expected + tolerance)
        is_done = is_admissible(best) & (is_near | (least <= ceilings[level]))
        is_done |= (state.radius <= LAST_RADIUS) | _is_below(
            by_level(best.values, rules), progress
        ).any()
        return _Descent(
            state,
            trial,
            either(state.has_moved, there, here),
            either(state.is_at_trial, there, here),
            remembered(last.recent, there.samples),
            best,
            last.steps + 1,
            is_done,
        )

    def goes_on(last: _Descent) -> Array:
        most = jnp.where(is_admissible(last.best), STEPS_A_VARIABLE * (len(width) + 10), PATIENCE)
        return ~last.is_done & (last.steps < jnp.minimum(most, most_steps))

    state = steps.begin(memory, goal, start.values)
    trial = steps.no_trial(shapes_of(model, problem.tails, len(width), width.dtype), width.dtype)
    recent = remembered(jax.tree.map(jnp.zeros_like, start.samples), start.samples)
    first = _Descent(state, trial, start, start, recent, start, jnp.int32(0), jnp.array(False))
    return jax.lax.while_loop(goes_on, step, first)


def _probed(problem: Traced, progress: Progress, best: Evaluation, is_wanted: Array) -> Evaluation:
    """A path through an obstacle is a local optimum, which only a long step leaves."""
    signs = np.random.default_rng(0).choice([-1, 1], (PROBES, len(best.policy)))
    steps = np.geomspace(*PROBE_RADII, PROBES)[:, None] * signs
    steps = jnp.asarray(np.vstack([steps, -steps]), best.policy.dtype)
    moved = best.policy + (problem.upper - problem.lower) * steps
    policies = jnp.clip(moved, problem.lower, problem.upper)

    def probe(number: Array, best: Evaluation) -> Evaluation:
        there = evaluate(problem.model, policies[number])
        return either(_is_better(there, best, progress), there, best)

    return jax.lax.fori_loop(0, jnp.where(is_wanted, len(policies), 0), probe, best)


def _is_admissible(values: Float[Array, " levels"], progress: Progress) -> Bool[Array, ""]:
    return _first_above(values, progress.ceilings) >= progress.level


def _is_below(values: Float[Array, " levels"], progress: Progress) -> Bool[Array, " levels"]:
    is_reached = jnp.arange(len(values)) <= _first_above(values, progress.ceilings)
    return is_reached & (values < progress.floors)


def _is_better(new: Evaluation, old: Evaluation, progress: Progress) -> Bool[Array, ""]:
    both = jnp.stack([by_level(x.values, len(progress.floors) - 1) for x in (new, old)])
    ours, theirs = jnp.where(both < progress.floors, both, jnp.maximum(both, progress.ceilings))
    return (ours < theirs)[(ours != theirs).argmax()]


def _first_above(values: Array, ceilings: Array) -> Int[Array, ""]:
    return jnp.append(values > ceilings, True).argmax().astype(jnp.int32)
