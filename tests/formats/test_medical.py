"""MINC, MGH, PAR/REC, and the geometry and marks of NIfTI, NRRD, MRC and MetaImage, against other readers."""

import bz2
import gzip
import multiprocessing
import shutil
import sys
import warnings
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
from samples import assert_same, blobs
from scipy.io import netcdf_file

import voxkit
from voxkit.core.errors import UsageError, VoxkitError, VoxkitWarning
from voxkit.core.metadata import Metadata
from voxkit.core.source import ArraySource
from voxkit.core.volume import Volume

NIBABEL = Path(nibabel.__file__).parent / "tests/data"
AFFINE = np.array([[0.3, -0.4, 0, 5], [0.4, 0.3, 0, -6], [0, 0, 2, 7], [0, 0, 0, 1]])
MARKS = {"lossy": {"peak": 4095.0, "rms": 1 / 3, "largest": 12.0}, "padding": [-5, -3]}


def placed(data, axes, affine=AFFINE, **fields):
    spacing = {axis: step for axis, step in {"z": 2.0, "y": 0.5, "x": 0.5}.items() if axis in axes}
    meta = Metadata(
        spacing, dict.fromkeys(spacing, "millimeter"), None if affine is None else affine.tolist(), **fields
    )
    return Volume(ArraySource("a", data, axes, meta))


def measured(volume):
    return np.asarray(volume) * volume.slope + volume.intercept


@pytest.mark.parametrize(
    "name",
    ["small.mnc", "tiny.mnc", "minc1_4d.mnc", "minc2_4d.mnc", "minc1-no-att.mnc", "test.mgz", "phantom_varscale.PAR"],
)
def test_values_and_affine_are_nibabel_s(tmp_path, request, name):
    theirs, minc = nibabel.load(NIBABEL / name), name.endswith(".mnc")
    if name.endswith((".PAR", ".mgz")) and hasattr(theirs.dataobj.file_like, "close"):  # nibabel leaves it open
        request.addfinalizer(theirs.dataobj.file_like.close)
    for file in NIBABEL.glob(f"{Path(name).stem}.*"):  # HDF5 cannot open one file with two kinds of locking
        shutil.copy(file, tmp_path)
    with voxkit.open(tmp_path / name) as volume:
        np.testing.assert_allclose(measured(volume), theirs.get_fdata() if minc else theirs.get_fdata().T, 1e-6, 1e-6)
        np.testing.assert_allclose(volume.affine, theirs.affine[:, [2, 1, 0, 3]] if minc else theirs.affine, atol=1e-5)
        assert volume.units["x"] == "millimeter"
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 3])
    with pytest.raises(VoxkitError, match=Path(name).stem):
        np.asarray(voxkit.open(tmp_path / name))


def test_minc_is_known_under_other_names(tmp_path):
    shutil.copy(NIBABEL / "small.mnc", tmp_path / "a.h5")
    assert voxkit.open(tmp_path / "a.h5").spacing == {"z": 9, "y": 8, "x": 7}
    (tmp_path / "a.mnc.gz").write_bytes(gzip.compress((NIBABEL / "tiny.mnc").read_bytes()))
    assert_same(measured(voxkit.open(tmp_path / "a.mnc.gz")), measured(voxkit.open(NIBABEL / "tiny.mnc")))


def test_minc_with_a_growing_time_axis_and_sagittal_slices(tmp_path):
    data, names = blobs((2, 3, 5, 7), "i2"), ("time", "xspace", "zspace", "yspace")
    tops = np.arange(1.0, 7).reshape(2, 3)
    with netcdf_file(tmp_path / "a.mnc", "w") as file:
        for name, size, step in zip(names, (None, 3, 5, 7), (2.5, -1.0, 2.0, 3.0), strict=True):
            file.createDimension(name, size)
            file.createVariable(name, "d", (name,))[:] = step * np.arange(size or 2)
            file.variables[name].step = step
        file.createVariable("image", "h", names)[:] = data
        file.variables["image"].valid_range = np.array([0.0, 100])
        file.createVariable("image-max", "d", names[:2])[:] = tops
        file.createVariable("image-min", "d", names[:2])[:] = 0 * tops
    volume = voxkit.open(tmp_path / "a.mnc")
    np.testing.assert_allclose(measured(volume), data * tops[..., None, None] / 100)
    assert (volume.spacing["t"], (volume.affine @ [1, 10, 100, 1]).tolist()) == (2.5, [-100, 3, 20, 1])


