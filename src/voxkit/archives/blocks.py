"""Blocks: the bytes of many files that are no voxels, packed together by a standard compressor."""

import collections
import itertools
import lzma
import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numcodecs
import numpy as np

from voxkit.archives.manifest import Block
from voxkit.core.errors import DamageError, needs_newer
from voxkit.output.staging import Stage
from voxkit.runtime.resources import current

BLOCK_BYTES = 1 << 22  # what restoring one small file unpacks, and what damage to one block can cost
_PACKING_BYTES = 16 * BLOCK_BYTES  # that a thread holds
_INCOMPRESSIBLE = 0.98
_ZSTD_LEVEL = 9
_LEAST_FOR_XZ = 1 << 15  # packed bytes, below which xz's gain does not repay its time
_QUICK_LEVEL = 2
_SAMPLED_BLOCKS = 4


def _pack(data: bytes) -> tuple[str, bytes]:
    """zstd tells quickly what is worth xz's time."""
    quick = bytes(numcodecs.Zstd(_ZSTD_LEVEL).encode(data))
    if len(quick) > _INCOMPRESSIBLE * len(data):
        return ("none", data) if len(quick) >= len(data) else ("zstd", quick)
    if len(quick) < _LEAST_FOR_XZ:
        return "zstd", quick
    packed = lzma.compress(data, filters=[{"id": lzma.FILTER_LZMA2, "preset": 6, "dict_size": BLOCK_BYTES}])
    return ("xz", packed) if len(packed) < len(quick) else ("zstd", quick)


def quickly_packed(files: Sequence[Path]) -> int:
    """About how many bytes a quick compressor makes of these files, by a few blocks from all over them."""
    sizes = [file.stat().st_size for file in files]
    stride = BLOCK_BYTES * max(1, math.ceil(sum(sizes) / (_SAMPLED_BLOCKS * BLOCK_BYTES)))
    samples = collections.defaultdict[int, bytearray](bytearray)
    for path, size, start in zip(files, sizes, itertools.accumulate(sizes, initial=0), strict=False):
        for block in range(start - start % stride, start + size, stride):
            if (count := block + BLOCK_BYTES - max(block, start)) > 0:
                with path.open("rb") as file:
                    file.seek(max(0, block - start))
                    samples[block] += file.read(count)
    packed = sum(len(numcodecs.Zstd(_QUICK_LEVEL).encode(data)) for data in samples.values())
    return packed * sum(sizes) // max(1, sum(map(len, samples.values())))


# By a block's method. Each stops at the size that the manifest claims.
_UNPACKERS: dict[str, Callable[[bytes, int], bytes]] = {
    "none": lambda data, _: data,
    "xz": lambda data, size: lzma.LZMADecompressor(memlimit=1 << 28).decompress(data, size + 1),
    "zstd": lambda data, size: numcodecs.Zstd().decode(data, np.zeros(size, np.uint8)).tobytes(),
}


def unpack(block: Block, data: bytes) -> bytes:
    if zlib.crc32(data) != block.checksum:
        raise DamageError(f"its block {block.member} {'fails its checksum' if data else 'is missing'}")
    if block.method not in _UNPACKERS:
        raise needs_newer(f"it has a block that is packed by {block.method[:20]!r}")
    try:
        data = _UNPACKERS[block.method](data, block.size)
    except (lzma.LZMAError, RuntimeError, ValueError):
        data = b""
    if len(data) != block.size:
        raise DamageError(f"its block {block.member} is not what it claims")
    return data


class BlockWriter:
    """Gathers bytes into the blocks of a segment. They are packed several at a time, on threads or on the cluster."""

    def __init__(self, stage: Stage, segment: int, blocks: dict[str, Block]) -> None:
        self._stage, self._segment, self._blocks = stage, segment, blocks
        self._full: list[tuple[str, bytes]] = []
        self._open, self._number, self._written = bytearray(), 0, 0

    @property
    def _member(self) -> str:
        return f"{self._segment}/blocks/{self._number}"

    def add(self, parts: Iterable[bytes]) -> tuple[tuple[str, int, int], ...]:
        """Return where the bytes lie, as `FileContent.rest`."""
        extents: dict[str, tuple[int, int]] = {}
        for data in parts:
            part = memoryview(data)
            while part:
                count = min(len(part), BLOCK_BYTES - len(self._open))
                start, length = extents.get(self._member, (len(self._open), 0))
                extents[self._member] = start, length + count
                self._open += part[:count]
                part = part[count:]
                if len(self._open) == BLOCK_BYTES:
                    self._close_block()
        return tuple((member, *extent) for member, extent in extents.items())

    def _close_block(self) -> None:
        self._full.append((self._member, bytes(self._open)))
        self._open, self._number = bytearray(), self._number + 1
        resources = current()
        threads = resources.cluster.threads if resources.cluster else resources.workers
        if len(self._full) >= min(2 * threads, resources.free // (8 * BLOCK_BYTES)):
            self._write()

    def _write(self) -> None:
        resources = current().for_threads(_PACKING_BYTES, self._stage.destination.name)
        full, self._full = self._full, []
        for (member, data), (method, packed) in zip(full, resources.map(_pack, [d for _, d in full]), strict=True):
            self._stage.put(self._stage.path, member.partition("/")[2], packed)
            self._blocks[member] = Block(member, method, len(data), zlib.crc32(packed))
            self._written += len(packed)

    def flush(self) -> int:
        """Return how many bytes have been written in all."""
        if self._open:
            self._close_block()
        self._write()
        return self._written
