"""OME-XML: which page of which file holds each plane, and the calibration.

tifffile can follow it too, but it fills missing members with zeros and does not open companion files.
"""

import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.ngff import translation
from voxkit.core.source import Source
from voxkit.formats.common.errors import missing_member
from voxkit.formats.common.time_step import time_step
from voxkit.formats.common.units import SECONDS, symbol, unit_names

PageAt: TypeAlias = tuple[Path, int]  # a file, and a page in it

TYPES = {name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")}
TYPES |= {"bool": "bit", "float32": "float", "float64": "double", "complex64": "complex"}
_STEPS = {"t": "TimeIncrement", "z": "PhysicalSizeZ", "y": "PhysicalSizeY", "x": "PhysicalSizeX"}
_MEASURES = ("ExcitationWavelength", "EmissionWavelength", "PinholeSize")
_OPTICS = ["Fluor", "IlluminationType", "AcquisitionMode", "ContrastMethod", "NDFilter"]
_OPTICS += [f"{key}{unit}" for key in _MEASURES for unit in ("", "Unit")]
_SCALING = "voxkit/scaling"
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def member(holder: Path, name: str) -> Path:
    path = holder.parent / name.replace("\\", "/")
    if not path.is_file():
        raise missing_member(holder, name)
    return path


def size(pixels: Element, axis: str) -> int:
    return int(pixels.attrib[f"Size{axis.upper()}"])


def file_of(data: Element, root: Element, holder: Path) -> Path:
    """The file that a TiffData element means. A file that was renamed still knows itself by its UUID."""
    named = data.find("{*}UUID")
    if named is None or (named.text or "").strip() == root.get("UUID"):
        return holder
    name = named.get("FileName", named.text or "")
    if holder.suffix.lower() != ".ome" and not root.get("UUID") and _names_one_file(root):
        return holder
    return member(holder, name)


@functools.lru_cache(1)  # asked for each plane
def _names_one_file(root: Element) -> bool:
    return len(member_names(root)) == 1


def member_names(root: Element) -> set[str | None]:
    return {named.get("FileName") for named in root.iterfind(".//{*}TiffData/{*}UUID")}


def planes(
    pixels: Element, root: Element, holder: Path, counts: dict[str, int], count_pages: Callable[[Path], int]
) -> list[PageAt]:
    """Where each plane lies, in C order over `counts`."""
    total, found = math.prod(counts.values()), dict[int, PageAt]()
    for data in pixels.findall("{*}TiffData") or [Element("TiffData")]:
        path, page = file_of(data, root, holder), int(data.get("IFD", 0))
        corner = [int(data.get(f"First{axis.upper()}", 0)) for axis in counts]
        start = int(np.ravel_multi_index(corner, tuple(counts.values())))
        count = int(data.get("PlaneCount", data.get("NumPlanes", "IFD" in data.attrib)))
        if count != 1:
            count = min(count or total, total - start, count_pages(path) - page)
        found |= {start + step: (path, page + step) for step in range(count)}
    if len(found) < total:
        raise VoxkitError(f"{holder} describes {total} planes but has {len(found)}; check that its files are whole")
    return [found[number] for number in range(total)]


def metadata(name: Path, root: Element, pixels: Element) -> Metadata:
    spacing = {axis: float(pixels.attrib[key]) for axis, key in _STEPS.items() if key in pixels.attrib}
    units = unit_names({a: pixels.get(f"{key}Unit", "s" if a == "t" else "µm") for a, key in _STEPS.items()})
    if not spacing.get("t") and (seconds := _seconds_between_planes(name, pixels)):
        spacing["t"], units["t"] = seconds, "second"
    described = pixels.findall("{*}Channel")
    channels = tuple(Channel(channel.get("Name", ""), _color(channel.get("Color"))) for channel in described)
    optics = [{key: channel.attrib[key] for key in _OPTICS if key in channel.attrib} for channel in described]
    extra = {"ome": {"channels": optics}} if any(optics) else {}
    scaling = {
        item.get("K"): item.text for item in root.iterfind(f".//{{*}}MapAnnotation[@Namespace='{_SCALING}']/*/*")
    }
    slope, intercept = float(scaling.get("slope") or 1), float(scaling.get("intercept") or 0)
    return Metadata(spacing, units, channels=channels, slope=slope, intercept=intercept, extra=extra)


def _seconds_between_planes(name: Path, pixels: Element) -> float:
    times: dict[int, float] = {}
    for plane in pixels.iterfind("{*}Plane[@DeltaT]"):
        unit = unit_names({"t": plane.get("DeltaTUnit", "s")}).get("t")
        if unit in SECONDS and plane.get("TheZ", "0") == plane.get("TheC", "0") == "0":
            times[int(plane.get("TheT", 0))] = float(plane.attrib["DeltaT"]) * SECONDS[unit]
    return time_step(name, size(pixels, "t"), lambda t: times.get(t, math.nan))


def _color(text: str | None) -> tuple[float, ...] | None:
    return None if text is None else tuple((int(text) >> shift & 255) / 255 for shift in (24, 16, 8))


def describe(source: Source, rgb: bool) -> bytes:
    """The OME-XML of one file whose pages run over t, z and c, the last fastest."""
    meta, count = source.meta, 1 if rgb else source.shape[1]
    fields = {"ID": "Pixels:0", "DimensionOrder": "XYCZT", "Type": TYPES[source.dtype.name]}
    fields |= {f"Size{axis}": str(length) for axis, length in zip("TCZYX", source.shape, strict=True)}
    for axis, step in meta.spacing.items():
        fields[_STEPS[axis]] = repr(abs(step))
        if axis in meta.units or axis != "t":
            fields[f"{_STEPS[axis]}Unit"] = symbol(meta.units[axis]) if axis in meta.units else "pixel"
    root = Element("OME", xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06", Creator="voxkit")
    image = SubElement(root, "Image", ID="Image:0")
    pixels = SubElement(image, "Pixels", fields | ({"Interleaved": "true"} if rgb else {}))
    optics = meta.extra.get("ome", {}).get("channels", ())
    for number in range(count):
        fields = {"ID": f"Channel:0:{number}", "SamplesPerPixel": str(source.shape[1] // count)}
        fields |= {key: str(optics[number][key]) for key in _OPTICS if len(optics) == count and key in optics[number]}
        channel = meta.channels[number] if len(meta.channels) == count else Channel()
        if channel.name:
            fields["Name"] = channel.name
        if channel.color:
            packed = bytes([*(round(255 * part) for part in channel.color), 255])
            fields["Color"] = str(int.from_bytes(packed, "big", signed=True))
        SubElement(pixels, "Channel", {key: _NOT_XML.sub("", text) for key, text in fields.items()})
    SubElement(pixels, "TiffData", IFD="0", PlaneCount=str(source.shape[0] * source.shape[2] * count))
    if place := {axis: at for axis, at in translation(meta).items() if axis != "t"}:
        plane = SubElement(pixels, "Plane", TheZ="0", TheT="0", TheC="0")
        for axis, at in place.items():
            plane.set(f"Position{axis.upper()}", repr(at))
            plane.set(f"Position{axis.upper()}Unit", symbol(meta.units[axis]) if axis in meta.units else "pixel")
    if (meta.slope, meta.intercept) != (1, 0):  # OME has no field for them
        SubElement(image, "AnnotationRef", ID="Annotation:0")
        notes = SubElement(root, "StructuredAnnotations")
        pairs = SubElement(SubElement(notes, "MapAnnotation", ID="Annotation:0", Namespace=_SCALING), "Value")
        for key, value in (("slope", meta.slope), ("intercept", meta.intercept)):
            SubElement(pairs, "M", K=key).text = repr(float(value))
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode").encode()
