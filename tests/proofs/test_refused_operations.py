"""What has no rule is refused by name, which lets bounds="auto" fall back."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxrb as rb
from jaxrb._common.checks import InputError


def problem_of(function):
    rulebook = rb.Rulebook([rb.Rule("cost")])
    return rb.Problem(lambda x, _: jnp.sum(function(x)), rulebook, lower=[1.0] * 2, upper=[2.0] * 2)


def enclose(function):
    return rb.enclose(problem_of(function), [[1, 1]], [[2, 2]])


def accumulate_in_place(x):
    total = jax.new_ref(jnp.zeros(2))
    jax.ref.addupdate(total, ..., x)
    return total[...]


REFUSED = {
    "lgamma": jax.scipy.special.gammaln,
    "while": lambda x: lax.while_loop(lambda v: v < 9, lambda v: 2 * v, x[0]),
    "qr": lambda x: jnp.linalg.qr(jnp.diag(x))[1],
    "eigh": lambda x: jnp.linalg.eigvalsh(jnp.diag(x)),
    "complex": lambda x: jnp.abs(lax.complex(x, x)),
    "float16": lambda x: x.astype(jnp.float16),
    "bitcast_convert_type": lambda x: jnp.copysign(1.0, x),
    "scatter at an index": lambda x: x.at[x.argmax()].set(0),
    "scatter-mul": lambda x: x.at[np.array([0, 0])].multiply(x),
    "several keys": lambda x: jnp.lexsort([x, -x]),
    "random_seed": lambda x: jax.random.uniform(jax.random.key(x[0].astype(int))),
    "pure_callback": lambda x: jax.pure_callback(np.sin, x, x, vmap_method="sequential"),
    "chosen algorithm": lambda x: jnp.dot(x, x, precision=lax.DotAlgorithmPreset.BF16_BF16_F32),
    "a function to apply": lambda x: x.at[0].apply(jnp.square),
    "chosen tolerance": lambda x: lax.exp(x, accuracy=lax.Tolerance(rtol=0.1)),
    "more places than int8": lambda x: lax.argmax(x[0] * jnp.arange(200), 0, jnp.int8),
    "mutable array": accumulate_in_place,
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_refusal_names_the_operation(name):
    with pytest.raises(InputError, match=f"rule 'cost' uses an unsupported operation: .*{name}"):
        enclose(REFUSED[name])


def test_the_refusal_gives_the_line_and_advice():
    line = REFUSED["while"].__code__.co_firstlineno
    with pytest.raises(
        InputError, match=f"test_refused_operations.py:{line}. To prove it, use a f"
    ):
        enclose(REFUSED["while"])


def test_the_line_survives_a_library_call_that_has_work_without_the_policy():
    term, controller = diffrax.ODETerm(lambda t, y, x: -x * y), diffrax.PIDController(1e-3, 1e-3)
    options = {"stepsize_controller": controller, "saveat": diffrax.SaveAt(ts=[0.5, 1.0])}

    def decay(x):
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0.0, 1.0, 0.1, jnp.ones(2), x, **options)

    line = decay.__code__.co_firstlineno + 1
    with pytest.raises(InputError, match=f"test_refused_operations.py:{line}. To prove it, use a"):
        enclose(lambda x: decay(x).ys)


def test_an_operation_that_the_result_does_not_need_is_not_refused():
    low, high = enclose(lambda x: jnp.concatenate([x, jax.scipy.special.gammaln(x)])[:2])
    np.testing.assert_allclose([low[0, 0], high[0, 0]], [2, 4], rtol=1e-5)


def test_any_operation_may_act_on_what_the_policy_leaves_alone():
    low, high = enclose(lambda x: x[0] * jax.scipy.special.gammaln(3.0))
    np.testing.assert_allclose([low[0, 0], high[0, 0]], np.log([2, 4]), rtol=1e-5)


def test_debug_prints_are_skipped(capsys):
    def talkative(x):
        jax.debug.print("{} {}", x, 1)
        jax.debug.print("hello")
        return x

    low, high = enclose(talkative)
    jax.effects_barrier()
    np.testing.assert_allclose([low[0, 0], high[0, 0]], [2, 4], rtol=1e-5)
    assert not capsys.readouterr().out
