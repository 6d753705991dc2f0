"""The tasks that write one brick into a sink, on any thread or worker, and that find it again after a crash."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from voxkit.codecs.bounded import encode_bounded, encode_to_noise
from voxkit.codecs.brick import Brick, brick_codec, encode_brick, head_checksum, make_grid
from voxkit.codecs.codec import Codec, CodingOptions
from voxkit.codecs.progressive.distortion import Distortion, finite_range, measure_error
from voxkit.codecs.progressive.noise import Noise, fit_noise, sample_noise
from voxkit.codecs.progressive.streams import EmbeddedStreams
from voxkit.codecs.rate_control import BrickBudget, encode_within, truncate_brick
from voxkit.core.errors import DamageError
from voxkit.core.geometry import Shape
from voxkit.core.source import Source
from voxkit.store.container import Sink

_FIXED_BYTES = 10**7
_NOISE_SAMPLES = 1 << 15  # of each channel of a brick


class WrittenBrick(NamedTuple):
    """A brick that is in the sink."""

    brick_index: Shape
    size: int
    checksum: int
    codec: Codec
    error: Distortion | None


def bytes_to_encode(brick: Shape, dtype: np.dtype, options: CodingOptions) -> int:
    """The bytes that a thread holds to encode such bricks, scratch arrays included. Measured, and rounded up."""
    grid = make_grid(brick, dtype, options)
    padded_voxels = grid.count * grid.channels * math.prod(grid.cube)
    a_voxel = 12 + 5 * dtype.itemsize + 160 // options.cube  # the last for the margins of cubes
    if options.effort == "max":
        return 2 * _FIXED_BYTES + padded_voxels * (a_voxel + 12)
    return _FIXED_BYTES + padded_voxels * a_voxel


def write_encoded(
    sink: Sink,
    level: int,
    options: CodingOptions,
    index: Shape,
    voxels: np.ndarray,
    share: tuple[BrickBudget, EmbeddedStreams | bytes | None],
) -> WrittenBrick:
    return _write(sink, level, index, *encode_within(voxels, options, *share, recorded=sink.keeps_record))


def encode_alone(voxels: np.ndarray, options: CodingOptions, padding: tuple[float, float] | None = None) -> bytes:
    """Without loss or within an error bound, where the rest of the volume is not known. The noise is fitted to it."""
    if options.max_error is not None:
        return encode_bounded(voxels, options, options.max_error, padding)
    if options.noise_error is not None:
        return encode_to_noise(voxels, options, [_noise(own, options.camera) for own in voxels.swapaxes(0, 1)], padding)
    return encode_brick(voxels, options)


def _noise(channel: np.ndarray, camera: tuple[float, ...] | None) -> Noise:
    extent = finite_range(channel)
    fitted = fit_noise(sample_noise(channel, 1 if camera else _NOISE_SAMPLES), float(extent.low), float(extent.high))
    return fitted.of_camera(*camera) if camera else fitted


def write_truncated(sink: Sink, store: Source, share: tuple[Shape, BrickBudget]) -> WrittenBrick:
    index, brick_budget = share
    with store.bricks.locating_errors(index):
        cut = truncate_with_error(store.bricks.open(index).to_bytes(), brick_budget)
    return _write(sink, 0, index, *cut)


def find_written(sink: Sink, level: int, lossy: bool, index: Shape) -> WrittenBrick | None:
    """Every checksum is checked, since a power cut can leave a file with its name and without its bytes."""
    assert sink.stage
    with contextlib.suppress(DamageError):
        data = Brick(sink.brick(level, index)).to_bytes()
        if not lossy or (error := sink.stage.noted(_error_note(level, index))):
            return _written(index, data, Distortion(*error) if lossy else None)
    return None


def _write(sink: Sink, level: int, index: Shape, data: bytes, error: Distortion | None) -> WrittenBrick:
    if error and sink.stage:
        sink.stage.note(_error_note(level, index), error)
    sink.put(level, index, data)
    return _written(index, data, error)


def _written(index: Shape, data: bytes, error: Distortion | None) -> WrittenBrick:
    return WrittenBrick(index, len(data), head_checksum(data), brick_codec(data), error)


def _error_note(level: int, index: Shape) -> str:
    return "/".join(map(str, ("errors", level, *index)))


def truncate_with_error(data: bytes, brick_budget: BrickBudget) -> tuple[bytes, Distortion]:
    """The cut brick, and how far it decodes from the whole one."""
    brick = Brick.from_bytes(data)
    cut = truncate_brick(brick, brick_budget)
    return cut, measure_error(brick.voxels(), Brick.from_bytes(cut).voxels())
