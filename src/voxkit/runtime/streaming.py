"""Walking through a whole source a slab at a time, so that each of its slices or chunks is read once.

A slab is the least box of whole tiles that the source's chunks allow: for a file of slices, a layer of bricks. It is
read in pieces, on threads. One that does not fit in memory waits in a temporary file.
"""

import collections
import contextlib
import functools
import itertools
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from voxkit.core.geometry import AXES, Box, Shape, box_shape, on_axes, overlap, tile_counts, tiles, within
from voxkit.core.source import ArraySource, Source, reopening_same
from voxkit.runtime.handles import Handle
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import Resources, current, using
from voxkit.runtime.threads import run_tasks, single_threaded

Item = TypeVar("Item")
Result = TypeVar("Result")
Slab: TypeAlias = tuple[Box, list[tuple[Shape, Box]]]  # with the index and box of each tile that is wanted of it

_PIECE_BYTES = 1 << 21  # smaller reads cost more in Python than in copying
_PIECE_COPIES = 4  # that a thread holds: two that wait, one being read, and the file's own bytes


def read_tiles(
    source: Source, tile: Shape, wanted: Callable[[Shape], bool] | None = None
) -> Iterator[tuple[Shape, np.ndarray]]:
    """The index and voxels of each `tile` of the source, or of those that are `wanted`, in no fixed order."""
    slab = _slab_shape(source, tile)
    return _read_slabs(source, _slabs(source, slab, tile, wanted), slab, current())


def read_whole(source: Source) -> np.ndarray:
    return next(read_tiles(source, source.shape))[1]


