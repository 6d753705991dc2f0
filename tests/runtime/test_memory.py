import re
import threading
import time
import tracemalloc

import nibabel
import numpy as np
import pytest
import tifffile
from crashing import contents
from PIL import Image
from samples import assert_same, blobs

import voxkit
from voxkit.core.geometry import tile_box
from voxkit.core.source import ArraySource
from voxkit.formats.common.binary import CompressedBytes
from voxkit.formats.slices import reader
from voxkit.runtime import resources, streaming
from voxkit.runtime.budget import budget


@pytest.fixture
def strict(monkeypatch):
    """No allowance beyond the limit, so that small volumes meet it."""
    monkeypatch.setattr(resources, "_SLACK", 0)


class Chunked:
    """A lazy array that counts the voxels read of it."""

    def __init__(self, data, chunks):
        self.data, self.shape, self.dtype, self.chunks, self.reads = data, data.shape, data.dtype, chunks, []

    def __getitem__(self, box):
        self.reads.append(self.data[box].size)
        return self.data[box].copy()


def peak_of(work):
    """With fresh threads, so that their scratch arrays count."""
    from voxkit.runtime.threads import _pool

    _pool.cache_clear()
    tracemalloc.start()
    try:
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("memory", [45_000, 10**6])
@pytest.mark.parametrize("chunks", [(1, 1, 1, 50, 70), (1, 1, 1, 1, 70), (2, 3, 8, 10, 10)])
def test_tiles_and_planes_are_right_and_read_once(strict, monkeypatch, chunks, memory):
    monkeypatch.setattr(streaming, "_PIECE_BYTES", 2000)
    data, tile = blobs((2, 3, 16, 50, 70), "u1"), (2, 3, 16, 20, 30)
    source = ArraySource("a", array := Chunked(data, chunks), "tczyx")
    with budget(2, memory):
        found = dict(streaming.read_tiles(source, tile))
        assert (len(found), sum(array.reads)) == (9, data.size)
        for index, voxels in found.items():
            assert_same(voxels, data[tile_box(data.shape, tile, index)])
    with budget(2, memory + 20_000):
        assert_same(np.reshape(list(streaming.read_planes(source, "tcz")), data.shape), data)
        assert_same(np.reshape(list(streaming.read_planes(source, "tzc")), (2, 16, 3, 50, 70)), data.swapaxes(1, 2))


def test_reading_ahead_stays_within_a_slab_where_tiles_overhang_the_slices(monkeypatch):
    monkeypatch.setattr(streaming, "_PIECE_BYTES", 1)
    source = ArraySource("a", array := Chunked(np.zeros((64, 10, 10), "u1"), (1, 10, 10)), "zyx")
    with budget(2):
        read = streaming.read_tiles(source, (1, 1, 8, 4, 4))
        next(read)
        time.sleep(0.1)  # for the threads to read all that they were given
    assert len(array.reads) <= 2 * 8


def test_a_layer_of_bricks_that_cannot_fit_goes_through_a_file(strict, tmp_path, monkeypatch):
    data = np.tile(blobs((32, 96, 120)), (1, 1, 24))  # a layer of 18 MB
    nibabel.Nifti1Image(data.T, np.eye(4)).to_filename(source := tmp_path / "a.nii.gz")
    voxkit.compress(source, tmp_path / "roomy.zarr")
    voxkit.decompress(tmp_path / "roomy.zarr", tmp_path / "roomy.tif")
    unpacked, advance = [], CompressedBytes._advance
    monkeypatch.setattr(CompressedBytes, "_advance", lambda *a: unpacked.append(len(out := advance(*a))) or out)
    assert peak_of(lambda: voxkit.compress(source, tmp_path / "a.zarr", memory="45MB", workers=4)) < 45e6
    assert sum(unpacked) < data.nbytes + 5000
    assert contents(tmp_path / "a.zarr") == contents(tmp_path / "roomy.zarr")
    assert peak_of(lambda: voxkit.decompress(tmp_path / "a.zarr", tmp_path / "a.tif", memory="30MB", workers=4)) < 30e6
    assert_same(tifffile.imread(tmp_path / "a.tif"), data)
    verdicts = []
    assert peak_of(lambda: verdicts.append(voxkit.verify(tmp_path / "a.zarr", source, memory="30MB"))) < 30e6
    assert not verdicts[0].problems


