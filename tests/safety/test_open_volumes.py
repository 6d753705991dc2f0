"""Every kind of volume under threads, fork and pickle, and once it is closed or its files have changed."""

import os
import pickle
import shutil
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array
import h5py
import numpy as np
import pytest
import tifffile
import zarr
from crashing import exit_status, needs_fork, start_child
from samples import assert_same, blobs

import voxkit
from voxkit.core import file_stamps
from voxkit.output.staging import Stage

DATA = blobs((6, 20, 21))


def plain_hdf5(data, name):
    with h5py.File(name, "w") as file:
        file.create_dataset("raw", data=data, chunks=(1, 20, 21), compression="gzip").attrs["axes"] = "zyx"


WRITERS = {
    "store.zarr": voxkit.compress,
    "store.h5": voxkit.compress,
    "zlib.tif": lambda data, name: tifffile.imwrite(name, data, compression="zlib", metadata={"axes": "ZYX"}),
    "plain.h5": plain_hdf5,
    **dict.fromkeys(
        ["a.zarr", "a.h5", "a.tif", "a.ome.tif", "a.nii", "a.nii.gz", "a.nrrd", "a.mrc", "a.npy", "slices"],
        voxkit.decompress,
    ),
}
every_kind = pytest.mark.parametrize("name", WRITERS)


def made(name, data=DATA):
    WRITERS[name](data, name)
    with warnings.catch_warnings(action="ignore", category=voxkit.VoxkitWarning):  # a .npy names no axes
        return voxkit.open(name, spacing={"z": 3})


def read_slices(volume, expected, count=60):
    for z in range(count):
        assert_same(volume[z * 5 % len(expected)], expected[z * 5 % len(expected)])


def read_in_children(volume, expected):
    volume[0]
    children = [start_child(lambda: read_slices(volume, expected)) for _ in range(2)]
    read_slices(volume, expected)
    assert [exit_status(child) for child in children] == [0, 0]


@every_kind
def test_threads_pickles_and_dask_read_the_right_voxels(name, monkeypatch):
    with made(name) as volume:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda _: read_slices(volume, DATA, 12), range(4)))
        assert_same(dask.array.from_array(volume, chunks=(2, 10, 21))[1:].compute(), DATA[1:])
        pickled = pickle.dumps(volume)
    assert len(pickled) < 2000
    monkeypatch.chdir("..")
    with pickle.loads(pickled) as again:
        assert_same(again, DATA)
        assert again.spacing["z"] == 3


@needs_fork
@every_kind
def test_forked_processes_read_the_right_voxels(name):
    with made(name) as volume:
        read_in_children(volume, DATA)


@needs_fork
@pytest.mark.parametrize("suffix", ["nd2", "czi", "lif"])
def test_a_microscopes_file_is_right_under_fork_and_pickle(shared, suffix):
    if suffix == "czi":
        pytest.importorskip("pylibCZIrw")
    if not (files := sorted((shared / "formats").rglob(f"*.{suffix}"), key=lambda file: file.stat().st_size)):
        pytest.skip("no such file")
    with warnings.catch_warnings(action="ignore"), voxkit.open(files[0], select="0") as volume:
        expected = np.asarray(volume)
        children = [start_child(lambda: read_slices(volume, expected, 6)) for _ in range(2)]
        assert [exit_status(child) for child in children] == [0, 0]
        with pickle.loads(pickle.dumps(volume)) as again:
            assert_same(again, expected)


def test_volumes_of_arrays_pickle():
    plain_hdf5(DATA, "a.h5")
    with h5py.File("a.h5") as file:
        for array in (DATA, file["raw"], zarr.create_array("a.zarr", data=DATA), dask.array.from_array(DATA)):
            again = pickle.loads(pickle.dumps(voxkit.open(array, spacing=(3, 2, 1))))
            assert_same(again, DATA)
            assert again.spacing == {"z": 3, "y": 2, "x": 1}


@every_kind
def test_a_closed_volume_is_called_closed(name):
    made(name).close()
    with warnings.catch_warnings(action="ignore"), voxkit.open(name) as volume:
        volume[0, 0]
    for use in (lambda: volume[0, 0], lambda: voxkit.decompress(volume, "b.npy"), lambda: pickle.dumps(volume)):
        with pytest.raises(voxkit.VoxkitError, match="is closed") as caught:
            use()
        assert not isinstance(caught.value, voxkit.DamageError)


def rewrite(name, new):
    """In place, and with the old time of modification."""
    time.sleep(0.02)  # a tick of the file system's clock
    for file in [Path(new)] if Path(new).is_file() else [file for file in Path(new).rglob("*") if file.is_file()]:
        status = (old := Path(name) / file.relative_to(new)).stat()
        try:
            shutil.copyfile(file, old)
        except PermissionError:
            pytest.skip("this system does not let an open file be rewritten")
        if os.name == "posix":  # Windows has no time of change
            os.utime(old, ns=(status.st_atime_ns, status.st_mtime_ns))


@every_kind
def test_a_source_that_is_rewritten_while_open_is_noticed(name):
    WRITERS[name](DATA[::-1] + 1, new := f"new-{name}")
    with made(name) as volume:
        pickled = pickle.dumps(volume)
        rewrite(name, new)
        for use in (lambda: volume[5], lambda: voxkit.compress(volume, "b.zarr"), lambda: pickle.loads(pickled)):
            with pytest.raises(voxkit.VoxkitError, match="changed or replaced while it was open"):
                use()
    assert not Path("b.zarr").exists()


def test_among_many_files_the_one_that_is_read_is_always_looked_at(monkeypatch):
    monkeypatch.setattr(file_stamps, "_ALWAYS", 2)
    monkeypatch.setattr(file_stamps, "_PAUSE", 1e9)
    voxkit.decompress(DATA + 1, "new")
    with made("slices") as volume:
        volume[0]
        rewrite("slices/slice_0004.tif", "new/slice_0004.tif")
        with pytest.raises(voxkit.VoxkitError, match=r"slice_0004\.tif was changed"):
            volume[4]


def test_a_job_ends_with_a_look_at_every_file(monkeypatch):
    monkeypatch.setattr(file_stamps, "_MOST_IN_FOLDER", 1)
    array, put = zarr.create_array("a.zarr", data=DATA, dimension_names=list("zyx")), Stage.put

    def put_and_change(*arguments):
        time.sleep(0.02)
        array[0] = 7
        put(*arguments)

    monkeypatch.setattr(Stage, "put", put_and_change)
    with pytest.raises(voxkit.VoxkitError, match="changed"):
        voxkit.compress("a.zarr", "b.zarr")
    assert not Path("b.zarr").exists()
