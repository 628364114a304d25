"""Which rule lowers each JAX primitive."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from jaxrb._problem.simulator import compat
from jaxrb._proofs import codes
from jaxrb._proofs.lowering import functions, indexing, matrices, reductions
from jaxrb._proofs.lowering.builder import Arithmetic, GraphBuilder, each, each_row
from jaxrb._proofs.lowering.floats import Floats
from jaxrb._proofs.lowering.integers import Integers
from jaxrb._proofs.lowering.parameters import IDENTITIES, PRODUCTS, objection
from jaxrb._proofs.refusals import Unsupported

# From the references of an equation's operands to those of its result, or a list for several.
LoweringRule = Callable[..., np.ndarray | list[np.ndarray]]
partial = functools.partial
_TOTAL_ORDER = codes.ORDERS_NAN + codes.ORDERS_ZEROS

# Each takes the scalars of its operands' type first.
ANY_TYPE: dict[str, Callable[..., int]] = {
    "add": lambda s, x, y: s.add(x, y),
    "add_any": lambda s, x, y: s.add(x, y),
    "sub": lambda s, x, y: s.subtract(x, y),
    "mul": lambda s, x, y: s.multiply(x, y),
    "div": lambda s, x, y: s.divide(x, y),
    "fmuladd": lambda s, x, y, z: s.add(s.multiply(x, y), z),
    "polynomial": functions.polynomial,
    "neg": lambda s, x: s.negate(x),
    "abs": lambda s, x: s.absolute(x),
    "square": lambda s, x: s.multiply(x, x),
    "max": lambda s, x, y: s.maximum(x, y),
    "min": lambda s, x, y: s.minimum(x, y),
    "clamp": lambda s, low, x, high: s.clamp(low, x, high),
    "lt": lambda s, x, y: s.less(x, y),
    "gt": lambda s, x, y: s.less(y, x),
    "le": lambda s, x, y: s.less(x, y, codes.OR_EQUAL),
    "ge": lambda s, x, y: s.less(y, x, codes.OR_EQUAL),
    "lt_to": lambda s, x, y: s.less(x, y, _TOTAL_ORDER * isinstance(s, Floats)),
    "le_to": lambda s, x, y: s.less(x, y, _TOTAL_ORDER * isinstance(s, Floats) + codes.OR_EQUAL),
    "eq": lambda s, x, y, **options: s.equal(x, y, **options),
    "ne": lambda s, x, y, **options: s.invert(s.equal(x, y, **options)),
}
FLOATS: dict[str, Callable[..., int]] = {
    **{name: partial(functions.smooth, kind) for name, kind in functions.KINDS.items()},
    **{"exp2": functions.exp2, "log2": functions.log2, "rsqrt": functions.rsqrt},
    **{"pow": functions.power, "atan2": functions.angle, "sign": functions.sign},
    "log": lambda s, x: s.logarithm(codes.LOG, x),
    "log1p": lambda s, x: s.logarithm(codes.LOG1P, x),
    "sqrt": lambda s, x: s.root(x),
    "one_minus_square": lambda s, x: s.blurred(s.subtract(s.graph.one, s.square(x)), 2),
    "floor": lambda s, x: s.step(codes.FLOOR, x),
    "ceil": lambda s, x: s.step(codes.CEILING, x),
    "round": lambda s, x: s.step(codes.NEAREST, x),
    "is_finite": lambda s, x: s.less(
        s.absolute(x), s.graph.number(s.exact.largest), codes.OR_EQUAL
    ),
}
BITWISE = {
    **{"and": codes.AND, "or": codes.OR, "xor": codes.XOR, "shift_left": codes.SHIFT_LEFT},
    **{
        "shift_right_logical": codes.SHIFT_RIGHT,
        "shift_right_arithmetic": codes.SHIFT_RIGHT_SIGNED,
    },
}
INDEXED = {
    "gather": indexing.gather,
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "scatter": indexing.scatter,
    "scatter-add": indexing.scatter,
}


def rule_for(builder: GraphBuilder, equation: compat.Equation) -> LoweringRule:
    name = equation.primitive.name
    if reason := objection(equation):
        raise Unsupported(reason)
    if name in IDENTITIES:
        return lambda *arrays: list(arrays)
    if name in INDEXED:
        return INDEXED[name](builder, equation)
    rule = _move(builder, equation) or _elementwise(builder, equation) or _across(builder, equation)
    if name not in PRODUCTS and name != "pow":
        return rule
    # These may have operands of other types than their result.
    new = equation.outvars[0].aval.dtype
    conversions = [partial(builder.convert, atom.aval.dtype, new) for atom in equation.invars]
    if all(atom.aval.dtype == new for atom in equation.invars):
        return rule
    return lambda *arrays: rule(*map(each, conversions, arrays))


def _move(builder: GraphBuilder, equation: compat.Equation) -> LoweringRule | None:
    options, shape = equation.params, equation.outvars[0].aval.shape
    match equation.primitive.name:
        case "broadcast_in_dim":
            axes = options["broadcast_dimensions"]
            new_axes = tuple(axis for axis in range(len(shape)) if axis not in axes)
            return lambda x: np.broadcast_to(
                np.expand_dims(x.transpose(np.argsort(axes)), new_axes), shape
            )
        case "reshape" if options["dimensions"] is not None:
            return lambda x: x.transpose(options["dimensions"]).reshape(shape)
        case "reshape" | "squeeze":
            return lambda x: x.reshape(shape)
        case "transpose":
            return lambda x: x.transpose(options["permutation"])
        case "rev":
            return lambda x: np.asarray(np.flip(x, options["dimensions"]))
        case "slice":
            strides = options["strides"] or [1] * len(shape)
            part = (*map(slice, options["start_indices"], options["limit_indices"], strides), ...)
            return lambda x: x[part]
        case "tile":
            return lambda x: np.tile(x, options["reps"])
        case "split":
            return lambda x: np.split(x, np.cumsum(options["sizes"])[:-1], options["axis"])
        case "unstack":
            return lambda x: list(map(np.asarray, np.moveaxis(x, options["axis"], 0)))
        case "stack":
            return lambda *parts: np.stack(parts, options["axis"])
        case "concatenate":
            return lambda *parts: np.concatenate(parts, options["dimension"])
        case "pad":
            return lambda x, filler: indexing.pad(x, filler, options["padding_config"])
        case "iota":
            counting = np.indices(shape)[options["dimension"]].astype(options["dtype"])
            return lambda: builder.known(counting)
    return None


def _elementwise(builder: GraphBuilder, equation: compat.Equation) -> LoweringRule | None:
    name, operands = equation.primitive.name, equation.invars
    old, new = operands[-1].aval.dtype, equation.outvars[0].aval.dtype
    scalars = builder.of(new if name in (*PRODUCTS, "pow", "convert_element_type") else old)
    function: Callable[..., int] | None
    if name in ("eq", "ne") and operands[0] is operands[1]:
        function = partial(ANY_TYPE[name], scalars, is_one_value=True)
    elif name in ANY_TYPE:
        function = partial(ANY_TYPE[name], scalars)
    elif name == "convert_element_type":
        function = partial(builder.convert, old, new)
    elif name == "select_n" and operands[0].aval.dtype == bool and len(operands) == 3:
        return partial(each, lambda flag, no, yes: scalars.select(flag, yes, no))
    elif name == "select_n":
        return partial(each, lambda number, *cases: scalars.pick(number, cases))
    elif isinstance(scalars, Floats):
        function = _of_floats(builder, scalars, equation)
    else:
        function = _of_integers(scalars, equation)
    return None if function is None else partial(each, function)


def _of_floats(
    builder: GraphBuilder, floats: Floats, equation: compat.Equation
) -> Callable[..., int] | None:
    match name := equation.primitive.name:
        case "round" if equation.params["rounding_method"].name == "TO_NEAREST_EVEN":
            return partial(functions.round_to_even, floats, builder.doubles)
        case "integer_pow":
            return partial(functions.integer_power, floats, exponent=equation.params["y"])
        case "rem":
            return partial(functions.remainder, floats, builder.doubles)
    return partial(FLOATS[name], floats) if name in FLOATS else None


def _of_integers(integers: Integers, equation: compat.Equation) -> Callable[..., int] | None:
    match name := equation.primitive.name:
        case "integer_pow":
            return partial(integers.power, exponent=equation.params["y"])
        case "rem":
            return integers.remainder
        case "sign":
            return integers.sign
        case "not":
            return integers.invert if integers.is_bool else integers.complement
    return partial(integers.bitwise, BITWISE[name]) if name in BITWISE else None


def _across(builder: GraphBuilder, equation: compat.Equation) -> LoweringRule:
    name, options = equation.primitive.name, equation.params
    dtype = (equation.outvars if name in PRODUCTS else equation.invars)[0].aval.dtype
    scalars = builder.of(dtype)
    if name.startswith("cum"):
        running = _running(builder, scalars, name)
        axis = options["axis"]
        order = -1 if options["reverse"] else 1
        return lambda x: np.moveaxis(
            each_row(lambda row: running(row[::order])[::order], [axis], x), -1, axis
        )
    match name:
        case "reduce_sum":
            return partial(each_row, scalars.total, options["axes"])
        case "reduce_prod":
            return partial(each_row, scalars.product, options["axes"])
        case "reduce_or" | "reduce_and" if dtype != np.bool_:
            pass
        case "reduce_max" | "reduce_or" | "reduce_min" | "reduce_and":
            is_maximum = name in ("reduce_max", "reduce_or")
            extremum = partial(reductions.reduce_extremum, scalars, is_maximum)
            return partial(each_row, extremum, options["axes"])
        case "argmax" | "argmin":
            position = partial(reductions.position_of_extremum, builder, scalars, name == "argmax")
            return partial(each_row, position, options["axes"])
        case "sort" | "top_k":
            return _ordering(builder, equation)
        case "dot_general":
            return lambda x, y: reductions.dot(scalars, x, y, options["dimension_numbers"])
        case "conv_general_dilated":
            return lambda x, kernel: reductions.convolve(scalars, x, kernel, options)
        case "triangular_solve" if isinstance(scalars, Floats):
            return partial(
                matrices.each_matrix, partial(matrices.solve_triangular, scalars, options)
            )
        case "cholesky" if isinstance(scalars, Floats):
            return partial(matrices.each_matrix, partial(matrices.cholesky, scalars))
        case "lu" if isinstance(scalars, Floats):
            return partial(matrices.each_matrix, partial(matrices.lower_upper, builder, scalars))
    raise Unsupported(f"{name} of {equation.invars[0].aval.dtype}")


def _running(
    builder: GraphBuilder, scalars: Arithmetic, name: str
) -> Callable[[list[int]], list[int]]:
    if name == "cumsum":
        return partial(reductions.running_sums, builder, scalars)
    if name == "cumprod" and isinstance(scalars, Floats):
        return scalars.running_products
    step = scalars.multiply if name == "cumprod" else reductions.extremum(scalars, name == "cummax")
    return lambda row: list(itertools.accumulate(row, step))


def _ordering(builder: GraphBuilder, equation: compat.Equation) -> LoweringRule:
    options, is_top = equation.params, equation.primitive.name == "top_k"
    axis, count = (options["axis"], options["k"]) if is_top else (options["dimension"], None)
    types = [builder.of(variable.aval.dtype) for variable in equation.outvars]
    sort = partial(reductions.sort, builder, types, is_top, options.get("is_stable", True))

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        # Following the places takes several times the work, so it is left out if nobody asks.
        if is_top and not compat.is_unused(equation.outvars[1]):
            arrays = *arrays, builder.known(np.indices(arrays[0].shape, np.int32)[axis])
        rows = each_row(sort, [axis], *arrays)[..., :count]
        results = [np.moveaxis(rows[..., number, :], -1, axis) for number in range(len(arrays))]
        return results * 2 if len(results) < len(types) else results

    return run
