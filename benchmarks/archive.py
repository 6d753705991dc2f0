"""`voxkit archive` beside `tar | xz -6` and `tar | zstd -19`, on one thread; and how it scales.

Name parts to run only those: peers, scaling. The peers need tar, xz and zstd.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from common import geometric_mean, print_table
from volumes import ON_CORPUS, SHARED, chosen, open_volume, shared_module

import voxkit

PEERS = {"xz": ["xz", "-6", "-T1"], "zstd": ["zstd", "-19", "--single-thread", "-q"]}
ZYX = {"imagej": True, "metadata": {"axes": "ZYX"}}


def studies(folder: Path) -> Iterator[tuple[str, Path]]:
    """The scanners' series as they are, and each volume as one uncompressed file."""
    if ON_CORPUS:
        yield from ((p.name, p) for p in sorted((SHARED / "cases/scanners").glob("*_*")) if p.is_dir())
    for name in chosen([entry["name"] for entry in shared_module("corpus").entries()] if ON_CORPUS else None):
        with open_volume(name) as volume:
            voxkit.decompress(volume, folder / name / ("a.nii" if volume.affine is not None else "a.ome.tif"))
        yield name, folder / name


def tarred(study: Path, command: list[str]) -> tuple[int, float]:
    start = time.perf_counter()
    with subprocess.Popen(["tar", "c", "-C", study, "."], stdout=subprocess.PIPE) as tar:
        size = len(subprocess.run(command, stdin=tar.stdout, capture_output=True, check=True).stdout)
    return size, time.perf_counter() - start


def archived(study: Path, dest: Path) -> tuple[int, float]:
    """The second run, whose kernels are loaded. The check of every file is part of it."""
    for _ in range(2):
        shutil.rmtree(dest, ignore_errors=True)
        start = time.perf_counter()
        done = voxkit.archive(study, dest, workers=1)
    assert not done.problems
    return done.stored_bytes, time.perf_counter() - start


def peers(folder: Path) -> None:
    rows = {}
    for name, study in studies(folder):
        (size, seconds), found = archived(study, folder / "a.voxkit"), [tarred(study, c) for c in PEERS.values()]
        rows[name] = [*(size / own for own, _ in found), *(own / seconds for _, own in found)]
    rows["geometric mean"] = list(map(geometric_mean, zip(*rows.values(), strict=True)))
    header = ["study", *(f"size / {peer}" for peer in PEERS), *(f"speed × {peer}" for peer in PEERS)]
    print_table(header, [[name, *row] for name, row in rows.items()])


def small_files(study: Path, count: int) -> None:
    for number in range(count):
        (folder := study / str(number // 1000)).mkdir(parents=True, exist_ok=True)
        (folder / f"{number}.log").write_text(f"frame {number} exposure {number % 97} ms\n" * 20)


def stacks(study: Path, count: int) -> None:
    """Of 100 MB each."""
    study.mkdir()
    random = np.random.default_rng(0)
    for number in range(count):
        planes = (random.integers(80, 120, (1024, 1024), np.uint16) for _ in range(48))
        tifffile.imwrite(study / f"stack{number}.tif", planes, shape=(48, 1024, 1024), dtype="u2", **ZYX)


def command(*arguments: object) -> tuple[float, float]:
    """Seconds, and the peak memory in MB."""
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-m", "voxkit", *map(str, arguments), "--memory", "100MB", "--quiet"])
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = status
    assert not status
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6


def scaling(folder: Path) -> None:
    rows = []
    for title, make, counts in (("small files", small_files, (10_000, 100_000)), ("stacks of 100 MB", stacks, (2, 10))):
        for count in counts:
            with tempfile.TemporaryDirectory(dir=folder) as own:
                make(study := Path(own, "study"), count)
                packing = command("archive", study, packed := Path(own, "a.voxkit"))
                rows.append([f"{count} {title}", *packing, *command("restore", packed, Path(own, "again"))])
    print_table(["under `--memory 100MB`", "archive, s", "archive, MB", "restore, s", "restore, MB"], rows)


if __name__ == "__main__":
    for part in (scaling, peers):  # a child's peak memory starts from its parent's
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as temporary:
                part(Path(temporary))
