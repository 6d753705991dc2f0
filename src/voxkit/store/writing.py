"""Compressing a source into a sink, brick by brick on the thread pool."""

import dataclasses

import numpy as np

from voxkit.codecs.brick import DTYPES, brick_shape, encode_brick, head_checksum
from voxkit.codecs.interface import Options
from voxkit.errors import VoxkitError
from voxkit.store.container import Description, Level, Sink
from voxkit.streaming import read_tiles
from voxkit.tasks import run_tasks, tracked
from voxkit.volume import Shape, Source, tile_counts


def write_store(source: Source, sink: Sink, options: Options, workers: int | None) -> Description:
    if source.dtype not in DTYPES:
        raise VoxkitError(f"{source.name} holds {source.dtype} values; convert them to integers or floats")
    level = _write_level(source, sink, 0, options, workers)
    description = Description(source.axes, source.dtype, (level,), source.meta, dataclasses.asdict(options))
    sink.finish(description)
    return description


def _write_level(source: Source, sink: Sink, number: int, options: Options, workers: int | None) -> Level:
    brick = brick_shape(tuple(max(1, size) for size in source.shape), options)
    heads = np.zeros(tile_counts(source.shape, brick), np.uint32)

    def encode(tile: tuple[Shape, np.ndarray]) -> tuple[Shape, bytes]:
        return tile[0], encode_brick(tile[1], options)

    for index, data in tracked(run_tasks(encode, read_tiles(source, brick), workers), "Compressing", heads.size):
        sink.put(number, index, data)
        heads[index] = head_checksum(data)
    return Level(source.shape, brick, heads)
