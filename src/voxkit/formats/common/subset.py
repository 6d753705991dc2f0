"""Some of a source's time points and channels, in a box of its voxels."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from voxkit.core.checks import refuse
from voxkit.core.errors import UsageError, option
from voxkit.core.geometry import Box, box_shape
from voxkit.core.source import DerivedSource, Source, reopening
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.subset_metadata import subset_metadata
from voxkit.formats.common.subset_options import Picks, Spans


class Subset(NamedTuple):
    indices: tuple[Sequence[int], ...]  # along each of tczyx; those in space follow each other
    axes: str  # that remain


def subset_of(source: Source, options: ReadOptions, *, borrowed: bool = False) -> Source:
    """What `time`, `channels` and `region` ask for. Closing it leaves a `borrowed` source open."""
    names = [channel.name for channel in source.meta.channels]
    times = _indices(source, "time", options.time, source.shape[0], [])
    channels = _indices(source, "channels", options.channels, source.shape[1], names)
    gone = [axis for axis, picks in (("t", options.time), ("c", options.channels)) if isinstance(picks, int | str)]
    axes = "".join(axis for axis in source.axes if axis not in gone) or source.axes
    subset = Subset((times, channels, *_ranges(source, options.region)), axes)
    everything = all(len(own) == n and own == range(n) for own, n in zip(subset.indices, source.shape, strict=True))
    return source if everything and axes == source.axes and not borrowed else SubsetSource(source, subset, borrowed)


def whole_of(view: Source) -> Source:
    """The source of which it is a part, or itself."""
    return whole_of(cast(SubsetSource, view)._inner) if view.subset else view


def same_part(view: Source, other: Source) -> Source:
    """Of a volume on the grid of the view's whole, such as its labels, the same time points and region.

    Any other volume comes back as it is.
    """
    subset, whole = view.subset, whole_of(view)
    if not subset or (other.shape[0], other.shape[2:]) != (whole.shape[0], whole.shape[2:]):
        return other
    other = same_part(cast(SubsetSource, view)._inner, other)
    axes = other.axes if "t" in view.axes else other.axes.replace("t", "")
    return SubsetSource(other, Subset((subset.indices[0], range(other.shape[1]), *subset.indices[2:]), axes))


def _indices(source: Source, name: str, picks: Picks | None, size: int, names: list[str]) -> Sequence[int]:
    noun = ("time point" if name == "time" else "channel") + "s" * (size != 1)
    has = f"{source.name} has {size} {noun}" + f" ({', '.join(names)})" * any(names)
    if picks is None or isinstance(picks, slice):
        if picks and not range(size)[picks]:
            raise UsageError(f"{has}, and {option(name)} takes none; give a range within 0:{size}")
        return range(size)[picks or slice(None)]
    found = []
    for pick in picks if isinstance(picks, tuple) else [picks]:
        if not (names.count(pick) == 1 if isinstance(pick, str) else -size <= pick < size):
            refuse(name, pick, f"{has}, so give a number from 0 to {size - 1}")
        found.append(names.index(pick) if isinstance(pick, str) else pick % size)
    return range(found[0], found[-1] + 1) if all(b == a + 1 for a, b in itertools.pairwise(found)) else tuple(found)


def _ranges(source: Source, region: Spans | None) -> list[range]:
    sizes = {axis: size for axis, size in zip("zyx", source.shape[2:], strict=True) if axis in source.axes}
    has = f"{source.name} has {' '.join(f'{axis}={size}' for axis, size in sizes.items())}"
    if isinstance(region, tuple):
        at = region.index(...) if ... in region else None
        parts = (
            region if at is None else (*region[:at], *[slice(None)] * (len(sizes) + 1 - len(region)), *region[at + 1 :])
        )
        if len(parts) != len(sizes) or ... in parts:
            raise UsageError(f"{has}; give {option('region')} a start and a stop for each, or name them, as in x=0:32")
        region = {axis: part for axis, part in zip(sizes, parts, strict=True) if isinstance(part, slice)}
    spans = region or {}
    ranges = {
        axis: range(size)[spans.get(axis, slice(None))] for axis, size in zip("zyx", source.shape[2:], strict=True)
    }
    if empty := [axis for axis in spans if not ranges[axis]]:
        raise UsageError(
            f"{has}, and {option('region')} takes nothing along {empty[0]}; give a start and a stop inside"
        )
    return list(ranges.values())


def _runs(indices: Sequence[int], chunk: int) -> Iterator[tuple[slice, list[int]]]:
    """The places and indices of what is read in one go: neighbours, and those that share a chunk."""
    start = 0
    for stop in range(1, len(indices) + 1):
        before, after = indices[stop - 1], indices[stop] if stop < len(indices) else None
        if after is None or (after != before + 1 and after // chunk != before // chunk):
            yield slice(start, stop), list(indices[start:stop])
            start = stop


class SubsetSource(DerivedSource):
    """Every voxel keeps its place in space and time."""

    def __init__(self, inner: Source, subset: Subset, borrowed: bool = False) -> None:
        meta = subset_metadata(inner.meta, inner.shape, subset.indices, subset.axes)
        super().__init__(inner, tuple(map(len, subset.indices)), meta)
        self.axes, self.subset, self._borrowed = subset.axes, subset, borrowed
        self.reopen = reopening(inner, SubsetSource, subset)
        self.chunk_shape = tuple(max(1, min(pair)) for pair in zip(inner.chunk_shape, self.shape, strict=True))
        self.serial, self.computed, self.partial_reads = inner.serial, inner.computed, inner.partial_reads
        self.scratch_bytes, self.omitted, self.pyramid_level = inner.scratch_bytes, inner.omitted, inner.pyramid_level
        self._one_box = all(isinstance(own, range) and own.step == 1 for own in subset.indices)
        self.in_memory = inner.in_memory and self._one_box
        self.slice_files = inner.slice_files and self.shape[3:] == inner.shape[3:]

    def _inner_box(self, box: Box) -> Box:
        return tuple(
            slice(own[part.start], own[part.stop - 1] + 1) for own, part in zip(self.subset.indices, box, strict=True)
        )

    def read(self, box: Box) -> np.ndarray:
        if self._one_box:
            return self._inner.read(self._inner_box(box))
        out, space = np.empty(box_shape(box), self.dtype), self._inner_box(box)[2:]
        runs = (_runs(self.subset.indices[n][box[n]], self._inner.chunk_shape[n]) for n in (0, 1))
        for (at_t, times), (at_c, channels) in itertools.product(*runs):
            voxels = self._inner.read((*(slice(min(own), max(own) + 1) for own in (times, channels)), *space))
            out[at_t, at_c] = voxels[np.ix_(*(np.subtract(own, min(own)) for own in (times, channels)))]
        return out

    def read_many(self, boxes: Sequence[Box]) -> list[np.ndarray]:
        if self._one_box:
            return self._inner.read_many([self._inner_box(box) for box in boxes])
        return list(map(self.read, boxes)) if self.partial_reads else super().read_many(boxes)

    def _inner_slice(self, t: int, z: int) -> tuple[int, int]:
        return self.subset.indices[0][t], self.subset.indices[2][z]

    def slice_size(self, t: int, z: int) -> tuple[int, int]:
        return self._inner.slice_size(*self._inner_slice(t, z)) if self.slice_files else super().slice_size(t, z)

    def slice_file(self, t: int, z: int) -> Path | None:
        return self._inner.slice_file(*self._inner_slice(t, z))

    def read_slice(self, t: int, z: int) -> np.ndarray:
        if not self.slice_files:
            return super().read_slice(t, z)
        return self._inner.read_slice(*self._inner_slice(t, z))[list(self.subset.indices[1])]

    def coarser(self) -> Source | None:
        """Only while the region cuts through none of the level's voxels."""
        if not self._inner.coarser() or len(found := self._inner.resolutions()) < 2:
            return None
        level, spans = found[1].source, []
        for own, factor, fine, size in zip(
            self.subset.indices[2:], found[1].factors, self._inner.shape[2:], level.shape[2:], strict=True
        ):
            start, stop = own[0], own[-1] + 1
            spans.append(range(start // factor, size if stop == fine else stop // factor))
            if start % factor or (stop % factor and stop < fine) or not spans[-1]:
                return None
        return SubsetSource(level, Subset((*self.subset.indices[:2], *spans), self.axes), True)

    def identity(self) -> str | None:
        return (own := self._inner.identity()) and repr((own, self.subset))

    def close(self) -> None:
        if not self._borrowed:
            super().close()
