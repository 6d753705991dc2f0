"""Finding where a volume's voxels lie in its files.

The search goes by content and knows no format, so it serves every reader. A volume is cut into planes, or the tiles
of planes. Each is known by a checksum and by a few of its bytes, its anchor. Where a file has the anchor and then the
checksum, that is a span; the bytes next to a span are tried first, as most files hold one plane after the other.
"""

import collections
import itertools
import math
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from voxkit.archives.anchors import ANCHOR_BYTES, AnchorTable
from voxkit.archives.spans import BIG_ENDIAN, REVERSED_CHANNELS, TRANSPOSED, Span, as_rows, rows_in
from voxkit.core.geometry import Box, Shape, box_shape, tile_box, tile_counts
from voxkit.core.source import Source
from voxkit.runtime.streaming import read_tiles

_MOST_PIECE_BYTES = _WINDOW = 1 << 22
_MOST_EXTENT, _LONGEST_PITCH = 1 << 25, 1 << 17
_MOST_MISSES = 12  # of an anchor, which is then too common to be worth following
_SAMPLED_ROWS, _PROBES = 32, (0.5, 0.3, 0.7)
_LEAST_FOUND = 0.9  # of a volume's bytes: the others are stored twice


class _Piece(NamedTuple):
    span: Span  # as if the piece began a file and its rows had no gaps
    checksum: int
    anchor: bytes  # empty where the piece is too plain to have one
    row: int
    column: int
    neighbour: bytes  # what lies in the row after the anchor, which tells the pitch


