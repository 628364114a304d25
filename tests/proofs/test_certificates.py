"""Whole certificates of small random problems, against a grid of policies."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxrb as rb

AXIS = np.linspace(-2, 2, 257)
GRID = np.stack(np.meshgrid(AXIS, AXIS), -1).reshape(-1, 2)


def rollout(u, v):
    def step(state, _):
        speed = 0.75 * state[1] + 0.5 * (v - jnp.sin(state[0]))
        return (state[0] + 0.5 * speed, speed), state[0]

    return lax.scan(step, (u, 0 * u), length=10)[1][5:].max()


CONVEX = [
    lambda u, v: u**2 + jnp.abs(v),
    lambda u, v: jnp.maximum(u, -v) + jnp.maximum(v - u, 0),
    lambda u, v: jnp.hypot(u, v),
]
OTHERS = [
    lambda u, v: jnp.sin(3 * u) * v,
    lambda u, v: jnp.where(u > v, u * v, 1 - u),
    lambda u, v: jnp.minimum(jnp.abs(u - 1), jnp.abs(v)) - 2 * jnp.exp(-40 * (u**2 + v**2)),
    lambda u, v: jnp.sqrt(u + 2) + jnp.floor(2 * v) / 4,
    rollout,
]


def random_problem(seed):
    """The first threshold is within reach for even seeds. Every third problem is convex."""
    rng, shapes = np.random.default_rng(seed), CONVEX + OTHERS * bool(seed % 3)
    terms = [
        [(shapes[rng.integers(len(shapes))], rng.normal(0, 0.7, (2, 3))) for _ in range(2)]
        for _ in range(2)
    ]
    centre, line = rng.uniform(-1, 1, 2), rng.normal(size=2)

    def violations(x, noise):
        def value(parts):
            return sum(shape(*(mix[:, :2] @ x + mix[:, 2] + noise)) for shape, mix in parts)

        return {"first": value(terms[0]), "second": value(terms[1])}

    def constraints(x):
        ring = ((x - centre) ** 2).sum()
        return jnp.stack([ring - 3, line @ x - 0.5, 0.25 - ring if seed % 3 else ring - 4])

    measures = [rb.Mean(), rb.CVaR(tail=0.3), rb.WorstCase(), rb.VaR(tail=0.3)][
        : 3 + bool(seed % 3)
    ]
    first, second = (measures[rng.integers(len(measures))] for _ in range(2))

    def with_threshold(threshold):
        return rb.Rulebook([rb.Rule("first", first, threshold), rb.Rule("second", second, -100.0)])

    problem = rb.Problem(
        violations,
        with_threshold(0.0),
        lower=[-2.0, -2.0],
        upper=[2.0, 2.0],
        scenarios=rng.normal(0, 0.3, (10, 2)),
        constraints=constraints,
        dtype="float64" if seed % 4 == 1 else "float32",
    )
    risks = problem.risks(GRID).astype(float)
    usable = problem.feasible(GRID) & np.isfinite(risks).all(1)
    threshold = np.quantile(risks[usable, 0], 0.2) if seed % 2 == 0 else risks[usable, 0].min() - 1
    return problem.replace(rulebook=with_threshold(float(threshold))), GRID[usable], risks[usable]


@pytest.mark.parametrize("seed", range(4))
def test_no_policy_of_a_grid_beats_the_certificate(seed):
    problem, policies, risks = random_problem(seed)
    for iterations in (30, 20_000):
        result = rb.solve(
            problem, bounds="proved", tolerance=1e-3, iterations=iterations, seed=seed
        )
        assert result.evidence == ("proved", "proved") and not result.contradictions
        excess, within = np.maximum(risks - result.thresholds, 0), np.ones(len(risks), bool)
        for level in range(2):
            assert (excess[within, level] >= result.lower_bounds[level]).all()
            within &= excess[:, level] <= result.upper_bounds[level]
        lower, upper = result.cover
        assert all(((lower <= x) & (x <= upper)).all(1).any() for x in policies[within][:500])
    assert problem.feasible(np.asarray(result.policy)[None]).all()
    assert result.gaps[0] <= 2e-3
    assert result.excess[0] <= excess[:, 0].min() + 2e-3
