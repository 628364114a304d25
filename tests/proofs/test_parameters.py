"""The table of parameters refuses what no rule was written for, also what JAX may add later."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxrb._problem.simulator import compat
from jaxrb._proofs.lowering.parameters import objection

PLACES = np.array([0, 0, 1])


def equation(name, function, **changes):
    """The first such equation of a function of three floats, with some parameters changed."""
    jaxpr = compat.opened(jax.make_jaxpr(function)(jnp.ones(3)))[0]
    found = next(e for e in compat.equations(jaxpr) if e.primitive.name == name)
    return found.replace(params=found.params | changes)


USES = {
    "add": lambda x: x + x,
    "jit": jax.jit(lambda x: x + x),
    "scan": lambda x: lax.scan(lambda total, y: (total + y, y), 0.0, x),
    "copy": jnp.copy,
    "gather": lambda x: x[PLACES],
    "scatter-add": lambda x: x.at[PLACES].add(x),
    "round": lax.round,
    "reduce_sum": jnp.sum,
}


@pytest.mark.parametrize("name", USES)
def test_an_unknown_parameter_is_refused(name):
    assert objection(equation(name, USES[name])) is None
    changed = equation(name, USES[name], saturate=None)
    assert objection(changed) == f"{name} with the unknown parameter saturate"


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("gather", "mode", lax.GatherScatterMode.ONE_HOT),
        ("gather", "dimension_numbers", collections.namedtuple("Numbers", "strides")((2,))),
        ("round", "rounding_method", "stochastic"),
        ("reduce_sum", "reduction_order", object()),
        ("scan", "reverse", "alternately"),
        ("jit", "compiler_options_kvs", (("xla_cpu_enable_fast_math", True),)),
    ],
)
def test_an_unknown_value_is_refused(name, key, value):
    assert objection(equation(name, USES[name], **{key: value})).startswith(f"{name} with {key}=")


def test_a_scatter_add_must_add():
    product = equation("scatter-mul", lambda x: x.at[PLACES].multiply(x)).params["update_jaxpr"]
    changed = equation("scatter-add", USES["scatter-add"], update_jaxpr=product)
    assert objection(changed) == "scatter-add with an update other than a sum"


@pytest.mark.parametrize("precision", ["default", "high", ("highest", "default"), "highest"])
def test_only_a_cpu_ignores_a_reduced_precision(precision, monkeypatch):
    dot = equation("dot_general", lambda x: jnp.dot(x, x, precision=precision))
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert objection(dot) is None
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert (objection(dot) is None) == (precision == "highest")


def test_fixed_weights_may_be_narrow_but_a_result_may_not():
    weights = jnp.ones(3, jnp.bfloat16)
    dot = equation("dot_general", lambda x: lax.dot(x, weights, preferred_element_type=x.dtype))
    assert objection(dot) is None
    narrow = equation("mul", lambda x: lax.mul(x, x, out_dtype=jnp.float16))
    assert objection(narrow) == "mul in float16"
