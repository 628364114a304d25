"""Steps of float arithmetic, functions and conversions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from jax.scipy import special

WITH_ACCURACY = "exp exp2 expm1 log log1p sqrt rsqrt cbrt sin cos tan tanh logistic"
DOMAINS = {
    **dict.fromkeys(("log", "log2", "log1p", "sqrt", "rsqrt"), jnp.abs),
    **dict.fromkeys(("asin", "acos", "atanh"), lambda x: jnp.clip(x / 2, -1, 1)),
    "acosh": lambda x: 1 + jnp.abs(x),
}


def _function(name):
    def step(d):
        x = d.floats()
        if name in DOMAINS and d.chance(0.7):
            x = DOMAINS[name](x)
        if name in WITH_ACCURACY.split() and d.chance(0.3):
            return getattr(lax, name)(x, accuracy=d.pick(*lax.AccuracyMode))
        return getattr(jnp if name == "log2" else lax, name)(x)

    step.__name__ = name
    return step


def arithmetic(d):
    a, b = d.pair()
    return [lax.add(a, b), lax.sub(a, b), lax.mul(a, b), lax.neg(a)]


def division(d):
    return d.pick(lax.div, lax.div, lax.rem, jnp.mod, jnp.floor_divide)(*d.pair())


def remainder(d):
    return lax.rem(*d.pair())


def extrema(d):
    a, b = d.pair()
    return [lax.max(a, b), lax.min(a, b), lax.abs(a)]


def clamp(d):
    """The ends may be in the wrong order."""
    x = d.floats()
    return lax.clamp(d.either(d.pick((), x.shape)), x, d.either(d.pick((), x.shape)))


def integer_power(d):
    x = d.floats()
    return [lax.integer_pow(x, d.pick(-5, -2, -1, 0, 1, 2, 3, 4, 7, 20)), lax.square(x)]


def power(d):
    x = d.floats()
    base = d.pick(x, jnp.abs(x), jnp.abs(d.known(x.shape)))
    fixed = np.asarray(d.pick(-2, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 1 / 3, 30), d.dtype)
    return lax.pow(base, d.pick(fixed, fixed, d.either(x.shape), d.integers(x.shape)))


def angle(d):
    return lax.atan2(*d.pair())


def hypot(d):
    a, b = d.pair()
    return jnp.hypot(a, b.astype(d.pick(d.dtype, d.float_type(), np.int32)))


def interp(d):
    count = d.pick(1, 2, 3, 6)
    knots = d.constant((count,), d.float_type())
    knots = np.sort(knots) if d.chance(0.9) else knots
    heights = d.pick(d.known, d.known, d.known, d.floats)((count,), d.float_type())
    if d.chance(0.3):
        # Then only some heights depend on the scenario.
        heights = heights.at[0].set(0).at[-1].set(1)
    if d.chance(0.15):
        knots = np.arange(count, dtype=np.int32) - 1
    ends = d.pick({}, {}, {}, {}, {"left": 3.0}, {"right": "extrapolate"}, {"period": 1.5})
    x = d.floats(d.shape(0, 1), d.float_type()) if d.chance(0.85) else d.integers((2,))
    return jnp.interp(x, knots, heights, **ends)


def polynomials(d):
    """JAX 0.12 has primitives for these."""
    x, fused = d.floats(d.shape(0, 1)), getattr(lax, "fmuladd", lambda a, b, c: a * b + c)
    coefficients = d.either((d.pick(2, 3, 5, 20),))
    return [
        jnp.polyval(coefficients, x),
        jnp.sinc(x),
        fused(x, d.either(x.shape), d.either(x.shape)),
    ]


def staircases(d):
    x = d.floats() * d.pick(1, 1, 3)
    return [lax.floor(x), lax.ceil(x), lax.sign(x), lax.round(x, d.pick(*lax.RoundingMethod))]


def activation(d):
    names = "relu softplus elu gelu silu softmax logsumexp log_sigmoid hard_tanh soft_sign"
    return getattr(nn, d.pick(*names.split()))(d.floats(d.shape(1, 2)))


def logarithms_of_sums(d):
    (x, y), row, scale = d.pair(), d.floats((3,)), d.pick(d.known, d.of_any_magnitude)()
    weights = jnp.abs(d.known((3,)))
    return [
        jnp.logaddexp(d.pick(x, scale * x), y),
        d.pick(jnp.log1p, lambda z: jnp.log(1 + z))(jnp.exp(x)),
        nn.logsumexp(d.pick(row, scale * row), b=d.pick(None, weights)),
        jnp.log(weights @ jnp.exp(row)),
    ]


def entropies(d):
    x, (a, b) = d.pick(jnp.abs, jnp.positive)(d.floats()), (d.known(()), d.known(()))
    inside = d.pick(x, b * x, x / b, x + jnp.abs(b), x + 2.0**-30)
    logarithm = d.pick(jnp.log, jnp.log2, lambda z: jnp.log(z) - a)(inside)
    return [d.pick(x, -x, a * x) * logarithm, special.xlogy(x, inside), special.entr(x)]


def comparisons(d):
    a, b = d.pair()
    return [compare(a, b) for compare in (lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne)]


def where(d):
    shape = d.shape()
    other = d.either(shape) if d.chance(0.85) else d.pick(np.inf, -np.inf, np.nan)
    return jnp.where(d.booleans(shape), d.floats(shape), other)


def guards(d):
    x = d.pick(jnp.sqrt, jnp.log, jnp.reciprocal, jnp.exp)(d.floats())
    return [jnp.isfinite(x), jnp.isnan(x), d.pick(jnp.nan_to_num, lambda x: jnp.fmax(x, 0))(x)]


def conversions(d):
    x = d.floats()
    return [x.astype(d.float_type()), x.astype(d.integer_type()), x.astype(bool)]


def mixed_product(d):
    shape = d.shape()
    a = d.pick(d.floats(shape, d.float_type()), d.integers(shape))
    b = d.pick(d.either(shape, d.float_type()), d.known_integers(shape, -9, 9), a)
    return lax.mul(a, b, out_dtype=d.float_type())


def derivative(d):
    function = d.pick(jnp.tanh, jnp.arcsin, jnp.arctanh, jnp.sin, nn.sigmoid, jnp.abs)
    return jax.grad(lambda x: (function(x) * x).sum())(d.floats())


def inverse_sine_slopes(d):
    """JAX 0.12 has a primitive for the 1 - x^2 in these."""
    x = d.floats() / 2
    return jax.jvp(d.pick(lax.asin, lax.acos, lax.atanh), (x,), (jnp.ones_like(x),))[1]


# A compiler may rewrite these into something that rounds, overflows or underflows differently.
CHAINS = [
    lambda x, y, a, b: a / x / x * b,
    lambda x, y, a, b: x / a / b,
    lambda x, y, a, b: a / (x / y),
    lambda x, y, a, b: (x / a) / (y / b),
    lambda x, y, a, b: x * a * b,
    lambda x, y, a, b: (x * a) * (y * b),
    lambda x, y, a, b: x + a + b,
    lambda x, y, a, b: (x + a) - a,
    lambda x, y, a, b: (a - x) + b,
    lambda x, y, a, b: x * a + y * a,
    lambda x, y, a, b: x / a + y / a,
    lambda x, y, a, b: x * y - y * x,
    lambda x, y, a, b: x * y + a,
    lambda x, y, a, b: jnp.exp(x) * jnp.exp(y),
    lambda x, y, a, b: jnp.exp(x) / jnp.exp(y),
    lambda x, y, a, b: a / jnp.exp(x),
    lambda x, y, a, b: jnp.log(jnp.exp(x)),
    lambda x, y, a, b: jnp.log(jnp.abs(x) ** a),
    lambda x, y, a, b: jnp.log(jnp.sqrt(jnp.abs(x))),
    lambda x, y, a, b: jnp.exp(x) ** a,
    lambda x, y, a, b: (jnp.abs(x) ** a) ** b,
    lambda x, y, a, b: y / jnp.abs(x) ** a,
    lambda x, y, a, b: a / jnp.sqrt(jnp.abs(x)),
    lambda x, y, a, b: y / lax.rsqrt(jnp.abs(x)),
    lambda x, y, a, b: jnp.sqrt(x * x),
    lambda x, y, a, b: lax.rsqrt(jnp.abs(x)) ** 2,
    lambda x, y, a, b: (x * a).sum() * b,
    lambda x, y, a, b: x + a > b,
]


def chain(d):
    """Many rewrites need scalar constants, and matter only at some magnitudes."""
    shape = d.shape(0, 1)
    x, y, constant = d.floats(shape), d.floats(shape), d.pick(d.known, d.of_any_magnitude)
    return [d.pick(*CHAINS)(x, y, constant(), constant()) for _ in range(4)]


def repeated_quotients(d):
    """The product of the divisors may overflow or underflow where no quotient does."""
    x, y = d.floats(()), d.floats(())
    huge, tiny = np.finfo(d.dtype).max / 8, np.finfo(d.dtype).tiny * 8
    return [huge / x / x, tiny / x / x, x / y / y, x / d.of_any_magnitude() / d.of_any_magnitude()]


FUNCTIONS = f"{WITH_ACCURACY} log2 asin acos atan sinh cosh asinh acosh atanh erf erfc".split()
STEPS = [
    *map(_function, FUNCTIONS),
    *(arithmetic, division, remainder, extrema, clamp, integer_power, power, angle, hypot),
    *(interp, interp, staircases, activation, comparisons, where, guards, conversions),
    *(mixed_product, derivative, inverse_sine_slopes, chain, chain, chain, repeated_quotients),
    *(polynomials, logarithms_of_sums, entropies),
]
