"""Functions of three numbers that use each supported operation as a user would write it.

Their constants are exact in float32, so that float64 evaluates the same real function.
"""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal._loop.common import select_if_vmap_p
from jax import lax, nn
from jax.scipy import linalg, ndimage, special
from stljax import formula as stl

MATRIX = np.array([[2, -1, 0.5], [4, 0.25, -3], [-1, 1.5, 1]], np.float32)
KNOTS, HEIGHTS = np.array([[-1, 0, 0.5, 1.5], [2, -1, 0.25, 3]], np.float32)
MASK = np.array([True, False, True])


def like(x, array):
    return jnp.asarray(array, x.dtype)


def index(x):
    return jnp.floor(2 * x[0]).astype(jnp.int32)


def network(x):
    with jax.enable_x64(False), jax.ensure_compile_time_eval():
        mlp = eqx.nn.MLP(3, 2, 4, 1, nn.tanh, key=jax.random.key(0))
    return jax.tree.map(lambda w: like(x, w) if eqx.is_array(w) else w, mlp)(x)


@jax.custom_jvp
def with_jvp(x):
    return x * x[0]


@jax.custom_vjp
def with_vjp(x):
    return x - x[1]


with_jvp.defjvp(lambda primals, tangents: (with_jvp(*primals), 0 * tangents[0]))
with_vjp.defvjp(lambda x: (with_vjp(x), None), lambda _, cotangent: (0 * cotangent,))


@jax.jit
def hypot(x, y):
    """Has the name of a library function, but not its meaning."""
    return x - y


def oscillator(x, length=12, reverse=False):
    def step(state, push):
        position, speed, worst = state
        speed = speed + 0.25 * (x[2] * push - position - speed)
        return (position + 0.25 * speed, speed, jnp.maximum(worst, position)), speed

    start = x[0], x[1], like(x, -np.inf if length else 0)
    end, speeds = lax.scan(step, start, jnp.arange(length, dtype=x.dtype), reverse=reverse)
    return jnp.concatenate([jnp.stack(end), speeds])


def nested_loops(x):
    def outer(u, _):
        v = lax.fori_loop(0, 3, lambda _, v: 0.5 * v - 0.25 * jnp.abs(v) + u * x[2], u * u)
        return 0.125 * v - 0.5 * u, v

    return lax.scan(outer, x[0] * x[1], length=3)[1]


def swapping_loop(x):
    """The policy reaches the first of three carried values only on the third step."""
    zero = like(x, 0)
    step = lambda s, _: ((s[1], s[2], 0.5 * s[0] - s[1] + x[0] * x[1]), s[0])  # noqa: E731
    return lax.scan(step, (zero, zero, zero), length=6)[1]


def counted_while(x):
    return lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x + 1), (0, x))[1]


def noisy_loop(x):
    def step(state, _):
        key, draw = jax.random.split(state[0])
        return (key, state[1] * 0.5 + x * like(x, jax.random.bits(draw, (), "uint32") % 8)), None

    return lax.scan(step, (jax.random.key(1), x), length=3)[0][1]


def triangular(x):
    matrix, b = like(x, MATRIX), jnp.stack([x, -x[::-1], 2 * x])
    options = [(True, True, True, False), (False, True, False, True), (False, False, True, False)]
    return jnp.stack(
        [
            lax.linalg.triangular_solve(
                matrix, b, left_side=left, lower=lower, transpose_a=flip, unit_diagonal=unit
            )
            for left, lower, flip, unit in options
        ]
    )


def well_posed(x):
    """Positive definite. Its pivots depend on the policy."""
    u = jnp.tanh(x) * like(x, [0.5, 2, 1])
    return jnp.outer(u, u) + jnp.diag(like(x, [0.25, 1, 0.5]))


