"""The calibration of TIFF files that are not OME: ImageJ's, Zeiss LSM's, and the resolution tags."""

import base64
import dataclasses
import math
import re
from typing import Any

import numpy as np

from voxkit.core.metadata import Channel, Metadata
from voxkit.core.ngff import TRANSLATION
from voxkit.formats.common.units import micrometers, symbol, unit_names
from voxkit.formats.tiff.pages import is_inverted

METADATA_TAG = 65112  # from the range that is free for private use
_LEAST_REAL_DPI = 1201  # lower figures are the defaults of drawing programs
_INT16_SHIFT = 32768  # ImageJ adds it to signed values, and its calibration starts from the sums
_IMAGEJ_NUMBERS = ("xorigin", "yorigin", "zorigin", "min", "max", "fps", "cf", *(f"c{n}" for n in range(6)))
_IMAGEJ_WORDS = ("unit", "yunit", "zunit", "tunit", "vunit", "mode")


def read_metadata(file: Any, page: Any) -> Metadata:
    return with_polarity(_calibration(file, page), page)


def with_polarity(meta: Metadata, page: Any) -> Metadata:
    return dataclasses.replace(meta, extra=meta.extra | {"inverted": True}) if is_inverted(page) else meta


def _calibration(file: Any, page: Any) -> Metadata:
    if file.is_lsm:
        return _lsm(file.lsm_metadata)
    steps = {}
    for axis, tag in (("y", "YResolution"), ("x", "XResolution")):
        count, length = page.tags.valueof(tag, (0, 0))
        steps[axis] = length / count if count else 0.0
    unit = {2: "inch", 3: "centimeter"}.get(page.tags.valueof("ResolutionUnit"))
    if file.is_imagej:
        return _imagej(file.imagej_metadata or {}, steps, unit, page)
    real = unit and steps["x"] < (2.54 if unit == "centimeter" else 1) / _LEAST_REAL_DPI
    channels = (Channel("", tint),) if (tint := ramp_colour(page)) else ()
    return Metadata(steps if real else {}, unit_names(dict.fromkeys(steps, unit)), channels=channels)


def palette(page: Any) -> np.ndarray | None:
    """(entries, 3) bytes. Some programs fill only the low byte of the 16 bits that TIFF gives an entry."""
    if page.photometric != 3 or page.colormap is None:
        return None
    table = np.asarray(page.colormap).T
    return (table >> 8 if table.max() > 255 else table).astype(np.uint8)


def ramp_colour(page: Any) -> tuple[float, ...] | None:
    """The colour of a palette that only tints measured values, rising evenly from black."""
    table = palette(page)
    if table is None or not table[-1].any() or np.abs(table - np.linspace(0, table[-1], len(table))).max() > 1.5:
        return None
    return tuple((table[-1] / 255).tolist())


def _lsm(fields: dict[str, Any]) -> Metadata:
    meters = {axis: float(fields[f"VoxelSize{axis.upper()}"]) for axis in "zyx"}
    looks = fields.get("ChannelColors") or {}
    pairs = zip(looks.get("ColorNames", ()), looks.get("Colors", ()), strict=False)
    channels = tuple(Channel(str(name), tuple(part / 255 for part in colour[:3])) for name, colour in pairs)
    return Metadata(*micrometers(meters, float(fields.get("TimeIntervall", 0))), channels=channels)


