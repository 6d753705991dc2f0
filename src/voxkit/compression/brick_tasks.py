"""The tasks that put one brick into a sink, on any thread or worker, and that find it again after a crash."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from voxkit.codecs.brick import Brick, brick_codec, head_checksum, make_grid
from voxkit.codecs.interface import Options
from voxkit.codecs.progressive.distortion import Error, measure_error
from voxkit.codecs.progressive.rate_control import Allowance, cut_brick, encode_within
from voxkit.codecs.progressive.streams import Draft
from voxkit.core.errors import DamageError
from voxkit.core.geometry import Shape
from voxkit.store.container import Sink
from voxkit.store.source import StoreSource

_FIXED_BYTES = 10**7


class Laid(NamedTuple):
    """A brick that is in the sink."""

    place: Shape  # its index
    size: int
    checksum: int
    codec: str
    error: Error | None


def encoding_need(brick: Shape, dtype: np.dtype, options: Options) -> int:
    """The bytes that a thread holds to encode such bricks, scratch arrays included. Measured, and rounded up."""
    grid = make_grid(brick, dtype, options)
    padded_voxels = grid.count * grid.channels * math.prod(grid.cube)
    a_voxel = 12 + 5 * dtype.itemsize + 160 // options.cube  # the last for the margins of cubes
    if options.effort == "max":
        return 2 * _FIXED_BYTES + padded_voxels * (a_voxel + 12)
    return _FIXED_BYTES + padded_voxels * a_voxel


def lay_encoded(
    sink: Sink,
    level: int,
    options: Options,
    index: Shape,
    voxels: np.ndarray,
    share: tuple[Allowance, Draft | bytes | None],
) -> Laid:
    return _lay(sink, level, index, *encode_within(voxels, options, *share, recorded=sink.keeps_record))


def lay_cut(sink: Sink, store: StoreSource, share: tuple[Shape, Allowance]) -> Laid:
    index, allowance = share
    with store.naming_damage(index):
        cut = cut_with_error(store.open_brick(index).to_bytes(), allowance)
    return _lay(sink, 0, index, *cut)


def find_laid(sink: Sink, level: int, lossy: bool, index: Shape) -> Laid | None:
    """Every checksum is checked, since a power cut can leave a file with its name and without its bytes."""
    assert sink.stage
    with contextlib.suppress(DamageError):
        data = Brick(sink.brick(level, index)).to_bytes()
        if not lossy or (error := sink.stage.noted(_error_note(level, index))):
            return _laid(index, data, Error(*error) if lossy else None)
    return None


def _lay(sink: Sink, level: int, index: Shape, data: bytes, error: Error | None) -> Laid:
    if error and sink.stage:
        sink.stage.note(_error_note(level, index), error)
    sink.put(level, index, data)
    return _laid(index, data, error)


def _laid(index: Shape, data: bytes, error: Error | None) -> Laid:
    return Laid(index, len(data), head_checksum(data), brick_codec(data), error)


def _error_note(level: int, index: Shape) -> str:
    return "/".join(map(str, ("errors", level, *index)))


def cut_with_error(data: bytes, allowance: Allowance) -> tuple[bytes, Error]:
    """The cut brick, and how far it decodes from the whole one."""
    brick = Brick.from_bytes(data)
    cut = cut_brick(brick, allowance)
    return cut, measure_error(brick.voxels(), Brick.from_bytes(cut).voxels())
