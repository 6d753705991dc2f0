"""A volume as an array of dask or xarray. `formats/common/xarray_source.py` is the way back."""

import importlib
from typing import Any

import numpy as np

from voxkit.core.errors import UsageError
from voxkit.core.geometry import Shape, on_axes
from voxkit.core.metadata import Metadata
from voxkit.core.ngff import translation
from voxkit.core.source import Source

# An attribute: 4×4, from the coordinates (x, y, z, 1) to right, anterior, superior. Unlike the affine, which starts
# from indices, it stays true when the array is sliced.
TO_PATIENT = "coordinates_to_ras"
_MOST_PIXELS = 1 << 24  # of the rows that make one chunk


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise UsageError(
            f"this needs {name}, from the extra 'arrays'; in voxkit's source folder, run: pip install '.[arrays]'"
        ) from None


def _chunk_shape(source: Source) -> Shape:
    """A task for each row would cost more than reading it."""
    if source.in_memory:
        return source.shape
    *outer, depth, rows, columns = source.chunk_shape
    height, width = source.shape[3:]
    if depth == 1 and not source.checksummed and (columns == width or rows == columns == 1):
        rows, columns = min(height, rows * max(1, _MOST_PIXELS // max(1, rows * width))), width
    return (*outer, depth, rows, columns)


def as_dask(volume: Any, source: Source) -> Any:
    chunks, empty = on_axes(_chunk_shape(source), source.axes), np.empty((0,) * len(source.axes), source.dtype)
    return _library("dask.array").from_array(volume, chunks, name=False, fancy=False, meta=empty)


def indices_to_coordinates(meta: Metadata) -> np.ndarray:
    """4×4, along x, y and z."""
    matrix = np.diag([meta.spacing.get(axis, 1.0) for axis in "xyz"] + [1.0])
    matrix[:3, 3] = [translation(meta).get(axis, 0.0) for axis in "xyz"]
    return matrix


def _slice_numbers(meta: Metadata, depth: int) -> np.ndarray:
    """How many mean steps each slice lies from the first."""
    if meta.positions and depth > 1:
        offsets = np.subtract(meta.positions, meta.positions[0])
        normal = np.cross(*np.array(meta.affine)[:3, :2].T) if meta.affine else offsets[-1]
        if total := offsets[-1] @ normal:
            return offsets @ normal / total * (depth - 1)
    return np.arange(depth)


def _coordinates(source: Source) -> dict[str, Any]:
    meta, start, found = source.meta, translation(source.meta), dict[str, Any]()
    sizes = dict(zip(source.axes, on_axes(source.shape, source.axes), strict=True))
    for axis, size in sizes.items():
        numbers = _slice_numbers(meta, size) if axis == "z" else np.arange(size)
        if axis in meta.spacing or axis in start:
            step = meta.spacing.get(axis, 1.0)
            known = {"step": step} | ({"units": meta.units[axis]} if axis in meta.units else {})
            found[axis] = (axis, start.get(axis, 0.0) + step * numbers, known)
        else:
            found[axis] = (axis, numbers)
    names, along = [channel.name for channel in meta.channels], ("c",) * ("c" in sizes)
    colors = ["#" + bytes(round(255 * part) for part in c.color).hex() if c.color else "" for c in meta.channels]
    if any(names):
        found["c" if all(names) and len(set(names)) == len(names) else "name"] = (along, names if along else names[0])
    if any(colors):
        found["color"] = (along, colors if along else colors[0])
    if meta.slice_scaling:
        planes = [axis for axis in "tz" if axis in sizes]
        for name, values in zip(("slope", "intercept"), np.transpose(meta.slice_scaling), strict=True):
            found[name] = (planes, values.reshape([sizes[axis] for axis in planes]))
    return found


def as_xarray(data: Any, source: Source) -> Any:
    meta = source.meta
    marks = {
        "rgb": meta.rgb,
        "lossy": "lossy" in meta.extra or "lossy" in source.coding,
        "inverted": meta.extra.get("inverted"),
    }
    attributes: dict[str, Any] = {name: 1 for name, marked in marks.items() if marked}  # netCDF has no booleans
    if (meta.slope, meta.intercept) != (1, 0):
        attributes |= {"scale_factor": meta.slope, "add_offset": meta.intercept}
    if meta.padding:
        attributes["padding"] = list(meta.padding)
    if meta.affine:
        attributes[TO_PATIENT] = (np.array(meta.affine) @ np.linalg.inv(indices_to_coordinates(meta))).ravel().tolist()
    return _library("xarray").DataArray(data, _coordinates(source), list(source.axes), "volume", attributes)
