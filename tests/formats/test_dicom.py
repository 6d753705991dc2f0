import shutil

import imagecodecs
import numpy as np
import pytest
from pydicom import Dataset, dcmread, uid
from pydicom.data import get_testdata_file
from pydicom.dataset import FileMetaDataset
from pydicom.encaps import encapsulate
from samples import assert_same, blobs

import voxkit
from voxkit.core.errors import VoxkitError, VoxkitWarning

DATA = blobs((4, 32, 36), "i2") - 900


def image(pixels, position=None, syntax=uid.ExplicitVRLittleEndian, **fields):
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = uid.CTImageStorage, "1.2.345"
    dataset.set_pixel_data(pixels, "RGB" if pixels.shape[-1] == 3 else "MONOCHROME2", 8 * pixels.itemsize)
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.update({"Modality": "CT", "PatientName": "Private^Name", "PatientID": "ID-4711", "StudyDate": "19990102"})
    if position is not None:
        dataset.update({"ImagePositionPatient": list(position), "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]})
    dataset.update({"PixelSpacing": [0.5, 0.25], "SliceThickness": 9} | fields)
    return dataset


def save(folder, datasets):
    for number, dataset in enumerate(datasets):
        dataset.save_as(folder / f"IM{number}", enforce_file_format=True)
    return folder


def test_slices_sort_along_the_normal_and_keep_their_scaling(tmp_path):
    sagittal = [0, 1, 0, 0, 0, -1]  # the normal is -x
    slices = [
        image(DATA[z], (-2.0 * z, 7, 8), ImageOrientationPatient=sagittal, InstanceNumber=-z, RescaleSlope=z + 1)
        for z in (2, 0, 3, 1)
    ]
    (tmp_path / "in").mkdir()
    (save(tmp_path / "in", slices) / "notes.txt").write_text("stray")
    voxkit.compress(tmp_path / "in", tmp_path / "a.ome.zarr", effort="fast")
    with voxkit.open(tmp_path / "a.ome.zarr") as volume:
        assert_same(volume, DATA)
        assert volume.spacing == {"z": 2, "y": 0.5, "x": 0.25}
        assert volume.slope.tolist() == [[[1]], [[2]], [[3]], [[4]]]
        assert (volume.affine @ [4, 2, 1, 1]).tolist() == [2, -8, 7, 1]
    with pytest.warns(VoxkitWarning, match="scaling"):
        voxkit.open(tmp_path / "in", axes="cyx")
    text = (tmp_path / "a.ome.zarr/zarr.json").read_text()
    assert [word for word in ("CT", "Private", "4711", "19990102", "1.2.345") if word in text] == ["CT"]


@pytest.mark.parametrize(
    ("places", "word"),
    [([(0, 0, 0), (0, 0, 1), (0, 0, 3)], "uneven"), ([(0, 0, 0), (0, 1, 1), (0, 2, 2)], "tilt of 45.0")],
)
def test_irregular_series_warn_and_keep_positions(tmp_path, places, word):
    save(tmp_path, map(image, DATA, places))
    with pytest.warns(VoxkitWarning, match=word):
        assert (voxkit.open(tmp_path).positions == np.multiply(places, (-1, -1, 1))).all()


def test_mixed_series_are_listed(tmp_path):
    save(
        tmp_path,
        [image(DATA[z], (0, 0, z), SeriesInstanceUID=f"1.{z % 2}", SeriesDescription="ab"[z % 2]) for z in range(4)],
    )
    with pytest.raises(VoxkitError, match=r"\[0\] 1\.0.*\[1\] 1\.1"):
        voxkit.open(tmp_path)
    for select in (1, "1.1", "b"):
        assert_same(voxkit.open(tmp_path, select=select), DATA[1::2])


def test_repeated_places_are_time_and_must_be_complete(tmp_path):
    save(tmp_path, [image(DATA[n], (0, 0, n % 2), InstanceNumber=n) for n in (3, 1, 0, 2)])
    with pytest.warns(VoxkitWarning, match="time points"):
        assert_same(voxkit.open(tmp_path), DATA.reshape(2, 2, 32, 36))
    (tmp_path / "IM0").unlink()
    with pytest.raises(VoxkitError, match="missing files"):
        voxkit.open(tmp_path)


def test_a_copy_is_left_out_and_a_cut_file_is_named(tmp_path):
    save(tmp_path, [image(DATA[z], (0, 0, z)) for z in range(4)])
    shutil.copy(tmp_path / "IM1", tmp_path / "IM1 copy")
    with pytest.warns(VoxkitWarning, match="is a copy"):
        assert_same(voxkit.open(tmp_path), DATA)
    for size in (1000, 400):
        (tmp_path / "IM3").write_bytes((tmp_path / "IM3").read_bytes()[:size])
        with pytest.raises(VoxkitError, match="IM3"):
            voxkit.open(tmp_path)


@pytest.mark.parametrize(
    "syntax",
    [
        uid.ImplicitVRLittleEndian,
        uid.DeflatedExplicitVRLittleEndian,
        uid.ExplicitVRBigEndian,
        uid.RLELossless,
        uid.JPEGLSLossless,
        uid.JPEG2000Lossless,
        uid.JPEGLosslessSV1,
    ],
)
def test_multi_frame_files_in_every_syntax(tmp_path, syntax):
    dataset = image(DATA)
    if syntax == uid.JPEGLosslessSV1:
        frames = [imagecodecs.jpeg8_encode(plane.view("u2"), lossless=True, bitspersample=16) for plane in DATA]
        dataset.PixelData = encapsulate(frames)
    elif syntax.is_compressed:
        dataset.compress(syntax)
    elif not syntax.is_little_endian:
        dataset.PixelData = DATA.astype(">i2").tobytes()
    dataset.file_meta.TransferSyntaxUID = syntax
    with voxkit.open(save(tmp_path, [dataset]) / "IM0") as volume:
        assert_same(volume[2], DATA[2])
        assert_same(volume, DATA)
    (tmp_path / "IM0").write_bytes((tmp_path / "IM0").read_bytes()[:-100])
    with pytest.raises(VoxkitError, match="IM0"):
        voxkit.open(tmp_path / "IM0")


def test_lossless_jpeg_in_colour_equals_the_same_picture_in_rle():
    first, second = (get_testdata_file(f"SC_rgb_{name}.dcm", download=False) for name in ("jpeg_gdcm", "rle"))
    assert_same(voxkit.open(first), np.moveaxis(dcmread(second).pixel_array, -1, 0))


def test_colour_frames_and_files_without_a_preamble(tmp_path):
    colour = blobs((2, 9, 11, 3), "u1")
    assert_same(voxkit.open(save(tmp_path, [image(colour)]) / "IM0"), np.moveaxis(colour, -1, 0))
    old = image(DATA[0], SpecificCharacterSet="ISO_IR 100")
    del old.file_meta
    old.save_as(tmp_path / "old", implicit_vr=True)
    assert_same(voxkit.open(tmp_path / "old"), DATA[0])


def test_functional_groups_place_and_scale_each_frame(tmp_path):
    def group(z):
        place, scaling, item = Dataset(), Dataset(), Dataset()
        place.ImagePositionPatient, scaling.RescaleIntercept = [0, 0, 3 * z], z
        item.PlanePositionSequence, item.PixelValueTransformationSequence = [place], [scaling]
        return item

    order = [1, 3, 0, 2]
    save(tmp_path, [image(DATA[order], (0, 0, 0), PerFrameFunctionalGroupsSequence=[group(z) for z in order])])
    with voxkit.open(tmp_path) as volume:
        assert_same(volume, DATA)
        assert (volume.spacing["z"], volume.intercept.ravel().tolist()) == (3, [0, 1, 2, 3])
