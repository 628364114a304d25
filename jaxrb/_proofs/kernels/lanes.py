"""A Numba type for one float in each lane, so that scalar formulas become vector instructions.

LLVM splits the vectors to suit the processor. Left to its loop vectoriser, each of these short
loops would first check for overlapping arrays, and take several times as long to compile.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from jaxrb._proofs.codes import LANES

# For annotations only. In a kernel they are vectors in registers, with the operators of arrays.
Lanes: TypeAlias = Float[np.ndarray, " lanes"]
Mask: TypeAlias = Bool[np.ndarray, " lanes"]
_Emitter: TypeAlias = Callable[..., ir.Value]
# Callers leave out the first argument, which a type checker cannot know.
_intrinsic: Callable[..., Callable[..., Lanes]] = intrinsic

_VECTOR, _BITS = ir.VectorType(ir.DoubleType(), LANES), ir.VectorType(ir.IntType(1), LANES)


class _LanesType(types.Type):
    pass


class _MaskType(types.Type):
    pass


_lanes, _mask = _LanesType("Lanes"), _MaskType("Mask")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _BITS))


def _vector(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, kind: types.Type
) -> ir.Value:
    if kind == _lanes:
        return value
    number, zero = context.cast(builder, value, kind, types.float64), ir.IntType(32)(0)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, zero)
    return builder.shuffle_vector(first, first, ir.VectorType(zero.type, LANES)(None))


def _define(
    function: Callable[..., object], kinds: str, result: types.Type, emit: _Emitter
) -> None:
    """`kinds` has an f for each operand that is a float or lanes of them, and an m for a mask."""
    is_operator = function.__module__ in ("_operator", "builtins")

    def accept(*given: types.Type) -> types.Type | None:
        fits = all(
            x == _mask if kind == "m" else x == _lanes or isinstance(x, types.Number)
            for kind, x in zip(kinds, given, strict=True)
        )
        return result if fits and not (is_operator and {_lanes, _mask}.isdisjoint(given)) else None

    typers: list[Callable[..., object]]
    typers = [lambda a: accept(a), lambda a, b: accept(a, b), lambda a, b, c: accept(a, b, c)]
    type_callable(function)(lambda context: typers[len(kinds) - 1])

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        pairs = zip(values, signature.args, strict=True)
        return emit(
            builder, *(x if t == _mask else _vector(context, builder, x, t) for x, t in pairs)
        )

    options = ([_MaskType] if kind == "m" else [_LanesType, types.Number] for kind in kinds)
    for signature in itertools.product(*options):
        if not is_operator or set(signature) != {types.Number}:
            lower_builtin(function, *signature)(lower)


def _new(name: str, kinds: str, emit: _Emitter, result: types.Type = _lanes) -> Callable[..., Any]:
    def function(*operands: object) -> None:
        raise TypeError(f"{name} only exists inside kernels")

    function.__name__ = function.__qualname__ = name
    _define(function, kinds, result, emit)
    return function


def _llvm(name: str) -> _Emitter:
    def emit(builder: ir.IRBuilder, *operands: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(operands))
        declared = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(declared, operands)

    return emit


def _comparison(symbol: str) -> _Emitter:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _if_any(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return builder.icmp_unsigned(
        "!=", builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(LANES)(0)
    )


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _spelling in (_name, "i" + _name):
        _define(getattr(operator, _spelling), "ff", _lanes, getattr(ir.IRBuilder, _method))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define(getattr(operator, _name), "ff", _mask, _comparison(_symbol))
_define(operator.and_, "mm", _mask, ir.IRBuilder.and_)
_define(operator.or_, "mm", _mask, ir.IRBuilder.or_)
_define(operator.invert, "m", _mask, lambda builder, a: builder.xor(a, _BITS([1] * LANES)))
_define(operator.neg, "f", _lanes, ir.IRBuilder.fneg)
_define(abs, "f", _lanes, _llvm("fabs"))

broadcast = _new("broadcast", "f", lambda builder, a: a)
where = _new("where", "mff", ir.IRBuilder.select)
any_lane = _new("any_lane", "m", _if_any, types.boolean)
first_lane = _new(
    "first_lane", "f", lambda to, a: to.extract_element(a, ir.IntType(32)(0)), types.float64
)
multiply_add = _new("multiply_add", "fff", _llvm("fmuladd"))
sqrt, floor, ceil, trunc = (_new(n, "f", _llvm(n)) for n in ("sqrt", "floor", "ceil", "trunc"))
# If either operand is NaN, these give the second.
larger = _new("larger", "ff", lambda to, a, b: to.select(to.fcmp_ordered(">", a, b), a, b))
smaller = _new("smaller", "ff", lambda to, a, b: to.select(to.fcmp_ordered("<", a, b), a, b))


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
) -> ir.Value:
    # Lanes are often spilled, and one that straddles two pages of the stack is very slow.
    # llvmlite only writes the alignment out beside another attribute.
    builder.function.attributes.add("nounwind")
    builder.function.attributes.alignstack = 64
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row], source_etype=_VECTOR)


@_intrinsic
def load(_: object, array: types.Array, row: types.Integer) -> tuple[Signature, _Emitter]:
    """A row of a contiguous (rows, LANES) array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, values), align=8, typ=_VECTOR)

    return _lanes(array, row), emit


@_intrinsic
def store(
    _: object, array: types.Array, row: types.Integer, value: types.Type
) -> tuple[Signature, _Emitter]:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        vector = _vector(context, builder, values[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(array, row, value), emit
