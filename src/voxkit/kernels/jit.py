"""The one way to compile a function with numba.

Kernels release the GIL and run on a thread pool (`parallel=True` can end the process under threads or fork).
They never use fastmath, so every CPU rounds alike, and they cannot allocate: without reference counting,
passing an array to a helper is free.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from voxkit.kernels.disk_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Casts for kernels, where every integer is annotated as `int`. An unsigned index needs no check for a negative one.
int64: Callable[[Any], int] = cast(Any, np.int64)
uint64: Callable[[Any], int] = cast(Any, np.uint64)

_OPTIONS = {"fastmath": False, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, for Python and other kernels to call, and cache it on disk."""
    # Left unset, `forceinline` would be inherited from an `inline` helper that happens to be the first caller.
    dispatcher = numba.njit(nogil=True, forceinline=False, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """Make `function` a part of every kernel that calls it. Only such helpers can take or return lanes."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def noticing_compilation(callback: Callable[[], None]) -> AbstractContextManager[None]:
    """Call `callback` once, if and when a kernel in this block has to be compiled rather than loaded."""
    return event.install_listener("numba:compile", _CompileListener(functools.cache(callback)))


class _CompileListener(event.Listener):
    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback

    def on_start(self, _: object) -> None:
        self._callback()

    def on_end(self, _: object) -> None:
        pass
