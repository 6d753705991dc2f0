"""The napari reader that napari.yaml declares: a store opens lazily, with a layer for each channel and label image.

A plate is laid out by its rows and columns, with a slider for the fields of a well.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from voxkit.api.open import open as open_volume
from voxkit.api.open import opened
from voxkit.api.parts import Parts, opened_parts
from voxkit.compression.display import with_windows
from voxkit.core.colors import WHITE, channel_colors, hex_digits
from voxkit.core.errors import VoxkitError
from voxkit.core.geometry import AXES, Shape, on_axes
from voxkit.core.location import Location, is_hdf5_name, locate
from voxkit.core.ngff import PARTS, is_label_image, translation
from voxkit.core.source import Source
from voxkit.core.volume import Volume
from voxkit.formats.common.errors import reading
from voxkit.formats.common.export import KEY
from voxkit.formats.zarr.groups import below, read_node
from voxkit.store.registry import open_container

_LayerData: TypeAlias = tuple[Any, dict[str, Any], str]
_THICKEST = 32  # slices of a chunk, so that moving the slider decodes little


def get_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    return _read if isinstance(path, str) and _is_own(locate(path)) else None


def _is_own(location: Location) -> bool:
    """Other people's files are left to other readers."""
    if container := open_container(location):
        container.close()
        return True
    with contextlib.suppress(VoxkitError), reading(location, "a store"):
        if is_hdf5_name(location):
            with opened(location) as source:
                return source.checksummed
        node = read_node(location)
        return bool(node and (KEY in node.attributes or (PARTS in node.attributes and node.members)))
    return False


def _read(path: str) -> list[_LayerData]:
    root, by_label = locate(path), dict[str, dict[Shape, Source]]()  # the images have the name ""
    with opened_parts(path) as parts:
        places = _places(parts)
    for inner, part in sorted(parts.volumes.items(), key=lambda item: item[1].is_label):
        image, _, name = f"/{inner}".rpartition("/labels/") if part.is_label else (inner, "", "")
        location: Any = root / inner if inner else root
        by_label.setdefault(name, {})[places[image.lstrip("/")]] = open_volume(location)._source
    counts = tuple(max(along) + 1 for along in zip(*places.values(), strict=True))
    axes = "".join(a for a in "tzyx" if any(a in one.axes for some in by_label.values() for one in some.values()))
    return [
        layer
        for name, sources in by_label.items()
        for layer in _layers(name or root.name, sources, counts, axes, labels=bool(name))
    ]


def _places(parts: Parts) -> dict[str, Shape]:
    """The field, row and column of each image. Rows and columns without any are left out."""
    if not parts.is_plate:
        return {"": (0, 0, 0)}
    plate = parts.groups[""].get("plate", {})
    wells = {well["path"]: well["path"].partition("/")[::2] for well in plate.get("wells", ())} or {"": ("", "")}
    rows, columns = (
        _in_order({names[axis] for names in wells.values()}, [line["name"] for line in plate.get(key, ())])
        for axis, key in enumerate(("rows", "columns"))
    )
    return {
        below(path, image["path"]): (field, rows.index(row), columns.index(column))
        for path, (row, column) in wells.items()
        for field, image in enumerate(parts.groups[path]["well"]["images"])
    }


def _in_order(names: set[str], order: list[str]) -> list[str]:
    return sorted(names, key=lambda name: (order.index(name) if name in order else len(order), name))


def _layers(name: str, sources: dict[Shape, Source], counts: Shape, axes: str, labels: bool) -> list[_LayerData]:
    first = next(iter(sources.values()))
    meta, count, fields = first.meta, first.shape[1], [1.0] * (counts[0] > 1)
    pyramids = zip(*(source.pyramid() for source in sources.values()), strict=False)
    levels = [_mosaic(dict(zip(sources, level, strict=True)), counts) for level in pyramids]
    shown = (slice(None) if fields else 0, *(slice(None) if axis in axes else 0 for axis in "tzyx"))
    shared = {"name": name, "multiscale": len(levels) > 1, "scale": fields + [meta.spacing.get(a, 1.0) for a in axes]}
    if start := translation(meta):
        shared["translate"] = [0.0] * len(fields) + [start.get(axis, 0.0) for axis in axes]

    def layer(channel: int | slice, kind: str, **settings: Any) -> _LayerData:
        arrays = [level[(*shown, channel)] for level in levels]
        return arrays if len(arrays) > 1 else arrays[0], shared | settings, kind

    if (labels or is_label_image(meta)) and first.dtype.kind in "biu":
        return [layer(number, "labels", name=f"{name} {number}" if count > 1 else name) for number in range(count)]
    windows = with_windows(first).windows
    if meta.rgb:
        return [layer(slice(None), "image", rgb=True, contrast_limits=windows and windows[0])]
    layers = []
    for number, color in enumerate(channel_colors(meta, count)):
        gray = "gray_r" if meta.extra.get("inverted") else "gray"
        settings = {"colormap": gray if color == WHITE else f"#{hex_digits(color).lower()}", "rgb": False}
        if count > 1:
            own = meta.channels[number].name if meta.channels else ""
            settings |= {"name": own or f"channel {number}", "blending": "additive"}
        layers.append(layer(number, "image", contrast_limits=windows and windows[number], **settings))
    return layers


def _mosaic(sources: dict[Shape, Source], counts: Shape) -> Any:
    """(field, t, z, y, x, c). Each image has the room of the largest."""
    import dask.array  # napari brings it

    shape = tuple(np.max([source.shape for source in sources.values()], axis=0).tolist())

    def tile(place: Shape) -> Any:
        if not (source := sources.get(place)):
            return dask.array.zeros(shape, dtype=next(iter(sources.values())).dtype, chunks=(1, 1, 1, -1, -1))
        chunk = [min(n, _THICKEST) if a == "z" else n for a, n in zip(AXES, source.chunk_shape, strict=True)]
        empty = np.empty(0, source.dtype)
        array = dask.array.from_array(Volume(source), on_axes(chunk, source.axes), name=False, fancy=False, meta=empty)
        array = array[tuple(slice(None) if axis in source.axes else None for axis in AXES)]
        gaps = [(0, room - size) for room, size in zip(shape, source.shape, strict=True)]
        return array if shape == source.shape else dask.array.pad(array, gaps)

    fields, rows, columns = map(range, counts)
    whole = dask.array.stack([dask.array.block([[tile((f, r, c)) for c in columns] for r in rows]) for f in fields])
    return dask.array.moveaxis(whole, 2, -1)
