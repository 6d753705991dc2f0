"""The resolutions at which a volume can be read, and reading its pages in the way that suits its source."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from voxkit.core.geometry import Box, Shape, tile_counts, tiles, whole
from voxkit.core.source import Resolution, Source
from voxkit.rendering.cpu.records import PAGE
from voxkit.rendering.prepare.quantizer import Quantizer
from voxkit.rendering.prepare.sample import slab_depth
from voxkit.runtime.threads import run_tasks
from voxkit.store.source import StoreSource
from voxkit.store.views.reduced import ReducedSource

_BATCH = 64  # pages that one thread reads together, so that the decoder's lanes are full
_SLICED_BATCH = 1024  # pages that are cut out of whole slices in one pass over them


def resolutions(source: Source, workers: int | None) -> list[Resolution]:
    """The finest first: a pyramid's levels, or else the reduced decodings of a progressive store."""
    if not isinstance(source, StoreSource):
        return _file_levels(source)
    found, description = [Resolution(source, (1, 1, 1), source)], source.container.description
    for number, level in enumerate(description.levels[1:], 1):
        coarse = StoreSource(source.container, number, workers)
        found.append(Resolution(coarse, tuple(level.factors[2:]), coarse))
    if len(found) == 1 and description.coding.get("progressive"):
        for n in (n for n in (2, 4, 8) if max(source.shape[2:]) >= n * PAGE):
            found.append(
                Resolution(ReducedSource(source, n), tuple(n if s > 1 else 1 for s in source.shape[2:]), source, n)
            )
    return found


def _file_levels(source: Source) -> list[Resolution]:
    """As far as each level keeps or halves every axis of the one before. Tools round an odd size either way."""
    found = [Resolution(source, (1, 1, 1), None)]
    while coarse := found[-1].source.coarser():
        pairs = list(zip(found[-1].source.shape[2:], coarse.shape[2:], strict=True))
        if not all(new in (old, old // 2, -(-old // 2)) for old, new in pairs):
            break
        factors = (n * (1 + (new < old)) for n, (old, new) in zip(found[-1].factors, pairs, strict=True))
        found.append(Resolution(coarse, tuple(factors), None))
    return found


def is_sliced(resolution: Resolution) -> bool:
    """Whether any part of a slice costs as much as all of it, as in most image files."""
    source = resolution.source
    return (
        resolution.store is None and source.chunk_shape[2] < PAGE and source.chunk_shape[4] >= max(source.shape[4], 2)
    )


def stored_ranges(resolution: Resolution, time: int, layers: int) -> np.ndarray | None:
    """(page, channel, 2): bounds on the stored values in each page and the `layers` after it, if known undecoded."""
    if (store := resolution.store) is None:
        return None
    grid = tile_counts(resolution.source.shape[2:], (PAGE,) * 3)
    bounds = np.full((*grid, store.shape[1], 2), -np.inf)  # the low bound is negated while merging
    for index, place in tiles(store.shape, store.level.brick, (slice(time, time + 1), *whole(store.shape[1:]))):
        with store.locating_errors(index):
            cubes, ranges = store.brick(index).grid, store.brick(index).ranges * (-1, 1)
        now = cubes.origins[:, 0] == time - place[0].start
        starts = cubes.origins[now, 1:] + [part.start for part in place[2:]]
        firsts = (starts // resolution.reduction - layers).clip(0) // PAGE
        stops = (starts + cubes.extents[now] - 1) // resolution.reduction // PAGE + 1
        for first, stop, found in zip(firsts.tolist(), stops.tolist(), ranges[now], strict=True):
            pages = bounds[(*map(slice, first, stop), place[1])]
            np.maximum(pages, found, out=pages)
    return (bounds * (-1, 1)).reshape(-1, store.shape[1], 2)


def read_pages(
    resolution: Resolution, time: int, quantizer: Quantizer, pages: Sequence[Shape], workers: int | None
) -> Iterator[tuple[Shape, np.ndarray]]:
    """Each page's index and its (channel, 32, 32, 32) levels, with the volume's last voxels repeated to fill it."""
    source, sliced = resolution.source, is_sliced(resolution)
    span = tile_counts(source.chunk_shape[2:], (PAGE,) * 3)
    if resolution.reduction > 1:
        span = (1, 1, 1)
    elif resolution.store is None:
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

    return itertools.chain.from_iterable(run_tasks(read, batches, 1 if sliced else workers))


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
