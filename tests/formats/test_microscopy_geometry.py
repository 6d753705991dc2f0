"""Time steps, positions and value scales of microscope formats, in and out, against other programs."""

import json
import os
import re
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from samples import assert_same, blobs

import voxkit
from voxkit.core.errors import VoxkitWarning
from voxkit.core.metadata import Metadata
from voxkit.core.source import ArraySource
from voxkit.core.volume import Volume
from voxkit.formats.common.time_step import time_step

DATA = blobs((2, 2, 3, 9, 11), "u1")
STEPS = {"t": 250.0, "z": 2.0, "y": 0.5, "x": 0.25}
UNITS = dict.fromkeys("zyx", "micrometer") | {"t": "millisecond"}
IMAGEJ = Path("/usr/share/java/ij.jar")


def volume_of(data, **fields):
    axes = "tczyx"[-data.ndim :]
    spacing, units = ({axis: given[axis] for axis in axes if axis != "c"} for given in (STEPS, UNITS))
    return Volume(ArraySource("a", data, axes, Metadata(spacing, units, **fields)))


def test_imagej_shows_what_was_written(tmp_path):
    if not (IMAGEJ.is_file() and shutil.which("java")) and not os.environ.get("CI"):
        pytest.skip("needs Debian's libij-java and a JDK")
    signed, placed = DATA.astype("i2") * 300 - 15000, {"translation": {"z": 5.0, "y": -8.0, "x": 2.0}}
    cases = {
        "u1.tif": (DATA, {"extra": placed}),
        "i2.tif": (signed, {}),
        "ct.tif": (signed, {"slope": 0.5, "intercept": -1024.0}),
        "u2.tif": (DATA.astype("u2"), {"slope": 2.0, "intercept": -7.0, "extra": {"inverted": True}}),
        "f4.tif": (DATA.astype("f4") / 4, {}),
        "thin.tif": (signed[..., 4:5], {}),
        "i2.ome.tif": (signed, {}),
        "folder": (signed[0, 0], {"slope": 0.5, "intercept": -1024.0, "extra": placed}),
    }
    for name, (data, fields) in cases.items():
        voxkit.decompress(volume_of(data, **fields), tmp_path / name)
    command = ["java", "-Djava.awt.headless=true", "-XX:TieredStopAtLevel=1", "-cp", IMAGEJ]
    command += [Path(__file__).with_name("Describe.java"), *(tmp_path / name for name in cases)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    for (name, (data, fields)), seen in zip(cases.items(), map(json.loads, lines), strict=True):
        pages = data.swapaxes(1, 2) if data.ndim == 5 else data
        assert seen["values"] == (pages * fields.get("slope", 1.0) + fields.get("intercept", 0)).ravel().tolist(), name
        assert seen["inverted"] == ("inverted" in fields.get("extra", ())), name
        if name.endswith(".ome.tif"):  # ImageJ itself reads no OME-XML, but the resolution tags
            assert (seen["steps"][2:], seen["units"][1]) in [([0.5, 0.25], "um"), ([0.5e-4, 0.25e-4], "cm")]
            continue
        assert (seen["steps"][1:], seen["units"][1].replace("micron", "um")) == ([2, 0.5, 0.25], "um"), name
        assert seen["start"] == ([10, -4, 0.5] if fields.get("extra") == placed else [0, 0, 0]), name
        if data.ndim == 5:
            assert (seen["sizes"], seen["steps"][0], seen["units"][0]) == ([data.shape[-1], 9, 2, 3, 2], 250, "ms")


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "f4"])
def test_simpleitk_reads_what_was_written(tmp_path, dtype):
    with warnings.catch_warnings(action="ignore"):  # of SWIG, on import
        itk = pytest.importorskip("SimpleITK")
    data = (DATA[0, 0].astype("i2") - 50 * (dtype in ("i2", "f4"))).astype(dtype)
    for name in ("a.tif", "a.ome.tif", "folder"):
        voxkit.decompress(volume_of(data), path := tmp_path / name)
        image = itk.ReadImage(sorted(map(str, path.iterdir())) if path.is_dir() else str(path))
        assert_same(itk.GetArrayFromImage(image), data)
        if name == "a.ome.tif":  # ITK reads neither kind of description, and counts in mm
            assert image.GetSpacing()[:2] == pytest.approx((0.25e-3, 0.5e-3))


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "folder", "a.npy"])
def test_one_warning_names_all_that_is_not_carried(tmp_path, name):
    fields = {"affine": np.diag([-0.25, 0.5, 2, 1]).tolist(), "positions": [[0, 0, z] for z in (0, 1, 4)]}
    volume = volume_of(DATA[0, 0], slice_scaling=[[1, 0], [2, 0], [3, 0]], extra={"lossy": {}}, **fields)
    with pytest.warns(VoxkitWarning, match="slope.*uneven.*orientation") as caught:
        voxkit.decompress(volume, tmp_path / name)
    assert ["lossy" in str(warning.message) for warning in caught] == [name == "a.npy"]


