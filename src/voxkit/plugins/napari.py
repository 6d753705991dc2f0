"""The napari reader that napari.yaml declares: a store opens lazily, as one layer for each channel."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from voxkit.api.open import open as open_volume
from voxkit.core.geometry import AXES
from voxkit.core.volume import Volume
from voxkit.store.registry import open_container

_COLORMAPS = ("red", "green", "blue", "magenta", "cyan", "yellow")


def get_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    return _read if isinstance(path, str) and open_container(Path(path)) else None


def _read(path: str) -> list[tuple[Any, dict[str, Any], str]]:
    import dask.array  # napari brings it

    store = open_volume(path)._source
    axes, meta, count, levels = store.axes, store.meta, store.shape[1], []
    for level in store.pyramid():
        chunks = [min(n, 32) if a == "z" else n for a, n in zip(AXES, level.chunk_shape, strict=True) if a in axes]
        volume, empty = Volume(level), np.empty(0, store.dtype)
        levels.append(dask.array.from_array(volume, tuple(chunks), name=False, fancy=False, meta=empty))
    shown = axes.replace("c", "")
    shared = {"scale": [meta.spacing.get(axis, 1.0) for axis in shown], "multiscale": len(levels) > 1}

    def layer(arrays: list[Any], **settings: Any) -> tuple[Any, dict[str, Any], str]:
        return arrays if len(arrays) > 1 else arrays[0], {"name": Path(path).name} | shared | settings, "image"

    if "c" not in axes:
        return [layer(levels, rgb=False)]
    levels = [dask.array.moveaxis(level, axes.index("c"), -1) for level in levels]
    if meta.rgb and count in (3, 4):
        return [layer(levels, rgb=True)]
    layers = []
    for number in range(count):
        name, color = (meta.channels[number].name, meta.channels[number].color) if meta.channels else ("", None)
        colormap = "#" + bytes(round(255 * part) for part in color).hex() if color else _COLORMAPS[number % 6]
        arrays = [level[..., number] for level in levels]
        layers.append(
            layer(arrays, name=name or f"channel {number}", colormap=colormap, blending="additive", rgb=False)
        )
    return layers
