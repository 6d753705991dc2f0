"""TIFF files: plain, ImageJ and OME. `name.ome.tif` is written as OME-TIFF, others for ImageJ where they fit."""

import math
import threading
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from voxkit.errors import VoxkitError, warn
from voxkit.formats.request import Request, reading
from voxkit.formats.units import symbol, unit_names
from voxkit.streaming import read_planes
from voxkit.volume import ArraySource, Box, Channel, Metadata, Source, box_shape

_CLASSIC_LIMIT = 2**32 - 2**25


class _Pages:
    """A series as an array, read a page at a time."""

    def __init__(self, path: Path, series: Any) -> None:
        self._path, self._series, self._lock = path, series, threading.Lock()
        self.shape, self.dtype = series.shape, series.dtype
        size = math.prod(series.keyframe.shape)
        self._outer = next(n for n in range(len(self.shape) + 1) if math.prod(self.shape[n:]) <= size)

    def __getitem__(self, box: Box) -> np.ndarray:
        out, outer = np.empty(box_shape(box), self.dtype), self._outer
        for index in np.ndindex(out.shape[:outer]):
            place = [i + part.start for i, part in zip(index, box, strict=False)]
            number = int(np.ravel_multi_index(place, self.shape[:outer])) if outer else 0
            with self._lock, reading(self._path, "TIFF"):
                out[index] = self._page(number).reshape(self.shape[outer:])[box[outer:]]
        return out

    def _page(self, number: int) -> np.ndarray:
        series, file = self._series, self._series.parent
        if series.is_truncated:  # ImageJ's large stacks have one directory entry, then all slices in a row
            size = math.prod(series.keyframe.shape)
            offset = series.dataoffset + number * size * self.dtype.itemsize
            return file.filehandle.read_array(file.byteorder + self.dtype.char, size, offset)
        if series[number] is None:
            raise VoxkitError(f"{self._path} lacks its slice {number}; put all files of the set in one folder")
        return series[number].asarray()


class _TiffSource(ArraySource):
    file: tifffile.TiffFile

    def close(self) -> None:
        self.file.close()


def open_source(path: Path, request: Request) -> Source:
    with reading(path, "TIFF"):
        file = tifffile.TiffFile(path)
        try:
            series = file.series[0]
            order = request.axes or _name_axes(path, series.axes)
            source = _TiffSource(str(path), _Pages(path, series), order, _metadata(file, series, order), [path])
        except BaseException:
            file.close()
            raise
    source.file = file
    return source


def _name_axes(path: Path, letters: str) -> str:
    order = letters.replace("S", "C").lower()
    for position in reversed(range(len(order))):
        if order[position] not in "tczyx" or order[position] in order[position + 1 :]:
            free = next((axis for axis in "ztc" if axis not in order), None)
            if free is None:
                raise VoxkitError(f"{path} has the axes {letters}, more than t, c, z, y and x; split it first")
            order = order[:position] + free + order[position + 1 :]
            warn(f"{path} does not name its axis {position}, so it is taken as {free}; pass --axes if that is wrong")
    return order


