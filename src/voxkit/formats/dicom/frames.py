"""The slices of one DICOM file: where each lies, and how it was acquired."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from voxkit.core.geometry import Box
from voxkit.formats.common.errors import cut_short, reading
from voxkit.formats.dicom.acquisition import Acquisition, Vector, maker_of, standard_acquisition
from voxkit.formats.dicom.pixels import PixelData, locate_pixels, open_stream
from voxkit.formats.dicom.tags import Tags
from voxkit.formats.dicom.vendors import ge, philips, siemens, uih

# Nothing else is copied: no name, number, date, UID or free text.
KEPT_WORDS = ("Modality", "PhotometricInterpretation", "RescaleType")
KEPT_NUMBERS = ("WindowCenter", "WindowWidth", "PixelPaddingValue", "SliceThickness", "GantryDetectorTilt")
_MACROS = tuple(
    f"{name}Sequence"
    for name in (
        *("PlanePosition", "PlaneOrientation", "PixelMeasures", "PixelValueTransformation", "FrameContent"),
        *("FrameVOILUT", "MRImageFrameType", "MREcho", "MRTimingAndRelatedParameters", "MRModifier"),
        *("MRImagingModifier", "MRFOVGeometry", "MRDiffusion", "CardiacSynchronization"),
    )
)
_DIFFUSION = ("DiffusionGradientDirectionSequence", "DiffusionBMatrixSequence")
_VENDORS = {"Siemens": siemens.amend, "GE": ge.amend, "Philips": philips.amend, "UIH": uih.amend}
_UNSET = 1e9  # some scanners write a huge number for none
_LOSSY_SYNTAXES = (pydicom.uid.JPEGBaseline8Bit, pydicom.uid.JPEGExtended12Bit)


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class DicomFile:
    pixels: PixelData
    series: str
    description: str
    counters: tuple[float, ...]  # ends with the instance number
    kept: dict[str, Any]
    padding: Vector | None
    lossy: bool
    seconds: float | None  # between repeats
    cine: bool  # its frames follow each other in time

    @property
    def path(self) -> Path:
        return self.pixels.path


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class DicomFrame:
    file: DicomFile
    index: int
    shape: tuple[int, int]
    position: Vector | None  # of the first pixel, toward left, posterior, superior
    orientation: Vector | None  # the directions of x and of y
    pixel: Vector | None  # the steps along y and x
    gap: float | None  # the step between slices, as the file claims it
    scaling: tuple[float, float]
    acquisition: Acquisition
    tile: Box | None = None  # its part of a mosaic
    doubt: str = ""  # to be said if the frame is used

    @property
    def normal(self) -> np.ndarray:
        normal: np.ndarray = np.cross(*np.reshape(self.orientation or (1, 0, 0, 0, 1, 0), (2, 3)))
        return normal / np.linalg.norm(normal)


def read_frames(path: Path) -> list[DicomFrame]:
    """None for a report, a directory or the like."""
    with reading(path, "DICOM"), open_stream(path) as stream:
        dataset = pydicom.dcmread(stream, stop_before_pixels=True, force=True)
        kind = dataset.get("SOPClassUID") or dataset.file_meta.get("MediaStorageSOPClassUID")
        if "Rows" not in dataset or "BitsAllocated" not in dataset:
            if not kind or "Image Storage" in kind.name:
                raise cut_short(path)
            return []
        own = Tags([dataset])
        shared = _with_macros(own.items("SharedFunctionalGroupsSequence")[:1], own)
        file = _file(locate_pixels(path.absolute(), dataset, stream), dataset, own, shared)
        count, groups = file.pixels.options["number_of_frames"], own.items("PerFrameFunctionalGroupsSequence")
        if groups:
            return [_frame(file, index, _with_macros([groups[index]], shared)) for index in range(count)]
        if own.words("ImageType")[2:3] in (["RECON TOMO"], ["RECON GATED TOMO"]):
            return _spect_slices(file, Tags([dataset, *own.items("DetectorInformationSequence")[:1]]))
        first = _frame(file, 0, shared)
        if count > 1:
            return _repeated(first, shared, count)
        return _mosaic(first, shared) if "MOSAIC" in own.words("ImageType") else _grid(first, shared)


def _with_macros(groups: list[Any], behind: Tags) -> Tags:
    """Vendors repeat standard attributes in their own groups, Philips with another position, so those come last."""
    if not groups:
        return behind
    group = Tags(groups)
    macros = group.first_items(_MACROS)
    macros += Tags(group.items("MRDiffusionSequence")).first_items(_DIFFUSION)
    private = group.first_items((siemens.FRAME_GROUP, philips.FRAME_GROUP))
    return Tags(macros, behind, private)


def _file(pixels: PixelData, dataset: Any, own: Tags, shared: Tags) -> DicomFile:
    kept: dict[str, Any] = {key: word for key in KEPT_WORDS if (word := own.word(key))}
    kept |= {key: number for key in KEPT_NUMBERS if (number := shared.number(key)) is not None}
    milliseconds = own.number("FrameTime", "TemporalResolution")
    return DicomFile(
        pixels,
        own.word("SeriesInstanceUID"),
        str(dataset.get("SeriesDescription") or ""),
        tuple(own.number(key) or 0.0 for key in ("ImageIndex", "AcquisitionNumber", "InstanceNumber")),
        kept,
        None if pixels.has_table else _padding(own, pixels.options),
        own.word("LossyImageCompression") == "01" or pixels.syntax in _LOSSY_SYNTAXES,
        milliseconds and milliseconds / 1000,
        pixels.options["number_of_frames"] > 1 and ("FrameTime" in dataset or "FrameTimeVector" in dataset),
    )


def _padding(tags: Tags, options: dict[str, Any]) -> Vector | None:
    kind = options.get("pixel_keyword", "PixelData").removesuffix("Data")
    ends = [n for end in ("Value", "RangeLimit") if (n := tags.number(f"{kind}Padding{end}")) is not None]
    if kind == "Pixel" and options.get("pixel_representation"):  # the element is often typed as unsigned
        ends = [end - 2**16 * (end >= 2**15) for end in ends]
    return (min(ends), max(ends)) if ends and options["samples_per_pixel"] == 1 else None


def _acquisition(tags: Tags, shape: tuple[int, int]) -> Acquisition:
    acquisition = standard_acquisition(tags)
    if amend := _VENDORS.get(maker_of(tags)):
        amend(acquisition, tags, shape)
    if not 0 <= (acquisition.b_value or 0) < _UNSET:
        acquisition.b_value = None
    if acquisition.gradient and not 0 < math.hypot(*acquisition.gradient) < _UNSET:
        acquisition.gradient = None
    return acquisition


def _frame(file: DicomFile, index: int, tags: Tags) -> DicomFrame:
    orientation = tags.numbers("ImageOrientationPatient", 6, strict=True)
    if orientation:
        x, y = orientation[:3], orientation[3:]
        sine = math.hypot(*(x[n - 2] * y[n - 1] - x[n - 1] * y[n - 2] for n in range(3)))
        orientation = orientation if sine >= 0.5 else None
    shape = file.pixels.options["rows"], file.pixels.options["columns"]
    slope = tags.number("RescaleSlope", "DoseGridScaling", strict=True) or 1.0
    return DicomFrame(
        file,
        index,
        shape,
        tags.numbers("ImagePositionPatient", 3, strict=True),
        orientation,
        tags.numbers("PixelSpacing", 2, strict=True) or tags.numbers("ImagerPixelSpacing", 2),
        tags.number("SpacingBetweenSlices", "SliceThickness"),
        (1.0, 0.0) if file.pixels.has_table else (slope, tags.number("RescaleIntercept", strict=True) or 0.0),
        _acquisition(tags, shape),
    )


def _moved(frame: DicomFrame, by: np.ndarray) -> Vector | None:
    return frame.position and tuple((frame.position + by).tolist())


def _repeated(first: DicomFrame, tags: Tags, count: int) -> list[DicomFrame]:
    """Frames without functional groups. Only a dose grid places them."""
    offsets, normal = first.orientation and tags.numbers("GridFrameOffsetVector", count), first.normal
    places = [_moved(first, (n - offsets[0]) * normal) for n in offsets] if offsets else [first.position] * count
    return [dataclasses.replace(first, index=index, position=place) for index, place in enumerate(places)]


def _spect_slices(file: DicomFile, tags: Tags) -> list[DicomFrame]:
    """The detector's item places the first slice. The others follow along the normal, by a step that has a sign."""
    first, count = _frame(file, 0, tags), file.pixels.options["number_of_frames"]
    if not first.gap:
        return _repeated(first, tags, count)
    if not (first.position and first.orientation):
        first = dataclasses.replace(first, position=(0.0, 0.0, 0.0), orientation=None)
    numbers, step = tags.numbers("SliceVector", count) or range(1, count + 1), first.normal * first.gap
    slots = tags.numbers("TimeSlotVector", count) or (0.0,) * count
    return [
        dataclasses.replace(
            first,
            index=index,
            position=_moved(first, (number - 1) * step),
            acquisition=dataclasses.replace(first.acquisition, order=(slot, 0.0)),
        )
        for index, (number, slot) in enumerate(zip(numbers, slots, strict=True))
    ]


