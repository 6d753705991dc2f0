"""Volumes that are spread over many HDF5 datasets: Imaris and BigDataViewer. Each is read at its finest level."""

import contextlib
import datetime
import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import h5py
import numpy as np

from voxkit.core.errors import VoxkitError, warn
from voxkit.core.geometry import Box, Shape
from voxkit.core.location import Location
from voxkit.core.metadata import Channel, Metadata
from voxkit.core.source import chunk_shape_of
from voxkit.formats.common.errors import missing_member
from voxkit.formats.common.file_set import natural_key
from voxkit.formats.common.file_source import Stack
from voxkit.formats.common.selection import Choice, sizes
from voxkit.formats.common.time_step import time_step
from voxkit.formats.common.units import unit_names


class Hdf5Image(NamedTuple):
    array: Any
    letters: str
    meta: Metadata
    names: tuple[str, ...] = ()  # of the datasets that are read


def text_of(value: Any) -> str:
    """Imaris writes text as an array of single bytes."""
    value = value.tobytes() if isinstance(value, np.ndarray) and value.dtype.kind == "S" else value
    return value.rstrip(b"\0").decode(errors="replace") if isinstance(value, bytes) else str(value)


def require_readable(path: Location, dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    for code, *_ in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise VoxkitError(
                f"{path} is compressed with the HDF5 filter {code}; for the usual ones, pip install hdf5plugin"
            )


def _stacked(path: Path, file: h5py.File, names: list[list[str]], shape: Shape, meta: Metadata) -> Hdf5Image:
    """The corners of (z, y, x) datasets, named by time and channel."""
    for name in (name for row in names for name in row):
        if file.get(name) is None:
            raise missing_member(path, name)
        if any(size < wanted for size, wanted in zip(file[name].shape, shape, strict=True)):
            raise VoxkitError(f"{path}: {name} is smaller than the rest; select that dataset by itself")
        require_readable(path, file[name])
    counts = {axis: size for axis, size in (("t", len(names)), ("c", len(names[0]))) if size > 1}
    grid, first = np.array(names, object).reshape(tuple(counts.values())), file[names[0][0]]

    def read(index: Shape, box: Box) -> np.ndarray:
        voxels: np.ndarray = file[grid[index]][box]
        if voxels.dtype == np.int16 and grid[index].endswith("cells") and voxels.min() < 0:
            warn(f"{path} keeps uint16 in int16, as BigDataViewer does, so values over 32767 read as negative")
        return voxels

    return Hdf5Image(
        Stack(grid.shape, shape, first.dtype, read, chunk_shape_of(first)),
        "".join(counts) + "zyx",
        meta,
        tuple(grid.flat),
    )


def imaris(path: Path, file: h5py.File) -> list[Choice]:
    level = file.get("DataSet/ResolutionLevel 0")
    if level is None or "DataSetInfo/Image" not in file:
        return []

    def fact(group: str, key: str, default: str = "") -> str:
        return text_of(getattr(file.get(f"DataSetInfo/{group}"), "attrs", {}).get(key, default))

    times = sum(name.startswith("TimePoint ") for name in level)
    count = sum(name.startswith("Channel ") for name in level["TimePoint 0"])
    names = [[f"{level.name}/TimePoint {t}/Channel {c}/Data" for c in range(count)] for t in range(times)]
    own = level["TimePoint 0/Channel 0"].attrs  # the datasets are padded to whole chunks
    shape = tuple(int(text_of(own.get(f"ImageSize{axis}", fact("Image", axis)))) for axis in "ZYX")
    spans = (float(fact("Image", f"ExtMax{n}", "0")) - float(fact("Image", f"ExtMin{n}", "0")) for n in (2, 1, 0))
    spacing = {axis: span / size for axis, span, size in zip("zyx", spans, shape, strict=True)}

    def time_of(t: int) -> float:
        with contextlib.suppress(ValueError):
            taken = datetime.datetime.fromisoformat(fact("TimeInfo", f"TimePoint{t + 1}")).replace(tzinfo=None)
            return (taken - datetime.datetime(2000, 1, 1)).total_seconds()
        return math.nan

    spacing["t"] = round(time_step(path, times, time_of), 6)
    units = unit_names(dict.fromkeys("zyx", fact("Image", "Unit", "um")) | {"t": "s"})
    channels = tuple(
        Channel(fact(f"Channel {c}", "Name"), tuple(map(float, fact(f"Channel {c}", "Color").split())) or None)
        for c in range(count)
    )
    return [Choice("", "", lambda: _stacked(path, file, names, shape, Metadata(spacing, units, channels=channels)))]


def paired_files(path: Path) -> tuple[Path, Path | None]:
    """The HDF5 file, and BigDataViewer's XML if there is one. `path` is either."""
    if path.suffix.lower() != ".xml":
        xml = path.with_suffix(".xml")
        return path, xml if xml.is_file() and b"<SpimData" in xml.read_bytes() else None
    name = ElementTree.parse(path).findtext(".//ImageLoader/hdf5")
    if not name:
        raise VoxkitError(f"{path} does not describe a BigDataViewer HDF5 file; give the file that holds the voxels")
    if not (path.parent / name).is_file():
        raise missing_member(path, name)
    return path.parent / name, path


def _setups(xml: Path | None) -> dict[int, ElementTree.Element]:
    found = ElementTree.parse(xml).iterfind(".//ViewSetups/ViewSetup") if xml else ()
    return {int(setup.findtext("id", "")): setup for setup in found}


def _setup_metadata(setups: list[ElementTree.Element]) -> Metadata:
    if not setups:
        return Metadata()
    spacing = dict(zip("xyz", map(float, setups[0].findtext("voxelSize/size", "").split()), strict=False))
    units = unit_names(dict.fromkeys(spacing, setups[0].findtext("voxelSize/unit")))
    return Metadata(spacing, units, channels=tuple(Channel(setup.findtext("name", "")) for setup in setups))


def describe_cells(dataset: h5py.Dataset, xml: Path | None) -> dict[str, Any]:
    """The letters and metadata of a BigDataViewer dataset that was selected by its own name."""
    if not (found := re.fullmatch(r"/t\d+/(s(\d+))/(\d+)/cells", dataset.name)):
        return {}
    setups = _setups(xml)
    meta = _setup_metadata([setups[int(found[2])]] if int(found[2]) in setups else [])
    factors = dict(zip("xyz", dataset.file[f"{found[1]}/resolutions"][int(found[3])].tolist(), strict=True))
    spacing = {axis: step * factors[axis] for axis, step in meta.spacing.items()}
    return {"letters": "zyx", "meta": Metadata(spacing, meta.units, channels=meta.channels)}


def big_data_viewer(path: Path, file: h5py.File, xml: Path | None) -> list[Choice]:
    """Setups that differ only in their channel make one volume. Tiles, angles and illuminations are chosen among."""
    times, names = (sorted(filter(re.compile(rf"{letter}\d+").fullmatch, file), key=natural_key) for letter in "ts")
    if not (times and names and f"{names[0]}/resolutions" in file):
        return []
    setups, groups = _setups(xml), dict[Any, list[str]]()
    for name in names:
        key: Any = name
        if (setup := setups.get(int(name[1:]))) is not None and setup.find("attributes/channel") is not None:
            key = tuple(
                setup.findtext(f) for f in ("size", *(f"attributes/{a}" for a in ("tile", "angle", "illumination")))
            )
        groups.setdefault(key, []).append(name)
    choices = []
    for group in groups.values():
        cells = [[f"{time}/{name}/0/cells" for name in group] for time in times]
        if file.get(cells[0][0]) is None:
            raise missing_member(path, cells[0][0])
        shape, meta = (
            file[cells[0][0]].shape,
            _setup_metadata([setups[n] for name in group if (n := int(name[1:])) in setups]),
        )
        make: Callable[[], Hdf5Image] = functools.partial(_stacked, path, file, cells, shape, meta)
        choices.append(Choice("+".join(group), sizes(shape), make))
    return choices
