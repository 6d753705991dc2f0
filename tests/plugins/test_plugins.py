import importlib
import subprocess
import sys

import h5py
import npe2
import numpy as np
import pytest
import zarr
from crashing import contents
from hypothesis import given
from hypothesis.extra.numpy import basic_indices
from ome_zarr_models.v05.image import Image
from samples import assert_same, blobs

import voxkit
from voxkit.plugins.zarr import VoxkitCodec

DATA = blobs((2, 9, 40, 400))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("stores")
    for name in ("a.ome.zarr", "a.h5"):
        voxkit.compress(voxkit.open(DATA, spacing=(2, 0.5, 0.5)), path / name, pyramid=True)
    return path


def test_zarr_and_dask_read_without_an_import(folder):
    code = "import zarr, dask.array as d; print(zarr.open('a.ome.zarr')['0'][1].sum(), d.from_zarr('a.ome.zarr/0').sum().compute())"  # noqa: E501
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, check=True)
    assert done.stdout.split() == [str(DATA[1].sum()), str(DATA.sum())]


@given(basic_indices(DATA.shape).filter(lambda key: "-" not in str(key)))
def test_zarr_slices(folder, key):
    assert_same(zarr.open(folder / "a.ome.zarr/0")[key], np.asarray(DATA[key]))


def test_zarr_picks(folder):
    array = zarr.open(folder / "a.ome.zarr/0")
    assert_same(array.oindex[1, [2, 7], :, [3, 399]], DATA[1, [2, 7]][..., [3, 399]])
    assert_same(array.oindex[:, 4, [5, 1], 390:], DATA[:, 4, [5, 1], 390:])
    assert_same(array.vindex[DATA > 2700], DATA[DATA > 2700])


def test_zarr_neither_invents_nor_changes_a_brick(tmp_path):
    voxkit.compress(DATA, tmp_path / "a.zarr")
    (tmp_path / "a.zarr/0/c/0/0/0/0").unlink()
    array = zarr.open(tmp_path / "a.zarr/0")
    with pytest.raises(voxkit.DamageError, match="missing"):
        array[...]
    with pytest.raises(voxkit.UsageError, match="cannot be changed"):
        array[0, 0, 0, 0] = 1


@pytest.mark.parametrize("serializer", [{"name": "voxkit"}, VoxkitCodec(axes="czyx", codec="bwt", cube=16)])
def test_zarr_writes(tmp_path, serializer):
    data = DATA.astype("f4")
    zarr.create_array(tmp_path, data=data, chunks=(2, 8, 32, 256), serializer=serializer, compressors=None)
    assert (tmp_path / "c/0/0/0/0").read_bytes().startswith(b"VXB")
    assert_same(zarr.open(tmp_path)[...], data)


def test_a_store_is_valid_ome_zarr(folder):
    datasets = Image.from_zarr(zarr.open_group(folder / "a.ome.zarr")).ome_attributes.multiscales[0].datasets
    scale, shift = datasets[1].coordinateTransformations
    assert (list(scale.scale), list(shift.translation)) == ([1, 2, 1, 1], [0, 0, 0.25, 0.25])


def test_h5py_slices_after_the_import(folder):
    importlib.import_module("voxkit.plugins.hdf5")
    with h5py.File(folder / "a.h5") as file:
        assert_same(file["volume"][1, 2:, :, 100:], DATA[1, 2:, :, 100:])
    voxkit.compress(DATA[0], folder / "later.h5")
    with h5py.File(folder / "later.h5") as file:
        assert_same(file["volume"][...], DATA[0])


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.h5"])
def test_the_napari_reader(folder, name):
    manifest = npe2.PluginManifest.from_distribution("voxkit")
    manifest.validate_imports()
    module, function = manifest.contributions.commands[0].python_name.split(":")
    get_reader = getattr(importlib.import_module(module), function)
    assert get_reader(str(folder)) is None
    _, (levels, settings, kind) = get_reader(str(folder / name))(str(folder / name))
    assert (kind, settings["scale"], settings["multiscale"], len(levels)) == ("image", [2, 0.5, 0.5], True, 4)
    assert not isinstance(levels[0], np.ndarray)
    assert_same(levels[0][3], DATA[1, 3])


@pytest.mark.parametrize(
    "change",
    [
        lambda array: array.append(DATA[:1]),
        lambda array: array.resize((2, 9, 40, 100)),
        lambda array: array.__setitem__(..., 0),  # zarr would delete the chunks
    ],
    ids=["append", "shrink", "clear"],
)
def test_zarr_leaves_a_store_unharmed(folder, change):
    before = contents(folder / "a.ome.zarr")
    with pytest.raises(voxkit.UsageError, match="resume=True"):
        change(zarr.open(folder / "a.ome.zarr")["0"])
    assert contents(folder / "a.ome.zarr") == before


@pytest.mark.parametrize("shards", [None, (16, 40, 64)])
def test_an_error_bound_holds_through_many_writes_by_zarr(tmp_path, shards):
    data, codec = DATA[0, :, :, :50], VoxkitCodec(max_error=25, effort="fast")
    layout = {"chunks": (8, 40, 32), "shards": shards, "serializer": codec, "compressors": None}
    zarr.create_array(tmp_path, data=data, **layout)
    array, data = zarr.open(tmp_path), np.concatenate([data, data[:2] + 7])
    assert 15 < abs(array[...].astype(int) - data[:9]).max() <= 25
    array.append(data[9:])
    for z in range(3):
        array[z, :, 5] = data[z, :, 5] = 4000 + z
    if not shards:  # where zarr itself cannot
        array.oindex[3, [1, 7], 30:34] = data[3, [1, 7], 30:34] = 9 * np.arange(8).reshape(2, 4)
        array.vindex[[0, 9], [2, 3], [4, 40]] = data[[0, 9], [2, 3], [4, 40]] = [700, 900]
    assert abs(array[...].astype(int) - data).max() <= 25


def test_an_error_bound_is_refused_where_it_could_not_be_kept(tmp_path):
    array = zarr.create_array(tmp_path, shape=(4, 4), dtype="u2", serializer=VoxkitCodec(noise_error=1, camera=(2, 0)))
    with pytest.raises(voxkit.UsageError, match="compressors=None"):
        array[...] = 1
    with pytest.raises(voxkit.UsageError, match="contradict"):
        VoxkitCodec(max_error=1, noise_error=1)
