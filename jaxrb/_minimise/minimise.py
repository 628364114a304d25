"""`minimise`: check the arguments, and run the compiled search."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxrb._common import checks
from jaxrb._common.checks import InputError
from jaxrb._common.types import Constraints, Policy, Scenarios, Simulator
from jaxrb._local.sqp.steps import Memory
from jaxrb._minimise import levels, tracing
from jaxrb._minimise.batching import batched
from jaxrb._minimise.sensitivity import differentiable
from jaxrb._minimise.solution import Solution, WarmStart
from jaxrb._minimise.tracing import Traced
from jaxrb._problem.simulator.derivatives import with_open_loops
from jaxrb._problem.simulator.kernel import own_settings
from jaxrb._rules.rulebook import Rulebook

NO_LIMIT = 2**31 - 1


def minimise(
    violations: Simulator,
    rulebook: Rulebook,
    initial: Policy,
    *,
    lower: Policy,
    upper: Policy,
    scenarios: Scenarios | None = None,
    constraints: Constraints | None = None,
    probabilities: Float[ArrayLike, " scenarios"] | None = None,
    thresholds: Mapping[str, Float[ArrayLike, ""]] | None = None,
    steps: Int[ArrayLike, ""] | None = None,
    tolerance: Float[ArrayLike, ""] = 0.0,
    state: WarmStart | None = None,
) -> Solution:
    """The lexicographically best policy near a start, without a certificate.

    It is a pure function, for use under `jit`, `vmap`, `scan` and `grad`. Any array may be traced,
    also those that the functions hold or close over. The arguments are those of `Problem`, and:

    Args:
        initial: the start, which is moved into the box. The result is never worse than that,
            except by a rule's slack.
        thresholds: by name, numbers to take the place of the rules' own.
        steps: the most steps to take.
        tolerance: a rule is done once a step promises it less than this, in its own unit. By
            default, it goes on until rounding stops it.
        state: that of an earlier solution, of a problem with the same shapes.

    >>> import jax, jaxrb as rb
    >>> rulebook = rb.Rulebook([rb.Rule("speed"), rb.Rule("delay")])
    >>> def delay(limit):
    ...     return rb.minimise(lambda x, _: [x[0], 8 / x[0]], rulebook, [1.0], lower=[1.0],
    ...                        upper=[9.0], thresholds={"speed": limit}).risks[1]
    >>> [round(float(x), 3) for x in jax.value_and_grad(delay)(4.0)]
    [2.0, -0.5]
    """
    for name, function in ("the simulator", violations), ("constraints", constraints or violations):
        if not callable(function):
            raise InputError(f"{name} must be a function, got {function!r}")
    if not isinstance(rulebook, Rulebook):
        raise InputError(f"rulebook must be a Rulebook, got {rulebook!r}")
    if not isinstance(steps, jax.core.Tracer):
        steps = NO_LIMIT if steps is None else min(checks.whole_number("steps", steps), NO_LIMIT)
    elif steps.ndim:
        raise InputError(f"steps must be one number, got shape {steps.shape}")
    tolerance = tracing.scalar("tolerance", tolerance, minimum=0)
    space = tracing.space_of(lower, upper)
    named = {"initial": initial, "lower": lower, "upper": upper}
    start, low, high = (tracing.flat(space, *pair) for pair in named.items())
    problem = tracing.traced(
        violations, rulebook, space, (low, high), scenarios, constraints, probabilities, thresholds
    )
    limits = jnp.asarray(steps, jnp.int32), jnp.asarray(tolerance, space.dtype)
    found = _minimised(problem, start, _warm_start(problem, state), *limits)
    return dataclasses.replace(
        found, policy=space.unflatten(found.policy), names=rulebook.refine().names
    )


def _warm_start(problem: Traced, given: WarmStart | None) -> WarmStart:
    size, rules = len(problem.lower), len(problem.thresholds)
    blank = Memory.blank(size, rules, rules + problem.model.constraint_count, problem.lower.dtype)
    memories = jax.tree.map(lambda x: jnp.broadcast_to(x, (rules + 1, *x.shape)), blank)
    cold = WarmStart(memories, jnp.int32(rules))
    if given is None:
        return cold
    if not isinstance(given, WarmStart):
        raise InputError(f"state must be the .state of a solution, got {type(given).__name__}")
    wanted, found = ([x.shape for x in jax.tree.leaves(state)] for state in (cold, given))
    if wanted != found:
        raise InputError(
            f"state is of another problem, or of a batch: for {size} variables and {rules} rules "
            f"its arrays have the shapes {wanted}, got {found}"
        )
    return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), given, cold)


@jax.jit
def _minimised(
    problem: Traced, initial: Array, warm: WarmStart, steps: Array, tolerance: Array
) -> Solution:
    """With a flat policy, and no names."""
    problem = problem._replace(model=with_open_loops(problem.model) or problem.model)
    fixed, initial, warm, tolerance = jax.lax.stop_gradient((problem, initial, warm, tolerance))
    initial = jnp.where(jnp.isnan(initial), fixed.lower / 2 + fixed.upper / 2, initial)
    initial = jnp.nan_to_num(jnp.fmin(jnp.fmax(initial, fixed.lower), fixed.upper))
    with own_settings():
        end, status = batched(levels.search)(fixed, initial, warm, steps, tolerance)
        policy, risks = differentiable(problem, end)
        feasible = (end.best.values[len(risks) :] <= 0).all()
        excess = jnp.where(risks <= problem.thresholds, 0, risks - problem.thresholds)
        state = levels.warm_start_after(end, fixed.thresholds)
    return Solution(policy, risks, excess, feasible, status, end.steps, state, ())
