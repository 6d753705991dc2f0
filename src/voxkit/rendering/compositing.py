"""From cast pixels to a picture: averaging down, and laying them between background and annotations."""

import numpy as np

from voxkit.rendering.annotations import box_lines, scale_bar
from voxkit.rendering.legends import make_caption
from voxkit.rendering.lettering import Lettering, caption_boxes, letter_height
from voxkit.rendering.prepare.projection import pixel_size, view_axes
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look
from voxkit.rendering.upsampling import as_image


def ink_and_paper(background: tuple[float, ...] | str) -> tuple[int, tuple[float, ...] | None]:
    """The grey level of annotations, and the colour that edges their letters."""
    if isinstance(background, str):
        return 255, (0.0, 0.0, 0.0)  # so that they can be read on any page
    return 0 if np.dot(background, (0.3, 0.6, 0.1)) > 0.55 else 255, background


def compose(pixels: np.ndarray, prepared: PreparedVolume, look: Look, camera: Camera) -> np.ndarray:
    """`pixels` is (height, width, 4), colour scaled by alpha."""
    if look.supersample > 1:
        pixels = np.asarray(as_image(pixels).reduce(look.supersample))
    space, size, (ink, paper) = prepared.space, pixels.shape[1::-1], ink_and_paper(look.background)
    letter = letter_height(size)
    if look.box:
        behind, before = box_lines(space.corners(prepared.resolve(look).look), camera, space.mirrored, size)
        pixels = laid_over(inked(before * 0.7, ink), laid_over(pixels, inked(behind * 0.7, ink)))
    if look.scale_bar:
        pixels = laid_over(inked(scale_bar(pixel_size(camera, size[1]), space.unit, size, letter), ink), pixels)
    if any(caption := make_caption(prepared, look)) or look.letters:
        lettering = Lettering(pixels, ink, paper, letter)
        lettering.caption(caption)
        if look.letters:
            directions = space.patient @ view_axes(camera, space.mirrored)[1:].T
            lettering.letters(
                directions, (0, 0, size[0], size[1]), caption_boxes(caption, size, letter, look.scale_bar)
            )
        pixels = lettering.pixels
    return finished(pixels, look.background)


def finished(pixels: np.ndarray, background: tuple[float, ...] | str) -> np.ndarray:
    """Over the background. Only a transparent one keeps the alpha."""
    if isinstance(background, str):
        alpha = pixels.max(axis=2, keepdims=True)  # channels that add up can be brighter than they are opaque
        colors = (pixels[..., :3] * np.uint16(255) + alpha // 2) // np.maximum(alpha, 1)
        return np.concatenate([colors.astype(np.uint8), alpha], axis=2)
    picture = np.empty((*pixels.shape[:2], 3), np.uint8)
    for band, part in enumerate(background):
        picture[..., band] = pixels[..., band]
        if part:
            behind = np.rint(part * np.arange(255, -1, -1)).astype(np.uint8)[pixels[..., 3]]
            picture[..., band] += np.minimum(behind, 255 - pixels[..., band])
    return picture


def inked(cover: np.ndarray, ink: int) -> np.ndarray:
    return cover.astype(np.uint8)[..., None] * np.array([ink > 0] * 3 + [True], np.uint8)


def laid_over(front: np.ndarray, back: np.ndarray) -> np.ndarray:
    through = (back * (255 - front[..., 3:]).astype(np.uint16) + 127) // 255
    return np.minimum(front + through, 255).astype(np.uint8)
