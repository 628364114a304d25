"""Steps that an engine may refuse, but must get right if it does not."""

import jax.numpy as jnp
import numpy as np
from jax import lax


def apply_at(d):
    return d.floats((3,)).at[d.between(0, 2)].apply(d.pick(jnp.square, jnp.cos, jnp.negative))


def other_updates(d):
    place = d.floats((3,)).at[d.known_integers((3,), 0, 2)]
    return d.pick(place.multiply, place.min, place.max, place.subtract)(d.either((3,)))


def write_at_a_policy_index(d):
    place = d.either((4,)).at[d.integers((), np.dtype("int32"))]
    return d.pick(place.set, place.add)(d.floats(()))


def half_precision(d):
    x, dtype = d.floats((3,)), d.pick(jnp.float16, jnp.bfloat16, jnp.float8_e4m3fn)
    return d.pick(
        lambda: x.astype(dtype).astype(x.dtype),
        lambda: lax.mul(x, x, out_dtype=jnp.float16).astype(x.dtype),
        lambda: lax.reduce_precision(x, 5, 10),
        lambda: jnp.dot(x, x, precision=lax.DotAlgorithmPreset.BF16_BF16_F32),
    )()


def complex_numbers(d):
    return jnp.abs(d.floats() * (1 + 2j))


def several_keys(d):
    return lax.sort([jnp.floor(d.floats((4,))), d.floats((4,))], num_keys=2)


def while_on_the_policy(d):
    start = 0, d.floats(())
    return lax.while_loop(lambda s: (s[0] < 9) & (s[1] < 4), lambda s: (s[0] + 1, s[1] + 1), start)


STEPS = [
    *(apply_at, other_updates, write_at_a_policy_index, half_precision, complex_numbers),
    *(several_keys, while_on_the_policy),
]
