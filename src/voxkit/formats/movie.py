"""Writing rendered frames: an MP4, one image, or a folder of numbered PNGs."""

from collections.abc import Iterable
from pathlib import Path

import imageio_ffmpeg
import numpy as np
from PIL import Image

from voxkit.errors import UsageError, VoxkitError

_STILLS = (".png", ".tif", ".tiff", ".jpg", ".jpeg")


def check_movie(path: Path, count: int, size: tuple[int, int]) -> None:
    suffix = path.suffix.lower()
    if suffix not in ("", ".mp4", *_STILLS):
        raise UsageError(f"{path}: voxkit does not render to that format; end the name in .mp4, .png or /")
    if suffix in _STILLS and count > 1:
        raise UsageError(f"{path} holds one picture, not {count}; name an .mp4 or a folder")
    if suffix == ".mp4" and (size[0] % 2 or size[1] % 2):
        raise UsageError(f"{path}: H.264 cannot hold {size[0]}x{size[1]}; give an even width and height")


def write_movie(path: Path, frames: Iterable[np.ndarray], count: int, size: tuple[int, int], fps: float) -> None:
    if path.suffix.lower() == ".mp4":
        _write_mp4(path, frames, size, fps)
    elif path.suffix:
        Image.fromarray(next(iter(frames))).save(path)
    else:
        path.mkdir()
        for number, frame in enumerate(frames):
            Image.fromarray(frame).save(path / f"frame_{number:0{max(4, len(str(count)))}}.png")


def _write_mp4(path: Path, frames: Iterable[np.ndarray], size: tuple[int, int], fps: float) -> None:
    options = ["-crf", "18", "-movflags", "+faststart"]
    writer = imageio_ffmpeg.write_frames(
        str(path.absolute()), size, fps=fps, quality=None, macro_block_size=2, output_params=options
    )
    writer.send(None)
    try:
        for frame in frames:
            writer.send(np.ascontiguousarray(frame))
    finally:
        writer.close()
    if not path.is_file() or not path.stat().st_size:
        raise VoxkitError(f"ffmpeg did not write {path.name}; render to a folder of frames instead")
