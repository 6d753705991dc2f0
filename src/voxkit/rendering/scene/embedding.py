"""Pictures that carry their scene: as JSON in a PNG's text chunk or a private TIFF tag."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from voxkit.core.errors import UsageError
from voxkit.output.overwrite import SIGNATURE

if TYPE_CHECKING:
    import numpy as np

PICTURES = (".png", ".tif", ".tiff")
_KEYWORD, _TAG = "voxkit scene", 65210
_LONGEST_CHUNK = 1 << 20  # Pillow refuses a picture with more text than this once it is inflated


def write_pictures(path: Path, frames: "Iterable[np.ndarray]", pixels: int, scene: str) -> None:
    """One PNG, or a TIFF of pages with so many `pixels` in all. `scene` is ASCII."""
    if path.suffix.lower() == ".png":
        from PIL import Image, PngImagePlugin

        texts = PngImagePlugin.PngInfo()
        texts.add_text("Software", SIGNATURE)
        texts.add_text(_KEYWORD, scene, zip=len(scene) < _LONGEST_CHUNK)
        for frame in frames:
            Image.fromarray(frame).save(path, pnginfo=texts)
        return
    import tifffile

    with tifffile.TiffWriter(path, bigtiff=4 * pixels > 2**31) as file:
        for number, frame in enumerate(frames):
            file.write(
                frame,
                photometric="rgb",
                extrasamples=["unassalpha"] * (frame.shape[2] - 3),
                compression="zlib",
                metadata=None,
                software=SIGNATURE,
                extratags=[] if number else [(_TAG, "s", 0, scene, True)],
            )


def embedded_scene(path: Path, most: int) -> bytes | None:
    """None if it is longer than `most`."""
    import tifffile
    from PIL import PngImagePlugin

    with path.open("rb") as file:
        try:
            if path.suffix.lower() == ".png":
                text = PngImagePlugin.PngImageFile(file).info.get(_KEYWORD)
            else:
                text = tifffile.TiffFile(file).pages.first.tags.valueof(_TAG)
        except Exception:  # each library has many ways to say that a file is damaged
            text = None
    if not isinstance(text, str):
        raise UsageError(f"{path} carries no scene; give a picture as voxkit wrote it, or a scene file")
    return text.encode() if len(text) <= most else None
