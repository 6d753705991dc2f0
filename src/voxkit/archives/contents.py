"""Putting a file's bytes together again, from its blocks and the voxels of its spans."""

import collections
import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, ValuesView
from typing import Any

import numpy as np

from voxkit.archives.blocks import unpack
from voxkit.archives.disk_dict import DiskDict
from voxkit.archives.manifest import Entry, FileContent, Manifest
from voxkit.archives.spans import MOST_REGION_BYTES, Span, as_rows, regions, rows_in
from voxkit.core.errors import DamageError
from voxkit.core.geometry import Shape, tile_box, within
from voxkit.core.location import read_or_empty
from voxkit.core.source import Source
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import current
from voxkit.store.source import StoreSource
from voxkit.store.zarr_folder import ZarrFolder

_KEPT_BLOCKS, _KEPT_STORES = 4, 8


class _Rest:
    """The bytes of a file that lie in blocks, read in order."""

    def __init__(self, parts: Iterator[memoryview]) -> None:
        self._parts, self._left = parts, memoryview(b"")

    def take(self, count: int) -> Iterator[memoryview]:
        while count > 0:
            self._left = self._left or next(self._parts, memoryview(b""))
            if not self._left:
                raise DamageError("it claims more bytes than the archive holds")
            part, self._left = self._left[:count], self._left[count:]
            count -= len(part)
            yield part


class ContentReader:
    """`locate` gives the location of a member. Decoded slabs are kept for the files that follow."""

    def __init__(self, manifest: Manifest, locate: Callable[[str], Any]) -> None:
        self._manifest, self._locate = manifest, locate
        self._block = functools.lru_cache(_KEPT_BLOCKS)(self._read_block)
        self._store = functools.lru_cache(_KEPT_STORES)(self._open_store)
        self._slabs: collections.OrderedDict[tuple[str, Shape], np.ndarray | None] = collections.OrderedDict()
        self._room = current().free // 3

    def in_order(self, files: Iterable[Entry]) -> ValuesView[Entry]:
        """So that each slab and block is decoded about once, and identical files follow each other."""

        def position(entry: Entry) -> str:
            content = self._manifest.contents.get(entry.data, FileContent(0, ()))
            voxels = "".join(f"{span.store}{span.t:12}{span.z:12}{span.c:12}" for span in content.spans[:1])
            rest = "".join(f"{member:>32}{start:12}" for member, start, _ in content.rest[:1])
            return f"{voxels} {rest}{entry.data}"

        return DiskDict((f"{position(entry)}{number:12}", entry) for number, entry in enumerate(files)).values()

    def read(self, digest: str) -> Iterator[Any]:
        """Buffers of the content's bytes. Raises `DamageError`, at the latest after the last, if they are not right."""
        check = hashlib.sha256()
        for part in self._parts(self._manifest.contents[digest]):
            check.update(part)
            yield part
        if check.hexdigest() != digest:
            raise DamageError("it does not have the SHA-256 that the manifest records")

    def damaged(self, files: Iterable[Entry], step: str) -> Iterator[tuple[Entry, str]]:
        """Rebuild the files, and give those that do not come back right, each with the cause."""
        ordered, damage = self.in_order(files), functools.lru_cache(1)(self._damage)
        return ((entry, cause) for entry in tracked(ordered, step, len(ordered)) if (cause := damage(entry.data)))

    def _damage(self, digest: str) -> str | None:
        if digest not in self._manifest.contents:
            return "it was not packed"
        try:
            collections.deque(self.read(digest), maxlen=0)
        except DamageError as error:
            return cause_of(error)
        return None

    def _parts(self, content: FileContent) -> Iterator[Any]:
        rest = _Rest(self._block(member)[start : start + length] for member, start, length in content.rest)
        position = 0
        for region in regions(content.spans):
            yield from rest.take(region.start - position)
            if region.stop - region.start > MOST_REGION_BYTES:
                raise DamageError("it claims an impossible span")
            if (gaps := region.gaps()) is None:
                yield self._rows(region.spans[0]).data
            else:
                data = np.empty(gaps.size, np.uint8)
                data[gaps] = np.frombuffer(b"".join(rest.take(int(np.count_nonzero(gaps)))), np.uint8)
                for span in region.spans:
                    rows_in(data, region.start, span)[:] = self._rows(span)
                yield data.data
            position = region.stop
        yield from rest.take(content.size - position)

    def _read_block(self, member: str) -> memoryview:
        return memoryview(unpack(self._manifest.blocks[member], read_or_empty(self._locate(member))))

    def _open_store(self, member: str) -> Source:
        """Damage to metadata that the voxels can do without costs no file. The hash has the last word."""
        return StoreSource(ZarrFolder(self._locate(member), lenient=True))

    def _rows(self, span: Span) -> np.ndarray:
        store, box = self._store(span.store), span.box
        if span.itemsize != store.dtype.itemsize or any(p.stop > n for p, n in zip(box, store.shape, strict=True)):
            raise DamageError("it claims voxels that its store does not have")
        shape = self._slab_shape(store, span)
        index = tuple(part.start // size for part, size in zip(box, shape, strict=True))
        around = tile_box(store.shape, shape, index)
        inside = all(part.stop <= outer.stop for part, outer in zip(box, around, strict=True))
        slab = self._slab(store, span.store, index, around) if inside else None
        return as_rows(store.read(box) if slab is None else slab[within(box, around)], span.layout)

    def _slab_shape(self, store: Source, span: Span) -> Shape:
        """A layer of bricks, or as much of one as fits. Thinner slabs decode the same bricks again."""
        times, channels, depth = store.chunk_shape[:3]
        shape = [times, store.shape[1] if span.channels > 1 else channels, depth, *store.shape[3:]]
        for axis in (0, 2, 3):
            size = math.prod(shape) * span.itemsize
            shape[axis] = max(1, min(shape[axis], shape[axis] * self._room // size))
        return tuple(shape)

    def _slab(self, store: Source, member: str, index: Shape, box: tuple[slice, ...]) -> np.ndarray | None:
        """None where part of it is damaged, so that spans are read one by one and only those in that part are lost."""
        key = member, (*index, box[1].stop)
        if key not in self._slabs:
            size = math.prod(part.stop - part.start for part in box) * store.dtype.itemsize
            while self._slabs and size + sum(s.nbytes for s in self._slabs.values() if s is not None) > self._room:
                self._slabs.popitem(last=False)
            try:
                self._slabs[key] = store.read(box)
            except DamageError:
                self._slabs[key] = None
            if len(self._slabs) > _KEPT_STORES:
                self._slabs.popitem(last=False)
        self._slabs.move_to_end(key)
        return self._slabs[key]


def cause_of(error: DamageError) -> str:
    """Without a store's own way out, which is not that of an archive."""
    return str(error).partition("; ")[0]
