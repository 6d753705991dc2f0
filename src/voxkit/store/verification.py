"""Verifying a store: its checksums, and its voxels against the original."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from voxkit.codecs.progressive.distortion import Distortion, measure_error
from voxkit.core.errors import UsageError, VoxkitError
from voxkit.core.geometry import Shape, describe_box, on_axes, tile_box, tile_counts
from voxkit.core.source import Source, unchanging
from voxkit.core.verdict import Verdict
from voxkit.core.volume import Volume
from voxkit.runtime.handles import Handle
from voxkit.runtime.progress import tracked
from voxkit.runtime.resources import current, using
from voxkit.runtime.streaming import bytes_to_read, handle_of, map_source, map_tiles
from voxkit.store.bricks import bricks_of, describe_damage
from voxkit.store.coding_record import is_recorded
from voxkit.store.damage import Loss, check_chunk, merged


class _ChunkResult(NamedTuple):
    brick_index: Shape
    codec: str | None
    losses: list[Loss]
    differing: int = 0
    error: Distortion | None = None


def check_store(source: Source, original: Source | None) -> Verdict:
    if original and (original.shape, original.dtype) != (source.shape, source.dtype):
        raise VoxkitError(f"{Volume(source)} and {Volume(original)} differ; give the store's own source")
    verdict = Verdict(warnings=_incomplete(source))
    with unchanging(original) if original else contextlib.nullcontext():
        check_level(source, original, verdict)
    for level in itertools.islice(source.pyramid(), 1, None):
        check_level(level, None, verdict)
    return verdict


def _incomplete(source: Source) -> list[str]:
    if not (bricks := bricks_of(source)) or not (written := bricks.container.description.written):
        return []
    lines = [written.missing(source.name, source.axes)] if written.unwritten else []
    if bricks.container.description.unfinished:
        lines.append(
            f"{source.name} is unfinished, and was checked as of its last flush; "
            "if its writer was stopped, go on with it or close it through voxkit.create"
        )
    return lines


def require_checksums(source: Source) -> None:
    if not source.checksummed:
        raise UsageError(f"{source.name} is not a voxkit store, so it has no checksums; give the output of compress")


def check_level(level: Source, original: Source | None, verdict: Verdict) -> dict[Shape, list[Loss]]:
    """Add to the verdict what is wrong with one level, and return the losses of each damaged brick."""
    verdict.problems += level.problems
    notable = _check_chunks(level, original, verdict.codecs)
    if any(found.losses for found in notable):
        level.require_unchanged()
    for loss in merged(loss for found in notable for loss in found.losses):
        verdict.problems.append(describe_damage(level.name, level.axes, level.pyramid_level, *loss))
        if not level.pyramid_level:
            verdict.lost.append(on_axes(loss.box, level.axes))
    if original:
        _report_differences(level, original, notable, verdict)
    return {found.brick_index: found.losses for found in notable if found.losses}


def _check_chunks(level: Source, original: Source | None, codecs: collections.Counter[str]) -> list[_ChunkResult]:
    """Count the sound bricks in `codecs`, and return in order the findings that have more to tell."""
    counts, notable = tile_counts(level.shape, level.chunk_shape), []
    need = max(level.scratch_bytes, bytes_to_read(level)) + (original.scratch_bytes if original else 0)
    resources = current().for_threads(need, level.name, bytes_to_read(original) if original else 0)
    with using(resources if level.reopen else dataclasses.replace(resources, cluster=None)):
        if original:
            findings = map_tiles(functools.partial(_compare, handle_of(level)), original, level.chunk_shape)
        else:
            findings = map_source(_check, level, np.ndindex(counts))
        for found in tracked(findings, "Verifying", math.prod(counts)):
            if found.codec and not found.losses:
                codecs[found.codec] += 1
            if found.losses or found.differing or found.error:
                notable.append(found)
    return sorted(notable, key=lambda found: found.brick_index)


def _report_differences(level: Source, original: Source, findings: list[_ChunkResult], verdict: Verdict) -> None:
    for found in findings:
        if found.differing:
            region = describe_box(tile_box(level.shape, level.chunk_shape, found.brick_index), level.axes)
            verdict.problems.append(
                f"{level.name} differs from {original.name} in {found.differing} voxels at {region}; compress it again"
            )
    if errors := [found.error for found in findings if found.error]:
        error = Distortion.sum(errors)
        verdict.psnr, verdict.largest_error, verdict.bias = error.psnr, error.largest, error.bias
        if not verdict.problems and not is_recorded(level.coding, error):
            verdict.problems.append(
                f"{level.name} differs from {original.name} by up to {error.largest:g}, with a PSNR of "
                f"{error.psnr:.2f} dB, which is not the error it records; give its own source"
            )


def _check(level: Source, index: Shape) -> _ChunkResult:
    _, losses, codec = check_chunk(level, index)
    return _ChunkResult(index, codec, losses)


def _compare(handle: Handle[Source], index: Shape, expected: np.ndarray, _: None) -> _ChunkResult:
    level = handle()
    voxels, losses, codec = check_chunk(level, index)
    if losses:
        return _ChunkResult(index, codec, losses)
    if "lossy" in level.coding:
        return _ChunkResult(index, codec, [], error=measure_error(expected, voxels))
    bits = f"u{voxels.itemsize}" if voxels.itemsize <= 8 else f"V{voxels.itemsize}"
    return _ChunkResult(index, codec, [], int(np.count_nonzero(voxels.view(bits) != expected.view(bits))))
