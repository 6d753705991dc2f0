"""Compiling kernels ahead of their use, by doing each job on a small sample."""

import multiprocessing
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import voxkit
from voxkit.core.errors import UsageError, VoxkitError
from voxkit.kernels.jit import noticing_compilation
from voxkit.runtime.progress import tracked
from voxkit.runtime.threads import worker_count

_DTYPES = ("uint16", "int16", "uint8")


def _stacks(folder: Path) -> Iterator[Path]:
    """As files, since a kernel is compiled for each kind of array, and readers give other kinds than numpy does."""
    cells = voxkit.datasets.cells((40, 72, 72))[:]
    for dtype in _DTYPES:
        voxels = np.minimum(cells, np.iinfo(dtype).max).astype(dtype)
        for axes, part in (("czyx", voxels), ("zyx", voxels[0])):
            voxkit.decompress(voxkit.open(part, axes=axes), path := folder / f"{axes}-{dtype}.ome.tif")
            yield path


def _round_trips(folder: Path, *settings: dict[str, Any]) -> None:
    for stack in _stacks(folder):
        for setting in settings:
            voxkit.compress(stack, store := folder / "a.ome.zarr", overwrite=True, **setting)
            voxkit.verify(store, stack)
            with voxkit.open(store) as volume:
                volume[..., :1, :1, :1]


def _lossless(folder: Path) -> None:
    _round_trips(folder / "study", {"pyramid": True})
    voxkit.archive(folder / "study", folder / "a.voxkit")


def _lossy(folder: Path) -> None:
    _round_trips(folder, {"bpv": 1}, {"max_error": 8}, {"noise_error": 1})


def _render(folder: Path) -> None:
    for stack in _stacks(folder):
        voxkit.render(stack, folder / "a.png", size=32, overwrite=True)
        voxkit.render(stack, folder / "a.png", size=32, overwrite=True, lighting="soft")
        voxkit.slices(stack, folder / "a.png", size=96, overwrite=True)


def _align(folder: Path) -> None:
    for model in ("rigid", "elastic"):
        voxkit.align(voxkit.datasets.sections((4, 96, 96))[0], folder / f"{model}.tif", model=model)


JOBS: dict[str, Callable[[Path], None]] = {"lossless": _lossless, "lossy": _lossy, "render": _render, "align": _align}


def _compiles(job: str) -> bool:
    """Do the job, and return whether a kernel had to be compiled."""
    noticed: list[None] = []
    with (
        tempfile.TemporaryDirectory(prefix="voxkit-") as folder,
        warnings.catch_warnings(action="ignore"),
        noticing_compilation(lambda: noticed.append(None)),
    ):
        JOBS[job](Path(folder))
    return bool(noticed)


def warm_up(jobs: Sequence[str], workers: int | None) -> list[str]:
    """Return the jobs that had kernels to compile. Each has a process, as numba compiles one kernel at a time."""
    if unknown := [job for job in jobs if job not in JOBS]:
        raise UsageError(f"{unknown[0]!r} is no job; give any of {', '.join(JOBS)}, or none for all")

    def compiled(names: Sequence[str], step: str) -> list[str]:
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(worker_count(workers), context, max_tasks_per_child=1) as pool:
            done = tracked(pool.map(_compiles, names), step, len(names))
            return [name for name, did in zip(names, done, strict=True) if did]

    fresh = compiled(list(dict.fromkeys(jobs or JOBS)), "Compiling")
    if again := compiled(fresh, "Checking"):
        raise VoxkitError(f"the kernels for {again[0]} were not kept; set NUMBA_CACHE_DIR to a folder with room")
    return fresh
