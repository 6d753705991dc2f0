"""Transposing a block of 16×16 elements inside a kernel."""

import itertools
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from voxkit.kernels.lane_type import WIDTH
from voxkit.kernels.lanes import has_feature, shuffle, span_of

_I64 = ir.IntType(64)


def _whole_block(builder: Any, rows: list[Any]) -> list[Any]:
    """Swap the off-diagonal blocks of each size: one cheap shuffle for each row."""
    for size in (1, 2, 4, 8):
        lower = [i + (WIDTH - size) * bool(i & size) for i in range(WIDTH)]
        orders = (lower, [i + size for i in lower])
        rows = [shuffle(builder, rows[i & ~size], orders[bool(i & size)], rows[i | size]) for i in range(WIDTH)]
    return rows


def _two_tiles(builder: Any, rows: list[Any]) -> list[Any]:
    """Eight rows of four as four rows of eight, with no shuffle across 128 bits."""
    a, b, c, d = (shuffle(builder, rows[row], [*range(8)], rows[row + 4]) for row in range(4))
    columns = []
    for mix in ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]):
        ab, cd = shuffle(builder, a, mix, b), shuffle(builder, c, mix, d)
        columns += [shuffle(builder, ab, [first + i for i in (0, 1, 8, 9, 4, 5, 12, 13)], cd) for first in (0, 2)]
    return columns


@intrinsic
def transpose(_: Any, source: Any, start: Any, step: Any, target: Any, target_start: Any, target_step: Any) -> Any:
    """Copy a block to another place, rows becoming columns. Rows begin at `start`, `start + step`, and so on."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        def span(array: int, row: int, column: int, count: int) -> Any:
            first, stride = (context.cast(builder, args[i], sig.args[i], types.int64) for i in (array + 1, array + 2))
            at = builder.add(first, builder.add(builder.mul(stride, _I64(row)), _I64(column)))
            return span_of(context, builder, types.none(sig.args[array], types.int64), (args[array], at), count)

        # Only AVX-512 has the registers to hold the whole block.
        turn, height, width = (_whole_block, WIDTH, WIDTH) if has_feature(context, "avx512f") else (_two_tiles, 8, 4)
        for left, top in itertools.product(range(0, WIDTH, width), range(0, WIDTH, height)):
            rows = [builder.load(span(0, top + row, left, width), align=1) for row in range(height)]
            for column, values in enumerate(turn(builder, rows)):
                builder.store(values, span(3, left + column, top, height), align=1)
        return context.get_dummy_value()

    if not all(isinstance(a, types.Array) and a.layout == "C" and a.dtype == source.dtype for a in (source, target)):
        return None
    return types.none(source, start, step, target, target_start, target_step), emit
