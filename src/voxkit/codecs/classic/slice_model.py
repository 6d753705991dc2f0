"""What the slice coders share: bit depth, colour, the brick's model and the decoder around their planes.

A coder sees a cube as (slice, component, y, x) planes about zero, in which an error costs about the same everywhere.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from voxkit.codecs.codec import CodingOptions
from voxkit.codecs.interface import Coded, Grid, Payloads
from voxkit.core.errors import DamageError, UsageError, VoxkitError
from voxkit.core.geometry import Shape
from voxkit.entropy.binary_coder import Stream, spent
from voxkit.entropy.fields import FieldReader, FieldWriter
from voxkit.transforms import color

QUALITIES = 24 * 256  # 256 to each doubling of the step

_COLORS = ("none", "opponent", "yuv", "yiq", "reversible")
_MOST_CUBE_VOXELS = 1 << 25  # with slices filled up to multiples of 64; it bounds what a decoder allocates
_SAMPLED_ROWS = 256


def step_size(quality: int) -> float:
    """2 ** (quality / 256 - 2), by square roots, which every CPU rounds alike."""
    step, root = math.ldexp(1, (quality >> 8) - 2), 2.0
    for place in range(7, -1, -1):
        root = math.sqrt(root)
        step *= root if quality >> place & 1 else 1
    return step


@dataclasses.dataclass(frozen=True)
class SliceModel:
    """The model of a brick."""

    color: str
    levels: np.ndarray  # (channel, 3): the least, the mean and the greatest value
    flags: int = 0  # the coder's own
    quality: int = 0

    @classmethod
    def fit(
        cls, cubes: np.ndarray, grid: Grid, options: CodingOptions, flags: int = 0, whole: bool = False
    ) -> "SliceModel":
        """`whole` says that the coder works on integers, and so can be lossless."""
        if problem := _unfit(grid):
            raise VoxkitError(f"the {options.codec.name} codec cannot take {problem}; choose another codec")
        axes = (0, 2, 3, 4)
        means = cubes.sum(axes, np.int64) // (cubes.size // grid.channels)
        levels = np.column_stack([cubes.min(axes), means, cubes.max(axes)])
        return cls(_choose_color(cubes, options, whole), levels, flags)

    @classmethod
    def read(cls, model: bytes, grid: Grid, most_flags: int = 0, most_slices: int = 1) -> "SliceModel":
        if grid.cube[0] > most_slices or grid.cube[1:] != grid.shape[3:]:
            raise DamageError("its brick's cubes are not the slices that its codec writes")
        if problem := _unfit(grid):
            raise DamageError(f"its brick claims {problem}")
        fields, limits = FieldReader(model), np.iinfo(grid.dtype)
        name, flags = _COLORS[fields.varint(len(_COLORS) - 1 if grid.channels >= 3 else 0)], fields.varint(most_flags)
        quality = int.from_bytes(fields.raw(2), "little")
        levels = limits.min + np.cumsum([[fields.varint(65535) for _ in range(3)] for _ in range(grid.channels)], 1)
        if quality >= QUALITIES or levels.max() > limits.max:
            raise DamageError("its brick's model is out of range")
        return cls(name, levels, flags, quality)

    def model(self, grid: Grid) -> bytes:
        fields = FieldWriter()
        fields.varint(_COLORS.index(self.color), self.flags)
        fields.raw(self.quality.to_bytes(2, "little"))
        fields.varint(*np.diff(self.levels, prepend=np.iinfo(grid.dtype).min).ravel())
        return bytes(fields.data)

    def coded(self, codec: str, grid: Grid, payloads: Sequence[bytes]) -> Coded:
        """Decoding stays within `levels`, so those stand in for the decoded cubes when the brick notes their ranges."""
        bounds = np.broadcast_to(self.levels.astype(grid.dtype), (grid.count, *self.levels.shape))
        return Coded(codec, self.model(grid), payloads, bounds)

    def budget(self, grid: Grid, options: CodingOptions) -> int | None:
        """The bytes that all payloads together may take."""
        if options.bpv is None:
            return None
        return max(0, int(options.bpv * math.prod(grid.shape) / 8) - len(self.model(grid)))

    @property
    def step(self) -> float:
        return step_size(self.quality)

    @property
    def boosts(self) -> np.ndarray:
        """For each component, how many bit planes earlier an embedded coder should send it."""
        return np.array([self.color == "reversible" and number == 0 for number in range(len(self.levels))], np.int64)

    def planes(self, cube: np.ndarray, whole: bool = False) -> np.ndarray:
        """A (channel, z, y, x) cube as planes: int64 if `whole`, else float32."""
        components = _to_components(cube - self.levels[:, 1, None, None, None], self.color)
        if whole and components.dtype.kind == "f":
            components = np.rint(components)
        return np.ascontiguousarray(components.swapaxes(0, 1), np.int64 if whole else np.float32)

    def voxels(self, planes: np.ndarray) -> np.ndarray:
        """The inverse of `planes`, rounded and held within the brick's range."""
        channels = planes.swapaxes(0, 1)
        if self.color == "reversible":
            channels = color.from_reversible(channels)
        elif self.color != "none":
            channels = color.to_channels(channels, color.synthesis_matrix(self.color, len(channels)))
        least, mean, greatest = self.levels.T.reshape(3, -1, 1, 1, 1).astype(channels.dtype)
        voxels = (np.rint(channels) if channels.dtype.kind == "f" else channels) + mean
        return np.clip(voxels, least, greatest, out=voxels)


