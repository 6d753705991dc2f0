"""Functions on vector lanes, for use inside kernels. `lane_type` has the operators, `abs`, `min` and `max`.

Arrays are C-contiguous and indexed as if flat. Under `NUMBA_BOUNDSCHECK=1` every access here is checked too.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from voxkit.kernels.lane_type import FLOATS, INTS, MASK, WIDTH, LaneType, as_lanes, call_llvm, common_type

Lanes: TypeAlias = Any  # lanes exist only in compiled code, so the annotation is for the reader

_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _unary(given: LaneType, result: types.Type, emit: Callable[[Any, Any], Any]) -> Any:
    def typer(_: Any, lanes: Any) -> Any:
        return (result(lanes), lambda context, builder, sig, args: emit(builder, args[0])) if lanes == given else None

    return intrinsic(typer)


def _llvm(name: str, result: ir.Type) -> Callable[[Any, Any], Any]:
    return lambda builder, value: call_llvm(builder, f"llvm.{name}", result, value)


to_float = _unary(INTS, FLOATS, lambda builder, value: builder.sitofp(value, FLOATS.vector))
# Rounds toward zero. Clamp first: NaN and values beyond int32 give an undefined result.
to_int = _unary(FLOATS, INTS, lambda builder, value: builder.fptosi(value, INTS.vector))
float_bits = _unary(FLOATS, INTS, lambda builder, value: builder.bitcast(value, INTS.vector))
float_from_bits = _unary(INTS, FLOATS, lambda builder, value: builder.bitcast(value, FLOATS.vector))
floor = _unary(FLOATS, FLOATS, _llvm("floor.v16f32", FLOATS.vector))
sqrt = _unary(FLOATS, FLOATS, _llvm("sqrt.v16f32", FLOATS.vector))
any_lane = _unary(MASK, types.boolean, _llvm("vector.reduce.or.v16i1", ir.IntType(1)))


def shuffle(builder: Any, value: Any, order: list[int], other: Any = None) -> Any:
    """These elements of an LLVM vector, counting on into `other`."""
    return builder.shuffle_vector(value, value if other is None else other, ir.VectorType(_I32, len(order))(order))


next_lanes = _unary(INTS, INTS, lambda builder, value: shuffle(builder, value, [*range(1, WIDTH), WIDTH - 1]))


def has_feature(context: Any, feature: str) -> bool:
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def in_halves(builder: Any, name: str, result: ir.Type, shared: list[Any], vectors: list[Any]) -> Any:
    """Call a 256-bit LLVM function on each half of `vectors`, and join the results."""
    size = vectors[0].type.count // 2
    halves = ([shuffle(builder, vector, [*range(start, start + size)]) for vector in vectors] for start in (0, size))
    low, high = (call_llvm(builder, name, result, *shared, *half) for half in halves)
    return shuffle(builder, low, [*range(WIDTH)], high)


@intrinsic
def lane_sum(_: Any, lanes: Any) -> Any:
    """The sum of all lanes, added in the same order on every CPU."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        total, add = args[0], builder.fadd if lanes == FLOATS else builder.add
        for half in (8, 4, 2, 1):
            total = add(shuffle(builder, total, [*range(half)]), shuffle(builder, total, [*range(half, 2 * half)]))
        return builder.extract_element(total, _I32(0))

    return (lanes.scalar(lanes), emit) if lanes in (INTS, FLOATS) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A scalar in every lane."""
    lanes = common_type(value)
    if lanes is None:
        return None
    return lanes(value), lambda context, builder, sig, args: as_lanes(context, builder, args[0], value, lanes)


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, ..., 15."""
    return INTS(), lambda *_: INTS.vector(list(range(WIDTH)))


@intrinsic
def select(_: Any, mask: Any, if_set: Any, otherwise: Any) -> Any:
    lanes = common_type(if_set, otherwise)
    if mask != MASK or lanes is None:
        return None

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.select(args[0], *(as_lanes(context, builder, args[i], sig.args[i], lanes) for i in (1, 2)))

    return lanes(mask, if_set, otherwise), emit


