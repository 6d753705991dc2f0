"""What a store holds, apart from where it lies: a folder of Zarr chunks, an HDF5 file, or a byte string."""

import dataclasses
import json
import zlib
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from voxkit.codecs.brick import DTYPES, Brick, ReadRange
from voxkit.core.errors import DamageError, needs_newer
from voxkit.core.file_stamps import changed, closed
from voxkit.core.geometry import Box, Shape, box_shape, tile_box, tile_counts
from voxkit.core.metadata import Metadata
from voxkit.output.staging import Stage
from voxkit.store.features import FEATURES, UNFINISHED, VERSION
from voxkit.store.validation import check_coding, check_levels, check_metadata
from voxkit.store.write_record import WriteRecord

_KEYS = ("version", "required", "axes", "dtype", "levels", "coding", "metadata", "written", "checksum")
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

    def box(self, index: Shape) -> Box:
        return tile_box(self.shape, self.brick, index)

    def reach(self, index: Shape) -> Box:
        """The voxels of level 0 that a brick stands for, or would in a larger volume."""
        steps = (size * factor for size, factor in zip(self.brick, self.factors, strict=True))
        return tuple(slice(place * step, (place + 1) * step) for place, step in zip(index, steps, strict=True))


@dataclasses.dataclass(frozen=True)
class Description:
    axes: str
    dtype: np.dtype
    levels: tuple[Level, ...]
    meta: Metadata
    coding: dict[str, Any]  # how it was compressed, for people to read; bricks decode without it
    unknown: dict[str, Any] = dataclasses.field(default_factory=dict)  # optional keys of a newer voxkit, kept
    required: frozenset[str] = frozenset()  # the features that a reader must know
    written: WriteRecord | None = None  # if it was written piece by piece

    @property
    def unfinished(self) -> bool:
        return UNFINISHED in self.required

    def is_complete(self, level: int, index: Shape) -> bool:
        """Whether no voxel can be added to a brick."""
        return not self.written or self.written.is_complete(self.levels[0].shape, self.levels[level].reach(index))

    def is_absent(self, level: int, index: Shape) -> bool:
        """Whether a brick has no file since it was never written, as against one that is lost."""
        if not (self.unfinished and self.written) or self.levels[level].heads[index]:
            return False
        return self.written.is_blank(self.levels[0].shape, self.levels[level].reach(index))

    @property
    def version(self) -> int:
        """The lowest that will do. voxkit 0.1 takes the numbers of `camera` for damage."""
        return VERSION if self.required or "camera" in self.coding else 1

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
        needs = {"version": self.version} | ({"required": sorted(self.required)} if self.required else {})
        written = {"written": self.written.to_json()} if self.written else {}
        return {**needs, **fields, "metadata": self.meta.to_json(), **written, **self.unknown}

    @classmethod
    def from_json(cls, name: str, fields: dict[str, Any], head_bytes: list[bytes]) -> "Description":
        """The caller checks `fields` and `head_bytes` against their checksums."""
        levels = []
        try:
            required = frozenset(map(str, fields.get("required", ())))
            check_levels(fields["axes"], fields["levels"], may_be_empty=UNFINISHED in required)
            for level, data in zip(fields["levels"], head_bytes, strict=True):
                shape, brick, factors = (tuple(level[key]) for key in ("shape", "brick", "factors"))
                counts = tile_counts(shape, brick)
                if zlib.crc32(data) == level["heads"]:
                    heads = np.frombuffer(data, "<u4").reshape(counts)
                else:
                    heads = np.zeros(counts, "<u4")
                    heads.flat[: len(data) // 4] = np.frombuffer(data, "<u4", min(heads.size, len(data) // 4))
                levels.append(Level(shape, brick, heads, factors))
            dtype = {dtype.name: dtype for dtype in DTYPES}[fields["dtype"]]
            meta = Metadata.from_json(fields["metadata"])
            check_metadata(meta, levels[0].shape)
            check_coding(fields["coding"])
            unknown = {key: value for key, value in fields.items() if key not in _KEYS}
            written = None
            if "written" in fields or UNFINISHED in required:
                written = WriteRecord.from_json(fields["written"], fields["axes"], fields["levels"])
            return cls(fields["axes"], dtype, tuple(levels), meta, fields["coding"], unknown, required, written)
        except (LookupError, TypeError, ValueError, ZeroDivisionError, AttributeError, OverflowError) as error:
            raise DamageError(f"{name}: its metadata is malformed ({error!r}); restore it from a backup") from None


def require_supported(name: str, fields: dict[str, Any], intact: bool) -> None:
    """Refuse the description of a newer voxkit. `intact` says whether it matches the store's checksum.

    A newer version may have another kind of checksum, so that alone is refused unchecked.
    """
    version = fields["version"]
    if isinstance(version, int) and version > VERSION:
        raise needs_newer(f"{name} has format version {version}")
    if intact:
        if unknown := sorted(set(map(str, fields.get("required", ()))) - FEATURES):
            raise needs_newer(f"{name} requires the feature {unknown[0][:40]!r}")
        if isinstance(fields["dtype"], str) and fields["dtype"] not in {dtype.name for dtype in DTYPES}:
            raise needs_newer(f"{name} holds the data type {fields['dtype'][:40]!r}")


def json_checksum(value: Any) -> int:
    """Of the content, so a tool that only lays the text out anew does no harm."""
    return zlib.crc32(json.dumps(value, sort_keys=True, separators=(",", ":")).encode())


class Container(ABC):
    """An open store."""

    name: str
    description: Description
    finished = True  # so that the checksum of every brick is known
    lenient = False  # damaged metadata is noted in `problems` and worked around, so that all damage can be listed
    problems: tuple[str, ...] = ()
    closed = False

    def report_damage(self, message: str) -> None:
        if not self.lenient:
            raise DamageError(message)
        self.problems += (message,)

    def describe(self, fields: dict[str, Any], head_bytes: list[bytes]) -> None:
        self.description = Description.from_json(self.name, fields, head_bytes)
        for number, data in enumerate(head_bytes):
            if zlib.crc32(data) != (checksum := fields["levels"][number]["heads"]):
                self.report_damage(f"{self.name}: its list of brick checksums is damaged; restore it from a backup")
                self._recover_heads(number, checksum)

    def _recover_heads(self, number: int, checksum: int) -> None:
        """If the bricks' own checksums make the list that was written, each brick is in its place."""
        levels = list(self.description.levels)
        found = dataclasses.replace(levels[number], heads=levels[number].heads.copy())
        for index in np.ndindex(found.heads.shape):
            try:
                found.heads[index] = Brick(self.brick(number, index)).checksum
            except DamageError:
                if self.description.is_absent(number, index):
                    continue
                if not found.heads[index]:  # neither the list nor the brick has it, so looking further is in vain
                    return
        if zlib.crc32(found.head_bytes) == checksum:
            levels[number] = found
            self.description = dataclasses.replace(self.description, levels=tuple(levels))

    def distrust_metadata(self) -> None:
        """Bricks vouch for their own shape and type. Nothing does for the rest."""
        self.description = dataclasses.replace(self.description, meta=Metadata(), coding={})

    @abstractmethod
    def brick(self, level: int, index: Shape) -> ReadRange:
        """A reader of one brick's bytes, for any thread. Reading raises `DamageError` if the brick is missing."""

    def open_brick(self, level: int, index: Shape) -> Brick:
        return self.placed(Brick(self.brick(level, index)), level, index)

    def placed(self, brick: Brick, number: int, index: Shape) -> Brick:
        """The brick, if it is the one that belongs there."""
        level = self.description.levels[number]
        fits = (brick.grid.shape, brick.grid.dtype) == (box_shape(level.box(index)), self.description.dtype)
        if not fits or (self.finished and brick.checksum != level.heads[index]):
            raise DamageError("its brick belongs to another place or another store")
        return brick

    def overhead(self, description: Description) -> int:
        """A close bound on the bytes that this kind of store needs besides its bricks."""
        return 0

    def has_changed(self) -> bool:
        """Whether another store has taken its place since it was opened."""
        return False

    def additions(self) -> tuple[str, ...]:
        """What others have put in it, in words."""
        return ()

    def require_open(self) -> None:
        if self.closed:
            raise closed(self.name)

    def require_unchanged(self) -> None:
        self.require_open()
        if self.has_changed():
            raise changed(self.name)

    def close(self) -> None:
        """Let go of open files."""
        self.closed = True


class Sink(Container):
    """A store being written, level by level. It can read what it was given; others can open it after `finish`."""

    finished = False
    stage: Stage | None = None  # of one that can be resumed
    keeps_record = True  # of how it was coded, and with what error

    def begin(self, description: Description) -> None:
        """Bricks then arrive in any order, from any thread. A sink travels to workers, so it keeps only the shapes."""
        levels = tuple(dataclasses.replace(level, heads=np.zeros(0, np.uint32)) for level in description.levels)
        padding = {"padding": description.meta.padding} if description.meta.padding else {}  # for the next level
        self.description = dataclasses.replace(description, levels=levels, meta=Metadata(extra=padding))

    @abstractmethod
    def put(self, level: int, index: Shape, data: bytes) -> None: ...

    @abstractmethod
    def finish(self, description: Description) -> None: ...
