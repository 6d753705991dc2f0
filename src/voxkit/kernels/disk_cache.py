"""Keeping compiled kernels on disk, in the folders that numba chooses."""

import functools
import hashlib
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import numba
from numba.core import caching, config, serialize

_PACKAGE = Path(__file__).parent.parent
_FROM_IMPORT = re.compile(r"^from (voxkit[\w.]*|\.[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_IMPORT = re.compile(r"^import (voxkit[\w.]*)", re.MULTILINE)


class KernelCache(caching.NullCache):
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
        disk._cache_file = _KernelFiles(Path(disk.cache_path), disk._impl.filename_base + variant, source_stamp(source))
        return disk

    def load_overload(self, sig: object, target_context: object) -> Any:
        try:
            # `load_overload` would first import all that compiling needs, which takes most of a second.
            return self._disk._load_overload(sig, target_context)
        except Exception:  # a file that is missing or cannot be read only costs a compilation
            return None

    def save_overload(self, sig: object, cres: object) -> None:
        try:
            self._disk.save_overload(sig, cres)
        except Exception:  # so does a full disk
            return


class _KernelFiles:
    """One file for each signature and CPU, which itself says what it was compiled from.

    numba has an index beside its files, and writes that first. After a kill, a full disk or a race between processes,
    it can name the code of an older source or of other types.
    """

    def __init__(self, folder: Path, stem: str, stamp: str) -> None:
        self._folder, self._stem, self._stamp = folder, stem, stamp

    def _path(self, key: object) -> Path:
        return self._folder / f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}.nbc"

    def _seal(self, data: bytes) -> bytes:
        return hashlib.sha256(f"{numba.__version__} {self._stamp}".encode() + data).digest()

    def load(self, key: object) -> Any:
        data = self._path(key).read_bytes()
        own, compiled = pickle.loads(data[32:]) if data[:32] == self._seal(data[32:]) else (None, None)
        return compiled if own == key else None

    def save(self, key: object, compiled: object) -> None:
        data, partial = serialize.dumps((key, compiled)), self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            partial.write_bytes(self._seal(data) + data)
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)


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