def map_tiles(
    function: Callable[[Shape, np.ndarray, Any], Result],
    source: Source,
    tile: Shape,
    extra: Callable[[Shape], Any] = lambda _: None,
    wanted: Callable[[Shape], bool] | None = None,
) -> Iterator[Result]:
    """`function` of each tile's index, voxels and `extra`. On a cluster, workers read the source if they can."""
    resources = current()
    if not (resources.cluster and _workers_read(source)):
        read = ((index, voxels, extra(index)) for index, voxels in read_tiles(source, tile, wanted))
        return resources.map(functools.partial(_unpacked, function), read)
    slab = _task_shape(source, tile, resources.cluster.task_memory(resources.limit) // 2, resources.cluster.threads)
    tasks = ((part, {index: extra(index) for index, _ in part[1]}) for part in _slabs(source, slab, tile, wanted))
    work = functools.partial(_map_slab, function, handle_of(source), resources.claimed // resources.workers)
    return itertools.chain.from_iterable(resources.cluster.map(work, tasks))


def map_source(
    function: Callable[[Any, Item], Result], source: Source, items: Iterable[Item], workers: int | None = None
) -> Iterator[Result]:
    """`function` of the source and each item, in order. It runs here if workers cannot open the source."""
    work = functools.partial(_on_handle, function, handle_of(source))
    if (cluster := current().cluster) and source.reopen:
        return cluster.map(work, items, heavy=source.in_memory)
    return run_tasks(work, items, workers or current().workers)


def read_planes(source: Source, order: str, label: str = "Writing") -> Iterator[np.ndarray]:
    """Every slice as (c, y, x), counted over the axes in `order`, the last fastest.

    `order` is made of t, c and z. Without c in it, each slice has all channels; with it, one.
    """
    count = int(np.prod([source.shape[AXES.index(axis)] for axis in order]))
    return tracked(_planes(source, order), label, count)


def handle_of(source: Source) -> Handle[Source]:
    return Handle(source, reopening_same(source) if current().cluster else source.reopen)


def distributable(source: Source) -> Source:
    """One that the workers of the cluster, if there is one, can open. A source that is no file travels whole."""
    if source.reopen or not current().cluster:
        return source
    current().require(2 * source.nbytes, source.name, "to be sent to workers, as it is in no file that they could read")
    voxels = read_whole(source).reshape(on_axes(source.shape, source.axes))
    reopen = functools.partial(ArraySource, source.name, voxels, source.axes, source.meta)
    copy = reopen()
    copy.reopen = reopen
    return copy


def bytes_to_read(source: Source) -> int:
    """The bytes that one thread needs to read a source."""
    copies = 0 if source.in_memory else _PIECE_COPIES // 2 if source.serial else _PIECE_COPIES
    return copies * math.prod(source.chunk_shape) * source.dtype.itemsize


def _workers_read(source: Source) -> bool:
    return source.reopen is not None and not source.computed


def _on_handle(function: Callable[[Any, Item], Result], source: Handle[Source], item: Item) -> Result:
    return function(source(), item)


def _unpacked(function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    return function(*arguments)


def _map_slab(
    function: Callable[..., Result], source: Handle[Source], need: int, task: tuple[Slab, dict[Shape, Any]]
) -> list[Result]:
    slab, extras = task
    with using(current().claiming(need)) as resources:
        read = _read_slabs(source(), [slab], box_shape(slab[0]), resources)
        return [function(index, voxels, extras[index]) for index, voxels in read]


def _slab_shape(source: Source, tile: Shape) -> Shape:
    return tuple(step * count for step, count in zip(tile, tile_counts(source.chunk_shape, tile), strict=True))


def _task_shape(source: Source, tile: Shape, memory: int, threads: int) -> Shape:
    """A slab, cut along y and then x until it fits a worker and all have work. Each part reads its slices again."""
    slab = list(_slab_shape(source, tile))
    for axis in (3, 4):
        while slab[axis] > tile[axis] and (
            math.prod(slab) * source.dtype.itemsize > memory or math.prod(tile_counts(source.shape, slab)) < 2 * threads
        ):
            slab[axis] = tile[axis] * math.ceil(slab[axis] / tile[axis] / 2)
    return tuple(slab)


def _slabs(source: Source, slab: Shape, tile: Shape, wanted: Callable[[Shape], bool] | None) -> Iterator[Slab]:
    for _, box in tiles(source.shape, slab):
        if parts := [part for part in tiles(source.shape, tile, box) if not wanted or wanted(part[0])]:
            yield box, parts


def _planes(source: Source, order: str) -> Iterator[np.ndarray]:
    axes = [AXES.index(axis) for axis in order + "".join(axis for axis in AXES if axis not in order)]
    plane, resources = (1, 1 if "c" in order else source.shape[1], 1, *source.shape[3:]), current()
    plane_bytes = math.prod(plane) * source.dtype.itemsize
    held, reading = 3 * plane_bytes, bytes_to_read(source)  # a writer may swap one while the next is put together
    resources.require(held + reading + source.scratch_bytes, source.name, "to write one whole slice")
    resources = resources.for_threads(source.scratch_bytes, source.name, held + reading).claiming(held)
    slab, run = list(plane), False
    # A slab must be a run of slices in this order: thick along one axis, and whole along the faster ones.
    for place, axis in enumerate(axes[: len(order)]):
        if run:
            slab[axis] = source.shape[axis]
        elif source.chunk_shape[axis] > 1:
            faster = math.prod(source.shape[other] for other in axes[place + 1 : len(order)])
            # Thinner slabs decode the same chunks again, which is bearable for a few channels but not along z.
            fitting = source.chunk_shape[axis] if AXES[axis] == "z" else resources.free // (4 * faster * plane_bytes)
            slab[axis] = max(1, min(source.chunk_shape[axis], fitting))
            run = slab[axis] > 1

    def in_order(tile: Sequence[int], box: Box | None = None) -> Iterator[tuple[Shape, Box]]:
        sizes, steps = ([values[axis] for axis in axes] for values in (source.shape, tile))
        for index, moved in tiles(sizes, steps, box and tuple(box[axis] for axis in axes)):
            yield index, tuple(moved[axes.index(axis)] for axis in range(len(AXES)))

    slabs = ((box, list(in_order(plane, box))) for _, box in in_order(slab))
    for _, voxels in _read_slabs(source, slabs, tuple(slab), resources):
        yield voxels[0, :, 0]


def _piece_shape(source: Source, slab: Shape) -> Shape:
    if source.scratch_bytes:
        return source.chunk_shape
    piece = list(source.chunk_shape)
    piece[1] = max(piece[1], slab[1] * source.serial)  # a stream may hold its channels slice by slice
    for axis in (4, 3, 1, 2, 0):
        most = max(1, _PIECE_BYTES // (math.prod(piece) * source.dtype.itemsize))
        piece[axis] *= min(most, math.ceil(slab[axis] / piece[axis]))
    return tuple(piece)


def _read_slabs(
    source: Source, slabs: Iterable[Slab], shape: Shape, resources: Resources
) -> Iterator[tuple[Shape, np.ndarray]]:
    if source.in_memory:
        yield from ((index, source.read(box)) for _, parts in slabs for index, box in parts)
        return
    shape = tuple(map(min, shape, source.shape))
    piece, need = _piece_shape(source, shape), max(1, bytes_to_read(source))
    resources.require(need, source.name, "to read even one of its slices or chunks")
    readers = 1 if source.serial else max(1, min(resources.workers, resources.free // (2 * need)))
    # Tiles of one slab are still in use while the next is read. With room for a third, threads never wait for a slab.
    room = (resources.free - readers * need) // max(1, math.prod(shape) * source.dtype.itemsize)
    plans: Iterator[tuple[Slab, list[Box]]]
    plans = ((slab, [overlap(box, slab[0]) for _, box in tiles(source.shape, piece, slab[0])]) for slab in slabs)
    # The pool is the job's own, whose threads hold scratch arrays already; `ahead` bounds the pieces under way.
    threads, ahead = resources.workers if readers > 1 else 1, 2 * readers
    cluster, count = resources.cluster if _workers_read(source) else None, math.prod(tile_counts(shape, piece))
    if count > 1 and room >= 2 + math.ceil(ahead / count) and readers == resources.workers > 1 and not cluster:
        yield from _read_in_place(source, plans, threads, max(ahead, count + 1))
        return
    plans, coming = itertools.tee(plans)
    boxes = (box for _, own in coming for box in own)
    if cluster:
        pieces = cluster.map(functools.partial(_on_handle, _read, handle_of(source)), boxes)
    else:
        pieces = run_tasks(functools.partial(_read, source), boxes, threads, ahead)
    for slab, own in plans:
        arriving = ((box, next(pieces)) for box in own)
        if len(own) == 1:
            yield from _cut_up(slab, next(pieces))
        elif room >= 2 or slab[0] == slab[1][0][1]:
            yield from _cut_up(slab, _joined(slab[0], source.dtype, arriving))
        else:
            yield from _spooled(slab, source.dtype, arriving, resources)


def _read_in_place(
    source: Source, plans: Iterable[tuple[Slab, list[Box]]], threads: int, ahead: int
) -> Iterator[tuple[Shape, np.ndarray]]:
    """Threads fill the next slab themselves while this one is used."""

    def pieces() -> Iterator[tuple[Slab, np.ndarray, Box, bool]]:
        for slab, own in plans:
            voxels = np.empty(box_shape(slab[0]), source.dtype)
            yield from ((slab, voxels, box, box is own[-1]) for box in own)

    def fill(piece: tuple[Slab, np.ndarray, Box, bool]) -> Iterable[tuple[Shape, np.ndarray]]:
        slab, voxels, box, last = piece
        voxels[within(box, slab[0])] = _read(source, box)
        return _cut_up(slab, voxels) if last else ()  # results come in order, so the others are in by then

    return itertools.chain.from_iterable(run_tasks(fill, pieces(), threads, ahead))


def _cut_up(slab: Slab, voxels: np.ndarray) -> Iterator[tuple[Shape, np.ndarray]]:
    return ((index, voxels[within(box, slab[0])]) for index, box in slab[1])


def _read(source: Source, box: Box) -> np.ndarray:
    with contextlib.nullcontext() if source.serial else single_threaded():
        return source.read(box)


def _joined(box: Box, dtype: np.dtype, parts: Iterable[tuple[Box, np.ndarray]]) -> np.ndarray:
    out = np.empty(box_shape(box), dtype)
    for part, voxels in parts:
        out[within(part, box)] = voxels
    return out


def _spooled(
    slab: Slab, dtype: np.dtype, pieces: Iterable[tuple[Box, np.ndarray]], resources: Resources
) -> Iterator[tuple[Shape, np.ndarray]]:
    """Each piece is cut up by tile and appended to a file, which has no name and so cannot be left behind."""
    starts, stops = (np.array([[getattr(p, end) for p in box] for _, box in slab[1]]) for end in ("start", "stop"))
    # For each tile, the piece and the offset of each of its parts.
    stored: dict[int, list[Any]] = collections.defaultdict(list)

    def parts_of(number: int, box: Box) -> Iterator[tuple[Box, np.ndarray]]:
        for piece, offset in stored.pop(number):
            part = overlap(piece, box)
            file.seek(offset)
            data = file.read(math.prod(box_shape(part)) * dtype.itemsize)
            yield part, np.frombuffer(data, dtype).reshape(box_shape(part))

    with tempfile.TemporaryFile(dir=resources.spill) as file:
        for piece, voxels in pieces:
            touched = (starts < [p.stop for p in piece]) & (stops > [p.start for p in piece])
            for number in np.flatnonzero(touched.all(axis=1)).tolist():
                stored[number].append((piece, file.tell()))
                file.write(voxels[within(overlap(piece, slab[1][number][1]), piece)].tobytes())
        del voxels
        for number, (index, box) in enumerate(slab[1]):
            yield index, _joined(box, dtype, parts_of(number, box))
