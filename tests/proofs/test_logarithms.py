"""Bounds in logarithms, against the oracle's values, also where floats underflow and overflow."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from tests.proofs.adapter import CONSTRAINTS, Engine, counted, faults

# These magnify a rounding, scale under a power, cancel, and magnify a subnormal number.
CHOSEN = [
    lambda x: (1.1 * x[1] * 1.3 * 0.7) ** -20,
    lambda x: jnp.sqrt(5 * x[0]) * (0.25 * x[2]) ** 2,
    lambda x: (x[1] - x[0] / 2) ** 2,
    lambda x: (1e30 * x[0]) * x[2],
]
FORMULAS = 12
# The last variable may be negative, so it is never taken in logarithms.
BOXES = {
    "usual": ([0.1, 0.5, 2, 1e-6, -1], [10, 3, 500, 1e6, 1]),
    "extreme": ([1e-25, 1e-12, 1e3, 1e-30, -1], [1e-3, 1e12, 1e20, 1e30, 1]),
    "subnormal": ([1e-44, 1e-38, 1, 1e-6, -1], [1e-30, 1, 2, 1e6, 1]),
}


def formula(rng, x, load, depth):
    def part():
        return formula(rng, x, load, depth - 1)

    number = float(np.float32(10 ** rng.uniform(-2, 2)))
    if not depth:
        return [x[0], x[1], x[2], x[0], x[1], x[2], load, x[4] + 2][rng.integers(8)]
    steps = [
        *[lambda: part() * part(), lambda: part() / part(), lambda: part() + number * part()] * 2,
        lambda: part() - number * part(),
        lambda: number - part(),
        lambda: part() ** float(rng.choice([-1.5, -0.25, 0.5, 0.75, 2.0])),
        lambda: part() ** int(rng.choice([-3, -1, 2, 3])),
        lambda: jnp.sqrt(part() ** 2 + part() ** 2),
        lambda: jnp.prod(jnp.stack([part(), part(), x[1]])),
        lambda: [jnp.maximum, jnp.minimum][rng.integers(2)](part(), part()),
        lambda: [jnp.abs, jnp.log, jnp.sqrt, jnp.sin][rng.integers(4)](part()),
    ]
    return steps[rng.integers(len(steps))]()


def some_boxes(rng, lower, upper, dtype, count=96):
    """Boxes from the whole one down to single policies, and policies in them."""
    logs = np.where(lower > 0, np.log(np.abs([lower, upper])), [lower, upper])
    widths = rng.choice([1, 0.1, 1e-2, 1e-4, 0, 0], (count, 1, 1))
    shares = np.clip(rng.uniform(-0.3, 1.3, (count, 24, 5)), 0, 1) * widths
    shares += rng.random((count, 1, 5)) * (1 - widths)
    points = logs[0] + shares * (logs[1] - logs[0])
    points = np.clip(np.where(lower > 0, np.exp(points), points), lower, upper)
    return points.astype(dtype).astype(float)


@functools.cache
def problem_of(seed, dtype):
    def violations(x, load):
        rngs = (np.random.default_rng([seed, rule]) for rule in range(FORMULAS - len(CHOSEN)))
        return [*(formula(rng, x, load, 3) for rng in rngs), *(chosen(x) for chosen in CHOSEN)]

    def limit(x):
        """The last but one variable can be set so that this is exactly zero."""
        return (x[0] / x[1] + 3 * x[2] ** 0.75 * x[1]) * x[0] - x[2] / 4 - x[3]

    risks = [rb.Mean(), rb.CVaR(0.5), rb.VaR(0.4), rb.WorstCase()]
    rulebook = rb.Rulebook([rb.Rule(str(rule), risks[rule % 4]) for rule in range(FORMULAS)])
    more = {"scenarios": np.array([0.5, 1.25, 3]), "constraints": limit, "dtype": dtype}
    return rb.Problem(violations, rulebook, lower=[0] * 5, upper=[1] * 5, **more)


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("seed", [1])
def test_random_formulas_stay_above_their_bounds(seed, dtype, box):
    problem = problem_of(seed, dtype).replace(lower=BOXES[box][0], upper=BOXES[box][1])
    rng, engine = np.random.default_rng(seed), Engine(problem, in_logarithms=True)
    points = some_boxes(rng, problem.lower, problem.upper, dtype)
    values = problem.risks(points.reshape(-1, 5)).reshape(*points.shape[:2], -1).astype(float)
    lower, upper, sharp = points.min(axis=1), points.max(axis=1), []
    for rule in range(FORMULAS):
        found = engine.relax({rule: np.inf}, lower, upper)
        own = values[..., [rule]]
        assert not any(x.any() for x in faults(found, {rule: np.inf}, points, own).values()), rule
        is_single = (lower == upper).all(axis=1) & np.isfinite(own[:, 0, 0])
        sharp += np.isclose(found.low, own[:, 0, 0], rtol=1e-3, atol=0)[is_single].tolist()
        for row in np.flatnonzero(counted(own, [np.inf]).any(axis=1))[:4]:
            least = own[row][np.isfinite(own[row])].min()
            assert engine.cut({rule: np.inf}, lower[row], upper[row]) <= least, rule
    assert np.mean(sharp) > (0.8 if box == "usual" else 0.1)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_constraint_keeps_the_policies_that_just_meet_it_and_drops_those_beyond(dtype):
    problem = problem_of(1, dtype).replace(lower=BOXES["usual"][0], upper=BOXES["usual"][1])
    points = some_boxes(np.random.default_rng(0), problem.lower, problem.upper, dtype)[:, 0]
    points[:, 3] = 0
    points[:, 3] = problem.oracle.infeasibility(points)
    points = points[points[:, 3] > points[:, 2] / 4]
    assert len(points) > 30 and problem.feasible(points).all()
    engine, ceilings = Engine(problem, in_logarithms=True), {0: np.inf, CONSTRAINTS: 0.0}
    assert (engine.relax(ceilings, points, points).low < np.inf).all()
    points[:, 3] *= 0.999
    assert (engine.relax(ceilings, points, points).low == np.inf).all()
