"""Folders whose file names count t, c and z, of slices and of stacks."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from samples import assert_same, blobs

import voxkit
from voxkit.core.errors import UsageError, VoxkitError, VoxkitWarning
from voxkit.formats.common.file_names import arrange
from voxkit.formats.common.file_set import natural_key
from voxkit.formats.tiff import ome_xml, pages

DATA = blobs((2, 2, 3, 9, 11)) + np.arange(12, dtype="u2").reshape(2, 2, 3, 1, 1)


def arranged(names, pattern=None):
    files = [Path("run", f"{name}.tif") for name in sorted(names, key=natural_key)]
    counts, files, _ = arrange(Path("run"), files, pattern)
    return counts, [file.stem for file in files]


@pytest.mark.parametrize(
    "names",
    [
        "z-1.5 z-0.5 z0.5 z1.5",
        "z-2 z-1 z0 z1 z2",
        "z-10um z+00um z+10um",
        "a_0.75 a_1 a_1.25 a_1.5",
        "a_-0.33 a_0.00 a_0.33 a_0.67 a_1.00",
        "slice-1 slice-2 slice-3",
        "2024-01-31_8 2024-01-31_9 2024-01-31_10",
        "s1.8 s1.9 s1.10 s1.11",
        "1.2.840.9 1.2.840.10 1.2.840.11",
        "40x0.95_9 40x0.95_10",
        "t1 t2 t3",
        "z-2_905 z-1_17 z0_433",
    ],
)
def test_names_sort_by_value(names):
    assert arranged(names.split()) == ({"z": len(names.split())}, names.split())


@given(st.integers(-40, 0), st.sampled_from([0.05, 0.25, 1, 2.5]), st.sampled_from(["g", ".2f", "+07.2f"]))
def test_positions_through_zero_sort_by_value(first, step, form):
    names = [f"focus_z{number * step:{form}}" for number in range(first, 3)]
    assert arranged(names)[1] == names


def test_a_dash_in_every_name_is_a_guess_that_a_pattern_settles():
    for names, guess in ((["z_-2", "z_-1"], "minus"), (["z-0.5", "z-1.5"], "hyphen")):
        with pytest.warns(VoxkitWarning, match=f"{guess}; pattern"):
            assert arranged(names)[1] == names
    assert arranged(["z-0.5", "z-1.5"], "z{z}.tif")[1] == ["z-1.5", "z-0.5"]


@pytest.mark.parametrize(
    ("form", "pattern"),
    [
        ("plate_C03_T{t:04}F001L01A{c:02}Z{z:02}C{c:02}", None),
        ("r02c03f01p{z:02}-ch{c}sk{t}fk1fl1", None),
        ("img_channel{c:03}_position000_time{t:09}_z{z:03}", None),
        ("a_w{c}{dye}_z{z}_t{t}", None),
        ("{z}{c}{t}_z-{z}_t-{t}_c-{c}", None),
        ("{z}_{t}_{c}", "{z}_{t}_{c}.tif"),
        ("img_{t}_{dye}_{z} (1)", "img_{t}_{c}_{z} (*).tif"),
    ],
)
def test_names_with_several_fields(form, pattern):
    places = itertools.product((9, 10), (1, 2), (1, 2, 3))
    names = [form.format(t=t, c=c, z=z, dye=("DAPI", "GFP")[c - 1]) for t, c, z in places]
    assert arranged(names, pattern) == ({"t": 2, "c": 2, "z": 3}, names)


@pytest.mark.parametrize(
    ("form", "offered", "count"),
    [
        ("p_B03_T0001F00{0}L01A0{1}Z0{2}C0{1}", "p_B03_T0001F001L01A*Z{z}C{c}.tif", 4),
        ("p_C0{0}_T0001F001L01A01Z0{2}C01", "p_C01_T0001F001L01A01Z{z}C01.tif", 2),
        ("p_B03_T0001F00{0}L01A01Z01C01", "p_B03_T0001F001L01A01Z01C01.tif", 1),
        ("a_{0}_{1}", "a_1_{z}.tif", 2),
    ],
)
def test_what_is_ambiguous_is_refused_with_a_pattern_that_works(form, offered, count):
    names = {form.format(*place) for place in itertools.product((1, 2), repeat=3)}
    with pytest.raises(UsageError) as refusal:
        arranged(names)
    assert f"pattern={offered!r}" in str(refusal.value)
    assert len(arranged(names, offered)[1]) == count


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [(None, "several series"), ("{z}.tif", "fits none"), ("*_{q}.tif", "has {q}"), ("*_{z}.tif", "same place")],
)
def test_bad_patterns(pattern, cause):
    with pytest.raises(VoxkitError, match=cause):
        arranged(["DAPI_1", "DAPI_2", "GFP_1", "GFP_2"], pattern)


def test_a_pattern_names_channels_and_leaves_other_files_out(tmp_path, run):
    for (c, dye), z in itertools.product(enumerate(["DAPI", "GFP"]), range(3)):
        tifffile.imwrite(tmp_path / f"{dye}_{z}.tif", DATA[0, c, z])
        DATA[0, c, z].astype("<u2").tofile(tmp_path / f"{z}-{c}.raw")
    tifffile.imwrite(tmp_path / "Overview.tif", DATA[0, 0, 0, :4])
    with voxkit.open(tmp_path / "*.tif", pattern="{c}_{z}.tif") as volume:
        assert_same(volume, DATA[0])
        assert [channel.name for channel in volume.channels] == ["DAPI", "GFP"]
        assert volume._source.omitted == ("other files (Overview.tif)",)
    assert "GFP" in run("info", tmp_path, "--pattern", "{c}_{z}.tif").out
    assert_same(voxkit.open(tmp_path, pattern="{z}-{c}.raw", shape=DATA[0].shape, dtype="u2"), DATA[0])


def test_a_pattern_reaches_into_folders(tmp_path):
    for t, z in np.ndindex(2, 3):
        (tmp_path / f"day{t}").mkdir(exist_ok=True)
        tifffile.imwrite(tmp_path / f"day{t}/{z}.tif", DATA[t, 0, z])
    (tmp_path / "day1/notes.txt").touch()
    assert_same(voxkit.open(tmp_path / "*/*.tif", pattern="day{t}/{z}.tif"), DATA[:, 0])
    tifffile.imwrite(tmp_path / "map.tif", DATA[0, 0, 0])
    with voxkit.open(tmp_path, pattern="day{t}/{z}.tif") as volume:
        assert_same(volume, DATA[:, 0])
        assert volume._source.omitted == ("other files (map.tif, notes.txt)",)


def test_a_dark_frame_beside_a_plate_is_left_out(tmp_path):
    for c, z in np.ndindex(2, 3):
        tifffile.imwrite(tmp_path / f"p_B03_T0001F001L01A0{c}Z0{z}C0{c}.tif", DATA[0, c, z])
    tifffile.imwrite(tmp_path / "DC_sCMOS #1_CAM1.tif", DATA[1, 0, 0])
    with pytest.warns(VoxkitWarning, match=r"CAM1\.tif left out"):
        assert_same(voxkit.open(tmp_path), DATA[0])


def save_stack(path, data, **fields):
    fields = {"axes": "ZYX" if data.ndim == 3 else "ZCYX", "spacing": 2, "unit": "um", **fields}
    tifffile.imwrite(path, data, imagej=True, metadata=fields)


def test_stacks_by_time_and_channel(tmp_path):
    for t, c in np.ndindex(2, 2):
        save_stack(tmp_path / f"embryo_ch{c}_t{t + 9}.tif", DATA[t, c], finterval=30)
    with voxkit.open(tmp_path) as volume:
        assert_same(volume, DATA)
        assert_same(volume[1:, :, 1:, 2:5], DATA[1:, :, 1:, 2:5])
        assert (volume.axes, volume.spacing["z"], volume.spacing["t"]) == ("tczyx", 2, 30)
    assert voxkit.open(tmp_path / "*t9.tif").axes == "czyx"
    save_stack(tmp_path / "embryo_ch1_t10.tif", DATA[1, 1, :2])
    with pytest.raises(VoxkitError, match=r"ch1_t10\.tif holds 2×9×11"):
        voxkit.open(tmp_path)


def test_stacks_that_hold_their_channels_and_do_not_say_what_they_count(tmp_path):
    for t in range(2):
        save_stack(tmp_path / f"{t}.tif", DATA[t].swapaxes(0, 1))
    with pytest.warns(VoxkitWarning, match="guessed to be t"):
        assert_same(voxkit.open(tmp_path), DATA)
    assert_same(voxkit.open(tmp_path, pattern="{t}.tif"), DATA)


def test_plain_stacks_warn_once_and_most_are_opened_only_when_read(tmp_path, monkeypatch):
    for t in range(30):
        tifffile.imwrite(tmp_path / f"t{t}.tif", DATA[0, 0] + t, metadata=None, photometric="minisblack")
    opened, usual = set(), tifffile.TiffFile
    monkeypatch.setattr(pages.tifffile, "TiffFile", lambda path, **k: opened.add(path.name) or usual(path, **k))
    with warnings.catch_warnings(record=True, action="always") as caught, voxkit.open(tmp_path) as volume:
        assert len(opened) <= 3
        assert_same(volume, np.stack([DATA[0, 0] + t for t in range(30)]))
    assert ["guessed to be zyx" in str(warning.message) for warning in caught] == [True]


def test_the_members_of_an_ome_set_are_not_listed_again_for_each(tmp_path, monkeypatch):
    planes = "".join(f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="{z}.tif"/></TiffData>' for z in range(40))
    sizes = 'SizeX="11" SizeY="9" SizeZ="40" SizeC="1" SizeT="1"'
    xml = f'<OME><Image><Pixels Type="uint16" DimensionOrder="XYZCT" {sizes}>{planes}</Pixels></Image></OME>'
    for z in range(40):
        tifffile.imwrite(tmp_path / f"{z}.tif", DATA[0, 0, 0] + z, description=xml, metadata=None)
    calls, usual = [], ome_xml.member_names
    monkeypatch.setattr(ome_xml, "member_names", lambda root: calls.append(1) or usual(root))
    with voxkit.open(tmp_path) as volume:
        assert_same(volume[39], DATA[0, 0, 0] + 39)
    assert len(calls) < 10