def _piece(store: str, box: Box, voxels: np.ndarray, layout: int) -> _Piece:
    rows, (_, channels, _, height, width) = as_rows(voxels, layout), box_shape(box)
    corner = [part.start for part in box]
    span = Span._make((0, rows.shape[1], store, layout, voxels.itemsize, *corner, channels, height, width))
    piece, step = _Piece(span, zlib.crc32(rows.data), b"", 0, 0, b""), -(-len(rows) // _SAMPLED_ROWS)
    if rows.shape[1] < ANCHOR_BYTES:
        return piece
    sampled, pixel = rows[: max(1, len(rows) - 1) : step], channels * voxels.itemsize
    row = step * int(np.count_nonzero(sampled[:, pixel:] != sampled[:, :-pixel], axis=1).argmax())
    windows = np.sort(rows[row, : rows.shape[1] // ANCHOR_BYTES * ANCHOR_BYTES].reshape(-1, ANCHOR_BYTES))
    variety = np.count_nonzero(windows[:, 1:] != windows[:, :-1], axis=1)
    if not variety.any():
        return piece
    column = ANCHOR_BYTES * int(variety.argmax())
    own, *below = (line.tobytes() for line in rows[row : row + 2, column : column + ANCHOR_BYTES])
    return piece._replace(anchor=own, row=row, column=column, neighbour=b"".join(below))


class _Search:
    """Each piece is found once, so no file can claim more voxels than its stores have."""

    def __init__(self, pieces: list[_Piece]) -> None:
        self._by_anchor: dict[bytes, dict[int, _Piece]] = collections.defaultdict(dict)
        self._waiting: dict[tuple[int, int], collections.deque[_Piece]] = collections.defaultdict(collections.deque)
        for piece in pieces:
            self._waiting[piece.span.end, piece.checksum].append(piece)
            if piece.anchor:
                self._by_anchor[piece.anchor][piece.checksum] = piece
        self._table, self._misses, self._pitch = AnchorTable(self._by_anchor), collections.Counter[bytes](), 0
        self.found: set[int] = set()  # checksums

    def spans(self, path: Path) -> Iterator[Span]:
        with path.open("rb") as file:
            start, data, at, covered = 0, b"", 0, 0
            while self._by_anchor:
                if (hit := self._table.find(data, at - start) if at - start < len(data) else -1) < 0:
                    start = at = max(at, start + len(data) - ANCHOR_BYTES + 1)
                    if len(data := _read(file, start, _WINDOW)) < ANCHOR_BYTES:
                        return
                    continue
                at = start + hit + 1
                if not (span := self._at_anchor(file, data[hit : hit + ANCHOR_BYTES], start + hit)):
                    continue
                run = [span]
                if span.pitch == span.row_bytes:
                    before = list(self._run(file, span, -1, covered))
                    run = [*reversed(before), span, *self._run(file, span, 1, covered)]
                    at = run[-1].end
                covered = max(covered, run[-1].end)
                yield from run

    def _at_anchor(self, file: BinaryIO, anchor: bytes, position: int) -> Span | None:
        for piece in itertools.islice(self._by_anchor.get(anchor, {}).values(), _MOST_MISSES):
            for pitch in self._pitches(file, piece, position):
                span = piece.span._replace(offset=position - piece.row * pitch - piece.column, pitch=pitch)
                if span.offset < 0 or span.end - span.offset > _MOST_EXTENT:
                    continue
                data = np.frombuffer(_read(file, span.offset, span.end - span.offset), np.uint8)
                whole = data.size == span.end - span.offset
                if whole and zlib.crc32(np.ascontiguousarray(rows_in(data, span.offset, span)).data) == piece.checksum:
                    self._pitch = pitch
                    return self._take(piece.span.end, piece.checksum, span.offset, pitch)
        self._misses[anchor] += 1
        if self._misses[anchor] >= _MOST_MISSES and anchor in self._by_anchor:
            del self._by_anchor[anchor]
            self._table.remove(anchor)
        return None

    def _pitches(self, file: BinaryIO, piece: _Piece, position: int) -> Iterator[int]:
        least = piece.span.row_bytes
        yield from dict.fromkeys([max(self._pitch, least), least])
        if piece.neighbour and (gap := _read(file, position + least, _LONGEST_PITCH).find(piece.neighbour)) > 0:
            yield least + gap

    def _run(self, file: BinaryIO, span: Span, direction: int, earliest: int) -> Iterator[Span]:
        """The pieces of the same size that follow a span without a gap, or go before it."""
        size, offset = span.end - span.offset, span.offset
        while (offset := offset + direction * size) >= earliest and len(data := _read(file, offset, size)) == size:
            if not self._waiting.get((size, checksum := zlib.crc32(data))):
                return
            yield self._take(size, checksum, offset, None)

    def _take(self, size: int, checksum: int, offset: int, pitch: int | None) -> Span:
        piece = self._waiting[size, checksum].popleft()
        self.found.add(checksum)
        if not self._waiting[size, checksum] and (sharing := self._by_anchor.get(piece.anchor)):
            sharing.pop(checksum, None)
            if not sharing:
                del self._by_anchor[piece.anchor]
                self._table.remove(piece.anchor)
        return piece.span._replace(offset=offset, pitch=pitch or piece.span.pitch)


def _read(file: BinaryIO, start: int, count: int) -> bytes:
    file.seek(start)
    return file.read(count)


def _tile(source: Source, channels: int) -> Shape:
    """A file's own tile, or else as many whole rows as make a piece."""
    *_, height, width = source.chunk_shape
    if source.in_memory or not ANCHOR_BYTES <= width < source.shape[4] or height == 1:
        height, width = source.shape[3:]
    return 1, channels, 1, max(1, min(height, _MOST_PIECE_BYTES // (width * channels * source.dtype.itemsize))), width


def _probes(store: str, source: Source, voxels: Source) -> Iterator[_Piece]:
    """A few pieces in every layout that a file might have."""
    orders = [0, BIG_ENDIAN][: source.dtype.itemsize]
    for channels in {1, source.shape[1]}:
        tile = _tile(source, channels)
        counts = tile_counts(source.shape, tile)
        for index in dict.fromkeys(tuple(int(share * count) for count in counts) for share in _PROBES):
            part = voxels.read(box := tile_box(source.shape, tile, index))
            for flags in itertools.product(orders, [0, REVERSED_CHANNELS][:channels], [0, TRANSPOSED]):
                yield _piece(store, box, part, sum(flags))


def find_spans(volumes: Mapping[str, tuple[Source, Source]], files: Mapping[str, Path]) -> dict[str, list[Span]]:
    """The spans in each of `files`, of those volumes that lie in them nearly whole as plain bytes.

    Each volume stands under the name of its store, as its reader and a source of the same voxels that may be faster.
    """
    probes = [piece for store, sources in volumes.items() for piece in _probes(store, *sources)]
    search, forms = _Search(probes), dict[str, Span]()
    for span in (span for path in files.values() for span in search.spans(path)):
        forms.setdefault(span.store, span)
        if len(forms) == len(volumes):
            break
    pieces = []
    for store, form in forms.items():
        source, voxels = volumes[store]
        tile = _tile(source, form.channels)
        own = (_piece(store, tile_box(source.shape, tile, i), v, form.layout) for i, v in read_tiles(voxels, tile))
        pieces += sorted(own)
    search = _Search(pieces)
    found = {key: list(search.spans(path)) for key, path in files.items()}
    lacking = collections.Counter[str]()
    for piece in pieces:  # one that is too plain for an anchor costs next to nothing
        lacking[piece.span.store] += piece.span.end * bool(piece.anchor and piece.checksum not in search.found)
    kept = {store for store in forms if lacking[store] <= math.floor((1 - _LEAST_FOUND) * volumes[store][0].nbytes)}
    return {key: [span for span in spans if span.store in kept] for key, spans in found.items()}
