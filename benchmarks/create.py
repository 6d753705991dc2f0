"""`voxkit.create` beside `compress` of the same array, and its peak memory as the store grows tenfold."""

import functools
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import fastest, print_table
from scale import slices

import voxkit

DEPTH, SIDE, TIMES = 64, 704, 2  # 127 MB of uint16


def by_stacks(data: np.ndarray, path: Path, flush: bool = False, **options: Any) -> None:
    with voxkit.create(path, shape=(0, *data.shape[1:]), dtype=data.dtype, axes="tzyx", **options) as out:
        for stack in data:
            out.append(stack)
            if flush:
                out.flush()


def by_planes(data: np.ndarray, path: Path, **options: Any) -> None:
    with voxkit.create(path, shape=(0, *data.shape[1:]), dtype=data.dtype, axes="tzyx", **options) as out:
        for index in np.ndindex(data.shape[:2]):
            out.append(data[index])


def by_tiles(data: np.ndarray, path: Path, **options: Any) -> None:
    """Of 50×200×200 voxels, which fit no brick."""
    with voxkit.create(path, shape=data.shape, dtype=data.dtype, axes="tzyx", **options) as out:
        for t, z, y, x in np.ndindex(len(data), -(-DEPTH // 50), -(-SIDE // 200), -(-SIDE // 200)):
            box = np.s_[t, 50 * z : 50 * z + 50, 200 * y : 200 * y + 200, 200 * x : 200 * x + 200]
            out[box] = data[box]


def speed(folder: Path) -> None:
    data = np.stack(list(slices(TIMES * DEPTH, SIDE))).reshape(TIMES, DEPTH, SIDE, SIDE)
    cases: list[tuple[str, Callable[..., None], np.ndarray, dict[str, Any]]] = [
        ("stacks", by_stacks, data, {}),
        ("stacks, each flushed", functools.partial(by_stacks, flush=True), data, {}),
        ("planes", by_planes, data, {}),
        ("tiles", by_tiles, data, {}),
        ("planes, with a pyramid", by_planes, data, {"pyramid": True}),
        ("planes, max_error=8", by_planes, data[:1, :32, :352], {"max_error": 8}),
    ]
    rows, peers, path = [], {}, folder / "out.ome.zarr"
    for name, write, part, options in cases:
        if (key := str(options)) not in peers:
            whole = functools.partial(voxkit.compress, voxkit.open(part, axes="tzyx"), path, overwrite=True, **options)
            peers[key] = fastest(whole, 2)
        seconds = fastest(functools.partial(write, part, path, overwrite=True, **options), 2)
        rows.append((name, part.nbytes / 1e6 / seconds, part.nbytes / 1e6 / peers[key], peers[key] / seconds))
    print_table(("Written as", "create, MB/s", "compress, MB/s", "Ratio"), rows)


def peak(path: str, count: int) -> None:
    """In a process of its own. The planes come faster than they can be coded."""
    with voxkit.create(path, shape=(0, SIDE, SIDE), dtype="uint16", pyramid=True, overwrite=True) as out:
        for plane in slices(count, SIDE):
            out.append(plane)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6)


def memory(folder: Path) -> None:
    rows = []
    for count in (8, 128, 1280):  # the first may have to compile
        command = [sys.executable, __file__, folder / "peak.ome.zarr", str(count)]
        megabytes = float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        rows.append((count, round(count * SIDE * SIDE * 2 / 1e6), round(megabytes)))
    print_table(("Planes", "Raw MB", "Peak MB"), rows[1:])


if __name__ == "__main__":
    if sys.argv[1:]:
        peak(sys.argv[1], int(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as temporary:
            memory(Path(temporary))  # first, since a child's peak includes its parent's
            speed(Path(temporary))
