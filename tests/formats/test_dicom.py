import gzip
import shutil
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from dicom_samples import image, item, save
from pydicom import Dataset, dcmread, uid
from pydicom.data import get_testdata_file
from pydicom.encaps import encapsulate
from samples import assert_same, blobs

import voxkit
from voxkit.core.errors import VoxkitError, VoxkitWarning

DATA = blobs((4, 32, 36), "i2") - 900


def test_slices_sort_along_the_normal_and_keep_their_scaling(tmp_path):
    sagittal = [0, 1, 0, 0, 0, -1]  # the normal is -x
    slices = [
        image(DATA[z], (-2.0 * z, 7, 8), ImageOrientationPatient=sagittal, InstanceNumber=-z, RescaleSlope=z + 1)
        for z in (2, 0, 3, 1)
    ]
    (tmp_path / "in").mkdir()
    (save(tmp_path / "in", slices) / "notes.txt").write_text("stray")
    assert voxkit.open(tmp_path / "in")._source.omitted == ("other files (notes.txt)",)
    (tmp_path / "in/notes.txt").rename(tmp_path / "in/._IM0")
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
    elif syntax == uid.JPEGLSLossless:
        dataset.PixelData = encapsulate([imagecodecs.jpegls_encode(plane.view("u2")) for plane in DATA])
    elif syntax.is_compressed:
        dataset.compress(syntax)
    elif not syntax.is_little_endian:
        dataset.PixelData = DATA.astype(">i2").tobytes()
    dataset.file_meta.TransferSyntaxUID = syntax
    with voxkit.open(save(tmp_path, [dataset]) / "IM0") as volume:
        assert_same(volume[2], DATA[2])
        assert_same(volume, DATA)
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "IM0").read_bytes()))
    assert_same(voxkit.open(tmp_path / "a.gz"), DATA)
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


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("MR_small_jpeg_ls_lossless", "MR_small"),
        ("SC_rgb_jls_lossy_line", "SC_rgb_rle"),
        ("SC_rgb_jls_lossy_sample", "SC_rgb_rle"),
    ],
)
def test_jpeg_ls_is_near_the_same_picture_uncompressed(name, twin):
    ours, theirs = (voxkit.open(get_testdata_file(f"{n}.dcm", download=False)) for n in (name, twin))
    assert np.abs(np.asarray(ours, int) - theirs).max() <= 2 * ("lossy" in name)


@pytest.mark.parametrize("side", [32, 1024])
def test_gzipped_frames_are_read_in_any_order_and_checked(tmp_path, side):
    data = np.tile(DATA[:3, :, :32], (1, side // 32, side // 32))
    packed = gzip.compress((save(tmp_path, [image(data)]) / "IM0").read_bytes(), 1)
    (path := tmp_path / "a.dcm.gz").write_bytes(packed)
    volume = voxkit.open(path)
    assert_same(np.stack([volume[z] for z in (2, 0, 1)]), data[[2, 0, 1]])
    for damaged in (packed[:-200], packed[:-8] + bytes(4) + packed[-4:]):
        path.write_bytes(damaged)
        with pytest.raises(VoxkitError, match=r"a\.dcm\.gz"):
            np.asarray(voxkit.open(path))


def test_sense_padding_and_loss_are_marked(tmp_path):
    dataset = image(DATA[0], PhotometricInterpretation="MONOCHROME1", LossyImageCompression="01")
    dataset.add_new("PixelPaddingValue", "US", 2**16 - 2000)
    dataset.add_new("PixelPaddingRangeLimit", "SS", -1500)
    volume = voxkit.open(save(tmp_path, [dataset]))
    assert_same(volume, DATA[0])
    assert volume._source.meta.extra.items() >= {"inverted": True, "padding": [-2000, -1500], "lossy": {}}.items()


def test_a_modality_table_is_looked_up(tmp_path):
    table, squares = Dataset(), np.arange(200, dtype="<u2") ** 2
    table.add_new("LUTDescriptor", "SS", [200, -100, 16])
    table.add_new("LUTData", "OW", squares.tobytes())
    stored = np.arange(-150, 150, dtype="i2").reshape(15, 20)
    volume = voxkit.open(save(tmp_path, [image(stored, ModalityLUTSequence=[table])]))
    assert_same(volume, squares[(stored + 100).clip(0, 199)])


@pytest.mark.parametrize("step", [4, -4])
def test_spect_slices_follow_the_detector_s_position(tmp_path, step):
    detector = item(ImagePositionPatient=[1, 2, 3], ImageOrientationPatient=[1, 0, 0, 0, 1, 0])
    fields = {"Modality": "NM", "SpacingBetweenSlices": step, "DetectorInformationSequence": [detector]}
    volume = voxkit.open(save(tmp_path, [image(DATA, ImageType=["ORIGINAL", "PRIMARY", "RECON TOMO"], **fields)]))
    assert_same(volume, DATA)
    assert (volume.affine @ [0, 0, 2, 1]).tolist() == [-1, -2, 3 + 2 * step, 1]
    fields |= {"SliceVector": [1, 2, 1, 2], "TimeSlotVector": [1, 1, 2, 2]}
    gated = voxkit.open(save(tmp_path, [image(DATA, ImageType=["ORIGINAL", "PRIMARY", "RECON GATED TOMO"], **fields)]))
    assert_same(gated, DATA.reshape(2, 2, 32, 36)[:, :: step // 4])


def test_a_dicomdir_opens_the_files_that_it_lists(tmp_path):
    disc = shutil.copytree(Path(get_testdata_file("DICOMDIR", download=False)).parent, tmp_path / "disc")
    series = disc / "98892001/CT5N"
    name, expected = dcmread(next(series.iterdir())).SeriesInstanceUID, np.asarray(voxkit.open(series))
    series = series.rename(series.with_name("ct5n"))
    assert_same(voxkit.open(disc / "DICOMDIR", select=name), expected)
    next(series.iterdir()).unlink()
    with pytest.raises(VoxkitError, match="lacks its member 98892001/CT5N"):
        voxkit.open(disc / "DICOMDIR", select=name)


@pytest.mark.parametrize("length", [0, 100])
def test_an_emptied_end_slice_without_a_suffix_is_named(tmp_path, length):
    folder = shutil.copytree(
        Path(pydicom.__file__).parent / "data/test_files/dicomdirtests/98892001/CT5N", tmp_path / "ct"
    )
    (folder / "notes.txt").touch()
    assert voxkit.open(folder).shape[0] == 5
    (folder / "3353").write_bytes((folder / "3353").read_bytes()[:length])
    with pytest.raises(voxkit.VoxkitError, match="3353 is named like a slice"):
        voxkit.open(folder)
