"""Dual numbers for compiled code: exact derivatives from a kernel that is written for plain numbers.

A dual is one SIMD vector. Lane 0 holds the value and the other lanes its derivatives in `DIRECTIONS` directions;
arithmetic applies the chain rule to all of them at once. More directions are taken in blocks, by running the kernel
once for each. In Python an array of duals is a float array with a last axis of `LANES`.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

LANES = 16
DIRECTIONS = LANES - 1

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_FUSE = ("contract",)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """Allocate floats at the start of a cache line, where vectors load and store fastest."""
    size = math.prod(shape)
    raw = np.empty(size + 8)
    start = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[start : start + size].reshape(shape)


def pack(values: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """Return duals, (blocks, ..., LANES), from values, (...), and derivatives, (..., directions)."""
    blocks = max(1, -(-tangents.shape[-1] // DIRECTIONS))
    packed = aligned_empty((blocks, *values.shape, LANES))
    packed[-1] = 0.0
    packed[..., 0] = values
    for block in range(blocks):
        part = tangents[..., block * DIRECTIONS : (block + 1) * DIRECTIONS]
        packed[block, ..., 1 : 1 + part.shape[-1]] = part
    return packed


def tangent_lanes(directions: int) -> np.ndarray:
    """Return where each derivative lies among the lanes of all blocks, laid end to end."""
    index = np.arange(directions)
    return index + index // DIRECTIONS + 1


def value(number: Any) -> float:
    """Return the value of a dual without its derivatives; a float is its own value."""
    return number


class _Dual(types.Type):
    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == types.float64 else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if other == types.float64 else None


_DUAL = _Dual("dual")


@register_model(_Dual)
class _DualModel(models.PrimitiveModel):
    def __init__(self, manager: Any, frontend_type: Any) -> None:
        super().__init__(manager, frontend_type, _VECTOR)


def _as_duals(_typing: Any, lanes: Any) -> Any:
    """View a contiguous float array, (..., LANES), as duals, (...). The caller keeps the floats alive."""
    result = types.Array(_DUAL, lanes.ndim - 1, "C", aligned=False)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(lanes)(context, builder, arguments[0])
        view = context.make_array(result)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=context.get_constant(types.intp, 8 * LANES),
            meminfo=None,
        )
        return view._getvalue()

    return result(lanes), build


as_duals: Any = intrinsic(_as_duals)


def _head(builder: Any, dual: Any) -> Any:
    return builder.extract_element(dual, _INDEX(0))


def _with_head(builder: Any, dual: Any, number: Any) -> Any:
    return builder.insert_element(dual, number, _INDEX(0))


def _constant(builder: Any, number: Any) -> Any:
    return _with_head(builder, _VECTOR(None), number)


def _scale(builder: Any, dual: Any, number: Any) -> Any:
    lone = _constant(builder, number)
    return builder.fmul(dual, builder.shuffle_vector(lone, lone, ir.VectorType(_INDEX, LANES)(None)), flags=_FUSE)


def _multiply(builder: Any, left: Any, right: Any) -> Any:
    cross = _scale(builder, _with_head(builder, right, _DOUBLE(0)), _head(builder, left))
    return builder.fadd(_scale(builder, left, _head(builder, right)), cross, flags=_FUSE)


def _reciprocal(builder: Any, dual: Any) -> Any:
    inverse = builder.fdiv(_DOUBLE(1), _head(builder, dual))
    return _with_head(builder, _scale(builder, dual, builder.fneg(builder.fmul(inverse, inverse))), inverse)


def _logarithm(builder: Any, dual: Any) -> Any:
    head = _head(builder, dual)
    logarithm = builder.call(builder.module.declare_intrinsic("llvm.log", [_DOUBLE]), [head])
    return _with_head(builder, _scale(builder, dual, builder.fdiv(_DOUBLE(1), head)), logarithm)


def _define(functions: tuple[Any, ...], operands: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    """Teach numba the type and the machine code of `functions` on exactly these operand types."""

    def unary(only: Any) -> Any:
        return result if (only,) == operands else None

    def binary(left: Any, right: Any) -> Any:
        return result if (left, right) == operands else None

    for function in functions:
        type_callable(function)(lambda context: unary if len(operands) == 1 else binary)
        lower_builtin(function, *operands)(lambda context, builder, signature, values: emit(builder, *values))


_FLOAT = types.float64
_ADD, _SUBTRACT = (operator.add, operator.iadd), (operator.sub, operator.isub)
_MULTIPLY, _DIVIDE = (operator.mul, operator.imul), (operator.truediv,)

lower_cast(_FLOAT, _DUAL)(lambda context, builder, source, target, number: _constant(builder, number))
_define(_ADD, (_DUAL, _DUAL), _DUAL, lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_define(_ADD, (_DUAL, _FLOAT), _DUAL, lambda b, x, y: _with_head(b, x, b.fadd(_head(b, x), y)))
_define(_ADD, (_FLOAT, _DUAL), _DUAL, lambda b, x, y: _with_head(b, y, b.fadd(x, _head(b, y))))
_define(_SUBTRACT, (_DUAL, _DUAL), _DUAL, lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_define(_SUBTRACT, (_DUAL, _FLOAT), _DUAL, lambda b, x, y: _with_head(b, x, b.fsub(_head(b, x), y)))
_define(_SUBTRACT, (_FLOAT, _DUAL), _DUAL, lambda b, x, y: b.fsub(_constant(b, x), y))
_define(_MULTIPLY, (_DUAL, _DUAL), _DUAL, _multiply)
_define(_MULTIPLY, (_DUAL, _FLOAT), _DUAL, _scale)
_define(_MULTIPLY, (_FLOAT, _DUAL), _DUAL, lambda b, x, y: _scale(b, y, x))
_define(_DIVIDE, (_FLOAT, _DUAL), _DUAL, lambda b, x, y: _scale(b, _reciprocal(b, y), x))
_define((math.log,), (_DUAL,), _DUAL, _logarithm)
_define((value,), (_DUAL,), _FLOAT, _head)
_define((value,), (_FLOAT,), _FLOAT, lambda b, x: x)
