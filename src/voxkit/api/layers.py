"""Opening the volumes of a scene's layers, among them an OME-Zarr's own labels."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from voxkit.api.open import opened
from voxkit.core.errors import UsageError
from voxkit.core.location import Location, read_or_empty
from voxkit.core.ngff import translation
from voxkit.core.source import Source
from voxkit.formats.common.subset import same_part, whole_of
from voxkit.rendering.scene.layer import MOST_LAYERS, OWN_LABELS, Held, Layer


def own_labels(volume: Source) -> dict[str, Location]:
    """By name, the label images that an OME-Zarr lists."""
    if not volume.locations or (isinstance(root := volume.locations[0], Path) and not root.is_dir()):
        return {}
    folder = volume.locations[0] / "labels"
    for name, keys in (("zarr.json", ("attributes", "ome", "labels")), (".zattrs", ("labels",))):
        with contextlib.suppress(ValueError, LookupError, TypeError, OSError, RecursionError):
            listed = json.loads(read_or_empty(folder / name))
            for key in keys:
                listed = listed[key]
            return {it: folder / it for it in listed if isinstance(it, str) and {"", ".."}.isdisjoint(it.split("/"))}
    return {}


def _found(volume: Source, layer: Layer) -> list[Layer]:
    """A file goes before labels of the same name."""
    source = layer.source
    if isinstance(source, Held):
        return [layer]
    own = {} if Path(source).exists() or "/" in source else own_labels(volume)
    if source == OWN_LABELS and not own and not Path(source).exists():
        raise UsageError(f"{volume.name} has no labels of its own; give the path of a segmentation")
    if names := [name for name in own if source in (name, OWN_LABELS)]:
        look = layer.look if layer.look.preset or layer.look.transfer else layer.look._replace(preset="labels")
        return [Layer(str(own[name]), look, layer.name or name) for name in names]
    return [dataclasses.replace(layer, name=layer.name or Path(source).name.split(".")[0])]


def _cut_alike(volume: Source, layer: Source) -> Source:
    """A layer on the grid of a part's whole follows the part. One that lies elsewhere is placed by its geometry."""
    whole, own = whole_of(volume).meta, layer.meta
    turned = whole.affine and own.affine and not np.allclose(whole.affine, own.affine, atol=1e-3)
    moved = any(translation(own).values()) and translation(own) != translation(whole)
    return layer if turned or moved else same_part(volume, layer)


@contextlib.contextmanager
def opened_layers(volume: Source, layers: Sequence[Layer]) -> Iterator[list[tuple[Source, Layer]]]:
    found = [each for layer in layers for each in _found(volume, layer)]
    if len(found) > MOST_LAYERS:
        raise UsageError(f"a picture has at most {MOST_LAYERS} layers, not {len(found)}; name the labels to show")
    with contextlib.ExitStack() as stack:
        sources = (opened(it.source.volume if isinstance(it.source, Held) else it.source) for it in found)
        yield [(_cut_alike(volume, stack.enter_context(own)), it) for own, it in zip(sources, found, strict=True)]