def test_lossy_bytes_depend_neither_on_memory_nor_on_the_order_of_reading(strict, tmp_path):
    data = blobs((8, 8, 8, 1300))
    for number, (chunks, memory) in enumerate([((1, 1, 1, 1), "1GB"), ((8, 1, 8, 100), "14MB")]):
        voxkit.compress(Chunked(data, chunks), tmp_path / f"{number}.h5", bpv=2, memory=memory)
    assert contents(tmp_path / "0.h5") == contents(tmp_path / "1.h5")


@pytest.mark.parametrize(
    "command", ["compress a.tif b.zarr", "decompress a.zarr b.npy", "verify a.zarr", "clean a.tif b.h5"]
)
def test_too_little_memory_is_told_what_is_enough(strict, tmp_path, monkeypatch, run, command):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", blobs((5, 40, 50)), imagej=True, metadata={"axes": "ZYX"})
    voxkit.compress("a.tif", "a.zarr")
    outcome = run(*command.split(), "--memory", "1MB", "--quiet")
    assert (outcome.status, sorted(path.name for path in tmp_path.iterdir())) == (1, ["a.tif", "a.zarr"])
    assert run(*command.split(), *re.search(r"--memory \w+", outcome.err)[0].split()).status == 0


@pytest.mark.parametrize(
    ("job", "dest", "verb"), [("clean", "b.tif", "clean"), ("align", "b.tif", "move"), ("align", None, "match")]
)
def test_a_slice_too_large_for_the_memory_is_refused_before_any_is_read(tmp_path, job, dest, verb):
    array = Chunked(np.broadcast_to(np.uint16(0), (3, 4096, 4096)), (1, 4096, 4096))
    with pytest.raises(voxkit.VoxkitError, match=rf"to {verb} even one .* give memory='\d+MB'"):
        getattr(voxkit, job)(array, dest and tmp_path / dest, memory="140MB")
    assert (array.reads, list(tmp_path.iterdir())) == ([], [])


def test_slice_files_are_decoded_once_and_side_by_side(tmp_path, monkeypatch):
    data, both, read, files = blobs((4, 600, 900), "u2"), threading.Barrier(2, timeout=60), reader._read, []
    (tmp_path / "a").mkdir()
    for z, plane in enumerate(data):
        Image.fromarray(plane).save(tmp_path / f"a/{z}.png", compress_level=0)
    monkeypatch.setattr(reader, "_read", lambda *a: (both.wait(), files.append(a[0].name), read(*a))[-1])
    voxkit.compress(tmp_path / "a", tmp_path / "a.zarr", workers=2)
    assert sorted(files) == ["0.png", "1.png", "2.png", "3.png"]
    assert_same(voxkit.open(tmp_path / "a.zarr"), data)


def test_long_commands_share_their_flags(run):
    for command in ("compress", "decompress", "verify", "align", "clean", "render"):
        flags = set(re.findall(r"--(\w+)", run(command, "--help").out))
        assert {"memory", "scheduler", "workers", "quiet"} <= flags
        assert "overwrite" in flags or command == "verify"


def test_an_hdf5_store_does_not_hold_the_time_of_day(tmp_path):
    for name in ("a.h5", "b.h5"):
        time.sleep(1.1 * (name == "b.h5"))
        voxkit.compress(blobs((5, 40, 50)), tmp_path / name)
    assert contents(tmp_path / "a.h5") == contents(tmp_path / "b.h5")
    assert not voxkit.verify(tmp_path / "a.h5").problems
