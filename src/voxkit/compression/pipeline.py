"""Compressing a source into a sink, brick by brick, with the current resources."""

import dataclasses
import decimal
import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from voxkit.codecs.brick import DTYPES, brick_shape, make_grid, most_overhead
from voxkit.codecs.codec import AUTO, RATES, Codec, CodingOptions
from voxkit.codecs.options import require_fitting
from voxkit.codecs.progressive.distortion import Distortion
from voxkit.codecs.rate_control import BrickBudget
from voxkit.codecs.registry import CODECS
from voxkit.compression.brick_tasks import WrittenBrick, bytes_to_encode, find_written, write_encoded, write_truncated
from voxkit.compression.pyramid import plan_levels
from voxkit.compression.rate_allocation import RatePlan, SourceBricks, plan_bricks
from voxkit.core.checks import is_list, is_number
from voxkit.core.downsampled import DownsampledSource, halvings
from voxkit.core.errors import VoxkitError, option, warn
from voxkit.core.geometry import Shape, tile_counts
from voxkit.core.source import Source
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import Resources, current, using
from voxkit.runtime.streaming import bytes_to_read, map_source, map_tiles
from voxkit.store.blob import BlobSink
from voxkit.store.coding_record import longest_record, record, record_truncation
from voxkit.store.container import Description, Level, Sink
from voxkit.store.features import codec_features
from voxkit.store.source import StoreSource
from voxkit.store.views.truncated import plan_truncation
from voxkit.store.zarr_folder import documents

_LEAST_USED = 0.95  # of a rate, below which the user is told
_HEAD_SLACK = 32  # bytes
_MOST_KEPT = 1 << 27  # bytes of voxels, and as many of streams, that are kept between the rounds of a lossy plan


class _LevelState:
    """What a level holds so far. Nothing in it depends on the order in which bricks arrive."""

    def __init__(self, level: Level) -> None:
        self._level, self.done = level, np.zeros(level.heads.shape, bool)
        self.size = 0
        self.codecs: set[Codec] = set()
        self._errors: dict[Shape, Distortion] = {}

    def add(self, bricks: Iterable[WrittenBrick | None], label: str) -> None:
        for written in filter(None, tracked(bricks, label, self.done.size - int(self.done.sum()))):
            self._level.heads[written.brick_index], self.done[written.brick_index] = written.checksum, True
            self.size += written.size
            self.codecs.add(written.codec)
            self._errors |= {written.brick_index: written.error} if written.error else {}

    def lacks(self, index: Shape) -> bool:
        return not self.done[index]

    @property
    def error(self) -> Distortion | None:
        return Distortion.sum(self._errors[index] for index in sorted(self._errors)) if self._errors else None


