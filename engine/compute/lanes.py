"""Eight float64 values side by side, as one value in a kernel.

Hot kernels hold one observation in each lane, so that distances, exponentials and Cholesky factors all
vectorize across observations. An explicit vector type keeps sums in registers, where an auto-vectorized
loop over lanes would store each step. LLVM lowers it to what the processor has: one AVX-512 register, two of
AVX2, four of NEON. Lanes take `+ - * /` with each other and with floats.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from engine.types import Floats

LANES = 8
Lanes = Any
"""The annotation of a vector value, which exists only in compiled code."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSE = ("contract",)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def whole_vectors(count: int) -> int:
    """The least multiple of `LANES` that holds so many values."""
    return -(-count // LANES) * LANES


def aligned(*shape: int) -> Floats:
    """Zeros that start on a cache line. In numpy's own arrays, every vector can straddle two."""
    size = math.prod(shape)
    room = np.zeros(size + LANES)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + size].reshape(shape)


def scratch(vectors: int) -> Floats:
    """Zeroed room for so many vectors."""
    return aligned(vectors * LANES)


def _widen(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.Constant(ir.IntType(32), 0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * LANES)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, arguments)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _define_arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    pairs = [(_lanes, _lanes), (_lanes, types.float64), (types.float64, _lanes)]

    @type_callable(operation)
    def typer(context: Any) -> Any:
        return lambda left, right: _lanes if (left, right) in pairs else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*(_widen(builder, value) for value in values), flags=_FUSE)

    for pair in pairs:
        lower_builtin(operation, *pair)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, "i" + _name), _instruction)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """One float in every lane."""
    return _lanes(types.float64), lambda context, builder, signature, values: _widen(builder, values[0])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The eight floats of a contiguous array from a flat index on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *values), align=8)

    return _lanes(array, types.intp), lower


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write eight floats into a contiguous array from a flat index on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.intp, _lanes), lower


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], ir.IntType(32)(lane)) for lane in range(LANES)]
        while len(terms) > 1:
            terms = [builder.fadd(*pair) for pair in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return types.float64(_lanes), lower


@intrinsic
def at_most(typing: Any, value: Any, bound: Any) -> Any:
    """An integer with a bit set for each lane that is no greater than a float."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.fcmp_ordered("<=", values[0], _widen(builder, values[1]))
        return builder.zext(builder.bitcast(bits, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(_lanes, types.float64), lower


def _unary(name: str) -> Any:
    def typer(typing: Any, value: Any) -> Any:
        return _lanes(_lanes), lambda context, builder, signature, values: _call(builder, name, values[0])

    typer.__name__ = name
    return intrinsic(typer)


def _clamp(name: str, comparison: str) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bound = _widen(builder, values[1])
        return builder.select(builder.fcmp_ordered(comparison, values[0], bound), values[0], bound)

    def typer(typing: Any, value: Any, bound: Any) -> Any:
        return _lanes(_lanes, types.float64), lower

    typer.__name__ = name
    return intrinsic(typer)


sqrt = _unary("sqrt")
absolute = _unary("fabs")
minimum = _clamp("minimum", "<")
maximum = _clamp("maximum", ">")


@intrinsic
def decay(typing: Any, value: Any) -> Any:
    """exp(-x) for 0 <= x <= 700, to about 1e-15.

    -x = k log 2 + r with |r| <= log(2) / 2. Adding 1.5 * 2^52 rounds k into the low bits, from where a
    shift moves it into the exponent. exp(r) is its Taylor polynomial, with the even and odd terms summed
    apart to halve the chain of dependent steps.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def fused(a: Any, b: Any, c: Any) -> Any:
            return _call(builder, "fmuladd", a, b, c)

        magic = _constant(1.5 * 2**52)
        shifted = fused(values[0], _constant(-1 / math.log(2)), magic)
        k = builder.fsub(shifted, magic)
        r = fused(k, _constant(-math.log(2)), builder.fneg(values[0]))
        square = builder.fmul(r, r)
        even, odd = _constant(1 / math.factorial(12)), _constant(1 / math.factorial(11))
        for power in range(10, -1, -2):
            even = fused(even, square, _constant(1 / math.factorial(power)))
        for power in range(9, 0, -2):
            odd = fused(odd, square, _constant(1 / math.factorial(power)))
        exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), ir.Constant(_INTEGERS, [52] * LANES))
        bits = builder.add(builder.bitcast(fused(odd, r, even), _INTEGERS), exponent)
        return builder.bitcast(bits, _VECTOR)

    return _lanes(_lanes), lower


@intrinsic
def logarithm(typing: Any, value: Any) -> Any:
    """log(x) for finite x >= 1, to about 1e-15.

    x = 2^k f with f within a factor of sqrt(2) of 1, and log f = 2 atanh((f - 1) / (f + 1)) by its series.
    k becomes a float by way of the low bits of 2^52, since AVX2 cannot convert 64-bit integers.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def bits_of(vector: Any) -> Any:
            return builder.bitcast(vector, _INTEGERS)

        shift, magic = ir.Constant(_INTEGERS, [52] * LANES), _constant(2.0**52)
        bits = bits_of(values[0])
        k = builder.lshr(builder.sub(bits, bits_of(_constant(math.sqrt(0.5)))), shift)
        f = builder.bitcast(builder.sub(bits, builder.shl(k, shift)), _VECTOR)
        power = builder.fsub(builder.bitcast(builder.or_(k, bits_of(magic)), _VECTOR), magic)
        s = builder.fdiv(builder.fsub(f, _constant(1.0)), builder.fadd(f, _constant(1.0)))
        square, series = builder.fmul(s, s), _constant(2 / 17)
        for odd in range(15, 0, -2):
            series = _call(builder, "fmuladd", series, square, _constant(2 / odd))
        return _call(builder, "fmuladd", power, _constant(math.log(2)), builder.fmul(series, s))

    return _lanes(_lanes), lower
