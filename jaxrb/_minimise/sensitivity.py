"""The derivative of the optimum, by the implicit function theorem (Fiacco, 1976).

As the problem changes, the policy moves so that active rows stay active, ties stay tied, and the
Lagrangian stays stationary. An unsatisfied rule without slack fixes what it can of that move, and
leaves the other directions to the rules below. One with slack only moves its ceiling.
"""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from jaxrb._common.checks import InputError
from jaxrb._local.sqp.arrays import either
from jaxrb._local.sqp.linearising import evaluate
from jaxrb._minimise.active_rows import ActiveRows
from jaxrb._minimise.batching import batched, for_any_member
from jaxrb._minimise.levels import Progress, goal_of
from jaxrb._minimise.tracing import Traced
from jaxrb._problem.simulator.compat import TreeDef
from jaxrb._problem.simulator.derivatives import jacobian
from jaxrb._problem.simulator.kernel import own_settings
from jaxrb._problem.simulator.lapack import one_at_a_time

# A direction counts as free if its share of a slope, or of a curvature, is under this power of eps.
FREE_SLOPE, FREE_CURVATURE = 0.45, 0.7

Optimum = tuple[Float[Array, " d"], Float[Array, " rules"]]
# The change of a function of the problem, as the problem moves along its tangent.
Change = Callable[[Callable[[Traced], PyTree[Array]]], PyTree[Array]]


class _Move(NamedTuple):
    """In the unit cube."""

    step: Float[Array, " d"]
    free: Float[Array, "d d"]
    """The projection on the directions that nothing has fixed yet."""

    def meeting(
        self, slopes: Float[Array, "n d"], wanted: Float[Array, " n"], cutoff: Array
    ) -> "_Move":
        """With `slopes @ step` as wanted, as far as the free directions allow."""
        left, sizes, right = one_at_a_time(_decomposed)(slopes @ self.free)
        right = jnp.where(sizes[:, None] > cutoff, right, 0)
        missing = (wanted - slopes @ self.step) @ left / jnp.where(sizes > cutoff, sizes, 1)
        return _Move(self.step + missing @ right, self.free - right.T @ right)


def _decomposed(matrix: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.svd(jnp.nan_to_num(matrix, posinf=0, neginf=0), full_matrices=False))


@jax.custom_jvp
def differentiable(problem: Traced, end: Progress) -> Optimum:
    """The policy that was found, and its risks."""
    return end.best.policy, end.best.values[: len(problem.thresholds)]


def _with_tangents(
    primals: tuple[Traced, Progress], tangents: tuple[Traced, Progress]
) -> tuple[Optimum, Optimum]:
    structure: TreeDef
    (leaves, structure), end = jax.tree.flatten(primals[0]), primals[1]
    given = dict(enumerate(structure.flatten_up_to(tangents[0])))
    moving = {place: x for place, x in given.items() if not isinstance(x, SymbolicZero)}
    values = _only_once({place: leaves[place] for place in moving})

    def problem_of(values: dict[int, Array]) -> Traced:
        return structure.unflatten([values.get(place, x) for place, x in enumerate(leaves)])

    def change(function: Callable[[Traced], PyTree[Array]]) -> PyTree[Array]:
        return jax.jvp(lambda values: function(problem_of(values)), (values,), (moving,))[1]

    def risks(values: dict[int, Array], policy: Array) -> Array:
        return evaluate(problem_of(values).model, policy).values[: len(end.ceilings) - 1]

    with own_settings():
        step = _policy_change(problem_of(values), end, change)
        found = step, jax.jvp(risks, (values, end.best.policy), (moving, step))[1]
    return differentiable.fun(*primals), found


differentiable.defjvp(_with_tangents, symbolic_zeros=True)


@jax.custom_jvp
def _only_once(values: dict[int, Array]) -> dict[int, Array]:
    return values


@_only_once.defjvp
def _refuse(*_: object) -> NoReturn:
    raise InputError("minimise has first derivatives only, and a second one was asked for")


