"""Measuring how steep a problem's rules are. Every figure here is a lower bound of the constant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb._lipschitz.constants import INFLATION, dual, lengths
from jaxrb._problem.caching import once_per_problem
from jaxrb._problem.oracle import Oracle
from jaxrb._problem.problem import Problem
from jaxrb._problem.simulator.derivatives import jacobian, with_open_loops
from jaxrb._problem.simulator.kernel import Compiling
from jaxrb._problem.simulator.model import Model
from jaxrb._problem.simulator.oracle import GRADIENT_COST, JaxOracle
from jaxrb._problem.space import PolicySpace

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


def sampled_slopes(oracle: Oracle, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The paper's slopes, (pairs, rules): the steepest single scenario between two policies.

    A black box shows no scenarios, and a plain function of the samples may be steeper than all of
    them, so the risk's own slope counts too.
    """
    if simulator := oracle.white_box:
        rises = simulator.map(_largest_rises, np.stack([first, second], 1)).astype(float)
        return pair_slopes(rises, np.zeros_like(rises), lengths(first - second))
    return pair_slopes(
        oracle.evaluate(first)[0], oracle.evaluate(second)[0], lengths(first - second)
    )


def _largest_rises(model: Model, pairs: Array) -> Array:
    rules = range(len(model.measures))
    samples = model.samples(pairs.reshape(-1, pairs.shape[-1]), rules)

    def rise(rule: int) -> Array:
        values = jnp.column_stack([samples[rule], model.measure(rule, samples[rule])])
        change = jnp.abs(values[::2] - values[1::2])
        return jnp.where(jnp.isfinite(change), change, 0).max(1)

    return jnp.stack([rise(rule) for rule in rules], 1)


def steepness(
    oracle: JaxOracle, space: PolicySpace, points: np.ndarray, norm: float = 2
) -> Steepness:
    """Gradients along the axes of non-zero width; zero where they are not finite."""
    # The mask travels with each policy, so that another box needs no compiling.
    pairs = np.stack(np.broadcast_arrays(points, space.width > 0), axis=1)
    of_risk, per_scenario = oracle.map(
        _steepness, pairs, True, opens_loops=_opens_loops(oracle, space.size), order=dual(norm)
    )
    return Steepness(finite(of_risk.astype(float)), finite(per_scenario.astype(float)))


def _opens_loops(oracle: JaxOracle, size: int) -> bool:
    """Reverse mode would go through every scenario's trajectory once for each output."""
    outputs = len(oracle.rules) * oracle.traced.scenario_count
    return size <= outputs and oracle.for_forward_mode is not None


def _steepness(model: Model, pairs: Array, opens_loops: bool, order: float) -> tuple[Array, Array]:
    model = (with_open_loops(model) if opens_loops else None) or model
    rules = range(len(model.measures))

    def values(policy: Array) -> tuple[Array, list[Array]]:
        samples = model.samples(policy[None], rules)
        risks = jnp.concatenate([model.measure(rule, samples[rule]) for rule in rules])
        return risks, [samples[rule][0] for rule in rules]

    def at(pair: Array) -> tuple[Array, Array]:
        risks, samples = jacobian(model, values, pair[0], len(rules) * model.scenario_count)
        mask = pair[1:] > 0
        norms = [jnp.linalg.norm(jnp.where(mask, rows, 0), order, axis=1) for rows in samples]
        return jnp.where(mask, risks, 0), jnp.stack([jnp.nanmax(norm) for norm in norms])

    return jax.vmap(at)(pairs)


def start_compiling(oracle: JaxOracle, size: int) -> list[Compiling]:
    """All that an `Estimate` can need."""
    kernels = {oracle.kernel(_largest_rises): oracle.sizes(2)}
    if not oracle.no_gradient:
        kernel = oracle.kernel(_steepness, True, opens_loops=_opens_loops(oracle, size), order=2)
        kernels[kernel] = oracle.sizes(GRADIENT_COST)
    return [
        kernel.start_compiling(np.zeros((rows * kernel.devices, 2, size), oracle.dtype))
        for kernel, sizes in kernels.items()
        for rows in sizes
    ]


class Estimate:
    """The inflated constants of a JAX problem, from fixed policies, a batch of them at a time."""

    def __init__(self, oracle: JaxOracle, space: PolicySpace, with_gradients: bool) -> None:
        self.oracle, self.space, rng = oracle, space, np.random.default_rng(0)
        self.constants = np.zeros(len(oracle.rules))
        self.pairs = np.stack([space.sample(PAIRS, rng), space.sample(PAIRS, rng)], axis=1)
        smooth = with_gradients and not oracle.no_gradient
        self.points = space.sample_with_faces(GRADIENT_POINTS * smooth, rng)

    @property
    def is_complete(self) -> bool:
        return not len(self.pairs) and not len(self.points)

    def extend(self, count: int = PAIRS) -> np.ndarray:
        """The constants after so many more pairs, and as many gradients."""
        pairs, points, slopes = self.pairs[:count], self.points[:count], []
        if len(pairs):
            slopes += [sampled_slopes(self.oracle, pairs[:, 0], pairs[:, 1])]
        if len(points):
            found = steepness(self.oracle, self.space, points)
            slopes += [found.per_scenario, lengths(found.of_risk)]
        self.constants = np.vstack([self.constants, *(INFLATION * x for x in slopes)]).max(axis=0)
        self.pairs, self.points = self.pairs[count:], self.points[count:]
        return self.constants


def estimate_of(problem: Problem, with_gradients: bool) -> Estimate:
    """The next search goes on where the last one had to stop."""
    return (_from_gradients_too if with_gradients else _from_pairs)(problem)


@once_per_problem
def _from_pairs(problem: Problem) -> Estimate:
    return Estimate(problem.simulator("gradients"), problem.space, with_gradients=False)


@once_per_problem
def _from_gradients_too(problem: Problem) -> Estimate:
    return Estimate(problem.simulator("gradients"), problem.space, with_gradients=True)
