"""Eight numbers handled as one. LLVM maps them to whatever vector units the processor has.

Our hottest loops are too short for the compiler to vectorise well by itself. Lanes take
`+`, `-`, `*` and `/`, with each other or with a number on the right.

This uses numba's internals. It pays: in `benchmarks/bench_internals.py`, a convolution over 40 lags is about
three times as fast as a plain loop with fast math.
"""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from mspm_uq.expressions.expression import Array
from mspm_uq.solvers.compiling.jit import inlined
from mspm_uq.solvers.compiling.views import check_bounds

WIDTH = 8
Lanes = Any
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_WHOLE = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


def aligned(*shape: int) -> Array:
    """An empty array whose lanes do not straddle cache lines, which is slow to store and read back."""
    raw = np.empty(math.prod(shape) + WIDTH)
    start = -raw.__array_interface__["data"][0] // raw.itemsize % WIDTH
    return raw[start : start - WIDTH].reshape(shape)


def aligned_zeros(*shape: int) -> Array:
    array = aligned(*shape)
    array.fill(0.0)
    return array


def aligned_copy(records: Array) -> Array:
    copy = aligned(records.nbytes // 8).view(records.dtype)
    copy[:] = records
    return copy


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, WIDTH), order))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    return _shuffle(builder, builder.insert_element(_VECTOR(ir.Undefined), value, _INDEX(0)), [0] * WIDTH)


def _address(context: Any, builder: Any, kind: Any, view: Any, index: Any) -> Any:
    """Of element `index` of a view of one axis, or of a constant array."""
    proxy = context.make_array(kind) if isinstance(kind, types.Array) else cgutils.create_struct_proxy(kind)
    array = proxy(context, builder, view)
    check_bounds(context, builder, index, index.type(WIDTH), builder.extract_value(array.shape, 0))
    return builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())


def _define(function: Any, instruction: str) -> None:
    class Template(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            if args[0] == _LANES:
                return signature(_LANES, _LANES, _LANES if args[1] == _LANES else types.float64)
            return None

    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return getattr(builder, instruction)(args[0], _spread(builder, args[1]), flags=["contract"])

    infer_global(function)(Template)
    lower_builtin(function, _LanesType, types.Any)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def splat(_: Any, value: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, sig, args: _spread(builder, args[0])


@intrinsic
def load(_: Any, view: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, view, *args), align=8)

    return _LANES(view, types.intp), generate


@intrinsic
def store(_: Any, view: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, view, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(view, types.intp, _LANES), generate


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    return types.float64(_LANES, types.intp), lambda context, builder, sig, args: builder.extract_element(
        *args
    )


@intrinsic
def total(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        vector = args[0]
        for distance in (4, 2, 1):
            vector = builder.fadd(vector, _shuffle(builder, vector, [i ^ distance for i in range(WIDTH)]))
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_LANES), generate


@intrinsic
def all_between(_: Any, value: Any, low: Any, high: Any) -> Any:
    """False if any lane is NaN."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        above = builder.fcmp_ordered(">=", args[0], _spread(builder, args[1]))
        below = builder.fcmp_ordered("<=", args[0], _spread(builder, args[2]))
        mask = builder.bitcast(builder.and_(above, below), ir.IntType(WIDTH))
        return builder.icmp_unsigned("==", mask, mask.type(2**WIDTH - 1))

    return types.boolean(_LANES, types.float64, types.float64), generate


@intrinsic(prefer_literal=True)
def shifted(_: Any, value: Any, distance: Any) -> Any:
    """Each lane moved up by a literal distance, with zeros coming in."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        order = [i - distance.literal_value if i >= distance.literal_value else WIDTH for i in range(WIDTH)]
        return builder.shuffle_vector(args[0], _VECTOR([0.0] * WIDTH), ir.VectorType(_INDEX, WIDTH)(order))

    return _LANES(_LANES, distance), generate


@intrinsic(prefer_literal=True)
def swapped(_: Any, value: Any, distance: Any) -> Any:
    """Each lane exchanged with its partner, 1, 2 or 4 away."""
    return _LANES(_LANES, distance), lambda context, builder, sig, args: _shuffle(
        builder, args[0], [i ^ distance.literal_value for i in range(WIDTH)]
    )


@intrinsic
def where_positive(_: Any, test: Any, value: Any) -> Any:
    """`value` in the lanes where `test` is positive, and 0 elsewhere."""

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        zero = _VECTOR([0.0] * WIDTH)
        return builder.select(builder.fcmp_ordered(">", args[0], zero), args[1], zero)

    return _LANES(_LANES, _LANES), generate


@intrinsic
def least(_: Any, first: Any, second: Any) -> Any:
    return _LANES(_LANES, _LANES), lambda context, builder, sig, args: builder.select(
        builder.fcmp_ordered("<", *args), *args
    )


@intrinsic(prefer_literal=True)
def count_up_to(_: Any, value: Any, limit: Any, lanes: Any) -> Any:
    """How many of the first `lanes`, a literal 4 or 8, are at most `limit`.

    They are counted in fours. Without AVX-512, a mask of eight takes a long chain of packing instructions.
    """

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        both = (args[0], _spread(builder, args[1]))
        count = ir.IntType(64)(0)
        for start in range(0, lanes.literal_value, 4):
            order = ir.VectorType(_INDEX, 4)(list(range(start, start + 4)))
            mask = builder.fcmp_ordered(
                "<=", *(builder.shuffle_vector(value, value, order) for value in both)
            )
            bits = builder.zext(builder.bitcast(mask, ir.IntType(4)), count.type)
            count = builder.add(count, builder.ctpop(bits))
        return count

    return types.int64(_LANES, _LANES if limit == _LANES else types.float64, lanes), generate


@intrinsic
def _shift_to_exponent(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.bitcast(builder.shl(builder.bitcast(args[0], _WHOLE), _WHOLE([52] * WIDTH)), _VECTOR)

    return _LANES(_LANES), generate


_ROUNDER = 1.5 * 2**52 + 1023
"""Adding it rounds to a whole number, and leaves that number's biased exponent in the lowest bits."""
_C2, _C3, _C4, _C5, _C6, _C7, _C8, _C9, _C10, _C11, _C12, _C13 = (1 / math.factorial(n) for n in range(2, 14))


@inlined
def exp_minus(x: Lanes, offset: float) -> Lanes:
    """exp(x) - offset, for |x| <= 700. With an offset of 1 it is as accurate as expm1."""
    rounded = x * 1.4426950408889634 + _ROUNDER
    twos = rounded - _ROUNDER
    r = x - twos * 0.6931471803691238 - twos * 1.9082149292705877e-10
    r2 = r * r
    r4 = r2 * r2
    low = (r * _C3 + _C2) + r2 * (r * _C5 + _C4)
    middle = (r * _C7 + _C6) + r2 * (r * _C9 + _C8)
    high = (r * _C11 + _C10) + r2 * (r * _C13 + _C12)
    scale = _shift_to_exponent(rounded)
    return scale * (r + r2 * (low + r4 * (middle + r4 * high))) + (scale - offset)