class _StoreBudget:
    """The bytes that a rate allows a store, shared among its levels by their voxels."""

    def __init__(
        self, rate: float, sink: Sink, planned: Description, options: CodingOptions, cut_from: dict[str, Any] | None
    ) -> None:
        self._rate, self._sink, self._planned, self._options = rate, sink, planned, options
        longest = longest_record(options, planned.dtype.kind == "f" or planned.dtype.itemsize > 2, cut_from)
        self._allowed = int(min(rate * math.prod(planned.levels[0].shape) / 8, 2**62))
        names = ["subband"] * (options.codec == AUTO) + ["filtered"] * (options.effort == "max")
        # A store that is cut down may keep bricks of any codec whole.
        required = codec_features(CODECS.values() if cut_from else (CODECS[name] for name in names))
        self.spent = self._reserved = sink.overhead(dataclasses.replace(planned, coding=longest, required=required))

    def has_room(self) -> bool:
        """For the heads of all bricks, before any is written."""
        return self.spent + self._heads(self._planned.levels) + _HEAD_SLACK <= self._allowed

    def _heads(self, levels: Iterable[Level]) -> int:
        dtype = self._planned.dtype
        return sum(lvl.heads.size * most_overhead(make_grid(lvl.brick, dtype, self._options)) for lvl in levels)

    def share(self, number: int) -> int:
        """Of the level that is written next. A tiny level's heads take more than its voxels' share, at any rate."""
        levels = self._planned.levels[number:]
        voxels = [math.prod(level.shape) for level in levels]
        return max(0, self._allowed - self.spent - self._heads(levels[1:])) * voxels[0] // sum(voxels)

    def _enough(self) -> str:
        """A setting that is sure to fit. Heads differ a little from rate to rate."""
        levels, dtype = self._planned.levels, self._planned.dtype
        size = self.spent + _HEAD_SLACK * (1 + sum(level.heads.size for level in levels))
        rate = 8 * size / math.prod(levels[0].shape)
        ratio = decimal.Context(3, decimal.ROUND_FLOOR).create_decimal(8 * dtype.itemsize / rate)
        if self._options.ratio and ratio >= 1:
            return f"{option('ratio', float(ratio))} or less"
        return f"{option('bpv', float(decimal.Context(3, decimal.ROUND_CEILING).create_decimal(rate)))} or more"

    def check(self, name: str, written: Description) -> None:
        """The slice coders cannot reach every rate, and say what they did reach. The others never go over."""
        size = self.spent - self._reserved + self._sink.overhead(written)
        rate, used = self._rate, size / max(1, self._allowed)
        reached = f"{used * rate:.3g} bits per voxel"
        if used > 1 and not self._options.codec.slices:
            raise VoxkitError(
                f"{name} does not fit in {rate:.3g} bits per voxel, as metadata and checksums alone take more; "
                f"ask for {self._enough()}" + (f", or use a larger {option('cube')}" if self._options.cube < 32 else "")
            )
        if used > 1 or (used < _LEAST_USED and "lossy" in written.coding):
            warn(f"{name} reached {reached}, not {rate:.3g}, which is beyond what its coding can give")


def write_store(
    source: Source, sink: Sink, options: CodingOptions, pyramid: bool = False, labels: bool = False
) -> Description:
    """With a rate, a source that is itself a progressive store is cut down, not encoded again."""
    if source.dtype not in DTYPES:
        raise VoxkitError(f"{source.name} holds {source.dtype} values; convert them to integers or floats")
    store = source if can_truncate(source, options) else None
    if store is None:
        require_fitting(options, source.name, source.dtype, source.shape[1])
    before = dict(store.coding) if store else None
    planned = _plan_description(source, options, pyramid, store.chunk_shape if store else None)
    resources = _share_memory(source, planned, options)
    rate = options.bpv or (options.ratio and 8 * source.dtype.itemsize / options.ratio)
    budget = _StoreBudget(rate, sink, planned, options, before) if rate and source.nbytes else None
    crowded = False
    if rate and budget and planned.meta.extra.get("sidecars") and not budget.has_room():
        extra = {key: value for key, value in planned.meta.extra.items() if key != "sidecars"}
        planned = dataclasses.replace(planned, meta=dataclasses.replace(planned.meta, extra=extra))
        budget, crowded = _StoreBudget(rate, sink, planned, options, before), True
    coding, required = planned.coding, planned.required
    sink.begin(planned)
    for number, level in enumerate(planned.levels):
        share, state = budget.share(number) if budget else None, _LevelState(level)
        cut = plan_truncation(store.bricks, share) if store and share is not None and not number else None
        with using(resources):
            if sink.stage and sink.stage.resumed:
                find = functools.partial(find_written, sink, number, options.lossy)
                state.add(resources.map(find, np.ndindex(level.heads.shape)), "Resuming")
            if number:
                _encode_level(_from_finer(sink, number, labels), sink, number, options, share, state)
            elif store and cut is not None:
                budgets = (brick_budget for brick_budget in cut.items() if state.lacks(brick_budget[0]))
                state.add(map_source(functools.partial(write_truncated, sink), store, budgets), "Cutting")
                coding = record_truncation(options, before or {}, state.error or Distortion())
            else:
                plan = _encode_level(source, sink, number, options, share, state)
                coding = record(options, any(codec.truncatable for codec in state.codecs), state.error, plan.noise)
        required |= codec_features(state.codecs)
        if budget:
            budget.spent += state.size
    description = dataclasses.replace(planned, coding=coding, required=required)
    if budget:
        budget.check(source.name, description)
    if crowded:
        warn(
            f"the sidecars of {source.name} (such as slice timing and b-values) are left out, as {rate:.3g} bits per "
            "voxel have no room for them; ask for more to keep them"
        )
    sink.finish(description)
    return description


