import pickle

import numpy as np
import pytest
from scipy import ndimage

import voxkit
from voxkit.core.source import ArraySource
from voxkit.registration import stack as stack_module
from voxkit.registration.links import Link, MatchOptions, match_run
from voxkit.registration.pairwise import Match
from voxkit.registration.solver import solve_chain
from voxkit.registration.stack import StackLayout
from voxkit.registration.transform import Transform


def error(found, truth):
    return np.hypot(*(found - truth).T).max()


def noisy(stack, share):
    return stack + np.random.default_rng(2).normal(0, share * stack.std(), stack.shape)


def test_known_shifts_come_back(views, truth):
    found = voxkit.align(views(truth))
    assert error(found.shifts, truth) < 0.02
    assert found.confidence.min() > 0.9
    assert not found.flagged.any()
    assert not found.angles.any()


def test_known_turns_come_back_at_any_angle(views, truth):
    angles = np.array([0, 0.3, -37, 95, 179.5])
    found = voxkit.align(views(truth[:5], angles, (120, 120)), model="rigid")
    assert error(found.shifts, truth[:5]) < 0.02
    assert abs(found.angles - angles).max() < 0.05
    inner = found.volume[:, 30:90, 30:90]
    assert abs(inner - inner[0]).mean() < 0.7


def uneven_light(stack):
    y, x = np.mgrid[-1:1:97j, -1:1:115j]
    slopes = np.random.default_rng(3).uniform(-0.3, 0.3, (3, len(stack), 1, 1))
    return stack * (1 + slopes[0] * y + slopes[1] * x) * (1 - 0.3 * (x * x + y * y)) * (1 + slopes[2])


def with_dust(stack):
    return np.where(ndimage.binary_dilation(np.random.default_rng(4).random(stack.shape[1:]) < 0.003), 900, stack)


def with_grid_and_ruler(stack):
    stack[:, ::24] = stack[:, :, ::24] = 0
    stack[:, -15:], stack[:, -15:-8, ::5] = 400, 0
    return stack


def with_holes(stack):
    stack[np.random.default_rng(5).random(stack.shape) < 0.002] = np.nan
    stack[2, :20] = np.inf
    return stack


@pytest.mark.parametrize(
    ("spoil", "tolerance"),
    [
        (lambda stack: noisy(stack, 1), 0.4),
        (lambda stack: noisy(ndimage.gaussian_filter(stack, (0, 4, 4)), 0.1), 0.4),
        (uneven_light, 0.1),
        (with_dust, 0.05),
        (with_grid_and_ruler, 0.1),
        (with_holes, 0.05),
        (lambda stack: stack + np.random.default_rng(6).normal(0, 15, stack.shape[1:]), 0.3),
        (lambda stack: stack * np.float32(1e-25), 0.02),
        (lambda stack: (stack.clip(0, 255) - 128) * np.float32(2.6e36), 0.02),
        (lambda stack: stack.astype(float) * 1e305, 0.02),
        (lambda stack: (stack * 100).astype(np.int64) + 10**12, 0.02),
        (lambda stack: stack > 128, 0.2),
    ],
    ids=["noise", "blur", "light", "dust", "grid", "holes", "sensor", "tiny", "huge", "vast", "offset", "bool"],
)
def test_spoilt_slices_align(views, truth, spoil, tolerance):
    assert error(voxkit.align(spoil(views(truth))).shifts, truth) < tolerance


@pytest.mark.parametrize("ground", [0, 255])
def test_a_specimen_on_a_plain_ground(views, scene, truth, ground):
    specimen = np.where(np.hypot(*(np.indices(scene.shape) - 128)) < 25, scene, ground)
    found = voxkit.align(views(truth, image=specimen).clip(0, 255).round().astype(np.uint8))
    assert error(found.shifts, truth) < 0.05
    assert (found.volume[:, 0] == ground).all()


@pytest.mark.parametrize("scale", [0, 0.05, 0.25])
def test_a_specimen_that_hardly_moves_is_not_taken_for_dust(views, truth, scale):
    assert error(voxkit.align(noisy(views(scale * truth), 0.03)).shifts, scale * truth) < 0.04