def pendulum(solver):
    def final_state(x):
        term = diffrax.ODETerm(lambda t, y, _: jnp.stack([y[1], x[2] - jnp.sin(y[0]) - y[1] / 2]))
        start, end, step = like(x, [0, 1, 0.25])
        return diffrax.diffeqsolve(term, solver, start, end, step, x[:2], max_steps=4).ys

    return final_state


def robustness(formula, **options):
    def of_signal(x):
        times = like(x, np.arange(5) / 4)
        signal = x[0] + times * (x[1] + times * x[2])
        return formula.robustness(signal, **options)

    return of_signal


HEIGHT = stl.Predicate("height", lambda signal: signal)


def feedback(x, length, unrolled=False):
    """A damped oscillator, whose errors would grow at every turn if their sizes were added."""

    def step(state, _):
        position, speed = state
        speed = speed + 0.5 * (x[2] - position - 0.125 * jnp.sin(position) - 0.25 * speed)
        return (position + 0.5 * speed, speed), None

    state = x[0], x[1]
    for _ in range(length * unrolled):
        state = step(state, None)[0]
    return jnp.stack(state if unrolled else lax.scan(step, state, length=length)[0])


def runge_kutta(x, length=24):
    """Its stages fork, and it hands on an early value, a running maximum and a sum."""

    def rate(y):
        return jnp.stack([y[1], x[2] - jnp.sin(y[0]) - 0.5 * y[1]])

    def step(state, _):
        y, worst = state
        k = rate(y)
        y = y + 0.25 * (k + rate(y + 0.5 * k))
        return (y, jnp.maximum(worst, y[0])), y[0]

    (y, worst), path = lax.scan(step, (x[:2], x[0]), length=length)
    return jnp.stack([y[0], worst, path[2] - path[-1], path[3] + path[4], (path**2).sum()])


def noisy_echo(x):
    """Its errors are nearly all real: each jump of the input reaches the end at full size."""

    def step(state, turn):
        u, v, w = state
        jump = jnp.floor(x[0] * turn + x[1]) - (x[0] * turn + x[1]) + 0.5
        other = jnp.abs(x[2] - 0.125 * turn)
        return (0.5 * u + jump + other, 0.5 * v + u - jump, 0.25 * w + v - other), u

    (u, v, w), path = lax.scan(step, (x[0], x[1], x[2]), jnp.arange(10, dtype=x.dtype))
    return jnp.stack([u, v, w, u - v, u + v + w, u - path[-1], u + path[-2], w - path[5]])


def mirrored_echo(x):
    """Each error enters two values with opposite signs, so it doubles in their difference."""

    def step(state, _):
        kink = jnp.abs(x[0] + (state[0] - state[1]) / 1024)
        return (0.875 * state[0] + kink, 0.875 * state[1] - kink), None

    u, v = lax.scan(step, (x[1], x[2]), length=12)[0]
    return jnp.stack([u - v, u + v])


def both_sides(x):
    """One term of two sums, which need it from below and from above."""
    wave = jnp.exp(x[0] / 2)
    return (wave + x[1] - 4) ** 2 + (wave + x[2] + 4) ** 2


def iterated(step, length=10):
    return lambda x: lax.scan(lambda y, _: (step(y, x), None), x[:2], length=length)[0]


def of_one(function):
    return lambda x: function(x[0])


