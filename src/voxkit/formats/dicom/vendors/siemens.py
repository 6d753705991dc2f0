"""Siemens: the CSA header of syngo VA to VE, the private groups of XA, and mosaics."""

import contextlib
import math
import struct
import warnings
from typing import Any

import numpy as np

from voxkit.formats.dicom.acquisition import Acquisition, Vector, encoded_lines, set_polarity
from voxkit.formats.dicom.tags import Private, Tags

with warnings.catch_warnings(action="ignore"):  # it calls its package experimental
    from nibabel.nicom import csareader

_HEADER, _XA = "SIEMENS MR HEADER", "SIEMENS MR SDI 02"
FRAME_GROUP = Private(_XA, 0x002111FE, "SQ")
_CSA = Private("SIEMENS CSA HEADER", 0x00291010, "OB")
_ELSEWHERE = {  # than in the CSA header
    "NumberOfImagesInMosaic": (Private(_HEADER, 0x0019100A, "US"),),
    "B_value": (Private(_HEADER, 0x0019100C, "IS"),),
    "DiffusionGradientDirection": (Private(_HEADER, 0x0019100E, "FD"),),
    "B_matrix": (Private(_HEADER, 0x00191027, "FD"),),
    "BandwidthPerPixelPhaseEncode": (Private(_HEADER, 0x00191028, "FD"), Private(_XA, 0x00211153, "FD")),
    "MosaicRefAcqTimes": (Private(_HEADER, 0x00191029, "FD"),),
    "PhaseEncodingDirectionPositive": (Private(_XA, 0x0021111C, "IS"),),
}
_TIME_AFTER_START = Private(_XA, 0x00211104, "DS")
_B_MATRIX = tuple(f"DiffusionBValue{pair}" for pair in ("XX", "XY", "XZ", "YY", "YZ", "ZZ"))


class CsaHeader:
    def __init__(self, tags: Tags) -> None:
        self._tags, self._entries = tags, dict[str, Any]()
        if blob := tags.blob(_CSA):
            with contextlib.suppress(csareader.CSAError, ValueError, AssertionError, struct.error):
                self._entries = csareader.read(blob)["tags"]

    def numbers(self, name: str, count: int = 1) -> Vector | None:
        found = self._entries.get(name, {}).get("items", ())[:count]
        if len(found) == count and all(isinstance(n, int | float) and math.isfinite(n) for n in found):
            return tuple(map(float, found))
        return next(filter(None, (self._tags.numbers(key, count) for key in _ELSEWHERE.get(name, ()))), None)

    def number(self, name: str) -> float | None:
        return (self.numbers(name) or (None,))[0]


def amend(acquisition: Acquisition, tags: Tags, shape: tuple[int, int]) -> None:
    header = CsaHeader(tags)
    if (positive := header.number("PhaseEncodingDirectionPositive")) is not None:
        set_polarity(acquisition, bool(positive))
    if (bandwidth := header.number("BandwidthPerPixelPhaseEncode")) and (lines := encoded_lines(acquisition, shape)):
        acquisition.fields["EffectiveEchoSpacing"] = spacing = 1 / (bandwidth * lines)
        acquisition.fields["TotalReadoutTime"] = spacing * (lines - 1)
    if (clock := tags.number(_TIME_AFTER_START)) is not None:
        acquisition.clock = clock
    if acquisition.b_value is None:
        acquisition.b_value = header.number("B_value")
    if acquisition.b_value and not acquisition.gradient:
        acquisition.gradient = header.numbers("DiffusionGradientDirection", 3)
        if acquisition.gradient and min(acquisition.gradient) < -1.00005:  # its mark for a trace image
            acquisition.gradient = None
        elif not acquisition.gradient:
            matrix = header.numbers("B_matrix", 6) or tuple(tags.number(keyword) or 0.0 for keyword in _B_MATRIX)
            acquisition.gradient = _main_direction(matrix)


def _main_direction(upper: Vector) -> Vector | None:
    """Of a b-matrix that has one. Its sign is unknown."""
    values, vectors = np.linalg.eigh(np.array(upper)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]])
    return tuple(vectors[:, 2].tolist()) if values[2] > 2 * abs(values[1]) else None
