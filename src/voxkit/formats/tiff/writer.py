"""Writing TIFF: OME-TIFF, ImageJ hyperstacks, and folders of slices."""

import contextlib
import dataclasses
import io
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from voxkit.core.geometry import AXES, Shape
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import TRANSLATION
from voxkit.core.source import ArraySource, Source
from voxkit.formats.common.affine import in_unit
from voxkit.formats.common.export import pack, require_dtype, warn_of_losses
from voxkit.formats.common.levels import value_marks
from voxkit.formats.tiff import ome_xml
from voxkit.formats.tiff.metadata import METADATA_TAG, imagej_fields
from voxkit.output.overwrite import SIGNATURE
from voxkit.runtime.streaming import read_planes

_CLASSIC_LIMIT = 2**32 - 2**25
_PAGE_BYTES = 512  # room for a directory entry


class _CheckedFile(io.BufferedWriter):
    """Without a descriptor, tifffile writes through Python. numpy's `tofile` would miss a write that fails late."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


@contextlib.contextmanager
def _creating(path: Path, **settings: Any) -> Iterator[Any]:
    """The file is closed here, because tifffile ignores a close that fails."""
    with _CheckedFile(path.open("wb", buffering=0)) as file, tifffile.TiffWriter(file, ome=False, **settings) as tiff:
        yield tiff


def _is_rgb(source: Source) -> bool:
    return source.meta.rgb and source.shape[1] in (3, 4) and source.dtype.kind != "b"


def _pages(source: Source) -> Iterator[np.ndarray]:
    if _is_rgb(source):
        return (np.moveaxis(plane, 0, -1) for plane in read_planes(source, "tz"))
    return (plane[0] for plane in read_planes(source, "tzc"))


def _metadata_tag(text: str) -> list[tuple[Any, ...]]:
    return [(METADATA_TAG, "s", 0, text, True)]


def _photometric(source: Source) -> str:
    return "rgb" if _is_rgb(source) else "miniswhite" if source.meta.extra.get("inverted") else "minisblack"


def _resolution(meta: Metadata, unit: int) -> dict[str, Any]:
    """Pixels to a unit, where a TIFF fraction can hold them."""
    counts = tuple(1 / abs(meta.spacing.get(axis, 1.0)) for axis in "xy")
    return {"resolution": counts, "resolutionunit": unit} if all(1e-9 < count < 1e9 for count in counts) else {}


def _plain_resolution(meta: Metadata) -> dict[str, Any]:
    """For programs that read no description."""
    measured = {"x", "y"} <= meta.units.keys()
    return _resolution(in_unit(meta, "centimeter"), tifffile.RESUNIT.CENTIMETER) if measured else {}


def _fits_imagej(source: Source) -> bool:
    return source.dtype.char in ("B" if _is_rgb(source) else "BHhf")


def _for_imagej(meta: Metadata, source: Source) -> dict[str, Any]:
    fields = imagej_fields(meta, source.dtype, _is_rgb(source))
    return {"metadata": {"axes": "TZCYXS", **fields}, **_resolution(meta, tifffile.RESUNIT.NONE)}


def _warn_of_losses(source: Source, kind: str, imagej: bool) -> None:
    """voxkit reads all back from its own tag, but other programs do not."""
    meta = source.meta
    calibrated = imagej and source.dtype.kind != "f" and not _is_rgb(source)  # ImageJ scales only grey integers
    holds = ["scaling"] * (calibrated and not meta.slice_scaling) + ["time"] * (source.dtype.name in ome_xml.TYPES)
    holds.append("gradients")  # no program looks for them in a TIFF, and they come back with the next NIfTI
    steps = np.diag([*(meta.spacing.get(axis, 1.0) for axis in "xyz"), 1.0])
    placed = meta.affine is not None and not np.allclose(meta.affine, steps)
    # The warning is given of what is left once WhiteIsZero is written.
    rest = dataclasses.replace(meta, extra=meta.extra | {"inverted": False})
    described = ArraySource(source.name, np.broadcast_to(False, source.shape), AXES, rest)
    warn_of_losses(described, kind, " ".join(holds), ["the orientation and position (.nii has them)"] * placed)


def _shape_description(source: Source, shape: Shape) -> str:
    """tifffile's own kind. Left to write it, tifffile would turn a slice that is one pixel wide."""
    axes = source.axes.upper().replace("C", "") + "S" if _is_rgb(source) else source.axes.upper()
    kept = {axis: size for axis, size in zip("TZCYXS", shape, strict=False) if axis in axes + "YX"}
    return json.dumps({"shape": list(kept.values()), "axes": "".join(kept)})


def write(source: Source, path: Path) -> None:
    """A plain .tif is for ImageJ if that can hold the volume, else OME-TIFF, else pages with tifffile's description."""
    (times, channels, depth, height, width), rgb = source.shape, _is_rgb(source)
    big = source.nbytes + _PAGE_BYTES * times * channels * depth >= _CLASSIC_LIMIT
    named_ome = path.name.lower().endswith((".ome.tif", ".ome.tiff"))
    if named_ome:
        require_dtype(source, "OME-TIFF", " ".join(ome_xml.TYPES))
    imagej, ome = not named_ome and not big and _fits_imagej(source), source.dtype.name in ome_xml.TYPES
    _warn_of_losses(source, "OME-TIFF" if ome and not imagej else "TIFF", imagej)
    shape: Shape = (times, depth, 1, height, width, channels) if rgb else (times, depth, channels, height, width)
    if imagej:  # with the samples spelled out, tifffile does not take a width of 1 for them
        shape, options = (*shape, 1)[:6], _for_imagej(source.meta, source)
    else:
        text = ome_xml.describe(source, rgb) if ome else _shape_description(source, shape)
        options = {"description": text, "metadata": None, **_plain_resolution(source.meta)}
    with _creating(path, bigtiff=big, imagej=imagej) as file:
        file.write(
            _pages(source),
            shape=shape,
            dtype=source.dtype,
            photometric=_photometric(source),
            extratags=_metadata_tag(pack(source)),
            **options,
        )


def write_folder(source: Source, path: Path) -> None:
    """One file for each slice and channel. The first carries all metadata, and the rest what holds for any of them."""
    (times, channels, depth), rgb, meta = source.shape[:3], _is_rgb(source), source.meta
    counts = {"t": times, "z": depth, "c": 1 if rgb else channels}
    named = [axis for axis in "tcz" if counts[axis] > 1 or axis == "z"]
    common = Metadata(meta.spacing, meta.units, slope=meta.slope, intercept=meta.intercept, extra=value_marks(meta))
    brief, imagej = json.dumps({"axes": source.axes, **common.to_json()}), _fits_imagej(source)
    _warn_of_losses(source, "TIFF", imagej)
    placed = dataclasses.replace(common, extra={TRANSLATION: meta.extra.get(TRANSLATION, {})})
    options = _for_imagej(placed, source) if imagej else {"metadata": None, **_plain_resolution(meta)}
    path.mkdir()
    for place, pixels in zip(itertools.product(*map(range, counts.values())), _pages(source), strict=True):
        at = dict(zip(counts, place, strict=True))
        numbers = (f"_{axis * (len(named) > 1)}{at[axis]:0{max(4, len(str(counts[axis])))}}" for axis in named)
        with _creating(path / f"slice{''.join(numbers)}.tif", imagej=imagej) as file:
            file.write(
                pixels.reshape(1, 1, 1, *pixels.shape[:2], -1) if imagej else pixels,
                photometric=_photometric(source),
                software=SIGNATURE,
                extratags=_metadata_tag(brief if any(place) else pack(source)),
                **options,
            )
