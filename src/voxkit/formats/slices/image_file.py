"""One image file as it is meant to be seen: upright, and with its palette looked up."""

from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin

from voxkit.core.errors import VoxkitError
from voxkit.formats.common.binary import require_plausible
from voxkit.formats.common.errors import reading
from voxkit.formats.common.file_set import is_tiff
from voxkit.formats.common.image import ORIENTATION, LazyImage, PixelLayout, upright
from voxkit.formats.tiff.image import open_tiff_image

# Image.open would refuse large slices, whatever the size of their file.
_PLUGINS = {b"\x89P": PngImagePlugin.PngImageFile, b"\xff\xd8": JpegImagePlugin.JpegImageFile}
_PLUGINS |= {b"BM": BmpImagePlugin.BmpImageFile}


def open_image(path: Path) -> LazyImage:
    """Reads only the header, and leaves no file open."""
    with reading(path, "an image"):
        return open_tiff_image(path) if is_tiff(path) else _open_with_pillow(path)


def _open_with_pillow(path: Path) -> LazyImage:
    with path.open("rb") as file:
        start = file.read(26)
    if start[:2] not in _PLUGINS:
        raise ValueError("it is no TIFF, PNG, JPEG or BMP")
    plugin: Any = _PLUGINS[start[:2]]
    with plugin(path) as image:
        if image.format == "PNG" and image.n_frames > 1:
            raise VoxkitError(f"{path} is an animation, not one slice; save its frames as a folder")
        require_plausible(path, image.width * image.height, path.stat().st_size)
        deep = image.format == "PNG" and start[24] == 16
        mode = {0: "L", 2: "RGB", 4: "LA", 6: "RGBA"}[start[25]] if deep else _shown_mode(image)
        dtype = np.dtype(np.uint16 if deep else bool if mode == "1" else np.uint8)
        layout = PixelLayout(image.height, image.width, len(mode), dtype, mode.endswith("A"), mode.startswith("RGB"))
        exif = Image.Exif()
        exif.load(image.info.get("exif", b""))

    def read() -> np.ndarray:
        if deep:  # Pillow cuts 16-bit colour to 8 bits
            return np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))[..., : len(mode)]
        with plugin(path) as image:
            pixels = np.atleast_3d(np.asarray(image if image.mode == mode else image.convert(mode)))
        return pixels.view(np.uint8) != 0 if mode == "1" else pixels  # Pillow's true is 255

    return upright(layout, read, exif.get(ORIENTATION))


def _shown_mode(image: Any) -> str:
    if image.mode != "P":
        return str(image.mode if image.mode in ("1", "L", "LA", "RGBA") else "RGB")
    if "transparency" in image.info:
        return "RGBA"
    table = np.frombuffer(image.palette.palette, np.uint8).reshape(-1, len(image.palette.rawmode or "RGB"))[:, :3]
    return "L" if (table == table[:, :1]).all() else "RGB"