def with_rec(tmp_path, name):
    """Each slice is filled with its index in the file."""
    with (NIBABEL / name).open() as file:
        rows = nibabel.parrec.parse_PAR_header(file)[1]
    np.repeat(np.arange(len(rows), dtype="<u2"), rows[0]["recon resolution"].prod()).tofile(tmp_path / "a.REC")
    return shutil.copy(NIBABEL / name, tmp_path / "a.PAR"), rows


def test_par_rec_parts_are_chosen(tmp_path):
    path, rows = with_rec(tmp_path, "fieldmap.PAR")
    with pytest.raises(VoxkitError, match=r"\[0\] magnitude.*\[1\] phase"):
        voxkit.open(path)
    phase = voxkit.open(tmp_path / "a.REC", select="phase")
    assert phase[:, 0, 0].tolist() == rows["index in REC file"][rows["image_type_mr"] == 3].tolist()


def test_par_rec_gradients_point_where_the_header_says(tmp_path):
    path, rows = with_rec(tmp_path, "DTI.PAR")
    with pytest.warns(VoxkitWarning, match="trace"):
        voxkit.decompress(path, tmp_path / "b.nii")
    loaded = nibabel.load(tmp_path / "b.nii")
    own = rows[np.argsort(rows["index in REC file"])][loaded.dataobj.get_unscaled()[0, 0, 0]]
    assert np.loadtxt(tmp_path / "b.bval").tolist() == own["diffusion_b_factor"].tolist() == [1000] * 6 + [0]
    axes = loaded.affine[:3, :3] / loaded.header.get_zooms()[:3]
    right, anterior, superior = axes * [-np.sign(np.linalg.det(axes)), 1, 1] @ np.loadtxt(tmp_path / "b.bvec")
    np.testing.assert_allclose(np.column_stack([-anterior, superior, -right]), own["diffusion"], atol=2e-3)


def test_mrc_in_bzip2(tmp_path):
    voxkit.decompress(data := blobs((3, 5, 7)), tmp_path / "a.mrc")
    (tmp_path / "a.mrc.bz2").write_bytes(bz2.compress((tmp_path / "a.mrc").read_bytes()))
    assert_same(voxkit.open(tmp_path / "a.mrc.bz2"), data)


def test_nifti_spacing_comes_from_an_sform_that_stands_alone(tmp_path):
    nibabel.Nifti1Image(blobs((3, 4, 5)), AFFINE).to_filename(path := tmp_path / "a.nii")
    path.write_bytes(path.read_bytes()[:80] + np.ones(3, "<f4").tobytes() + path.read_bytes()[92:])
    assert voxkit.open(path).spacing == {"z": 2, "y": 0.5, "x": 0.5}
    voxkit.decompress(path, tmp_path / "b.nii")
    assert (tmp_path / "b.nii").read_bytes() == path.read_bytes()


def test_a_metaimage_s_offset_needs_no_matrix(tmp_path):
    header = "NDims = 2\nDimSize = 2 2\nOffset = 3 4\nElementSpacing = 2 5\nElementType = MET_UCHAR\n"
    (tmp_path / "a.mha").write_text(header + "ElementDataFile = LOCAL\nabcd")
    assert (voxkit.open(tmp_path / "a.mha").affine @ [1, 1, 0, 1]).tolist() == [-5, -9, 0, 1]


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd"])
@pytest.mark.parametrize("axes", ["yx", "cyx", "zyx", "tzyx", "czyx"])
@pytest.mark.parametrize("affine", [AFFINE, None], ids=["placed", "unplaced"])
def test_itk_reads_values_spacing_and_position(tmp_path, name, axes, affine):
    itk = pytest.importorskip("SimpleITK")
    data = blobs([{"t": 2, "c": 2, "z": 3, "y": 5, "x": 7}[axis] for axis in axes])
    voxkit.decompress(placed(data, axes, affine), tmp_path / name)
    picture = itk.ReadImage(tmp_path / name)
    values = itk.GetArrayFromImage(picture)
    assert_same(np.squeeze(np.moveaxis(values, -1, 0) if picture.GetNumberOfComponentsPerPixel() > 1 else values), data)
    assert picture.GetSpacing()[: 2 + ("z" in axes)] == pytest.approx((0.5, 0.5, 2)[: 2 + ("z" in axes)])
    if affine is not None:
        point = picture.TransformIndexToPhysicalPoint([4, 3, 0, 0, 0][: picture.GetDimension()])[:3]
        assert point == pytest.approx((affine @ [4, 3, 0, 1] * [-1, -1, 1, 1])[: len(point)])
    if name == "a.nrrd":
        assert voxkit.open(tmp_path / name).axes == axes