@pytest.mark.parametrize("shift", [(39, 46), (-39, 46), (0, -46)])
def test_two_slices_forty_percent_apart(views, shift):
    assert error(voxkit.align(noisy(views([(0, 0), shift]), 0.1)).shifts[1], shift) < 0.1


def test_a_tapering_specimen_stays_centred(views, truth):
    radius = np.hypot(*(np.indices((256, 256)) - 128))
    cones = [ndimage.gaussian_filter(1.0 * (radius < 36 - 3 * z), 1) for z in range(8)]
    stack = np.concatenate([views([shift], image=cone) for shift, cone in zip(truth, cones, strict=True)])
    assert error(voxkit.align(stack).shifts, truth) < 0.2


def test_one_slice_stays(scene):
    found = voxkit.align(scene)
    assert found.shifts.tolist() == [[0, 0]]
    assert not found.flagged.any()
    assert np.array_equal(found.volume, scene)


@pytest.mark.parametrize("shape", [(3, 1, 1), (3, 2, 40), (3, 40, 1), (4, 7, 9)])
@pytest.mark.parametrize("model", ["translation", "rigid"])
def test_slices_too_small_to_match_are_flagged(shape, model):
    found = voxkit.align(np.random.default_rng(0).random(shape, np.float32), model=model)
    assert found.flagged.all()
    assert not found.shifts.any()


@pytest.mark.parametrize("number", [0, 4, 7])
@pytest.mark.parametrize("kind", ["blank", "noise", "foreign"])
def test_a_bad_slice_is_flagged_and_bridged_and_moves_no_other(views, truth, scene, number, kind):
    stack, others = views(truth), np.arange(8) != number
    stack[number] = {"blank": 7, "noise": noisy(stack, 99)[0], "foreign": scene[:115, :97].T}[kind]
    found = voxkit.align(stack)
    assert found.flagged.tolist() == (~others).tolist()
    assert error(found.shifts[others], truth[others] - truth[others][0]) < 0.03
    beside = found.shifts[[n for n in (number - 1, number + 1) if 0 <= n < 8]]
    assert found.shifts[number] == pytest.approx(beside.mean(0), abs=1e-3)


def test_a_torn_slice_is_flagged_and_moves_no_other(views, truth):
    stack = views(truth)
    stack[4, :, 57:] = np.roll(stack[4, :, 57:], 11, 0)
    found = voxkit.align(stack)
    assert np.flatnonzero(found.flagged).tolist() == [4]
    assert error(np.delete(found.shifts, 4, 0), np.delete(truth, 4, 0)) < 0.03


def test_a_long_run_of_blank_slices_is_bridged(views, truth):
    stack = views(truth)
    stack[2:7] = 0
    assert error(voxkit.align(stack).shifts[7], truth[7]) < 0.03


@pytest.mark.parametrize("wrong", range(7))
def test_one_confident_wrong_match_moves_nothing(truth, wrong):
    places = truth @ (1, 1j)
    links = [
        Link(i, j, Match(Transform(places[j] - places[i] + 30 * (i == wrong == j - 1)), 50, 50, 0.99, np.eye(3)))
        for j in range(8)
        for i in range(max(j - 3, 0), j)
    ]
    assert abs(solve_chain(links, 8, False, 40).transforms.shift - places).max() < 0.01


@pytest.mark.parametrize("model", ["translation", "rigid"])
@pytest.mark.parametrize("width", [0, 2, 5])
def test_unrelated_slices_score_low(model, width):
    stack = ndimage.gaussian_filter(np.random.default_rng(7).normal(size=(3, 96, 96)), (0, width, width))
    found = voxkit.align(stack, model=model)
    assert found.confidence.max() < 0.3
    assert found.flagged.all()


def test_the_seam_between_two_specimens_is_flagged(views, scene, truth):
    stack = np.concatenate([views(truth[:4]), views(truth[4:], image=scene.T)])
    assert np.flatnonzero(voxkit.align(stack).flagged).tolist() == [4]


def test_a_reference_stays_and_the_rest_come_to_it(views, truth):
    assert error(voxkit.align(views(truth), reference=5).shifts, truth - truth[5]) < 0.02