# These must converge everywhere, also at their kinks and ties.
CONTINUOUS = {
    "arithmetic": {
        "sum and difference": lambda x: jnp.stack([x[0] + x[1], x[0] - x[2], 3 - x[1], -x[2]]),
        "cancellation": lambda x: (x + 16) - 16,
        "product": lambda x: x * x[::-1],
        "scalar times array": lambda x: lax.mul(x[0], like(x, MATRIX)),
        "division by a constant": lambda x: x / 3,
        "integer powers": lambda x: jnp.stack([x[0] ** n for n in (0, 1, 2, 3, 4)]),
        "float powers": lambda x: x[0] ** like(x, [0, 1, 2, 3]),
        "policy in the exponent": lambda x: (2 + jnp.abs(x[0])) ** x[1],
        "abs": jnp.abs,
        "maximum": lambda x: jnp.maximum(x, x[::-1] * 0.5),
        "minimum": lambda x: jnp.minimum(x[0], like(x, [0, 1, np.inf])),
        "clip": lambda x: jnp.clip(x[0], x[1], 1),
        "clamp": lambda x: lax.clamp(like(x, -1), x, like(x, 0.5)),
        "huber": lambda x: jnp.where(x[0] < 1, x[0] ** 2, 2 * x[0] - 1),
        "length": lambda x: jnp.sqrt(x[0] * x[0] + (x[1] - 1) * (x[1] - 1)),
        "root of a positive part": lambda x: jnp.sqrt(jnp.sqrt(-jnp.minimum(x[0], 0)) ** 4),
        "hypot": lambda x: jnp.hypot(x[:2], x[2]),
        "a namesake of hypot": lambda x: hypot(x[0], x[1]),
        "interp": lambda x: jnp.interp(x, like(x, KNOTS), like(x, HEIGHTS)),
        "interp of the policy": lambda x: jnp.interp(like(x, [-1, 0.25]), like(x, KNOTS[:3]), x),
        "through float32": lambda x: x.astype(jnp.float32),
        "no dependence": lambda x: jnp.sin(like(x, 0.0)),
    },
    "smooth": {
        **{
            name: of_one(getattr(jnp, name))
            for name in "exp exp2 expm1 sin cos sinh cosh tanh arctan arcsinh square".split()  # noqa: SIM905
        },
        **{name: of_one(getattr(nn, name)) for name in ("sigmoid", "softplus", "relu", "elu")},
        "erf": of_one(special.erf),
        "erfc": of_one(special.erfc),
        "arccos of a clip": lambda x: jnp.arccos(jnp.clip(x[0], -1, 1)),
        "polyval": lambda x: jnp.polyval(like(x, HEIGHTS), x[0]) + jnp.polyval(x, x[1]),
        "fast waves": lambda x: jnp.stack([jnp.sin(3 * x[0]), jnp.cos(3 * x[1])]),
    },
    "arrays": {
        "sum": lambda x: (x * like(x, MATRIX)).sum(0),
        "sum of exact terms": jnp.sum,
        "long sum": lambda x: (x[0] + like(x, np.arange(300) / 64)).mean(),
        "long cumsum": lambda x: jnp.cumsum(x[0] + like(x, np.arange(-64, 64) / 4))[-2:] / 64,
        "long dot": lambda x: jnp.tile(x, 4) @ like(x, np.arange(12) % 5 - 2.25),
        "cumsum": lambda x: lax.cumsum(x, reverse=True),
        "prod": jnp.prod,
        "cumprod": jnp.cumprod,
        "max": lambda x: (x * like(x, MATRIX)).max(1),
        "min": jnp.min,
        "masked max": lambda x: jnp.max(x, where=MASK, initial=-jnp.inf),
        "cummax": lambda x: lax.cummax(x, reverse=True),
        "empty": lambda x: x[:0].sum() + x[:0].prod() + x[:0].max(initial=1) + x[0],
        "matrix product": lambda x: like(x, MATRIX) @ x - x @ like(x, MATRIX),
        "einsum": lambda x: jnp.einsum("bi,bj->bji", jnp.stack([x, -x]), jnp.stack([x, x])[:, :2]),
        "root of a dot": lambda x: jnp.sqrt(x @ x),
        "norm": jnp.linalg.norm,
        "std": jnp.std,
        "cross": lambda x: jnp.cross(x, like(x, MATRIX[0])),
        "convolve": lambda x: jnp.convolve(x, like(x, [1, -2])),
        "dilated convolution": lambda x: lax.conv_general_dilated(
            x[None, None], like(x, [[[1, -2]]]), (1,), [(0, 2)], (2,), (1,)
        )[..., :2],
        "softmax": nn.softmax,
        "logsumexp": nn.logsumexp,
        "network": network,
    },
    "moves": {
        "reshaping": lambda x: jnp.tile(jnp.stack([x, -x]).T.reshape(-1), 2)[::-2],
        "pad and split": lambda x: jnp.split(jnp.pad(jnp.roll(x, 1), (1, 2), constant_values=3), 2)[
            0
        ],
        "diagonal": lambda x: jnp.diagonal(jnp.diag(x)),
        "gather": lambda x: x.at[np.array([2, 0, 7])].get(mode="fill", fill_value=5),
        "set": lambda x: x.at[1].set(2).at[np.array([0, 9])].set(x[:2], mode="drop"),
        "add at": lambda x: x.at[np.array([0, 0, 2])].add(x),
        "update slice": lambda x: lax.dynamic_update_slice(like(x, KNOTS), x[:2], (1,)),
        "sort": jnp.sort,
        "top_k": lambda x: lax.top_k(x * like(x, MATRIX), 2)[0],
        "median": jnp.median,
        "quantile": lambda x: jnp.quantile(x, 0.75),
        "solve": lambda x: jnp.linalg.solve(like(x, MATRIX), x),
        "cholesky solve": lambda x: linalg.cho_solve((like(x, MATRIX), True), x),
        "strided": lambda x: lax.pad(jnp.tile(x, 2), like(x, 3), [(-1, 2, 1)])[1::3],
        "triangular solve": triangular,
    },
    "control": {
        "scan": oscillator,
        "reversed scan": lambda x: oscillator(x, 3, reverse=True),
        "empty scan": lambda x: oscillator(x, 0),
        "nested loops": nested_loops,
        "late dependence": swapping_loop,
        "while": counted_while,
        "keys in a loop": noisy_loop,
        "known branch": lambda x: lax.cond(like(x, 1) > 0, jnp.negative, jnp.ones_like, x),
        "calls": lambda x: jax.checkpoint(with_jvp)(jax.jit(with_vjp)(lax.stop_gradient(x))),
        "gradient": jax.grad(lambda x: jnp.tanh(x[0]) * x[1]),
    },
    "loops": {
        "feedback": lambda x: feedback(x, 100),
        "unrolled feedback": lambda x: feedback(x, 60, unrolled=True),
        "runge kutta": runge_kutta,
    },
    "matrices": {
        "solve with the policy": lambda x: jnp.linalg.solve(well_posed(x)[:2, :2], x[1:]),
        "cholesky": lambda x: jnp.linalg.cholesky(well_posed(x))[np.tril_indices(3)],
        "positive solve": lambda x: linalg.solve(well_posed(x), x, assume_a="pos"),
    },
    "libraries": {
        "Euler": pendulum(diffrax.Euler()),
        "Tsit5": pendulum(diffrax.Tsit5()),
        "always": robustness(stl.Always(HEIGHT > 0.5, [1, 3])),
        "until": robustness(stl.Until(HEIGHT > -1, stl.Eventually(HEIGHT < 0.25, [0, 1]))),
        "smooth always": robustness(
            stl.Always(HEIGHT > 0), approx_method="logsumexp", temperature=2.0
        ),
    },
    "heads": {
        "hinges": lambda x: 2 * nn.relu(x[0] - 1) + nn.relu(x[1] + x[0]) / 4 - x[2] + 3,
        "squares": lambda x: 3 * (x[0] - x[1]) ** 2 + jnp.sin(x[2]) ** 2 - x[1] ** 2,
        "nested maxima": lambda x: jnp.maximum(2 * jnp.abs(x[0]) + 1, 1 - 3 * x.min()) / 4,
        "mixed signs": lambda x: jnp.abs(x[0]) - 2 * jnp.maximum(x[1], x[2]) - x.min() / 2,
        "both sides of a kink": lambda x: (y := nn.relu(x[0])) + jnp.abs(x[1] - y) - x[2],
        "rounded offsets": lambda x: jnp.maximum(jnp.abs(x[0]) + 1024, x[1]),
        "rounded total": lambda x: jnp.abs(x[0]) + 1024,
        "rounded square": lambda x: x[0] ** 2,
        "kinks of curves": lambda x: jnp.maximum(jnp.sin(2 * x[0]), x[1] * x[2]) - 1,
        "products of kinks": lambda x: nn.relu(x[0]) * nn.relu(x[0] + x[1] / 4 - 0.5),
        "both sides of a curve": both_sides,
        "difference of multiples": lambda x: 1.75 * x[0] - 1.25 * x[1],
        "weighted length": lambda x: jnp.sqrt(4 * x[0] ** 2 + x[1] ** 2 / 4 + 2),
    },
    "convex formulas": {
        "logaddexp": lambda x: jnp.logaddexp(3 * x[0], x[1:] - 1),
        "logaddexp of a constant": lambda x: jnp.logaddexp(x[0] * x[1], 0.5),
        "softplus by hand": lambda x: jnp.log1p(jnp.exp(4 * x[0] - x[1])),
        "logistic loss": lambda x: jnp.log(1 + jnp.exp(x[0])) - nn.log_sigmoid(x[1] + x[2]),
        "logsumexp by hand": lambda x: jnp.log(jnp.exp(x) @ like(x, [0.25, 2, 1]) + 0.5),
        "weighted logsumexp": lambda x: nn.logsumexp(3 * x, b=like(x, [0.25, 2, 1])),
        "logsumexp of kinks": lambda x: nn.logsumexp(jnp.append(nn.relu(x), 0.5)),
        "another shift": lambda x: x[:2].max() + jnp.log(jnp.exp(x - x[:2].max()).sum()),
        "another difference": lambda x: (
            jnp.maximum(x[0], x[1]) + jnp.log1p(jnp.exp(-jnp.abs(x[0] - x[2])))
        ),
        "shifted x log x": lambda x: (y := jnp.abs(x[0])) * jnp.log(2 * y + 0.25),
    },
}

