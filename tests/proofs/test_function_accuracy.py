"""The device's functions, compiled as the oracle is, are as accurate as the proofs assume."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

import jaxrb as rb
from jaxrb._problem.simulator.kernel import Kernel
from jaxrb._proofs import running
from jaxrb._proofs.lowering import functions
from tests.proofs.adapter import Engine

DEVICE = {name: getattr(lax, name) for name in (*functions.KINDS, "sqrt", "rsqrt", "exp2")} | {
    "log2": jnp.log2,
    "pow": lambda x: x**2.75,
    "atan2": lambda x: jnp.arctan2(x, -1.5),
}
NOT_IN_NUMPY = {
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "erf": lambda x: special.erf(x.astype(float)),
    "erfc": lambda x: special.erfc(x.astype(float)),
    "pow": lambda x: x**2.75,
    "atan2": lambda x: np.arctan2(x, -1.5),
}


def allowance(name, x):
    """In eps, as the manual gives it."""
    size = np.abs(x).astype(np.longdouble)
    fixed = {"sqrt": 2, "rsqrt": 4, "pow": functions.ULPS + 2.75}
    if name in fixed:
        return fixed[name]
    growth = {"exp2": size, "sinh": size, "cosh": size, "erfc": size**2}.get(name, 0)
    return functions.ulps(functions.KINDS.get(name), x.dtype == np.float64) + 2 * growth


def evaluate(_, x):
    return {name: function(x) for name, function in DEVICE.items()}


def arguments(dtype):
    rng, limits, count = np.random.default_rng(0), np.finfo(dtype), 4000
    x = np.concatenate(
        [
            np.exp(rng.uniform(np.log(limits.tiny), np.log(limits.max), count)),
            np.exp(rng.uniform(-20, 7, count)),
            rng.random(count),
            1 + np.exp(rng.uniform(-36, 0, count)) * rng.choice([-1, 1], count),
            np.arange(count) * np.pi / 2,
        ]
    )
    return np.concatenate([x, -x]).astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_allowances_cover_the_errors(dtype):
    x, limits = arguments(dtype), np.finfo(dtype)
    for name, found in Kernel(evaluate, [], dtype == np.float64, "a test")(x).items():
        with np.errstate(all="ignore"):
            exact = (NOT_IN_NUMPY.get(name) or getattr(np, name))(x.astype(np.longdouble))
            most = allowance(name, x) * limits.eps * np.abs(exact) + 4 * limits.tiny
            close = np.abs(found - exact) <= most
        assert close[np.abs(exact) < limits.max / 8].all(), name
        assert np.isnan(found[np.isnan(exact)]).all(), name
        assert np.signbit(found[exact < 0]).all(), name
        if functions.KINDS.get(name) in functions.AT_MOST_ONE:
            assert (np.abs(found) <= 1).all(), name


@functools.cache
def values_at_points(dtype):
    """Also at subnormal numbers, which the processor reads as zero but the C library does not."""
    limits, named = np.finfo(dtype), DEVICE | {"angle": lambda x: jnp.arctan2(x, jnp.abs(x))}
    small = limits.tiny * np.array([0.5, 1e-3, limits.eps, -0.5, -1e-3], dtype)
    x = np.concatenate([arguments(dtype)[::8], small])[:, None].astype(float)
    problem = rb.Problem(
        lambda x, _: {name: function(x[0]) for name, function in named.items()},
        rb.Rulebook([rb.Rule(name) for name in named]),
        lower=[-1.0],
        upper=[1.0],
        dtype=dtype,
    )
    return problem, x, problem.risks(x)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_bounds_of_a_single_point_hold_the_devices_value(dtype):
    problem, x, values = values_at_points(dtype)
    engine, boxes = Engine(problem), running.packed(x, x, np.dtype(dtype))
    for rule, found in enumerate(values.T):
        low, high = engine.function(rule).interval_bounds(boxes)
        holds = (low <= found) & (found <= high) | (low == -np.inf) & (high == np.inf)
        assert holds.all(), (problem.rulebook.rules[rule].name, x[~holds])
        assert np.isfinite(low).mean() > 0.1


def test_the_oracle_computes_the_arctangent_that_is_enclosed():
    rulebook = rb.Rulebook([rb.Rule("angle")])
    problem = rb.Problem(lambda x, _: jnp.arctan(x[0]), rulebook, lower=[-2.0], upper=[2.0])
    policies = np.linspace(-2, 2, 1024)[:, None]
    np.testing.assert_allclose(problem.risks(policies), np.arctan(policies), atol=1e-6)
