"""Keeping a kernel out of its callers."""

from typing import Any

from numba.core import types
from numba.extending import intrinsic


@intrinsic
def stay_a_call(_: Any) -> Any:
    """Keep LLVM from copying the kernel that says this into each caller, or unrolling its loops.

    numba optimises a kernel again inside every kernel above it, so copies make a deep call tree slow to compile.
    """

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.function.attributes.add("noinline")
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), emit
