"""Measuring how steep a problem's rules are. Every figure here is a lower bound of the constant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb.lipschitz.constants import INFLATION, lengths
from jaxrb.oracle.batched import JaxOracle, jacobian
from jaxrb.oracle.model import Model
from jaxrb.problem import Problem

PAIRS = 500
GRADIENT_POINTS = 256


class Steepness(NamedTuple):
    """Gradients at some policies."""

    of_risk: np.ndarray
    """(n, rules, d)"""
    per_scenario: np.ndarray
    """(n, rules): the largest norm of a single scenario's gradient."""


def pair_slopes(values: np.ndarray, others: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Slopes of (pairs, rules) values; zero where a value is not finite or a pair coincides."""
    with np.errstate(all="ignore"):
        return finite(np.abs(values - others) / distances[:, None])


def finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def sampled_slopes(problem: Problem, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The paper's slopes, (pairs, rules): the steepest single scenario between two policies.

    A black box shows no scenarios, and a plain function of the samples may be steeper than all of
    them, so the risk's own slope counts too.
    """
    oracle, rules = problem.oracle, tuple(range(len(problem.rulebook)))
    if isinstance(oracle, JaxOracle):
        rises = oracle.map(_largest_rises, np.stack([first, second], 1)).astype(float)
        return pair_slopes(rises, np.zeros_like(rises), lengths(first - second))
    return pair_slopes(
        oracle.risks(first, rules), oracle.risks(second, rules), lengths(first - second)
    )


def _largest_rises(model: Model, pairs: Array) -> Array:
    rules = range(len(model.measures))
    samples = model.samples(pairs.reshape(-1, pairs.shape[-1]), rules)

    def rise(rule: int) -> Array:
        values = jnp.column_stack([samples[rule], model.measure(rule, samples[rule])])
        change = jnp.abs(values[::2] - values[1::2])
        return jnp.where(jnp.isfinite(change), change, 0).max(1)

    return jnp.stack([rise(rule) for rule in rules], 1)


def steepness(problem: Problem, points: np.ndarray) -> Steepness:
    """Gradients along the axes of non-zero width; zero where they are not finite."""
    oracle = problem.simulator("gradients")
    free = tuple((problem.space.width > 0).tolist())
    of_risk, per_scenario = oracle.map(_steepness, points, differentiates=True, free=free)
    return Steepness(finite(of_risk.astype(float)), finite(per_scenario.astype(float)))


def _steepness(model: Model, policies: Array, free: tuple[bool, ...]) -> tuple[Array, Array]:
    rules = range(len(model.measures))

    def values(policy: Array) -> tuple[Array, list[Array]]:
        samples = model.samples(policy[None], rules)
        risks = jnp.concatenate([model.measure(rule, samples[rule]) for rule in rules])
        return risks, [samples[rule][0] for rule in rules]

    def at(policy: Array) -> tuple[Array, Array]:
        risks, samples = jacobian(model, values, policy, len(rules) * model.scenario_count)[1]
        mask = jnp.array(free)[None]
        norms = [jnp.linalg.norm(jnp.where(mask, rows, 0), axis=1) for rows in samples]
        return jnp.where(mask, risks, 0), jnp.stack([jnp.nanmax(norm) for norm in norms])

    return jax.vmap(at)(policies)


class Estimate:
    """The inflated constants of a JAX problem, from fixed policies, a batch of them at a time."""

    def __init__(self, problem: Problem, with_gradients: bool) -> None:
        space, rng = problem.space, np.random.default_rng(0)
        self.problem, self.constants = problem, np.zeros(len(problem.rulebook))
        self.pairs = np.stack([space.sample(PAIRS, rng), space.sample(PAIRS, rng)], axis=1)
        smooth = with_gradients and problem.simulator("gradients").differentiable
        self.points = probes(problem, GRADIENT_POINTS * smooth, rng)

    @classmethod
    def of(cls, problem: Problem, with_gradients: bool) -> "Estimate":
        """It is kept, so that the next search goes on where the last one had to stop."""
        if (cls, with_gradients) not in problem.memo:
            problem.memo[cls, with_gradients] = cls(problem, with_gradients)
        return problem.memo[cls, with_gradients]

    @property
    def is_complete(self) -> bool:
        return not len(self.pairs) and not len(self.points)

    def extend(self, count: int = PAIRS) -> np.ndarray:
        """The constants after so many more pairs, and as many gradients."""
        pairs, points, slopes = self.pairs[:count], self.points[:count], []
        if len(pairs):
            slopes += [sampled_slopes(self.problem, pairs[:, 0], pairs[:, 1])]
        if len(points):
            found = steepness(self.problem, points)
            slopes += [found.per_scenario, lengths(found.of_risk)]
        self.constants = np.vstack([self.constants, *(INFLATION * x for x in slopes)]).max(axis=0)
        self.pairs, self.points = self.pairs[count:], self.points[count:]
        return self.constants


def probes(problem: Problem, count: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform policies, a quarter of them pushed to faces and corners, where slopes often peak."""
    space = problem.space
    unit = rng.random((count, space.size))
    unit[: count // 4] = 3 * unit[: count // 4] - 1
    return space.snap(space.lower + space.width * unit)