def _tiles(whole: DicomFrame, count: int, down: int, across: int) -> tuple[tuple[int, int], list[Box]]:
    height, width = whole.shape[0] // down, whole.shape[1] // across
    if not height * width:
        raise ValueError(f"its {count} slices do not fit its {whole.shape[0]} rows and {whole.shape[1]} columns")
    corners = (divmod(number, across) for number in range(count))
    return (height, width), [
        (slice(y * height, (y + 1) * height), slice(x * width, (x + 1) * width)) for y, x in corners
    ]


def _mosaic(whole: DicomFrame, tags: Tags) -> list[DicomFrame]:
    """Siemens gives the position that a slice as large as the mosaic would have, with the first slice's centre."""
    header, doubt = siemens.CsaHeader(tags), ""
    count = int(header.number("NumberOfImagesInMosaic") or 0)
    if count < 1 or not (whole.position and whole.orientation and whole.pixel and whole.gap):
        doubt = "Siemens mosaics that do not say how many slices they have, or where, so they are read as stored"
        return [dataclasses.replace(whole, doubt=doubt)]
    side = math.isqrt(count - 1) + 1
    shape, tiles = _tiles(whole, count, side, side)
    margins = np.subtract(whole.shape, shape) / 2 * whole.pixel
    corner, normal = margins[::-1] @ np.reshape(whole.orientation, (2, 3)), whole.normal
    if not (stated := header.numbers("SliceNormalVector", 3)):
        doubt = "Siemens mosaics without their CSA header, so the direction of their slices is guessed; check it"
    step = normal * abs(whole.gap) * np.sign(normal @ stated if stated else normal[np.abs(normal).argmax()])
    acquisition, times = _acquisition(tags, shape), header.numbers("MosaicRefAcqTimes", count)
    return [
        dataclasses.replace(
            whole,
            shape=shape,
            position=_moved(whole, corner + number * step),
            acquisition=dataclasses.replace(acquisition, slice_time=times[number] / 1000) if times else acquisition,
            tile=tile,
            doubt=doubt,
        )
        for number, tile in enumerate(tiles)
    ]


def _grid(whole: DicomFrame, tags: Tags) -> list[DicomFrame]:
    """UIH describes each slice of a grid in an item of its own."""
    if not (items := tags.items(uih.GRID_SLICES) if maker_of(tags) == "UIH" else []):
        return [whole]
    across = math.isqrt(len(items) - 1) + 1
    shape, tiles = _tiles(whole, len(items), -(-len(items) // across), across)
    return [
        dataclasses.replace(_frame(whole.file, 0, Tags([item], tags)), shape=shape, tile=tile)
        for item, tile in zip(items, tiles, strict=True)
    ]
