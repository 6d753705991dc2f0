"""Drawing a caption and the letters of the patient's sides over a picture, at the picture's own resolution."""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from PIL import Image, ImageDraw

from voxkit.core.errors import warn
from voxkit.rendering.annotations import font
from voxkit.rendering.legends import Caption, ColorBar

_LINE, _TITLE, _SMALL, _BAR = 1.35, 1.2, 0.8, 3.1  # in letter heights: a line, a title's letters, a bar's, a whole bar
LETTER_BAND = 1.5  # in letter heights, for the letters of the patient's SIDES
SIDES = ("RL", "AP", "SI")

Rectangle: TypeAlias = tuple[float, float, float, float]  # left, top, right and bottom


def letter_height(size: tuple[int, ...]) -> int:
    return max(9, round(min(max(size) / 45, min(size) / 12) if max(size) > 1.5 * min(size) else min(size) / 30))


@functools.lru_cache(256)
def _check_glyphs(text: str) -> None:
    from matplotlib.ft2font import FT2Font

    if not text.isascii():
        face = FT2Font(str(font(9).path))
        if lacking := [letter for letter in text if letter.isprintable() and not face.get_char_index(ord(letter))]:
            warn(f"the font has no {lacking[0]!r}, which is drawn as a box in {text[:40]!r}; use other letters")


