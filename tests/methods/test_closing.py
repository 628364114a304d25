"""Gaps close on what users write, and where they cannot, the search says why and stops."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.ndimage import map_coordinates
from scipy import optimize

import jaxrb as rb


def minimising(cost, lower, upper, risk=None, **more):
    rulebook = rb.Rulebook([rb.Rule("cost", risk or rb.Mean())])
    return rb.Problem(cost, rulebook, lower=lower, upper=upper, **more)


def assert_closes(result, optimum, tolerance):
    assert result.stop_reason is rb.StopReason.TOLERANCE and result.evidence[-1] == "proved"
    assert result.lower_bounds[-1] <= optimum * (1 + 1e-6) and result.gaps[-1] <= tolerance
    assert result.excess[-1] >= optimum * (1 - 1e-5)


def test_a_linear_program_of_thirty_variables_closes_without_branching():
    steps, count, tail = 30, 10, 2
    gusts = np.random.default_rng(0).normal(0, 0.05, (count, steps))
    summing = np.tril(np.ones((steps, steps))) / 5
    floor = np.where((np.arange(steps) > 10) & (np.arange(steps) < 15), 1.0, -1.0)

    def violations(pushes, gust):
        heights = jax.lax.scan(lambda y, push: (y + push / 5,) * 2, 0.0, pushes + gust)[1]
        return {"floor": (floor - heights).max(), "fuel": jnp.abs(pushes - 0.1).sum()}

    rulebook = rb.Rulebook([rb.Rule("floor", rb.CVaR(tail=tail / count)), rb.Rule("fuel")])
    box = {"lower": np.full(steps, -2.0), "upper": np.full(steps, 2.0)}
    result = rb.solve(rb.Problem(violations, rulebook, scenarios=gusts, **box), tolerance=1e-3)

    # Columns: pushes, their magnitudes, each scenario's excess over the quantile, the quantile.
    eye, nothing, each = np.eye(steps), np.zeros((steps, count + 1)), np.eye(count)
    matrix = np.block(
        [
            [eye, -eye, nothing],
            [-eye, -eye, nothing],
            *([-summing, 0 * eye, -np.tile(np.append(row, 1), (steps, 1))] for row in each),
            [np.zeros((1, 2 * steps)), np.append(np.full(count, 1 / tail), 1)[None]],
        ]
    )
    limits = np.concatenate([[0.1] * steps, [-0.1] * steps, *(gusts @ summing.T - floor), [0]])
    bounds = [(-2, 2)] * steps + [(0, None)] * (steps + count) + [(None, None)]
    prices = np.repeat([0, 1, 0], [steps, steps, count + 1])
    assert_closes(result, optimize.linprog(prices, matrix, limits, bounds=bounds).fun, 1e-3)
    assert result.iterations == 0


def test_least_squares_closes_without_branching():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(45, 30)), rng.normal(size=45)
    problem = minimising(lambda x, _: jnp.sum((matrix @ x - target) ** 2), [-0.2] * 30, [0.2] * 30)
    result = rb.solve(problem, tolerance=0.01)
    assert_closes(result, 2 * optimize.lsq_linear(matrix, target, (-0.2, 0.2), "bvls").cost, 0.01)
    assert result.iterations == 0


WEIGHTS = np.arange(1, 7.0)
TABLE = 1 + np.add.outer((np.arange(12) - 4.3) ** 2, (np.arange(12) - 7.6) ** 2) / 20
# The cost, the box, the constraints, and the optimum in closed form.
CASES = {
    "product of powers": (
        lambda x, _: 1 / (x[0] * x[1]) + 2 * x[0] + 4 * x[1],
        ([1e-3] * 2, [1e3] * 2, None),
        6.0,
    ),
    "sum of logarithms": (
        lambda x, _: 40 - WEIGHTS @ jnp.log(x),
        ([1e-6] * 6, [1e3] * 6, lambda x: x.sum() - 21),
        40 - WEIGHTS @ np.log(WEIGHTS),
    ),
    "bilinear table": (
        lambda x, _: map_coordinates(TABLE, list(x), order=1, mode="nearest"),
        ([0.0] * 2, [11.0] * 2, None),
        TABLE.min(),
    ),
    "wrapped angle": (
        lambda x, _: 1 + ((x[0] - 3 + np.pi) % (2 * np.pi) - np.pi) ** 2 + x[0] ** 2,
        ([-5.0], [5.0], None),
        5.5,
    ),
    "solve": (
        lambda x, _: jnp.linalg.solve(jnp.array([[2, x[0]], [x[0], 2]]), np.eye(2)[0])[0],
        ([-1.0], [1.5], None),
        0.5,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_everyday_idioms_close(name):
    cost, (lower, upper, constraints), optimum = CASES[name]
    problem = minimising(cost, lower, upper, constraints=constraints)
    assert_closes(rb.solve(problem, tolerance=2e-3, evaluations=100_000), optimum, 2e-3)


def line_of(function, text):
    lines, first = inspect.getsourcelines(function)
    return f"{__file__}:{first + next(i for i, line in enumerate(lines) if text in line)}"


def test_an_obstacle_names_the_operation_its_line_and_a_remedy(tmp_path):
    def cost(x, _):
        shifted = x[0] + 1
        return 1 + jax.scipy.special.gammaln(shifted)

    result = rb.solve(minimising(cost, [0.0], [2.0]), evaluations=200)
    assert result.evidence == ("estimated",)
    for part in ("lgamma", line_of(cost, "gammaln"), "To prove it"):
        assert part in result.obstacles["cost"] and part in repr(result)
    result.save(tmp_path / "result.npz")
    assert rb.load(tmp_path / "result.npz").obstacles == result.obstacles


def pole(x, _):
    ratio = jnp.sin(x[0]) / x[0]
    return 1 + ratio * (x[1] - 0.2) ** 2 + x[0] ** 2


def slit(x, _):
    is_inside = x[0] * x[0] + 0.25 < x[0] - 1e-9
    return jnp.where(is_inside, 0.5, 2.0) + x[1] ** 2


@pytest.mark.parametrize(
    ("cost", "text", "remedy"), [(pole, "ratio =", "domain"), (slit, "is_inside =", "jump")]
)
def test_a_gap_that_cannot_close_stops_the_search_and_names_the_line(cost, text, remedy):
    result = rb.solve(minimising(cost, [-1.0, -1.0], [1.0, 1.0]), tolerance=1e-3)
    assert result.stop_reason is rb.StopReason.STALLED and result.gaps[0] > 0.5
    assert line_of(cost, text) in result.obstacles["cost"] and remedy in result.obstacles["cost"]
    assert "more seconds" not in repr(result)


def test_a_hopeless_pace_stops_a_search_that_only_has_a_tolerance(monkeypatch):
    monkeypatch.setattr("jaxrb._search.effort.stalling.PATIENCE", 2.0)
    mixing = np.random.default_rng(0).normal(size=(40, 20))
    problem = minimising(lambda x, _: 41 + jnp.sin(3 * mixing @ x).sum(), [-3.0] * 20, [3.0] * 20)
    result = rb.solve(problem, tolerance=1e-3, callback=lambda so_far: so_far.seconds > 120)
    assert result.stop_reason is rb.StopReason.STALLED
    assert "20 variables" in result.obstacles["cost"]


def test_a_tolerance_below_rounding_returns():
    problem = minimising(lambda x, _: 2 + (x[0] - 0.3) ** 2 + jnp.sin(x[1]), [-2.0] * 2, [2.0] * 2)
    result = rb.solve(problem, tolerance=1e-12)
    assert result.stop_reason is rb.StopReason.RESOLUTION and 0 < result.gaps[0] < 1e-3
