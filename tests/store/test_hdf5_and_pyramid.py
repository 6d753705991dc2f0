import h5py
import numpy as np
import pytest
from samples import assert_same, blobs, noise
from skimage.measure import block_reduce

import voxkit
from voxkit.api.verify import verify
from voxkit.store.registry import open_container
from voxkit.store.source import StoreSource

DATA = blobs((2, 24, 72, 400))


def level(path, number):
    with voxkit.Volume(StoreSource(open_container(path), number)) as volume:
        return np.asarray(volume), volume.spacing


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.h5"])
def test_levels_are_means_toward_even_spacing(tmp_path, name):
    voxkit.compress(voxkit.open(DATA, spacing=(2, 0.5, 0.5)), tmp_path / name, pyramid=True)
    assert_same(level(tmp_path / name, 0)[0], DATA)
    finer = DATA
    for number, (step, spacing) in enumerate([((1, 2, 2), (2, 1, 1)), ((1, 2, 2), (2, 2, 2)), ((2, 2, 2), (4, 4, 4))]):
        voxels, steps = level(tmp_path / name, number + 1)
        assert_same(voxels, np.rint(block_reduce(finer, (1, *step), np.mean)).astype("u2"))
        assert tuple(steps.values()) == spacing
        finer = voxels
    assert not verify(tmp_path / name, DATA).problems


@pytest.mark.parametrize("value", [np.int8(-128), np.uint64(2**64 - 1), np.float64(1.7e308), np.True_])
def test_means_of_extremes_at_odd_edges(tmp_path, value):
    voxkit.compress(np.full((3, 5, 67), value), tmp_path / "a.zarr", pyramid=True)
    assert_same(level(tmp_path / "a.zarr", 1)[0], np.full((2, 3, 34), value))


def test_labels_are_not_averaged(tmp_path):
    labels = (noise((4, 4, 40)) * 9).astype("u1") * 20
    data = labels.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    data[::2, ::2, ::2] = 255
    voxkit.compress(data, tmp_path / "a.zarr", pyramid=True, labels=True)
    assert_same(level(tmp_path / "a.zarr", 1)[0], labels)


def test_both_stores_hold_the_same_bricks(tmp_path):
    for name in ("a.zarr", "a.h5"):
        voxkit.compress(DATA, tmp_path / name)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["volume"].id.read_direct_chunk((0, 0, 0, 0)) == (0, (tmp_path / "a.zarr/0/c/0/0/0/0").read_bytes())
        assert b"voxkit.plugins.hdf5" in file.attrs["note"]