def _imagej(fields: dict[str, Any], steps: dict[str, float], unit: str | None, page: Any) -> Metadata:
    unit = fields.get("unit", unit if unit == "centimeter" else None)
    spacing = steps if unit or set(steps.values()) != {1.0} else {}
    spacing |= {"z": float(fields.get("spacing", 1.0 if unit else 0.0)), "t": float(fields.get("finterval", 0))}
    units = unit_names({axis: fields.get(f"{axis}unit", "s" if axis == "t" else unit) for axis in "tzyx"})
    own = palette(page)
    tables = np.reshape(fields.get("LUTs", () if own is None or len(own) != 256 else own.T), (-1, 3, 256))
    channels = tuple(Channel("", tuple((table[:, -1] / 255).tolist())) for table in tables)
    # Not Info and Labels: ImageJ copies whole DICOM headers into them.
    kept: dict[str, Any] = {key: str(fields[key]) for key in _IMAGEJ_WORDS if key in fields}
    kept |= {k: v for k in _IMAGEJ_NUMBERS if isinstance(v := fields.get(k), int | float) and math.isfinite(v)}
    if "Ranges" in fields and np.isfinite(fields["Ranges"]).all():
        kept["Ranges"] = list(map(float, fields["Ranges"]))
    if not np.array_equal(tables, _ramps(channels)):
        kept["LUTs"] = base64.b64encode(tables.astype(np.uint8).tobytes()).decode()
    slope, intercept = (kept.get("c1", 1.0), kept.get("c0", 0.0)) if kept.get("cf") == 0 else (1.0, 0.0)
    if kept.get("cf") == 0 and page.dtype == np.int16:
        intercept += _INT16_SHIFT * slope
    extra = {"imagej": kept} if kept else {}
    if origin := {axis: -float(kept[f"{axis}origin"]) for axis in "zyx" if kept.get(f"{axis}origin")}:
        extra[TRANSLATION] = origin
    return Metadata(spacing, units, channels=channels, slope=float(slope), intercept=float(intercept), extra=extra)


def _ramps(channels: tuple[Channel, ...]) -> np.ndarray:
    ramps = [np.outer(channel.color or (), np.arange(256)) for channel in channels]
    return np.rint(ramps).astype(np.uint8).reshape(-1, 3, 256)


def _word(text: str) -> str:
    """Printable ASCII alone: a line break would begin a new field. Releases of tifffile differ in what they escape."""
    plain = re.sub(r"\\u([0-9a-fA-F]{4})", lambda found: chr(int(found[1], 16)), text)
    return re.sub(r"[^ -\[\]-~]", "?", re.sub("[µμ]", "u", plain).replace("Å", "angstrom"))


def imagej_fields(meta: Metadata, dtype: np.dtype, rgb: bool) -> dict[str, Any]:
    """What tifffile writes into an ImageJ file's description and private tags."""
    kept = meta.extra.get("imagej", {})
    fields: dict[str, Any] = {key: kept[key] for key in (*_IMAGEJ_NUMBERS, "Ranges") if key in kept}
    fields |= {key: _word(kept[key]) for key in _IMAGEJ_WORDS if key in kept}
    fields |= {f"{axis}origin": -steps for axis, steps in meta.extra.get(TRANSLATION, {}).items() if axis != "t"}
    fields |= {key: abs(meta.spacing[a]) for a, key in (("z", "spacing"), ("t", "finterval")) if a in meta.spacing}
    for axis, unit in sorted(meta.units.items(), key=lambda item: item[0] != "x"):
        key, usual = "unit" if axis == "x" else f"{axis}unit", "s" if axis == "t" else fields.get("unit")
        if unit_names({axis: fields.get(key, usual)}).get(axis) != unit:
            fields[key] = _word(symbol(unit))
    if (meta.slope, meta.intercept) != (1, 0) or fields.get("cf", 0 if dtype == np.int16 else None) == 0:
        intercept = meta.intercept - (_INT16_SHIFT * meta.slope if dtype == np.int16 else 0)
        fields |= {"cf": 0, "c0": intercept, "c1": meta.slope, "vunit": fields.get("vunit", "Gray Value")}
    if meta.channels and all(channel.color for channel in meta.channels) and not rgb:
        tables = np.frombuffer(base64.b64decode(kept.get("LUTs", "")), np.uint8).reshape(-1, 3, 256)
        fields["LUTs"] = list(tables if len(tables) == len(meta.channels) else _ramps(meta.channels))
        fields.setdefault("mode", "composite")
    return fields
