"""Seconds from starting `voxkit` to its exit, on a small file: the first time ever, and later."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import fastest, print_table

import voxkit

COMMANDS = {
    "--help": ["--help"],
    "compress": ["compress", "small.tif", "small.ome.zarr", "--overwrite"],
    "render": ["render", "small.tif", "small.png", "--overwrite"],
}


def measure(arguments: list[str], folder: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as kernels:
        # As after an installation: Python's bytecode is cached, and numba's kernels are not.
        settings = {"NUMBA_CACHE_DIR": kernels, "PYTHONDONTWRITEBYTECODE": ""}

        def run() -> None:
            command = [sys.executable, "-m", "voxkit", *arguments]
            subprocess.run(command, cwd=folder, env=os.environ | settings, capture_output=True, check=True)

        start = time.perf_counter()
        run()
        return time.perf_counter() - start, fastest(run, 2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        voxkit.decompress(voxkit.open(voxkit.datasets.head()[::2, ::2, ::2], axes="zyx"), Path(temporary, "small.tif"))
        rows = [[name, *measure(arguments, temporary)] for name, arguments in COMMANDS.items()]
    print_table(["command", "first run, s", "later, s"], rows)
