"""Lossless size and one-thread speed on the core volumes, beside JPEG XL, JPEG-LS and bzip2."""

import bz2
import tempfile
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from common import fastest, geometric_mean, peer_figures, print_table, shared_module

import voxkit
from voxkit.volume import tiles


def measure(entry: dict[str, Any], data: np.ndarray) -> dict[str, float]:
    peers, row = peer_figures(entry["name"])["bits_per_voxel"], {}
    with voxkit.open(data) as volume, tempfile.TemporaryDirectory() as folder:
        for codec, peer in (("auto", "jpeg_xl"), ("bwt", "bzip2_cubes")):
            bits = voxkit.compress(volume, Path(folder, f"{codec}.ome.zarr"), codec=codec).bits_per_voxel
            row[f"{codec} size / {peer}"] = bits / peers[peer]
    shifted = (data.astype(np.int32) - min(0, int(data.min()))).astype(f"u{data.itemsize}")
    slices = list(shifted.reshape(-1, *data.shape[-2:]))
    coded = [imagecodecs.jpegls_encode(part) for part in slices]
    blob = voxkit.encode(data)
    theirs = fastest(lambda: [imagecodecs.jpegls_encode(part) for part in slices])
    row["auto encode × JPEG-LS"] = theirs / fastest(lambda: voxkit.encode(data, workers=1))
    theirs = fastest(lambda: [imagecodecs.jpegls_decode(part) for part in coded])
    row["auto decode × JPEG-LS"] = theirs / fastest(lambda: voxkit.decode(blob, workers=1))
    cubes = [bz2.compress(data[box].tobytes()) for _, box in tiles(data.shape, (1, 1, 32, 32, 32))]
    blob = voxkit.encode(data, codec="bwt")
    theirs = fastest(lambda: [bz2.decompress(cube) for cube in cubes], 1)
    row["bwt decode × bzip2"] = theirs / fastest(lambda: voxkit.decode(blob, workers=1), 1)
    return row


if __name__ == "__main__":
    corpus = shared_module("corpus")
    rows = {entry["name"]: measure(entry, corpus.load(entry)) for entry in corpus.core()}
    columns = list(next(iter(rows.values())))
    rows["geometric mean"] = {column: geometric_mean(row[column] for row in rows.values()) for column in columns}
    print_table(["volume", *columns], [[name, *row.values()] for name, row in rows.items()])
