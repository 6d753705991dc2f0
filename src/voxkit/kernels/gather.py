"""Reading and writing an array at sixteen indices, inside a kernel. Arrays are indexed and checked as in `lanes`."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from voxkit.kernels.lane_type import INTS, MASK, WIDTH, call_llvm
from voxkit.kernels.lanes import check_bounds, has_feature, lanes_of, narrow, shuffle, widen

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_ALL = MASK.vector([1] * WIDTH)


def _starts(context: Any, builder: Any, sig: Any, args: Any, bits: int, offsets: Any = None) -> list[Any]:
    """Pointers to `offsets` in the array `args[0]`. From each, `bits` are about to be used at the indices `args[1]`."""
    array, offsets = context.make_array(sig.args[0])(context, builder, args[0]), offsets or [_I64(0)]
    if context.enable_boundscheck:
        ends = (call_llvm(builder, f"llvm.vector.reduce.{end}.v16i32", _I32, args[1]) for end in ("smin", "smax"))
        first, last = (builder.sext(end, _I64) for end in ends)
        count = bits // sig.args[0].dtype.bitwidth
        for offset in offsets:
            check_bounds(context, builder, array, builder.add(first, offset), builder.add(last, offset), count)
    return [builder.gep(array.data, [offset]) for offset in offsets]


def _gathers_fast(context: Any) -> bool:
    """Single loads are faster without AVX-512, and on AMD, whose CPUs alone have SSE4a."""
    return has_feature(context, "avx512f") and not has_feature(context, "sse4a")


def _addresses(context: Any, builder: Any, sig: Any, start: Any, indices: Any) -> Any:
    pointers = builder.gep(start, [indices], source_etype=context.get_data_type(sig.args[0].dtype))
    pointers.type = ir.VectorType(ir.PointerType(), WIDTH)  # llvmlite types a vector of addresses as one address
    return pointers


def _each_index(builder: Any, indices: Any) -> Iterator[Any]:
    """One by one, they come sooner from memory than from a register. The empty `asm` makes LLVM leave them there."""
    spilled = cgutils.alloca_once_value(builder, indices)
    builder.asm(ir.FunctionType(ir.VoidType(), [spilled.type]), "", "r,~{memory}", [spilled], True)
    first = builder.bitcast(spilled, _I32.as_pointer())
    return (builder.sext(builder.load(builder.gep(first, [_I32(lane)])), _I64) for lane in range(WIDTH))


def _gather(context: Any, builder: Any, sig: Any, args: Any, starts: list[Any], element: Any) -> list[Any]:
    """A vector of `element`s from each of `starts`."""
    vector = ir.VectorType(element, WIDTH)
    if _gathers_fast(context):
        name = f"llvm.masked.gather.v16{element.intrinsic_name}.v16p0"
        addresses = (_addresses(context, builder, sig, start, args[1]) for start in starts)
        return [call_llvm(builder, name, vector, pointers, _I32(1), _ALL, vector(None)) for pointers in addresses]
    found = [vector(ir.Undefined) for _ in starts]
    for lane, index in enumerate(_each_index(builder, args[1])):
        for number, start in enumerate(starts):
            value = builder.load(builder.bitcast(builder.gep(start, [index]), element.as_pointer()), align=1)
            found[number] = builder.insert_element(found[number], value, _I32(lane))
    return found


def _words(context: Any, builder: Any, sig: Any, args: Any, bits: int) -> list[Any]:
    """32 or 64 bits as words, low first: at the indices, or at each offset from them if there is a tuple `args[2]`."""
    given = zip(cgutils.unpack_tuple(builder, args[2]), sig.args[2], strict=True) if args[2:] else ()
    offsets = [context.cast(builder, offset, kind, types.int64) for offset, kind in given]
    starts, count = _starts(context, builder, sig, args, bits, offsets), bits // 32
    found = _gather(context, builder, sig, args, starts, ir.IntType(bits))
    mixed = [builder.bitcast(vector, ir.VectorType(_I32, count * WIDTH)) for vector in found]
    return [shuffle(builder, words, [*range(first, count * WIDTH, count)]) for words in mixed for first in range(count)]


def _emit_words(bits: int) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        words = _words(context, builder, sig, args, bits)
        return words[0] if sig.return_type == INTS else context.make_tuple(builder, sig.return_type, words)

    return emit


@intrinsic
def gather(_: Any, array: Any, indices: Any) -> Any:
    """`array[indices]`. CPUs gather only 32-bit elements in one instruction; for narrower ones see `gather_word`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        starts = _starts(context, builder, sig, args, array.dtype.bitwidth)
        (found,) = _gather(context, builder, sig, args, starts, context.get_data_type(array.dtype))
        return widen(builder, found, array.dtype)

    lanes = lanes_of(array)
    return (lanes(array, indices), emit) if lanes and indices == INTS else None


@intrinsic
def gather_word(_: Any, array: Any, indices: Any) -> Any:
    """The 32 bits that start at each of `array[indices]`: several narrow neighbours in one gather."""
    return (INTS(array, indices), _emit_words(32)) if lanes_of(array) == indices == INTS else None


@intrinsic
def gather_two_words(_: Any, array: Any, indices: Any) -> Any:
    """The 64 bits that start at each of `array[indices]`, as (low, high): half the loads of two `gather_word`s."""
    return (types.UniTuple(INTS, 2)(array, indices), _emit_words(64)) if lanes_of(array) == indices == INTS else None


@intrinsic
def words_at(_: Any, array: Any, indices: Any, offsets: Any) -> Any:
    """A `gather_word` at `indices + offset` for each of a tuple of `offsets`. They share the work on the indices."""
    signature = types.UniTuple(INTS, len(offsets))(array, indices, offsets)
    return (signature, _emit_words(32)) if lanes_of(array) == indices == INTS else None


@intrinsic
def two_words_at(_: Any, array: Any, indices: Any, offsets: Any) -> Any:
    """The same for `gather_two_words`, as one flat tuple."""
    signature = types.UniTuple(INTS, 2 * len(offsets))(array, indices, offsets)
    return (signature, _emit_words(64)) if lanes_of(array) == indices == INTS else None


def _scatter(context: Any, builder: Any, sig: Any, args: Any, value: Any, bits: int) -> Any:
    (start,) = _starts(context, builder, sig, args, bits)
    name = f"llvm.masked.scatter.v16{value.type.element.intrinsic_name}.v16p0"
    call_llvm(builder, name, ir.VoidType(), value, _addresses(context, builder, sig, start, args[1]), _I32(1), _ALL)
    return context.get_dummy_value()


@intrinsic
def scatter(_: Any, array: Any, indices: Any, lanes: Any) -> Any:
    """`array[indices] = lanes`; integers keep their low bits."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _scatter(context, builder, sig, args, narrow(builder, args[2], array.dtype), array.dtype.bitwidth)

    return (types.none(array, indices, lanes), emit) if lanes_of(array) == lanes and indices == INTS else None


@intrinsic
def scatter_word(_: Any, array: Any, indices: Any, lanes: Any) -> Any:
    """Write 32 bits from each of `array[indices]`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return _scatter(context, builder, sig, args, args[2], 32)

    return (types.none(array, indices, lanes), emit) if lanes_of(array) == lanes == indices == INTS else None
