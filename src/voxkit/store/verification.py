"""Verifying a store: its checksums, and its voxels against the original."""

import collections
import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from voxkit.codecs.progressive.distortion import Distortion, measure_error
from voxkit.core.errors import UsageError, VoxkitError
from voxkit.core.geometry import Shape, describe_box, on_axes, tile_box, tile_counts
from voxkit.core.source import Source
from voxkit.core.volume import Volume
from voxkit.runtime.handles import Handle
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import current, using
from voxkit.runtime.streaming import bytes_to_read, map_source, map_tiles, shared
from voxkit.store.coding_record import is_recorded
from voxkit.store.damage import Loss, check_chunk, merged
from voxkit.store.source import StoreSource, describe_damage


@dataclasses.dataclass
class Verdict:
    """What `verify` found. The store is sound if there are no `problems`."""

    problems: list[str] = dataclasses.field(default_factory=list)
    """One line for each piece of damage or difference."""
    lost: list[tuple[slice, ...]] = dataclasses.field(default_factory=list)
    """The damaged regions of the full resolution, each as an index into the volume."""
    codecs: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    """How many sound bricks each codec has."""
    psnr: float | None = None
    """In dB, of a lossy store against its original. Otherwise None."""
    largest_error: float | None = None
    """The largest difference of any voxel, where there is a `psnr`."""


class _ChunkResult(NamedTuple):
    brick_index: Shape  # the brick's index
    codec: str | None
    losses: list[Loss]
    differing: int = 0
    error: Distortion | None = None


def check_store(source: Source, original: Source | None) -> Verdict:
    if original and (original.shape, original.dtype) != (source.shape, source.dtype):
        raise VoxkitError(f"{Volume(source)} and {Volume(original)} differ; give the store's own source")
    verdict = Verdict()
    check_level(source, original, verdict)
    if isinstance(source, StoreSource):
        for number in range(1, len(source.container.description.levels)):
            check_level(source.at_level(number), None, verdict)
    return verdict


def require_checksums(source: Source) -> None:
    if not (isinstance(source, StoreSource) or source.checksummed):
        raise UsageError(f"{source.name} is not a voxkit store, so it has no checksums; give the output of compress")


def check_level(level: Source, original: Source | None, verdict: Verdict) -> dict[Shape, list[Loss]]:
    """Add to the verdict what is wrong with one level, and return the losses of each damaged brick."""
    store = level if isinstance(level, StoreSource) else None
    finest = not (store and store.level_number)
    if store and finest:
        verdict.problems += store.container.problems
    notable = _examine_all(level, original, verdict.codecs)
    for loss in merged(loss for found in notable for loss in found.losses):
        verdict.problems.append(describe_damage(level, *loss))
        if finest:
            verdict.lost.append(on_axes(loss.box, level.axes))
    if original:
        _judge_differences(level, original, notable, verdict)
    return {found.brick_index: found.losses for found in notable if found.losses}


def _examine_all(level: Source, original: Source | None, codecs: collections.Counter[str]) -> list[_ChunkResult]:
    """Count the sound bricks in `codecs`, and return in order the findings that have more to tell."""
    counts, notable = tile_counts(level.shape, level.chunk_shape), []
    need = max(level.scratch_bytes, bytes_to_read(level)) + (original.scratch_bytes if original else 0)
    resources = current().for_threads(need, level.name, bytes_to_read(original) if original else 0)
    with using(resources if level.reopen else dataclasses.replace(resources, cluster=None)):
        if original:
            findings = map_tiles(functools.partial(_compare, shared(level)), original, level.chunk_shape)
        else:
            findings = map_source(_check, level, np.ndindex(counts))
        for found in tracked(findings, "Verifying", math.prod(counts)):
            if found.codec and not found.losses:
                codecs[found.codec] += 1
            if found.losses or found.differing or found.error:
                notable.append(found)
    return sorted(notable, key=lambda found: found.brick_index)


def _judge_differences(level: Source, original: Source, findings: list[_ChunkResult], verdict: Verdict) -> None:
    for found in findings:
        if found.differing:
            region = describe_box(tile_box(level.shape, level.chunk_shape, found.brick_index), level.axes)
            verdict.problems.append(
                f"{level.name} differs from {original.name} in {found.differing} voxels at {region}; compress it again"
            )
    if isinstance(level, StoreSource) and (errors := [found.error for found in findings if found.error]):
        error = Distortion.sum(errors)
        verdict.psnr, verdict.largest_error = error.psnr, error.largest
        if not verdict.problems and not is_recorded(level.container.description.coding, error):
            verdict.problems.append(
                f"{level.name} differs from {original.name} by up to {error.largest:g}, with a PSNR of "
                f"{error.psnr:.2f} dB, which is not the error it records; give its own source"
            )


def _check(level: Source, index: Shape) -> _ChunkResult:
    _, losses, codec = check_chunk(level, index)
    return _ChunkResult(index, codec, losses)


def _compare(shared_level: Handle[Source], index: Shape, expected: np.ndarray, _: None) -> _ChunkResult:
    level = shared_level()
    voxels, losses, codec = check_chunk(level, index)
    if losses:
        return _ChunkResult(index, codec, losses)
    if isinstance(level, StoreSource) and "lossy" in level.container.description.coding:
        return _ChunkResult(index, codec, [], error=measure_error(expected, voxels))
    bits = f"u{voxels.itemsize}" if voxels.itemsize <= 8 else f"V{voxels.itemsize}"
    return _ChunkResult(index, codec, [], int(np.count_nonzero(voxels.view(bits) != expected.view(bits))))
