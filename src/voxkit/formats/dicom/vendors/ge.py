"""GE: kinds of image, diffusion, the polarity of phase encoding, and the order in which slices are excited."""

import contextlib
import functools
import math
import re
import struct
import zlib

import numpy as np

from voxkit.formats.dicom.acquisition import COMPONENTS, Acquisition, encoded_lines, set_polarity
from voxkit.formats.dicom.tags import Private, Tags

_ACQUISITION, _PARAMETERS = "GEMS_ACQU_01", "GEMS_PARM_01"
_SEQUENCE = Private(_ACQUISITION, 0x0019109C, "LO")
_GRADIENT = tuple(Private(_ACQUISITION, tag, "DS") for tag in (0x001910BB, 0x001910BC, 0x001910BD))
_TIMER = Private("GEMS_RELA_01", 0x0021105E, "DS")
_PROTOCOL = Private("GEMS_SERS_01", 0x0025101B, "OB")
_RAW_HEADER, _ECHO_SPACING = Private(_PARAMETERS, 0x0043102A, "OB"), Private(_PARAMETERS, 0x0043102C, "SS")
_KIND, _B_VALUE = Private(_PARAMETERS, 0x0043102F, "SS"), Private(_PARAMETERS, 0x00431039, "IS")
_GROUP_DELAY, _ASSET = Private(_PARAMETERS, 0x0043107C, "FL"), Private(_PARAMETERS, 0x00431083, "DS")
_MULTIBAND = Private(_PARAMETERS, 0x004310B6, "LO")
_DIFFUSION_KIND, _IN_TENSOR = Private(_PARAMETERS, 0x00431030, "SS"), (14, 16)  # a trace image has another
_CYCLING = ("Premier", "UHP", "7.0T")  # these may spread the slices of a diffusion volume over several repetitions
_MOST_PROTOCOL_BYTES = 1 << 20


def amend(acquisition: Acquisition, tags: Tags, shape: tuple[int, int]) -> None:
    if not acquisition.component and (kind := tags.number(_KIND)) in range(4):
        acquisition.component = COMPONENTS[int(kind or 0)]
    if acquisition.echo_planar or acquisition.b_value:
        _amend_diffusion(acquisition, tags)
    if acquisition.echo_planar:
        if (flipped := _is_flipped(tags)) is not None:
            set_polarity(acquisition, not flipped)
        _amend_readout(acquisition, tags, shape)
        _amend_timing(acquisition, tags)


def _amend_diffusion(acquisition: Acquisition, tags: Tags) -> None:
    """The gradient is along frequency, phase and slice. Lower shells have the highest b-value and a shorter vector."""
    b_value = (tags.number(_B_VALUE) or 0) % 1e9 or acquisition.b_value  # some releases add a billion
    acquisition.b_value = b_value or 0.0
    frequency, phase, through = (tags.number(key) or 0.0 for key in _GRADIENT)
    directions, length = tags.numbers("ImageOrientationPatient", 6), math.hypot(frequency, phase, through)
    if not (length or acquisition.gradient) and tags.number(_DIFFUSION_KIND) in _IN_TENSOR:
        acquisition.b_value = 0.0  # a row of zeros in the table of gradients
    if not (b_value and length and directions):
        return
    if length < 0.97:
        acquisition.b_value = max(5.0, 5.0 * round(b_value * length**2 / 5))
    x, y = np.reshape(directions, (2, 3))
    normal = np.cross(x, y)
    signs = ((1, 1, -1), (-1, 1, 1), (-1, -1, 1))[np.abs(normal).argmax()]  # sagittal, coronal, axial
    axes = (-y, x, normal) if acquisition.fields.get("PhaseEncodingAxis") == "i" else (x, y, normal)
    acquisition.gradient = tuple((np.multiply(signs, (frequency, phase, through)) @ axes).tolist())


