import numpy as np
import pytest
import tifffile
from scipy import ndimage

import voxkit
from voxkit.filters import _repair, fill_defects, find_defects


@pytest.fixture
def stack():
    """Blobs with photon noise, from 20 to about 500."""
    random = np.random.default_rng(0)
    light = ndimage.gaussian_filter(random.normal(size=(6, 90, 101)), 3).clip(0)
    return random.poisson(20 + 500 * light / light.max()).astype(np.uint16)


def plant(stack, share=0.002):
    lot = np.random.default_rng(1).random(stack.shape)
    return np.select([lot < share, lot > 1 - share], [stack.max(), np.uint16(0)], stack), (lot < share) | (
        lot > 1 - share
    )


@pytest.mark.parametrize("dimensions", [2, 3])
def test_planted_defects_are_found_and_filled(stack, dimensions):
    spoilt, planted = plant(stack)
    found = find_defects(spoilt, dimensions=dimensions)
    assert found[planted].mean() >= 0.99
    assert found[~planted].mean() < 0.001
    filled = fill_defects(spoilt, found, dimensions=dimensions)
    assert filled.dtype == stack.dtype
    assert np.array_equal(filled[~found], spoilt[~found])
    assert np.median(abs(filled[planted] - stack[planted].astype(float))) < 8


@pytest.mark.parametrize("name", ["confocal_blastocyst_2ch", "misaligned_pc12"])
def test_real_confocal_data(corpus, name):
    stack = corpus.load(next(e for e in corpus.entries() if e["name"] == name))[0, 0]
    spoilt, planted = plant(stack[len(stack) // 3 :][:8], 0.001)
    found = find_defects(spoilt)
    assert found[planted].mean() >= 0.99
    assert found[~planted].mean() < 0.001


@pytest.mark.parametrize("value", [0, 4095])
@pytest.mark.parametrize("where", [np.s_[40], np.s_[:, 0], np.s_[0, 0], np.s_[9:11, 9:11], np.s_[9:12, 9:12]])
def test_lines_and_clusters_that_run_through_every_slice(value, where):
    image = np.random.default_rng(0).normal(100, 3, (3, 120, 120))
    image[:, *np.index_exp[where]] = value
    assert find_defects(image, dimensions=3)[image == value].all()


def test_edges_corners_and_sparse_photons_are_left_alone():
    y, x = np.indices((80, 80))
    for image in ((y // 10 + x // 10) % 2 * 200, np.hypot(y - 40, x - 40) < 25, np.zeros((5, 5)), np.ones((1, 1))):
        assert not find_defects(image).any()
    random = np.random.default_rng(0)
    for image in (30 * random.poisson(0.1, (200, 200)), random.normal(200, 100, (200, 200)).clip(0)):
        assert find_defects(image).mean() < 0.001


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_fill_is_a_gaussian_mean_of_good_pixels_alone(stack, dimensions):
    bad = np.random.default_rng(0).random(stack.shape) < 0.2
    kernel = np.exp(-np.square(np.mgrid[2 - dimensions : dimensions - 1, -2:3, -2:3]).sum(0))
    total, weight = (ndimage.convolve(part, kernel, mode="constant") for part in (stack * 1.0 * ~bad, 1.0 * ~bad))
    filled = fill_defects(np.where(bad, 1e9, stack), bad, dimensions=dimensions)
    assert np.allclose(filled, np.where(bad, total / weight, stack))


def test_a_wide_hole_is_filled_from_its_rim():
    image = np.full((40, 40), 7.0, np.float32)
    image[5:35, 5:35], image[0, 0] = np.nan, np.inf
    assert np.allclose(fill_defects(image, find_defects(image)), 7)


def test_strips_meet_without_a_seam(stack, monkeypatch):
    monkeypatch.setattr(_repair, "STRIP_PIXELS", 2000)
    stack[0, np.arange(90), np.arange(90) * 7 % 101] = 4095
    assert find_defects(stack[0])[stack[0] == 4095].all()


@pytest.mark.parametrize(("dest", "dimensions", "memory"), [("a.tif", 2, "1GB"), ("a.ome.zarr", 3, "200kB")])
def test_the_command_does_what_the_filters_do_and_counts(run, tmp_path, stack, dest, dimensions, memory):
    spoilt = plant(stack)[0]
    spoilt[2, 5:9, 5:9] = 9999
    tifffile.imwrite(tmp_path / "in.tif", spoilt, metadata={"axes": "ZYX"})
    options = "--dimensions", dimensions, "--missing", 9999, "--memory", memory
    status, out, _ = run("clean", tmp_path / "in.tif", tmp_path / dest, *options)
    found = find_defects(spoilt, dimensions=dimensions, missing=9999)
    assert status == 0
    assert f"repaired {found.sum()} of {stack.size} voxels" in out
    assert f"{(found & (spoilt == 0)).sum()} dead, 16 missing" in out
    with voxkit.open(tmp_path / dest) as volume:
        assert np.array_equal(volume[:][~found], spoilt[~found])
        filled = fill_defects(spoilt, found, dimensions=dimensions).astype(float)
        # In 3D the command also passes over the mere suspects of the slices beside, which matters less than shot noise.
        assert (abs(volume[:] - filled) <= np.sqrt(filled) * (dimensions == 3)).all()


def test_a_missing_slice_needs_three_dimensions(tmp_path):
    stack = np.stack([np.full((9, 9), value, np.float32) for value in (2, np.nan, 4)])
    with pytest.warns(voxkit.VoxkitWarning, match="81 missing voxels stay"):
        assert voxkit.clean(stack, tmp_path / "a.tif").repaired == 0
    assert voxkit.clean(stack, tmp_path / "b.tif", dimensions=3).missing == 81
    assert np.allclose(tifffile.imread(tmp_path / "b.tif")[1], 3)


def test_an_infinite_threshold_finds_only_what_is_missing(stack):
    spoilt = plant(stack)[0].astype(float)
    spoilt[0, 0, 0] = np.nan
    assert np.array_equal(find_defects(spoilt, threshold=np.inf), np.isnan(spoilt))


@pytest.mark.parametrize("options", [{"threshold": 0}, {"threshold": np.nan}, {"dimensions": 4}, {"missing": -1}])
def test_bad_options_are_refused(tmp_path, stack, options):
    with pytest.raises(voxkit.UsageError, match=next(iter(options))):
        voxkit.clean(stack, tmp_path / "a.tif", **options)
    assert not any(tmp_path.iterdir())
