"""How and when a frame was acquired, as the standard's attributes say. `vendors` adds what only private ones do."""

import dataclasses
from typing import Any

from voxkit.formats.dicom.tags import Tags, seconds_of_day

Vector = tuple[float, ...]

_MAKERS = {"SIEMENS": "Siemens", "GE ": "GE", "GEMS": "GE", "PHILIPS": "Philips", "UIH": "UIH", "UNITED IMAGING": "UIH"}
COMPONENTS = ("magnitude", "phase", "real", "imaginary")
_COMPONENTS = {word: name for name in COMPONENTS for word in (name.upper(), name[0].upper())} | {"PHASE MAP": "phase"}
MAPS = {"W": "water", "F": "fat", "IP": "in-phase", "OP": "opposed-phase", "B0": "field map", "B1": "B1 map"}
MAPS |= {"WATER": "water", "FAT": "fat", "IN_PHASE": "in-phase", "OUT_OF_PHASE": "opposed-phase", "FA": "FA"}
MAPS |= {"OPP_PHASE": "opposed-phase", "FIELD_MAP": "field map", "ADC": "ADC", "EADC": "eADC"}
MAPS |= {"T1_MAP": "T1 map", "T2_MAP": "T2 map", "T1 MAP": "T1 map", "T2 MAP": "T2 map"}
# For the sidecar, by BIDS's names. Nothing else is copied: no name, number, date, UID or free text.
_WORDS = {
    "Modality": "Modality",
    "ManufacturersModelName": "ManufacturerModelName",
    "MRAcquisitionType": "MRAcquisitionType",
    "PatientPosition": "PatientPosition",
}
_NUMBERS = {
    "MagneticFieldStrength": ("MagneticFieldStrength",),
    "FlipAngle": ("FlipAngle",),
    "EchoTrainLength": ("EchoTrainLength",),
    "PixelBandwidth": ("PixelBandwidth",),
    "ParallelReductionFactorInPlane": ("ParallelReductionFactorInPlane",),
    "SliceThickness": ("SliceThickness",),
    "SpacingBetweenSlices": ("SpacingBetweenSlices",),
}
_MILLISECONDS = {
    "RepetitionTime": ("RepetitionTime",),
    "EchoTime": ("EchoTime", "EffectiveEchoTime"),
    "InversionTime": ("InversionTimes", "InversionTime"),
    "FrameDuration": ("ActualFrameDuration",),
}
_COUNTERS = ("TemporalPositionIndex", "TemporalPositionIdentifier")


@dataclasses.dataclass(slots=True)
class Acquisition:
    """Times are in seconds."""

    fields: dict[str, Any]  # for the sidecar
    component: str  # one of `COMPONENTS`, or the name of a computed map
    echo: float  # its number
    order: tuple[float, ...]  # among the frames at one place, where the file counts them
    clock: float | None  # from any start that the series shares
    trigger: float | None
    echo_planar: bool
    b_value: float | None
    gradient: Vector | None  # toward left, posterior, superior
    diffusion: bool  # it is of a diffusion series, even one with no weighted image
    sequence: str = ""  # where one series holds the images of several
    slice_time: float | None = None  # from the start of its volume
    excitation: tuple[int, bool, bool] | None = None  # GE's plan: slices at once, interleaved, last ones swapped


def maker_of(tags: Tags) -> str:
    name = tags.word("Manufacturer")
    return next((short for start, short in _MAKERS.items() if f"{name.upper()} ".startswith(start)), name)


def component_in(tags: Tags) -> str:
    kinds = (tags.words("FrameType") or tags.words("ImageType"))[2:]
    computed = next((MAPS[word] for word in kinds if word in MAPS), "")
    words = (tags.word("ComplexImageComponent"), *kinds)
    return computed or next((_COMPONENTS[word] for word in words if word in _COMPONENTS), "")


def standard_acquisition(tags: Tags) -> Acquisition:
    fields: dict[str, Any] = {name: tags.word(keyword) for name, keyword in _WORDS.items()}
    fields |= {"Manufacturer": maker_of(tags), "SoftwareVersions": "\\".join(tags.words("SoftwareVersions"))}
    fields |= {name: tags.number(*keywords) for name, keywords in _NUMBERS.items()}
    fields |= {name: next(filter(None, map(tags.number, keys)), 0) / 1000 for name, keys in _MILLISECONDS.items()}
    fields["PhaseEncodingAxis"] = {"ROW": "i", "COL": "j"}.get(tags.word("InPlanePhaseEncodingDirection")[:3])
    if (fields["MagneticFieldStrength"] or 0) > 100:  # old scanners count in gauss
        fields["MagneticFieldStrength"] /= 10000
    trigger = tags.number("NominalCardiacTriggerDelayTime", "TriggerTime")
    stamp = tags.word("FrameAcquisitionDateTime")[8:] or tags.word("AcquisitionTime")
    return Acquisition(
        {name: value for name, value in fields.items() if value},
        component_in(tags),
        tags.number("EchoNumbers") or 0.0,
        tuple(tags.number(keyword) or 0.0 for keyword in _COUNTERS),
        seconds_of_day(stamp or tags.word("AcquisitionDateTime")[8:]),
        trigger and trigger / 1000,
        "EP" in tags.words("ScanningSequence") or tags.word("EchoPlanarPulseSequence") == "YES",
        tags.number("DiffusionBValue"),
        None
        if tags.word("DiffusionDirectionality") == "ISOTROPIC"
        else tags.numbers("DiffusionGradientOrientation", 3),
        {"ORIGINAL", "DIFFUSION"} <= set(tags.words("ImageType")),
    )


def set_polarity(acquisition: Acquisition, positive: bool) -> None:
    """Whether phase is encoded toward higher indices of the rows or columns, as they are stored."""
    if axis := acquisition.fields.pop("PhaseEncodingAxis", None):
        acquisition.fields["PhaseEncodingDirection"] = axis + "-" * (not positive)


def encoded_lines(acquisition: Acquisition, shape: tuple[int, int]) -> int:
    """The size of a slice along its phase encoding, or 0."""
    axis = acquisition.fields.get("PhaseEncodingDirection") or acquisition.fields.get("PhaseEncodingAxis") or "?"
    return {"j": shape[0], "i": shape[1]}.get(axis[0], 0)