def _unfit(grid: Grid) -> str:
    if grid.dtype.kind not in "iu" or grid.dtype.itemsize > 2:
        return f"{grid.dtype} values, only 8- and 16-bit integers"
    depth, height, width = grid.cube
    if grid.channels * depth * (-height // 64 * 64) * (-width // 64 * 64) > _MOST_CUBE_VOXELS:
        return f"slices of {height}×{width} in one chunk"
    return ""


def _to_components(channels: np.ndarray, name: str) -> np.ndarray:
    if name == "reversible":
        return color.to_reversible(channels)
    return channels if name == "none" else color.to_components(channels, color.synthesis_matrix(name, len(channels)))


def _choose_color(cubes: np.ndarray, options: CodingOptions, whole: bool) -> str:
    if cubes.shape[1] < 3 or options.color == "none":
        return "none"
    if options.color != "auto":
        if options.bpv is None:
            raise UsageError(f"color {options.color} rounds values; give bpv too, or leave color out to stay lossless")
        return options.color
    rows = np.moveaxis(cubes, 1, 0).reshape(cubes.shape[1], -1, cubes.shape[-1])
    slopes = np.diff(rows[:, :: -(-rows.shape[1] // _SAMPLED_ROWS)].astype(np.int64)).reshape(len(rows), -1)

    def spread(name: str) -> int:  # both transforms keep volumes, so the product of the spreads says which costs less
        totals = abs(np.rint(_to_components(slopes, name)).astype(np.int64)).sum(1)
        return math.prod((totals + slopes.shape[1] // 2).tolist())

    return min(("none", "reversible" if whole else "opponent"), key=spread)


def require_whole(stream: Stream) -> None:
    """For a coder that is not embedded, after reading."""
    if spent(stream):
        raise DamageError("a slice ends too early")


# From a payload, the (slice, component, y, x) shape of its planes and the frame; a fourth argument is the zoom.
ReadPlanes: TypeAlias = Callable[..., np.ndarray]


@dataclasses.dataclass(frozen=True)
class SliceDecoder:
    frame: SliceModel
    grid: Grid
    read_planes: ReadPlanes

    def __call__(self, payloads: Payloads, numbers: np.ndarray, cubes: np.ndarray) -> None:
        for cube, number, start, end in zip(cubes, numbers, payloads.starts, payloads.ends, strict=True):
            voxels = self.frame.voxels(self.read_planes(payloads.data[start:end], self._shape(number), self.frame))
            cube[:, : voxels.shape[1]], cube[:, voxels.shape[1] :] = voxels, voxels[:, -1:]

    def zoomed(self, payload: bytes | memoryview, number: int, zoom: int) -> np.ndarray:
        """One cube with `zoom` times as many rows and columns, a power of two. Only for the zoomable codecs."""
        planes = self.read_planes(np.frombuffer(payload, np.uint8), self._shape(number), self.frame, zoom)
        return self.frame.voxels(planes).astype(self.grid.dtype)

    def _shape(self, number: int) -> Shape:
        depth, height, width = self.grid.extents[number].tolist()
        return depth, self.grid.channels, height, width
