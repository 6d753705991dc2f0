"""A store that grows while it is read, which on Windows keeps files from being replaced."""

import pytest
from samples import assert_same, blobs

import voxkit


def test_a_store_is_read_while_it_grows_and_has_one_writer(tmp_path):
    data, path = blobs((3, 8, 24, 40)), tmp_path / "a.ome.zarr"
    with voxkit.create(path, shape=(0, *data.shape[1:]), dtype=data.dtype, axes="tzyx") as out:
        out.append(data[0])
        out.flush()
        with voxkit.open(path) as early:
            out.append(data[1])
            out.flush()
            assert_same(early, data[:1])
        with pytest.raises(voxkit.VoxkitError, match="another"):
            voxkit.create(path, resume=True)
    with voxkit.create(path, resume=True) as out:
        for z in range(8):
            out.append(data[2, z])
    assert voxkit.verify(path, voxkit.open(data, axes="tzyx")).problems == []
