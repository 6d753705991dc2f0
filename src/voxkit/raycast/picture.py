"""From cast pixels to a picture: filling in, averaging down, the bounding box, the background and the scale bar."""

import itertools
import math

import numpy as np
from PIL import Image

from voxkit.formats.units import METERS
from voxkit.kernels.jit import kernel
from voxkit.raycast.camera import Camera, pixel_slope, view_axes
from voxkit.raycast.look import Look
from voxkit.raycast.space import Space

_SYMBOLS = ((1.0, "m"), (1e-3, "mm"), (1e-6, "µm"), (1e-9, "nm"), (1e-12, "pm"))
_SMOOTH = 2  # lines are drawn this much larger, then averaged down


def filled_in(pixels: np.ndarray, stride: int) -> np.ndarray:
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


def develop(pixels: np.ndarray, look: Look, camera: Camera, space: Space) -> np.ndarray:
    """`pixels` is (height, width, 4), colour scaled by alpha. Only a transparent background keeps the alpha."""
    if look.supersample > 1:
        pixels = np.asarray(_image(pixels).reduce(look.supersample))
    transparent = look.background == "transparent"
    ink = 0 if not transparent and np.dot(look.background, (0.3, 0.6, 0.1)) > 0.55 else 255
    if look.box:
        behind, before = _box_lines(space.corners(look), camera, space.mirrored, pixels.shape[1::-1])
        pixels = _over(_inked(before * 0.7, ink), _over(pixels, _inked(behind * 0.7, ink)))
    if look.scale_bar:
        pixels = _over(_inked(_scale_bar(camera, space.unit, pixels.shape[1::-1]), ink), pixels)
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


def _box_lines(corners: np.ndarray, camera: Camera, mirrored: bool, size: tuple[int, ...]) -> list[np.ndarray]:
    """How much of each pixel the edges behind the volume cover, and those before it."""
    from PIL import ImageDraw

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


def bar_length(width: float, unit: str | None) -> tuple[float, str]:
    """A round length of at most a quarter of `width`, and its label."""
    power = 10.0 ** math.floor(math.log10(width / 4))
    length = max((n * power for n in (2, 5) if n * power <= width / 4), default=power)
    if unit not in METERS:
        return length, f"{length:g} {unit or 'units'}"
    metres = length * METERS[unit]
    scale, symbol = next((pair for pair in _SYMBOLS if metres >= 0.999 * pair[0]), _SYMBOLS[-1])
    return length, f"{metres / scale:g} {symbol}"


def _scale_bar(camera: Camera, unit: str | None, size: tuple[int, ...]) -> np.ndarray:
    """How much of each pixel the bar covers. It is true in the plane through the camera's target."""
    import matplotlib
    from PIL import ImageDraw, ImageFont

    width, height = size
    pixel = pixel_slope(camera, height) * math.dist(camera.position, camera.target)
    length, label = bar_length(width * pixel, unit)
    sheet, letter = Image.new("L", (width, height)), max(9, round(min(size) / 30))
    right, bottom, thickness = width - letter, height - letter, max(2, letter // 5)
    left, draw = right - max(round(length / pixel), 1), ImageDraw.Draw(sheet)
    draw.rectangle((left, bottom - thickness, right - 1, bottom - 1), 255)
    font = ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", letter)  # Pillow's has no µ
    draw.text(((left + right) / 2, bottom - 1.5 * thickness), label, 255, font, "md")
    return np.asarray(sheet)
