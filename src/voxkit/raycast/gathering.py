"""Gathers of several neighbours at once, for use inside kernels. They are what a ray's step spends most on.

Without AVX-512, LLVM makes a gather of sixteen single loads. It works out their addresses in vectors and takes those
apart, at about 70 instructions a gather. Here the indices go by way of the stack, once for all the neighbours.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from voxkit.kernels.lane_type import INTS, MASK, WIDTH, call_llvm
from voxkit.kernels.lanes import has_feature, span_of

_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _by_hardware(builder: Any, starts: list[Any], indices: Any, element: ir.Type, word: ir.Type) -> list[Any]:
    result, found = ir.VectorType(word, WIDTH), []
    for start in starts:
        pointers = builder.gep(start, [indices], source_etype=element)
        pointers.type = ir.VectorType(ir.PointerType(), WIDTH)  # llvmlite types a vector of addresses as one address
        name = f"llvm.masked.gather.v16{word.intrinsic_name}.v16p0"
        found.append(call_llvm(builder, name, result, pointers, _I32(1), MASK.vector([1] * WIDTH), result(None)))
    return found


def _each_index(builder: Any, indices: Any) -> Any:
    spilled = cgutils.alloca_once(builder, _I32, WIDTH)
    builder.store(indices, builder.bitcast(spilled, INTS.vector.as_pointer()), align=4)
    # An empty instruction that might change them, or LLVM would go back to taking the vector apart.
    builder.asm(ir.FunctionType(ir.VoidType(), [spilled.type]), "", "r,~{memory}", [spilled], side_effect=True)
    return (builder.sext(builder.load(builder.gep(spilled, [_I32(lane)])), _I64) for lane in range(WIDTH))


def _by_loads(builder: Any, starts: list[Any], indices: Any, word: ir.Type) -> list[Any]:
    found = [ir.VectorType(word, WIDTH)(ir.Undefined) for _ in starts]
    for lane, index in enumerate(_each_index(builder, indices)):
        for number, start in enumerate(starts):
            value = builder.load(builder.bitcast(builder.gep(start, [index]), word.as_pointer()), align=1)
            found[number] = builder.insert_element(found[number], value, _I32(lane))
    return found


def _gather(context: Any, builder: Any, sig: Any, args: Any, word: ir.Type) -> list[Any]:
    array, element = context.make_array(sig.args[0])(context, builder, args[0]), sig.args[0].dtype
    parts = zip(cgutils.unpack_tuple(builder, args[2]), sig.args[2], strict=True)
    offsets = [context.cast(builder, offset, kind, types.int64) for offset, kind in parts]
    if context.enable_boundscheck:
        for end in ("smin", "smax"):
            index = builder.sext(call_llvm(builder, f"llvm.vector.reduce.{end}.v16i32", _I32, args[1]), _I64)
            for offset in offsets:
                place = types.none(sig.args[0], types.int64), (args[0], builder.add(index, offset))
                span_of(context, builder, *place, word.width // element.bitwidth)
    starts = [builder.gep(array.data, [offset]) for offset in offsets]
    if has_feature(context, "avx512f"):
        return _by_hardware(builder, starts, args[1], context.get_data_type(element), word)
    return _by_loads(builder, starts, args[1], word)


def _halves(builder: Any, long_words: Any) -> list[Any]:
    words = builder.bitcast(long_words, ir.VectorType(_I32, 2 * WIDTH))
    return [builder.shuffle_vector(words, words, INTS.vector([*range(first, 2 * WIDTH, 2)])) for first in (0, 1)]


@intrinsic
def words_at(_: Any, array: Any, indices: Any, offsets: Any) -> Any:
    """For each of a tuple of `offsets`, the 32 bits that start at `array.flat[indices + offset]`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return context.make_tuple(builder, sig.return_type, _gather(context, builder, sig, args, _I32))

    return (types.UniTuple(INTS, len(offsets))(array, indices, offsets), emit) if indices == INTS else None


@intrinsic
def two_words_at(_: Any, array: Any, indices: Any, offsets: Any) -> Any:
    """As `words_at`, but 64 bits for each offset: its low word, then its high one."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        words = [half for found in _gather(context, builder, sig, args, _I64) for half in _halves(builder, found)]
        return context.make_tuple(builder, sig.return_type, words)

    return (types.UniTuple(INTS, 2 * len(offsets))(array, indices, offsets), emit) if indices == INTS else None
