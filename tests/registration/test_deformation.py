import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import voxkit
from voxkit.registration.deformation import _unfolded
from voxkit.registration.point_maps import FieldMap, grid_points

SIZE = 96, 112
GRID = np.indices(SIZE, float) - (np.array(SIZE)[:, None, None] - 1) / 2
INNER = np.s_[..., 16:-16, 16:-16]


def places(kind, count):
    """For each slice, the (y, x) about the scene's middle that its pixels show."""
    random, (y, x) = np.random.default_rng(3), GRID
    for _ in range(count):
        scale, a, b, c, tilt_y, tilt_x = random.normal(0, 0.025, 6)
        moved = GRID * (1 + scale) + np.array([c * x, -c * y]) + random.uniform(-3, 3, (2, 1, 1))
        moved += (kind != "similarity") * np.array([a * y + b * x, b * y - a * x])
        moved /= 1 + (kind == "projective") * (tilt_y * y + tilt_x * x) / 40
        bend = ndimage.gaussian_filter(random.normal(size=GRID.shape), (0, 14, 14), mode="wrap")
        yield moved + (kind == "elastic") * (bend - bend.mean((1, 2), keepdims=True)) / bend.std()


def cut(images, truth):
    """The picture, and as two more channels where each pixel truly belongs."""
    slices = [[ndimage.map_coordinates(im, at + 127.5), *at] for im, at in zip(images, truth, strict=True)]
    return np.array(slices, np.float32).swapaxes(0, 1)


def steps(volume):
    return np.sqrt(np.nanmean(np.square(np.diff(volume[1:], axis=1)).sum(0)[INNER]))


@pytest.fixture(scope="module")
def elastic(scene, tmp_path_factory):
    stack, path = cut([scene] * 4, list(places("elastic", 4))), tmp_path_factory.mktemp("elastic") / "bent.csv"
    return stack, voxkit.align(stack, model="elastic", channel=0, shifts=path, fill=np.nan), path


@pytest.mark.parametrize("model", ["similarity", "affine", "projective"])
def test_each_model_undoes_its_own_kind(scene, model, tmp_path):
    stack = cut([scene] * 3, list(places(model, 3)))
    found = voxkit.align(stack, model=model, channel=0, shifts=tmp_path / "s.csv")
    assert steps(found.volume[:]) < 0.15
    assert not found.flagged.any()
    assert np.array_equal(voxkit.align(stack, apply=tmp_path / "s.csv").volume, found.volume)
    y, x, depth = found.matrices[2] @ (30, 40, 1)
    assert ndimage.map_coordinates(found.volume[1, 2], [[y / depth], [x / depth]], order=1) == pytest.approx(
        stack[1, 2, 30, 40], abs=0.02
    )


def test_a_photograph_from_much_nearer_is_placed(scene):
    found = voxkit.align(
        cut([scene] * 3, [GRID, 0.73 * GRID + 2, GRID - 3]), model="similarity", channel=0, fill=np.nan
    )
    assert steps(found.volume[:]) < 0.15
    assert not found.flagged.any()


def test_bends_are_undone_and_a_lost_piece_drags_nothing(elastic):
    stack, found, _ = elastic
    assert steps(found.volume[:]) < 0.25
    torn = stack.copy()
    torn[0, 2] *= np.linspace(0.6, 1.3, SIZE[1])
    torn[0, 2, 35:60, 40:65], torn[1:, 2, 35:60, 40:65] = 0, np.nan
    assert steps(voxkit.align(torn, model="elastic", channel=0).volume[:]) < 0.4


def test_a_reference_is_not_bent(elastic):
    stack = elastic[0][:, :2]
    moved = voxkit.align(stack, model="elastic", channel=0, reference=1).volume[:]
    assert np.array_equal(moved[:, 1], stack[:, 1])
    assert steps(moved) < 0.5


def test_a_tapering_specimen_stays_a_cone():
    radius, random = np.hypot(*np.indices((64, 64)) - 31.5), np.random.default_rng(0)
    cone = np.array([ndimage.gaussian_filter(1.0 * (radius < r), 1) for r in np.linspace(26, 12, 8)])
    cone *= 1 + 0.3 * ndimage.gaussian_filter(random.normal(size=cone.shape), 1)
    radii = np.sqrt((voxkit.align(cone, model="elastic").volume[:] > 0.5).sum((1, 2)) / np.pi)
    assert radii[0] - radii[-1] > 10


