"""Time and peak memory of whole commands, as stacks grow and threads are added.

    python benchmarks/scale.py FOLDER make      writes the stacks, 7.5 GB in all
    python benchmarks/scale.py FOLDER size      0.5 GB against 5 GB
    python benchmarks/scale.py FOLDER threads   one thread against two
    python benchmarks/scale.py FOLDER cluster   two Dask workers on this machine
    python benchmarks/scale.py FOLDER memory    wide slices under a low --memory

Output is synced, and kernels are compiled before. `size` and `memory` take whole processes, from start to end.
"""

import os
import shutil
import subprocess
import sys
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
    Path("slices").mkdir()
    for name, count, side in (("tiny", 32, 512), ("small", SMALL, SIDE), ("large", LARGE, SIDE), ("wide", 32, WIDE)):
        with tifffile.TiffWriter(f"{name}.tif", bigtiff=True) as file:
            file.write(slices(count, side), shape=(count, side, side), dtype="uint16", metadata={"axes": "ZYX"})
    for z, plane in enumerate(slices(SMALL, SIDE)):
        tifffile.imwrite(f"slices/{z:04}.tif", plane, compression="zlib", compressionargs={"level": 1})
    measure("compress tiny.tif tiny.zarr")
    measure("verify tiny.zarr")


def measure(command: str) -> tuple[float, float]:
    """Seconds, and the peak resident megabytes."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _MEASURE, *command.split(), "--quiet"], check=True, stdout=subprocess.PIPE
    )
    return time.perf_counter() - start, int(done.stdout) / 1e6


def there_and_back(source: str, flags: str) -> dict[str, tuple[float, float]]:
    commands = (f"compress {source} out.zarr", "decompress out.zarr out.tif", "verify out.zarr")
    figures = {command.split()[0]: measure(f"{command} {flags}") for command in commands}
    shutil.rmtree("out.zarr")
    Path("out.tif").unlink()
    return figures


def size() -> None:
    small, large = (there_and_back(f"{name}.tif", "--workers 2 --memory 500MB") for name in ("small", "large"))
    rows = [
        (name, small[name][0], large[name][0], large[name][0] / small[name][0], small[name][1], large[name][1])
        for name in small
    ]
    print_table(("command", "0.54 GB, s", "5.4 GB, s", "growth", "0.54 GB, MB", "5.4 GB, MB"), rows)


def in_process(**resources: Any) -> dict[str, tuple[float, float]]:
    """Seconds and busy cores of each call, without the start of Python, which no thread can share."""
    calls: dict[str, Callable[[], object]] = {
        "compress": lambda: voxkit.compress("small.tif", "out.zarr", **resources),
        "decompress": lambda: voxkit.decompress("out.zarr", "out.tif", **resources),
        "verify": lambda: voxkit.verify("out.zarr", **resources),
        "compress, deflated slice files": lambda: voxkit.compress("slices", "slices.zarr", **resources),
    }
    voxkit.compress("tiny.tif", "warm.zarr", **resources)
    voxkit.verify("warm.zarr", **resources)
    seconds = {}
    for name, call in calls.items():
        os.sync()
        start, spent = time.perf_counter(), time.process_time()
        call()
        took = time.perf_counter() - start
        seconds[name] = took, (time.process_time() - spent) / took
    for name in ("warm.zarr", "out.zarr", "slices.zarr"):
        shutil.rmtree(name)
    Path("out.tif").unlink()
    return seconds


def threads() -> None:
    one, two = in_process(workers=1), in_process(workers=2)
    rows = [(name, one[name][0], two[name][0], one[name][0] / two[name][0], two[name][1]) for name in one]
    print_table(("call", "1 thread, s", "2 threads, s", "gain", "cores busy"), rows)


def cluster() -> None:
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as running, Client(running) as client:
        print_table(
            ("call", "2 Dask workers, s"), [(name, row[0]) for name, row in in_process(scheduler=client).items()]
        )


def memory() -> None:
    rows = [(name, *figures) for name, figures in there_and_back("wide.tif", "--workers 2 --memory 100MB").items()]
    print_table(("command", "s", "peak MB under --memory 100MB"), rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (make, size, threads, cluster, memory)}
    if len(sys.argv) != 3 or sys.argv[2] not in parts:
        sys.exit(__doc__)
    Path(sys.argv[1]).mkdir(exist_ok=True)
    os.chdir(sys.argv[1])
    parts[sys.argv[2]]()
