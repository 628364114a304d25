"""Which rule encloses each JAX primitive."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import DotAlgorithm, DotAlgorithmPreset
from jaxtyping import Array

from jaxrb.bounds.enclosure import arithmetic, arrays, discrete, functions, solves
from jaxrb.bounds.enclosure.arithmetic import negate
from jaxrb.bounds.enclosure.forms import Form, Range, UnsupportedOperation, is_abstract, lift
from jaxrb.oracle import compat

FLOATS: dict[str, Callable[..., Any]] = {
    **{name: functools.partial(functions.smooth, f) for name, f in functions.SMOOTH.items()},
    "add": arithmetic.add,
    "add_any": arithmetic.add,
    "sub": arithmetic.subtract,
    "neg": negate,
    "mul": functions.multiply,
    "div": functions.divide,
    "rem": arithmetic.remainder,
    "max": arithmetic.maximum,
    "min": arithmetic.minimum,
    "clamp": lambda low, x, high: arithmetic.minimum(arithmetic.maximum(lift(x), low), high),
    "abs": arithmetic.absolute,
    "square": lambda x: functions.integer_power(x, 2),
    "one_minus_square": lambda x: arithmetic.subtract(
        jnp.ones_like(x.lo), functions.integer_power(x, 2)
    ),
    "pow": functions.power,
    "sin": functools.partial(functions.wave, jnp.sin, math.pi / 2),
    "cos": functools.partial(functions.wave, jnp.cos, 0.0),
    "tan": functions.tangent,
    "atan2": functions.angle,
}
ANY_TYPE: dict[str, Callable[..., Any]] = {
    "lt": lambda x, y: discrete.less(x, y, strict=True),
    "le": lambda x, y: discrete.less(x, y, strict=False),
    "gt": lambda x, y: discrete.less(y, x, strict=True),
    "ge": lambda x, y: discrete.less(y, x, strict=False),
    "lt_to": discrete.totally_less,
    "le_to": discrete.totally_less,
    "eq": discrete.equal,
    "ne": lambda x, y: discrete.invert(discrete.equal(x, y)),
    "not": discrete.invert,
    "is_finite": arithmetic.is_finite,
    "select_n": discrete.select_case,
}
IDENTITIES = {"copy", "copy_p", "stop_gradient", "device_put", "optimization_barrier", "name"}
# These may ask for a result of another type than their operands'.
PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
BITWISE = {"and", "or", "xor", "shift_left", "shift_right_logical", "shift_right_arithmetic"}
# Primitives that only move elements, with how many operands are data; the rest are indices.
MOVES: dict[str, int | None] = {
    **dict.fromkeys(
        (
            *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "tile"),
            *("split", "unstack", "concatenate", "stack", "pad"),
        )
    ),
    "gather": 1,
    "dynamic_slice": 1,
    "dynamic_update_slice": 2,
    "scatter": 2,
}


def apply(equation: compat.Equation, operands: list[Any]) -> list[Any]:
    """Enclose one equation, at least one of whose operands depends on the policy."""
    name, parameters = equation.primitive.name, equation.params
    if name in IDENTITIES or (
        name == "reshape" and _is_scalar(*equation.invars, *equation.outvars)
    ):
        return operands
    if name in MOVES:
        return _move(equation, operands)
    if name in ANY_TYPE:
        return [ANY_TYPE[name](*operands)]
    dtype = equation.outvars[0].aval.dtype
    if name == "convert_element_type":
        return [discrete.convert(operands[0], dtype)]
    if name in ("sort", "top_k", "argmax", "argmin"):
        return _order(equation, operands)
    if not jnp.issubdtype(dtype, jnp.floating):
        return [_discrete(equation, operands)]
    if name in PRODUCTS:
        if isinstance(parameters.get("precision"), DotAlgorithm | DotAlgorithmPreset):
            raise UnsupportedOperation(f"{name} with a chosen algorithm")
        operands = [_as_type(x, dtype) for x in operands]
    if name in FLOATS:
        return [FLOATS[name](*operands)]
    if name == "integer_pow":
        return [functions.integer_power(operands[0], parameters["y"])]
    if name in ("floor", "ceil", "round", "sign"):
        return [functions.staircase(_operation(equation), *operands)]
    return [_across(equation, operands)]


def _is_scalar(*variables: Any) -> bool:
    return all(variable.aval.shape == () for variable in variables)


def _is_float(value: Any) -> bool:
    return isinstance(lift(value), Form)


def _as_type(value: Any, dtype: Any) -> Any:
    return discrete.convert(value, dtype) if is_abstract(value) else jnp.asarray(value, dtype)


def _operation(equation: compat.Equation) -> Callable[..., Array]:
    return lambda *operands: compat.bind(equation, *operands)[0]


def _across(equation: compat.Equation, operands: list[Any]) -> Form:
    name, parameters, x = equation.primitive.name, equation.params, operands[0]
    shape = equation.invars[0].aval.shape
    match name:
        case "dot_general":
            return arrays.dot(x, operands[1], parameters["dimension_numbers"])
        case "reduce_sum":
            terms = math.prod(shape[axis] for axis in parameters["axes"])
            return arrays.summed(_operation(equation), terms, x)
        case "cumsum":
            return arrays.summed(_operation(equation), shape[parameters["axis"]], x)
        case "triangular_solve" if not is_abstract(x):
            return solves.triangular(x, operands[1], parameters)
        case "scatter-add" if not is_abstract(operands[1]):
            terms = 1 + equation.invars[2].aval.size
            add = _operation(equation)
            return arrays.summed(lambda a, b: add(a, operands[1], b), terms, x, operands[2])
        case "conv_general_dilated" if not is_abstract(operands[1]):
            convolve, kernel = _operation(equation), operands[1]
            return arrays.weighted(lambda w, part: convolve(part, w), kernel.size, kernel, x)
        case "reduce_max":
            return arrays.largest(arrays.to_last(x, parameters["axes"]))
        case "reduce_min":
            return negate(arrays.largest(negate(arrays.to_last(x, parameters["axes"]))))
        case "reduce_prod":
            products = arrays.running_product(arrays.to_last(x, parameters["axes"]), -1, False)
            return arrays.each(lambda part: part[..., -1], products)
        case "cumprod":
            return arrays.running_product(x, parameters["axis"], parameters["reverse"])
        case "cummax" | "cummin":
            operation = FLOATS[name.removeprefix("cum")]
            return arrays.running(operation, x, parameters["axis"], parameters["reverse"])
    raise UnsupportedOperation(name)


def _discrete(equation: compat.Equation, operands: list[Any]) -> Range:
    name, operation = equation.primitive.name, _operation(equation)
    dtype = equation.outvars[0].aval.dtype
    if any(map(_is_float, operands)) or jnp.issubdtype(dtype, jnp.complexfloating):
        raise UnsupportedOperation(name)
    match name:
        case "and" | "or" | "reduce_and" | "reduce_or" if dtype == jnp.bool:
            return discrete.rising(operation, *operands)
        case "max" | "min" | "clamp" | "sign" | "reduce_max" | "reduce_min" | "cummax" | "cummin":
            return discrete.rising(operation, *operands)
        case "add" | "reduce_sum" | "cumsum":
            return discrete.summed(operation, *operands)
        case "sub":
            return discrete.at_corners(jnp.subtract, *operands)
        case "mul":
            return discrete.at_corners(jnp.multiply, *(_as_type(x, dtype) for x in operands))
        case "neg":
            return discrete.negate(*operands)
        case "abs":
            return discrete.absolute(*operands)
        case "div":
            return discrete.divide(operation, *operands)
        case "rem":
            return discrete.remainder(operation, *operands)
    if name in BITWISE or name in ("integer_pow", "square"):
        return discrete.if_constant(operation, *operands)
    raise UnsupportedOperation(f"{name} of integers")


def _move(equation: compat.Equation, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name == "scatter":
        data, indices = [operands[0], operands[2]], operands[1:2]
    else:
        count = MOVES[name] or len(operands)
        data, indices = operands[:count], operands[count:]

    def run(*arguments: Any, fill: float | None = None) -> list[Array]:
        if name == "scatter":
            arguments = arguments[0], arguments[2], arguments[1]
        if name == "gather" and fill is not None:
            changed = equation.replace(params=equation.params | {"fill_value": fill})
            return compat.bind(changed, *arguments)
        return compat.bind(equation, *arguments)

    if any(map(is_abstract, indices)):
        if MOVES[name] != 1:
            raise UnsupportedOperation(f"{name} at an index that depends on the policy")
        return [arrays.lookup(lambda *x, fill: run(*x, fill=fill)[0], data[0], indices)]
    values = [lift(value) for value in data]
    kind = type(values[0])
    # What a gather fills in beyond the array's end is a constant, with no slope and no error.
    parts = [
        run(*fields, *indices, fill=0 if field in ("slope", "error", "spread") else None)
        for field, *fields in zip(kind._fields, *values, strict=True)
    ]
    return [kind(*fields) for fields in zip(*parts, strict=True)]


def _order(equation: compat.Equation, operands: list[Any]) -> list[Any]:
    name, parameters, keys = equation.primitive.name, equation.params, operands[0]
    if name in ("argmax", "argmin"):
        if name == "argmin":
            keys = negate(keys) if _is_float(keys) else discrete.invert(keys)
        rows = arrays.to_last(keys, parameters["axes"])
        return [arrays.position_of_largest(rows, parameters["index_dtype"])]
    if not _is_float(keys) or parameters.get("num_keys", 1) != 1:
        raise UnsupportedOperation(f"{name} by integers or by several keys")
    axis = parameters["dimension" if name == "sort" else "axis"]
    rows = [arrays.to_last(operand, [axis]) for operand in operands]
    if name == "sort":
        results = arrays.sort(*rows)
    else:
        shape = rows[0].lo.shape
        places = jax.lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1)
        values, places = arrays.sort(negate(rows[0]), places)
        results = [
            arrays.each(lambda p: p[..., : parameters["k"]], x) for x in (negate(values), places)
        ]
    return [arrays.each(lambda part: jnp.moveaxis(part, -1, axis), x) for x in results]
