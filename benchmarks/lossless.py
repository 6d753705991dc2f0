"""Lossless size and one-thread speed on the core volumes, beside JPEG XL, JPEG-LS, Blosc, Tomoz and bzip2.

Name tables to run only those: default, fast, max, bwt, cube.
"""

import bz2
import importlib
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import imagecodecs
import numpy as np
import zarr
from common import fastest, geometric_mean, print_table
from volumes import chosen, load_volume, peer_figures

import voxkit
from voxkit.core.geometry import tiles

Row = dict[str, float]


def stored_bits(data: np.ndarray, **options: str) -> float:
    with voxkit.open(data, axes="tczyx") as volume, tempfile.TemporaryDirectory() as folder:
        return voxkit.compress(volume, Path(folder, "a.ome.zarr"), **options).bits_per_voxel


def race(
    data: np.ndarray,
    parts: list[np.ndarray],
    peer: str,
    pack: Callable,
    unpack: Callable,
    repeats: int = 3,
    **options: str,
) -> Row:
    """voxkit on the whole volume against a peer on its parts."""
    blob, packed = voxkit.encode(data, **options), [pack(part) for part in parts]
    encoding = fastest(lambda: voxkit.encode(data, workers=1, **options), repeats)
    decoding = fastest(lambda: voxkit.decode(blob, workers=1), repeats)
    return {
        f"encode × {peer}": fastest(lambda: [pack(part) for part in parts], repeats) / encoding,
        f"decode × {peer}": fastest(lambda: [unpack(part) for part in packed], repeats) / decoding,
        "encode Mvoxel/s": data.size / encoding / 1e6,
        "decode Mvoxel/s": data.size / decoding / 1e6,
    }


def boxes(data: np.ndarray, edge: int) -> list[np.ndarray]:
    return [np.ascontiguousarray(data[box]) for _, box in tiles(data.shape, (1, 1, edge, edge, edge))]


def middle(data: np.ndarray) -> np.ndarray:
    """At most 32×192×192 voxels of the first channel, on which to time the slow codecs."""
    spans = [
        slice(max(0, size - most) // 2, (size + most) // 2)
        for size, most in zip(data.shape[2:], (32, 192, 192), strict=True)
    ]
    return np.ascontiguousarray(data[:, :1, *spans])


def unsigned_slices(data: np.ndarray) -> list[np.ndarray]:
    shifted = (data.astype(np.int32) - min(0, int(data.min()))).astype(f"u{data.itemsize}")
    return list(shifted.reshape(-1, *data.shape[-2:]))


def blosc(part: np.ndarray) -> bytes:
    return imagecodecs.blosc_encode(part, 5, compressor="zstd", shuffle=1, typesize=part.itemsize, numthreads=1)


class PeerBits(dict[str, float]):
    """Each peer's bits per voxel on a volume: as the corpus records them, or else measured when first asked for."""

    def __init__(self, name: str) -> None:
        super().__init__(peer_figures(name).get("bits_per_voxel", {}))
        self._data = load_volume(name)

    def __missing__(self, peer: str) -> float:
        data = self._data
        packed = {
            "jpeg_xl": lambda: (
                imagecodecs.jpegxl_encode(part, lossless=True, effort=7) for part in unsigned_slices(data)
            ),
            "blosc_zstd": lambda: map(blosc, boxes(data, 64)),
            "bzip2_cubes": lambda: map(bz2.compress, boxes(data, 32)),
            "tomoz": lambda: map(importlib.import_module("tomoz").encode, data.reshape(-1, *data.shape[2:])),
        }
        return self.setdefault(peer, 8 * sum(map(len, packed[peer]())) / data.size)


def default(data: np.ndarray, peers: Row) -> Row:
    bits, slices = stored_bits(data), unsigned_slices(data)
    speeds = race(data, slices, "JPEG-LS", imagecodecs.jpegls_encode, imagecodecs.jpegls_decode)
    return {"bits per voxel": bits, "size / JPEG XL": bits / peers["jpeg_xl"]} | speeds


def fast(data: np.ndarray, peers: Row) -> Row:
    speeds = race(
        data, boxes(data, 64), "Blosc", blosc, lambda part: imagecodecs.blosc_decode(part, numthreads=1), effort="fast"
    )
    return {"size / Blosc": stored_bits(data, effort="fast") / peers["blosc_zstd"]} | speeds


def most(data: np.ndarray, peers: Row) -> Row:
    import tomoz

    bits, stacks = stored_bits(data, effort="max"), list(middle(data)[:, 0])
    codec = (lambda stack: tomoz.encode(stack, threads=1)), (lambda blob: tomoz.decode(blob, threads=1))
    speeds = race(middle(data), stacks, "Tomoz", *codec, repeats=1, effort="max")
    return {"size / Tomoz": bits / peers["tomoz"], "size / JPEG XL": bits / peers["jpeg_xl"]} | speeds


def bwt(data: np.ndarray, peers: Row) -> Row:
    speeds = race(middle(data), boxes(middle(data), 32), "bzip2", bz2.compress, bz2.decompress, repeats=1, codec="bwt")
    return {"size / bzip2": stored_bits(data, codec="bwt") / peers["bzip2_cubes"]} | speeds


def cube(data: np.ndarray, _: Row) -> Row:
    """Forty random cubes from an open store, against the Blosc chunks at the same places through zarr."""
    corners = np.random.default_rng(0).integers(0, data.shape, (40, data.ndim)).tolist()

    def milliseconds(array: zarr.Array | voxkit.Volume, edge: int) -> float:
        places = [(t, c, *(slice(n // edge * edge, n // edge * edge + edge) for n in rest)) for t, c, *rest in corners]
        return 1e3 * fastest(lambda: [array[place] for place in places]) / len(places)

    with tempfile.TemporaryDirectory() as folder, voxkit.open(data, axes="tczyx") as volume:
        blosc = zarr.codecs.BloscCodec(cname="zstd", clevel=5, shuffle="shuffle")
        chunks = zarr.create_array(Path(folder, "b.zarr"), data=data, chunks=(1, 1, 64, 64, 64), compressors=blosc)
        voxkit.compress(volume, Path(folder, "a.ome.zarr"))
        with voxkit.open(Path(folder, "a.ome.zarr")) as store:
            ours, theirs = milliseconds(store, 32), milliseconds(chunks, 64)
    return {"cube, ms": ours, "Blosc chunk, ms": theirs, "speed × Blosc": theirs / ours}


TABLES = {"default": default, "fast": fast, "max": most, "bwt": bwt, "cube": cube}


def measure(title: str) -> dict[str, Row]:
    rows = {name: TABLES[title](load_volume(name), PeerBits(name)) for name in chosen()}
    columns = next(iter(rows.values()))
    return rows | {
        "geometric mean": {column: geometric_mean(row[column] for row in rows.values()) for column in columns}
    }


if __name__ == "__main__":
    for title in sys.argv[1:] or TABLES:
        rows = measure(title)
        print_table(["volume", *rows["geometric mean"]], [[name, *row.values()] for name, row in rows.items()])
