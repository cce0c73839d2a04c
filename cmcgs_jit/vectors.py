"""Vectors of `LANES` numbers for kernels, and every LLVM intrinsic that they use.

A vector holds float32, int32 or truth values, and takes Python's operators, also with a scalar on
either side. LLVM lowers it to the registers of any CPU. Loads and stores check no bounds.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from cmcgs_jit.target import AVX2, AVX512, LANES, VNNI

Vector = Any  # exists only inside a kernel


class _Vector(types.Type):
    def __init__(self, dtype: Any, element: Any) -> None:
        self.dtype, self.llvm = dtype, ir.VectorType(element, LANES)
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.llvm)


_I8, _I16, _I32 = map(ir.IntType, (8, 16, 32))
_FLOATS = _Vector(types.float32, ir.FloatType())
_INTS = _Vector(types.int32, _I32)
_MASK = _Vector(types.boolean, ir.IntType(1))


def _define(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> tuple[Any, Any]:
    """What `@intrinsic` wants, for `emit(builder, *values)`."""
    return result(*arguments), lambda _, builder, __, values: emit(builder, *values)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _pick(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(lanes))(lanes))


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: _Vector) -> Any:
    """A scalar in every lane. A vector stays as it is."""
    if given == kind:
        return value
    scalar = context.cast(builder, value, given, kind.dtype)
    single = builder.insert_element(kind.llvm(ir.Undefined), scalar, _I32(0))
    return _pick(builder, single, single, [0] * LANES)


def _operator(function: Any, floats: Any, ints: Any, result: _Vector | None = None) -> None:
    def vector_among(*kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, _Vector)), None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, pairs = vector_among(*signature.args), zip(values, signature.args, strict=True)
        operands = [_spread(context, builder, value, given, kind) for value, given in pairs]
        return (floats if kind == _FLOATS else ints)(builder, *operands)

    type_callable(function)(
        lambda _: lambda a, b: vector_among(a, b) and (result or vector_among(a, b))
    )
    for pair in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
        lower_builtin(function, *pair)(lower)


def _fusing(emit: Any) -> Any:
    """A product and a sum may become one instruction. Nothing is reordered."""
    return partial(emit, flags=["contract"])


_B = ir.IRBuilder
_operator(operator.add, _fusing(_B.fadd), _B.add)
_operator(operator.iadd, _fusing(_B.fadd), _B.add)
_operator(operator.sub, _fusing(_B.fsub), _B.sub)
_operator(operator.mul, _fusing(_B.fmul), _B.mul)
_operator(operator.truediv, _B.fdiv, None)
_operator(operator.lshift, None, _B.shl)
_operator(operator.rshift, None, _B.ashr)
_operator(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), None, _MASK)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Floats for a float, and ints for an int."""
    kind = _FLOATS if isinstance(value, types.Float) else _INTS
    return kind(value), lambda context, b, _, values: _spread(context, b, values[0], value, kind)