def _metadata(file: Any, series: Any, order: str) -> Metadata:
    spacing: dict[str, Any] = {}
    channels: tuple[Channel, ...] = ()
    page = series.keyframe
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        assert pixels is not None
        keys = {"t": "TimeIncrement", "z": "PhysicalSizeZ", "y": "PhysicalSizeY", "x": "PhysicalSizeX"}
        spacing = {axis: pixels.get(key) for axis, key in keys.items()}
        units = unit_names({a: pixels.get(f"{key}Unit", "s" if a == "t" else "µm") for a, key in keys.items()})
        channels = tuple(Channel(c.get("Name", ""), _ome_color(c.get("Color"))) for c in pixels.findall("{*}Channel"))
    else:
        imagej = file.imagej_metadata or {}
        for axis, tag in (("y", "YResolution"), ("x", "XResolution")):
            count, length = page.tags.valueof(tag, (0, 0))
            spacing[axis] = count and length / count
        spacing |= {"z": imagej.get("spacing", 1.0 if "unit" in imagej else None), "t": imagej.get("finterval")}
        unit = imagej.get("unit") or {2: "in", 3: "cm"}.get(page.tags.valueof("ResolutionUnit"))
        units = unit_names({a: imagej.get(f"{a}unit", "s" if a == "t" else unit) for a in "tzyx"})
        tables = np.reshape(imagej.get("LUTs", ()), (-1, 3, 256))
        channels = tuple(Channel("", tuple((table[:, -1] / 255).tolist())) for table in tables)
    spacing = {axis: abs(float(step)) for axis, step in spacing.items() if axis in order and step and float(step)}
    if len(channels) != (series.shape[order.index("c")] if "c" in order and len(order) == series.ndim else 1):
        channels = ()
    rgb = "S" in series.axes and page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    named = channels if any(channel != Channel() for channel in channels) else ()
    return Metadata(spacing, {axis: units[axis] for axis in spacing if axis in units}, channels=named, rgb=rgb)


def _ome_color(text: str | None) -> tuple[float, ...] | None:
    return None if text is None else tuple((int(text) >> shift & 255) / 255 for shift in (24, 16, 8))


def write(source: Source, path: Path) -> None:
    (times, channels, depth, height, width), meta = source.shape, source.meta
    rgb = meta.rgb and channels in (3, 4)
    shape = (times, depth, 1, height, width, channels) if rgb else (times, depth, channels, height, width)
    planes = (np.moveaxis(plane, 0, -1) if rgb else plane[0] for plane in read_planes(source, "tz" if rgb else "tzc"))
    fits_imagej = source.dtype.char in ("B" if rgb else "BHhf") and source.nbytes < _CLASSIC_LIMIT
    ome = path.name.lower().endswith((".ome.tif", ".ome.tiff")) or not fits_imagej
    tifffile.imwrite(
        path,
        planes,
        shape=shape,
        dtype=source.dtype,
        photometric="rgb" if rgb else "minisblack",
        bigtiff=source.nbytes >= _CLASSIC_LIMIT,
        imagej=not ome,
        ome=ome,
        resolution=None if ome else (1 / meta.spacing.get("x", 1.0), 1 / meta.spacing.get("y", 1.0)),
        metadata={"axes": "TZCYXS"[: len(shape)], **(_ome_fields(meta, rgb) if ome else _imagej_fields(meta))},
    )


def _ome_fields(meta: Metadata, rgb: bool) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for axis, step in meta.spacing.items():
        key = "TimeIncrement" if axis == "t" else f"PhysicalSize{axis.upper()}"
        fields |= {key: step, f"{key}Unit": symbol(meta.units[axis]) if axis in meta.units else "pixel"}
    if fields.get("TimeIncrementUnit") == "pixel":
        del fields["TimeIncrementUnit"]
    if meta.channels and not rgb:
        fields["Channel"] = [
            ({"Name": channel.name} if channel.name else {})
            | ({"Color": _packed_color(channel.color)} if channel.color else {})
            for channel in meta.channels
        ]
    return fields


def _packed_color(color: tuple[float, ...]) -> int:
    return int.from_bytes(bytes([*(round(255 * part) for part in color), 255]), "big", signed=True)


def _imagej_fields(meta: Metadata) -> dict[str, Any]:
    fields: dict[str, Any] = {
        key: meta.spacing[a] for a, key in (("z", "spacing"), ("t", "finterval")) if a in meta.spacing
    }
    for axis, unit in meta.units.items():
        if axis == "x" or unit != meta.units.get("x"):
            fields["unit" if axis == "x" else f"{axis}unit"] = symbol(unit).replace("µ", "u").replace("Å", "angstrom")
    if meta.channels and all(channel.color for channel in meta.channels) and not meta.rgb:
        fields["LUTs"] = [np.rint(np.outer(c.color or (), np.arange(256))).astype(np.uint8) for c in meta.channels]
        fields["mode"] = "composite"
    return fields
