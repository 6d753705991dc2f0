"""The variables of a classic NetCDF file. scipy's and nibabel's readers map the file, or load a gzipped one whole."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voxkit.core.geometry import Shape
from voxkit.formats.common.binary import RawArray, open_bytes, read_bytes
from voxkit.formats.common.file_source import Stack

_TYPES = {1: "i1", 2: "S1", 3: ">i2", 4: ">i4", 5: ">f4", 6: ">f8"}
_MOST_HEADER_BYTES = 1 << 26


class NetCdfVariable(NamedTuple):
    dimensions: list[str]
    shape: Shape
    attributes: dict[str, Any]
    dtype: np.dtype
    start: int
    in_records: bool  # its first axis can grow, and its parts lie between those of others


class NetCdfFile:
    def __init__(self, path: Path) -> None:
        self._path, self._stream, self._taken = path, open_bytes(path), 0
        if (magic := self._take(4)) not in (b"CDF\1", b"CDF\2"):
            raise ValueError("it is neither NetCDF nor HDF5")
        records = self._integer()
        dimensions = [(self._name(), self._integer()) for _ in self._entries()]
        self._attributes()
        self.variables: dict[str, NetCdfVariable] = {}
        for _ in self._entries():
            name, own = self._name(), [dimensions[self._integer()] for _ in range(self._integer())]
            attributes, dtype, _ = self._attributes(), np.dtype(_TYPES[self._integer()]), self._integer()
            shape, start = tuple(size or records for _, size in own), self._integer(4 * magic[3])
            growing = bool(own) and not own[0][1]
            self.variables[name] = NetCdfVariable([n for n, _ in own], shape, attributes, dtype, start, growing)
        parts = [math.prod(v.shape[1:]) * v.dtype.itemsize for v in self.variables.values() if v.in_records]
        self._record_bytes = sum(size + -size % 4 * (len(parts) > 1) for size in parts)

    def _take(self, size: int) -> bytes:
        start, self._taken = self._taken, self._taken + size + -size % 4
        if self._taken > _MOST_HEADER_BYTES:
            raise ValueError("its header does not end")
        return read_bytes(self._stream, start, self._taken)[:size]

    def _integer(self, size: int = 4) -> int:
        return int.from_bytes(self._take(size), "big")

    def _name(self) -> str:
        return self._take(self._integer()).decode(errors="replace")

    def _entries(self) -> range:
        self._integer()  # the kind of list
        return range(self._integer())

    def _attributes(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for _ in self._entries():
            name, dtype = self._name(), np.dtype(_TYPES[self._integer()])
            data = self._take(self._integer() * dtype.itemsize)
            found[name] = data if dtype.kind == "S" else np.frombuffer(data, dtype)
        return found

    def array(self, name: str, dtype: Any = None) -> Any:
        """Lazy, and with at least one axis."""
        variable, stream = self.variables[name], open_bytes(self._path)
        dtype = dtype or variable.dtype
        if not variable.in_records:
            return RawArray(stream, variable.shape or (1,), dtype, variable.start)
        inner, count = variable.shape[1:] or (1,), variable.shape[0]
        stream.require(variable.start + (count - 1) * self._record_bytes)
        parts = [RawArray(stream, inner, dtype, variable.start + n * self._record_bytes) for n in range(count)]
        stack = Stack((count,), inner, dtype, lambda index, box: parts[index[0]][box], parts[0].chunks)
        stack.sequential = stream.sequential
        return stack
