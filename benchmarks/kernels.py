"""How far the hot kernels of coding and aligning are from what the CPU could do, on one thread and with AVX2.

A kernel's limit is its instructions at four to a cycle, which is as many vector pipes as a core has. valgrind counts
them, since virtual machines hide the CPU's own counters.
"""

import collections
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from common import INSTRUCTIONS_A_CYCLE, clock_hertz, print_table, use_avx2_alone
from numba.core.dispatcher import Dispatcher
from volumes import chosen, load_volume

import voxkit

_LEAST_SHARE = 0.1  # of a job's time, for a kernel to be shown
_SETTINGS = {"default": {}, "fast": {"effort": "fast"}, "max": {"effort": "max"}, "bwt": {"codec": "bwt"}}
_SETTINGS |= {"0.5 bit": {"bpv": 0.5}}
_WATCHED = ("voxkit.codecs.", "voxkit.transforms.", "voxkit.entropy.", "voxkit.registration.")
_ALIGNED_SLICES = 2  # valgrind writes a file for each of the many short calls


def watch_kernels(calls: list[tuple[str, float]]) -> None:
    """Note the name and seconds of each call from Python. `getppid` marks its ends for valgrind."""

    def watched(kernel: Any) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            os.getppid()
            start = time.perf_counter()
            result = kernel(*arguments)
            calls.append((f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}", time.perf_counter() - start))
            os.getppid()
            return result

        return call

    for module in [module for name, module in sys.modules.items() if name.startswith(_WATCHED)]:
        vars(module).update({name: watched(it) for name, it in vars(module).items() if isinstance(it, Dispatcher)})


def trace(repeats: int) -> tuple[tuple[int, ...], dict[str, list[tuple[float, list[tuple[str, float]]]]]]:
    """The stack's shape, and for each job the seconds and kernel calls of each run."""
    data = load_volume(chosen(["mri_t1_raw_dicom"])[0])[:1, :1, :32].copy()
    jobs: dict[str, Callable[[], object]] = {}
    for name, options in _SETTINGS.items():
        blob = voxkit.encode(data, workers=1, **options)
        voxkit.decode(blob, workers=1)
        jobs[f"{name} encode"] = lambda options=options: voxkit.encode(data, workers=1, **options)
        jobs[f"{name} decode"] = lambda blob=blob: voxkit.decode(blob, workers=1)
    jobs["align"] = lambda: voxkit.align(data[0, 0, -_ALIGNED_SLICES:], workers=1)
    jobs["align"]()
    calls: list[tuple[str, float]] = []
    watch_kernels(calls)
    runs = collections.defaultdict(list)
    for name, job in [*jobs.items()] * repeats:
        calls.clear()
        start = time.perf_counter()
        job()
        runs[name].append((time.perf_counter() - start, calls.copy()))
    return data.shape[2:], runs


def count_instructions() -> list[int]:
    """Of each kernel call of `trace(1)`, in order."""
    with tempfile.TemporaryDirectory() as folder:
        tool = ["valgrind", "-q", "--tool=callgrind", "--dump-before=getppid", f"--callgrind-out-file={folder}/part"]
        subprocess.run([*tool, sys.executable, __file__, "counted"], check=True)
        parts = sorted(Path(folder).glob("part.*"), key=lambda path: int(path.suffix[1:]))
        return [int(re.findall(r"^totals: (\d+)", part.read_text(), re.MULTILINE)[0]) for part in parts[1::2]]


def report() -> None:
    hertz, (shape, runs), rows = clock_hertz(), trace(5), []
    counts = iter(count_instructions())
    for job, timings in runs.items():
        (whole, calls), seconds, instructions = min(timings), collections.Counter(), collections.Counter()
        voxels = (_ALIGNED_SLICES if job == "align" else shape[0]) * shape[1] * shape[2]
        for name, spent in calls:
            seconds[name] += spent
            instructions[name] += next(counts)
        for name, spent in seconds.most_common():
            cycles, limit = spent * hertz / voxels, instructions[name] / voxels / INSTRUCTIONS_A_CYCLE
            if spent >= _LEAST_SHARE * whole:
                rows.append([job, f"`{name}`", f"{spent / whole:.0%}", cycles, limit, cycles / limit])
    assert next(counts, None) is None
    print_table(["job", "kernel", "share of the time", "cycles per voxel", "limit", "cycles / limit"], rows)


if __name__ == "__main__":
    if not shutil.which("valgrind"):
        sys.exit("counting instructions needs valgrind; install it")
    use_avx2_alone()  # valgrind knows no AVX-512
    if sys.argv[1:] == ["counted"]:
        trace(1)
    else:
        report()
