"""`open(..., channels=, time=, region=)`: the voxels that numpy picks, each where it lay before."""

import json
import pickle

import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from dicom_samples import image, save
from hypothesis import given
from hypothesis import strategies as st
from samples import assert_same, blobs

import voxkit

DATA = blobs((5, 3, 6, 7, 8))


def picks(size):
    index = st.integers(-size, size - 1)
    return (
        st.none() | index | st.lists(index, min_size=1, max_size=4) | st.slices(size).filter(lambda s: range(size)[s])
    )


def spans(size):
    return st.integers(0, size - 1).flatmap(lambda a: st.integers(a + 1, size + 2).map(lambda b: slice(a, b)))


class Chunked:
    shape, dtype, chunks, __getitem__ = DATA.shape, DATA.dtype, (2, 2, 6, 7, 4), DATA.__getitem__


@given(picks(5), picks(3), st.tuples(spans(6), spans(7), spans(8)))
def test_a_view_holds_what_numpy_picks(time, channels, region):
    expected = DATA[(..., *region)][:, slice(None) if channels is None else channels]
    expected = expected[slice(None) if time is None else time]
    for source in (DATA, Chunked()):
        view = voxkit.open(source, time=time, channels=channels, region=region)
        assert_same(view, expected)
        assert_same(view[-1:, ..., 1:], expected[-1:, ..., 1:])


@pytest.mark.parametrize(
    "region",
    ["2:4,:,1:", "z=2:4, X=1:", np.s_[2:4, ..., 1:], [(2, 4), (0, 7), (1, 99)], {"x": slice(-7, None), "z": (2, 4)}],
)
def test_the_ways_to_give_a_region(region):
    assert_same(voxkit.open(DATA, region=region), DATA[:, :, 2:4, :, 1:])


@pytest.fixture
def movie(tmp_path):
    steps = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2, "TimeIncrement": 30}
    channels = {"Name": ["DAPI", "GFP", "RFP"], "EmissionWavelength": [460, 510, 590]}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", DATA, metadata={"axes": "TCZYX", "Channel": channels} | steps)
    return path


def test_flags_write_a_part_that_knows_where_it_lay(movie, tmp_path, run):
    flags = ["--channels", "RFP,0", "--time", "1::2", "--region", "1:4,2:,4:8"]
    assert run("decompress", movie, tmp_path / "b.zarr", *flags).status == 0
    group = zarr.open_group(tmp_path / "b.zarr", mode="r")
    assert_same(group["0"][...], DATA[1::2, [2, 0], 1:4, 2:, 4:])
    scale, shift = group.attrs["ome"]["multiscales"][0]["datasets"][0]["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == ([60, 1, 2, 0.25, 0.5], [30, 0, 2, 0.5, 2])
    assert run("compress", movie, tmp_path / "c.zarr", *flags).status == 0
    assert run("verify", tmp_path / "c.zarr", "--against", movie, "-q", *flags)[::2] == (0, "")
    assert run("decompress", tmp_path / "c.zarr", tmp_path / "d.ome.tif", "--channels", "RFP", "--time", 1).status == 0
    with tifffile.TiffFile(tmp_path / "d.ome.tif") as file:
        channel = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]["Channel"]
        assert (channel["Name"], channel["EmissionWavelength"]) == ("RFP", 590)
        assert_same(file.asarray(), DATA[3, 2, 1:4, 2:, 4:])


def test_a_command_keeps_its_own_time_and_channels(movie, tmp_path, run):
    flags = ["--time", 2, "--channels", 1, "--size", 32]
    assert run("slices", movie, tmp_path / "a.png", "--region", "x=2:6", *flags).status == 0
    voxkit.slices(voxkit.open(movie, region="x=2:6"), tmp_path / "b.png", time=2, channels=1, size=32)
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()


def test_uneven_time_points_have_no_step(movie):
    with voxkit.open(movie, time=[0, 1, 4]) as view:
        assert "t" not in view.spacing | view.units


def test_a_view_pickles_small_and_leaves_its_volume_open(movie):
    with voxkit.open(movie) as volume:
        with voxkit.open(volume, time=slice(1, 4)) as view, voxkit.open(view, time=-1, channels="GFP") as inner:
            sent = pickle.dumps(inner)
        assert len(sent) < DATA.nbytes / 4
        assert_same(volume, DATA)
    with pickle.loads(sent) as copy:
        assert_same(copy, DATA[3, 1])


