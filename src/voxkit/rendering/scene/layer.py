"""Layers: further volumes in the same picture, each with a look of its own."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Required, TypedDict

from voxkit.core.arguments import SourceLike
from voxkit.core.checks import naming, number, refuse
from voxkit.core.errors import UsageError, option
from voxkit.core.options import Option, known_keys
from voxkit.rendering.scene.look import Look, LookOptions, line_of_text

MOST_LAYERS = 8
OWN_LABELS = "own"
LAYER_LOOK = (
    *("preset", "transfer", "color", "colormap", "range", "opacity", "threshold", "outline", "channels", "mode"),
    *("interpolation", "shading", "time", "cut", "wedge", "cut_box", "crop", "names"),
)
LAYER_ANIMATED = ("transfer", "color", "range", "opacity", "threshold")


class Held:
    """An array or a `Volume` in a scene. It is the same as another only if it is that very one."""

    def __init__(self, volume: Any) -> None:
        self.volume = volume

    def __repr__(self) -> str:
        return f"<a volume of shape {getattr(self.volume, 'shape', '?')}>"


@dataclasses.dataclass(frozen=True)
class Layer:
    source: str | Held
    look: Look
    name: str = ""  # in the legend and over the colour bar


class _KeyedOptions(LookOptions, total=False):
    layer_looks: Annotated[Sequence[Look], Option("One for each layer.", lambda _, looks: tuple(looks), default=())]


class KeyedLook(Look, keys=_KeyedOptions):
    """The look of a frame in which keyframes have changed the looks of layers too."""


class LayerKeys(LookOptions, total=False):
    source: Required[SourceLike]
    name: str


def _source(name: str, value: Any) -> str | Held:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, Held) or (isinstance(value, str) and value and "\0" not in value):
        return value
    if not hasattr(value, "shape"):
        refuse(name, value, "give the path of a volume")
    return Held(value)


def _layer(where: str, table: Any) -> Layer:
    if isinstance(table, Layer):
        return table
    given = known_keys(table, f"{where}.", ("source", "name", *LAYER_LOOK))
    if "source" not in given:
        raise UsageError(f"{where}.source is missing; give the path of the volume to lay over the first")
    with naming(f"{where}."):
        source, name = _source("source", given.pop("source")), line_of_text("name", given.pop("name", ""))
        if (look := Look(**given)).mode not in ("composite", "isosurface"):
            refuse("mode", look.mode, "a layer is drawn in mode composite or isosurface")
        return Layer(source, look, name)


def _layers(name: str, value: Any) -> tuple[Layer, ...]:
    if not isinstance(value, list | tuple) or len(value) > MOST_LAYERS:
        refuse(name, value, f"give a list of at most {MOST_LAYERS} tables, each with a source")
    return tuple(_layer(f"{name}[{i}]", table) for i, table in enumerate(value))


class LayersOption(TypedDict, total=False):
    layers: Annotated[
        Sequence[LayerKeys | Layer],
        Option("Further volumes, as dicts with a `source` and options of its look.", _layers, default=()),
    ]


class OverlayOptions(TypedDict, total=False):
    """The two common layers."""

    overlay: Annotated[
        SourceLike | None, Option("A statistical map to lay over the volume.", _source, "SRC", parse=str)
    ]
    overlay_threshold: Annotated[
        float | None,
        Option("Values of the overlay that are nearer to 0 are hidden.", number(0), "VALUE", unset="from the data"),
    ]
    labels: Annotated[
        SourceLike | None,
        Option(
            f"A segmentation to lay over it: a path, the name of an OME-Zarr's labels, or {OWN_LABELS} for all those.",
            _source,
            "SRC",
            parse=str,
        ),
    ]


def with_overlays(layers: Sequence[Layer], given: Mapping[str, Any]) -> tuple[Layer, ...]:
    """`layers`, and those that the `OverlayOptions` among `given` stand for."""
    added = []
    if (threshold := given.get("overlay_threshold")) is not None:
        threshold = number(0)("overlay_threshold", threshold)
        if given.get("overlay") is None:
            refuse("overlay_threshold", threshold, f"there is no overlay, so give {option('overlay')} too")
    for name, look in {"overlay": Look(preset="map", threshold=threshold), "labels": Look(preset="labels")}.items():
        if given.get(name) is not None:
            added.append(Layer(_source(name, given[name]), look))
    return _layers("layers", (*layers, *added))


def layer_table(layer: Layer) -> dict[str, Any]:
    """As in a scene file. A volume that has no path gets an empty one, which is refused when it is read."""
    source = layer.source if isinstance(layer.source, str) else ""
    return {"source": source} | ({"name": layer.name} if layer.name else {}) | layer.look._changes()
