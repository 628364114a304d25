"""Loops, branches and calls around other steps, and work that the policy has no part in."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import primitives

from tests.proofs.random_programs import across, elementwise, integers, moves

PLAIN = [*elementwise.STEPS, *integers.STEPS, *moves.STEPS, *across.STEPS]


def _body(d):
    """A function that keeps its argument's shape, and is the same however often it is traced."""
    seed = d.between(0, 2**31)
    step = d.pick(*STEPS) if d.chance(0.1) else d.pick(*PLAIN)
    outer = list(d.values[:1]) if d.chance() else []

    def function(x):
        inner = copy.copy(d)
        inner.rng, inner.values = np.random.default_rng(seed), [*outer, x]
        results = [part for part in jax.tree.leaves(step(inner)) if part.size] or [x]
        return jnp.resize(inner.pick(*results), x.shape).astype(x.dtype)

    return function


def _dynamics(d):
    body, keep, gain = _body(d), d.pick(0.9, 0.5, -0.5, 1), d.pick(0.1, -0.25)
    return lambda x: keep * x + gain * body(x)


def _unroll(d):
    return d.pick(1, 1, 2, 4, True)


def scan(d):
    move, start = _dynamics(d), d.either(d.shape(0, 1))
    length, extremum = d.pick(0, 1, 3, 5, 8), d.pick(jnp.maximum, jnp.minimum, jnp.add)

    def step(carry, push):
        state, worst = carry
        state = move(state) + push
        return (state, extremum(worst, state.sum())), state

    pushes = d.floats((length,)) if length else jnp.zeros(0, d.dtype)
    options = {"reverse": d.chance(), "unroll": _unroll(d)}
    return lax.scan(step, (start, d.either()), pushes, **options)


def oscillator(d):
    """A long rollout with feedback, whose state the policy reaches only a step at a time."""
    gain, damping, zero = d.floats(()), d.pick(0.1, 1.0), jnp.zeros((), d.dtype)
    force = d.pick(jnp.sin, jnp.tanh, jnp.negative, lambda x: jnp.clip(-x, -0.5, 0.5))

    def step(carry, push):
        position, speed, worst = carry
        faster = speed + 0.1 * (gain * push + force(position) - damping * speed)
        return (position + 0.1 * speed, faster, jnp.maximum(worst, position)), None

    pushes = d.known((d.pick(10, 60),))
    return lax.scan(step, (zero, zero, zero - np.inf), pushes, unroll=d.pick(1, 1, 2))[0]


def fori(d):
    move, first = _dynamics(d), d.between(-1, 2)
    last = first + d.between(0, 4)
    return lax.fori_loop(first, last, lambda i, x: move(x) + i, d.floats(), unroll=_unroll(d))


def counted_while(d):
    move, count = _dynamics(d), d.known_integers((), 0, 4)
    start = jnp.zeros_like(count), d.floats()
    return lax.while_loop(lambda s: s[0] < count, lambda s: (s[0] + 1, move(s[1])), start)[1]


def cond(d):
    condition = d.booleans() if d.chance(0.7) else d.known() > 0
    return lax.cond(condition, _body(d), _body(d), d.floats())


def switch(d):
    branches = [_body(d), jnp.negative, jnp.ones_like, jnp.abs][: d.between(2, 4)]
    index = d.integers() if d.chance(0.7) else d.known_integers((), -1, 4)
    return lax.switch(index, branches, d.floats())


def by_platform(d):
    return lax.platform_dependent(d.floats(), cpu=_body(d), default=jnp.negative)


def calls(d):
    kept = jax.checkpoint(_body(d), prevent_cse=d.chance())
    return jax.jit(kept, inline=d.chance())(d.floats())


def closed_call(d):
    """JAX makes these itself when it differentiates a loop. In JAX 0.12 they have no rule."""
    x = d.floats()
    if primitives.closed_call_p.name != "closed_call":
        return x
    jaxpr = jax.make_jaxpr(jnp.sin)(x)
    parameters = primitives.closed_call_p.get_bind_params({"call_jaxpr": jaxpr})
    return primitives.closed_call_p.bind(x, **parameters)


def custom_derivatives(d):
    """The derivatives are wrong, which must not matter."""
    forward, backward = jax.custom_jvp(lambda x: x * x[::-1]), jax.custom_vjp(lambda x: x - x[0])
    forward.defjvp(lambda primals, tangents: (primals[0], 0 * tangents[0]))
    backward.defvjp(lambda x: (x, None), lambda _, cotangent: (0 * cotangent,))
    return backward(forward(d.floats(d.shape(1, 1))))


def custom_solve(d):
    scale = d.known()
    solve = d.pick(lambda _, b: b / scale, lambda _, b: b * 2)
    return lax.custom_linear_solve(lambda x: scale * x, d.floats(), solve, symmetric=True)


def mapped(d):
    body, rows = _body(d), d.floats((d.between(1, 3), d.between(1, 3)))
    if d.chance():
        return jax.vmap(body, d.axis(rows))(rows)
    return lax.map(body, rows, batch_size=d.pick(None, 2))


def clock(d):
    """A timer that runs out within a rounding error of a tick."""
    tick, ticks, rate = d.pick(0.1, 0.01, 0.3, 0.7), d.between(5, 35), d.floats(())

    def step(carry, _):
        time, total = carry
        return (time + tick, total + jnp.where(time < ticks * tick, rate, 0)), None

    zero = jnp.zeros((), d.dtype)
    return lax.scan(step, (zero, zero), length=40, unroll=d.pick(1, 2, 4, 8))[0][1]


def known_work(d):
    """Subtracting nearly the same thing shows whether the proof has the oracle's digits."""
    a, b = d.known((5,)), d.known((5,))
    residue = d.pick(
        lambda: (a * b + a) - a * (b + 1),
        lambda: jnp.cumsum(a)[-1] - a.sum(),
        lambda: jnp.exp(jax.scipy.special.gammaln(jnp.abs(a) + 1)),
        lambda: a.astype(jnp.bfloat16).astype(a.dtype) - a,
        lambda: jnp.floor(jnp.linspace(0, 1, 11, dtype=d.dtype) * 10)[3:8],
    )()
    return d.floats((5,)) * residue


def random_draws(d):
    key = d.key
    if key is None or d.chance(0.3):
        key = jax.random.key(d.between(0, 99), impl=d.pick("threefry2x32", "rbg", "unsafe_rbg"))
    draw, x = d.pick(jax.random.normal, jax.random.uniform), d.floats()

    def step(carry, _):
        key, fresh = jax.random.split(carry[0])
        return (key, 0.5 * carry[1] + draw(fresh, x.shape, x.dtype)), None

    return lax.scan(step, (key, x), length=3)[0][1] if d.chance() else x * draw(key, (), x.dtype)


STEPS = [
    *(scan, scan, oscillator, fori, counted_while, cond, switch, by_platform, calls, closed_call),
    *(custom_derivatives, custom_solve, mapped, clock, known_work, random_draws),
]
