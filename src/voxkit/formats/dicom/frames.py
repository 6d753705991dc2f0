"""The frames of one DICOM file: where each lies, and how to decode it alone."""

import dataclasses
import functools
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import pixels, uid
from pydicom.pixels.decoders.base import Decoder

from voxkit.formats.common.binary import PlainBytes, require_plausible
from voxkit.formats.common.errors import cut_short, reading
from voxkit.formats.dicom import jpeg

# Nothing else is copied: no name, number, date, UID or free text.
KEPT_WORDS = ("Modality", "PhotometricInterpretation", "RescaleType")
KEPT_NUMBERS = ("WindowCenter", "WindowWidth", "PixelPaddingValue", "SliceThickness", "GantryDetectorTilt")
_FRAGMENT, _LAST_FRAGMENT = b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0"
_PIXEL_TAGS = {0x10: "PixelData", 0x08: "FloatPixelData", 0x09: "DoubleFloatPixelData"}
_MACROS = (
    "PlanePosition",
    "PlaneOrientation",
    "PixelMeasures",
    "PixelValueTransformation",
    "FrameContent",
    "FrameVOILUT",
)
_COUNTERS = (
    "TemporalPositionIndex",
    "TemporalPositionIdentifier",
    "AcquisitionNumber",
    "EchoNumbers",
    "InstanceNumber",
)


@dataclasses.dataclass(frozen=True)
class DicomFile:
    path: Path
    series: str
    description: str
    syntax: Any
    start: int  # of the pixel data's value
    options: dict[str, Any]  # for pydicom's decoder
    kept: dict[str, Any]
    seconds: float | None  # between repeats
    cine: bool  # its frames follow each other in time
    mosaic: bool

    def read(self, index: int) -> np.ndarray:
        with reading(self.path, "DICOM"):
            if self.syntax.is_deflated:
                values = pixels.pixel_array(pydicom.dcmread(self.path), index=index)
            else:
                with self.path.open("rb") as file:
                    file.seek(self.start)
                    values = _decoder(self.syntax).as_array(file, index=index, **self.options)[0]
            if self.options["photometric_interpretation"] == "PALETTE COLOR":
                return pixels.apply_color_lut(values, pydicom.dcmread(self.path, stop_before_pixels=True, force=True))
            return values


@dataclasses.dataclass(frozen=True)
class DicomFrame:
    file: DicomFile
    index: int
    position: tuple[float, ...] | None  # of the first pixel, toward left, posterior, superior
    orientation: tuple[float, ...] | None  # the directions of x and of y
    pixel: tuple[float, ...] | None  # the steps along y and x
    gap: float | None  # the step between slices, as the file claims it
    scaling: tuple[float, float]
    counters: tuple[float, ...]  # ends with the instance number


@functools.cache
def _decoder(syntax: Any) -> Any:
    if syntax not in jpeg.SYNTAXES:
        return pixels.get_decoder(syntax)
    decoder = Decoder(syntax)
    decoder.add_plugin("imagecodecs", (jpeg.__name__, "decode_frame"))
    return decoder


def _numbers(sets: list[Any], keyword: str, count: int = 1) -> tuple[float, ...] | None:
    """From the first data set that has them."""
    for values in (dataset.get(keyword) for dataset in sets):
        if values is not None and values != "":
            found = tuple(map(float, np.ravel(values)))
            if len(found) >= count and all(map(math.isfinite, found)):
                return found[:count]
    return None


def _number(sets: list[Any], *keywords: str) -> float | None:
    return next((found[0] for keyword in keywords if (found := _numbers(sets, keyword))), None)


def _macros(dataset: Any, keyword: str, index: int) -> list[Any]:
    groups = dataset.get(keyword)
    return [items[0] for name in _MACROS if groups and (items := groups[index].get(f"{name}Sequence"))]


