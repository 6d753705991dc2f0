"""The metadata of a part of a volume. Lists by slice, channel or time point are cut, and what went stale is dropped."""

import base64
import contextlib
import dataclasses
import json
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from voxkit.core.geometry import Shape
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.ngff import IMAGE_LABEL, TRANSLATION
from voxkit.core.sidecars import extra_for_new_grid, json_text, sidecars_of, table_of, table_text

_PRIMARIES = (Channel("red", (1.0, 0.0, 0.0)), Channel("green", (0.0, 1.0, 0.0)), Channel("blue", (0.0, 0.0, 1.0)))
_LUT_BYTES, _NIFTI2_BYTES = 3 * 256, 540
_BIDS_BY_VOLUME = (
    *("VolumeTiming", "FrameTimesStart", "FrameDuration", "FrameReferenceTime", "DecayCorrectionFactor"),
    *("ScaleFactor", "ScatterFraction", "PromptRate", "RandomRate", "SinglesRate", "PostLabelingDelay"),
    *("LabelingDuration", "RepetitionTimePreparation", "EchoTime", "FlipAngle", "InversionTime"),
)


def subset_metadata(meta: Metadata, shape: Shape, indices: Sequence[Sequence[int]], axes: str) -> Metadata:
    """`indices` are those kept along each of tczyx, and `axes` the axes that remain."""
    cut = {axis for axis, own, size in zip("tczyx", indices, shape, strict=True) if own != range(size)}
    times, channels, slices = indices[:3]
    extra = extra_for_new_grid(meta, same_slices="z" not in cut, same_pixels=not cut & {"y", "x"})
    extra |= {key: meta.extra[key] for key in (TRANSLATION, IMAGE_LABEL, "ome", "imagej") if key in meta.extra}
    if "mrc" in meta.extra and not cut & {"z", "y", "x"}:
        extra["mrc"] = meta.extra["mrc"]
    part = _in_space(dataclasses.replace(meta, extra=extra), slices, indices[3][0], indices[4][0], "z" in cut)
    if "t" in cut or "t" not in axes:
        part = _in_time(part, times, shape[0], "t" in axes)
    if "c" in cut:
        part = _of_channels(part, channels, shape[1])
    if meta.slice_scaling:
        pairs = [meta.slice_scaling[t * shape[2] + z] for t in times for z in slices]
        alike: dict[str, Any] = {"slope": pairs[0][0], "intercept": pairs[0][1], "slice_scaling": None}
        part = dataclasses.replace(part, **alike if pairs == pairs[:1] * len(pairs) else {"slice_scaling": pairs})
    if "nifti" in meta.extra and "c" not in cut:  # its intent says what the channels are
        with contextlib.suppress(ValueError, LookupError, TypeError, zlib.error):
            part.extra["nifti"] = _nifti_part(meta, part, times[0], cut)
    return part


def _starting(meta: Metadata, places: dict[str, float], spacing: dict[str, float]) -> dict[str, Any]:
    """`extra`, where the first voxel lies at these old indices and has the new `spacing`."""
    before = meta.extra.get(TRANSLATION, {})
    moved = {
        axis: (before.get(axis, 0) + place * math.copysign(1, step)) * abs(step / spacing.get(axis, 1.0))
        for axis, place in places.items()
        if (step := meta.spacing.get(axis, 1.0)) and (place or axis in before)
    }
    return meta.extra | {TRANSLATION: before | moved} if moved else dict(meta.extra)


def _in_space(meta: Metadata, slices: Sequence[int], top: int, left: int, fewer_slices: bool) -> Metadata:
    affine = np.array(meta.affine or np.diag([meta.spacing.get(axis, 1.0) for axis in "xyz"] + [1.0]), float)
    across = affine[:3, :2] @ (left, top)
    spacing, height, positions = meta.spacing, float(slices[0]), None
    affine[:3, 3] += across + height * affine[:3, 2]
    if meta.positions:
        origins = np.array(meta.positions)[list(slices)] + (across if meta.affine else 0)
        positions, normal = origins.tolist(), np.cross(affine[:3, 0], affine[:3, 1])
        if fewer_slices and meta.affine and (rise := affine[:3, 2] @ normal):  # the affine has the mean step
            height = float(np.subtract(meta.positions[slices[0]], meta.positions[0]) @ normal / rise)
            affine[:3, 3] = origins[0]
            if len(origins) > 1 and (step := (origins[-1] - origins[0]) / (len(origins) - 1)) @ normal:
                affine[:3, 2] = step
                spacing = spacing | {"z": float(f"{spacing.get('z', 1.0) * abs(step @ normal / rise):.9g}")}
    extra = _starting(meta, {"z": height, "y": top, "x": left}, spacing)
    return dataclasses.replace(
        meta, spacing=spacing, affine=meta.affine and affine.tolist(), positions=positions, extra=extra
    )