def _policy_change(problem: Traced, end: Progress, change: Change) -> Float[Array, " d"]:
    width, rows = problem.upper - problem.lower, len(end.best.values)
    unit, is_frozen = jnp.where(width > 0, width, 1), end.ceilings[1:] > problem.thresholds
    is_tight = jnp.pad(is_frozen & (problem.slack == 0), (0, rows - len(is_frozen)))
    bounds, thresholds = change(lambda x: (jnp.stack([x.lower, x.upper]) / unit, x.thresholds))

    def by_level(last: tuple[_Move, Array], rule: Array) -> tuple[_Move, Array]:
        move, targets = last
        has_slack = is_frozen[rule] & ~is_tight[rule]
        policy = jnp.where(has_slack, end.optima[rule + 1], end.best.policy)
        memory = jax.tree.map(lambda x: x[rule + 1], end.memories)
        ceilings = end.ceilings.at[rule + 1].set(problem.thresholds[rule])
        goal = goal_of(rule + 1, ceilings, rows)
        active = batched(ActiveRows.at)(problem, policy, goal, memory)

        def heights(problem: Traced, step: Array) -> Array:
            return active.heights(problem, policy + unit * step)

        def gradient(problem: Traced, step: Array) -> Array:
            return jacobian(
                problem.model, lambda x: active.multipliers @ heights(problem, x), step, 1
            )

        here, eps = jnp.zeros_like(policy), jnp.finfo(policy.dtype).eps
        slopes = jacobian(problem.model, lambda x: heights(problem, x), here, len(active.rows))
        hessian = jax.jacfwd(gradient, argnums=1)(problem, here)
        rises, pull = change(lambda x: (heights(x, here), gradient(x, here)))
        # Each plane stays tied with its mean plane, and that of a limit stays at its target.
        tied, means = active.mean_planes()
        is_kept = (active.multipliers > 0) & ((active.rows == rule) | ~is_tight[active.rows])
        is_limit = is_kept & (active.rows != rule) & (active.terms == 0)
        sums = jnp.vstack(
            [is_kept[:, None] * (jnp.eye(len(means)) - tied), is_limit[:, None] * means]
        )
        wanted = jnp.pad(is_limit * targets[active.rows], (len(means), 0)) - sums @ rises
        lengths = jnp.linalg.norm(sums @ slopes, axis=1)
        is_clear = lengths > 100 * eps * jnp.tile(jnp.linalg.norm(slopes, axis=1), 2)
        scales = jnp.where(is_clear, 1 / lengths, 0)
        on_faces = jnp.diag(active.faces.any(axis=0).astype(policy.dtype))
        found = move.meeting(
            jnp.vstack([on_faces, scales[:, None] * (sums @ slopes)]),
            jnp.append((active.faces * bounds).sum(axis=0), scales * wanted),
            eps**FREE_SLOPE,
        )
        cutoff = eps**FREE_CURVATURE * jnp.linalg.norm(hessian)
        found = found.meeting(found.free @ hessian, -found.free @ pull, cutoff)
        least = means[(is_kept & (active.rows == rule)).argmax()] @ (rises + slopes @ found.step)
        target = jnp.where(is_frozen[rule], least, targets[rule])
        return either(is_tight[rule], found, move), targets.at[rule].set(target)

    def if_frozen(last: tuple[_Move, Array], rule: Array) -> tuple[tuple[_Move, Array], None]:
        is_needed = for_any_member(is_frozen[rule])
        return jax.lax.cond(is_needed, by_level, lambda last, _: last, last, rule), None

    start = _Move(jnp.zeros_like(unit), jnp.eye(len(unit), dtype=unit.dtype))
    first = start, jnp.pad(thresholds, (0, rows - len(thresholds)))
    (move, _), _ = jax.lax.scan(if_frozen, first, jnp.arange(len(thresholds)))
    return unit * move.step
