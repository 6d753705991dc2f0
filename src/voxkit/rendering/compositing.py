"""From cast pixels to a picture: filling in, averaging down, and laying them between background and annotations."""

import numpy as np
from PIL import Image

from voxkit.kernels.jit import kernel
from voxkit.rendering.annotations import box_lines, scale_bar
from voxkit.rendering.prepare.space import Space
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look


def upsampled(pixels: np.ndarray, stride: int) -> np.ndarray:
    """(height, width, 4), interpolated bilinearly from every `stride`th row and column."""
    height, width = pixels.shape[:2]
    known = np.pad(pixels[::stride, ::stride], [(0, 1), (1, 1), (0, 0)], "edge")
    first = 1.5 - 0.5 / stride  # where the picture's left side lies, in the known pixels
    box = (first, 0, first + width / stride, len(known))
    rows = np.array(_image(known).resize((width, len(known)), Image.Resampling.BILINEAR, box))
    filled = np.empty(pixels.shape, np.uint8)
    _blend_rows(rows.reshape(len(rows), -1), stride, filled.reshape(height, -1))
    return filled


@kernel
def _blend_rows(rows: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Pillow would take longer over this than a coarse picture's rays do."""
    for y in range(out.shape[0]):
        above, below, row, share = rows[y // stride], rows[y // stride + 1], out[y], y % stride * 256 // stride
        for x in range(row.size):
            row[x] = (above[x] * (256 - share) + below[x] * share + 128) >> 8


def _image(pixels: np.ndarray) -> Image.Image:
    """Four bands that Pillow treats alike, since the colours are scaled by alpha already."""
    return Image.frombuffer("CMYK", pixels.shape[1::-1], np.ascontiguousarray(pixels), "raw", "CMYK", 0, 1)


def compose(pixels: np.ndarray, look: Look, camera: Camera, space: Space) -> np.ndarray:
    """`pixels` is (height, width, 4), colour scaled by alpha. Only a transparent background keeps the alpha."""
    if look.supersample > 1:
        pixels = np.asarray(_image(pixels).reduce(look.supersample))
    transparent = look.background == "transparent"
    ink = 0 if not transparent and np.dot(look.background, (0.3, 0.6, 0.1)) > 0.55 else 255
    if look.box:
        behind, before = box_lines(space.corners(look), camera, space.mirrored, pixels.shape[1::-1])
        pixels = _over(_inked(before * 0.7, ink), _over(pixels, _inked(behind * 0.7, ink)))
    if look.scale_bar:
        pixels = _over(_inked(scale_bar(camera, space.unit, pixels.shape[1::-1]), ink), pixels)
    if transparent:
        alpha = pixels.max(axis=2, keepdims=True)  # channels that add up can be brighter than they are opaque
        colors = (pixels[..., :3] * np.uint16(255) + alpha // 2) // np.maximum(alpha, 1)
        return np.concatenate([colors.astype(np.uint8), alpha], axis=2)
    picture = np.empty((*pixels.shape[:2], 3), np.uint8)
    for band, part in enumerate(look.background):
        picture[..., band] = pixels[..., band]
        if part:
            behind = np.rint(part * np.arange(255, -1, -1)).astype(np.uint8)[pixels[..., 3]]
            picture[..., band] += np.minimum(behind, 255 - pixels[..., band])
    return picture


def _inked(cover: np.ndarray, ink: int) -> np.ndarray:
    return cover.astype(np.uint8)[..., None] * np.array([ink > 0] * 3 + [True], np.uint8)


def _over(front: np.ndarray, back: np.ndarray) -> np.ndarray:
    through = (back * (255 - front[..., 3:]).astype(np.uint16) + 127) // 255
    return np.minimum(front + through, 255).astype(np.uint8)


def refinements(coarsest: int) -> list[int]:
    """The strides between the known pixels of each progressive picture, from a power of two down to 1."""
    return [coarsest >> halvings for halvings in range(coarsest.bit_length())]
