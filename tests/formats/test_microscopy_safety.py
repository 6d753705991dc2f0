"""Full disks, forks, odd shapes, and what a source says of its files."""

import contextlib
import errno
import io
import multiprocessing
import os
import pathlib
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import assert_same, blobs, noise

import voxkit
from voxkit.core.errors import UsageError, VoxkitError
from voxkit.core.metadata import Metadata
from voxkit.core.source import ArraySource
from voxkit.core.volume import Volume
from voxkit.formats.common.file_set import is_glob, members
from voxkit.formats.common.process_local import ProcessLocal

DATA = blobs((6, 20, 30))
WRITTEN = ["a.tif", "a.ome.tif", "folder", "a.npy"]
pytestmark = pytest.mark.filterwarnings("ignore:.*guessed to be", "ignore:.*fork:DeprecationWarning")
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.mark.parametrize("name", WRITTEN)
@pytest.mark.parametrize("data", [DATA, DATA[0]], ids=["stack", "page"])
def test_a_disk_that_fills_is_an_error(tmp_path, name, data):
    resource = pytest.importorskip("resource")
    voxkit.decompress(data, whole := tmp_path / f"whole-{name}")
    size = max(file.stat().st_size for file in [whole, *whole.glob("*")] if file.is_file())
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    for lacking in (1, 100, size // 2):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size - lacking, usual[1]))
        try:
            with pytest.raises(VoxkitError, match="too large"):
                voxkit.decompress(data, tmp_path / name)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        assert not (tmp_path / name).exists()


@pytest.mark.parametrize("name", WRITTEN)
def test_a_failing_close_is_an_error(tmp_path, monkeypatch, name):
    class OverQuota(io.FileIO):
        def close(self):
            if not self.closed:
                super().close()
                raise OSError(errno.ENOSPC, "over quota")

    def opening(path, mode="r", *arguments, **keywords):
        ours = mode == "wb" and path.suffix in (".tif", ".npy")
        return OverQuota(path, "w") if ours else usual(path, mode, *arguments, **keywords)

    usual = pathlib.Path.open
    monkeypatch.setattr(pathlib.Path, "open", opening)
    with pytest.raises(VoxkitError):
        voxkit.decompress(DATA, tmp_path / name)
    assert not (tmp_path / name).exists()


@pytest.mark.parametrize("name", WRITTEN)
@settings(max_examples=20)
@given(
    sizes=st.tuples(*[st.sampled_from([1, 1, 2, 3, 4])] * 5),
    axes=st.sampled_from(["yx", "zyx", "cyx", "tyx", "czyx", "tzyx", "tczyx"]),
    dtype=st.sampled_from(["u1", "i2", "f8", "i8", "?"]),
    rgb=st.booleans(),
)
def test_degenerate_shapes_come_back(tmp_path_factory, name, sizes, axes, dtype, rgb):
    data = (noise(sizes[-len(axes) :]) * 99 - (50 if dtype == "?" else 0)).clip(0).astype(dtype)
    data, path = (
        data.astype("i4") if (name, dtype) == ("a.ome.tif", "i8") else data,
        tmp_path_factory.mktemp("a") / name,
    )
    source = ArraySource("a", data, axes, Metadata(rgb=rgb))
    voxkit.decompress(Volume(source), path)
    with voxkit.open(path, axes=axes if name == "a.npy" else None) as back:
        assert back._source.shape == source.shape
        assert_same(np.reshape(back, data.shape), data)
    if name != "a.npy":
        with tifffile.TiffFile(next(path.iterdir()) if path.is_dir() else path) as file:
            assert (file.pages[0].imagelength, file.pages[0].imagewidth) == data.shape[-2:]


def _write(path):
    if path.suffix == ".czi":
        with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as file:
            for z, plane in enumerate(DATA):
                file.write(plane[..., None], plane={"Z": z})
    elif path.name == "zlib.tif":
        tifffile.imwrite(path, DATA, compression="zlib")
    elif path.name == "stacks":
        path.mkdir()
        for t, plane in enumerate(DATA):
            tifffile.imwrite(path / f"t{t}.ome.tif", np.stack([plane, plane + 1]), metadata={"axes": "ZYX"})
    else:
        voxkit.decompress(DATA, path)


def _count_wrong(volume, expected):
    return sum(not np.array_equal(volume[n % len(volume)], expected[n % len(volume)]) for n in range(0, 350, 7))


def _assert_right_in_forks_and_threads(volume):
    expected, context = np.asarray(volume), multiprocessing.get_context("fork")
    with ThreadPoolExecutor(2) as pool:
        busy = [pool.submit(_count_wrong, volume, expected) for _ in range(2)]
        children = [context.Process(target=lambda: os._exit(_count_wrong(volume, expected))) for _ in range(3)]
        for child in children:
            child.start()
        for child in children:
            child.join(120)
            child.kill()
        assert [child.exitcode for child in children] + [task.result() for task in busy] == [0] * 5


@forks
@pytest.mark.parametrize("name", ["a.ome.tif", "zlib.tif", "a.czi", "a.h5", "a.zarr", "stacks"])
def test_forks_and_threads_read_right(tmp_path, name):
    _write(tmp_path / name)
    with voxkit.open(tmp_path / name) as volume:
        _assert_right_in_forks_and_threads(volume)


@forks
@pytest.mark.parametrize(
    ("name", "select"), [("nd2/cluster.nd2", None), ("gpl/LeicaLASX_wavelength-sweep_example.lif", 2)]
)
def test_forks_and_threads_read_real_files_right(shared, name, select):
    with voxkit.open(shared / "formats" / name, select=select) as volume:
        _assert_right_in_forks_and_threads(volume)


@forks
def test_a_child_has_its_own_offset_and_lock(tmp_path):
    (tmp_path / "a").write_bytes(b"abc")
    local, holding, done = ProcessLocal(lambda: (tmp_path / "a").open("rb", 0)), threading.Event(), threading.Event()

    def hold():
        with local.held() as file:
            file.read(1)
            holding.set()
            done.wait()
            return file.read()

    def read():
        with local.held() as file:
            os._exit(file.read() != b"abc")

    with contextlib.closing(local), ThreadPoolExecutor(1) as pool:
        rest = pool.submit(hold)
        holding.wait()
        (child := multiprocessing.get_context("fork").Process(target=read)).start()
        child.join(60)
        child.kill()
        done.set()
        assert (child.exitcode, rest.result()) == (0, b"bc")


def test_a_missing_nd2_frame_is_refused(shared, tmp_path):
    whole = (shared / "formats/nd2/cluster.nd2").read_bytes()
    before, _, after = whole.rpartition(b"ImageDataSeq|12!")  # in the table of chunks
    (tmp_path / "a.nd2").write_bytes(before + b"ImageLostSeq|12!" + after)
    with voxkit.open(tmp_path / "a.nd2") as volume:
        assert volume[0].any()
        with pytest.raises(VoxkitError, match="frame 12"):
            volume[1]


def _virtual(path, target):
    layout = h5py.VirtualLayout(DATA.shape, DATA.dtype)
    layout[...] = h5py.VirtualSource(target, "raw", DATA.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("raw", layout)


def test_every_file_behind_an_hdf5_dataset_is_spared_and_needed(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file.create_dataset("raw", data=DATA, external=[(str(tmp_path / "bytes.npy"), 0, DATA.nbytes)])
    _virtual(tmp_path / "inner.h5", "data.h5")
    _virtual(tmp_path / "outer.h5", "inner.h5")
    for name, target in (("link.h5", "outer.h5"), ("top.h5", "link.h5")):
        with h5py.File(tmp_path / name, "w") as file:
            file["raw"] = h5py.ExternalLink(target, "/raw")
    for name in ("bytes.npy", "data.h5", "inner.h5", "outer.h5", "link.h5"):
        with pytest.raises(UsageError, match="source"):
            voxkit.decompress(tmp_path / "top.h5", tmp_path / name, overwrite=True)
    with voxkit.open(tmp_path / "top.h5") as volume:
        assert_same(volume, DATA)
    os.truncate(tmp_path / "bytes.npy", DATA.nbytes - 1)
    with pytest.raises(VoxkitError, match=r"bytes\.npy is truncated"):
        voxkit.open(tmp_path / "top.h5")
    h5py.File(tmp_path / "data.h5", "w").close()
    with pytest.raises(VoxkitError, match=r"raw in data\.h5"):
        voxkit.open(tmp_path / "top.h5")


def test_no_output_goes_into_a_slice_folder(tmp_path):
    voxkit.decompress(DATA, tmp_path / "slices")
    with pytest.raises(UsageError, match="lies in the source"):
        voxkit.decompress(tmp_path / "slices", tmp_path / "slices/all.tif")
    voxkit.decompress(tmp_path / "slices/slice*.tif", tmp_path / "slices/all.npy")
    assert_same(np.load(tmp_path / "slices/all.npy"), DATA)


def test_a_slice_that_is_read_whole_is_checked_like_any_other(tmp_path):
    voxkit.decompress(DATA, tmp_path / "slices")
    with voxkit.open(tmp_path / "slices") as volume:
        tifffile.imwrite(tmp_path / "slices/slice_0002.tif", DATA[0])
        with pytest.raises(VoxkitError, match="changed"):
            volume._source.read_slice(0, 2)
    with pytest.raises(VoxkitError, match="closed"):
        volume._source.read_slice(0, 0)


def test_what_is_left_out_is_named(tmp_path):
    def omitted(name, **options):
        with voxkit.open(tmp_path / name, **options) as volume:
            return " ".join(volume._source.omitted)

    voxkit.decompress(DATA, tmp_path / "slices")
    voxkit.decompress(DATA, tmp_path / "a.zarr")
    for clutter in ("slices/.DS_Store", "slices/._slice_0000.tif", "slices/Thumbs.db", "a.zarr/._0"):
        (tmp_path / clutter).touch()
    assert omitted("slices") == omitted("slices/*") == omitted("a.zarr") == ""
    (tmp_path / "slices/other.nrrd").touch()
    (tmp_path / "slices/more").mkdir()
    assert (omitted("slices"), omitted("slices/*.tif")) == ("other files (more/, other.nrrd)", "")
    zarr.create_group(tmp_path / "a.zarr/labels", attributes={"ome": {"labels": ["nuclei"]}})
    assert "labels/nuclei" in omitted("a.zarr")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["raw"] = file["mask"] = DATA
    assert omitted("a.h5", select="raw") == omitted("a.h5", select=1) == "other datasets (mask)"


def test_a_glob_is_matched_where_asking_for_its_name_fails(tmp_path, monkeypatch):
    def stat(path, **keywords):
        if "*" in str(path):
            raise OSError(errno.EINVAL, "as on Windows", str(path))
        return usual(path, **keywords)

    voxkit.decompress(DATA, tmp_path / "slices")
    usual = os.stat
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", stat)
        found = is_glob(tmp_path / "s*/*.tif") and members(tmp_path / "s*/*.tif")
    assert found == sorted((tmp_path / "slices").iterdir())


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "folder", "a.zarr", "a.h5"])
def test_the_lossy_mark_travels(tmp_path, name):
    data, mark = blobs((2, 140, 132)), {"bpv": 0.5}
    volume = Volume(ArraySource("a", data, "zyx", Metadata(slope=2.0, extra={"lossy": mark})))
    with warnings.catch_warnings(action="ignore"):
        if name in ("a.zarr", "a.h5"):
            voxkit.compress(volume, tmp_path / name, codec="zstd", pyramid=True)
        else:
            voxkit.decompress(volume, tmp_path / name)
    parts = {"folder": (name + "/slice_0001.tif", None), "a.zarr": (name, "1"), "a.h5": (name, "level1")}
    for path, select in {(name, None), parts.get(name, (name, None))}:
        with voxkit.open(tmp_path / path, select=select) as back:
            assert (back._source.meta.extra["lossy"], back.slope) == (mark, 2)