def test_int16_is_read_as_imagej_reads_it(tmp_path):
    fields = {"cf": 0, "c0": -32768 * 2 + 5, "c1": 2, "vunit": "HU"}
    tifffile.imwrite(tmp_path / "a.tif", DATA[0, 0, 0].astype("i2"), imagej=True, metadata=fields)
    with voxkit.open(tmp_path / "a.tif") as volume:
        assert (volume.slope, volume.intercept) == (2, 5)


def test_ome_tiff_has_slope_and_position_in_its_xml_and_warns_once(tmp_path):
    volume = volume_of(DATA, slope=0.5, intercept=-3.0, extra={"translation": {"x": 8.0}})
    with pytest.warns(VoxkitWarning, match="slope and intercept") as caught:
        voxkit.decompress(volume, tmp_path / "a.ome.tif")
    xml = tifffile.tiffcomment(tmp_path / "a.ome.tif")
    assert (len(caught), tifffile.xml2dict(xml)["OME"]["Image"]["Pixels"]["Plane"]["PositionX"]) == (1, 2)
    pages = DATA.reshape(-1, 9, 11)
    tifffile.imwrite(tmp_path / "b.ome.tif", pages, description=xml.encode(), metadata=None)  # without voxkit's tag
    with voxkit.open(tmp_path / "b.ome.tif") as back:
        assert (back.slope, back.intercept, back.spacing, back.units) == (0.5, -3, STEPS, UNITS)


@pytest.mark.parametrize(
    "options", [{}, {"metadata": None}, {"imagej": True}, {"ome": True}], ids=["shaped", "plain", "imagej", "ome"]
)
def test_white_is_zero_keeps_its_values_and_its_sense(tmp_path, options):
    (tmp_path / "in").mkdir()
    tifffile.imwrite(tmp_path / "in/a.tif", DATA[0, 0, 0], photometric="miniswhite", **options)
    for path in ("in/a.tif", "in"):
        with voxkit.open(tmp_path / path) as volume:
            assert_same(np.squeeze(volume), DATA[0, 0, 0])
            assert volume._source.meta.extra["inverted"]
    for name, file in (("b.tif", ""), ("b.ome.tif", ""), ("out", "slice_0000.tif")):
        voxkit.decompress(tmp_path / "in/a.tif", tmp_path / name)
        with tifffile.TiffFile(tmp_path / name / file) as written:
            assert written.pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE
            assert_same(written.pages[0].asarray(), DATA[0, 0, 0])


def test_a_mask_saved_by_tifffile_is_not_inverted(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", DATA[0, 0, 0] > 50)
    assert "inverted" not in voxkit.open(tmp_path / "a.tif")._source.meta.extra


@pytest.mark.parametrize("orientation", [3, 6])
def test_spacing_turns_with_the_picture(tmp_path, orientation):
    tags = {
        "resolution": (10000, 5000),
        "resolutionunit": "centimeter",
        "extratags": [(274, "H", 1, orientation, True)],
    }
    tifffile.imwrite(tmp_path / "a.tif", DATA[0, 0, 0], **tags)
    for path in (tmp_path / "a.tif", tmp_path):
        with voxkit.open(path) as volume:
            steps = {size: volume.spacing[axis] for axis, size in zip("yx", volume.shape[-2:], strict=True)}
            assert (steps, volume.shape[-1]) == ({11: 1e-4, 9: 2e-4}, 9 if orientation == 6 else 11)


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "folder", "a.zarr", "a.h5"])
def test_the_time_step_comes_back(tmp_path, name):
    voxkit.decompress(volume_of(DATA), tmp_path / name)
    with voxkit.open(tmp_path / name) as back:
        assert (back.spacing, back.units) == (STEPS, UNITS)
    if name == "a.zarr":
        (scales,) = zarr.open_group(tmp_path / name).attrs["ome"]["multiscales"]
        scale = scales["datasets"][0]["coordinateTransformations"][0]["scale"]
        assert (scale[0], scales["axes"][0]["unit"]) == (250, "millisecond")