def _without(table: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in keys}


def _in_time(meta: Metadata, times: Sequence[int], count: int, has_axis: bool) -> Metadata:
    """Time points that do not rise evenly have no step."""
    stride = times[1] - times[0] if len(times) > 1 else 1
    even = stride > 0 and bool((np.diff(times) == stride).all())
    if has_axis and even and "t" in meta.spacing:
        spacing, units = meta.spacing | {"t": float(f"{meta.spacing['t'] * stride:.15g}")}, meta.units
        extra = _starting(meta, {"t": times[0]}, spacing)
    else:
        spacing, units, extra = _without(meta.spacing, "t"), _without(meta.units, "t"), dict(meta.extra)
        if start := _without(extra.pop(TRANSLATION, {}), "t"):
            extra[TRANSLATION] = start
    if times != range(count):
        extra.pop("nrrd", None)  # its gradients are written anew from the sidecars
        if texts := sidecars_of(meta):
            extra["sidecars"] = _sidecars_at(texts, times, count, even and stride == 1)
    return dataclasses.replace(meta, spacing=spacing, units=units, extra=extra)


def _sidecars_at(texts: dict[str, str], times: Sequence[int], count: int, same_step: bool) -> dict[str, str]:
    kept = {}
    for suffix, rows in ((".bval", 1), (".bvec", 3)):
        table = np.array(table_of(texts.get(suffix, "")))
        if table.size == rows * count:
            kept[suffix] = table_text((table if len(table) == rows else table.T).reshape(rows, -1)[:, list(times)])
    with contextlib.suppress(KeyError, ValueError, TypeError):
        fields = dict(json.loads(texts[".json"]))
        for key in _BIDS_BY_VOLUME:
            if isinstance(fields.get(key), list) and len(fields[key]) == count:
                fields[key] = [fields[key][t] for t in times]
        kept[".json"] = json_text(fields if same_step else _without(fields, "RepetitionTime"))
    return kept


def _of_channels(meta: Metadata, picks: Sequence[int], count: int) -> Metadata:
    def picked(items: Any, size: int = 1) -> list[Any]:
        """Of `size` items for each channel. Nothing, if they are not that many."""
        return [item for c in picks for item in items[c * size : (c + 1) * size]] if len(items) == count * size else []

    extra = _without(meta.extra, "ome", "imagej")
    if optics := picked(meta.extra.get("ome", {}).get("channels", ())):
        extra["ome"] = {"channels": optics}
    if imagej := meta.extra.get("imagej"):
        tables = base64.b64encode(bytes(picked(base64.b64decode(imagej.get("LUTs", "")), _LUT_BYTES))).decode()
        lists = {"Ranges": picked(imagej.get("Ranges", ()), 2), "LUTs": tables}
        extra["imagej"] = _without(imagej, "min", "max", *lists) | {key: own for key, own in lists.items() if own}
    rgb = meta.rgb and picks == range(3)
    channels = meta.channels or ((*_PRIMARIES, Channel("alpha"))[:count] if meta.rgb and not rgb else ())
    windows = picked(meta.windows or ()) or None
    return dataclasses.replace(meta, channels=tuple(picked(channels)), rgb=rgb, extra=extra, windows=windows)


def _nifti_part(whole: Metadata, part: Metadata, first_time: int, cut: set[str]) -> dict[str, str]:
    """It is kept, as it names the space of the affine, such as MNI. The writer sees to sizes, steps and affine."""
    import nibabel

    block = zlib.decompressobj().decompress(base64.b64decode(whole.extra["nifti"]["header"]), _NIFTI2_BYTES)
    kind = nibabel.Nifti2Header if nibabel.Nifti2Header.may_contain_header(block) else nibabel.Nifti1Header
    header: Any = kind(block[: kind.sizeof_hdr].ljust(kind.sizeof_hdr), check=False)
    if {0: "x", 1: "y"}.get(header.get_dim_info()[2], "z") in cut:
        header["slice_code"] = header["slice_start"] = header["slice_end"] = 0
    if header["sform_code"] and header["qform_code"] and part.affine != whole.affine:  # both will hold the sform
        header["qform_code"] = header["sform_code"]
    header["toffset"] += first_time * header["pixdim"][4]
    if "t" not in part.spacing:
        header["pixdim"][4] = 0
    return {"header": base64.b64encode(zlib.compress(header.binaryblock + bytes(4))).decode()}
