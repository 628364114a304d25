"""A problem near one policy: each risk as a convex, piecewise linear function of the step.

Steps are in the unit cube. One compiled call differentiates all pieces in all scenarios.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb.local.pieces import with_gaps
from jaxrb.oracle.kernel import Kernel
from jaxrb.oracle.model import Model
from jaxrb.oracle.staging import SCENARIO_BLOCK
from jaxrb.problem import Problem

# A rule whose gaps would have more derivatives than this goes without them.
MAX_DERIVATIVES = 2**22


class Choice(NamedTuple):
    """A weighted sum of a function's entries, which can be taken again at another policy."""

    scenarios: np.ndarray
    entries: np.ndarray
    """(scenarios, 1 + terms): the value, and one gap of each term."""
    weights: np.ndarray


class Risk:
    """`table[0]` has the entries, (entries, scenarios), and `table[1:]` their derivatives."""

    def __init__(
        self,
        table: np.ndarray,
        shapes: list[tuple[int, int]],
        weights: np.ndarray,
        risk: float | None,
    ) -> None:
        """Without a `risk`, the weights are those of the worst scenarios, in order."""
        self.table, self.shapes, self.weights, self.is_ranked = table, shapes, weights, risk is None
        samples = table[0, 0].astype(float)
        if risk is None:
            # Scenarios far from the tail cannot enter it within a step that the model is good for.
            self.near = np.argsort(-samples)[: 2 * len(weights) + 4]
            risk = weights @ samples[self.near[: len(weights)]]
        else:
            self.near = np.flatnonzero(weights)
        self.value = float(risk) if np.isfinite(samples).all() else math.nan
        self._offset = 0.0 if self.is_ranked else self.value - weights @ samples
        self._rows: np.ndarray | None = None

    def highest(self, step: np.ndarray) -> tuple[float, Choice]:
        """The model's value after a step, and the plane that gives it."""
        if self._rows is None:
            self._rows = np.nan_to_num(self.table[..., self.near], nan=0, posinf=0, neginf=-1e30)
            # A positive gap belongs to a minimum, and a plane through it would lie above the risk.
            gaps = self._rows[0, 1:]
            gaps[gaps > 1e-6 * np.abs(self._rows[0, 0])] = -1e30
        rows, columns = self._rows, np.arange(len(self.near))
        entries = np.append(1, step).astype(rows.dtype) @ rows.reshape(len(rows), -1)
        entries, picked, first = entries.reshape(rows.shape[1:]), [0 * columns[None]], 1
        for terms, pieces in self.shapes:
            block = entries[first : first + terms * pieces].reshape(terms, pieces, -1)
            picked.append(block.argmax(axis=1) + first + pieces * np.arange(terms)[:, None])
            first += terms * pieces
        chosen = np.concatenate(picked)
        samples = entries[chosen, columns].sum(axis=0, dtype=float)
        order = np.argsort(-samples)[: len(self.weights)] if self.is_ranked else columns
        weights = self.weights if self.is_ranked else self.weights[self.near]
        choice = Choice(self.near[order], chosen.T[order], weights)
        return float(weights @ samples[order]) + self._offset, choice

    def plane(self, choice: Choice) -> np.ndarray:
        """Its height at the policy, then its slopes."""
        parts = self.table[:, choice.entries, choice.scenarios[:, None]].sum(axis=2, dtype=float)
        plane = np.where(np.isfinite(parts), parts, 0) @ choice.weights
        plane[0] = min(plane[0] + self._offset, self.value)
        return plane


class Linearisation(NamedTuple):
    risks: list[Risk]
    constraints: np.ndarray
    """(constraints, 1 + d): values, then slopes."""


class Lineariser:
    def __init__(self, problem: Problem) -> None:
        oracle, self.space = problem.simulator("descent"), problem.space
        measures = oracle.simulation.measures
        self.tails = [np.ones(1) if m is None else m.dual_weights for m in measures]
        data = oracle.for_gradients, self.space.width.astype(self.space.dtype)
        ranked = tuple(tail is not None for tail in self.tails)
        self.kernel = Kernel(_linearised, data, oracle.x64, ranked=ranked)
        self.kernel.start_compiling(self.space.lower.astype(self.space.dtype))

    @classmethod
    def of(cls, problem: Problem) -> "Lineariser | None":
        """It starts to compile at once. None if JAX has no derivative of some operation."""
        if cls not in problem.memo:
            try:
                problem.memo[cls] = cls(problem)
            except NotImplementedError:
                problem.memo[cls] = None
        return problem.memo[cls]

    def __call__(self, policy: np.ndarray) -> Linearisation:
        rules, constraints = self.kernel(policy.astype(self.space.dtype))
        risks = []
        for (table, shapes, measured), tail in zip(rules, self.tails, strict=True):
            risk, weights = (None, tail) if tail is not None else measured
            risks.append(Risk(table, [shape.shape[1:] for shape in shapes], weights, risk))
        constraints = constraints.T.astype(float)
        constraints[:, 1:][~np.isfinite(constraints[:, 1:])] = 0
        return Linearisation(risks, constraints)


def _linearised(data: tuple[Model, Array], policy: Array, ranked: tuple[bool, ...]) -> Any:
    """By rule: its table, empty arrays of its terms' shapes, and its measure's tangent."""
    model, width = data
    rules, shapes = range(len(ranked)), {}
    most = MAX_DERIVATIVES // (model.scenario_count * len(policy))

    def entries(x: Array, wanted: list[int], scenario: list[Array]) -> list[Array]:
        found = []
        results = with_gaps(model.violations.only(wanted), x, *scenario) if wanted else []
        for rule, (value, gaps) in zip(wanted, results, strict=True):
            gaps = gaps if sum(gap.size for gap in gaps) <= most else []
            shapes[rule] = [gap.shape for gap in gaps]
            found.append(
                jnp.concatenate([jnp.ravel(x).astype(policy.dtype) for x in (value, *gaps)])
            )
        return found

    def everything(x: Array) -> tuple[list[Array], Array]:
        sampled = [rule for rule in rules if model.is_sampled(rule)]
        fixed = [rule for rule in rules if rule not in sampled]
        unread = [leaf[0] for leaf in model.scenarios]
        tables = {r: e[:, None] for r, e in zip(fixed, entries(x, fixed, unread), strict=True)}
        if sampled and model.scenario_count <= SCENARIO_BLOCK:
            found = jax.vmap(lambda s: entries(x, sampled, s), out_axes=1)(model.scenarios)
            tables |= zip(sampled, found, strict=True)
        elif sampled:
            found = jax.lax.map(
                lambda s: entries(x, sampled, s), model.scenarios, batch_size=SCENARIO_BLOCK
            )
            tables |= zip(sampled, (table.T for table in found), strict=True)
        return [tables[rule] for rule in rules], model.constraint_values(x[None])[0]

    pushed = jax.vmap(lambda t: jax.jvp(everything, (policy,), (t,)), out_axes=(None, 0))
    tables, constraints = jax.tree.map(
        lambda value, slopes: jnp.concatenate([value[None], slopes]), *pushed(jnp.diag(width))
    )

    def measured(rule: int) -> Any:
        risk = jax.value_and_grad(lambda samples: model.measure(rule, samples[None])[0])
        return () if ranked[rule] else risk(tables[rule][0, 0])

    layouts = [[jnp.zeros((0, *shape)) for shape in shapes[rule]] for rule in rules]
    return [(tables[rule], layouts[rule], measured(rule)) for rule in rules], constraints