class Lettering:
    """`pixels` is (height, width, 4), colour scaled by alpha. Words are `ink`, 0 or 255, edged with the `paper`."""

    def __init__(self, pixels: np.ndarray, ink: int, paper: tuple[float, ...] | None, letter: int) -> None:
        self._image = Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())  # four bands, all alike
        self._draw, self._letter, self._ink = ImageDraw.Draw(self._image), letter, (ink, ink, ink, 255)
        self._paper = None if paper is None else _opaque(paper)

    @property
    def pixels(self) -> np.ndarray:
        return np.asarray(self._image)

    def _write(self, x: float, y: float, text: str, anchor: str, scale: float = 1, room: float = np.inf) -> None:
        """One line, made smaller where it would be wider than `room`."""
        _check_glyphs(text := " ".join("".join(it if it.isprintable() else " " for it in text).split()))
        pixels = round(self._letter * scale)
        while pixels > 4 and font(pixels).getlength(text) > room:
            pixels = pixels * 15 // 16
        edge = max(1, pixels // 14) if self._paper else 0
        self._draw.text((x, y), text, self._ink, font(pixels), anchor, stroke_width=edge, stroke_fill=self._paper)

    def caption(self, caption: Caption) -> None:
        (width, height), letter = self._image.size, self._letter
        top = 0.6 * letter
        for line in caption.title.splitlines():
            self._write(width / 2, top, line, "ma", _TITLE, width - 2 * letter)
            top += _LINE * _TITLE * letter
        self._write(letter, top, caption.time, "la")
        pitch = min(_LINE * letter, (height - top - 3 * letter) / max(len(caption.legend), 1))
        for number, (words, color) in enumerate(caption.legend if pitch > 0 else ()):
            y, half = top + (number + 0.5) * pitch, 0.3 * pitch
            if color is not None:
                self._draw.rectangle((width - letter - 2 * half, y - half, width - letter, y + half), _opaque(color))
            self._write(width - 1.4 * letter - 2 * half, y, words, "rm", 0.85 * pitch / letter / _LINE, 0.3 * width)
        for number, bar in enumerate(reversed(caption.bars)):
            self._bar(bar, height - round((0.5 + number * _BAR) * letter))

    def _bar(self, bar: ColorBar, bottom: int) -> None:
        letter, rows = self._letter, bar.rows
        width, thickness, top = _bar_width(self._image.width, letter), 2 * letter // 3, bottom - 7 * letter // 4
        values = np.linspace(rows[0, 0], rows[-1, 0], width)
        colors = np.column_stack([np.interp(values, rows[:, 0], column) for column in rows.T[1:]])
        colors[:, :3] *= colors[:, 3:]
        strip = np.rint(255 * colors).astype(np.uint8)[None].repeat(thickness, axis=0)
        self._image.paste(Image.frombytes("CMYK", (width, thickness), strip.tobytes()), (letter, top))
        self._draw.rectangle((letter - 1, top - 1, letter + width, top + thickness), outline=self._ink)
        self._write(letter, top - letter / 5, bar.name, "ld", _SMALL, 0.6 * self._image.width)
        taken: list[tuple[float, float]] = []
        for number, tick in enumerate(bar.ticks):
            x = letter + (width - 1) * (tick - values[0]) / (values[-1] - values[0] or 1)
            text = f"{tick + 0.0:.{max(3, len(str(int(min(abs(tick), 999999)))))}g}".replace("-", "−")
            length = font(round(letter * _SMALL)).getlength(text)
            for left in (x - length * share for share in ([number] if number < 2 else [0.5, number - 2])):
                if all(left > stop + 2 or left + length < start - 2 for start, stop in taken):
                    taken.append((left, left + length))
                    self._write(left, top + thickness + letter / 6, text, "la", _SMALL)
                    break

    def note(self, box: Rectangle, text: str) -> None:
        self._write((box[0] + box[2]) / 2, (box[1] + box[3]) / 2, text, "mm", _SMALL, box[2] - box[0])

    def letters(self, directions: np.ndarray, box: Rectangle, taken: Sequence[Rectangle] = ()) -> None:
        """Just inside the `box`, or as far out as nothing is `taken`.

        `directions` is (3, 2), of right, anterior and superior in the picture. One seen end on gets no letters.
        """
        margin, boxes = LETTER_BAND / 2 * self._letter, np.reshape(taken, (-1, 1, 4))
        left, top, right, bottom = box
        middle = np.array([left + right, top + bottom]) / 2
        half = np.maximum(np.array([right - left, bottom - top]) / 2 - margin, 1)
        lengths, placed = np.linalg.norm(directions, axis=1), list[np.ndarray]()
        for axis in np.argsort(-lengths, kind="stable"):
            way = directions[axis] / max(lengths[axis], 1e-9)
            if lengths[axis] > 0.35 and all(abs(way @ other) < 0.985 for other in placed):
                placed.append(way)
                for sign, letter in zip((1, -1), SIDES[axis], strict=True):
                    places = middle + np.outer(np.linspace(1, 0.3, 141), sign * way / abs(way / half).max())
                    covered = ((places > boxes[..., :2] - margin) & (places < boxes[..., 2:] + margin)).all(2).any(0)
                    x, y = places[np.argmin(covered)]
                    self._write(x, y, letter, "mm")


def _bar_width(width: int, letter: int) -> int:
    return min(12 * letter, width * 2 // 5) + 1


def _legend_width(caption: Caption, letter: int) -> float:
    return max(0.85 * font(letter).getlength(words) for words, _ in caption.legend) + 2.4 * letter


def caption_boxes(caption: Caption, size: tuple[int, ...], letter: int, scale_bar: bool) -> list[Rectangle]:
    """Where its parts lie in a picture."""
    (width, height), boxes = size, list[Rectangle]()
    top = (0.6 + _LINE * _TITLE * len(caption.title.splitlines())) * letter
    if caption.title:
        boxes.append((0, 0, width, top))
    if caption.time:  # with room for more digits
        boxes.append((0, top, font(letter).getlength(caption.time) + 2.5 * letter, top + _LINE * letter))
    if caption.legend:
        left = width - min(_legend_width(caption, letter), 0.3 * width + 2.4 * letter)
        boxes.append((left, top, width, top + _LINE * letter * len(caption.legend)))
    if caption.bars:
        names = min(max(font(letter).getlength(bar.name) for bar in caption.bars) * _SMALL, 0.6 * width)
        tall = 0.5 + _BAR * len(caption.bars) - 0.9 * (not caption.bars[0].name)
        boxes.append((0, height - tall * letter, letter + max(_bar_width(width, letter), names), height))
    if scale_bar:
        boxes.append((0.75 * width - letter, height - 2.6 * letter, width, height))
    return boxes


def caption_margins(caption: Caption, letter: int, scale_bar: bool) -> tuple[int, int, int]:
    """The pixels that it takes at the top, the right and the bottom."""
    top = _LINE * (_TITLE * len(caption.title.splitlines()) + bool(caption.time))
    right = _legend_width(caption, letter) / letter + 0.6 if caption.legend else 0
    bottom = max(_BAR * len(caption.bars), 2.3 * scale_bar)
    return (
        round((top + 0.6 * bool(top)) * letter),
        round(min(right, 14) * letter),
        round((bottom + 0.5 * bool(bottom)) * letter),
    )


def _opaque(color: "np.ndarray | tuple[float, ...]") -> tuple[int, ...]:
    return *(round(255 * float(part)) for part in color), 255
