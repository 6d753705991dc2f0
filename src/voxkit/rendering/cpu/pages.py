"""Reading a volume's pages in the way that suits its source."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from voxkit.core.geometry import Box, Shape, tile_counts
from voxkit.core.source import Source
from voxkit.rendering.cpu.records import PAGE
from voxkit.rendering.prepare.quantizer import Quantizer
from voxkit.rendering.prepare.sample import slab_depth
from voxkit.runtime.resources import current
from voxkit.runtime.threads import run_tasks

_BATCH = 64  # pages that one thread reads together, so that the decoder's lanes are full
_SLICED_BATCH = 1024  # pages that are cut out of whole slices in one pass over them


def is_sliced(source: Source) -> bool:
    """Whether any part of a slice costs as much as all of it, as in most image files."""
    _, _, depth, _, width = source.chunk_shape
    return not source.partial_reads and depth < PAGE and width >= max(source.shape[4], 2)


def stored_ranges(source: Source, time: int, layers: int) -> np.ndarray | None:
    """(page, channel, 2): bounds on the stored values in each page and the `layers` after it, if known undecoded."""
    if (known := source.value_ranges(time)) is None:
        return None
    grid = tile_counts(source.shape[2:], (PAGE,) * 3)
    bounds = np.full((*grid, source.shape[1], 2), -np.inf)  # the low bound is negated while merging
    for starts, stops, channels, ranges in known:
        firsts, ends = (starts - layers).clip(0) // PAGE, (stops - 1) // PAGE + 1
        for first, end, found in zip(firsts.tolist(), ends.tolist(), ranges * (-1, 1), strict=True):
            pages = bounds[(*map(slice, first, end), channels)]
            np.maximum(pages, found, out=pages)
    return (bounds * (-1, 1)).reshape(-1, source.shape[1], 2)


def read_pages(
    source: Source, time: int, quantizer: Quantizer, pages: Sequence[Shape]
) -> Iterator[tuple[Shape, np.ndarray]]:
    """Each page's index and its (channel, 32, 32, 32) levels, with the volume's last voxels repeated to fill it."""
    sliced = is_sliced(source)
    span = tile_counts(source.chunk_shape[2:], (PAGE,) * 3)
    if not source.partial_reads:
        span = (span[0], max(8, span[1]), max(8, span[2]))
    groups: dict[Shape, list[Shape]] = {}
    for page in pages:
        groups.setdefault(tuple(i // n for i, n in zip(page, span, strict=True)), []).append(page)
    size = _SLICED_BATCH if sliced else _BATCH
    batches = [group[first : first + size] for group in groups.values() for first in range(0, len(group), size)]

    def read(batch: list[Shape]) -> list[tuple[Shape, np.ndarray]]:
        boxes = [_box(source.shape, time, page) for page in batch]
        parts = _read_in_slabs(source, boxes) if sliced else source.read_many(boxes)
        return [(page, _padded(quantizer.levels(part[0]))) for page, part in zip(batch, parts, strict=True)]

    return itertools.chain.from_iterable(run_tasks(read, batches, 1 if sliced else current().workers))


def _box(shape: Shape, time: int, page: Shape) -> Box:
    space = (slice(i * PAGE, min(size, (i + 1) * PAGE)) for i, size in zip(page, shape[2:], strict=True))
    return slice(time, time + 1), slice(0, shape[1]), *space


def _read_in_slabs(source: Source, boxes: list[Box]) -> list[np.ndarray]:
    """Boxes that share their slices, without holding many of those whole."""
    layer, depth = boxes[0][2], slab_depth(source)
    slabs = []
    for z in range(layer.start, layer.stop, depth):
        parts = source.read_many([(*box[:2], slice(z, min(z + depth, layer.stop)), *box[3:]) for box in boxes])
        slabs.append([part.copy() for part in parts])
    return [np.concatenate(parts, axis=2) for parts in zip(*slabs, strict=True)]


def _padded(levels: np.ndarray) -> np.ndarray:
    for axis, size in enumerate(levels.shape[1:], 1):
        if size < PAGE:
            levels = levels.take(np.arange(PAGE), axis, mode="clip")
    return levels
