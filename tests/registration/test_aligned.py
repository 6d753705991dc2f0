import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import voxkit
from voxkit.core.metadata import Metadata
from voxkit.core.source import ArraySource
from voxkit.core.volume import Volume


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    """The volume that rows of (dy, dx, angle) make of a stack."""
    path = tmp_path_factory.mktemp("moves") / "moves.csv"

    def make(stack, transforms, **options):
        np.savetxt(path, transforms, delimiter=",", header="dy,dx,angle", comments="")
        return voxkit.align(stack, apply=path, **options).volume

    return make


@pytest.mark.parametrize("transform", [(2.3, -4.6, 0), (1.5, 3.25, 33)])
def test_moves_mean_what_they_do_in_scipy(moved, scene, transform):
    expected = ndimage.shift(ndimage.rotate(scene, transform[2], reshape=False), transform[:2])
    assert abs(moved(scene, [transform])[:] - expected)[60:-60, 60:-60].mean() < 0.7


def test_cubics_reproduce_a_parabola(moved):
    y, x = np.indices((20, 30), float)
    assert np.allclose(moved(y * y + 3 * x, [(0.3, -1.6, 0)])[4:-4, 4:-4], ((y - 0.3) ** 2 + 3 * (x + 1.6))[4:-4, 4:-4])


@pytest.mark.parametrize("dtype", ["?", "u1", "i2", "u4", "i8", "u8", "f2", "f4", "f8"])
@pytest.mark.parametrize("angle", [0, 20])
def test_dtype_and_range_are_kept(moved, dtype, angle):
    kind = np.dtype(dtype).kind
    low, high = (np.iinfo(dtype).min, np.iinfo(dtype).max) if kind in "iu" else (0, 1)
    image = np.full((24, 24), low, dtype)
    image[:, 12:] = high
    out = moved(image, [(0, 0.4, angle)])[:]
    assert out.dtype == image.dtype
    assert out.min() == low
    assert high - 4096 * (high > 2**53) <= out.max().item() <= high
    assert (np.diff(out[12, 4:-4].astype(float)) >= -1e-9 * high).all()  # an overshoot that wrapped round would fall


@given(st.integers(-15, 15), st.integers(-15, 15), st.floats(-0.45, 0.45))
def test_whole_pixels_copy_and_never_wrap(moved, dy, dx, fraction):
    image = np.arange(1, 121, dtype=np.uint64).reshape(10, 12) + 2**60
    expected = np.roll(np.pad(image, 15), (dy, dx), (0, 1))[15:-15, 15:-15]
    assert np.array_equal(moved(image, [(dy + fraction, dx, 0)], whole_pixels=True, fill=0), expected)
    covered = moved(np.ones((10, 12), np.float32), [(dy + fraction, dx - fraction, 0)], fill=0)[:] > 0
    assert np.array_equal(covered, expected > 0)


def test_whole_pixels_turn_without_new_values(moved):
    labels = np.random.default_rng(0).choice([3, 90, 200], (15, 15))
    assert np.array_equal(moved(labels, [(0, 0, 90)], whole_pixels=True), np.rot90(labels))
    assert set(moved(labels, [(1, 2, 31)], whole_pixels=True)[:].ravel()) == {3, 90, 200}


def test_nan_moves_without_spreading(moved, scene):
    image = scene.copy()
    image[50, 60] = np.nan
    assert np.argwhere(np.isnan(moved(image, [(2.2, -0.7, 0)])[:])).tolist() == [[52, 59]]


@given(
    st.lists(st.tuples(st.floats(-4, 4), st.floats(-4, 4), st.just(0) | st.floats(-180, 180)), min_size=2, max_size=3)
)
def test_crop_has_no_fill_and_pad_loses_nothing(moved, transforms):
    stack = np.ones((len(transforms), 31, 40), np.float32)
    assert moved(stack, transforms, frame="crop", fill=0)[:].min() == 1
    assert moved(stack, transforms, frame="pad", fill=0)[:].sum((1, 2)) == pytest.approx(31 * 40, rel=0.03)


def test_crop_and_pad_are_tight_and_keep_their_place_in_space(moved, scene):
    meta = Metadata(affine=np.diag([2.0, 3, 4, 1]).tolist())
    stack, transforms = Volume(ArraySource("s", np.stack([scene, scene]), "zyx", meta)), [(0, 0, 0), (5, -3, 0)]
    cropped, padded = (moved(stack, transforms, frame=frame) for frame in ("crop", "pad"))
    assert np.array_equal(cropped[0], scene[5:, :-3])
    assert cropped.affine[:3, 3].tolist() == [0, 15, 0]
    assert padded.shape == (2, 261, 259)
    assert np.array_equal(padded[1, 5:, :-3], scene)
    assert padded.affine[:3, 3].tolist() == [-6, 0, 0]
    with pytest.raises(voxkit.VoxkitError, match="no area in common"):
        moved(stack, [(0, 0, 0), (300, 0, 0)], frame="crop")
    with pytest.raises(voxkit.VoxkitError, match="far larger"):
        moved(stack, [(0, 0, 0), (9e5, 9e5, 0)], frame="pad")
