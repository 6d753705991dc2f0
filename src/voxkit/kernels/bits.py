"""Counting the zero bits at either end of an integer, inside a kernel. All of them count where it is 0."""

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic


def _counter(instruction: str) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return getattr(builder, instruction)(args[0], cgutils.false_bit)

    return intrinsic(lambda _, value: (value(value), emit) if isinstance(value, types.Integer) else None)


leading_zeros, trailing_zeros = _counter("ctlz"), _counter("cttz")