def test_nifti_is_cut_as_nibabel_cuts_it_with_its_gradients(tmp_path):
    affine = np.array([[0, -2, 0.1, 30], [1.5, 0, 0, -7], [0, 0.1, 2, 4], [0, 0, 0, 1]])
    whole = nibabel.Nifti1Image(DATA[:, 0].T, affine)
    whole.set_sform(affine, "mni")
    whole.header["slice_code"], whole.header["slice_end"], whole.header["pixdim"][4] = 1, 5, 2
    whole.to_filename(tmp_path / "a.nii")
    vectors = np.arange(15).reshape(3, 5) / 20
    np.savetxt(tmp_path / "a.bval", [[0, 100, 200, 300, 400]])
    np.savetxt(tmp_path / "a.bvec", vectors)
    fields = {"SliceTiming": list(range(6)), "FrameDuration": [1, 2, 3, 4, 5], "RepetitionTime": 2, "EchoTime": 0.1}
    (tmp_path / "a.json").write_text(json.dumps(fields))
    with voxkit.open(tmp_path / "a.nii", time=slice(1, None, 3), region=np.s_[1:4, 2:, 3:]) as view:
        voxkit.decompress(view, tmp_path / "b.nii")
    part, expected = nibabel.load(tmp_path / "b.nii", mmap=False), whole.slicer[3:, 2:, 1:4, 1::3]
    assert_same(part.dataobj, np.asarray(expected.dataobj))
    np.testing.assert_allclose(part.affine, expected.affine, atol=1e-5)
    assert [part.header[key] for key in ("sform_code", "slice_end", "toffset")] == [4, 0, 2]
    assert part.header.get_zooms()[3] == 6
    assert np.loadtxt(tmp_path / "b.bval").tolist() == [100, 400]
    np.testing.assert_allclose(np.loadtxt(tmp_path / "b.bvec"), vectors[:, 1::3])
    assert json.loads((tmp_path / "b.json").read_text()) == {"FrameDuration": [2, 5], "EchoTime": 0.1}


@pytest.mark.filterwarnings("ignore:.*uneven")
def test_uneven_slices_keep_their_own_place_and_scaling(tmp_path):
    heights, slopes = [0, 1, 2, 7, 12, 17], [1, 1, 2, 3, 3, 3]
    slices = zip(DATA[0, 0], heights, slopes, strict=True)
    save(tmp_path / "ct", [image(p, (0, 0, z), RescaleSlope=slope, RescaleIntercept=-5) for p, z, slope in slices])
    with voxkit.open(tmp_path / "ct", region="3:,2:,4:") as view:
        assert (view.slope, view.intercept, view.spacing["z"]) == (3, -5, 5)
        np.testing.assert_allclose(view.positions, [(-1, -1, z) for z in heights[3:]])
        np.testing.assert_allclose(view.affine @ (0, 0, 2, 1), (-1, -1, 17, 1))
    with voxkit.open(tmp_path / "ct", region="z=1:4") as view:
        assert view.slope.ravel().tolist() == slopes[1:4]


def test_imagej_keeps_each_channels_own_range_and_table(tmp_path):
    tables = [np.roll(np.arange(768).reshape(3, 256) % 251, n).astype("u1") for n in range(3)]
    fields = {"axes": "ZCYX", "Ranges": (0, 10, 1, 20, 2, 30), "LUTs": tables}
    tifffile.imwrite(tmp_path / "a.tif", DATA[0].swapaxes(0, 1), imagej=True, metadata=fields)
    with voxkit.open(tmp_path / "a.tif", channels=[2, 1]) as view:
        voxkit.decompress(view, tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert tuple(file.imagej_metadata["Ranges"]) == (2, 30, 1, 20)
        np.testing.assert_array_equal(file.imagej_metadata["LUTs"], [tables[2], tables[1]])


def test_reordered_colours_are_no_longer_rgb():
    view = voxkit.open(np.zeros((8, 8, 3), "u1"), axes="yxc", channels=[2, 1, 0])
    assert not voxkit.info(view)["rgb"]
    assert [channel.color for channel in view.channels] == [(0, 0, 1), (0, 1, 0), (1, 0, 0)]


def test_a_view_keeps_the_levels_that_fit_it(tmp_path):
    voxkit.compress(blobs((2, 8, 140, 140)), tmp_path / "a.zarr", pyramid=True)
    with voxkit.open(tmp_path / "a.zarr", channels=[1], region="x=6:") as view:
        (_, half) = view._source.pyramid()  # the quarter would cut through voxels
        assert_same(voxkit.Volume(half), zarr.open_array(tmp_path / "a.zarr/1", mode="r")[1:, ..., 3:])


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--channels=3", "has 3 channels (DAPI, GFP, RFP)"),
        ("--channels=YFP", "cannot be 'YFP'"),
        ("--time=5", "from 0 to 4"),
        ("--time=7:9", "within 0:5"),
        ("--time=late", "such as 3"),
        ("--time=::0", "such as 3"),
        ("--region=0:2,0:2", "z=6 y=7 x=8"),
        ("--region=z=6:9", "nothing along z"),
        ("--region=::2,:,:", "no steps"),
        ("--region=t=0:1", "for z, y and x"),
    ],
)
def test_a_part_that_is_not_there_gets_one_line(movie, tmp_path, run, flag, words):
    outcome = run("decompress", movie, tmp_path / "b.tif", flag)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert words in outcome.err
    assert flag.split("=")[0] in outcome.err
    assert list(tmp_path.iterdir()) == [movie]
