"""One step, by the cutting-plane method (Kelley, 1960).

A risk's model may have too many planes to list. The quadratic program then starts with its tangent
and the last step's planes, and gets those that its solutions turn out to violate.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb._local.sqp import quadratic_program
from jaxrb._local.sqp.arrays import compiled_anyway, largest, repeated, spare_rows, with_rows, xp
from jaxrb._local.sqp.planes import FAR_BELOW, LinearisedRisk, LocalModel, Planes
from jaxrb._local.sqp.quadratic_program import ActiveSet
from jaxrb._local.sqp.subproblem import Subproblem

# The most rounds of adding planes: so many, and one more for so many variables.
ROUNDS, VARIABLES_A_ROUND = 12, 4
# No round begins after so many changes of the active set for each of those.
CHANGES_A_ROUND = 12
# The most planes of a rule that the next step starts with.
MOST_KEPT = 12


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

    def kept(self, model: LocalModel) -> dict[int, Planes]:
        """The cuts that count most. Those that do not count have no weights."""
        found = {}
        for rule, blank in no_cuts(model).items():
            chosen = largest(self.multipliers[rule], len(blank.weights))
            places, weights = (x[chosen] for x in self.planes[rule])
            found[rule] = Planes(places, weights * (self.multipliers[rule][chosen, None] > 0))
        return found


def no_cuts(model: LocalModel) -> dict[int, Planes]:
    """By each rule that has cuts, in the shapes of `Step.kept`."""
    found = {}
    for rule, risk in enumerate(model.risks):
        if not risk.is_listed:
            count, (scenarios,) = min(risk.table.shape[0], MOST_KEPT), risk.weights.shape
            places = xp.zeros((count, 1 + risk.term_count, scenarios), np.int32)
            found[rule] = Planes(places, xp.zeros((count, scenarios), risk.table.dtype))
    return found


class _Round(NamedTuple):
    filled: Int[Array, ""]
    """How many cuts each rule has so far."""
    active: ActiveSet
    rows: Float[Array, "rows 1+x"]
    cuts: dict[int, Planes]
    latest: Float[Array, "rules 1+d"]


def solve(
    model: LocalModel, problem: Subproblem, known: dict[int, Planes], missed_share: float
) -> Step:
    """It ends once the planes that are left out cost at most that share of the step's gain."""
    rules, size, dtype = len(model.risks), len(problem.factor), problem.factor.dtype
    planes = {rule: risk.listed() for rule, risk in enumerate(model.risks) if risk.is_listed}
    cut = {rule: risk for rule, risk in enumerate(model.risks) if rule not in planes}
    numbers = {rule: model.risks[rule].coefficients(x).astype(dtype) for rule, x in planes.items()}
    gaps = {rule: numbers[rule][1:] for rule in np.unique(problem.rules_of_terms).tolist()}
    numbers |= {rule: numbers[rule][:1] for rule in gaps}
    numbers = {rule: _from_top(x, x[:, 0].max()) for rule, x in numbers.items()}
    rows = _listed_rows(model, problem, numbers, gaps)
    if cut:
        last = _in_rounds(cut, problem, rows, known, missed_share)
        active, rows, planes = last.active, last.rows, planes | last.cuts
    else:
        active = _solved(problem, problem.start(), rows)

    counts = rules + 1, 2 * size, *map(len, [*numbers.values(), model.constraints, *gaps.values()])
    parts = iter(xp.split(_multipliers(active, len(rows)), np.cumsum(counts))[1:])
    of_faces, by_rule = next(parts), {rule: next(parts) for rule in [*numbers, rules]}
    of_gaps, of_cuts = {rule: next(parts) for rule in gaps}, next(parts)
    for place, rule in enumerate(cut):
        by_rule[rule], numbers[rule] = of_cuts[place :: len(cut)], last.latest[place, None]
    totals = xp.stack([by_rule[rule].sum() for rule in range(rules + 1)])
    step = xp.clip(xp.where(xp.isfinite(active.x[:size]), active.x[:size], 0), *problem.bounds)
    rises = [(numbers[rule] @ xp.append(1, step)).max() for rule in range(rules)]
    for rule, own in of_gaps.items():
        # Those of an idle rule only hold its terms against their own curvature.
        by_rule[rule] = xp.append(totals[rule], xp.where(totals[rule] > 0, own, 0))
        rises[rule] += problem.rise_of_terms(active.x, rule)
    changes = xp.append(xp.stack(rises), model.constraints[:, 1:] @ step)
    return Step(
        step,
        problem.values + xp.where(problem.counts, changes, 0),
        [planes[rule] for rule in range(rules)],
        [by_rule[rule] for rule in range(rules + 1)],
        totals,
        of_faces.reshape(2, size),
    )


