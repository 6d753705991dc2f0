"""Compressing a source into a sink, brick by brick on the thread pool."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from voxkit.codecs.brick import DTYPES, brick_codec, brick_shape, head_checksum
from voxkit.codecs.interface import Options
from voxkit.codecs.lossy.control import Allowance, encode_within
from voxkit.codecs.lossy.draft import Draft
from voxkit.codecs.lossy.error import Error
from voxkit.codecs.registry import CODECS, require_fitting
from voxkit.errors import VoxkitError, warn
from voxkit.store.allocation import Plan, Tiles, plan_bricks
from voxkit.store.container import Description, Level, Sink
from voxkit.store.cutting import can_cut, cut_with_error, plan_cut
from voxkit.store.pyramid import Halved, halvings, plan_levels
from voxkit.store.reading import StoreSource
from voxkit.store.record import longest_record, record, record_cut
from voxkit.tasks import run_tasks, tracked
from voxkit.volume import AXES, Shape, Source, tile_counts


class BrickTask(NamedTuple):
    """All that is needed to make one brick, on any thread or machine."""

    index: Shape
    content: np.ndarray | bytes  # voxels to encode, or a stored brick to cut down
    options: Options
    allowance: Allowance
    draft: Draft | bytes | None = None


def run_brick_task(task: BrickTask) -> tuple[Shape, bytes, Error | None]:
    if isinstance(task.content, bytes):
        return task.index, *cut_with_error(task.content, task.allowance)
    return task.index, *encode_within(task.content, task.options, task.allowance, task.draft)


def write_store(
    source: Source, sink: Sink, options: Options, workers: int | None, pyramid: bool = False, labels: bool = False
) -> Description:
    """With a rate, a source that is itself a progressive store is cut down, not encoded again."""
    if source.dtype not in DTYPES:
        raise VoxkitError(f"{source.name} holds {source.dtype} values; convert them to integers or floats")
    store = source if isinstance(source, StoreSource) and can_cut(source, options) else None
    if store is None:
        require_fitting(options, source.name, source.dtype, source.shape[1])
    before = store.container.description.coding if store else None
    planned = _plan_description(source, options, pyramid, store.level.brick if store else None)
    rate = options.bpv or (options.ratio and 8 * source.dtype.itemsize / options.ratio)
    room = overhead = None
    if rate and source.nbytes:
        longest = longest_record(options, source.dtype.kind == "f" or source.dtype.itemsize > 2, before)
        overhead = sink.overhead(dataclasses.replace(planned, coding=longest))
        room = int(min(rate * math.prod(source.shape) / 8, 2**62)) - overhead
    left, coding = room, planned.coding
    for number, level in enumerate(planned.levels):
        if number:  # from the level just written, so that the source is read once
            finer = StoreSource(sink, number - 1, workers)
            source = Halved(finer, halvings(level.factors, finer.level.factors), labels)
        sink.begin(dataclasses.replace(planned, levels=planned.levels[: number + 1]))
        voxels = [math.prod(later.shape) for later in planned.levels[number:]]
        budget = None if left is None else max(0, left) * voxels[0] // sum(voxels)
        cut = plan_cut(store, budget) if store and budget is not None and not number else None
        if store and cut is not None:
            plan, tasks = Plan(), _cutting_tasks(store, options, cut)
        else:
            bricks = Tiles(source, level.brick, workers)
            plan = plan_bricks(bricks, options, budget)
            tasks = _encoding_tasks(bricks, options, plan)
        size, error, progressive = _write_level(sink, number, tasks, workers)
        left = None if left is None else left - size
        if not number and before and cut is not None:
            coding = record_cut(options, before, error or Error())
        elif not number:
            coding = record(options, progressive, error, plan.noise)
    if rate and room is not None and left is not None and overhead is not None:
        _judge_rate(source.name, options, rate, (room + overhead - left) / max(1, room + overhead), "lossy" in coding)
    description = dataclasses.replace(planned, coding=coding)
    sink.finish(description)
    return description


def _plan_description(source: Source, options: Options, pyramid: bool, first_brick: Shape | None) -> Description:
    levels: list[Level] = []
    for factors in [(1,) * len(AXES), *(plan_levels(source) if pyramid else ())]:
        shape = tile_counts(source.shape, factors)
        brick = (not levels and first_brick) or brick_shape(tuple(max(1, size) for size in shape), options)
        levels.append(Level(shape, brick, np.zeros(tile_counts(shape, brick), np.uint32), factors))
    return Description(source.axes, source.dtype, tuple(levels), source.meta, options.to_json())


def _encoding_tasks(bricks: Tiles, options: Options, plan: Plan) -> Iterator[BrickTask]:
    for index, voxels in bricks:
        yield BrickTask(index, voxels, options, plan.allowances.get(index, Allowance()), plan.drafts.pop(index, None))


def _cutting_tasks(store: StoreSource, options: Options, allowances: dict[Shape, Allowance]) -> Iterator[BrickTask]:
    for index, allowance in allowances.items():
        with store.naming_damage(index):
            data = store.brick(index).to_bytes()
        yield BrickTask(index, data, options, allowance)


def _write_level(
    sink: Sink, number: int, tasks: Iterator[BrickTask], workers: int | None
) -> tuple[int, Error | None, bool]:
    """Return the bytes written, the error if it was measured, and whether any brick can be cut."""
    level, label = sink.description.levels[number], f"Level {number}" if number else "Compressing"
    size, errors, progressive = 0, [], False
    for index, data, error in tracked(run_tasks(run_brick_task, tasks, workers), label, level.heads.size):
        sink.put(number, index, data)
        level.heads[index], size, entry = head_checksum(data), size + len(data), CODECS[brick_codec(data)]
        errors += [error] if error else []
        progressive |= entry.progressive or entry.embedded
    return size, Error.sum(errors) if errors else None, progressive


def _judge_rate(name: str, options: Options, rate: float, share: float, lossy: bool) -> None:
    """The slice coders cannot reach every rate, and say what they did reach. The others never go over."""
    reached = f"{share * rate:.3g} bits per voxel"
    if share > 1 and not CODECS[options.codec].slices:
        raise VoxkitError(
            f"{name} does not fit in {rate:.3g} bits per voxel, as metadata and checksums alone take about {reached}; "
            "ask for more" + (", or use a larger --cube" if options.cube < 32 else "")
        )
    if share > 1 or (share < 0.95 and lossy):
        warn(f"{name} reached {reached}, not {rate:.3g}, which is beyond what its coding can give")
