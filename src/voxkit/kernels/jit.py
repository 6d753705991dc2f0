"""The one way to compile a function with numba.

Kernels release the GIL and run on a thread pool (`parallel=True` can end the process under threads or fork).
They never use fastmath, so every CPU rounds alike, and they cannot allocate: without reference counting,
passing an array to a helper is free.
"""

import functools
import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, config, event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Casts for kernels, where every integer is annotated as `int`. An unsigned index needs no check for a negative one.
int64: Callable[[Any], int] = cast(Any, np.int64)
uint64: Callable[[Any], int] = cast(Any, np.uint64)

_OPTIONS = {"fastmath": False, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parent.parent
_FROM_IMPORT = re.compile(r"^from (voxkit[\w.]*|\.[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_IMPORT = re.compile(r"^import (voxkit[\w.]*)", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, for Python and other kernels to call, and cache it on disk."""
    # Left unset, `forceinline` would be inherited from an `inline` helper that happens to be the first caller.
    dispatcher = numba.njit(nogil=True, forceinline=False, **_OPTIONS)(function)
    dispatcher._cache = _LazyCache(function)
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


class _LazyCache(caching.NullCache):
    """numba's disk cache, also keyed on the files a kernel imports, and silent where nothing can be written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @functools.cached_property
    def _disk(self) -> Any:
        try:
            disk = caching.FunctionCache(self._function)
        except RuntimeError:  # numba found no writable folder
            return caching.NullCache()
        source = Path(cast(str, sys.modules[self._function.__module__].__file__))
        variant = ".checked" if config.BOUNDSCHECK else ""
        disk._cache_file = caching.IndexDataCacheFile(
            disk.cache_path, disk._impl.filename_base + variant, source_stamp(source)
        )
        return disk

    def load_overload(self, sig: object, target_context: object) -> Any:
        try:
            # `load_overload` would first import all that compiling needs, which takes most of a second.
            return self._disk._load_overload(sig, target_context)
        except Exception:  # a cut-off or foreign cache file only costs a compilation
            return None

    def save_overload(self, sig: object, cres: object) -> None:
        try:
            self._disk.save_overload(sig, cres)
        except Exception:  # so does a full disk
            return


@functools.cache
def source_stamp(source: Path) -> str:
    """A hash of `source` and of every voxkit module that it imports at its top, however indirectly."""
    seen, waiting = {source}, [source]
    while waiting:
        found = _read_module(waiting.pop())[1] - seen
        seen |= found
        waiting += found
    return hashlib.sha256(b"".join(sorted(_read_module(path)[0] for path in seen))).hexdigest()


@functools.cache
def _read_module(path: Path) -> tuple[bytes, frozenset[Path]]:
    """Its hash, and the files that it imports: modules, and the `__init__.py` of a package that it takes names from."""
    text, stems = path.read_text(encoding="utf-8"), []
    for module, names in [*_FROM_IMPORT.findall(text), *((module, "") for module in _IMPORT.findall(text))]:
        dots = len(module) - len(module.lstrip("."))
        base = (
            path.parents[dots - 1].joinpath(*module[dots:].split("."))
            if dots
            else _PACKAGE.joinpath(*module.split(".")[1:])
        )
        stems += [base, *(base / name for name in re.findall(r"\w+", names))]
    candidates = (file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py"))
    return hashlib.sha256(text.encode()).digest(), frozenset(file for file in candidates if file.is_file())
