"""One volume as the files of an OME-Zarr image, with a whole pyramid and uncompressed chunks."""

import contextlib
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from voxkit.compression.display import with_windows
from voxkit.compression.labels import as_label_image
from voxkit.compression.pyramid import plan_levels
from voxkit.core.downsampled import DownsampledSource, coarsened, halvings
from voxkit.core.errors import DamageError, VoxkitError
from voxkit.core.geometry import AXES, Shape, on_axes, tile_box, tile_counts, whole
from voxkit.core.lossy_mark import marked
from voxkit.core.ngff import is_label_image, ome_attributes
from voxkit.core.requirements import require_image
from voxkit.core.source import Source
from voxkit.formats.common.export import KEY, pack
from voxkit.formats.zarr.groups import documents, json_bytes
from voxkit.server.block_cache import BlockCache, CachedSource

VERSIONS = ("0.5", "0.4")
_FULL = (1,) * len(AXES)


class ServedFile(NamedTuple):
    size: int
    data: bytes | Callable[[], memoryview]
    content_type: str = "application/octet-stream"
    computed: bool = False  # from a finer level, which may take long


Entry = ServedFile | list[str]  # a file, or the names in a folder


class Caches(NamedTuple):
    """Apart, since computing one coarse chunk passes many fine ones through."""

    decoded: BlockCache
    computed: BlockCache


def _stored_levels(source: Source, labels: bool) -> dict[Shape, Source]:
    """By factors. Levels that hold means are of no use to labels."""
    found = {_FULL: source}
    with contextlib.suppress(VoxkitError):
        for level, factors in source.resolutions()[1:]:
            if not labels or (is_label_image(source.meta) and level.pyramid_level):
                found[1, 1, *factors] = level
    return found


class ServedImage:
    """`plan` has each level's factors. Labels that are attached to an image are given its plan, as viewers expect."""

    def __init__(self, source: Source, caches: Caches, labels: bool = False, plan: list[Shape] | None = None) -> None:
        require_image(source, "serve")
        if source.dtype.kind not in "biufc" or source.dtype.itemsize > (16 if source.dtype.kind == "c" else 8):
            raise VoxkitError(f"OME-Zarr cannot hold the {source.dtype} values of {source.name}; convert them")
        meta, labels = marked(source.meta, source.coding), labels or is_label_image(source.meta)
        stored, attached = _stored_levels(source, labels), plan is not None
        if plan is None:
            *plan, last = stored
            coarsest = CachedSource(stored[last], coarsened(meta, last), caches.decoded)
            rest = plan_levels(coarsest, True)
            plan += [tuple(a * b for a, b in zip(last, factors, strict=True)) for factors in rest]
        self.plan, self._computed = plan, [factors not in stored for factors in plan]
        self._levels = [CachedSource(source, meta, caches.decoded)]
        for finer, factors in itertools.pairwise(plan):
            level = stored.get(factors) or DownsampledSource(self._levels[-1], halvings(factors, finer), labels)
            cache = caches.decoded if factors in stored else caches.computed
            self._levels.append(CachedSource(level, coarsened(meta, factors), cache))
        if labels:
            meta = as_label_image(meta, attached)
        else:
            with contextlib.suppress(DamageError):  # the sound chunks can still be shown
                meta = dataclasses.replace(meta, windows=with_windows(source).windows)
        self._levels[0].meta = meta

    def find(self, path: list[str], version: str) -> Entry | None:
        """What lies at this path in the image's folder."""
        numbers, full = [str(number) for number in range(len(self._levels))], self._levels[0]
        if path and path[0] in numbers:
            return self._in_level(int(path[0]), path[1:], version)
        ome = ome_attributes(full.axes, full.dtype, full.meta, self.plan, version)
        return in_folder(documents(ome, {KEY: pack(full)}, version), path, numbers)

    def _in_level(self, number: int, path: list[str], version: str) -> Entry | None:
        level, prefix = self._levels[number], [] if version == "0.4" else ["c"]
        words = path[len(prefix) :] if path[: len(prefix)] == prefix else []
        if len(words) != len(level.axes) or not all(re.fullmatch("0|[1-9][0-9]{0,17}", word) for word in words):
            return in_folder({name: json_bytes(own) for name, own in _array(level, version).items()}, path)
        named = dict(zip(level.axes, map(int, words), strict=True))
        index = tuple(named.get(axis, 0) for axis in AXES)
        if any(i >= count for i, count in zip(index, tile_counts(level.shape, level.served_shape), strict=True)):
            return None
        size = math.prod(level.served_shape) * level.dtype.itemsize
        return ServedFile(size, functools.partial(_chunk, level, index), computed=self._computed[number])


def _chunk(level: CachedSource, index: Shape) -> memoryview:
    voxels = level.read(tile_box(level.shape, level.served_shape, index))
    if voxels.shape != level.served_shape:
        padded = np.zeros(level.served_shape, level.dtype)
        padded[whole(voxels.shape)] = voxels
        voxels = padded
    return np.ascontiguousarray(voxels, level.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data


def in_folder(files: dict[str, bytes], path: list[str], folders: Sequence[str] = ()) -> Entry | None:
    if not path:
        return [*files, *(f"{name}/" for name in folders)]
    data = files.get("/".join(path))
    return None if data is None else ServedFile(len(data), data, "application/json")


def _array(level: CachedSource, version: str) -> dict[str, Any]:
    shape, chunk = on_axes(level.shape, level.axes), on_axes(level.served_shape, level.axes)
    common = {"shape": shape, "fill_value": {"b": False, "c": [0, 0]}.get(level.dtype.kind, 0)}
    if version == "0.4":
        fields = {"zarr_format": 2, "chunks": chunk, "dtype": level.dtype.newbyteorder("<").str, "order": "C"}
        fields |= {"compressor": None, "filters": None, "dimension_separator": "/"}
        return {".zarray": common | fields, ".zattrs": {"_ARRAY_DIMENSIONS": list(level.axes)}}
    fields = {"zarr_format": 3, "node_type": "array", "data_type": level.dtype.name}
    fields |= {
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        "dimension_names": list(level.axes),
        "attributes": {},
    }
    return {"zarr.json": common | fields}
