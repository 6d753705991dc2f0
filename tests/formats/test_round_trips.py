"""Every writer, read back by voxkit and by the format's own library."""

import dataclasses
import json
import warnings

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
import zarr
from samples import assert_same, blobs, noise

import voxkit
from voxkit.core.errors import VoxkitError, VoxkitWarning
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import ArraySource
from voxkit.core.volume import Volume

SPACING = {"z": 2.0, "y": 0.5, "x": 0.25}
CARRIERS = ["a.tif", "a.ome.tif", "a.nrrd", "a.ome.zarr", "a.h5", "folder"]
DTYPES = "bool uint8 int8 uint16 int16 uint32 int32 uint64 int64 float16 float32 float64"
REFUSED = {"a.ome.tif": "uint64 int64 float16", "a.nii.gz": "bool float16", "a.nrrd": "bool float16"}
REFUSED["a.mrc"] = "bool uint8 uint32 int32 uint64 int64 float64"


@pytest.mark.parametrize("name", [*CARRIERS, "a.nii", "a.nii.gz"])
@pytest.mark.parametrize("axes", ["yx", "zyx", "cyx", "czyx", "tzyx", "tczyx"])
def test_files_keep_voxels_axes_and_spacing(tmp_path, name, axes):
    data = blobs([{"t": 2, "c": 4, "z": 3, "y": 9, "x": 11}[axis] for axis in axes])
    volume = voxkit.open(data, axes=axes, spacing=SPACING, unit="um")
    voxkit.decompress(volume, tmp_path / name)
    with voxkit.open(tmp_path / name) as back:
        # NIfTI has no channel axis without a z axis, and a folder always counts slices.
        assert back.axes == axes or (name in ("a.nii", "a.nii.gz", "folder") and back.axes.replace("z", "") == axes)
        assert_same(np.squeeze(back), data)
        assert back.spacing.items() >= volume.spacing.items()
        assert back.units["x"] == "micrometer"


@pytest.mark.parametrize("name", [*CARRIERS, "a.nii.gz", "a.mrc", "a.npy"])
def test_every_dtype_is_kept_bit_for_bit_or_refused(tmp_path, name):
    for dtype in DTYPES.split():
        bits = (noise((3, 5, 11 * np.dtype(dtype).itemsize)) * 256).astype(np.uint8)
        data, path = bits > 127 if dtype == "bool" else bits.view(dtype), tmp_path / dtype / name
        if dtype in REFUSED.get(name, "").split():
            with pytest.raises(VoxkitError, match=f"cannot hold the {dtype} values"):
                voxkit.decompress(data, path)
            assert not path.exists()
            continue
        voxkit.decompress(data, path)
        with voxkit.open(path, axes="zyx") as back:
            assert_same(back, data)


