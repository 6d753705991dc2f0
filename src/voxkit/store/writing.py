"""Compressing a source into a sink, brick by brick on the thread pool."""

import dataclasses

import numpy as np

from voxkit.codecs.brick import DTYPES, brick_shape, encode_brick, head_checksum
from voxkit.codecs.interface import Options
from voxkit.errors import VoxkitError
from voxkit.store.container import Description, Level, Sink
from voxkit.store.pyramid import Halved, halvings, plan_levels
from voxkit.store.reading import StoreSource
from voxkit.streaming import read_tiles
from voxkit.tasks import run_tasks, tracked
from voxkit.volume import AXES, Shape, Source, tile_counts


def write_store(
    source: Source, sink: Sink, options: Options, workers: int | None, pyramid: bool = False, labels: bool = False
) -> Description:
    if source.dtype not in DTYPES:
        raise VoxkitError(f"{source.name} holds {source.dtype} values; convert them to integers or floats")
    description = Description(source.axes, source.dtype, (), source.meta, dataclasses.asdict(options))
    for number, factors in enumerate([(1,) * len(AXES), *(plan_levels(source) if pyramid else ())]):
        if number:  # from the level just written, so that the source is read once
            finer = StoreSource(sink, number - 1, workers)
            source = Halved(finer, halvings(factors, finer.level.factors), labels)
        brick = brick_shape(tuple(max(1, size) for size in source.shape), options)
        level = Level(source.shape, brick, np.zeros(tile_counts(source.shape, brick), np.uint32), factors)
        description = dataclasses.replace(description, levels=(*description.levels, level))
        sink.begin(description)
        _write_level(source, sink, number, options, workers)
    sink.finish(description)
    return description


def _write_level(source: Source, sink: Sink, number: int, options: Options, workers: int | None) -> None:
    level, label = sink.description.levels[number], f"Level {number}" if number else "Compressing"

    def encode(tile: tuple[Shape, np.ndarray]) -> tuple[Shape, bytes]:
        return tile[0], encode_brick(tile[1], options)

    for index, data in tracked(run_tasks(encode, read_tiles(source, level.brick), workers), label, level.heads.size):
        sink.put(number, index, data)
        level.heads[index] = head_checksum(data)
