"""Time and peak memory of whole commands, as stacks grow and threads are added.

    python benchmarks/scale.py                  all parts, in a temporary folder that needs 15 GB
    python benchmarks/scale.py FOLDER PART...   only these, in a folder that is kept

    make      writes the stacks, 7.5 GB in all
    size      0.5 GB against 5 GB
    memory    every long command under a low --memory
    threads   one thread against two
    cluster   two Dask workers on this machine, and what their rates mean for 10 TB

Output is synced, and kernels are compiled before. `size` and `memory` take whole processes, from start to end.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from common import print_table

import voxkit

SIDE, SMALL, LARGE = 1024, 256, 2560  # 0.54 GB and 5.4 GB of uint16
WIDE = 4096  # 32 such slices, one layer of bricks, are 1.07 GB
THERE_AND_BACK = ("compress {} out.zarr", "decompress out.zarr out.tif", "verify out.zarr")
OTHERS = ("compress {} out.h5 --bpv 1", "align {} out-aligned.tif", "clean {} out-clean.tif", "render {} out.png")

# The peak of a process includes its parent's at the fork, so a small process stands between.
_MEASURE = """
import os, sys
command = [sys.executable, "-m", "voxkit", *sys.argv[1:]]
_, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ), 0)
print(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(os.waitstatus_to_exitcode(status))
"""


def slices(count: int, side: int) -> Iterator[np.ndarray]:
    """Smooth structure under noise, which costs about 6 bits a voxel, as a confocal stack does."""
    noise = np.random.default_rng(0).normal(0, 12, side * side + count * 1009).astype(np.int16)
    wave = np.sin(np.arange(side + count) / 37) + 1
    hills = (200 + 500 * np.outer(wave, wave[:side])).astype(np.int16)
    for z in range(count):
        yield (hills[z : z + side] + noise[z * 1009 :][: side * side].reshape(side, side)).view(np.uint16)


def make() -> None:
    Path("slices").mkdir(exist_ok=True)
    for name, count, side in (("tiny", 32, 512), ("small", SMALL, SIDE), ("large", LARGE, SIDE), ("wide", 32, WIDE)):
        with tifffile.TiffWriter(f"{name}.tif", bigtiff=True) as file:
            file.write(slices(count, side), shape=(count, side, side), dtype="uint16", metadata={"axes": "ZYX"})
    for z, plane in enumerate(slices(SMALL, SIDE)):
        tifffile.imwrite(f"slices/{z:04}.tif", plane, compression="zlib", compressionargs={"level": 1})
    run_in_turn(*(command.format("tiny.tif") for command in (*THERE_AND_BACK, *OTHERS)))
    os.sync()


def measure(command: str) -> tuple[float, float]:
    """Seconds, and the peak resident megabytes."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _MEASURE, *command.split(), "--quiet"], check=True, stdout=subprocess.PIPE
    )
    return time.perf_counter() - start, int(done.stdout) / 1e6


def clear() -> None:
    for path in Path().glob("out*"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def run_in_turn(*commands: str, memory: str = "500MB") -> list[tuple[float, float]]:
    figures = [measure(f"{command} --workers 2 --memory {memory}") for command in commands]
    clear()
    return figures


def size() -> None:
    small, large = (run_in_turn(*(c.format(name) for c in THERE_AND_BACK)) for name in ("small.tif", "large.tif"))
    rows = [
        (f"`{command.split()[0]}`", seconds, more_seconds, more_seconds / seconds, round(peak), round(more_peak))
        for command, (seconds, peak), (more_seconds, more_peak) in zip(THERE_AND_BACK, small, large, strict=True)
    ]
    print_table(("Command", "0.54 GB, s", "5.4 GB, s", "Growth", "Peak at 0.54 GB, MB", "Peak at 5.4 GB, MB"), rows)


def memory() -> None:
    rows = []
    for source, shape, commands in (
        ("wide.tif", f"32×{WIDE}×{WIDE}", THERE_AND_BACK),
        ("small.tif", f"{SMALL}×{SIDE}×{SIDE}", OTHERS),
    ):
        figures = run_in_turn(*(command.format(source) for command in commands), memory="100MB")
        for command, (_, peak) in zip(commands, figures, strict=True):
            name, *words = command.split()
            rows.append((f"`{' '.join([name, *words[2:]])}`", shape, round(peak)))
    print_table(("Command", "Stack", "Peak under `--memory 100MB`, MB"), rows)


def in_process(parent: str = ".", **resources: Any) -> dict[str, float]:
    """Seconds of each call with its output in `parent`, without the start of Python, which no thread can share."""
    with tempfile.TemporaryDirectory(dir=Path(parent).absolute()) as out:
        calls: dict[str, Callable[[], object]] = {
            "`compress`": lambda: voxkit.compress("small.tif", f"{out}/a.zarr", **resources),
            "`compress`, deflated slice files": lambda: voxkit.compress("slices", f"{out}/b.zarr", **resources),
            "`decompress` to TIFF": lambda: voxkit.decompress(f"{out}/a.zarr", f"{out}/a.tif", **resources),
            "`verify`": lambda: voxkit.verify(f"{out}/a.zarr", **resources),
        }
        voxkit.compress("slices/000?.tif", f"{out}/warm.zarr", **resources)
        voxkit.compress("tiny.tif", f"{out}/warm.zarr", overwrite=True, **resources)
        voxkit.decompress(f"{out}/warm.zarr", f"{out}/warm.tif", **resources)
        figures = {}
        for name, call in calls.items():
            os.sync()
            start = time.perf_counter()
            call()
            figures[name] = time.perf_counter() - start
    return figures


def threads() -> None:
    """The best of four rounds. A virtual disk takes CPU time from its machine, so output also goes to memory."""
    settings = [(parent, count) for parent in (".", "/dev/shm") for count in (1, 2)]
    rounds = [[in_process(parent, workers=count) for parent, count in settings] for _ in range(4)]
    rows = []
    for name in rounds[0][0]:
        one, two, one_in_memory, two_in_memory = (min(run[name] for run in runs) for runs in zip(*rounds, strict=True))
        rows.append((name, one, two, one / two, one_in_memory / two_in_memory))
    print_table(("Call", "1 thread, s", "2 threads, s", "Gain", "Gain on a RAM disk"), rows)


def cluster() -> None:
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as running, Client(running) as client:
        figures = in_process(scheduler=client)
    rows = []
    for name, seconds in figures.items():
        rate = 2 * SMALL * SIDE**2 / seconds / 2  # bytes a second of one worker
        hours = 1e13 / rate / 3600
        spread = "one writer" if "decompress" in name else round(60 * hours / 64)
        rows.append((name, seconds, rate / 1e6, round(hours), spread))
    print_table(("Call", "2 Dask workers, s", "MB/s a worker", "10 TB, core hours", "On 64 workers, min"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (make, size, memory, threads, cluster)}
    if len(sys.argv) == 2 or not set(sys.argv[2:]) <= set(parts):
        sys.exit(__doc__)
    with contextlib.ExitStack() as stack:
        folder = Path(sys.argv[1] if sys.argv[1:] else stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(exist_ok=True)
        stack.enter_context(contextlib.chdir(folder))
        for name in sys.argv[2:] or parts:
            parts[name]()
