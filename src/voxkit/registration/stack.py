"""A source as a numbered series of slices, and each of those as the grey image that is matched."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from voxkit.core.geometry import whole
from voxkit.core.source import Source
from voxkit.registration.tissue import find_tissue

_MOST_NAMED, _MOST_BITS = 20, 100
_MOST_PIXELS = 4_200_000  # larger slices are binned for matching, which bounds its memory


@dataclasses.dataclass(frozen=True)
class StackLayout:
    """Along z, slice t × depth + z is one plane and each time point is a series. Along t, a slice is a time point.

    Along c it is a channel, which is matched at the first time point.
    """

    along: str
    length: int  # of a series
    count: int  # of all slices
    frame: tuple[int, int]  # holds the largest slice; smaller ones lie in its top left corner

    @property
    def binning(self) -> int:
        return min(math.ceil(math.sqrt(math.prod(self.frame) / _MOST_PIXELS)), *self.frame)

    @property
    def binned_frame(self) -> tuple[int, int]:
        return self.frame[0] // self.binning, self.frame[1] // self.binning

    def series(self) -> list[range]:
        return [range(start, start + self.length) for start in range(0, self.count, self.length)]

    def number(self, t: int, z: int, channel: int) -> int:
        return {"t": t, "c": channel}.get(self.along, t * self.length + z)

    def planes(self, number: int, depth: int) -> list[tuple[int, int]]:
        """The (t, z) of all that is matched of a slice."""
        if self.along == "z":
            return [divmod(number, self.length)]
        return [(number if self.along == "t" else 0, z) for z in range(depth)]


def read_slices(source: Source, planes: Iterable[tuple[int, int]], batch: int) -> Iterator[np.ndarray]:
    """Each (t, z) of a rising series as (c, y, x). Up to `batch` that share the source's chunks are read at once."""
    if source.slice_files:
        yield from itertools.starmap(source.read_slice, planes)
        return
    depth = min(source.chunk_shape[2], batch)
    times = min(source.chunk_shape[0], batch // depth)
    for _, group in itertools.groupby(planes, lambda plane: (plane[0] // times, plane[1] // depth)):
        ts, zs = zip(*group, strict=True)
        _, channels, _, rows, columns = whole(source.shape)
        slab = source.read((slice(min(ts), max(ts) + 1), channels, slice(min(zs), max(zs) + 1), rows, columns))
        for t, z in zip(ts, zs, strict=True):
            yield slab[t - min(ts), :, z - min(zs)].copy()  # a view would keep the slab alive beside the next
        del slab


def matched_channels(source: Source, channel: int | None) -> slice:
    return slice(3 if source.meta.rgb else None) if channel is None else slice(channel, channel + 1)


def read_greys(
    source: Source, numbers: Sequence[int], layout: StackLayout, channel: int | None, batch: int, isolate: bool = False
) -> Iterator[np.ndarray]:
    """Each slice as float32 in the binned frame, NaN where it has no pixel: the sum over its channels and planes.

    With `isolate`, all that is not tissue becomes plain ground.
    """
    planes = [layout.planes(number, source.shape[2]) for number in numbers]
    slices = read_slices(source, itertools.chain.from_iterable(planes), batch)
    for number, group in zip(numbers, planes, strict=True):
        colours = matched_channels(source, number if layout.along == "c" else channel)
        grey = np.zeros(layout.binned_frame, np.result_type(source.dtype, np.float32))
        for pixels in (tamed(channels[colours]) for channels in itertools.islice(slices, len(group))):
            height, width = (side // layout.binning for side in pixels.shape[1:])
            grey[height:], grey[:, width:] = np.nan, np.nan
            with np.errstate(over="ignore", invalid="ignore"):
                for plane in _summed_if_bytes(pixels):
                    add_binned(plane, layout.binning, grey[:height, :width])
            if isolate and (tissue := find_tissue(pixels)):
                tissue.isolate(grey, layout.binning)
        yield grey if grey.dtype == np.float32 else _narrowed(grey)


def excess_bits(pixels: np.ndarray) -> int:
    """How many bits to take off values so large that sums of them could overflow float32; mostly 0."""
    if pixels.dtype.kind != "f":
        return 0
    largest = np.abs(pixels).max(initial=0, where=np.isfinite(pixels))
    return _MOST_BITS * max((math.frexp(largest)[1] - 1) // _MOST_BITS, 0)


def tamed(pixels: np.ndarray) -> np.ndarray:
    return np.ldexp(pixels, -bits) if (bits := excess_bits(pixels)) else pixels


def _summed_if_bytes(channels: np.ndarray) -> np.ndarray:
    """The interleaved colours of a photograph add up faster as integers."""
    if channels.dtype != np.uint8 or len(channels) != 3:
        return channels
    total = np.add(channels[0], channels[1], dtype=np.uint16)
    return np.add(total, channels[2], out=total)[None]


def _narrowed(grey: np.ndarray) -> np.ndarray:
    """Without its offset, which could swallow all detail in float32."""
    with np.errstate(over="ignore"):
        known = grey[np.isfinite(grey)]
        return (grey - (known.mean() if known.size else 0)).astype(np.float32)


def add_binned(plane: np.ndarray, binning: int, total: np.ndarray) -> None:
    for y, x in np.ndindex(binning, binning):
        np.add(total, plane[y::binning, x::binning][: total.shape[0], : total.shape[1]], out=total, casting="unsafe")


def named_slices(numbers: Sequence[int]) -> str:
    """For a message."""
    more = f" and {len(numbers) - _MOST_NAMED} more" * (len(numbers) > _MOST_NAMED)
    return f"slice{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_MOST_NAMED]))}{more}"


def background(plane: np.ndarray) -> Any:
    """The median of an image's rim, as one of its own values."""
    rim = np.concatenate([plane[0], plane[-1], plane[:, 0], plane[:, -1]])
    rim = np.sort(rim[np.isfinite(rim)])
    return rim[len(rim) // 2] if len(rim) else plane[0, 0]
