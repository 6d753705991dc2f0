"""The option `resample`, against closed forms and SimpleITK."""

import pickle

import nibabel
import numpy as np
import pytest
from dicom_samples import image, save
from hypothesis import given
from hypothesis import strategies as st
from samples import assert_same, blobs

import voxkit
from voxkit.core.downsampled import DownsampledSource
from voxkit.core.errors import UsageError, VoxkitWarning
from voxkit.core.metadata import Metadata
from voxkit.core.source import ArraySource
from voxkit.core.volume import Volume

SLOPES = np.array([3.0, -2.0, 5.0])


def volume_of(data, **fields):
    return Volume(ArraySource("a", data, "tczyx"[-data.ndim :], Metadata(**fields)))


def points(affine, shape):
    return np.moveaxis(np.indices(shape)[::-1], 0, -1) @ affine[:3, :3].T + affine[:3, 3]


@given(st.integers(0, 999), st.sampled_from([True, 0.7, (2.5, 1.5, 0.4), {"z": 0.9}]), st.sampled_from([0, 0.2]))
def test_a_linear_field_stays_where_it_was(seed, resample, skew):
    random = np.random.default_rng(seed)
    affine = np.eye(4)
    affine[:3] = np.linalg.qr(random.normal(size=(3, 3)))[0] @ [[0.8, skew, 0.2, 5], [0, 1.1, -0.5, 6], [0, 0, 2, 7]]
    along = np.cumsum([0, *random.uniform(0.5, 1.5, 5)])
    positions = affine[:3, 3] + along[:, None] * affine[:3, 2]
    data = (points(affine, (1, 16, 14)) - affine[:3, 3] + positions[:, None, None]) @ SLOPES
    volume = voxkit.open(volume_of(data, affine=affine.tolist(), positions=positions.tolist()), resample=resample)
    axes = volume.affine[:3, :3]
    np.testing.assert_allclose(axes.T @ axes, np.diag([volume.spacing[axis] ** 2 for axis in "xyz"]), 2e-6, 1e-9)
    assert volume.positions is None
    where, voxels = points(volume.affine, volume.shape), np.asarray(volume)
    x, y, z = np.moveaxis((where - affine[:3, 3]) @ np.linalg.inv(affine[:3, :3]).T, -1, 0)
    inside = (x > 1) & (x < 12) & (y > 1) & (y < 14)
    assert inside.mean() > 0.3 and along[-1] - z.max() < volume.spacing["z"] / 2
    np.testing.assert_allclose(voxels[inside], (where @ SLOPES)[inside], atol=0.05)
    assert_same(volume[1:, 3:9, 2:], voxels[1:, 3:9, 2:])


def test_a_given_spacing_agrees_with_simpleitk():
    itk = pytest.importorskip("SimpleITK")
    data = blobs((7, 20, 22), "f4")
    ours = voxkit.open(data, spacing=(2, 0.5, 0.6), unit="mm", resample="700um")
    picture = itk.GetImageFromArray(data)
    picture.SetSpacing((0.6, 0.5, 2))
    theirs = itk.Resample(picture, ours.shape[::-1], itk.Transform(), itk.sitkLinear, (0, 0, 0), (0.7, 0.7, 0.7))
    assert (ours.shape, ours.spacing, ours.affine) == ((18, 14, 19), dict.fromkeys("zyx", 0.7), None)
    np.testing.assert_allclose(ours, itk.GetArrayFromImage(theirs), 1e-4, 1e-3)


def test_a_tilted_ct_becomes_a_nifti_with_a_quaternion(tmp_path, run):
    data = blobs((3, 12, 10), "i2")
    folder = save(tmp_path / "in", [image(data[z], (0, z, 2 * z)) for z in range(3)])
    assert run("decompress", folder, tmp_path / "a.nii", "--resample", "even")[::2] == (0, "")
    loaded = nibabel.load(tmp_path / "a.nii")
    np.testing.assert_allclose(loaded.get_qform(coded=True)[0], np.diag([-0.25, -0.5, 2, 1]), atol=1e-6)
    expected = np.full((3, 16, 10), data[1].min())
    for z in range(3):
        expected[z, 2 * z : 2 * z + 12] = data[z]
    assert_same(np.asarray(loaded.dataobj).T, expected)
    source = voxkit.open(folder, resample=True)._source
    assert_same(Volume(pickle.loads(pickle.dumps(source.reopen))()), expected)
    with pytest.warns(VoxkitWarning, match=r"tilt.*resample"):
        voxkit.compress(folder, tmp_path / "s.ome.zarr", effort="fast")
    assert_same(voxkit.open(tmp_path / "s.ome.zarr", resample=True), expected)


