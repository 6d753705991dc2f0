"""Lanes that each hold two int16 values, the first in the low half. CPUs multiply and add a pair in one step."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from voxkit.kernels.lane_type import INTS, WIDTH, as_lanes, call_llvm, common_type
from voxkit.kernels.lanes import has_feature, in_halves, shuffle, span_of

PAIRED = 2 * WIDTH
_SHORTS = ir.VectorType(ir.IntType(16), PAIRED)


def _holds_shorts(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype in (types.int16, types.uint16)


@intrinsic
def load_pairs(_: Any, array: Any, start: Any) -> Any:
    """The 32 elements from `start`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.bitcast(builder.load(span_of(context, builder, sig, args, PAIRED), align=1), INTS.vector)

    return (INTS(array, start), emit) if _holds_shorts(array) else None


@intrinsic
def store_pairs(_: Any, array: Any, start: Any, pairs: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(builder.bitcast(args[2], _SHORTS), span_of(context, builder, sig, args, PAIRED), align=1)
        return context.get_dummy_value()

    return (types.none(array, start, pairs), emit) if _holds_shorts(array) and pairs == INTS else None


def _binary(emit_shorts: Callable[[Any, Any, Any, Any], Any]) -> Any:
    def typer(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            operands = (as_lanes(context, builder, *pair, INTS) for pair in zip(args, sig.args, strict=True))
            result = emit_shorts(context, builder, *(builder.bitcast(operand, _SHORTS) for operand in operands))
            return builder.bitcast(result, INTS.vector)

        return (INTS(first, second), emit) if common_type(first, second) == INTS else None

    return intrinsic(typer)


def _dot(context: Any, builder: Any, first: Any, second: Any) -> Any:
    if has_feature(context, "avx512bw"):
        return call_llvm(builder, "llvm.x86.avx512.pmaddw.d.512", INTS.vector, first, second)
    if has_feature(context, "avx2"):
        return in_halves(builder, "llvm.x86.avx2.pmadd.wd", ir.VectorType(ir.IntType(32), 8), [], [first, second])
    wide = ir.VectorType(ir.IntType(32), PAIRED)
    products = builder.mul(builder.sext(first, wide), builder.sext(second, wide))
    return builder.add(*(shuffle(builder, products, [*range(half, PAIRED, 2)]) for half in (0, 1)))


def _on_shorts(builder: Any, name: str, first: Any, second: Any) -> Any:
    return call_llvm(builder, f"llvm.{name}.v32i16", _SHORTS, first, second)


def _distance(_: Any, builder: Any, first: Any, second: Any) -> Any:
    return _on_shorts(builder, "ssub.sat", *(_on_shorts(builder, end, first, second) for end in ("smax", "smin")))


def _pair_up(_: Any, builder: Any, first: Any, second: Any) -> Any:
    shifted = builder.shl(builder.bitcast(second, INTS.vector), INTS.vector([16] * WIDTH))
    return shuffle(builder, first, [at + PAIRED * (at & 1) for at in range(PAIRED)], builder.bitcast(shifted, _SHORTS))


pair_up = _binary(_pair_up)  # the low halves of two lanes as one pair
dot_pairs = _binary(_dot)  # an int32: the product of the low halves plus that of the high ones
# These work on each half by itself. Sums and distances stop at 32767; equal halves give -1 and others 0.
add_pairs = _binary(lambda _, builder, first, second: _on_shorts(builder, "sadd.sat", first, second))
distance_of_pairs = _binary(_distance)
equal_pairs = _binary(lambda _, builder, first, second: builder.sext(builder.icmp_signed("==", first, second), _SHORTS))
