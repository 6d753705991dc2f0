"""Philips: kinds of image, the order of volumes, which instance numbers do not give, and diffusion."""

from voxkit.formats.dicom.acquisition import MAPS, Acquisition
from voxkit.formats.dicom.tags import Private, Tags

_IMAGING, _MR = "Philips Imaging DD 001", "Philips MR Imaging DD 00"
FRAME_GROUP = Private(f"{_MR}5", 0x2005140F, "SQ")
_KIND, _SEQUENCE = Private(f"{_MR}1", 0x20051011, "CS"), Private(f"{_MR}1", 0x2005106E, "CS")
_SCALE_SLOPE = Private(f"{_MR}1", 0x2005100E, "FL")
_B_VALUE, _DIRECTIONALITY = Private(_IMAGING, 0x20011003, "FL"), Private(_IMAGING, 0x20011004, "CS")
_GRADIENT = tuple(Private(f"{_MR}1", tag, "FL") for tag in (0x200510B0, 0x200510B1, 0x200510B2))
_DIFFUSION_ORDER = (  # of acquisition, from release 5.6 on; the b-value's number; the direction's
    Private(f"{_MR}6", 0x20051596, "IS"),
    Private(f"{_MR}5", 0x20051412, "IS"),
    Private(f"{_MR}5", 0x20051413, "IS"),
)
_LABEL, _PHASE = Private(f"{_MR}5", 0x20051429, "CS"), Private(_IMAGING, 0x20011008, "IS")
_DYNAMIC_TIME = Private(f"{_MR}1", 0x200510A0, "FL")


def amend(acquisition: Acquisition, tags: Tags, shape: tuple[int, int]) -> None:
    if (kind := tags.word(_KIND)) not in ("", "M", "P", "R", "I"):
        acquisition.component = MAPS.get(kind, kind)
    acquisition.sequence = tags.word(_SEQUENCE)
    counts = [tags.number(key) or 0.0 for key in _DIFFUSION_ORDER]
    acquisition.order += (*counts, tags.word(_LABEL).startswith("L"), tags.number(_PHASE) or 0.0)
    if scale := tags.number(_SCALE_SLOPE):
        acquisition.fields["PhilipsScaleSlope"] = scale
    if (clock := tags.number(_DYNAMIC_TIME)) is not None:
        acquisition.clock = clock
    if acquisition.b_value is None:
        acquisition.b_value = tags.number(_B_VALUE)
    if tags.word("DiffusionDirectionality") == "ISOTROPIC" or tags.word(_DIRECTIONALITY) == "I":
        acquisition.gradient = None
    elif not acquisition.gradient:
        acquisition.gradient = tuple(tags.number(key) or 0.0 for key in _GRADIENT)
