"""Folders of slices, one image file to a slice, and single images."""

import re
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageOps

from voxkit.errors import VoxkitError
from voxkit.formats.request import Request, reading
from voxkit.streaming import read_planes
from voxkit.volume import Box, Metadata, Source, box_shape

_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp")


def natural_key(name: str) -> list[int | str]:
    return [int(part) if index % 2 else part.casefold() for index, part in enumerate(re.split(r"(\d+)", name))]


def _read_slice(path: Path) -> np.ndarray:
    """(c, y, x)."""
    with reading(path, "an image"):
        if path.suffix.lower() in (".tif", ".tiff"):
            with tifffile.TiffFile(path) as file:
                pixels, axes = file.series[0].asarray(), file.series[0].axes
            if axes not in ("YX", "YXS", "SYX", "CYX"):
                raise VoxkitError(f"{path} holds a stack ({axes}), not one slice; open that file by itself")
            return np.moveaxis(pixels, -1, 0) if axes == "YXS" else pixels.reshape(-1, *pixels.shape[-2:])
        with Image.open(path) as image:
            if image.format == "PNG" and path.read_bytes()[24] == 16:  # Pillow cuts 16-bit colour to 8 bits
                pixels = imagecodecs.png_decode(path.read_bytes())
            else:
                upright = ImageOps.exif_transpose(image)
                pixels = np.asarray(upright.convert("RGB") if upright.mode in ("P", "CMYK") else upright)
        return np.moveaxis(np.atleast_3d(pixels), -1, 0)


class _Slices(Source):
    def __init__(self, path: Path, files: list[Path]) -> None:
        first = _read_slice(files[0])
        axes = "c" * (len(first) > 1) + "z" * path.is_dir() + "yx"
        shape = (1, len(first), len(files), *first.shape[1:])
        super().__init__(str(path), shape, first.dtype, axes, Metadata(rgb=len(first) in (3, 4)), files)

    def read(self, box: Box) -> np.ndarray:
        out = np.empty(box_shape(box), self.dtype)
        for z, file in enumerate(self.files[box[2]]):
            pixels, wanted = _read_slice(file), (self.shape[1], *self.shape[3:])
            if pixels.shape != wanted or pixels.dtype.newbyteorder("=") != self.dtype:
                raise VoxkitError(
                    f"{file} is {pixels.shape} of {pixels.dtype}, but {self.files[0].name} is {wanted} of "
                    f"{self.dtype}; move it out of the folder or convert it"
                )
            out[0, :, z] = pixels[box[1], box[3], box[4]]
        return out


def open_source(path: Path, request: Request) -> Source:
    found = [file for file in path.iterdir() if not file.name.startswith(".")] if path.is_dir() else [path]
    files = sorted((f for f in found if f.suffix.lower() in _SUFFIXES), key=lambda file: natural_key(file.name))
    if not files:
        raise VoxkitError(f"{path} holds no slices; voxkit looks for {', '.join(_SUFFIXES)} files")
    return _Slices(path, files)


def write(source: Source, path: Path) -> None:
    times, channels, depth = source.shape[:3]
    if times > 1:
        raise VoxkitError(f"a folder of slices cannot hold the {times} time points of {source.name}; write a .tif")
    path.mkdir()
    rgb = source.meta.rgb and channels in (3, 4)
    for z, plane in enumerate(read_planes(source, "tz")):
        pixels = np.moveaxis(plane, 0, -1) if rgb else plane if channels > 1 else plane[0]
        tifffile.imwrite(
            path / f"slice_{z:0{max(4, len(str(depth)))}}.tif",
            pixels,
            photometric="rgb" if rgb else "minisblack",
            metadata={"axes": "YXS" if rgb else "CYX"[-pixels.ndim :]},
        )
