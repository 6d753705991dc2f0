import numpy as np
import pytest
from scipy import ndimage

import voxkit
from voxkit.registration.tissue import find_tissue

SIZE = 160, 200


def photographed(stain, seed, dark_field=False):
    """RGB, on a tilted slide with a label, under lines. All of these lie elsewhere in each photograph."""
    random = np.random.default_rng(seed)
    slide = np.pad(np.ones((124, 150)), ((18,), (25,)))
    slide = ndimage.rotate(slide, random.uniform(-12, 12), reshape=False, order=1)
    light = (255 - 18 * slide) * np.exp(-np.multiply.outer([0.3, 0.8, 0.25], stain))
    top, left = random.integers(45, 115), random.integers(60, 140)
    light[:, top, 5:-5] = light[:, 5:-5, left] = light[:, top + 20, 5:-5] = 20
    light[:, 2 + seed % 4 : 18 + seed % 4, 4:30] = 60
    light += random.normal(0, 1, light.shape)
    return (255 - light if dark_field else light).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("dark_field", [False, True])
@pytest.mark.parametrize("colour", [False, True])
def test_both_pieces_are_found_and_nothing_else(views, section, dark_field, colour):
    stain = views([(0, 0)], size=SIZE, image=section)[0]
    pixels = photographed(stain, 1, dark_field)
    tissue = find_tissue(pixels if colour else pixels[1:2])
    assert tissue.cluttered
    assert tissue.body[stain > 0.3].mean() > 0.99
    assert ndimage.distance_transform_edt(stain < 0.05)[tissue.body].max() < 9


def test_a_slide_on_a_dark_table_is_looked_into(views, section):
    stain = views([(0, 0)], size=SIZE, image=section)[0]
    tissue = find_tissue((230 * np.exp(-stain) * np.pad(np.ones((124, 150)), ((18,), (25,))))[None])
    assert tissue.body[stain > 0.3].all()
    assert ndimage.distance_transform_edt(stain < 0.05)[tissue.body].max() < 9


def test_tissue_is_found_under_light_as_uneven_as_it_is_dark(views, section):
    stain, (y, x) = views([(0, 0)], size=SIZE, image=section)[0], np.mgrid[-1:1:160j, -1:1:200j]
    tissue = find_tissue(((200 + 16 * x - 8 * y * y) * np.exp(-0.3 * stain))[None])
    assert tissue.body[stain > 0.3].mean() > 0.99
    assert ndimage.distance_transform_edt(stain < 0.05)[tissue.body].max() < 9


def test_tissue_that_leaves_the_frame_is_named(section):
    """The first slice stays put, with a fifth of its oval beyond the left edge."""
    stack = np.stack([section[78:188, left : left + 130] for left in (107, 70)])
    with pytest.warns(voxkit.VoxkitWarning, match=r"(1[5-9]|2[0-5])% of the tissue leaves the frame in slice 1;"):
        voxkit.align(stack)
    assert voxkit.align(stack, frame="pad").volume[1].sum() == pytest.approx(stack[1].sum(), rel=0.01)


def test_a_frame_full_of_detail_has_no_ground(scene):
    assert find_tissue(scene[None]) is None


@pytest.mark.parametrize("dark_field", [False, True])
def test_the_tissue_is_followed_and_not_the_lines(views, section, truth, dark_field):
    stains = views(truth[:4], size=SIZE, image=section)
    stains += 0.04 * (stains > 0.2) * np.random.default_rng(0).normal(size=stains.shape)
    photos = np.stack([photographed(stain, seed, dark_field) for seed, stain in enumerate(stains)], 1)
    found = voxkit.align(photos)
    assert abs(found.shifts - truth[:4]).max() < 0.5
    assert not found.flagged.any()