def _address(context: Any, builder: Any, signature: Any, values: Any, of_type: Any) -> Any:
    kind, index = signature.args[:2]
    array, places = context.make_array(kind)(context, builder, values[0]), values[1]
    given = zip(cgutils.unpack_tuple(builder, places), index, strict=True)
    indices = [context.cast(builder, value, of, types.intp) for value, of in given]
    item = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(item, of_type.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The floats that begin at `array[index]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, _FLOATS.llvm), align=4)

    return _FLOATS(array, index), emit


@intrinsic
def broadcast(_: Any, array: Any, index: Any) -> Any:
    """The float that begins at `array[index]`, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_address(context, builder, signature, values, ir.FloatType()))
        return _spread(context, builder, value, types.float32, _FLOATS)

    return _FLOATS(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Into an array of bytes, each int leaves its lowest one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = values[2]
        if array.dtype == types.uint8:
            value = builder.trunc(value, ir.VectorType(_I8, LANES))
        builder.store(value, _address(context, builder, signature, values, value.type), align=1)

    return types.void(array, index, vector), emit


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return _define(chosen, (mask, chosen, otherwise), _B.select)


@intrinsic
def reinterpret(_: Any, x: Any) -> Any:
    """The bits of floats as ints, or the reverse."""
    other = _INTS if x == _FLOATS else _FLOATS
    return _define(other, (x,), lambda builder, value: builder.bitcast(value, other.llvm))


@intrinsic
def bits(_: Any, x: Any) -> Any:
    """Of a float32 or float64 scalar, as a signed integer."""
    whole = types.Integer.from_bitwidth(x.bitwidth)
    return _define(whole, (x,), lambda b, value: b.bitcast(value, ir.IntType(x.bitwidth)))


@intrinsic
def to_floats(_: Any, x: Any) -> Any:
    return _define(_FLOATS, (x,), lambda builder, value: builder.sitofp(value, _FLOATS.llvm))


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    name = f"llvm.sqrt.v{LANES}f32"
    return _define(x, (x,), lambda builder, value: _call(builder, name, value.type, value))


@intrinsic
def first_lane(_: Any, x: Any) -> Any:
    return _define(x.dtype, (x,), lambda builder, value: builder.extract_element(value, _I32(0)))


@intrinsic
def swapped(_: Any, x: Any, distance: Any) -> Any:
    """Lane i takes lane i XOR `distance`, which is a literal."""
    if not isinstance(distance, types.IntegerLiteral):
        return None
    lanes = [(lane ^ distance.literal_value) % LANES for lane in range(LANES)]
    return _define(x, (x, distance), lambda builder, value, _: _pick(builder, value, value, lanes))


@intrinsic
def true_lanes(_: Any, mask: Any) -> Any:
    """An integer with a bit for each lane."""

    def emit(builder: Any, value: Any) -> Any:
        return builder.zext(builder.bitcast(value, ir.IntType(LANES)), ir.IntType(64))

    return _define(types.int64, (mask,), emit)


@intrinsic
def dot_bytes(_: Any, total: Any, x: Any, w: Any, y: Any, v: Any) -> Any:
    """`total` + x·w + y·v. Each lane holds four bytes: unsigned in x and y, signed in w and v.

    The products of bytes 0 and 1 of both pairs must add up to an int16, and so must those of
    bytes 2 and 3. Without VNNI, that saves a quarter of the multiplications.
    """
    return _define(_INTS, (total, x, w, y, v), _dot_x86 if AVX2 else _dot_anywhere)


def _dot_x86(builder: Any, *vectors: Any) -> Any:
    lanes, width = LANES // 2, 32 * LANES // 2
    octets, shorts = ir.VectorType(_I8, 4 * lanes), ir.VectorType(_I16, 2 * lanes)
    byte_pairs, short_pairs = (
        ("llvm.x86.avx512.pmaddubs.w.512", "llvm.x86.avx512.pmaddw.d.512")
        if AVX512
        else ("llvm.x86.avx2.pmadd.ub.sw", "llvm.x86.avx2.pmadd.wd")
    )

    def register(start: int) -> Any:
        total, *parts = (_pick(builder, x, x, [*range(start, start + lanes)]) for x in vectors)
        if VNNI:
            for pair in (parts[:2], parts[2:]):
                total = _call(
                    builder, f"llvm.x86.avx512.vpdpbusd.{width}", total.type, total, *pair
                )
            return total
        x, w, y, v = (builder.bitcast(part, octets) for part in parts)
        both = builder.add(*(_call(builder, byte_pairs, shorts, *p) for p in ((x, w), (y, v))))
        return builder.add(total, _call(builder, short_pairs, total.type, both, shorts(1)))

    return _pick(builder, register(0), register(lanes), [*range(LANES)])


def _dot_anywhere(builder: Any, total: Any, *parts: Any) -> Any:
    for x, w in (parts[:2], parts[2:]):
        for byte in range(4):
            up, down = _INTS.llvm(24 - 8 * byte), _INTS.llvm(24)
            unsigned, signed = builder.shl(x, up), builder.shl(w, up)
            product = builder.mul(builder.lshr(unsigned, down), builder.ashr(signed, down))
            total = builder.add(total, product)
    return total
