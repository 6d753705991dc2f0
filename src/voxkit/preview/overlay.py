"""The words and marks that lie over the picture, as small RGBA images."""

import functools

import numpy as np
from PIL import Image, ImageDraw

from voxkit.rendering.annotations import font

_LETTER, _LINE, _PAD = 12, 16, 6  # pixels
_PAPER, _INK, _KEY = (0, 0, 0, 165), (235, 235, 235, 255), (255, 210, 90, 255)


def _wrapped(text: str, width: float, scale: int) -> list[str]:
    lines: list[str] = []
    for word in text.split(" "):
        if lines and font(_LETTER * scale).getlength(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines


@functools.lru_cache(8)
def panel(rows: tuple[tuple[str, str], ...], width: int, scale: int) -> np.ndarray:
    """Rows of a key, which may be empty, and its words, in at most `width` pixels. `scale` is for dense screens."""
    letters, pad = font(_LETTER * scale), _PAD * scale
    indent = max(letters.getlength(key) + 2 * pad if key else 0 for key, _ in rows)
    lines = [
        ("" if number else key, line)
        for key, words in rows
        for number, line in enumerate(_wrapped(" ".join(words.split()), width - indent - 2 * pad, scale))
    ]
    longest = max(letters.getlength(line) for _, line in lines)
    sheet = Image.new("RGBA", (int(indent + longest) + 2 * pad, _LINE * scale * len(lines) + pad), _PAPER)
    draw = ImageDraw.Draw(sheet)
    for number, (key, line) in enumerate(lines):
        top = pad // 2 + number * _LINE * scale
        draw.text((pad, top), key, _KEY, letters)
        draw.text((pad + indent, top), line, _INK, letters)
    return np.asarray(sheet)


@functools.cache
def crosshair(scale: int) -> np.ndarray:
    """Open in the middle, so that the voxel stays in sight."""
    mark = np.zeros((21, 21, 4), np.uint8)
    mark[10] = mark[:, 10] = _KEY
    mark[7:14, 7:14] = 0
    return mark.repeat(scale, axis=0).repeat(scale, axis=1)