@pytest.mark.parametrize("name", CARRIERS)
def test_all_metadata_travels(tmp_path, name):
    meta = Metadata(
        SPACING | {"t": 30.0},
        dict.fromkeys("zyx", "millimeter") | {"t": "minute"},
        np.diag([0.25, -0.5, 2.0, 1.0]).tolist(),
        (Channel('<DAPI> & "é"\nunit=m', (0.0, 0.2, 1.0)), Channel("GFP", (0.0, 1.0, 0.0))),
        slice_scaling=[[1.0 + n, -5.0] for n in range(6)],
        positions=[[0.0, 0.0, z] for z in (0.0, 1.0, 4.0)],
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*slope and intercept")  # which other programs do not find
        voxkit.decompress(Volume(ArraySource("a", blobs((2, 2, 3, 9, 11)), "tczyx", meta)), tmp_path / name)
    with voxkit.open(tmp_path / name) as back:
        assert back._source.meta == meta


@pytest.mark.parametrize("name", [*CARRIERS, "a.nii"])
def test_colour_stays_colour(tmp_path, name):
    data = blobs((4, 9, 11, 3), "u1")
    voxkit.decompress(voxkit.open(data, axes="zyxc"), tmp_path / name)
    with voxkit.open(tmp_path / name) as back:
        assert_same(back, np.moveaxis(data, -1, 0))
        assert back._source.meta.rgb


def test_other_libraries_read_what_is_written(tmp_path):
    data = blobs((2, 35, 9, 131))
    for name in ("a.tif", "a.ome.tif", "a.nrrd", "a.h5", "a.zarr", "a.nii"):
        voxkit.decompress(voxkit.open(data, spacing=SPACING, unit="um"), tmp_path / name)
    with pytest.warns(VoxkitWarning, match="the spacing"):
        voxkit.decompress(voxkit.open(data, spacing=SPACING, unit="um"), tmp_path / "a.npy")
    voxkit.decompress(voxkit.open(data[0], spacing=SPACING, unit="nm"), tmp_path / "a.mrc")
    for name in ("a.tif", "a.ome.tif"):
        assert_same(tifffile.imread(tmp_path / name), data.swapaxes(0, 1))
    assert_same(np.asarray(nibabel.load(tmp_path / "a.nii").dataobj)[:, :, :, 0].T, data)
    assert_same(nrrd.read(str(tmp_path / "a.nrrd"), index_order="C")[0], data)
    assert_same(np.load(tmp_path / "a.npy"), data)
    with h5py.File(tmp_path / "a.h5") as file:
        assert (file["volume"].compression, list(file["volume"].attrs["element_size_um"])) == ("gzip", [2, 0.5, 0.25])
        assert_same(file["volume"][...], data)
    codecs = json.loads((tmp_path / "a.zarr/0/zarr.json").read_text())["codecs"]
    assert [codec["name"] for codec in codecs[0]["configuration"]["codecs"]] == ["bytes", "blosc", "crc32c"]
    assert_same(zarr.open_array(tmp_path / "a.zarr/0", mode="r")[...], data)
    assert mrcfile.validate(tmp_path / "a.mrc")
    with mrcfile.open(tmp_path / "a.mrc") as file:
        assert_same(file.data, data[0])
        assert file.voxel_size.tolist() == (2.5, 5, 20)


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.h5"])
def test_standard_codecs_with_a_pyramid(tmp_path, name):
    data = blobs((4, 140, 132), "f4")
    voxkit.compress(voxkit.open(data, spacing=(4, 1, 1)), tmp_path / name, codec="zstd", pyramid=True)
    with voxkit.open(tmp_path / name) as finest:
        assert_same(finest, data)
    with voxkit.open(tmp_path / name, select="level1" if name == "a.h5" else "1") as coarser:
        assert coarser.spacing == {"z": 4, "y": 2, "x": 2}
        np.testing.assert_allclose(coarser, data.reshape(4, 70, 2, 66, 2).mean(axis=(2, 4)), rtol=1e-6)
    if name == "a.ome.zarr":
        with warnings.catch_warnings(action="ignore"):
            from ome_zarr_models.v05 import Image
        assert len(Image.from_zarr(zarr.open_group(tmp_path / name, mode="r")).datasets[0]) == 3
        (tmp_path / name / "0/c/0/0/0").unlink()
        with pytest.raises(VoxkitError, match="lacks its member"):
            np.asarray(voxkit.open(tmp_path / name))


def test_what_a_format_cannot_hold_is_said(tmp_path):
    with pytest.raises(VoxkitError, match="2 channels"):
        voxkit.decompress(blobs((2, 3, 9, 11)), tmp_path / "a.mrc")
    source = ArraySource("a", blobs((3, 9, 11)), "zyx", Metadata(slope=2.0))
    with pytest.warns(VoxkitWarning, match="slope"):
        voxkit.decompress(Volume(source), tmp_path / "a.npy")
    source.meta = dataclasses.replace(source.meta, positions=[[0, 0, 0], [0, 0, 1], [0, 0, 5]])
    with pytest.warns(VoxkitWarning, match="uneven"):
        voxkit.decompress(Volume(source), tmp_path / "a.nii")


@pytest.mark.parametrize("name", ["a.nii", "a.mrc", "a.tif", "a.nrrd"])
def test_a_negative_step_keeps_its_size(tmp_path, name):
    volume = voxkit.open(blobs((3, 9, 11)), spacing=(-2, 1, 1))
    assert volume.spacing["z"] == -2
    voxkit.decompress(volume, tmp_path / name)
    assert voxkit.open(tmp_path / name).spacing["z"] == 2


def through_a_store(path, **options):
    back = path.with_name(f"back-{path.name}")
    voxkit.compress(path, path.with_name("store.ome.zarr"), effort="fast", overwrite=True, **options)
    voxkit.decompress(path.with_name("store.ome.zarr"), back)
    return back


@pytest.mark.parametrize(("kind", "order"), [(nibabel.Nifti1Image, ">"), (nibabel.Nifti2Image, "<")])
def test_nifti_comes_back_byte_for_byte(tmp_path, kind, order):
    affine = np.array([[0, -1.1, 0, 3], [2.2, 0, 0.1, -4], [0, 0, 3.3, 5], [0, 0, 0, 1]])
    image = kind(blobs((5, 6, 7, 2), "f4") / 7, affine, kind.header_class(endianness=order), dtype="i2")
    image.header["descrip"], image.header["slice_code"] = b"a scan", 3
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept as it is"))
    image.to_filename(tmp_path / "a.nii")
    assert nibabel.load(tmp_path / "a.nii").dataobj.slope != 1
    assert through_a_store(tmp_path / "a.nii").read_bytes() == (tmp_path / "a.nii").read_bytes()


def test_imagej_keeps_its_calibration(tmp_path):
    table = (noise((3, 256)) * 255).astype(np.uint8)
    fields = {"axes": "TZCYX", "spacing": 1.5, "unit": "micron", "finterval": 2.5, "tunit": "min", "xorigin": 3.5}
    fields |= {"cf": 0, "c0": -100.0, "c1": 0.5, "vunit": "HU", "Ranges": (0.0, 9.0, 1.0, 8.0)}
    fields |= {"LUTs": [table, table[::-1].copy()], "mode": "color"}
    tifffile.imwrite(tmp_path / "a.tif", blobs((2, 3, 2, 9, 11)), imagej=True, resolution=(4, 1 / 0.3), metadata=fields)
    with tifffile.TiffFile(tmp_path / "a.tif") as old, tifffile.TiffFile(through_a_store(tmp_path / "a.tif")) as new:
        np.testing.assert_equal(new.imagej_metadata, old.imagej_metadata)
        assert new.pages[0].resolution == old.pages[0].resolution
        assert_same(new.asarray(), old.asarray())


def test_ome_keeps_its_calibration(tmp_path):
    fields = {"PhysicalSizeX": 120.0, "PhysicalSizeXUnit": "nm", "PhysicalSizeZ": 0.7, "PhysicalSizeZUnit": "µm"}
    fields |= {"TimeIncrement": 40.0, "TimeIncrementUnit": "ms"}
    channels = {"Name": ["α", "b"], "Color": [-16776961, 16711935], "EmissionWavelength": [600.0, 510.0]}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", blobs((2, 2, 5, 9, 11)), metadata={"axes": "TCZYX", "Channel": channels, **fields}
    )
    pixels = tifffile.xml2dict(tifffile.tiffcomment(through_a_store(tmp_path / "a.ome.tif")))["OME"]["Image"]["Pixels"]
    assert {key: pixels[key] for key in fields} == fields
    assert {key: [channel[key] for channel in pixels["Channel"]] for key in channels} == channels
