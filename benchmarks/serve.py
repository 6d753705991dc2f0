"""Reading a whole store through `voxkit serve`, beside reading it directly.

The server is a process of its own. It is given the store once for each read, so that none finds a chunk in the cache.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tensorstore
import zarr
from common import fastest, geometric_mean, print_table
from volumes import chosen, load_volume

import voxkit

REPEATS = 2
CLIENTS = {
    "zarr": lambda url: zarr.open_array(f"{url}/0", mode="r")[...],
    "tensorstore": lambda url: tensorstore.open({"driver": "zarr3", "kvstore": f"{url}/0/"}).result().read().result(),
}


def read_directly(path: Path) -> np.ndarray:
    with voxkit.open(path) as volume:
        return volume[...]


def measure(name: str, path: Path, urls: list[str]) -> tuple[object, ...]:
    voxels, direct, ratios = read_directly(path), fastest(lambda: read_directly(path), REPEATS), []
    for read in CLIENTS.values():
        if not np.array_equal(read(urls[-1]), voxels, equal_nan=True):
            sys.exit(f"{name} is another volume through the server")
        ratios.append(fastest(lambda read=read: read(urls.pop()), REPEATS) / direct)
    return name, voxels.nbytes / 1e6, 1e3 * direct, *ratios


def main() -> None:
    names, reads = chosen(), len(CLIENTS) * (REPEATS + 1)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}.ome.zarr") for number in range(len(names))]
        for name, path in zip(names, paths, strict=True):
            voxkit.compress(load_volume(name), path)
        command = [sys.executable, "-m", "voxkit", "serve", "--json", *(path for path in paths for _ in range(reads))]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                urls = [volume["0.5"] for volume in json.loads(server.stdout.readline())["volumes"]]
                rows = [measure(name, paths[n], urls[n * reads : (n + 1) * reads]) for n, name in enumerate(names)]
            finally:
                server.terminate()
    means = [geometric_mean(column) for column in list(zip(*rows, strict=True))[3:]]
    header = ("Volume", "MB", "Directly, ms", *(f"Served to {client}, × that time" for client in CLIENTS))
    print_table(header, [*rows, ("Geometric mean", "", "", *means)])


if __name__ == "__main__":
    main()
