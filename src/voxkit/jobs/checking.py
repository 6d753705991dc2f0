"""Looking into a volume, and checking a store."""

import collections
import dataclasses
import math
from typing import Any

import numpy as np

from voxkit.codecs.lossy.error import Error, measure_error
from voxkit.destination import size_on_disk
from voxkit.errors import DamageError, UsageError, VoxkitError
from voxkit.jobs.opening import PathLike, opened
from voxkit.store.reading import StoreSource
from voxkit.store.record import is_recorded, recorded_error
from voxkit.streaming import read_tiles
from voxkit.tasks import run_tasks, tracked
from voxkit.volume import Shape, Source, Volume, describe_box, on_axes


def describe(path: Any) -> dict[str, Any]:
    """The facts that `voxkit info` shows, ready for JSON."""
    with opened(path) as source:
        volume, meta, size = Volume(source), source.meta, size_on_disk(source.files)
        facts: dict[str, Any] = {"path": source.name}
        facts |= {"axes": volume.axes, "shape": volume.shape, "dtype": volume.dtype.name}
        facts |= {"spacing": volume.spacing, "units": volume.units, "rgb": meta.rgb}
        facts |= {"channels": [dataclasses.asdict(channel) for channel in meta.channels], "affine": meta.affine}
        facts |= {"slope": meta.slope, "intercept": meta.intercept, "raw_bytes": source.nbytes, "stored_bytes": size}
        facts |= {"slice_scaling": meta.slice_scaling, "positions": meta.positions}
        facts["bits_per_voxel"] = 8 * size / max(1, math.prod(source.shape))
        if isinstance(source, StoreSource):
            description = source.container.description
            facts |= {"coding": description.coding, "brick": on_axes(source.level.brick, source.axes)}
            facts |= recorded_error(description.coding)
            facts["levels"] = [on_axes(level.shape, source.axes) for level in description.levels]
        return facts


@dataclasses.dataclass
class Verdict:
    problems: list[str] = dataclasses.field(default_factory=list)
    codecs: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)  # sound bricks of each
    error: Error | None = None  # against the original, if one was given


def verify(store: PathLike, against: Any = None, workers: int | None = None) -> Verdict:
    """Decode every brick of every level, and compare the finest level with `against`.

    A lossless store must equal it bit for bit. A lossy one must differ from it by the error that it records.
    """
    verdict = Verdict()
    with opened(store) as source:
        if not isinstance(source, StoreSource):
            raise UsageError(f"{store} is not a voxkit store, so it has no checksums; give the output of compress")
        for number in range(len(source.container.description.levels)):
            level = StoreSource(source.container, number)
            if number or against is None:
                _check_level(level, None, workers, verdict)
                continue
            with opened(against, workers) as original:
                if (original.shape, original.dtype) != (level.shape, level.dtype):
                    raise VoxkitError(f"{Volume(level)} and {Volume(original)} differ; give the store's own source")
                _check_level(level, original, workers, verdict)
                if (
                    verdict.error
                    and not verdict.problems
                    and not is_recorded(level.container.description.coding, verdict.error)
                ):
                    verdict.problems.append(
                        f"{level.name} differs from {original.name} by up to {verdict.error.largest:g}, with a PSNR of "
                        f"{verdict.error.psnr:.2f} dB, which is not the error it records; give its own source"
                    )
    return verdict


def _check_level(level: StoreSource, original: Source | None, workers: int | None, verdict: Verdict) -> None:
    lossy, errors = "lossy" in level.container.description.coding, {}

    def check(tile: tuple[Shape, np.ndarray | None]) -> tuple[str | None, str | None]:
        index, expected = tile
        try:
            with level.naming_damage(index):
                voxels = level.brick(index).voxels()
        except DamageError as error:
            return None, str(error)
        bits = f"u{voxels.itemsize}"
        if lossy and expected is not None:
            errors[index] = measure_error(expected, voxels)
        elif (
            original and expected is not None and (wrong := np.count_nonzero(voxels.view(bits) != expected.view(bits)))
        ):
            region = describe_box(level.brick_box(index), level.axes)
            return None, f"{level.name} differs from {original.name} in {wrong} voxels at {region}; compress it again"
        return level.brick(index).codec, None

    indices = ((index, None) for index in np.ndindex(level.level.heads.shape))
    results = run_tasks(check, read_tiles(original, level.level.brick) if original else indices, workers)
    for codec, problem in tracked(results, "Verifying", level.level.heads.size):
        verdict.problems += [problem] if problem else []
        verdict.codecs.update([codec] if codec else [])
    if errors:
        verdict.error = Error.sum(errors[index] for index in sorted(errors))
