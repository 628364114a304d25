"""The device's functions, compiled as enclosures are, are as accurate as the proofs assume."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxrb as rb
from jaxrb.bounds.enclosure.functions import SMOOTH, ULPS
from jaxrb.oracle.kernel import Kernel

DEVICE = {name: function.value for name, function in SMOOTH.items()} | {
    "sin": jnp.sin,
    "cos": jnp.cos,
    "tan": jnp.tan,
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


def evaluate(_, x):
    return {name: function(x) for name, function in DEVICE.items()}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_allowances_cover_the_errors(dtype):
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
    x = np.concatenate([x, -x]).astype(dtype)
    for name, found in Kernel(evaluate, [], dtype == np.float64)(x).items():
        with np.errstate(all="ignore"), jax.enable_x64(dtype == np.float64):
            exact = (NOT_IN_NUMPY.get(name) or getattr(np, name))(x.astype(np.longdouble))
            ulps = np.asarray(SMOOTH[name].ulps(np.abs(x))) if name in SMOOTH else ULPS
            close = np.abs(found - exact) <= ulps * limits.eps * np.abs(exact) + 4 * limits.tiny
        assert close[np.abs(exact) < limits.max / 4].all(), name
        assert np.isnan(found[np.isnan(exact)]).all(), name
        assert np.signbit(found[exact < 0]).all(), name


def test_the_oracle_computes_the_arctangent_that_is_enclosed():
    rulebook = rb.Rulebook([rb.Rule("angle")])
    problem = rb.Problem(lambda x, _: jnp.arctan(x[0]), rulebook, lower=[-2.0], upper=[2.0])
    policies = np.linspace(-2, 2, 1024)[:, None]
    np.testing.assert_allclose(problem.risks(policies), np.arctan(policies), atol=1e-6)