def _is_flipped(tags: Tags) -> bool | None:
    """Before release 27, only the raw data's header says so, which images of echo-planar sequences carry."""
    if (order := tags.word("RectilinearPhaseEncodeReordering")) in ("LINEAR", "REVERSE_LINEAR"):
        return order == "LINEAR"
    block = tags.blob(_RAW_HEADER)
    with contextlib.suppress(struct.error):
        start = struct.unpack_from("<H", block, 24)[0]
        revision = struct.unpack_from("<f", block, start)[0]
        places = (0x7C, 0x86, 0x354) if revision >= 25.002 else (0x30, 0x3A, 0x394)
        layout, kind, view_order = (struct.unpack_from("<H", block, start + place)[0] for place in places)
        if 5 <= revision <= 40 and kind & 0x800:
            return bool(layout & 4) != (view_order == 2)
    return None


def _amend_readout(acquisition: Acquisition, tags: Tags, shape: tuple[int, int]) -> None:
    spacing, share = tags.number(_ECHO_SPACING), tags.number(_ASSET) or 1.0
    matrix, lines = tags.numbers("AcquisitionMatrix", 4), encoded_lines(acquisition, shape)
    if spacing and matrix and max(matrix[2:]) == lines > 1:  # tools disagree on images that were interpolated
        multiple = 4 if "PFF" in tags.words("ScanOptions") else 2
        echoes = multiple * math.ceil(lines * share / multiple - 1e-3)
        acquisition.fields["TotalReadoutTime"] = total = (echoes - 1) * spacing / 1e6
        acquisition.fields["EffectiveEchoSpacing"] = total / (lines - 1)


@functools.lru_cache(4)
def _protocol(block: bytes) -> dict[str, str]:
    with contextlib.suppress(zlib.error):
        text = zlib.decompressobj(31).decompress(block[4:], _MOST_PROTOCOL_BYTES).decode("latin-1")
        return dict(re.findall(r'^(\w+) "(.*)"', text, re.MULTILINE))
    return {}


def _amend_timing(acquisition: Acquisition, tags: Tags) -> None:
    protocol, fields = _protocol(tags.blob(_PROTOCOL)), acquisition.fields
    bands, options = max(1, int(tags.number(_MULTIBAND) or 1)), protocol.get("IOPT", "")
    if bands > 1:
        fields["MultibandAccelerationFactor"] = bands
    real_time = tags.word(_SEQUENCE).startswith("epiRT") or "FMRI" in options
    delay = tags.number(_GROUP_DELAY) if real_time else 0.0
    if not real_time and "MPh" in options and "MPhVar" not in options and protocol.get("DELACQ") != "Minimum":
        with contextlib.suppress(ValueError):
            delay = float(protocol.get("DELACQNOAV", 0))
    if delay and 0 < delay < math.inf and "RepetitionTime" in fields:  # the repetition time leaves it out
        fields["RepetitionTime"] += delay
        fields["DelayTime"] = delay
    if "DIFF" in options:
        if not any(model in fields.get("ManufacturersModelName", "") for model in _CYCLING):
            acquisition.excitation = (bands, True, False)
    elif "SLICEORDER" in protocol and protocol.get("IMODE") == "2D" and (real_time or "MPh" in options):
        release = re.search(r"(\d\d\.\d)_(?:R0?(\d+))?", fields.get("SoftwareVersions", ""))
        recent = not release or (float(release[1]), int(release[2] or 0)) >= (27, 3)
        acquisition.excitation = (bands, protocol["SLICEORDER"] == "1", recent)
    if (clock := tags.number(_TIMER) if real_time else acquisition.trigger) is not None:
        acquisition.clock = clock


def planned_times(count: int, seconds: float, plan: tuple[int, bool, bool]) -> list[float]:
    """When each of `count` slices is excited, in the order of their instance numbers."""
    bands, interleaved, recent = plan
    shots = math.ceil(count / bands)
    uneasy = bands > 1 and shots % 2 == 0  # neighbours would follow each other
    shots += uneasy and not recent
    turns = [(n // 2 + n % 2 * ((shots + 1) // 2)) if interleaved else n for n in range(shots)]
    if uneasy and recent and interleaved and shots > 2:
        turns[-1], turns[-3] = turns[-3], turns[-1]
    return [turns[n % shots] * seconds / shots for n in range(count)]
