"""The planes that hold an optimum in place, as smooth functions of the policy and the problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb._local.sqp import cutting_planes, steps
from jaxrb._local.sqp.linearising import entries_in, evaluate, is_by_risks, linearise, passes_of
from jaxrb._local.sqp.planes import Planes, summed, tail_weights
from jaxrb._local.sqp.steps import Goal, Memory
from jaxrb._minimise.tracing import Traced

# The step that shows which planes are active is at most so long, and so much keeps it in limits.
RADIUS, PENALTY = 0.02, 1e3


class ActiveRows(NamedTuple):
    planes: list[Planes]
    scenarios: list[Int[Array, " scenarios"]]
    """By rule: all planes that were tried, and the scenarios that those number."""
    chosen: Int[Array, " active"]
    """Among those planes and then the constraints."""
    rows: Int[Array, " active"]
    terms: Int[Array, " active"]
    """For the gap of a separate term, that one's number in its rule, from 1. Otherwise 0."""
    multipliers: Float[Array, " active"]
    """In the rows' own units. Those that are zero only fill the array."""
    faces: Bool[Array, "2 d"]
    """Whether each lower and each upper bound is active."""

    @classmethod
    def at(
        cls, problem: Traced, policy: Float[Array, " d"], goal: Goal, memory: Memory
    ) -> "ActiveRows":
        here, room = evaluate(problem.model, policy), problem.room(policy)
        state = steps.begin(
            memory._replace(penalties=jnp.full_like(goal.weights, PENALTY)), goal, here.values
        )
        state = state._replace(is_modelled=goal.weights[:-1] > 0, radius=0 * state.radius + RADIUS)
        width = problem.upper - problem.lower
        model = linearise(problem.model, problem.tails, here, width, state.is_modelled)
        state = steps.rescaled(state, model, goal)._replace(margins=state.margins)
        subproblem = steps.subproblem(state, goal, memory.curvature.factored()[1], room, model)
        step = cutting_planes.solve(
            model, subproblem, cutting_planes.no_cuts(model), missed_share=0
        )
        counts = [*map(len, step.multipliers[:-1]), *[1] * len(model.constraints)]
        rows = jnp.asarray(np.repeat(np.arange(len(counts)), counts))
        terms = np.zeros(len(rows), np.int32)
        for end, risk in zip(np.cumsum(counts), model.risks, strict=False):
            pieces = risk.separate_terms
            terms[end - pieces.sum() : end] = 1 + np.repeat(np.arange(len(pieces)), pieces)
        most = min(len(rows), len(width) + len(goal.weights) + len(model.rules_of_terms))
        multipliers, chosen = jax.lax.top_k(jnp.concatenate(step.multipliers), most)
        faces = (step.face_multipliers > 0) & (jnp.abs(room) < RADIUS)
        return cls(
            step.planes,
            [risk.scenarios for risk in model.risks],
            chosen,
            rows[chosen],
            jnp.asarray(terms)[chosen],
            multipliers / subproblem.scales[rows[chosen]],
            faces.at[0].set(faces[0] | ((width == 0) & ~faces[1])),
        )

    def mean_planes(self) -> list[Float[Array, "active active"]]:
        """For each plane, as weights of all: the mean of its own maximum, and of its whole rule."""
        of_rule = (self.rows[:, None] == self.rows) * self.multipliers
        of_maximum = of_rule * (self.terms[:, None] == self.terms)
        totals = of_maximum.sum(axis=1), of_rule @ (self.terms == 0)
        pairs = zip((of_maximum, of_rule), totals, strict=True)
        return [shares / jnp.where(total > 0, total, 1)[:, None] for shares, total in pairs]

    def heights(self, problem: Traced, policy: Float[Array, " d"]) -> Float[Array, " active"]:
        model = problem.model
        if is_by_risks(model, len(policy)):
            heights = evaluate(model, policy).values
        else:
            found, constraints = {}, policy[:0]
            for each in passes_of(model, problem.tails):
                scenarios = None if each.is_common else self.scenarios[each.rules[0]]
                entries, limits = entries_in(each, model, scenarios, policy)
                constraints = limits if each.is_common else constraints
                for rule, own in zip(each.rules, entries, strict=True):
                    found[rule] = self._of_rule(problem, rule, own.stacked())
            heights = jnp.concatenate([*(found[rule] for rule in sorted(found)), constraints])
        return jnp.where(self.multipliers > 0, heights[self.chosen], 0)

    def _of_rule(self, problem: Traced, rule: int, entries: Array) -> Float[Array, " planes"]:
        """Weights are taken anew, since they may depend on the samples or on the problem."""
        planes, tail = self.planes[rule], problem.tails[rule]
        if planes.places.shape[1] == 1 < len(entries):
            with_each = problem.model.measure(rule, entries[0] + entries.at[0].set(0))
            return with_each.at[1:].add(-with_each[0])
        if tail.kind == "tangent":
            samples = entries.ravel()[planes.places].sum(axis=1) if len(entries) > 1 else entries
            return problem.model.measure(rule, samples)
        if tail.kind == "shares":
            shares = jnp.asarray(tail.weights)[planes.places[:, 0]]
            planes = planes._replace(weights=jax.vmap(tail_weights)(shares))
        return summed(entries[None], planes)[:, 0]