def read_frames(path: Path) -> list[DicomFrame]:
    """None for a report, a directory or the like."""
    with reading(path, "DICOM"), path.open("rb") as stream:
        dataset = pydicom.dcmread(stream, stop_before_pixels=True, force=True)
        if "Rows" not in dataset or "BitsAllocated" not in dataset:
            kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
            if not kind or "Image Storage" in kind.name:
                raise cut_short(path)
            return []
        shared = [*_macros(dataset, "SharedFunctionalGroupsSequence", 0), dataset]
        file = _file(path.absolute(), dataset, stream, shared)
        return [
            _frame(file, index, [*_macros(dataset, "PerFrameFunctionalGroupsSequence", index), *shared])
            for index in range(file.options["number_of_frames"])
        ]


def _file(path: Path, dataset: Any, stream: Any, shared: list[Any]) -> DicomFile:
    """`stream` stands before the pixel data."""
    implicit, little = dataset.original_encoding
    native = (
        uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
    )
    syntax, options = dataset.file_meta.get("TransferSyntaxUID") or native, pixels.as_pixel_options(dataset)
    count = options["number_of_frames"]
    size = count * options["rows"] * options["columns"] * options["samples_per_pixel"] * options["bits_allocated"] // 8
    require_plausible(path, size, path.stat().st_size)
    if not 0 < count <= path.stat().st_size:
        raise cut_short(path)
    if not syntax.is_deflated:
        head = stream.read(8)
        if len(head) < 8:
            raise cut_short(path)
        options["pixel_keyword"] = _PIXEL_TAGS[head[2 if little else 3]]
        if head[4:6] in (b"OB", b"OW", b"OF", b"OD", b"UN"):
            options["pixel_vr"] = head[4:6].decode()
            stream.read(4)
        if syntax.is_encapsulated:
            _require_all_fragments(path, stream)
        else:
            PlainBytes(path, stream.tell()).require(
                size * 2 // 3 if "422" in options["photometric_interpretation"] else size
            )
    kept: dict[str, Any] = {key: str(word) for key in KEPT_WORDS if (word := dataset.get(key))}
    kept |= {key: number for key in KEPT_NUMBERS if (number := _number(shared, key)) is not None}
    cine = count > 1 and ("FrameTime" in dataset or "FrameTimeVector" in dataset)
    milliseconds = _number(shared, "FrameTime", "TemporalResolution")
    series, description = (str(dataset.get(key) or "") for key in ("SeriesInstanceUID", "SeriesDescription"))
    mosaic = "MOSAIC" in (dataset.get("ImageType") or ())
    seconds = milliseconds and milliseconds / 1000
    return DicomFile(path, series, description, syntax, stream.tell(), options, kept, seconds, cine, mosaic)


def _require_all_fragments(path: Path, stream: Any) -> None:
    """pydicom hands a cut frame to the decoder, which may make up the rest."""
    start = stream.tell()
    while (head := stream.read(8))[:4] == _FRAGMENT:
        stream.seek(int.from_bytes(head[4:], "little"), os.SEEK_CUR)
    if head[:4] != _LAST_FRAGMENT:
        raise cut_short(path)
    stream.seek(start)


def _frame(file: DicomFile, index: int, sets: list[Any]) -> DicomFrame:
    position, orientation = _numbers(sets, "ImagePositionPatient", 3), _numbers(sets, "ImageOrientationPatient", 6)
    if orientation and np.linalg.norm(np.cross(orientation[:3], orientation[3:])) < 0.5:
        orientation = None
    count = file.options["number_of_frames"]
    if position and orientation and (offsets := _numbers(sets, "GridFrameOffsetVector", count)):
        position = tuple(position + (offsets[index] - offsets[0]) * np.cross(orientation[:3], orientation[3:]))
    return DicomFrame(
        file,
        index,
        position,
        orientation,
        _numbers(sets, "PixelSpacing", 2) or _numbers(sets, "ImagerPixelSpacing", 2),
        _number(sets, "SpacingBetweenSlices", "SliceThickness"),
        (_number(sets, "RescaleSlope", "DoseGridScaling") or 1.0, _number(sets, "RescaleIntercept") or 0.0),
        tuple(_number(sets, keyword) or 0.0 for keyword in _COUNTERS),
    )
