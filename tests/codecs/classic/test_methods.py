"""What each coder does in its own way."""

import io

import numpy as np
import PIL.Image
import pytest
import scipy.fft
import scipy.ndimage
from samples import blobs, noise

import voxkit
from voxkit.codecs.classic import fractal, fractal_dct, range_maps, rohr
from voxkit.codecs.classic.wfa import automaton, images, inference, motion
from voxkit.entropy import binary_coder
from voxkit.transforms import wavelet


def psnr(picture, **options):
    decoded = voxkit.decode(voxkit.encode(picture, **options))
    return 10 * np.log10(255**2 / max(np.mean(np.square(decoded.astype(float) - picture)), 1e-9))


@pytest.fixture(scope="module")
def camera():
    return pytest.importorskip("skimage.data").camera()[64:256, 160:352]


def test_context_tree_weighting_beats_the_plain_coder(camera):
    assert len(voxkit.encode(camera, codec="ezw")) < 0.97 * len(voxkit.encode(camera, codec="ezw", variant="plain"))


def test_zhangs_bucket_labels():
    table = {1: 0x02, -2: 0x05, 0xFF: 0x1FE, 0x101: 0x300, -0x103: 0x303, 0x1FE: 0x3FE, -0x203: 0x501, -307: 0x333}
    assert {surprise: rohr.bucket_label(surprise, 8) for surprise in table} == table


def test_dwt_dct_beats_jpeg(camera):
    file = io.BytesIO()
    PIL.Image.fromarray(camera).save(file, "jpeg", quality=10, optimize=True)
    theirs = 10 * np.log10(255**2 / np.mean(np.square(np.asarray(PIL.Image.open(file), float) - camera)))
    assert psnr(camera, codec="dwt-dct", bpv=8 * len(file.getvalue()) / camera.size) > theirs


def test_dropping_the_finest_bands_leaves_them_empty():
    picture = (noise((64, 64)) * 200).astype("u1")
    picture[0, :2] = 0, 255
    decoded = voxkit.decode(voxkit.encode(picture, codec="dwt-dct", variant="drop-finest", bpv=1))
    assert wavelet.forward(decoded, wavelet.CDF97, 1)[32:].std() < 1


def test_fractal_decoding_converges_from_any_start(camera):
    layout = fractal.layout(64)
    fits = range_maps.fit_plane(camera.astype("f4"), layout, fractal.search_domains)
    ranges = range_maps.code_ranges(binary_coder.writer(99999, 999), fits, layout, 20.0)
    starts = [np.zeros(camera.shape, "f4"), (noise(camera.shape) * 2000 - 1000).astype("f4")]
    for plane in starts:
        range_maps.iterate(ranges, plane, layout.rounds)
    assert abs(starts[0] - starts[1]).max() < 0.01
    assert np.std(starts[1] - camera) < 10


def test_the_search_finds_a_planted_domain():
    plane = (noise((32, 32)) * 100).astype("f4")
    plane[4:8, 24:28] = 30 - 0.75 * np.rot90(plane[20:28, 8:16].reshape(4, 2, 4, 2).mean((1, 3)))
    fit = range_maps.fit_plane(plane, fractal.layout(64), fractal.search_domains)[0][1, 6]
    assert fit[[range_maps.DOMAIN_ROW, range_maps.DOMAIN_COLUMN, range_maps.SCALE]].tolist() == [5, 2, -6]
    assert abs(fit[range_maps.MAPPED_ERROR]) < 0.01


def test_the_centred_fit_is_wangs_fit_of_dct_terms(camera):
    plane = camera.astype("f4")
    fits = range_maps.fit_plane(plane, fractal_dct.LAYOUT, fractal_dct.fit_centred)[2]
    for row in range(1, 20):
        around = plane[8 * row - 4 : 8 * row + 12, 76:92].reshape(8, 2, 8, 2).mean((1, 3))
        blocks = (plane[8 * row : 8 * row + 8, 80:88], around)
        own, domain = (scipy.fft.dctn(block.astype(float), norm="ortho").ravel() for block in blocks)
        scale = np.clip(np.rint(8 * (own[1:] @ domain[1:]) / (domain[1:] @ domain[1:])), -8, 8)
        expected = [own[0] / 8, np.square(own[1:] - scale / 8 * domain[1:]).sum(), scale]
        fields = [range_maps.MEAN, range_maps.MAPPED_ERROR, range_maps.SCALE]
        np.testing.assert_allclose(fits[row, 10, fields], expected, rtol=1e-3)


