"""The primitives, parameters and types that the rules were written for. All else is refused.

A parameter that is not listed, such as one that a later JAX adds, may change what a primitive
computes. The table joins JAX 0.10 and 0.12, so an equation need not have all its parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxrb._problem.simulator import compat


class Accepted(NamedTuple):
    """The values of a parameter that pass `test`. A refusal calls any other value `otherwise`."""

    test: Callable[[Any], bool]
    otherwise: str | None = None


def _is_integers(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_integers, value))
    return isinstance(value, int | np.integer)


def _one_of(*values: object, otherwise: str | None = None) -> Accepted:
    return Accepted(lambda value: value in values, otherwise)


def _members(*names: str) -> Accepted:
    """Members of an enumeration, by name, since a JAX may lack some of them."""
    return Accepted(lambda value: getattr(value, "name", None) in names)


def _record(*fields: str) -> Accepted:
    """A named tuple, to which a later JAX could add a field as well."""
    return Accepted(lambda value: getattr(value, "_fields", None) == fields)


def _optional(accepted: Accepted) -> Accepted:
    return accepted._replace(test=lambda value: value is None or accepted.test(value))


def _is_full_precision(value: object) -> bool:
    sides = value if isinstance(value, tuple) else (value,)
    # A CPU multiplies in full whatever is asked. Accelerators take the chance to drop digits.
    if jax.default_backend() == "cpu":
        return all(side is None or isinstance(side, lax.Precision) for side in sides)
    return all(side == lax.Precision.HIGHEST for side in sides)


def _only_adds(update: compat.Jaxpr) -> bool:
    if not compat.is_jaxpr(update):
        return False
    jaxpr = compat.opened(update)[0]
    steps = [(step.primitive.name, list(step.invars), list(step.outvars)) for step in jaxpr.eqns]
    return steps == [("add", list(jaxpr.invars), list(jaxpr.outvars))]


def _gives_a_scalar(condition: compat.Jaxpr) -> bool:
    return compat.opened(condition)[0].outvars[0].aval.shape == ()


# Names, placement, memory, scheduling and derivatives, none of which changes a value.
IRRELEVANT = Accepted(lambda value: True)
# The value is that of the primitive's own implementation, whatever this is.
EXPANDED = Accepted(lambda value: True)
INTEGERS = Accepted(_is_integers)
FLAG = _one_of(False, True)
JAXPR = Accepted(compat.is_jaxpr)
# The type of the result shows what came of the request, and `objection` checks that.
RESULT_TYPE = Accepted(lambda value: True)
ACCURACY = _optional(_members("DEFAULT", "HIGHEST"))._replace(otherwise="a chosen tolerance")
PRECISION = Accepted(_is_full_precision, "a chosen algorithm or a reduced precision")
# Composite orders may cast partial results to a narrower type.
ORDER = _optional(_members("unordered", "linear"))
# A rule must not rely on a promise, which may be false. See `INDEXING`.
PROMISE = FLAG

# Out of bounds, a read is clamped or filled, and a write is clamped or dropped. Under
# PROMISE_IN_BOUNDS, which is what `x[i]` uses, XLA clamps a read and drops a write.
INDEXING = {
    "mode": _members("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"),
    "indices_are_sorted": PROMISE,
    "unique_indices": PROMISE,
    "out_sharding": IRRELEVANT,
}
SCATTER = INDEXING | {
    "dimension_numbers": _record(
        "update_window_dims",
        "inserted_window_dims",
        "scatter_dims_to_operand_dims",
        "operand_batching_dims",
        "scatter_indices_batching_dims",
    ),
    "update_consts": Accepted(lambda constants: len(constants) == 0),
}
PRODUCT = {
    "precision": PRECISION,
    "preferred_element_type": RESULT_TYPE,
    "out_sharding": IRRELEVANT,
}
Table = dict[str, dict[str, Accepted]]


def _each(names: str, **parameters: Accepted) -> Table:
    return dict.fromkeys(names.split(), parameters)


# These only run other equations, each of which is judged for itself.
CONTROL: Table = {
    "jit": {
        "jaxpr": JAXPR,
        "compiler_options_kvs": _one_of(()),
        **dict.fromkeys(("name", "inline", "keep_unused", "donated_invars"), IRRELEVANT),
        **dict.fromkeys(("in_shardings", "out_shardings", "ctx_mesh"), IRRELEVANT),
        **dict.fromkeys(("in_layouts", "out_layouts"), IRRELEVANT),
    },
    "closed_call": {"call_jaxpr": JAXPR, "name": IRRELEVANT},
    "remat2": {
        "jaxpr": JAXPR,
        **dict.fromkeys(("prevent_cse", "differentiated", "policy"), IRRELEVANT),
    },
    "custom_jvp_call": {
        "call_jaxpr": JAXPR,
        **dict.fromkeys(("jvp_jaxpr_fun", "num_consts", "symbolic_zeros"), IRRELEVANT),
    },
    "custom_vjp_call": {
        "call_jaxpr": JAXPR,
        **dict.fromkeys(("fwd_jaxpr_thunk", "bwd", "out_trees"), IRRELEVANT),
        **dict.fromkeys(("num_consts", "symbolic_zeros"), IRRELEVANT),
    },
    # Its value is that of `solve`, whether or not that solves anything.
    "custom_linear_solve": dict.fromkeys(
        ("const_lengths", "jaxprs"), _record("matvec", "vecmat", "solve", "transpose_solve")
    ),
    # Its value is that of its expansion.
    "call_hi_primitive": {"_prim": Accepted(lambda primitive: hasattr(primitive, "expand"))},
    "cond": {
        "branches": Accepted(lambda branches: all(map(compat.is_jaxpr, branches))),
        # The index has chosen the platform already.
        "branches_platforms": IRRELEVANT,
    },
    "scan": {
        "jaxpr": JAXPR,
        "reverse": FLAG,
        **dict.fromkeys(("length", "unroll", "num_consts", "num_carry"), INTEGERS),
        **dict.fromkeys(("ft_in", "ft_out"), Accepted(lambda tree: hasattr(tree, "unpack"))),
    },
    "while": {
        "cond_jaxpr": Accepted(_gives_a_scalar, "a condition for each of a batch"),
        "body_jaxpr": JAXPR,
        **dict.fromkeys(("cond_nconsts", "body_nconsts"), INTEGERS),
    },
    # Equinox builds its loops, and so Diffrax its solvers, from these.
    **_each("unvmap_any unvmap_all unvmap_max select_if_vmap"),
    "maybe_set": dict.fromkeys(("i_static", "i_treedef", "kwargs", "makes_false_steps"), EXPANDED),
}
IDENTITIES: Table = {
    **_each("copy stop_gradient optimization_barrier"),
    "name": {"name": IRRELEVANT},
    "nonbatchable": dict.fromkeys(("msg", "allow_constant_across_batch"), IRRELEVANT),
    "device_put": dict.fromkeys(("devices", "srcs", "copy_semantics"), IRRELEVANT),
}
ELEMENTWISE: Table = {
    **_each("add add_any sub neg div rem max min clamp abs square one_minus_square pow"),
    **_each("floor ceil sign is_finite select_n lt le gt ge eq ne lt_to le_to"),
    **_each("not and or xor shift_left shift_right_logical shift_right_arithmetic"),
    **_each("asin acos atan atan2 sinh cosh asinh acosh atanh erf"),
    **_each("exp exp2 expm1 log log2 log1p sqrt rsqrt cbrt", accuracy=ACCURACY),
    **_each("sin cos tan tanh logistic erfc", accuracy=ACCURACY),
    "mul": {"out_dtype": RESULT_TYPE},
    "fmuladd": {},
    "polynomial": {"unroll": _optional(INTEGERS)},
    "integer_pow": {"y": INTEGERS},
    "round": {"rounding_method": _members("AWAY_FROM_ZERO", "TO_NEAREST_EVEN")},
    "convert_element_type": {"new_dtype": RESULT_TYPE, "weak_type": FLAG, "sharding": IRRELEVANT},
}
MOVES: Table = {
    "broadcast_in_dim": {
        "shape": INTEGERS,
        "broadcast_dimensions": INTEGERS,
        "sharding": IRRELEVANT,
    },
    "reshape": {"new_sizes": INTEGERS, "dimensions": _optional(INTEGERS), "sharding": IRRELEVANT},
    **_each("squeeze rev", dimensions=INTEGERS),
    **_each("stack unstack", axis=INTEGERS),
    "transpose": {"permutation": INTEGERS},
    "slice": {"start_indices": INTEGERS, "limit_indices": INTEGERS, "strides": _optional(INTEGERS)},
    "iota": {
        "dtype": RESULT_TYPE,
        "shape": INTEGERS,
        "dimension": INTEGERS,
        "sharding": IRRELEVANT,
    },
    "tile": {"reps": INTEGERS},
    "split": {"sizes": INTEGERS, "axis": INTEGERS},
    "concatenate": {"dimension": INTEGERS},
    "pad": {"padding_config": INTEGERS},
    "dynamic_slice": {"slice_sizes": INTEGERS},
    "dynamic_update_slice": {},
    "gather": {
        **INDEXING,
        "dimension_numbers": _record(
            "offset_dims",
            "collapsed_slice_dims",
            "start_index_map",
            "operand_batching_dims",
            "start_indices_batching_dims",
        ),
        "slice_sizes": INTEGERS,
        "fill_value": _optional(Accepted(lambda value: np.ndim(value) == 0)),
    },
    "scatter": SCATTER | {"update_jaxpr": _one_of(None, otherwise="a function to apply")},
}
ACROSS: Table = {
    **_each("reduce_sum reduce_max", axes=INTEGERS, out_sharding=IRRELEVANT, reduction_order=ORDER),
    "reduce_min": {"axes": INTEGERS, "out_sharding": IRRELEVANT},
    **_each("reduce_prod reduce_and reduce_or", axes=INTEGERS),
    **_each("cumsum cumprod cummax cummin", axis=INTEGERS, reverse=FLAG),
    **_each("argmax argmin", axes=INTEGERS, index_dtype=RESULT_TYPE),
    # Unless they are stable, ties may come out in any order.
    "sort": {
        "dimension": INTEGERS,
        "is_stable": FLAG,
        "num_keys": _one_of(1, otherwise="several keys"),
    },
    "top_k": {"k": INTEGERS, "axis": INTEGERS, "is_stable": FLAG},
    "scatter-add": SCATTER | {"update_jaxpr": Accepted(_only_adds, "an update other than a sum")},
    "dot_general": PRODUCT | {"dimension_numbers": INTEGERS, "reduction_order": ORDER},
    "conv_general_dilated": {
        **PRODUCT,
        "dimension_numbers": _record("lhs_spec", "rhs_spec", "out_spec"),
        **dict.fromkeys(("window_strides", "padding", "lhs_dilation", "rhs_dilation"), INTEGERS),
        **dict.fromkeys(("feature_group_count", "batch_group_count"), INTEGERS),
    },
    **_each("cholesky lu"),
    "triangular_solve": dict.fromkeys(
        ("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"), FLAG
    ),
}
PARAMETERS: Table = CONTROL | IDENTITIES | ELEMENTWISE | MOVES | ACROSS

TYPES = {"bool", "float32", "float64"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# These convert their operands to the type of their result first, so fixed weights may be narrow.
PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


def objection(equation: compat.Equation) -> str | None:
    """Why no rule covers an equation that has results."""
    name = equation.primitive.name
    if name not in PARAMETERS:
        is_mutable = any(isinstance(x.aval, jax.ref.AbstractRef) for x in equation.invars)
        return f"{name} of a mutable array" if is_mutable else name
    for key, value in equation.params.items():
        accepted = PARAMETERS[name].get(key)
        if accepted is None:
            return f"{name} with the unknown parameter {key}"
        if not accepted.test(value):
            return f"{name} with {accepted.otherwise or f'{key}={value!r:.80}'}"
    return None if name in CONTROL or name in IDENTITIES else _objection_to_types(equation)


def _objection_to_types(equation: compat.Equation) -> str | None:
    name = equation.primitive.name
    operands = [atom.aval.dtype for atom in equation.invars]
    results = [atom.aval.dtype for atom in equation.outvars]
    if name in PRODUCTS:
        operands = [dtype for dtype in operands if not _is_real(dtype)]
    for dtype in (*operands, *results):
        if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
            return f"{name} of a random key that depends on the policy"
        if dtype.name not in TYPES:
            return f"{name} in {dtype.name}"
    if name in ("argmax", "argmin"):
        (axis,) = equation.params["axes"]
        if equation.invars[0].aval.shape[axis] - 1 > jnp.iinfo(results[0]).max:
            return f"{name} with more places than {results[0].name} holds"
    return None


def _is_real(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)
