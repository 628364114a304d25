"""Rules that only apply if all lanes agree, or only with some symbols, checked on small boxes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb as rb
from jaxrb._proofs import codes, running
from tests.proofs import internals
from tests.proofs.adapter import Engine
from tests.proofs.harness import points_in


def controlled(x):
    """Stages that repeat a product, with large weights of both signs."""

    def field(y):
        return jnp.stack([y[1], -(2 + x[0]) * y[0] - (1 + x[1]) * y[1] + x[2] * y[0] * y[0] / 8])

    def step(y, _):
        first = field(y)
        second = field(y + 0.01 * first)
        return y + 0.1 * (6 * second - 5 * first), None

    return jax.lax.scan(step, jnp.array([1.0, 0.0]) + x[2] / 4, length=24)[0][0]


def bilinear(x):
    """The start is all error, and the last step multiplies it by the policy."""

    def step(y, is_last):
        return jnp.where(is_last, x[0] * y, y - 0.001 * jnp.tanh(y)), None

    return jax.lax.scan(step, jnp.sin(90 * x[2]), np.arange(12) == 11)[0]


def fresh_errors(x):
    def step(y, _):
        return (x[0] - x[1]) * (y + 0.02 * jnp.sin(90 * x[2] + y)) / 3 + x[2], None

    return jax.lax.scan(step, x[2], length=9)[0]


def squared_in_a_loop(x):
    return jax.lax.scan(lambda y, _: (0.5 * y + x[0] * (x[0] + x[1]), None), x[2], length=9)[0]


FUNCTIONS = {
    "narrow sine": lambda x: jnp.sin(4 * x[0]),
    "narrow cosine": lambda x: jnp.cos(4 * x[0] + 300),
    "decided extrema": lambda x: jnp.maximum(x[0] + 9, x[1]) - jnp.minimum(x[2], x[0] - 9),
    "decided but doubtful": lambda x: jnp.maximum(9 + x[0], jnp.tanh(jnp.sqrt(x[1]))),
    "blurred rivals": lambda x: jnp.maximum(jnp.abs(x[0] % 0.25 - 0.1) + x[1], x[1] + x[2] % 0.1),
    "blurred guard": lambda x: jnp.where(x[1] + 0.05 < x[1] + 0.1 * jnp.sin(90 * x[2]), 1.0, 0.0),
    "nested sums": lambda x: 3 * (0.7 * (jnp.sin(x[0]) + 1000 * x[1]) - 700 * x[1]) + x[2],
    "inner rounding": lambda x: 1024 * (0.5 * x[0] ** 2 + 4096) + -4194304 * jnp.sign(x[1] + 9),
    "inner overflow": lambda x: 1e-3 * jnp.sum((1.4e19 + 1e17 * x[:2]) ** 2) + x[2],
    "inner underflow": lambda x: 8192 * (1e-8 * (1e-30 * x[0] ** 2)) + 1e-37 * x[1] ** 2,
    "controlled": controlled,
    "bilinear": bilinear,
    "fresh errors": fresh_errors,
    "squared in a loop": squared_in_a_loop,
    "norm at a guess": lambda x: jnp.hypot(x[0] - x[1], 2 * x[2]),
}


def clusters(rng):
    """Groups of boxes that lie close together."""
    widths = np.repeat([0.4, 0.2, 0.05, 1e-3, 0], 12 * codes.LANES)[:, None]
    middles = np.repeat(rng.uniform(-1.5, 1.5, (60, 3)), codes.LANES, axis=0)
    middles += (widths + 1e-3) * rng.uniform(-0.3, 0.3, middles.shape)
    radii = widths / 2 * rng.uniform(0.3, 1, middles.shape)
    return tuple((middles + side * radii).astype(np.float32).astype(float) for side in (-1, 1))


def problem_of(function):
    rulebook = rb.Rulebook([rb.Rule("plus"), rb.Rule("minus")])
    return rb.Problem(
        lambda x, _: [function(x), -function(x)], rulebook, lower=[-2.0] * 3, upper=[2.0] * 3
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_bounds_hold_on_clusters(name):
    problem, rng = problem_of(FUNCTIONS[name]), np.random.default_rng(0)
    (lower, upper), engine = clusters(rng), Engine(problem)
    boxes = running.packed(lower, upper, problem.space.dtype)
    points = points_in(rng, lower, upper, np.float32)
    xi = internals.symbols_at(boxes, points)
    for rule, values in enumerate(problem.risks(points.reshape(-1, 3)).T):
        function, values = engine.function(rule), values.reshape(points.shape[:2])
        for symbols in function.symbol_choices:
            found = internals.enclosure(function, boxes, xi, symbols, whole=True)
            assert not (values < found.low[:, None]).any()
            assert not (values > found.high[:, None]).any()
            assert not (values < found.below).any()
            assert not (np.isnan(values) & ~found.maybe_nan[:, None]).any()
        guesses = rng.uniform(lower, upper)
        relaxed = engine.relax({rule: np.inf}, lower, upper, guesses)
        assert not (np.isfinite(values) & (values < relaxed.low[:, None])).any()


def test_symbols_for_products_shrink_the_errors_of_a_controller():
    function = Engine(problem_of(controlled)).function(0)
    boxes = running.packed(*np.full((2, 1, 3), [[[-0.05]], [[0.05]]]), np.dtype(np.float32))
    without, within = (
        internals.enclosure(function, boxes, np.zeros((1, 1, 3)), symbols, whole=True).error[0]
        for symbols in function.symbol_choices[-2:]
    )
    assert within < without / 3


def test_nested_sums_become_one_instruction():
    tape = Engine(problem_of(FUNCTIONS["nested sums"])).function(0).tape
    assert np.count_nonzero(tape.code.instructions["operation"] == codes.LINEAR) == 1


def test_shrinking_finds_the_box_around_a_diagonal_strip():
    """No single row moves a face here: only their combinations do."""
    problem = rb.Problem(
        lambda x, _: jnp.maximum(jnp.abs(x[0] - x[1] - 0.2), jnp.abs(x[0] + x[1])),
        rb.Rulebook([rb.Rule("distance")]),
        lower=[-1.0] * 2,
        upper=[1.0] * 2,
    )
    found = Engine(problem).relax({0: 0.25}, -np.ones((1, 2)), np.ones((1, 2)))
    assert (found.lower <= [-0.15, -0.35]).all() and (found.upper >= [0.35, 0.15]).all()
    assert (found.upper - found.lower < 0.8).all()


def test_a_product_may_be_fused_into_a_sum_at_one_use_only():
    """With a fused multiply-add, ab - ab is the rounding error of ab."""
    a, b = np.float32(0.6317), np.float32(1.3562)
    error = abs(float(a) * float(b) - float(a * b))
    engine = Engine(problem_of(lambda x: x[0] * x[1] - x[1] * x[0]))
    corner = np.array([a, b, 0], float)
    assert -1e-6 < engine.cut({0: np.inf}, corner, corner + 1e-6) <= -error < 0
