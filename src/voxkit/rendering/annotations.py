"""The bounding box and the scale bar, each as how much of every pixel it covers, from 0 to 255."""

import functools
import itertools
import math

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from voxkit.formats.common.units import METERS
from voxkit.rendering.prepare.projection import pixel_slope, view_axes
from voxkit.rendering.scene.camera import Camera

_SYMBOLS = ((1.0, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"), (1e-12, "pm"))
_SMOOTH = 2  # lines are drawn this much larger, then averaged down


@functools.cache
def font(pixels: int) -> ImageFont.FreeTypeFont:
    """Pillow's own has no µ."""
    import matplotlib

    return ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", pixels)


def box_lines(corners: np.ndarray, camera: Camera, mirrored: bool, size: tuple[int, ...]) -> list[np.ndarray]:
    """The edges behind the volume, and those before it."""
    seen = (corners - camera.position) @ view_axes(camera, mirrored).T
    distance, large = math.dist(camera.position, camera.target), np.multiply(size, _SMOOTH)
    near, slope = 1e-3 * distance, pixel_slope(camera, large[1])
    sheets = [Image.new("L", tuple(large.tolist())) for _ in range(2)]
    for corner, bit in itertools.product(range(8), (1, 2, 4)):
        ends = seen[sorted((corner, corner | bit), key=lambda end: seen[end, 0])]
        if corner & bit or ends[1, 0] <= near:
            continue
        sight = np.array([1.0, 0, 0]) if camera.orthographic else seen[corner]
        sides = [seen[corner ^ other] - seen[corner] for other in (1, 2, 4) if other != bit]
        normals = [np.cross(ends[1] - ends[0], side) for side in sides]
        before = any(
            (normal @ sight) * (normal @ inward) > 0 for normal, inward in zip(normals, sides[::-1], strict=True)
        )
        if ends[0, 0] < near:
            ends[0] += (ends[1] - ends[0]) * (near - ends[0, 0]) / (ends[1, 0] - ends[0, 0])
        line = ends[:, 1:] / (slope * (distance if camera.orthographic else ends[:, :1])) + (large - 1) / 2
        if (line := _clipped(line, large)) is not None:
            ImageDraw.Draw(sheets[before]).line(line.ravel().tolist(), 255, _SMOOTH * max(1, round(size[1] / 800)))
    return [np.asarray(sheet.reduce(_SMOOTH)) for sheet in sheets]


def _clipped(line: np.ndarray, size: np.ndarray) -> np.ndarray | None:
    """The part of a (2, 2) line that lies in the picture."""
    span = np.where(line[1] == line[0], 1e-9, line[1] - line[0])
    shares = np.sort([(-1 - line[0]) / span, (size - line[0]) / span], axis=0)
    first, last = max(shares[0].max(), 0), min(shares[1].min(), 1)
    return line[0] + np.outer([first, last], span) if first < last else None


def _bar_length(width: float, unit: str | None) -> tuple[float, str]:
    """A round length of at most a quarter of `width`, and its label."""
    power = 10.0 ** math.floor(math.log10(width / 4))
    length = max((n * power for n in (2, 5) if n * power <= width / 4), default=power)
    if unit not in METERS:
        return length, f"{length:g} {unit or 'units'}"
    metres = length * METERS[unit]
    scale, symbol = next((pair for pair in _SYMBOLS if metres >= 0.999 * pair[0]), _SYMBOLS[-1])
    return length, f"{metres / scale:g} {symbol}"


def scale_bar(pixel: float, unit: str | None, size: tuple[int, ...], letter: int) -> np.ndarray:
    """`pixel` is the length that one stands for, and `letter` the height of the label."""
    width, height = size
    length, label = _bar_length(width * pixel, unit)
    sheet = Image.new("L", (width, height))
    right, bottom, thickness = width - letter, height - letter, max(2, letter // 5)
    left, draw = right - max(round(length / pixel), 1), ImageDraw.Draw(sheet)
    draw.rectangle((left, bottom - thickness, right - 1, bottom - 1), 255)
    draw.text(((left + right) / 2, bottom - 1.5 * thickness), label, 255, font(letter), "md")
    return np.asarray(sheet)
