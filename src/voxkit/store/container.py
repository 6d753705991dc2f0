"""What a store holds, apart from where it lies: a folder of Zarr chunks, an HDF5 file, or a byte string."""

import dataclasses
import json
import zlib
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.codecs.brick import DTYPES, ReadRange
from voxkit.errors import DamageError, VoxkitError
from voxkit.volume import Metadata, Shape, tile_counts

VERSION = 1
HDF5_NOTE = b"Compressed by voxkit. Install it, then use voxkit.open, or import voxkit.plugins.hdf5 before using h5py."


@dataclasses.dataclass(frozen=True)
class Level:
    """One resolution of the volume. Shapes are (t, c, z, y, x)."""

    shape: Shape
    brick: Shape
    heads: np.ndarray  # each brick's head checksum, by brick index: a swapped or stale brick does not match
    factors: Shape = (1, 1, 1, 1, 1)  # voxels of the finest level to one of this

    @property
    def head_bytes(self) -> bytes:
        return self.heads.astype("<u4").tobytes()


@dataclasses.dataclass(frozen=True)
class Description:
    axes: str
    dtype: np.dtype
    levels: tuple[Level, ...]
    meta: Metadata
    coding: dict[str, Any]  # how it was compressed, for people to read; bricks decode without it

    @property
    def checksum_slack(self) -> int:
        """How many more digits the checksums in the JSON may have once the bricks are known."""
        return 9 * (1 + len(self.levels))

    def to_json(self) -> dict[str, Any]:
        levels = [
            {
                "shape": level.shape,
                "brick": level.brick,
                "factors": level.factors,
                "heads": zlib.crc32(level.head_bytes),
            }
            for level in self.levels
        ]
        fields = {"axes": self.axes, "dtype": self.dtype.name, "levels": levels, "coding": self.coding}
        return {"version": VERSION, **fields, "metadata": self.meta.to_json()}

    @classmethod
    def from_json(cls, name: str, fields: dict[str, Any], head_bytes: list[bytes]) -> "Description":
        """The caller has checked `fields` against their checksum."""
        levels = []
        try:
            for level, data in zip(fields["levels"], head_bytes, strict=True):
                if zlib.crc32(data) != level["heads"]:
                    raise DamageError(f"{name}: its list of brick checksums is damaged; restore it from a backup")
                shape, brick, factors = (tuple(map(int, level[key])) for key in ("shape", "brick", "factors"))
                levels.append(
                    Level(shape, brick, np.frombuffer(data, "<u4").reshape(tile_counts(shape, brick)), factors)
                )
            dtype = {dtype.name: dtype for dtype in DTYPES}[fields["dtype"]]
            return cls(fields["axes"], dtype, tuple(levels), Metadata.from_json(fields["metadata"]), fields["coding"])
        except (KeyError, TypeError, ValueError, ZeroDivisionError) as error:
            raise DamageError(f"{name}: its metadata is malformed ({error!r}); restore it from a backup") from None


def require_version(name: str, version: object) -> None:
    if isinstance(version, int) and version > VERSION:
        raise VoxkitError(f"{name} has format version {version} and this voxkit reads up to {VERSION}; upgrade voxkit")


def json_checksum(value: Any) -> int:
    """Of the content, so a tool that only lays the text out anew does no harm."""
    return zlib.crc32(json.dumps(value, sort_keys=True, separators=(",", ":")).encode())


class Container(ABC):
    """An open store."""

    name: str
    files: tuple[Path, ...] = ()
    description: Description

    @abstractmethod
    def brick(self, level: int, index: Shape) -> ReadRange:
        """A reader of one brick's bytes, for any thread. Reading raises `DamageError` if the brick is missing."""

    def overhead(self, description: Description) -> int:
        """A close bound on the bytes that this kind of store needs besides its bricks."""
        return 0

    def close(self) -> None:  # noqa: B027 (most hold nothing open)
        """Let go of open files."""


class Sink(Container):
    """A store being written, level by level. It can read what it was given; others can open it after `finish`."""

    def begin(self, description: Description) -> None:
        """Start on the description's last level. Its bricks then arrive in any order, one at a time."""
        self.description = description

    @abstractmethod
    def put(self, level: int, index: Shape, data: bytes) -> None: ...

    @abstractmethod
    def finish(self, description: Description) -> None: ...