@intrinsic
def shift_right_unsigned(_: Any, lanes: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        counts = as_lanes(context, builder, args[1], count, INTS)
        return builder.lshr(args[0], builder.and_(counts, INTS.vector([31] * WIDTH)))

    return (INTS(lanes, count), emit) if lanes == INTS else None


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c, fused where the CPU can. It rounds differently between CPUs: keep it out of the codecs."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        operands = (as_lanes(context, builder, *pair, FLOATS) for pair in zip(args, sig.args, strict=True))
        return call_llvm(builder, "llvm.fmuladd.v16f32", FLOATS.vector, *operands)

    return (FLOATS(a, b, c), emit) if common_type(a, b, c) == FLOATS else None


def lanes_of(array: Any) -> LaneType | None:
    if not isinstance(array, types.Array) or array.layout != "C":
        return None
    if isinstance(array.dtype, types.Integer) and array.dtype.bitwidth <= 32:
        return INTS
    return FLOATS if array.dtype == types.float32 else None


def widen(builder: Any, value: Any, dtype: Any) -> Any:
    if dtype.bitwidth == 32:
        return value
    return builder.sext(value, INTS.vector) if dtype.signed else builder.zext(value, INTS.vector)


def narrow(builder: Any, value: Any, dtype: Any) -> Any:
    return value if dtype.bitwidth == 32 else builder.trunc(value, ir.VectorType(ir.IntType(dtype.bitwidth), WIDTH))


def check_bounds(context: Any, builder: Any, array: Any, first: Any, last: Any, count: int) -> None:
    """Raise unless `count` elements from each start between `first` and `last` lie inside the array."""
    limit = builder.sub(array.nitems, _I64(count))
    outside = builder.or_(builder.icmp_signed("<", first, _I64(0)), builder.icmp_signed(">", last, limit))
    with builder.if_then(outside, likely=False):
        context.call_conv.return_user_exc(builder, IndexError, ("a lane is out of bounds",))


def span_of(context: Any, builder: Any, sig: Any, args: Any, count: int) -> Any:
    """A pointer to `count` elements of the array `args[0]`, from the index `args[1]`."""
    array = context.make_array(sig.args[0])(context, builder, args[0])
    start = context.cast(builder, args[1], sig.args[1], types.int64)
    if context.enable_boundscheck:
        check_bounds(context, builder, array, start, start, count)
    vector = ir.VectorType(context.get_data_type(sig.args[0].dtype), count)
    return builder.bitcast(builder.gep(array.data, [start]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Sixteen elements from `start`; integers are widened to int32."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return widen(builder, builder.load(span_of(context, builder, sig, args, WIDTH), align=1), array.dtype)

    lanes = lanes_of(array)
    return (lanes(array, start), emit) if lanes else None


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write sixteen elements from `start`; integers keep their low bits."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(narrow(builder, args[2], array.dtype), span_of(context, builder, sig, args, WIDTH), align=1)
        return context.get_dummy_value()

    return (types.none(array, start, lanes), emit) if lanes_of(array) == lanes else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of an element that will soon be needed. An index outside the array does no harm."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.gep(data, [context.cast(builder, args[1], index, types.int64)])
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(3), _I32(1))
        return context.get_dummy_value()

    return types.none(array, index), emit


def _permute(context: Any, builder: Any, table: Any, indices: Any) -> Any:
    size = table.type.count
    if size == 4 and has_feature(context, "avx2") and not has_feature(context, "avx512f"):
        floats = builder.bitcast(shuffle(builder, table, [0, 1, 2, 3] * 2), ir.VectorType(ir.FloatType(), 8))
        return in_halves(builder, "llvm.x86.avx.vpermilvar.ps.256", floats.type, [floats], [indices])
    indices = builder.and_(indices, INTS.vector([size - 1] * WIDTH))
    if has_feature(context, "avx512f"):
        table = shuffle(builder, table, [i % size for i in range(WIDTH)])
        return call_llvm(builder, "llvm.x86.avx512.permvar.si.512", INTS.vector, table, indices)
    if has_feature(context, "avx2"):
        return in_halves(builder, "llvm.x86.avx2.permd", table.type, [table], [indices])
    if size == 4:
        result = shuffle(builder, table, [0] * WIDTH)
        for entry in range(1, size):
            picked = builder.icmp_signed("==", indices, INTS.vector([entry] * WIDTH))
            result = builder.select(picked, shuffle(builder, table, [entry] * WIDTH), result)
        return result
    result = INTS.vector(ir.Undefined)
    for lane in map(_I32, range(WIDTH)):
        entry = builder.extract_element(table, builder.extract_element(indices, lane))
        result = builder.insert_element(result, entry, lane)
    return result


def _lookup(size: int) -> Any:
    def typer(_: Any, array: Any, start: Any, indices: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            table = builder.load(span_of(context, builder, sig, args, size), align=1)
            found = _permute(context, builder, builder.bitcast(table, ir.VectorType(_I32, size)), args[2])
            return builder.bitcast(found, sig.return_type.vector)

        lanes = lanes_of(array)
        return (lanes(array, start, indices), emit) if lanes and array.dtype.bitwidth == 32 else None

    return intrinsic(typer)


# `array[start + indices % size]` for a short table of 32-bit entries: a register shuffle, far cheaper than a gather.
lookup4, lookup8 = _lookup(4), _lookup(8)


# The mask as an integer, with lane 0 in the lowest bit.
mask_bits = _unary(
    MASK, types.int64, lambda builder, mask: builder.zext(builder.bitcast(mask, ir.IntType(WIDTH)), _I64)
)


@intrinsic
def running_product(_: Any, lanes: Any) -> Any:
    """Each lane times all before it, multiplied in the same order on every CPU."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        product, ones = args[0], FLOATS.vector([1.0] * WIDTH)
        for span in (1, 2, 4, 8):  # the upper half of each run takes the last product of the lower half
            order = [(i & -span) - 1 if i & span else WIDTH + i for i in range(WIDTH)]
            product = builder.fmul(product, shuffle(builder, product, order, ones))
        return product

    return (FLOATS(lanes), emit) if lanes == FLOATS else None