def test_padding_is_blended_into_nothing(tmp_path):
    data = np.where(blobs((6, 130, 130)) % 3 == 0, -2000, 100).astype("i2")
    volume = volume_of(data, extra={"padding": [-2000, -2000]})
    voxkit.compress(volume, tmp_path / "s.ome.zarr", effort="fast")
    voxkit.decompress(tmp_path / "s.ome.zarr", tmp_path / "a.npy", reduce=2)
    coarse = np.asarray(Volume(DownsampledSource(volume._source, (1, 1, 2, 2, 2), False)))
    assert_same(coarse, data.reshape(3, 2, 65, 2, 65, 2).max(axis=(1, 3, 5)))
    assert_same(np.load(tmp_path / "a.npy"), coarse)
    assert np.unique(voxkit.open(volume, resample=0.7)).tolist() == [-2000, 100]


def test_slices_with_their_own_scaling_give_measured_values(tmp_path):
    volume = volume_of(np.ones((2, 3, 3), "u1"), slice_scaling=[[2.0, 0.0], [1.0, 5.0]])
    assert np.asarray(voxkit.open(volume, resample={"z": 0.5}))[:, 1, 1].tolist() == [2, 4, 6]
    with pytest.warns(VoxkitWarning, match="measured values, as float32"):
        voxkit.decompress(volume, tmp_path / "a.nii")
    assert nibabel.load(tmp_path / "a.nii").get_fdata()[0, 0].tolist() == [2, 6]


@pytest.mark.parametrize("dtype", ["bool", "uint8", "uint64", "float16", "complex64"])
@pytest.mark.parametrize("shape", [(1, 1), (4, 1), (1, 1, 5), (2, 3, 2, 1, 3)])
def test_a_constant_stays_in_every_type_and_shape(dtype, shape):
    volume = voxkit.open(np.ones(shape, dtype), resample=0.5)
    assert_same(volume, np.ones([*shape[:-3], *(2 * size - 1 for size in shape[-3:])], dtype))


def test_an_even_grid_is_left_alone_and_bad_steps_are_refused():
    data = blobs((3, 5, 6))
    assert voxkit.open(data, spacing=(2, 1, 1), resample=True)._source.in_memory
    for wrong in (0, -1, "fine", (1, 1, 1, 1), {"t": 2}, float("nan"), "1s", "1mm", 1e-4, 1e-300, ()):
        with pytest.raises(UsageError, match=r"resample|unit"):
            voxkit.open(data, resample=wrong)


@pytest.mark.parametrize("codec", ["auto", "zstd"])
def test_pyramids_leave_padding_out(tmp_path, codec):
    data = np.where(blobs((6, 130, 130)) % 3 == 0, -2000, 100).astype("i2")
    voxkit.compress(volume_of(data, extra={"padding": [-2000, -2000]}), tmp_path / "s.zarr", codec=codec, pyramid=True)
    with voxkit.open(tmp_path / "s.zarr", select="1" if codec == "zstd" else None) as volume:
        coarse = volume if codec == "zstd" else Volume(volume._source.coarser())
        assert_same(coarse, data.reshape(3, 2, 65, 2, 65, 2).max(axis=(1, 3, 5)))


def test_the_flag_needs_no_value(tmp_path, run):
    voxkit.decompress(blobs((3, 5, 6)), path := tmp_path / "a.nrrd")
    for words in ([path, "--resample"], ["--resample", path], [path, "--resample", "--select", "0"]):
        assert "z=3 y=5" in run("info", *words).out
    assert "z=5 y=5" in run("info", "--resample", "z=0.5", path).out
