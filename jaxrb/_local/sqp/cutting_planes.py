"""One step, by the cutting-plane method (Kelley, 1960).

A risk's model may have too many planes to list. The quadratic program then starts with its tangent,
and gets those that its solutions turn out to violate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb._local.sqp import quadratic_program
from jaxrb._local.sqp.planes import FAR_BELOW, LinearisedRisk, LocalModel, Planes
from jaxrb._local.sqp.quadratic_program import ActiveSet
from jaxrb._local.sqp.subproblem import Subproblem

# The most rounds of adding planes: so many, and one more for each variable.
ROUNDS = 12
# No round begins after so many changes of the active set for each of those.
CHANGES_A_ROUND = 12


class Step(NamedTuple):
    step: Float[Array, " d"]
    values: Float[Array, " rows"]
    """What the model expects after it."""
    planes: list[Planes]
    multipliers: list[Float[Array, " planes"]]
    """By rule, of those planes; then of the constraints. They are in units of the scales."""
    total_multipliers: Float[Array, " functions"]
    face_multipliers: Float[Array, "2 d"]
    """Of the lower and the upper bounds."""


class _Round(NamedTuple):
    number: Int[Array, ""]
    active: ActiveSet
    rows: Float[Array, "rows 1+x"]
    cuts: dict[int, Planes]
    """By rule, the plane of each round."""
    latest: Float[Array, "rules 1+d"]
    is_done: Bool[Array, ""]


def solve(model: LocalModel, problem: Subproblem, missed_share: float) -> Step:
    """It ends once the planes that are left out cost at most that share of the step's gain."""
    rules, size, dtype = len(model.risks), len(problem.factor), problem.factor.dtype
    planes = {rule: x for rule, risk in enumerate(model.risks) if (x := risk.listed()) is not None}
    cut = {rule: risk for rule, risk in enumerate(model.risks) if rule not in planes}
    numbers = {rule: model.risks[rule].coefficients(x).astype(dtype) for rule, x in planes.items()}
    gaps = {rule: numbers[rule][1:] for rule in np.unique(problem.rules_of_terms).tolist()}
    numbers |= {rule: numbers[rule][:1] for rule in gaps}
    numbers = {rule: _from_top(x, x[:, 0].max()) for rule, x in numbers.items()}
    rows = _listed_rows(model, problem, numbers, gaps)
    if cut:
        last = _in_rounds(cut, problem, rows, missed_share)
        active, rows, planes = last.active, last.rows, planes | last.cuts
    else:
        active = quadratic_program.solve(problem.start(), rows, problem.tolerance)

    counts = rules + 1, 2 * size, *map(len, [*numbers.values(), model.constraints, *gaps.values()])
    parts = iter(jnp.split(active.multipliers_of(len(rows)), np.cumsum(counts))[1:])
    of_faces, by_rule = next(parts), {rule: next(parts) for rule in [*numbers, rules]}
    of_gaps, of_cuts = {rule: next(parts) for rule in gaps}, next(parts)
    for place, rule in enumerate(cut):
        by_rule[rule], numbers[rule] = of_cuts[place :: len(cut)], last.latest[place, None]
    totals = jnp.stack([by_rule[rule].sum() for rule in range(rules + 1)])
    step = jnp.clip(jnp.where(jnp.isfinite(active.x[:size]), active.x[:size], 0), *problem.bounds)
    rises = jnp.stack([(numbers[rule] @ jnp.append(1, step)).max() for rule in range(rules)])
    for rule, own in of_gaps.items():
        # Those of an idle rule only hold its terms against their own curvature.
        by_rule[rule] = jnp.append(totals[rule], jnp.where(totals[rule] > 0, own, 0))
        rises = rises.at[rule].add(problem.rise_of_terms(active.x, rule))
    rises = jnp.where(problem.counts, jnp.append(rises, model.constraints[:, 1:] @ step), 0)
    return Step(
        step,
        problem.values + rises,
        [planes[rule] for rule in range(rules)],
        [by_rule[rule] for rule in range(rules + 1)],
        totals,
        of_faces.reshape(2, size),
    )


def _listed_rows(
    model: LocalModel, problem: Subproblem, planes: dict[int, Array], gaps: dict[int, Array]
) -> Float[Array, "rows 1+x"]:
    """The bounds, these rules' planes, the constraints, and the gaps of separate terms."""
    constraints = model.constraints.at[:, 0].set(0).astype(problem.factor.dtype)
    owners = np.repeat([*planes], [len(x) for x in planes.values()]).astype(int)
    owners = np.append(owners, np.arange(len(model.risks), len(problem.values)))
    listed = problem.rows_of(jnp.concatenate([*planes.values(), constraints]), owners)
    of_gaps = (problem.rows_of_gaps(x, i, model.risks[i].separate_terms) for i, x in gaps.items())
    return jnp.concatenate([problem.rows_of_bounds(), listed, *of_gaps])


def _in_rounds(
    risks: dict[int, LinearisedRisk], problem: Subproblem, listed: Array, missed_share: float
) -> _Round:
    """Each round's rows follow the listed ones, one for each of these rules."""
    rules, rounds = np.array([*risks]), ROUNDS + len(problem.factor)

    def highest(step: Array | None) -> tuple[dict[int, Planes], Float[Array, "rules 1+d"]]:
        found = {rule: risk.highest(step) for rule, risk in risks.items()}
        numbers = [risks[rule].coefficients(plane) for rule, plane in found.items()]
        return found, jnp.stack(numbers, dtype=listed.dtype)

    def next_round(last: _Round) -> _Round:
        active = quadratic_program.solve(last.active, last.rows, problem.tolerance)
        number, (found, numbers) = last.number + 1, highest(active.x[: len(problem.factor)])
        numbers = _from_top(numbers, tangents[:, 0])
        new, place = problem.rows_of(numbers, rules), len(listed) + len(rules) * number
        is_spent = (number == rounds) | (active.changes > CHANGES_A_ROUND * rounds)
        return _Round(
            number,
            active,
            jax.lax.dynamic_update_slice_in_dim(last.rows, new, place, axis=0),
            jax.tree.map(lambda cuts, cut: cuts.at[number].set(cut), last.cuts, found),
            numbers,
            is_spent | problem.can_do_without(new, rules, active.x, missed_share),
        )

    at_policy, tangents = highest(None)
    blank = jnp.zeros((rounds * len(rules), listed.shape[1]), listed.dtype).at[:, 0].set(FAR_BELOW)
    rows = jnp.concatenate([listed, problem.rows_of(tangents.at[:, 0].set(0), rules), blank])
    cuts = jax.tree.map(lambda x: jnp.broadcast_to(x, (1 + rounds, *x.shape)), at_policy)
    first = _Round(jnp.int32(0), problem.start(), rows, cuts, tangents, jnp.array(False))
    return jax.lax.while_loop(lambda last: ~last.is_done, next_round, first)


def _from_top(planes: Float[Array, "n 1+d"], top: Array) -> Float[Array, "n 1+d"]:
    """With heights from the highest at the policy, so that the model meets the risk there."""
    return planes.at[:, 0].set(jnp.minimum(planes[:, 0] - top, 0))
