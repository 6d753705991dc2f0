import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from samples import assert_same, blobs

import voxkit
from voxkit.core.errors import VoxkitError, VoxkitWarning

GREY, COLOUR = blobs((4, 9, 11), "u1"), blobs((3, 9, 11, 3), "u1")


def save(folder, names, planes):
    folder.mkdir(exist_ok=True)
    for name, plane in zip(names, planes, strict=False):
        (plane if isinstance(plane, Image.Image) else Image.fromarray(plane)).save(folder / name)
    return folder


def test_natural_order_whatever_the_case_and_without_strays(tmp_path):
    folder = save(tmp_path / "côté [1] a", ["s8.png", "S9.PNG", "s10.bmp", "S11.tif"], GREY)
    for stray in (".DS_Store", "._s8.png", "Thumbs.db", "notes.txt"):
        (folder / stray).write_bytes(b"stray")
    assert_same(voxkit.open(folder), GREY)
    assert_same(voxkit.open(folder / "[sS]1*"), GREY[2:])


def test_a_preview_is_left_out(tmp_path):
    save(tmp_path, ["1.tif", "2.tif", "3.tif", "preview.png"], GREY)
    with pytest.warns(VoxkitWarning, match=r"preview\.png.*left out"):
        assert_same(voxkit.open(tmp_path), GREY[:3])


def test_a_gap_is_reported(tmp_path):
    save(tmp_path, ["1.png", "2.png", "4.png"], GREY)
    with pytest.warns(VoxkitWarning, match=r"gap.*2\.png and 4\.png"):
        assert_same(voxkit.open(tmp_path), GREY[:3])


def test_names_that_count_channels_and_slices(tmp_path):
    save(tmp_path, ["a_z0_ch0.tif", "a_z1_ch0.tif", "a_z0_ch1.tif", "a_z1_ch1.tif"], GREY)
    assert_same(voxkit.open(tmp_path), GREY.reshape(2, 2, 9, 11))
    (tmp_path / "a_z1_ch0.tif").unlink()
    with pytest.raises(VoxkitError, match="c=0, z=1"):
        voxkit.open(tmp_path)


def test_a_slice_of_another_size_or_type_is_named(tmp_path):
    save(tmp_path, ["1.png", "2.png", "3.png"], [GREY[0, :5], GREY[1], GREY[2]])
    volume = voxkit.open(tmp_path)
    with pytest.raises(VoxkitError, match=r"1\.png is 11 wide and 5 high"):
        volume[...]
    assert_same(volume._source.read_slice(0, 0), GREY[:1, :5])
    assert (volume._source.slice_file(0, 2).name, volume._source.slice_size(0, 0)) == ("3.png", (5, 11))
    save(tmp_path, ["1.png"], [GREY[0].astype("u2")])
    with pytest.raises(VoxkitError, match=r"1\.png has 1 uint16"):
        voxkit.open(tmp_path)


def test_rgba_rgb_and_palette_together(tmp_path):
    images = [
        Image.fromarray(COLOUR[0]).convert("RGBA"),
        Image.fromarray(COLOUR[1]),
        Image.fromarray(COLOUR[2]).quantize(16),
    ]
    save(tmp_path, ["1.png", "2.png", "3.png"], images)
    assert_same(voxkit.open(tmp_path), np.moveaxis(np.stack([image.convert("RGB") for image in images]), -1, 0))


@pytest.mark.parametrize("suffix", ["png", "bmp", "tif"])
def test_a_grey_palette_gives_grey(tmp_path, suffix):
    image = Image.fromarray(GREY[0])
    image.putpalette(np.repeat(np.arange(256)[::-1], 3).astype("u1").tobytes())
    assert_same(voxkit.open(save(tmp_path, [f"a.{suffix}"], [image]) / f"a.{suffix}"), 255 - GREY[0])


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_16_bit_png(tmp_path, samples):
    data = blobs((9, 11, samples), top=60000)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(data))
    assert_same(voxkit.open(tmp_path / "a.png"), np.moveaxis(data, -1, 0).squeeze())


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    for name in ("a.jpg", "a.png"):
        Image.fromarray(COLOUR[0]).save(tmp_path / name, exif=exif)
        with Image.open(tmp_path / name) as image:
            expected = np.moveaxis(np.asarray(ImageOps.exif_transpose(image)), -1, 0)
        assert_same(voxkit.open(tmp_path / name), expected)
    tifffile.imwrite(tmp_path / "a.tif", COLOUR[0], extratags=[(274, "H", 1, orientation, True)])
    assert_same(voxkit.open(tmp_path / "a.tif"), expected)


def test_calibrated_slices_with_channels(tmp_path):
    data = blobs((3, 2, 9, 11))
    for z, planes in enumerate(data):
        fields = {"axes": "CYX", "unit": "um", "spacing": 3}
        tifffile.imwrite(tmp_path / f"{z}.tif", planes, imagej=True, resolution=(2, 2), metadata=fields)
    with voxkit.open(tmp_path) as volume:
        assert_same(volume, data.swapaxes(0, 1))
        assert volume.spacing == {"z": 3, "y": 0.5, "x": 0.5}


def test_a_stack_among_slices_is_refused(tmp_path):
    save(tmp_path, ["1.tif"], GREY)
    tifffile.imwrite(tmp_path / "2.tif", GREY[:2])
    with pytest.raises(VoxkitError, match=r"2\.tif holds a stack"):
        voxkit.open(tmp_path)