def test_mrc_gets_an_origin_or_says_that_it_cannot(tmp_path):
    upright = np.array([[0.5, 0, 0, 1], [0, 0.5, 0, 2], [0, 0, 2, 3], [0, 0, 0, 1]])
    voxkit.decompress(placed(blobs((3, 5, 7)), "zyx", upright), tmp_path / "a.mrc")
    with mrcfile.open(tmp_path / "a.mrc") as file:
        assert file.header.origin.tolist() == (1e7, 2e7, 3e7)
    with pytest.warns(VoxkitWarning, match="slope.*negative.*orientation") as caught:
        voxkit.decompress(placed(blobs((3, 5, 7)), "zyx", slope=2.0, extra={"inverted": True}), tmp_path / "b.mrc")
    assert len(caught) == 1
    assert voxkit.open(tmp_path / "b.mrc")._source.meta.extra["inverted"]


@pytest.mark.parametrize("axes", ["yx", "czyx"])
def test_a_position_without_an_orientation_is_kept_or_named(tmp_path, axes):
    itk = pytest.importorskip("SimpleITK")
    volume = placed(blobs((1, 4, 6, 8)[-len(axes) :]), axes, None, extra={"translation": {"y": 4.0, "x": -6.0}})
    voxkit.decompress(volume, tmp_path / "a.mrc")
    with mrcfile.open(tmp_path / "a.mrc") as file:
        assert file.header.origin.tolist() == (-3e7, 2e7, 0)
    voxkit.decompress(voxkit.open(tmp_path / "a.mrc", unit="mm", resample=0.25), tmp_path / "a.nrrd")
    voxkit.decompress(volume, tmp_path / "b.nrrd", reduce=2)
    for name, origin, step in (("a.nrrd", (-3, 2), 0.25), ("b.nrrd", (-2.75, 2.25), 1)):
        picture = itk.ReadImage(tmp_path / name)
        assert (*picture.GetOrigin()[:2], picture.GetSpacing()[0]) == pytest.approx((*origin, step))
        assert voxkit.open(tmp_path / name).affine is None
    with pytest.warns(VoxkitWarning, match="the position"):
        voxkit.decompress(volume, tmp_path / "a.nii")


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mrc"])
def test_marks_travel(tmp_path, name):
    data = blobs((3, 5, 7))
    voxkit.decompress(placed(data, "zyx", None, extra=MARKS), tmp_path / name)
    voxkit.decompress(tmp_path / name, again := tmp_path / f"again-{name}")
    assert voxkit.open(again)._source.meta.extra.items() >= MARKS.items()
    if name == "a.nii":
        assert again.read_bytes() == (tmp_path / name).read_bytes()
        assert_same(np.asarray(nibabel.load(again).dataobj).T, data)
    assert name != "a.mrc" or mrcfile.validate(again)


@pytest.mark.parametrize("name", ["a.nii", "a.nrrd", "a.mrc"])
def test_axes_of_size_one_survive(tmp_path, name):
    shapes = [(1, 1), (1, 4), (4, 1), (1, 1, 1), (3, 1, 1), (1, 3, 4), (1, 1, 1, 1, 1), (2, 1, 1, 1, 3)]
    for number, shape in enumerate(shapes):
        data = np.arange(np.prod(shape), dtype="i2").reshape(shape)
        for affine in [None] + [AFFINE] * (name != "a.mrc"):
            path = tmp_path / f"{number}-{affine is None}-{name}"
            voxkit.decompress(volume := placed(data, "tczyx"[-len(shape) :], affine), path)
            back = voxkit.open(path)
            assert back._source.shape == volume._source.shape
            assert_same(np.reshape(back, shape), data)


def test_a_pattern_is_refused_where_it_would_do_nothing(tmp_path):
    voxkit.decompress(data := blobs((3, 5, 7)), tmp_path / "a.nii")
    voxkit.compress(data, tmp_path / "a.ome.zarr", effort="fast")
    for source in (data, tmp_path / "a.nii", tmp_path / "a.ome.zarr", NIBABEL / "?.dcm"):
        with pytest.raises(UsageError, match=r"pattern|takes only"):
            voxkit.open(source, pattern="{z}.tif")


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_stream_that_is_locked_at_a_fork_is_read_in_the_child(tmp_path):
    voxkit.decompress(data := blobs((3, 5, 7)), tmp_path / "a.nii.gz")
    volume = voxkit.open(tmp_path / "a.nii.gz")
    child = multiprocessing.get_context("fork").Process(target=lambda: assert_same(volume, data), daemon=True)
    with volume._source._array._array._stream._lock, warnings.catch_warnings(action="ignore"):
        child.start()
    child.join(60)
    assert child.exitcode == 0
