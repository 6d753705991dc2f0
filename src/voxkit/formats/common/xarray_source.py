"""An xarray's `DataArray` as a source, with the metadata that its coordinates and attributes hold."""

import contextlib
import dataclasses
import math
import re
from typing import Any

import numpy as np

from voxkit.core.array_files import is_instance
from voxkit.core.checks import is_number
from voxkit.core.errors import option, warn
from voxkit.core.geometry import AXES, default_axes
from voxkit.core.lazy_arrays import TO_PATIENT, indices_to_coordinates
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.ngff import TRANSLATION
from voxkit.core.source import ArraySource, Source
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.units import METERS, SECONDS, hex_color, unit_names

_NAME = "the array"
_LETTERS = {axis: axis for axis in AXES} | {"time": "t"} | dict.fromkeys(("channel", "channels", "s", "rgb"), "c")
_SLACK = 0.02  # of a step: coordinates are rounded


def in_axis_order(data: Any) -> Any:
    """An xarray whose dimensions all name axes, transposed to the order tczyx. Anything else stays as it is."""
    letters = (
        {dim: _LETTERS.get(str(dim).lower()) for dim in data.dims} if is_instance(data, "xarray", "DataArray") else {}
    )
    if not letters or None in letters.values():
        return data
    return data.transpose(*sorted(letters, key=lambda dim: AXES.index(letters[dim] or "")))


def xarray_source(array: Any, options: ReadOptions) -> Source:
    order = options.axes or _order(array.dims)
    source = ArraySource(_NAME, array, order)
    dims = dict(zip(order, array.dims, strict=True))
    meta = _placed(array, dims, options.spacing or {})
    channels = _channels(array, dims.get("c"), source.shape[1])
    stains = any(not re.fullmatch("|[rgba]|red|green|blue|alpha", own.name.lower()) for own in channels)
    colour = order.endswith("c") and array.dtype == np.uint8 and not stains
    source.meta = dataclasses.replace(
        meta,
        channels=channels,
        rgb=source.shape[1] in (3, 4) and (colour or bool(array.attrs.get("rgb"))),
        extra=meta.extra | _marks(array.attrs),
        **_scaling(array, [dims[axis] for axis in "tz" if axis in dims]),
    )
    return source


def _order(dims: tuple[Any, ...]) -> str:
    """Dimensions of other names take the letters that are left, from the last on."""
    plain = default_axes(_NAME, len(dims))
    known = [_LETTERS.get(str(dim).lower()) for dim in dims]
    if any(letter and known.count(letter) > 1 for letter in known):
        return plain
    free = (axis for axis in reversed(AXES) if axis not in known)
    return "".join([letter or next(free) for letter in reversed(known)][::-1])


def _places(array: Any, dim: Any) -> tuple[np.ndarray, str | None] | None:
    """The coordinates along a dimension and their unit, unless they are mere indices or no numbers."""
    if dim not in array.coords:
        return None
    values, attributes = np.asarray(array[dim]), array[dim].attrs
    unit = attributes.get("units", attributes.get("unit"))
    if values.dtype.kind in "mM" and values.size:
        values, unit = (values - values[0] if values.dtype.kind == "M" else values) / np.timedelta64(1, "s"), "s"
    if values.dtype.kind not in "iuf" or not values.size or not np.isfinite(values).all():
        return None
    indices = values.dtype.kind != "f" and not unit and np.array_equal(values, np.arange(len(values)))
    return None if indices else (values.astype(float), unit_names({"x": unit}).get("x"))


def _placed(array: Any, dims: dict[str, Any], given: dict[str, float]) -> Metadata:
    spacing, units, start, uneven = {}, {}, {}, {}
    for axis in "tzyx":
        if axis not in dims and axis in array.coords and not array[axis].ndim and axis != "t":
            array, dims = array.expand_dims(axis), dims | {axis: axis}  # one slice of a stack
        if not (found := _places(array, dims.get(axis))):
            continue
        values, unit = found
        stated = array[dims[axis]].attrs.get("step")
        step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else stated
        if step is None or not is_number(step) or not 0 < abs(step) < math.inf:
            continue
        spacing[axis] = step = float(stated if _finite(stated) and math.isclose(step, stated) else f"{step:.12g}")
        if unit in (SECONDS if axis == "t" else METERS):
            units[axis] = str(unit)
        if values[0]:
            start[axis] = float(f"{values[0] / abs(step):.12g}")
        if not np.allclose(np.diff(values), step, _SLACK, 0):
            uneven[axis] = values
    meta = Metadata(spacing, units, extra={TRANSLATION: start} if start else {})
    with contextlib.suppress(KeyError, ValueError, TypeError):
        if np.isfinite(matrix := np.array(array.attrs[TO_PATIENT], float).reshape(4, 4)).all():
            affine = matrix @ indices_to_coordinates(meta) + 0.0
            heights = (uneven.pop("z") - np.asarray(array[dims["z"]])[0]) / spacing["z"] if "z" in uneven else None
            positions = None if heights is None else (affine[:3, 3] + np.outer(heights, affine[:3, 2])).tolist()
            meta = dataclasses.replace(meta, affine=affine.tolist(), positions=positions)
    for axis in sorted(uneven.keys() - given.keys()):
        warn(f"{_NAME} has uneven steps along {axis}, so their mean is taken; {option('spacing')} overrides")
    return meta


def _texts(array: Any, name: Any, count: int) -> list[str]:
    values = np.ravel(array[name]).tolist() if name in array.coords else []
    return values if len(values) == count and all(isinstance(value, str) for value in values) else []


def _channels(array: Any, dim: Any, count: int) -> tuple[Channel, ...]:
    labelled = [dim] if dim else [name for name in array.coords if _LETTERS.get(str(name).lower()) == "c"]
    names = next(filter(None, (_texts(array, name, count) for name in (*labelled, "name"))), [""] * count)
    channels = tuple(map(Channel, names, map(hex_color, _texts(array, "color", count) or [""] * count)))
    return channels if set(channels) - {Channel()} else ()


def _finite(*values: Any) -> bool:
    return all(is_number(value) and math.isfinite(value) for value in values)


def _marks(attributes: dict[Any, Any]) -> dict[str, Any]:
    """The error of lossy values is no longer known: they may have been changed since."""
    marks: dict[str, Any] = {name: mark for name, mark in (("lossy", {}), ("inverted", True)) if attributes.get(name)}
    ends = np.ravel(attributes.get("padding", ())).tolist()
    return marks | ({"padding": ends} if len(ends) == 2 and _finite(*ends) else {})


def _scaling(array: Any, planes: list[Any]) -> dict[str, Any]:
    slope, intercept = array.attrs.get("scale_factor", 1.0), array.attrs.get("add_offset", 0.0)
    if all(name in array.coords and set(array[name].dims) <= set(planes) for name in ("slope", "intercept")):
        sizes = {dim: array.sizes[dim] for dim in planes}
        pairs = np.column_stack(
            [array[name].variable.set_dims(sizes).values.ravel() for name in ("slope", "intercept")]
        )
        if _finite(*pairs.ravel().tolist()) and len(pairs) > 1:
            return {"slice_scaling": pairs.astype(float).tolist()}
        slope, intercept = pairs[0].tolist()
    return {"slope": float(slope), "intercept": float(intercept)} if _finite(slope, intercept) and slope else {}