def test_the_time_step_of_ome_planes(tmp_path):
    planes = {"DeltaT": [100, 150, 200, 1600, 1650, 1700], "DeltaTUnit": ["ms"] * 6}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", DATA[0], photometric="minisblack", metadata={"axes": "TZYX", "Plane": planes}
    )
    with voxkit.open(tmp_path / "a.ome.tif") as volume:
        assert (volume.spacing["t"], volume.units["t"]) == (1.5, "second")


def test_the_planned_step_counts_only_if_it_was_kept():
    assert time_step("a", 1000, lambda t: 7 + 2.001 * t, 2.0) == 2
    assert time_step("a", 1000, lambda t: 7 + 3.0 * t, 2.0) == 3
    assert time_step("a", 3, lambda _: np.nan, 2.0) == 2
    with pytest.warns(VoxkitWarning, match="uneven"):
        assert time_step("a", 3, [0, 1, 10].__getitem__) == 5


def test_time_steps_of_real_files(shared):
    with voxkit.open(shared / "cases/timelapse.nd2") as volume:
        assert (volume.spacing["t"], volume.units["t"]) == (pytest.approx(0.50016), "second")


def test_the_time_step_of_a_czi_is_that_of_its_planes(shared):
    pytest.importorskip("pylibCZIrw")
    path = shared / "formats/czi/3T-4C-3Z-2pos.czi"
    stamps = sorted(re.findall(rb"<AcquisitionTime>([^<]*)Z", path.read_bytes()))
    first, *_, last = (np.datetime64(stamp.decode()) for stamp in stamps[:: len(stamps) // 3])
    with voxkit.open(path, select=0) as volume:
        assert volume.spacing["t"] == pytest.approx((last - first) / np.timedelta64(2, "s"), rel=1e-3)


def _transformations(path, level=0):
    attributes = json.loads((path / "zarr.json").read_text())["attributes"]
    return attributes["ome"]["multiscales"][0]["datasets"][level]["coordinateTransformations"]


@pytest.mark.parametrize("codec", ["zstd", "auto"])
def test_an_ome_zarr_keeps_its_translation(tmp_path, codec):
    own = [{"type": "scale", "scale": [1, 0.15, 0.15]}, {"type": "translation", "translation": [5, -10.05, 0]}]
    common = [{"type": "scale", "scale": [2, 2, 2]}, {"type": "translation", "translation": [0, 0, 7.7]}]
    axes = [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "zyx"]
    datasets = [{"path": "0", "coordinateTransformations": own}]
    scales = [{"axes": axes, "datasets": datasets, "coordinateTransformations": common}]
    group = zarr.create_group(tmp_path / "in.zarr", zarr_format=2, attributes={"multiscales": scales})
    group.create_array("0", data=blobs((2, 140, 132)))
    voxkit.compress(tmp_path / "in.zarr", tmp_path / "a.ome.zarr", codec=codec, pyramid=True)
    voxkit.decompress(tmp_path / "a.ome.zarr", tmp_path / "a.tif")
    voxkit.decompress(tmp_path / "a.tif", tmp_path / "b.zarr")
    for name in ("a.ome.zarr", "b.zarr"):
        assert _transformations(tmp_path / name)[1]["translation"] == [10, -20.1, 7.7]
    assert _transformations(tmp_path / "a.ome.zarr", 1)[1]["translation"] == pytest.approx([10, -19.95, 7.85])
    if codec == "zstd":
        voxkit.decompress(voxkit.open(tmp_path / "a.ome.zarr", select="1"), tmp_path / "c.zarr")
        assert _transformations(tmp_path / "c.zarr")[1]["translation"] == pytest.approx([10, -19.95, 7.85])
