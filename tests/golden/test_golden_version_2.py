"""Stores of format version 2, and those that `voxkit.create` wrote. Never change or regenerate one.

Run as a script, this file writes those that are missing.
"""

import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from samples import assert_same, blobs

import voxkit

FOLDER = Path(__file__).parent / "v2"
STACK = blobs((7, 9, 70))
TILED = STACK * (np.arange(70) < 30)
pytestmark = pytest.mark.filterwarnings("ignore:.*(was never written|is unfinished)")


def test_stores_that_declare_a_codec_open():
    for voxels in (
        voxkit.open(FOLDER / "declared.ome.zarr")[...],
        voxkit.decode((FOLDER / "declared.vxk").read_bytes()),
    ):
        assert abs(voxels.astype(int) - STACK).max() == 6


def test_a_store_with_a_gap_opens():
    assert_same(voxkit.open(FOLDER / "gap.ome.zarr"), TILED)
    assert voxkit.info(FOLDER / "gap.ome.zarr")["unwritten"] == [[[0, 7], [0, 9], [30, 70]]]


def test_a_store_that_was_killed_just_after_a_commit_opens_and_goes_on(tmp_path):
    store = shutil.copytree(FOLDER / "unfinished.ome.zarr", tmp_path / "a.zarr")
    assert len(list((store / "journal").iterdir())) == 4
    assert voxkit.verify(store, STACK[:5]).problems == []
    with voxkit.create(store, resume=True) as out:
        out.append(STACK[5:])
    assert 0 < voxkit.verify(store, STACK).largest_error <= 6


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    if not (path := FOLDER / "declared.ome.zarr").exists():
        voxkit.compress(STACK, path, max_error=6)
    if not (path := FOLDER / "declared.vxk").exists():
        path.write_bytes(voxkit.encode(STACK, max_error=6))
    if not (path := FOLDER / "gap.ome.zarr").exists():
        with voxkit.create(path, shape=STACK.shape, dtype="u2") as out:
            out[..., :30] = STACK[..., :30]
    if not (path := FOLDER / "unfinished.ome.zarr").exists():
        with (
            pytest.raises(voxkit.VoxkitError),
            voxkit.create(path, shape=(0, 9, 70), dtype="u2", max_error=6, pyramid=True) as out,
        ):
            out.append(STACK[:2])
            out.flush()
            out.append(STACK[2:5])
            with mock.patch("voxkit.store.journal.replace", side_effect=OSError):
                out.flush()
