"""What a codec's functions are given and what they return."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from voxkit.core.geometry import Box, Shape, tile_counts
from voxkit.kernels.box_copy import copy_boxes

_WITH_CHANNEL = np.array([0, 0, 1, 2, 3])
PAYLOAD_MARGIN = 64  # readable bytes after the last payload, so that kernels can fetch whole words


@dataclasses.dataclass(frozen=True)
class Grid:
    """How a brick divides into cubes. A cube holds all the brick's channels; cubes count in (t, z, y, x) order."""

    dtype: np.dtype
    shape: Shape  # (t, c, z, y, x)
    cube: Shape  # (z, y, x)

    @property
    def channels(self) -> int:
        return self.shape[1]

    @functools.cached_property
    def counts(self) -> Shape:
        """Cubes along t, z, y and x."""
        return (self.shape[0], *tile_counts(self.shape[2:], self.cube))

    @property
    def count(self) -> int:
        return math.prod(self.counts)

    @functools.cached_property
    def origins(self) -> np.ndarray:
        """The first (t, z, y, x) of each cube."""
        return np.indices(self.counts).reshape(4, -1).T * np.array([1, *self.cube])

    @functools.cached_property
    def extents(self) -> np.ndarray:
        """The true (z, y, x) size of each cube."""
        return np.ascontiguousarray(np.minimum(self.shape[2:] - self.origins[:, 1:], self.cube), np.int32)

    def reduced(self, factor: int) -> "Grid":
        if factor == 1:
            return self
        steps = (factor,) * 3
        return Grid(self.dtype, (*self.shape[:2], *tile_counts(self.shape[2:], steps)), tile_counts(self.cube, steps))

    def box(self, number: int) -> Box:
        (t, z, y, x), (depth, height, width) = self.origins[number].tolist(), self.extents[number].tolist()
        return slice(t, t + 1), slice(0, self.channels), slice(z, z + depth), slice(y, y + height), slice(x, x + width)

    def touching(self, box: Box) -> np.ndarray:
        """The numbers of the cubes that a box of the brick touches, ascending."""
        parts = zip((box[0], *box[2:]), (1, *self.cube), strict=True)
        spans = tuple(slice(part.start // edge, -(-part.stop // edge)) for part, edge in parts)
        return np.arange(self.count).reshape(self.counts)[spans].ravel()

    def split(self, voxels: np.ndarray) -> np.ndarray:
        """The brick's voxels as a stack of cubes."""
        cubes = np.empty((self.count, self.channels, *self.cube), self.dtype)
        places = _with_channel(np.arange(self.count)[:, None] * np.array([1, 0, 0, 0]), 0)
        sizes = np.insert(self.extents, 0, self.channels, axis=1)
        copy_boxes(voxels.astype(self.dtype, copy=False), _with_channel(self.origins, 0), cubes, places, sizes)
        for cube, (depth, height, width) in zip(cubes, self.extents.tolist(), strict=True):
            if (depth, height, width) != self.cube:
                cube[:, :depth, :height, width:] = cube[:, :depth, :height, width - 1 : width]
                cube[:, :depth, height:] = cube[:, :depth, height - 1 : height]
                cube[:, depth:] = cube[:, depth - 1 : depth]
        return cubes

    def join(self, cubes: np.ndarray, picks: np.ndarray, numbers: np.ndarray, box: Box, out: np.ndarray) -> None:
        """Copy into `out`, which is `box` of the brick, its parts of `cubes[picks]`, the cubes with these `numbers`."""
        corner, stop = (np.array([getattr(box[a], end) for a in (0, 2, 3, 4)]) for end in ("start", "stop"))
        origins = self.origins[numbers]
        firsts, stops = np.maximum(origins, corner), np.minimum(origins + np.array([1, *self.cube]), stop)
        starts, sizes = firsts - origins, stops - firsts
        starts[:, 0], sizes[:, 0] = picks, box[1].stop - box[1].start
        source = cubes.astype(out.dtype, copy=False)
        copy_boxes(source, _with_channel(starts, box[1].start), out, _with_channel(firsts - corner, 0), sizes)


def _with_channel(points: np.ndarray, channel: int) -> np.ndarray:
    wider = points[:, _WITH_CHANNEL]
    wider[:, 1] = channel
    return wider


class Coded(NamedTuple):
    codec: str  # the name of the codec that decodes this
    model: bytes  # what all the cubes share
    payloads: Sequence[bytes]  # one for each cube
    decoded: np.ndarray | None = None  # the cubes as they will decode, if that differs from what was given

    @property
    def size(self) -> int:
        return len(self.model) + sum(map(len, self.payloads))


class Payloads(NamedTuple):
    """Payload `i` is `data[starts[i]:ends[i]]`. At least `PAYLOAD_MARGIN` bytes follow each."""

    data: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def join(cls, parts: Sequence[bytes | memoryview]) -> "Payloads":
        bounds = np.cumsum([0, *map(len, parts)], dtype=np.int64)
        return cls(np.frombuffer(b"".join([*parts, bytes(PAYLOAD_MARGIN)]), np.uint8), bounds[:-1], bounds[1:])

    def pick(self, which: np.ndarray) -> "Payloads":
        return Payloads(self.data, self.starts[which], self.ends[which])


class Decoder(Protocol):
    def __call__(self, payloads: Payloads, numbers: np.ndarray, cubes: np.ndarray) -> None:
        """Decode the cubes with these `numbers` into `cubes`, from any thread. Past its extent a cube is undefined."""
