"""Writing a store piece by piece."""

import contextlib
import dataclasses
import math
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.codecs.brick import brick_shape
from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.progressive.distortion import Distortion, finite_range
from voxkit.codecs.progressive.noise import Noise
from voxkit.compression.brick_coder import BrickCoder
from voxkit.compression.brick_tasks import bytes_to_encode
from voxkit.compression.display import measure_windows
from voxkit.compression.partial_brick import PartialBrick
from voxkit.compression.pyramid import more_levels
from voxkit.core.errors import DamageError
from voxkit.core.geometry import AXES, Box, Shape, box_shape, overlap, tile_counts, tiles, whole, within
from voxkit.core.metadata import Metadata
from voxkit.runtime.resources import Resources, using
from voxkit.store.box_set import BoxSet, joined
from voxkit.store.coding_record import MEASURED, record
from voxkit.store.container import Description, Level
from voxkit.store.features import UNFINISHED, codec_features
from voxkit.store.journal import Journal
from voxkit.store.source import StoreSource
from voxkit.store.write_record import WriteRecord
from voxkit.store.zarr_folder import ZarrFolder

_ENDLESS = 1 << 30  # the size that bricks and levels are planned for, along an axis that grows
_QUEUED_BRICKS = 3  # for each thread
_VOXELS_SHARE = 0.8  # of the memory that the threads leave


def empty_store(
    shape: Shape, dtype: np.dtype, axes: str, meta: Metadata, options: CodingOptions, written: WriteRecord
) -> Description:
    written = dataclasses.replace(written, unwritten=BoxSet([whole(shape)]))
    bare = Description(axes, dtype, (), meta, options.to_json(), required=frozenset({UNFINISHED}), written=written)
    levels = _levels(bare, shape, options)
    heads = (np.zeros(tile_counts(level.shape, level.brick), np.uint32) for level in levels)
    return dataclasses.replace(
        bare, levels=tuple(dataclasses.replace(level, heads=own) for level, own in zip(levels, heads, strict=True))
    )


def for_coding(resources: Resources, name: str, store: Description, options: CodingOptions) -> Resources:
    """With as many threads as there is room for. Each also holds its brick's pieces, and a part of the finer level."""
    brick_bytes = math.prod(store.levels[0].brick) * store.dtype.itemsize
    need = max(bytes_to_encode(level.brick, store.dtype, options) for level in store.levels)
    return resources.for_threads(need + 3 * brick_bytes, name, brick_bytes)


def new_token() -> str:
    return uuid.uuid4().hex[:16]


def _levels(before: Description, shape: Shape, options: CodingOptions) -> tuple[Level, ...]:
    """Those of a store that has grown to this shape, without their heads."""
    assert before.written
    grows, none = before.written.grows, np.zeros(0, np.uint32)
    planned = tuple(_ENDLESS if axis == grows else size for axis, size in zip(AXES, shape, strict=True))
    levels = [Level(tile_counts(shape, old.factors), old.brick, none, old.factors) for old in before.levels]
    added = [] if levels else [(1,) * len(AXES)]
    if before.written.pyramid:
        added += more_levels(levels[-1].factors if levels else added[0], shape, before.meta.spacing, planned)
    for factors in added:
        brick = brick_shape(tile_counts(planned, factors), options)
        # A brick that a close leaves part full would otherwise stay without loss once more time points come.
        brick = (1, *brick[1:]) if grows == "t" and options.lossy else brick
        brick = (brick[0], 1, *brick[2:]) if grows == "c" else brick
        levels.append(Level(tile_counts(shape, factors), brick, none, factors))
    return tuple(levels)


