import json

import numpy as np
import pytest
from samples import assert_same, blobs

import voxkit
from voxkit.codecs.brick import Brick

DATA = blobs((2, 40, 70, 400))


@pytest.fixture
def store(tmp_path):
    path = tmp_path / "a.ome.zarr"
    voxkit.compress(voxkit.open(DATA, spacing=(2, 0.5, 0.25)), path)
    return path


def test_voxels_axes_and_spacing_come_back(store):
    volume = voxkit.open(store)
    assert (volume.axes, volume.spacing) == ("czyx", {"z": 2, "y": 0.5, "x": 0.25})
    assert_same(volume, DATA)
    assert_same(volume[1, 30:35, ::-3, 200:300], DATA[1, 30:35, ::-3, 200:300])


def test_a_region_decodes_only_its_cubes(store, monkeypatch):
    asked, decode = [], Brick.cubes
    monkeypatch.setattr(Brick, "cubes", lambda brick, numbers, _: asked.append(numbers.size) or decode(brick, numbers))
    assert_same(voxkit.open(store)[0, 3, 30:34, 5], DATA[0, 3, 30:34, 5])
    assert asked == [2]


def test_a_damaged_cube_is_named_and_the_others_read(store):
    brick = store / "0/c/0/0/0/1"
    data = bytearray(brick.read_bytes())
    data[-1] ^= 4
    brick.write_bytes(data)
    volume = voxkit.open(store)
    assert_same(volume[:, :32], DATA[:, :32])
    with pytest.raises(voxkit.DamageError, match="z 32:40, y 64:70, x 384:400"):
        np.asarray(volume)


def test_edited_metadata_is_refused(store):
    document = json.loads((store / "zarr.json").read_text())
    document["attributes"]["voxkit"]["metadata"]["spacing"]["z"] = 3
    (store / "zarr.json").write_text(json.dumps(document))
    with pytest.raises(voxkit.DamageError, match="metadata"):
        voxkit.open(store)


def test_a_destination_is_kept_unless_overwritten(store):
    with pytest.raises(voxkit.VoxkitError, match="overwrite=True"):
        voxkit.compress(DATA[0], store)
    assert_same(voxkit.open(store), DATA)
    voxkit.compress(DATA[0], store, overwrite=True)
    assert_same(voxkit.open(store), DATA[0])
    assert list(store.parent.iterdir()) == [store]
