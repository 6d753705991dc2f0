"""MINC volumes. Their axes in space are z, y and x in the file's order, and the affine tells where each points."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from voxkit.core.errors import warn
from voxkit.core.geometry import whole
from voxkit.core.metadata import Metadata
from voxkit.core.source import Source
from voxkit.formats.common.file_source import FileSource
from voxkit.formats.common.read_options import ReadOptions
from voxkit.formats.common.units import SECONDS, unit_names
from voxkit.formats.minc.netcdf import NetCdfFile

_ROOT = "minc-2.0"
_SPACE = ("xspace", "yspace", "zspace")
_EXTREMES = ("image-min", "image-max")


class _MincImage(NamedTuple):
    array: Any
    names: list[str]  # of its dimensions
    attributes: dict[str, Any]
    dimensions: dict[str, dict[str, Any]]  # the attributes of each
    extremes: list[tuple[list[str], np.ndarray]]  # the measured values at the ends of the valid range, by dimensions


def is_minc2(path: Path) -> bool:
    with contextlib.suppress(OSError), h5py.File(path, "r", locking=False) as file:
        return _ROOT in file
    return False


def open_source(path: Path, options: ReadOptions) -> Source:
    with contextlib.ExitStack() as stack:
        image = _minc2(stack.enter_context(h5py.File(path, "r", locking=False))) if h5py.is_hdf5(path) else _minc1(path)
        space = [name for name in image.names if name in _SPACE][::-1]
        known = dict(zip(space, "xyz", strict=False)) | {"time": "t"}
        known["vector_dimension"] = "s" if image.array.dtype == np.uint8 else "c"
        letters = "".join(known.get(name, "?") for name in image.names)
        meta = _metadata(path, image, space, letters)
        return FileSource(path, "MINC", image.array, letters, options, meta, close=stack.pop_all().close)


def _text(value: Any) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 _")


def _minc1(path: Path) -> _MincImage:
    file = NetCdfFile(path)
    if "image" not in file.variables:
        raise ValueError("it has no image")
    image, dtype = file.variables["image"], file.variables["image"].dtype
    sign = _text(image.attributes.get("signtype", "unsigned" if dtype.itemsize == 1 else "signed"))
    if dtype.kind == "i" and sign == "unsigned":
        dtype = np.dtype(dtype.str.replace("i", "u"))
    extremes = []
    for name in filter(file.variables.__contains__, _EXTREMES):
        array, variable = file.array(name), file.variables[name]
        extremes.append((variable.dimensions, array[whole(array.shape)].reshape(variable.shape)))
    dimensions = {name: variable.attributes for name, variable in file.variables.items()}
    return _MincImage(file.array("image", dtype), image.dimensions, image.attributes, dimensions, extremes)


def _minc2(file: h5py.File) -> _MincImage:
    def names(dataset: h5py.Dataset) -> list[str]:
        return _text(dataset.attrs.get("dimorder", "")).split(",")[: dataset.ndim]

    group = file[f"{_ROOT}/image/0"]
    image = group["image"]
    if len(names(image)) != image.ndim:
        raise ValueError("its image does not name its dimensions")
    dimensions = {name: dict(item.attrs) for name, item in file[f"{_ROOT}/dimensions"].items()}
    extremes = [(names(group[name]), np.asarray(group[name])) for name in _EXTREMES if name in group]
    return _MincImage(image, names(image), dict(image.attrs), dimensions, extremes)


def _number(attributes: dict[str, Any], name: str, default: float) -> float:
    return float(np.ravel(attributes.get(name, default))[0])


def _metadata(path: Path, image: _MincImage, space: list[str], letters: str) -> Metadata:
    affine, spacing, spellings = np.eye(4), {}, {}
    for column, name in enumerate(space + [name for name in _SPACE if name not in space]):
        own = image.dimensions.get(name, {})
        if name in space and _text(own.get("spacing", "")) == "irregular":
            raise ValueError(f"its {name} has irregular steps; mincresample can make them regular")
        direction = np.array(own.get("direction_cosines", np.eye(3)[_SPACE.index(name)]), float)
        axis, step = "xyz"[column], _number(own, "step", 1.0) or 1.0
        affine[:3, column], spacing[axis], spellings[axis] = direction * step, step, _text(own.get("units", "")) or "mm"
        affine[:3, 3] += direction * _number(own, "start", 0.0)
    time = image.dimensions.get("time", {})
    if "t" in letters and _text(time.get("spacing", "")) == "irregular":
        warn(f"{path} has uneven time steps, which are left out")
    elif "step" in time:
        spacing["t"], spellings["t"] = _number(time, "step", 0.0), _text(time.get("units", "")) or "s"
    units = {axis: unit for axis, unit in unit_names(spellings).items() if (unit in SECONDS) == (axis == "t")}
    pairs = _scaling(image, letters)
    if (pairs == pairs[0]).all() and pairs[0, 0]:
        return Metadata(spacing, units, affine.tolist(), slope=float(pairs[0, 0]), intercept=float(pairs[0, 1]))
    return Metadata(spacing, units, affine.tolist(), slice_scaling=pairs.tolist())


def _scaling(image: _MincImage, letters: str) -> np.ndarray:
    """The slope and intercept of each slice. Floating-point voxels are measured values already."""
    if image.array.dtype.kind not in "iu" or len(image.extremes) < 2:
        return np.array([[1.0, 0.0]])
    limits, own = np.iinfo(image.array.dtype), image.attributes
    usual = _number(own, "valid_min", limits.min), _number(own, "valid_max", limits.max)
    low, high = sorted(map(float, own.get("valid_range", usual)))
    counts = dict(zip(letters, image.array.shape, strict=True))
    ends = []
    for names, values in image.extremes:
        axes = [letters[image.names.index(name)] for name in names]
        if (values == values.flat[0]).all():
            axes, values = [], values.flat[0]
        if set(axes) - {"t", "z"}:
            raise ValueError(f"its scaling changes along {', '.join(names)}")
        values = np.transpose(values, np.argsort(axes).astype(int))
        values = values.reshape([counts[axis] if axis in axes else 1 for axis in "tz"])
        ends.append(np.broadcast_to(values, [counts.get(axis, 1) for axis in "tz"]).ravel().astype(float))
    if high == low or not np.isfinite([*np.ravel(ends), low, high]).all():
        raise ValueError("its valid range or its scaling is impossible")
    slopes = (ends[1] - ends[0]) / (high - low)
    return np.column_stack([slopes, ends[0] - low * slopes])