def _listed_rows(
    model: LocalModel, problem: Subproblem, planes: dict[int, Array], gaps: dict[int, Array]
) -> Float[Array, "rows 1+x"]:
    """The bounds, these rules' planes, the constraints, and the gaps of separate terms."""
    constraints = _from_top(model.constraints, model.constraints[:, 0]).astype(problem.factor.dtype)
    owners = np.repeat([*planes], [len(x) for x in planes.values()]).astype(int)
    owners = np.append(owners, np.arange(len(model.risks), len(problem.values)))
    listed = problem.rows_of(xp.concatenate([*planes.values(), constraints]), owners)
    of_gaps = (problem.rows_of_gaps(x, i, model.risks[i].separate_terms) for i, x in gaps.items())
    return xp.concatenate([problem.rows_of_bounds(), listed, *of_gaps])


def _in_rounds(
    risks: dict[int, LinearisedRisk],
    problem: Subproblem,
    listed: Array,
    known: dict[int, Planes],
    missed_share: float,
) -> _Round:
    """Each round's rows follow the listed ones, one for each of these rules."""
    # If none may be left out, there may be one for each variable.
    rounds = ROUNDS + len(problem.factor) // (VARIABLES_A_ROUND if missed_share else 1)
    rules = np.array([*risks])

    def highest(step: Array) -> tuple[dict[int, Planes], Float[Array, "rules 1+d"]]:
        found = {rule: risk.highest(step) for rule, risk in risks.items()}
        numbers = [risks[rule].coefficients(plane) for rule, plane in found.items()]
        return found, xp.stack(numbers, dtype=listed.dtype)

    def next_round(last: _Round) -> tuple[_Round, None, Bool[Array, ""]]:
        active = _solved(problem, last.active, last.rows)
        found, numbers = highest(active.x[: len(problem.factor)])
        numbers = _from_top(numbers, tops)
        new, count = problem.rows_of(numbers, rules), last.filled + 1
        rows = with_rows(last.rows, len(listed) + len(rules) * last.filled, new)
        cuts = jax.tree.map(lambda old, x: with_rows(old, last.filled, x[None]), last.cuts, found)
        is_spent = (count == len(begun) + rounds) | (active.changes > CHANGES_A_ROUND * rounds)
        is_enough = problem.can_do_without(new, rules, active.x, missed_share)
        return _Round(count, active, rows, cuts, numbers), None, is_spent | is_enough

    def padded(cuts: Array) -> Array:
        return xp.concatenate([cuts, xp.broadcast_to(cuts[0], (rounds, *cuts.shape[1:]))])

    cuts = {rule: _first_cuts(risk, known[rule]) for rule, risk in risks.items()}
    begun = xp.stack([risks[i].coefficients(x) for i, x in cuts.items()], 1, dtype=listed.dtype)
    tops, owners = begun[0, :, 0], np.tile(rules, len(begun))
    first_rows = problem.rows_of(_from_top(begun, tops).reshape(len(owners), -1), owners)
    rows = xp.concatenate([listed, first_rows, _blank_rows(rounds * len(rules), listed)])
    count, cuts = xp.int32(len(begun)), jax.tree.map(padded, cuts)
    return repeated(next_round, _Round(count, problem.start(), rows, cuts, begun[0]))[0]


def _first_cuts(risk: LinearisedRisk, known: Planes) -> Planes:
    """The tangent, which also stands in for those that have no weights."""
    tangent, is_used = risk.highest(), known.weights.any(axis=1)
    places = xp.where(is_used[:, None, None], known.places, tangent.places)
    weights = xp.where(is_used[:, None], known.weights, tangent.weights)
    return jax.tree.map(lambda x, y: xp.concatenate([x[None], y]), tangent, Planes(places, weights))


def _solved(problem: Subproblem, start: ActiveSet, rows: Float[Array, "rows 1+x"]) -> ActiveSet:
    rows = xp.concatenate([rows, _blank_rows(spare_rows(len(rows)), rows)])
    return compiled_anyway(quadratic_program.solve, start, rows, problem.tolerance)


def _multipliers(active: ActiveSet, count: int) -> Float[Array, " count"]:
    return xp.where(active.rows == np.arange(count)[:, None], active.multipliers, 0).sum(axis=1)


def _blank_rows(count: int, like: Float[Array, "rows 1+x"]) -> Float[Array, "count 1+x"]:
    blank = FAR_BELOW * np.eye(1, like.shape[1], dtype=like.dtype)
    return xp.broadcast_to(blank, (count, blank.size))


def _from_top(planes: Float[Array, "*n 1+d"], top: Array) -> Float[Array, "*n 1+d"]:
    """With heights from the highest at the policy, so that the model meets the risk there."""
    return xp.concatenate([xp.fmin(planes[..., 0] - top, 0)[..., None], planes[..., 1:]], axis=-1)