@pytest.fixture(scope="module")
def inferred(camera):
    stream, plane = binary_coder.estimator(automaton.ADAPTIVE_BITS), np.ascontiguousarray(camera[:132, :180], "f4")
    return stream, *inference.infer(stream, plane, 12.0, True)


def test_the_automaton_uses_all_its_means(inferred):
    nodes = inferred[1].nodes
    assert set(nodes[:, automaton.SPLIT]) == set(nodes[:, automaton.TERMS]) == {0, 1, 2}
    ranks = nodes[(nodes[:, automaton.SPLIT] == automaton.LEAF) & (nodes[:, automaton.TERMS] > 0), automaton.TERM]
    assert ranks.min() < automaton.BESIDE < ranks.max()


def test_rollback_leaves_the_models_and_pools_that_the_decoder_will_have(inferred):
    learnt, found, canvas = inferred
    stream, maps = binary_coder.writer(99999, automaton.ADAPTIVE_BITS), automaton.new_maps(*canvas.shape)
    automaton.code_dc_part(stream, found, maps, 12.0, np.zeros((12, 4), np.int32))
    automaton.code_ac_part(stream, found, maps, automaton.new_sizes())
    automaton.code_mp_part(stream, found.nodes)
    np.testing.assert_array_equal(stream[2], learnt[2])
    np.testing.assert_array_equal(images.render(found, *canvas.shape, 12.0), canvas)


def test_state_images_are_conservative(inferred):
    _, found, canvas = inferred
    fine = images.render(found, *canvas.shape, 12.0, 4)
    np.testing.assert_allclose(fine.reshape(132, 4, 180, 4).mean((1, 3)), canvas, atol=0.01)


@pytest.mark.filterwarnings("ignore:.*reached")  # all tiles change at the same quality, so the size jumps
def test_earlier_states_repay_repetition(camera):
    repeated = np.tile(camera[60:92, 40:72], (5, 5))
    assert psnr(repeated, codec="wfa", bpv=0.3) > psnr(repeated, codec="wfa", bpv=0.3, variant="cosine") + 5


def test_smoothing_helps(camera):
    assert psnr(camera, codec="wfa", bpv=0.2) > psnr(camera, codec="wfa", bpv=0.2, variant="sharp")


def test_half_pixel_motion_is_found_and_used(camera):
    reference = camera.astype("f4")
    moved = scipy.ndimage.shift(reference, (-1.5, 3), order=1, mode="nearest")
    vectors = motion.find_vectors(moved, reference, 0.1)
    assert (vectors == (3, -6)).all(-1).mean() > 0.98
    np.testing.assert_allclose(motion.predict(reference[None], np.full_like(vectors, (3, -6)))[0], moved, atol=1e-3)
    stack = np.stack([scipy.ndimage.shift(camera, (z / 2, -z), order=1, mode="nearest")[:96, :96] for z in range(4)])
    assert psnr(stack, codec="wfa", bpv=0.3) > psnr(stack, codec="wfa", bpv=0.3, variant="still") + 2


def test_unlike_slices_are_not_predicted():
    stack = np.stack([blobs((48, 48), "u1"), blobs((48, 48), "u1", seed=11).T[::-1] // 9])
    assert voxkit.encode(stack, codec="wfa", bpv=1) == voxkit.encode(stack, codec="wfa", bpv=1, variant="still")


def test_more_bits_do_not_spoil_fine_stripes(camera):
    y, x = np.indices(camera.shape)
    stripes = (camera / 2 + 60 + 40 * np.sin(2 * x + y) * (x > 96)).astype("u1")
    qualities = [psnr(stripes, codec="fractal-dct", bpv=rate) for rate in (0.25, 0.5, 1)]
    assert qualities == sorted(qualities)


def test_motion_is_left_out_where_it_would_lose():
    stack = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(8, 64, 64)), (0.8, 3, 3))
    stack = (128 + stack / stack.std() * 30).clip(0, 255).astype("u1")
    assert psnr(stack, codec="wfa", bpv=0.2) >= psnr(stack, codec="wfa", bpv=0.2, variant="still")
