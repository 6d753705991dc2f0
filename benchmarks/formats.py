"""Time and peak memory of one pass over a file, brick by brick, beside the format's library reading it whole."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import print_table

import voxkit

SHAPE = (512, 512, 512)
PEERS = {
    "a.nii.gz": ("nibabel", "numpy.asarray(nibabel.load(path).dataobj)"),
    "a.tif": ("tifffile", "tifffile.imread(path)"),
    "a.nrrd": ("nrrd", "nrrd.read(path)"),
    "a.h5": ("h5py", "h5py.File(path)['volume'][...]"),
}
OWN = "for _ in voxkit.runtime.streaming.read_tiles(voxkit.open(path)._source, (1, 1, 32, 256, 256)): pass"
CHILD = """
import numpy, sys, time, {modules}
path, start = sys.argv[1], time.perf_counter()
{work}
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - start, int(peak.split()[1]) // 1024)
"""


def measure(modules: str, work: str, path: Path) -> tuple[float, int]:
    """In a process of its own, so that the peak is its own. Linux only."""
    command = [sys.executable, "-c", CHILD.format(modules=modules, work=work), str(path)]
    seconds, peak = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return float(seconds), int(peak)


def main() -> None:
    plane = np.random.default_rng(0).integers(1000, 1064, SHAPE[1:], np.uint16)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (module, work) in PEERS.items():
            path = Path(folder, name)
            voxkit.decompress(np.broadcast_to(plane, SHAPE), path)
            own = measure(f"{module}, voxkit.api.open, voxkit.runtime.streaming", OWN, path)
            rows.append((name.removeprefix("a"), *own, module, *measure(module, work, path)))
    print_table(("File", "voxkit, s", "voxkit, MiB", "Library", "Library, s", "Library, MiB"), rows)


if __name__ == "__main__":
    main()
