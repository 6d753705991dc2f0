"""No output replaces what is read, or what voxkit did not write."""

import errno
import os
import sys
from pathlib import Path

import dask.array
import h5py
import nibabel
import numpy as np
import pytest
import zarr
from crashing import contents
from samples import assert_same, blobs

import voxkit
from voxkit.output import atomic
from voxkit.output.overwrite import require_apart

DATA = blobs((4, 9, 10))


def link(name, target):
    try:
        Path(name).symlink_to(target)
    except OSError:
        pytest.skip("needs symbolic links")
    if not Path(name).is_symlink():
        pytest.skip("needs symbolic links")


def zarr_level():
    voxkit.decompress(DATA, "a.zarr")
    return zarr.open("a.zarr/0", mode="r"), "a.zarr"


def hdf5_dataset():
    with h5py.File("a.h5", "w") as file:
        file["raw"] = DATA
    return h5py.File("a.h5")["raw"], "a.h5"


def virtual_dataset():
    hdf5_dataset()[0].file.close()
    for name, behind in (("b.h5", "a.h5"), ("c.h5", "b.h5")):
        layout = h5py.VirtualLayout(DATA.shape, DATA.dtype)
        layout[:] = h5py.VirtualSource(behind, "raw", DATA.shape)
        with h5py.File(name, "w") as file:
            file.create_virtual_dataset("raw", layout)
    return h5py.File("c.h5")["raw"], "a.h5"


def memory_map():
    np.save("a.npy", DATA)
    return np.asarray(np.load("a.npy", mmap_mode="r"))[1:], "a.npy"


def nifti_proxy():
    nibabel.save(nibabel.Nifti1Image(DATA, np.eye(4)), "a.nii")
    return nibabel.load("a.nii").dataobj, "a.nii"


def volume():
    voxkit.decompress(DATA, "a.ome.tif")
    return voxkit.open("a.ome.tif"), "a.ome.tif"


@pytest.mark.parametrize("through_dask", [False, True])
@pytest.mark.parametrize("make", [zarr_level, hdf5_dataset, virtual_dataset, memory_map, nifti_proxy, volume])
def test_the_files_behind_an_array_are_not_replaced(folder, make, through_dask):
    array, name = make()
    if through_dask and make is not memory_map:  # of which dask takes a copy
        array = dask.array.from_array(array, chunks=2, name=False, inline_array=make is zarr_level)[::-1] + 1
    before = contents(folder)
    with pytest.raises(voxkit.UsageError, match="source"):
        voxkit.decompress(array, name, overwrite=True)
    assert contents(folder) == before
    voxkit.decompress(array, "other.npy")
    assert_same(np.load("other.npy"), np.asarray(array))


def test_no_output_goes_among_the_slices_that_are_read(folder):
    voxkit.decompress(DATA, "slices")
    for dest in ("slices/a.zarr", "slices/b/a.tif"):
        with pytest.raises(voxkit.UsageError, match="source"):
            voxkit.decompress("slices", dest)
    assert len(list(Path("slices").iterdir())) == len(DATA)
    assert voxkit.info("slices")["stored_bytes"] == sum(map(len, contents(folder).values()))


def test_no_output_gets_a_name_that_the_sources_glob_matches(folder):
    require_apart(Path("a.zarr"), Path(".partial"), [folder / "*.tif"])
    for glob in ("*.tif", "**/a.t?f"):
        with pytest.raises(voxkit.UsageError, match="source"):
            require_apart(Path("day/a.tif" if "/" in glob else "a.tif"), Path(".partial"), [folder / glob])


@pytest.mark.parametrize("codec", ["auto", "zstd"])
@pytest.mark.parametrize(
    "name", ["20240131/notes.txt", "1/zarr.json", "0/notes.txt", "0/c/0/0/7", "0/c/0/0/00", "0/c/2024", "labels/a"]
)
def test_a_store_with_anything_added_is_not_replaced(folder, codec, name):
    voxkit.compress(DATA, "a.zarr", codec=codec)
    (mine := folder / "a.zarr" / name).parent.mkdir(exist_ok=True)
    mine.write_text("the only copy")
    before = contents(folder)
    with pytest.raises(voxkit.VoxkitError, match=f"did not write, such as {name.split('/')[0]}"):
        voxkit.compress(DATA, "a.zarr", overwrite=True)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["a.zarr", "slices"])
def test_what_macos_leaves_in_folders_is_ignored(folder, name):
    (folder / name).mkdir()
    (folder / name / ".DS_Store").write_text("view")
    voxkit.decompress(DATA, name)
    size = voxkit.info(name)["stored_bytes"]
    for path in list((folder / name).rglob("*")):
        path.with_name(f"._{path.name}").write_text("attributes")
        path.with_name(".DS_Store").write_text("view")
    assert voxkit.info(name)["stored_bytes"] == size
    voxkit.decompress(DATA[:2], name, overwrite=True)
    assert_same(voxkit.open(name), DATA[:2])


@pytest.mark.parametrize("place", ["link", "folder", "lock", "0123456789ab"])
def test_the_hidden_folder_is_emptied_only_of_what_voxkit_put_there(folder, place):
    partial = folder / ".a.zarr.voxkit-partial"
    (mine := partial if place == "folder" else folder / "mine").mkdir()
    (mine / "notes.txt").write_text("the only copy")
    if place == "link":
        link(partial, mine)
    elif place != "folder":
        partial.mkdir()
        link(partial / place, mine)
    with pytest.raises(voxkit.VoxkitError, match="did not write"):
        voxkit.compress(DATA, "a.zarr", overwrite=True)
    assert contents(mine) == {"notes.txt": b"the only copy"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs fcntl")
@pytest.mark.parametrize("supported", [True, False])
def test_the_drives_cache_is_emptied_where_fsync_does_not_do_it(folder, monkeypatch, supported):
    import fcntl

    calls = []

    def full_sync(descriptor, command):
        assert command == 51
        if not supported:
            raise OSError(errno.ENOTSUP, "not on this share")
        calls.append(("full", (folder / "a.npy").exists()))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", full_sync)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append(("plain", (folder / "a.npy").exists())))
    monkeypatch.setattr(atomic, "_FLUSH_SECONDS", 60)
    voxkit.decompress(DATA, "a.npy")
    kind = "full" if supported else "plain"
    assert calls == [("plain", False), (kind, False), (kind, True)]
