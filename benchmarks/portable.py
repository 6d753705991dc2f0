"""The size of `--codec zstd` beside zarr's own Blosc (zstd 5, byte shuffle). Every byte of each folder counts."""

import tempfile
from pathlib import Path

import numpy as np
import zarr
from common import geometric_mean, print_table
from volumes import chosen, load_volume

import voxkit


def bits_per_voxel(folder: Path, data: np.ndarray) -> float:
    return 8 * sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / data.size


def measure(data: np.ndarray, folder: Path) -> list[float]:
    blosc = zarr.codecs.BloscCodec(cname="zstd", clevel=5, shuffle="shuffle")
    zarr.create_array(
        folder / "cubes", data=data, chunks=(1, 1, *np.minimum(data.shape[2:], 64).tolist()), compressors=blosc
    )
    zarr.create_array(folder / "auto", data=data, compressors=blosc)
    voxkit.compress(data, folder / "own.zarr", codec="zstd")
    own, cubes, auto = (bits_per_voxel(folder / name, data) for name in ("own.zarr", "cubes", "auto"))
    return [own, own / cubes, own / auto]


def main() -> None:
    rows = {}
    for name in chosen():
        with tempfile.TemporaryDirectory() as folder:
            rows[name] = measure(load_volume(name), Path(folder))
    rows["geometric mean"] = [geometric_mean(column) for column in zip(*rows.values(), strict=True)]
    print_table(
        ["volume", "bits per voxel", "size / Blosc, 64³ chunks", "size / Blosc, zarr's own chunks"],
        ([name, bits, *(f"{ratio:.3f}" for ratio in ratios)] for name, (bits, *ratios) in rows.items()),
    )


if __name__ == "__main__":
    main()