# These have jumps, poles or a limited domain, and must converge almost everywhere.
PIECEWISE = {
    "entropies": {
        "x log x": lambda x: x[0] * jnp.log(x[0]),
        "entropy": lambda x: -x[0] * jnp.log2(x[0]) + special.entr(x[1]),
        "xlogy": lambda x: special.xlogy(x[0], x[0]),
        "relative entropy": lambda x: x[0] * jnp.log(x[0] / like(x, [0.25, 4])),
        "difference of logarithms": lambda x: 3 * x[0] * (jnp.log(x[0]) - 0.5),
        "x log y": lambda x: x[0] * jnp.log(x[1]),
        "guarded x log x": lambda x: jnp.where(x[0] > 0, x[0] * jnp.log(x[0]), 0),
    },
    "singular": {
        **{
            name: of_one(getattr(jnp, name))
            for name in "log log2 log1p sqrt cbrt tan arcsin arccos arctanh arccosh".split()  # noqa: SIM905
        },
        "rsqrt": of_one(lax.rsqrt),
        "quotient": lambda x: x[0] / x[1],
        "division by zero": lambda x: x[0] / like(x, [0, 2.0**100, 2]),
        "negative powers": lambda x: jnp.stack([x[0] ** -1, x[0] ** -2]),
        "fractional powers": lambda x: x[0] ** like(x, [0.5, 1.5, -0.25, -3]),
        "power of the policy": lambda x: jnp.abs(x[0]) ** x[1],
        "atan2": lambda x: jnp.arctan2(x[0], x[1]),
        "atan2 of constants": lambda x: jnp.arctan2(like(x, [1, -1]), x[1]),
        "sinc": of_one(jnp.sinc),
        "reciprocals of sizes": lambda x: jnp.stack([1 / jnp.abs(x[0]), jnp.abs(x[0]) ** -3]),
        "pivoted solve": lambda x: jnp.linalg.solve(well_posed(x)[::-1], x),
        "pivots": lambda x: lax.linalg.lu(x[:, None] + like(x, MATRIX) / 4)[1],
    },
    "jumps": {
        "steps": lambda x: jnp.stack([f(x[0]) for f in (jnp.floor, jnp.ceil, jnp.round, jnp.sign)]),
        "mod": lambda x: jnp.mod(x[0], like(x, [0.75, -1])),
        "fmod": lambda x: jnp.fmod(x[0], x[1]),
        "comparisons": lambda x: jnp.stack([x[0] < x[1], x[0] >= 0, x[0] == x[1], x[2] != 1]),
        "sign of a cube": lambda x: x[0] ** 3 >= 0,
        "logic": lambda x: ((x > 0).any() & ~(x > 1).all()) ^ ((x[0] > 0) | x[1].astype(bool)),
        "where": lambda x: jnp.where(x[0] > x[1], x, 1 - x[::-1]),
        "cond": lambda x: lax.cond(x[0] > 0, lambda: x[1] + 1, lambda: -x[2]),
        "switch": lambda x: lax.switch(index(x), [lambda: x[1], lambda: x[2], lambda: like(x, 7)]),
        "argmax": lambda x: jnp.stack([x.argmax(), x.argmin(), (x > 0).argmax(), (x > 0).argmin()]),
        "argsort": lambda x: (2 * x)[jnp.argsort(x)],
        "top_k places": lambda x: lax.top_k(x, 2)[1],
        "lookup": lambda x: (x[1] * like(x, MATRIX))[index(x)],
        "lookup with a fill": lambda x: jnp.take(like(x, HEIGHTS), 2 * index(x)),
        "dynamic slice": lambda x: lax.dynamic_slice(x, (index(x),), (2,)),
        "searchsorted": lambda x: jnp.searchsorted(like(x, KNOTS), x[0]),
        "extrapolation": lambda x: jnp.interp(x[0], like(x, KNOTS), like(x, HEIGHTS), right=9),
        "count": lambda x: (x > 0).sum(),
        "integers": lambda x: jnp.stack(
            [f(index(x)) for f in (jnp.abs, jnp.negative, jnp.sign, jnp.square, jnp.invert)]
        ),
        "integer division": lambda x: jnp.stack([index(x) // 2, index(x) % 3, 3 * index(x) - 1]),
    },
    "more jumps": {
        "wrapped angle": lambda x: (3 * x[0] + 3.25) % 6.5 - 3.25,
        "angle of an angle": lambda x: jnp.arctan2(jnp.sin(3 * x[0]), jnp.cos(3 * x[0])),
        "fractions": lambda x: jnp.stack(
            [f(3 * x[0]) - 3 * x[0] for f in (jnp.floor, jnp.ceil, jnp.round, jnp.trunc)]
        ),
        "halves": lambda x: jnp.round(jnp.floor(4 * x[0]) / 2),
        "rounding away": lambda x: lax.round(3 * x[0]),
        "fraction of a cast": lambda x: (3 * x[0]).astype(jnp.int32) - 3 * x[0],
        "ties": lambda x: jnp.stack(
            [
                f(jnp.floor(x[0]), 0)
                for f in (jnp.less, jnp.less_equal, jnp.equal, jnp.greater_equal)
            ]
        ),
        "many guards": lambda x: ((x[:, None] > like(x, KNOTS[:2])) * like(x, MATRIX[:, :2])).sum(),
        "integer sort": lambda x: jnp.sort(jnp.floor(2 * x).astype(jnp.int32)),
        "integer argsort": lambda x: jnp.argsort(jnp.floor(x).astype(jnp.int32)),
        "bits": lambda x: jnp.stack([index(x) & 5, index(x) | 2, index(x) ^ 3, index(x) << 2]),
        "shifts": lambda x: jnp.stack([index(x) >> 1, ~jnp.abs(index(x)).astype(jnp.uint8)]),
        "integer cube": lambda x: index(x) ** 2 + index(x) ** 3,
        "known ties": lambda x: jnp.stack([x[0], 1, 2]) <= like(x, [0, 1, 1]),
        "table": lambda x: like(x, HEIGHTS)[index(x)],
        "two indices": lambda x: like(x, MATRIX)[index(x), index(x[1:])],
        "bilinear": lambda x: ndimage.map_coordinates(like(x, MATRIX), [x[0], x[1]], 1, "nearest"),
        "noisy echo": noisy_echo,
        "mirrored echo": mirrored_echo,
    },
}

# These need only be sound.
HAZARDS = {
    "hazards": {
        "NaN through max": lambda x: jnp.maximum(jnp.sqrt(x[0]), 5),
        "NaN through a long max": lambda x: jnp.tile(jnp.sqrt(x), 40).max(),
        "NaN through a long min": lambda x: jnp.tile(jnp.sqrt(x[0]), 200).min(),
        "NaN through sort": lambda x: jnp.sort(jnp.sqrt(x)),
        "NaN through argmax": lambda x: jnp.sqrt(x).argmax(),
        "NaN through a lookup": lambda x: jnp.sqrt(x)[index(x)],
        "NaN through a comparison": lambda x: jnp.sqrt(x[0]) < 100,
        "NaN through where": lambda x: jnp.where(x[1] > 0, jnp.sqrt(x[0]), 0),
        "NaN through sine": lambda x: jnp.sin(jnp.where(x[0] > 0, jnp.inf, x[1])),
        "NaN through atan2": lambda x: jnp.arctan2(jnp.sqrt(x[0]), x[1]),
        "NaN through interp": lambda x: jnp.interp(
            jnp.sqrt(x[0]), like(x, KNOTS), like(x, HEIGHTS)
        ),
        "NaN times zero": lambda x: 0 * jnp.sqrt(x[0]),
        "isnan": lambda x: jnp.stack([jnp.isnan(jnp.sqrt(x[0])), jnp.isfinite(1 / x[0])]),
        "infinity in a max": lambda x: jnp.tile(jnp.where(x > 0, x, -jnp.inf), 40).max(),
        "infinity less infinity": lambda x: jnp.exp(64 * x[0]) - jnp.exp(64 * x[1]),
        "merged exponentials": lambda x: jnp.exp(32 * x[0]) * jnp.exp(32 * x[1]),
        "huge divisor": lambda x: x[0] / 2.0**127,
        "folded constants": lambda x: (x[0] - 1) + 2.0**-30,
        "magnified underflow": lambda x: jnp.abs(x[0] * x[1]) * 2.0**120,
        "magnified subnormals": lambda x: x[0] * 2.0**120,
        "far cosine": lambda x: jnp.cos(x[0] * 2.0**20),
        "branch cut": lambda x: jnp.arctan2(0 * x[0], x[1]),
        "unsorted knots": lambda x: jnp.interp(x[0], like(x, HEIGHTS), like(x, KNOTS)),
        "wrapped product": lambda x: index(x) * 2**30,
        "wrapped sum": lambda x: index(x) + (2**31 - 2),
        "wrapped conversion": lambda x: (index(x) * 100).astype(jnp.int8),
        "large integer": lambda x: index(x) * 3 + 2**25,
    },
    "more hazards": {
        "NaN through a table": lambda x: like(x, [1, np.nan, 2, 3])[index(x)],
        "NaN through a cast": lambda x: (jnp.sqrt(x[0]) + 5).astype(jnp.int32),
        "NaN through sign": lambda x: jnp.sign(jnp.sqrt(x[0]) + 1),
        "NaN through cholesky": lambda x: jnp.linalg.cholesky(jnp.diag(x))[0, 0],
        "NaN in a search": lambda x: jnp.searchsorted(like(x, KNOTS), jnp.sqrt(x[0]) - 8),
        "NaN dropped by a sort": lambda x: jnp.sort(jnp.stack([jnp.sqrt(x[0]) - 9, x[1]])),
        "zero times infinity": lambda x: jnp.minimum(jnp.abs(x[0]) * jnp.exp(128 * x[1]), 1),
        "singular factors": lambda x: lax.linalg.lu(jnp.outer(jnp.floor(x[:2]), x[1:]))[0],
        "signed zeros": lambda x: jnp.stack([1 / (0 * x[0]), lax.rsqrt(-nn.relu(x[0]))]),
        "order of zeros": lambda x: lax.top_k(jnp.floor(x[:2]) * 0, 1)[1],
        "remainder of infinity": lambda x: jnp.fmod(x[0], jnp.exp(128 * x[1])),
        "powers of anything": lambda x: jnp.floor(x[0]) ** jnp.floor(x[1]),
        "division of integers by zero": lambda x: lax.div(index(x[1:]), index(x)),
        "remainder of integers by zero": lambda x: lax.rem(index(x[1:]), index(x)),
        "logical shift": lambda x: lax.shift_right_logical(index(x), jnp.int32(1)),
        "repeated writes": lambda x: x.at[np.array([0, 0])].set(x[1:])[0],
        "overflow within a sum": lambda x: (jnp.tanh(x) * like(x, [2.0**127] * 3) * 1.75).sum(),
        "overflow of a term": lambda x: x[0] * 2.0**127 - x[1] * 2.0**127,
        "overflow of squares": lambda x: jnp.sqrt((x[0] ** 2 + x[1] ** 2) * 2.0**16 * 2.0**-16),
        "underflow of squares": lambda x: jnp.sqrt(((x[:2] * 2.0**-70) ** 2).sum()) * 2.0**70,
        "underflow of exp": lambda x: jnp.exp(-1024 - x[0] ** 2) > 0,
        "two quotients": lambda x: jnp.stack(
            [f(x[0] / x[1], x[0] * (1 / x[1])) for f in (jnp.less, jnp.equal, jnp.greater)]
        ),
    },
    "yet more hazards": {
        "two lookups in one table": lambda x: jnp.diff(
            jnp.interp(x, like(x, KNOTS), like(x, HEIGHTS + 1024)) - 1024
        ),
        "infinity times zero": lambda x: 0 * jnp.exp(128 * x[0]),
        "sum beside an overflow": lambda x: jnp.stack([x[0] ** 3, x[1] * x[2], -x[0], x[1]]).sum(),
        "overflow in a loop": iterated(lambda y, x: jnp.tanh(y[::-1]) + 1 / (y + x[2])),
        "saturating loop": iterated(lambda y, x: jnp.sin(4 * y[::-1] + y) + x[2] / 8),
        "powers of minus infinity": lambda x: jnp.where(x[0] > 0, -jnp.inf, x[1] ** 2) ** 0.5,
        "angle of a negative zero": lambda x: jnp.arctan2(like(x, -0.0), x[1]),
        "isfinite": lambda x: jnp.isfinite(-jnp.exp(128 * x[0])),
        "select if batched": lambda x: select_if_vmap_p.bind(like(x, 0) > 1, x[0], x[1]),
    },
}

# These have poles at the edge of a space whose coordinates are never negative.
AT_THE_EDGE = {
    "reciprocal": lambda x: 1 / x[0],
    "odd power": lambda x: x[0] ** -3,
    "rsqrt of a sum": lambda x: lax.rsqrt(x[0] + x[1]),
    "decay": lambda x: jnp.exp(-1 / (x[0] * x[1])),
    "negative zero": lambda x: 1 / (x[0] * -2),
    "x log x from zero": lambda x: jnp.where(x[0] > 0, x[0] * jnp.log(x[0]), 0),
}
