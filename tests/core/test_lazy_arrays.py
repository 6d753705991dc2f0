"""To dask and xarray, and back."""

import doctest
import sys

import nibabel
import numpy as np
import pytest
import zarr
from dicom_samples import image, save
from samples import assert_same, blobs

import voxkit

xarray = pytest.importorskip("xarray")

DATA = blobs((2, 6, 7, 8))


def test_dask_has_the_bricks_of_a_store_and_reads_only_those_it_needs(tmp_path):
    voxkit.compress(data := blobs((70, 20, 600)), store := tmp_path / "a.zarr")
    with voxkit.open(store) as volume:
        array = volume.to_dask()
        assert array.chunksize == zarr.open_array(store / "0", mode="r").chunks != data.shape
        assert_same(array[::-3, None, [4, 1]].compute(), data[::-3, None, [4, 1]])
        with pytest.raises(voxkit.VoxkitError):  # the store behind it is safe
            voxkit.compress(array + 1, store, overwrite=True)
    max(path for path in (store / "0/c").rglob("*") if path.is_file()).unlink()
    with voxkit.open(store) as volume:
        assert_same(volume.to_dask()[..., :50].compute(), data[..., :50])
        with pytest.raises(voxkit.DamageError):
            volume.to_dask().compute()


def test_dask_takes_a_file_of_rows_by_slices(tmp_path):
    DATA.tofile(tmp_path / "a.raw")
    with voxkit.open(tmp_path / "a.raw", shape=DATA.shape, dtype="uint16", axes="czyx") as volume:
        assert volume.to_dask().chunksize == (1, 1, 7, 8)
        assert_same(volume.to_dask().compute(), DATA)


@pytest.mark.parametrize("method", [voxkit.Volume.to_dask, voxkit.Volume.to_xarray])
def test_examples_run(method):
    test = doctest.DocTestParser().get_doctest(method.__doc__, {"voxkit": voxkit, "np": np}, method.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(voxkit.UsageError, match=r"needs xarray.*\[arrays\]"):
        voxkit.open(DATA).to_xarray()


def test_coordinates_are_physical_and_a_region_keeps_them():
    cells = voxkit.datasets.cells((6, 12, 12))
    array, name = cells.to_xarray(), cells.channels[1].name
    assert (array.dims, array.x.units) == (("c", "z", "y", "x"), "micrometer")
    assert_same(array.sel(c=name, z=4 * cells.spacing["z"]), cells[1, 4])
    part = voxkit.open(cells, channels=name, region="2:5,1:,3:4").to_xarray()
    xarray.testing.assert_allclose(part, array[1, 2:5, 1:, 3:4])
    back = voxkit.open(part)
    assert (back.spacing, back.units, back.channels[0].name) == (cells.spacing, cells.units, name)
    np.testing.assert_allclose(back.channels[0].color, cells.channels[1].color, atol=1 / 255)


def test_an_xarray_from_elsewhere_brings_its_metadata(tmp_path):
    coordinates = {
        "time": np.datetime64("2020-01-01", "ns") + np.arange(6) * np.timedelta64(2, "m"),
        "row": ("row", 10 + 0.5 * np.arange(7), {"units": "µm"}),
        "X": ("X", 0.25 * np.arange(8), {"units": "um"}),
        "channel": ["DAPI", "GFP"],
    }
    array = xarray.DataArray(np.moveaxis(DATA, 0, -1), coordinates, ["time", "row", "X", "channel"])
    voxkit.compress(array.chunk(time=4), tmp_path / "a.zarr")
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    assert_same(group["0"][...], DATA.swapaxes(0, 1))
    (scales,) = group.attrs["ome"]["multiscales"]
    assert [axis.get("unit") for axis in scales["axes"]] == ["second", None, "micrometer", "micrometer"]
    scale, shift = scales["datasets"][0]["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == ([120, 1, 0.5, 0.25], [0, 0, 10, 0])
    assert [channel["label"] for channel in group.attrs["ome"]["omero"]["channels"]] == ["DAPI", "GFP"]


def test_a_sliced_xarray_stays_where_nibabel_puts_it(tmp_path):
    whole = nibabel.Nifti1Image(DATA[0].T, np.array([[0, -2, 0, 30], [1.5, 0, 0, -7], [0, 0, 3, 4], [0, 0, 0, 1]]))
    whole.header.set_slope_inter(2, -1024)
    whole.to_filename(tmp_path / "a.nii")
    with voxkit.open(tmp_path / "a.nii") as volume:
        array = volume.to_xarray()
        np.testing.assert_array_equal(xarray.decode_cf(array.to_dataset())["volume"], 2.0 * DATA[0] - 1024)
        voxkit.decompress(array[1::2, ::-1, 3:].transpose("x", "z", "y"), tmp_path / "b.nii")
        np.testing.assert_allclose(voxkit.open(array[4]).affine[:, 3], whole.affine @ (0, 0, 4, 1))
    part = nibabel.load(tmp_path / "b.nii", mmap=False)
    np.testing.assert_allclose(part.affine, whole.slicer[3:, ::-1, 1::2].affine)
    np.testing.assert_array_equal(part.get_fdata().T, 2.0 * DATA[0, 1::2, ::-1, 3:] - 1024)


@pytest.mark.filterwarnings("ignore:.*ct has")
def test_uneven_tilted_slices_go_there_and_back(tmp_path):
    heights = [0, 1, 2, 7, 12, 17]
    slices = zip(DATA[0], heights, strict=True)
    save(tmp_path / "ct", [image(p, (0, z / 4, z), RescaleSlope=z + 1, RescaleIntercept=0) for p, z in slices])
    with voxkit.open(tmp_path / "ct") as volume:
        np.testing.assert_allclose(volume.to_xarray().z, heights)
        np.testing.assert_allclose(voxkit.open(volume, region="z=2:").to_xarray().z, heights[2:])
        back = voxkit.open(volume.to_xarray()[1:5])
        np.testing.assert_allclose(back.positions, [(0, -z / 4, z) for z in heights[1:5]])
        assert back.slope.ravel().tolist() == [2, 3, 8, 13]


def test_lossy_voxels_stay_marked(tmp_path):
    voxkit.compress(DATA, tmp_path / "a.zarr", max_error=4)
    with voxkit.open(tmp_path / "a.zarr") as volume:
        assert voxkit.info(volume.to_xarray()[0])["lossy"]


def test_uneven_steps_warn_and_a_dataset_is_refused():
    array = xarray.DataArray(DATA[0], {"z": [0, 1, 2, 3, 4, 10]}, list("zyx"))
    with pytest.warns(voxkit.VoxkitWarning, match="uneven steps along z"):
        assert voxkit.open(array).spacing["z"] == 2
    with pytest.raises(voxkit.UsageError, match="one of its variables: nuclei"):
        voxkit.open(array.to_dataset(name="nuclei"))


@pytest.mark.parametrize(
    ("names", "rgb"), [([0, 1, 2], True), (["R", "G", "B"], True), (["DAPI", "GFP", "Cy5"], False)]
)
def test_three_bytes_to_a_pixel_are_colour_unless_they_are_named_otherwise(names, rgb):
    array = xarray.DataArray(np.zeros((8, 8, 3), "u1"), {"c": names}, list("yxc"))
    assert voxkit.info(array)["rgb"] == rgb
