"""Writing TIFF: OME-TIFF, ImageJ hyperstacks, and folders of slices."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from voxkit.core.geometry import Shape
from voxkit.core.source import Source
from voxkit.formats.common.export import pack, require_dtype
from voxkit.formats.tiff import ome_xml
from voxkit.formats.tiff.metadata import METADATA_TAG, imagej_fields
from voxkit.output.overwrite import SIGNATURE
from voxkit.runtime.streaming import read_planes

_CLASSIC_LIMIT = 2**32 - 2**25
_PAGE_BYTES = 512  # room for a directory entry


def _is_rgb(source: Source) -> bool:
    return source.meta.rgb and source.shape[1] in (3, 4) and source.dtype.kind != "b"


def _pages(source: Source) -> Iterator[np.ndarray]:
    if _is_rgb(source):
        return (np.moveaxis(plane, 0, -1) for plane in read_planes(source, "tz"))
    return (plane[0] for plane in read_planes(source, "tzc"))


def _metadata_tag(source: Source) -> list[tuple[Any, ...]]:
    return [(METADATA_TAG, "s", 0, pack(source), True)]


def _resolution(source: Source) -> dict[str, Any]:
    """Pixels to a unit, where a TIFF fraction can hold them."""
    counts = tuple(1 / abs(source.meta.spacing.get(axis, 1.0)) for axis in "xy")
    return {"resolution": counts, "resolutionunit": 1} if all(1e-9 < count < 1e9 for count in counts) else {}


def write(source: Source, path: Path) -> None:
    """A plain .tif is for ImageJ if that can hold the volume, else OME-TIFF, else pages with tifffile's description."""
    (times, channels, depth, height, width), rgb = source.shape, _is_rgb(source)
    shape: Shape = (times, depth, 1, height, width, channels) if rgb else (times, depth, channels, height, width)
    big = source.nbytes + _PAGE_BYTES * times * channels * depth >= _CLASSIC_LIMIT
    named_ome, axes = path.name.lower().endswith((".ome.tif", ".ome.tiff")), "TZCYXS"[: len(shape)]
    if named_ome:
        require_dtype(source, "OME-TIFF", " ".join(ome_xml.TYPES))
    options: dict[str, Any]
    if not named_ome and not big and source.dtype.char in ("B" if rgb else "BHhf"):
        options = {"imagej": True, "metadata": {"axes": axes, **imagej_fields(source, rgb)}, **_resolution(source)}
    elif source.dtype.name in ome_xml.TYPES:
        options = {"description": ome_xml.describe(source, rgb), "metadata": None}
    else:
        kept = [
            place
            for place, axis in enumerate(axes)
            if axis == "S" or (axis.lower() in source.axes and not (rgb and axis == "C"))
        ]
        shape, options = tuple(shape[n] for n in kept), {"metadata": {"axes": "".join(axes[n] for n in kept)}}
    with tifffile.TiffWriter(path, bigtiff=big, imagej=options.pop("imagej", False), ome=False) as file:
        photometric = "rgb" if rgb else "minisblack"
        file.write(
            _pages(source),
            shape=shape,
            dtype=source.dtype,
            photometric=photometric,
            extratags=_metadata_tag(source),
            **options,
        )


def write_folder(source: Source, path: Path) -> None:
    """One file for each slice and channel. The first carries the metadata."""
    (times, channels, depth), rgb = source.shape[:3], _is_rgb(source)
    counts = {"t": times, "z": depth, "c": 1 if rgb else channels}
    named = [axis for axis in "tcz" if counts[axis] > 1 or axis == "z"]
    path.mkdir()
    for place, pixels in zip(itertools.product(*map(range, counts.values())), _pages(source), strict=True):
        at = dict(zip(counts, place, strict=True))
        numbers = (f"_{axis * (len(named) > 1)}{at[axis]:0{max(4, len(str(counts[axis])))}}" for axis in named)
        tifffile.imwrite(
            path / f"slice{''.join(numbers)}.tif",
            pixels,
            photometric="rgb" if rgb else "minisblack",
            metadata=None,
            software=SIGNATURE,
            extratags=() if any(place) else _metadata_tag(source),
        )