def _from_finer(sink: Sink, number: int, labels: bool) -> Source:
    """A level is made from the one just written, so that the source is read once."""
    finer = StoreSource(sink, number - 1)
    finer.reopen = functools.partial(StoreSource, sink, number - 1)
    return DownsampledSource(
        finer, halvings(sink.description.levels[number].factors, finer.bricks.level.factors), labels
    )


def _share_memory(source: Source, planned: Description, options: CodingOptions) -> Resources:
    """One number of threads serves all levels, since each pool of threads has scratch arrays of its own."""
    need = max(bytes_to_encode(level.brick, source.dtype, options) for level in planned.levels)
    return current().for_threads(need + source.scratch_bytes, source.name, bytes_to_read(source))


def _encode_level(
    source: Source, sink: Sink, number: int, options: CodingOptions, budget: int | None, state: _LevelState
) -> RatePlan:
    resources, note, padding = current(), f"plan{number}", padding_of(source)
    kept = min(_MOST_KEPT, (resources.free - bytes_to_read(source)) // 4) if options.lossy else 0
    bricks = SourceBricks(source, sink.description.levels[number].brick, 0 if resources.cluster else max(0, kept))
    with using(resources.claiming(bricks.kept_bytes + min(bricks.kept_bytes, source.nbytes))):
        noted = sink.stage and sink.stage.noted(note)
        plan = RatePlan.from_json(noted) if noted else plan_bricks(bricks, options, budget)
        if sink.stage and options.lossy:
            sink.stage.note(note, plan.to_json())
        written = map_tiles(
            functools.partial(write_encoded, sink, number, options),
            bricks.source,
            bricks.brick,
            lambda index: (
                plan.budgets.get(index, BrickBudget())._replace(padding=padding),
                plan.embedded_streams.pop(index, None),
            ),
            state.lacks,
        )
        state.add(written, f"Level {number}" if number else "Compressing")
    return plan


def metadata_rate(source: Source) -> float:
    """About the bits per voxel that an OME-Zarr store takes beside its bricks."""
    planned = _plan_description(source, CodingOptions(), False, None)
    meta = dataclasses.replace(planned.meta, windows=[[100, 1000]] * source.shape[1])
    described = dataclasses.replace(planned, meta=meta, coding=longest_record(CodingOptions(), False, None))
    return 8 * sum(map(len, documents(described).values())) / max(1, math.prod(source.shape))


def padding_of(source: Source) -> tuple[float, float] | None:
    ends = source.meta.extra.get("padding", ())
    return (ends[0], ends[1]) if is_list(ends) and len(ends) == 2 and all(map(is_number, ends)) else None


def _plan_description(source: Source, options: CodingOptions, pyramid: bool, first_brick: Shape | None) -> Description:
    levels: list[Level] = []
    for factors in plan_levels(source, pyramid):
        shape = tile_counts(source.shape, factors)
        brick = (not levels and first_brick) or brick_shape(tuple(max(1, size) for size in shape), options)
        levels.append(Level(shape, brick, np.zeros(tile_counts(shape, brick), np.uint32), factors))
    return Description(source.axes, source.dtype, tuple(levels), source.meta, options.to_json())


def can_truncate(source: Source, options: CodingOptions) -> bool:
    """Whether the options ask of a progressive store nothing but a rate."""
    if not source.coding.get("progressive") or source.pyramid_level or (options.bpv or options.ratio) is None:
        return False
    plain = CodingOptions().to_json()
    changes = {key for key, value in options.to_json().items() if value not in (plain.get(key), source.coding.get(key))}
    return changes <= set(RATES)


def encode_blob(source: Source, options: CodingOptions) -> bytes:
    write_store(source, sink := BlobSink(), options)
    return sink.data