def test_max_shift_rules_out_a_stronger_match_further_off(views):
    fixed, near, far = views([(0, 0), (3, -2), (25, 20)])
    pair = np.stack([fixed, 0.6 * near + far])
    assert error(voxkit.align(pair).shifts[1], (25, 20)) < 0.5
    assert error(voxkit.align(pair, max_shift=8).shifts[1], (3, -2)) < 0.5


def test_a_mask_picks_what_is_followed(views):
    fixed, left, right = views([(0, 0), (3, -2), (-5, 4)])
    is_left = np.broadcast_to(np.arange(115) < 40, fixed.shape)
    pair = np.stack([fixed, np.where(is_left, left, right)])
    assert error(voxkit.align(pair).shifts[1], (-5, 4)) < 0.2
    assert error(voxkit.align(pair, mask=is_left).shifts[1], (3, -2)) < 0.2


def test_keep_trend_leaves_a_slant(views):
    jitter = np.outer((-1) ** np.arange(16), (2, 1))
    slant = np.outer(np.arange(16), (1.5, -1))
    found = voxkit.align(views(slant + jitter, size=(64, 64)), keep_trend=8)
    assert error(found.shifts[3:-3], jitter[3:-3]) < 0.15


def test_one_channel_decides_and_all_move(views, truth):
    stack = np.stack([views(-truth[:3]), views(truth[:3]), views(truth[:3]) / 2])
    found = voxkit.align(stack, channel=1)
    assert error(found.shifts, truth[:3]) < 0.02
    assert np.allclose(found.volume[2], found.volume[1] / 2)
    assert error(voxkit.align(stack, channel=0).shifts, -truth[:3]) < 0.02


def test_along_time_or_within_each_time_point(views, truth):
    drift, jitter = truth[:3], np.array([(0, 0), (2, -3)])
    stack = views((drift[:, None] + jitter).reshape(6, 2)).reshape(3, 1, 2, 97, 115)
    found = voxkit.align(stack, along="t")
    assert error(found.shifts, drift) < 0.02
    inner = found.volume[..., 20:-20, 20:-20]
    assert abs(inner - inner[0]).mean() < 0.7
    assert error(voxkit.align(stack).shifts, np.tile(jitter, (3, 1))) < 0.02
    assert error(voxkit.align(stack[:, :, :1]).shifts, drift) < 0.02


def test_binned_slices_give_moves_in_whole_frame_pixels(views, truth, monkeypatch):
    monkeypatch.setattr(stack_module, "_MOST_PIXELS", 3000)
    found = voxkit.align(views(truth[:2], [0, 140], (146, 146)), model="rigid")
    assert error(found.shifts, truth[:2]) < 0.1
    assert found.angles[1] == pytest.approx(140, abs=0.1)


@pytest.mark.parametrize("rigid", [False, True])
def test_links_do_not_depend_on_how_the_work_is_split(views, truth, rigid):
    stack = noisy(views(truth), 0.3)
    source, options = pickle.loads(
        pickle.dumps((ArraySource("s", stack, "zyx"), MatchOptions(StackLayout("z", 8, 8, (97, 115)), rigid)))
    )
    together = match_run(source, range(8), options).links
    apart = [link for run in (range(1), range(1, 6), range(6, 8)) for link in match_run(source, run, options).links]
    assert len(together) == 18
    assert [(*link[:2], *link.match[:4]) for link in apart] == [(*link[:2], *link.match[:4]) for link in together]
    assert np.array_equal(voxkit.align(stack, workers=1, memory="1MB").shifts, voxkit.align(stack, workers=3).shifts)


def test_the_sample_sections_come_into_place():
    volume, shifts = voxkit.datasets.sections((8, 128, 160))
    assert error(np.diff(voxkit.align(volume).shifts, axis=0), np.diff(shifts, axis=0)) < 0.6


def test_a_real_drifting_stack(corpus):
    stack = corpus.load(next(e for e in corpus.entries() if e["name"] == "misaligned_pc12"))[0, 0]
    aligned = np.asarray(voxkit.align(stack).volume).reshape(5, -1)
    assert np.diag(np.corrcoef(aligned), 1).mean() > 0.965
