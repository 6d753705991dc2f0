"""Filling in the pixels that a coarse picture has not cast yet."""

import numpy as np
from PIL import Image

from voxkit.kernels.jit import kernel


def upsampled(pixels: np.ndarray, stride: int) -> np.ndarray:
    """(height, width, 4), interpolated bilinearly from every `stride`th row and column."""
    height, width = pixels.shape[:2]
    known = np.pad(pixels[::stride, ::stride], [(0, 1), (1, 1), (0, 0)], "edge")
    first = 1.5 - 0.5 / stride  # where the picture's left side lies, in the known pixels
    box = (first, 0, first + width / stride, len(known))
    rows = np.array(as_image(known).resize((width, len(known)), Image.Resampling.BILINEAR, box))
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


def as_image(pixels: np.ndarray) -> Image.Image:
    """Four bands that Pillow treats alike, since the colours are scaled by alpha already."""
    return Image.frombuffer("CMYK", pixels.shape[1::-1], np.ascontiguousarray(pixels), "raw", "CMYK", 0, 1)


def refinements(coarsest: int) -> list[int]:
    """The strides between the known pixels of each progressive picture, from a power of two down to 1."""
    return [coarsest >> halvings for halvings in range(coarsest.bit_length())]
