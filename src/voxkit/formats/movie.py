"""Writing rendered frames: an MP4, a GIF, one image, or a TIFF of pages."""

import contextlib
import io
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from voxkit.core.errors import UsageError, VoxkitError, warn
from voxkit.output.overwrite import SIGNATURE

MOVIES = (".mp4", ".gif")
_STILLS, _TIFFS = (".png", ".jpg", ".jpeg"), (".tif", ".tiff")
_MOST_GIF_PIXELS = 1 << 29  # Pillow holds all of a GIF's frames, at a byte a pixel
_LARGEST_H264_SIDE = 8192
SCENE_KEYWORD, SCENE_TAG = "voxkit scene", 65210  # a PNG's text chunk, and a private TIFF tag
_LONGEST_CHUNK = 1 << 20  # Pillow refuses a picture with more text than this once it is inflated


def check_movie(
    path: Path, count: int, size: tuple[int, int], transparent: bool, frame_format: str | None
) -> tuple[int, int]:
    """Refuse what `path` cannot hold. Return the size to render at: H.264 needs an even one."""
    suffix = path.suffix.lower()
    if suffix not in ("", *MOVIES, *_STILLS, *_TIFFS):
        raise UsageError(f"{path}: voxkit does not render to that format; end the name in .mp4, .gif, .png, .tif or /")
    if frame_format is not None and suffix:
        raise UsageError(f"{path} is a file, whose suffix is its format; leave out the frame format or name a folder")
    if suffix in _STILLS and count > 1:
        raise UsageError(f"{path} holds one picture, not {count}; name an .mp4, a .gif, a .tif or a folder")
    if transparent and suffix not in ("", ".png", *_TIFFS):
        raise UsageError(f"{path} cannot hold a transparent background; name a .png, a .tif or a folder")
    if suffix == ".gif" and count * size[0] * size[1] > _MOST_GIF_PIXELS:
        raise UsageError(f"{path}: a GIF has at most {_MOST_GIF_PIXELS} pixels in all; make it smaller or name an .mp4")
    if suffix != ".mp4":
        return size
    if max(size) > _LARGEST_H264_SIDE:
        raise UsageError(
            f"{path}: H.264 has at most {_LARGEST_H264_SIDE} pixels a side; make it smaller or name a folder"
        )
    even = size[0] + size[0] % 2, size[1] + size[1] % 2
    if even != size:
        warn(f"{path}: H.264 needs an even width and height, so the size is {even[0]}x{even[1]}")
    return even


def frame_name(number: int, count: int, frame_format: str | None) -> str:
    return f"frame_{number:0{max(4, len(str(count - 1)))}}.{frame_format or 'png'}"


def write_movie(
    path: Path, frames: Iterable[np.ndarray], count: int, size: tuple[int, int], fps: float, scene: str = ""
) -> None:
    """A PNG or a TIFF carries the `scene`, which is ASCII."""
    suffix = path.suffix.lower()
    if suffix == ".mp4":
        _write_mp4(path, frames, size, fps)
    elif suffix == ".gif":
        _write_gif(path, iter(frames), count, fps)
    elif suffix in _TIFFS:
        _write_tiff(path, frames, scene, big=4 * count * size[0] * size[1] > 2**31)
    else:
        texts = PngInfo()
        texts.add_text("Software", SIGNATURE)
        if scene:
            texts.add_text(SCENE_KEYWORD, scene, zip=len(scene) < _LONGEST_CHUNK)
        for frame in frames:
            _save(Image.fromarray(frame), path, quality=92, pnginfo=texts)  # each format ignores the other's


def _save(image: Image.Image, path: Path, **settings: Any) -> None:
    """By way of memory: given a file, Pillow's encoders write to its descriptor and overlook a short write."""
    image.save(encoded := io.BytesIO(), Image.registered_extensions()[path.suffix.lower()], **settings)
    path.write_bytes(encoded.getbuffer())


def _write_tiff(path: Path, frames: Iterable[np.ndarray], scene: str, big: bool) -> None:
    import tifffile

    # Opened here, since tifffile overlooks a failing close.
    with path.open("wb") as raw, tifffile.TiffWriter(raw, bigtiff=big) as file:
        for number, frame in enumerate(frames):
            file.write(
                frame,
                photometric="rgb",
                extrasamples=["unassalpha"] * (frame.shape[2] - 3),
                compression="zlib",
                metadata=None,
                software=SIGNATURE,
                extratags=[(SCENE_TAG, "s", 0, scene, True)] if scene and not number else [],
            )


def _write_gif(path: Path, frames: Iterator[np.ndarray], count: int, fps: float) -> None:
    if fps > 50:
        warn(f"{path.name}: viewers show a GIF at 50 frames a second at most, so it is slowed to that")
    # A GIF counts in hundredths of a second. Rounding the times, not the delays, keeps the whole length right.
    delays = 10 * np.diff(np.rint(np.arange(count + 1) * 100 / min(fps, 50))).astype(int)
    images = (Image.fromarray(frame).quantize() for frame in frames)
    duration = delays.tolist() if count > 1 else int(delays[0])
    _save(next(images), path, save_all=True, append_images=images, duration=duration, loop=0)


def _write_mp4(path: Path, frames: Iterable[np.ndarray], size: tuple[int, int], fps: float) -> None:
    import imageio_ffmpeg

    try:
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-f", "rawvideo", "-pix_fmt", "rgb24"]
    except RuntimeError:
        raise VoxkitError(
            f"{path.name} needs ffmpeg, which was not found; install it, or name a .gif or a folder"
        ) from None
    command += ["-s", f"{size[0]}x{size[1]}", "-r", f"{fps:g}", "-i", "-", "-c:v", "libx264", "-crf", "18"]
    # Players guess the colour matrix from the size unless the file names it.
    command += ["-vf", "scale=out_color_matrix=bt709:flags=accurate_rnd", "-colorspace", "bt709", "-pix_fmt", "yuv420p"]
    command += ["-movflags", "+faststart", "-f", "mp4", f"file:{path.absolute()}"]
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log)
        assert process.stdin
        try:
            with contextlib.suppress(BrokenPipeError), process.stdin as pipe:
                for frame in frames:
                    pipe.write(frame.tobytes())
        finally:
            status = process.wait()
        if status or log.seek(0, io.SEEK_END):  # it logs errors alone, and after some of them its status is 0
            log.seek(0)
            cause = " ".join(log.read(300).decode(errors="replace").split()) or f"status {status}"
            raise VoxkitError(f"ffmpeg did not write {path.name} ({cause}); render to a folder of frames instead")