def test_a_guide_of_other_contrast_and_size_gives_the_true_place(elastic, scene):
    true = ndimage.map_coordinates(scene, np.indices((192, 224)) / 2 - 0.25 + GRID[:, :1, :1] + 127.5)
    moved = voxkit.align(elastic[0], model="elastic", channel=0, guide=np.stack([300 - true] * 4)).volume[:]
    assert np.sqrt(np.square(moved[1:] - GRID[:, None]).sum(0)[INNER].mean()) < 0.4


def test_points_go_where_pixels_do_and_come_back(elastic):
    stack, _, path = elastic
    padded, points = voxkit.align(stack, apply=path, frame="pad"), np.array([[20, 30], [70, 90], [48, 56]])
    there = padded.to_aligned(points, 2)
    assert ndimage.map_coordinates(padded.volume[2, 2], there.T, order=1) == pytest.approx(
        stack[2, 2, *points.T], abs=0.03
    )
    assert padded.to_original(there, 2) == pytest.approx(points, abs=1e-5)
    with pytest.raises(voxkit.UsageError, match="no slice 4"):
        padded.to_aligned(points, 4)


def test_saved_fields_apply_to_the_same_to_labels_and_to_larger_slices(elastic):
    stack, found, path = elastic
    assert np.array_equal(voxkit.align(stack, apply=path, fill=np.nan).volume, found.volume, equal_nan=True)
    assert not np.isnan(voxkit.align(stack, apply=path, fill=np.nan, frame="crop").volume[:]).any()
    labels = voxkit.align(np.where(stack[1] > 0, 7, 200).astype(np.uint8), apply=path, labels=True).volume[:]
    assert set(labels.ravel()) == {0, 7, 200}
    assert ((labels == 7) != (found.volume[1] > 0))[INNER].mean() < 0.01
    large = ndimage.zoom(stack[1], (1, 3, 3), order=1, grid_mode=True, mode="nearest")
    assert abs(voxkit.align(large, apply=path, rescale=3).volume[:, 1::3, 1::3] - found.volume[1])[INNER].max() < 0.03
    with pytest.raises(voxkit.VoxkitError, match="rescale=3"):
        voxkit.align(large, apply=path)


@pytest.mark.parametrize("damage", ["missing", "cut", "folded"])
def test_fields_that_cannot_be_used_are_refused(elastic, tmp_path, damage):
    stack, _, path = elastic
    (tmp_path / "copy.csv").write_bytes(path.read_bytes())
    if damage == "cut":
        (tmp_path / "bent.fields.npz").write_bytes(path.with_name("bent.fields.npz").read_bytes()[:999])
    if damage == "folded":
        np.savez(tmp_path / "bent.fields.npz", fields=np.tile(99.0 * np.eye(3), (4, 2, 1, 1)), frame=SIZE)
    with pytest.raises(voxkit.VoxkitError, match=r"bent\.fields\.npz (is missing|does not hold|would fold)"):
        voxkit.align(stack, apply=tmp_path / "copy.csv")


@given(st.integers(0, 999), st.floats(0.1, 50))
def test_no_field_folds(seed, size):
    field = FieldMap(_unfolded(np.random.default_rng(seed).normal(0, size, (2, 5, 6)), (20, 25)), (20, 25))
    moved = field(grid_points((30, 30), (20, 25))) @ (1, 1j)
    assert ((np.diff(moved, axis=0)[:, 1:].conj() * np.diff(moved, axis=1)[1:]).imag > 0).all()


def test_sections_that_lie_face_down_are_mirrored(views, truth):
    stack = views(truth[:4], [0, 30, -20, 5], (64, 64))
    stack[2] = stack[2, ::-1].copy()
    with pytest.warns(voxkit.VoxkitWarning, match="2.* may lie face down"):
        assert voxkit.align(stack, model="rigid").flagged[2]
    found = voxkit.align(stack, model="rigid", allow_flips=True)
    assert (np.linalg.det(found.matrices) < 0).tolist() == [False, False, True, False]
    assert not found.flagged.any()
    assert abs(np.diff(found.volume[:, 20:-20, 20:-20], axis=0)).mean() < 1


def test_a_cluster_gives_the_same_result(elastic):
    distributed = pytest.importorskip("distributed")
    stack = elastic[0][0, :2]
    with distributed.Client(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None, set_as_default=False
    ) as client:
        there = voxkit.align(stack, model="elastic", normalize=True, scheduler=client)
    assert np.array_equal(there.volume, voxkit.align(stack, model="elastic", normalize=True).volume)