class IncrementalStore:
    """For one thread at a time. After an exception that is no interruption, only `stop` may be called."""

    def __init__(
        self,
        name: str,
        journal: Journal,
        written: WriteRecord,
        options: CodingOptions,
        resources: Resources,
        spill: Path,
    ) -> None:
        self.now = dataclasses.replace(journal.committed, written=written)  # with all writes; its heads are stale
        self._journal, self._options, self._spill, self.root = journal, options, spill, journal.root
        brick_bytes = math.prod(self.now.levels[0].brick) * self.now.dtype.itemsize
        self._resources = resources = for_coding(resources, name, self.now, options)
        self._room, self._slack = int(_VOXELS_SHARE * resources.free), _QUEUED_BRICKS * resources.workers * brick_bytes
        self._partials: dict[Shape, PartialBrick] = {}
        self._size = self._held = self._peak = 0  # the bytes of those; those in memory; the most that there were
        self._coder, self._dirty = BrickCoder(journal, options, resources.workers), True
        self.sound = True  # no step was left half done

    @property
    def written(self) -> WriteRecord:
        assert self.now.written
        return self.now.written

    def note(self, **changes: Any) -> None:
        """Change the record."""
        self.now = dataclasses.replace(self.now, written=dataclasses.replace(self.written, **changes))

    def write(self, box: Box, voxels: np.ndarray, planes: int | None = None, shape: Shape | None = None) -> None:
        """`voxels` fill `box`. A `shape` is the store's new one, and `planes` goes into the record."""
        before = self._grown(shape) if shape else self.now
        assert before.written
        changes: dict[str, Any] = {"unwritten": before.written.unwritten.without(box)}
        changes |= {} if planes is None else {"planes": planes}
        if not before.written.unwritten.covers(box):
            changes |= {"token": new_token(), "estimated": self._options.lossy}
        if self._options.lossy:
            changes["error"] = Distortion.sum([self.written.error, *map(finite_range, _planes(voxels))])
        after = dataclasses.replace(before, written=dataclasses.replace(before.written, **changes))
        old, level = self.now, after.levels[0]
        left = [index for index, _ in tiles(level.shape, level.brick, box)][::-1]

        def step() -> None:
            self.now, self._dirty = after, True
            for number in range(len(old.levels), len(after.levels)):
                self._coder.add_level(after, number)
            while left:
                part = overlap(level.box(left[-1]), box)
                self._add(old, left[-1], within(part, level.box(left[-1])), voxels[within(part, box)])
                left.pop()
            self._coder.build_ready(after)

        self._complete(step)

    def _grown(self, shape: Shape) -> Description:
        old = self.now.levels[0].shape
        added = tuple(slice(a * (a != b), b) for a, b in zip(old, shape, strict=True))
        written = dataclasses.replace(self.written, unwritten=self.written.unwritten.plus(added))
        return dataclasses.replace(self.now, levels=_levels(self.now, shape, self._options), written=written)

    def _add(self, old: Description, index: Shape, box: Box, voxels: np.ndarray) -> None:
        """As much may wait to be coded as ever waited to be filled, so a new layer can begin as the last drains."""
        assert old.written
        queue, level = self._coder.queue, self.now.levels[0]
        queue.wait(min(self._room - self._held, self._slack + self._peak - self._size) - voxels.nbytes)
        if index not in self._partials:
            stored = not old.written.is_blank(old.levels[0].shape, level.reach(index))
            self._partials[index] = PartialBrick(stored, stored and old.is_complete(0, index))
        partial, complete = self._partials[index], self.now.is_complete(0, index)
        size, held = partial.size, partial.held
        spills = not complete and self._held + voxels.nbytes > self._room - self._slack
        spills |= complete and self._held > self._room
        partial.add(box, voxels, self._spill if spills else None)
        self._size, self._held = self._size + partial.size - size, self._held + partial.held - held
        if partial.is_due(complete, math.prod(level.brick if not complete else box_shape(level.box(index)))):
            self._code(index, False)
        self._peak = max(self._peak, self._size)

    def _code(self, index: Shape, closing: bool) -> None:
        partial = self._partials[index]
        self._coder.code(self.now, index, partial, closing)
        del self._partials[index]
        self._size, self._held = self._size - partial.size, self._held - partial.held

    def flush(self) -> None:
        if self._dirty:
            self._complete(lambda: self._commit(False))

    def finish(self) -> None:
        self._complete(lambda: self._commit(True))
        meta = self.now.meta
        with using(self._resources), contextlib.suppress(DamageError):  # that is for `verify` to tell
            meta = dataclasses.replace(meta, windows=measure_windows(StoreSource(ZarrFolder(self.root))))
        self._journal.finish(meta)

    def stop(self) -> None:
        self._coder.queue.close()

    def _complete(self, step: Callable[[], None]) -> None:
        """Ctrl-C waits for the step, which can be repeated, so that all that came before can still be committed."""
        self.sound = False
        try:
            step()
        except (KeyboardInterrupt, SystemExit):
            step()
            self.note(estimated=self._options.lossy)  # a brick may have been counted twice
            self.sound = self._dirty = True
            raise
        self.sound = True

    def _commit(self, closing: bool) -> None:
        for index in sorted(self._partials):
            self._code(index, closing)
        self._coder.build_all(self.now, closing)
        self._coder.queue.wait()
        self.note(unwritten=BoxSet(joined(self.written.unwritten)), provisional=frozenset(self._coder.provisional))
        now, error = self.now, Distortion.sum([self.written.error, self._coder.error])
        if closing:
            self._journal.put_blanks(now)
        written, required = dataclasses.replace(self.written, error=error), codec_features(self._coder.codecs)
        self._journal.commit(
            dataclasses.replace(now, coding=self._coding(error), required=now.required | required, written=written)
        )
        self._dirty = False

    def _coding(self, error: Distortion) -> dict[str, Any]:
        """Unwritten voxels count as zeros that were written."""
        before, shape, camera = self.now.coding, self.now.levels[0].shape, self._options.camera
        if blank := self.written.unwritten.voxels:
            error = Distortion.sum([error, Distortion(blank, low=0, high=0)])
        error = error._replace(voxels=min(error.voxels, math.prod(shape)))
        progressive = bool(before.get("progressive")) or any(codec.truncatable for codec in self._coder.codecs)
        noise = [Noise(0, 0, 0, 0).of_camera(*camera)] * shape[1] if camera else []
        coding = {key: value for key, value in before.items() if key not in MEASURED}
        coding |= record(self._options, progressive, error, noise)
        if "lossy" in coding and self.written.estimated:
            coding["lossy"]["estimated"] = True
        return coding


def _planes(voxels: np.ndarray) -> list[np.ndarray]:
    """So that what is worked out of a large write takes little memory."""
    return [voxels[index] for index in np.ndindex(voxels.shape[:3])] if voxels.size > 1 << 22 else [voxels]
