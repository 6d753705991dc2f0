import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis.extra import numpy as arrays
from samples import assert_same, blobs

import voxkit
from voxkit.core import volume
from voxkit.core.byte_sizes import parse_memory
from voxkit.core.geometry import box_shape

DATA = blobs((2, 5, 6, 7))


@given(arrays.basic_indices(DATA.shape))
def test_slices_like_numpy(key):
    assert_same(voxkit.open(DATA)[key], np.asarray(DATA[key]))


@given(arrays.basic_indices(DATA.shape))
def test_steps_across_pieces_slice_like_numpy(key):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(volume, "_PIECE_BYTES", 8)
        assert_same(voxkit.open(DATA)[key], np.asarray(DATA[key]))


def test_steps_hold_one_piece_and_pass_over_slices():
    class Huge:
        shape, dtype, reads = (800, 10_000, 10_000), np.dtype("u1"), []

        def __getitem__(self, box):
            self.reads.append(box_shape(box))
            return np.broadcast_to(np.uint8(box[0].start // 100), self.reads[-1])

    picked = voxkit.open(Huge())[::100, ::500, ::-500]
    assert_same(picked, np.broadcast_to(np.arange(8, dtype="u1")[:, None, None], (8, 20, 20)))
    assert {shape[0] for shape in Huge.reads} == {1}
    assert max(map(np.prod, Huge.reads)) <= 1 << 26


def test_workers_may_be_a_numpy_integer_but_no_bool():
    assert voxkit.encode([1], workers=np.int64(2))
    with pytest.raises(voxkit.UsageError):
        voxkit.encode([1], workers=True)


def test_axes_are_moved_by_name():
    volume = voxkit.open(DATA, axes="zyxc", spacing=(2, 0.5, 0.25))
    assert (volume.axes, volume.spacing) == ("czyx", {"z": 2, "y": 0.5, "x": 0.25})
    assert_same(volume, DATA.transpose(3, 0, 1, 2))


def test_a_slice_is_the_callers_own():
    data = DATA.copy()
    voxkit.open(data)[0][...] = 9
    assert_same(data, DATA)


@pytest.mark.parametrize("options", [{"axes": "zyx"}, {"axes": "zzyx"}, {"spacing": (1, 0, 1)}, {"spacing": 2}])
def test_bad_options_are_refused(options):
    with pytest.raises(voxkit.UsageError):
        voxkit.open(DATA, **options)


@pytest.mark.parametrize(("text", "count"), [("512MB", 512_000_000), ("1.5 GiB", 3 << 29), (4096, 4096), ("2g", 2e9)])
def test_memory_sizes(text, count):
    assert parse_memory(text) == count


def test_a_part_is_not_measured_against_the_files_of_the_whole(tmp_path):
    np.save(path := tmp_path / "a.npy", np.arange(8 * 64 * 64, dtype="u2").reshape(8, 64, 64))
    with voxkit.open(path, axes="zyx", region={"x": slice(0, 8)}) as part:
        assert voxkit.info(part)["bits_per_voxel"] == pytest.approx(16, abs=0.1)
        assert voxkit.compress(part, tmp_path / "a.ome.zarr").source_bytes is None


def test_a_time_step_takes_a_unit(tmp_path, run):
    tifffile.imwrite(path := tmp_path / "a.tif", np.zeros((3, 8, 8), "u1"), imagej=True, metadata={"axes": "TYX"})
    assert run("decompress", path, tmp_path / "b.ome.tif", "--spacing", "t=2", "--time-unit", "min").status == 0
    pixels = tifffile.xml2dict(tifffile.tiffcomment(tmp_path / "b.ome.tif"))["OME"]["Image"]["Pixels"]
    assert (pixels["TimeIncrement"], pixels["TimeIncrementUnit"]) in {(2, "min"), (120, "s")}
    for flags, message in ((["--time-unit", "s"], "a step for t"), (["--time-unit", "mm"], "one of time")):
        status, _, err = run("info", path, *flags)
        assert status == 2 and message in err
    form = {"shape": (0, 8, 8), "dtype": "u1", "axes": "tyx", "spacing": {"t": 30}}
    with voxkit.create(store := tmp_path / "c.ome.zarr", **form, time_unit="s") as out:
        out.append(np.zeros((8, 8), "u1"))
    assert voxkit.open(store).units == {"t": "second"}
    with pytest.raises(voxkit.VoxkitError, match="time_unit"):
        voxkit.create(store, **form, time_unit="min", resume=True)
