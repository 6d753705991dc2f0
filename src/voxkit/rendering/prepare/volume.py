"""One volume made ready to be drawn in any look, from any camera."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from voxkit.core.checks import naming, refuse
from voxkit.core.errors import UsageError, VoxkitError, option
from voxkit.core.geometry import tiles, whole
from voxkit.core.source import Source
from voxkit.rendering.prepare.framing import Content, Corners, find_content, place_camera
from voxkit.rendering.prepare.placement import moved, outer_corners, patient_matrix, placement
from voxkit.rendering.prepare.presets import SURFACE_PRESETS, ResolvedLook, TransferBuilder
from voxkit.rendering.prepare.projection import pixel_slope
from voxkit.rendering.prepare.resampled import ResampledSource, slice_places
from voxkit.rendering.prepare.sample import slab_depth
from voxkit.rendering.prepare.space import Space
from voxkit.rendering.scene.camera import Camera, View
from voxkit.rendering.scene.cuts import ANATOMICAL, CENTRE, patient_coordinates
from voxkit.rendering.scene.layer import KeyedLook, Layer
from voxkit.rendering.scene.look import ANNOTATIONS, CUTS, Look, check_fit
from voxkit.runtime.resources import current, using

_LAYER_COLORS = ("#ff8c1a", "#1ad1ff", "#ff33cc", "#66ff33")
_GLASS, _VEIL = 2.0, 20.0  # optical depths across the whole volume: of a head around layers, and of labels in a glow
_UNDRAWN = {name: getattr(Look, name) for name in (*ANNOTATIONS, "light_fixed_to")}


class PlacedLayer(NamedTuple):
    volume: "PreparedVolume"
    matrix: np.ndarray  # 4×4, from the first volume's indices to its own
    layer: Layer


class ResolvedLayer(NamedTuple):
    volume: "PreparedVolume"
    matrix: np.ndarray
    resolved: ResolvedLook
    given: Look  # the picture's resolved look with this layer's cuts, which are in the first volume's terms
    name: str = ""
    glassy: bool = False  # it was made translucent, so that the others show

    @property
    def cover(self) -> float:
        """The opacity of its labels over a slice."""
        return 1.0 if self.resolved.look.outline else 0.45


class PreparedVolume:
    """What all backends share. It keeps the resources that are current when it is made, for any thread that draws."""

    def __init__(self, source: Source, layers: Sequence[tuple[Source, Layer]] = ()) -> None:
        if source.dtype.kind not in "biuf" or 0 in source.shape:
            raise VoxkitError(f"{source.name} holds no real numbers to render; give a volume of integers or floats")
        places = slice_places(source.meta)
        regular = places is None and source.meta.slice_scaling is None
        self._resampled = None if regular else ResampledSource(source, places)
        self.source, self._shape, self.resources = self._resampled or source, source.shape, current()
        self.space, self.levels = Space(self.source), self.source.resolutions()
        self.builder = TransferBuilder(self.source, self.space)
        self.resolve = functools.lru_cache(4)(self._resolve)
        self.content = functools.lru_cache(4)(self._content)
        self.resolve_layers = functools.lru_cache(4)(self._shared_layers)
        self._layers_of = functools.lru_cache(4)(self._resolve_layers)
        stretch = (source.shape[2] - 1) / (self.source.shape[2] - 1) if places is not None else 1.0
        self._to_file = np.diag([stretch, 1, 1, 1])  # from the indices of even slices to those of the file's affine
        self.slice_step = abs(self.space.matrix[0, 0]) / stretch if source.shape[2] > 1 else 0.0
        patient = patient_matrix(source, self.space.unit)
        self.to_patient = None if patient is None else patient @ self._to_file
        self.label_numbers = functools.lru_cache(4)(self._label_numbers)
        self.locations = [it for each in (source, *(inner for inner, _ in layers)) for it in each.locations]
        self.layers = []
        for inner, layer in layers:
            volume = PreparedVolume(inner)
            matrix = np.linalg.solve(volume._to_file, placement(source, inner)) @ self._to_file
            self.layers.append(PlacedLayer(volume, matrix, layer))

    def point(self, name: str, place: Any) -> tuple[float, ...]:
        """A place that the option `name` gives, as (z, y, x) in physical units."""
        if not isinstance(place, str):
            return tuple(place)
        index = (self.space.size - 1) / 2
        if place != CENTRE:
            if self.to_patient is None:
                refuse(name, place, f"{self.source.name} has no orientation, so give three numbers, (z, y, x)")
            index = moved(np.linalg.inv(self.to_patient), np.array(patient_coordinates(place)))
        return tuple((self.space.matrix @ index).tolist())

    def _direction(self, name: str, side: Any) -> tuple[float, ...]:
        if isinstance(side, str) and not self.space.oriented:
            refuse(name, side, f"{self.source.name} has no orientation, so give an axis such as x or -z")
        return tuple((ANATOMICAL[side] @ self.space.patient).tolist()) if isinstance(side, str) else side

    def in_numbers(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Those fields of a look that may name places and directions in words, without the words."""
        return {
            name: tuple((self.point(name, at), *(self._direction(name, it) for it in sides)) for at, *sides in cuts)
            for name in ("cut", "wedge")
            if (cuts := fields.get(name))
        }

    def _in_voxels(self, look: Look) -> Look:
        """With its cuts in numbers, and its boxes in the voxels of even slices."""
        check_fit(look, self.source.name, self._shape)
        fields = self.in_numbers(vars(look))
        if even := self._resampled:
            fields["crop"] = look.crop and (even.span(*look.crop[0]), *look.crop[1:])
            fields["cut_box"] = look.cut_box and [(even.span(*box[0]), *box[1:]) for box in look.cut_box]
        return look._replace(**fields) if fields else look

    def _label_numbers(self, time: int) -> list[int]:
        """All of them, since the sample would miss a small one."""
        source, found = self.source, np.zeros(1, np.int64)
        tile = (1, 1, slab_depth(source), *source.shape[3:]) if source.chunk_shape[2] == 1 else source.chunk_shape
        with using(self.resources):
            for _, box in tiles(source.shape, tile, (slice(time, time + 1), slice(0, 1), *whole(source.shape[2:]))):
                found = np.union1d(found, np.nan_to_num(np.unique(source.read(box))).astype(np.int64))
        return [number for number in found.tolist() if number]

    def image_transfer(self, look: Look, channel: int) -> np.ndarray:
        with using(self.resources):
            return self.builder.image_transfer(look, channel)

    def _shared_layers(self, look: Look) -> tuple[ResolvedLayer, ...]:
        """The first volume and those over it. Looks that differ only in annotations or light get the very same."""
        lighting = self.resolve(look).look.lighting
        return self._layers_of(look._replace(**_UNDRAWN, light=None, lighting=lighting))

    def _resolve_layers(self, look: Look) -> tuple[ResolvedLayer, ...]:
        first, uncut = self.resolve(look), not any(getattr(look, name) for name in (*CUTS, "crop"))
        closed = first.look.preset in SURFACE_PRESETS and look.mode == "composite" and uncut
        if glassy := bool(self.layers and closed and not (look.transfer or look.opacity) and self.space.size.min() > 1):
            first = _thinned(first, _GLASS / self.builder.thickness)
        layers = [ResolvedLayer(self, np.eye(4), first, first.look, glassy=glassy)]
        keyed = look.layer_looks if isinstance(look, KeyedLook) else [placed.layer.look for placed in self.layers]
        for number, own in enumerate(keyed):
            with naming(f"layers[{number}]."):
                layers.append(self._resolve_layer(first.look, look, own, number))
        return tuple(layers)

    def _resolve_layer(self, first: Look, look: Look, own: Look, number: int) -> ResolvedLayer:
        """A layer follows the picture's cuts, time and outline unless it has its own."""
        volume = (placed := self.layers[number]).volume
        cuts = {name: getattr(own, name) for name in (*CUTS, "crop") if getattr(own, name) is not None}
        own = own._replace(
            **dict.fromkeys(cuts),
            time=own.time or (look.time if volume.source.shape[0] == self.source.shape[0] else 0),
            outline=look.outline if own.outline is None else own.outline,
            background=look.background,
        )
        resolved = volume.resolve(own)
        if resolved.look.preset == "labels" and (volume.builder.sample.values[0] % 1).any():
            refuse("source", volume.source.name, "labels are whole numbers, so lay it over as a map")
        colored = resolved.look.preset in ("labels", "map") or own.transfer or own.color or own.colormap
        if not colored and volume.source.shape[1] == 1:
            resolved = volume.resolve(own._replace(color=_LAYER_COLORS[number % len(_LAYER_COLORS)]))
        glow = first.preset == "confocal" or first.mode not in ("composite", "isosurface")
        if glassy := resolved.look.preset == "labels" and glow and self.space.size.min() > 1:
            resolved = _thinned(resolved, 0.5 if own.outline else _VEIL / self.builder.thickness)
        given = self.resolve(look._replace(**cuts)).look
        return ResolvedLayer(volume, placed.matrix, resolved, given, placed.layer.name, glassy)

    def _resolve(self, look: Look) -> ResolvedLook:
        if look.letters and not self.space.oriented:
            raise UsageError(f"{option('letters')} needs an orientation, which {self.source.name} lacks; leave it out")
        with using(self.resources):
            return self.builder.resolve(self._in_voxels(look), bool(self.layers))

    def _content(self, look: Look) -> Content:
        bounds, flat = self.space.bounds(cropped := self.resolve(look).look), self.space.flat_axis(cropped)
        if look.box:
            return find_content(self.space, np.zeros((0, 3)), np.zeros(3), bounds, flat)
        with using(self.resources):
            indices = [self.builder.content(look)]
            for volume, matrix, resolved, *_ in self.resolve_layers(look)[1:]:
                indices.append(moved(np.linalg.inv(matrix), volume.builder.content(resolved.look)))
                if not look.crop:
                    ends = np.vstack([bounds, moved(np.linalg.inv(matrix), outer_corners(volume.space.size))])
                    bounds = np.array([ends.min(axis=0), ends.max(axis=0)])
            return find_content(self.space, np.vstack(indices), self.builder.sample.gaps, bounds, flat)

    def camera(self, view: View, look: Look, size: tuple[int, int], turn: float = 0.0, corners: Corners = ()) -> Camera:
        """The view's camera, as in `framed_camera`, which finds the `corners`."""
        placed = view.position and view.target  # then the volume need not be sampled
        content = Content(np.zeros(3), np.zeros((1, 3)), 0.0, self.space.flat_axis()) if placed else self.content(look)
        return place_camera(view, self.space, content, size[0] / size[1], turn, corners)

    def choose_level(self, look: Look, camera: Camera, height: int) -> int:
        """The coarsest level whose voxels, where they were merged, are no larger than a pixel at the nearest point."""
        if look.level is not None:
            if look.level >= len(self.levels):
                levels = f"levels 0 to {len(self.levels) - 1}" if self.levels[1:] else "no pyramid, only level 0"
                refuse("level", look.level, f"{self.levels[0].source.name} has {levels}")
            return look.level
        if look.preset == "labels" or len(self.levels) == 1:  # a pyramid of means would make up labels
            return 0
        distance = math.dist(camera.position, camera.target)
        if not camera.orthographic:  # by a sphere around the target, so that an orbit keeps its level
            distance -= np.linalg.norm(self.space.corners(look) - camera.target, axis=1).max()
        edges = np.abs(np.diag(self.space.matrix))
        sizes = [
            (edges * factors)[factors > 1].max() for factors in (np.array(level.factors) for level in self.levels[1:])
        ]
        return sum(bool(size <= distance * pixel_slope(camera, height)) for size in sizes)


def _thinned(resolved: ResolvedLook, depth: float) -> ResolvedLook:
    """With this optical depth for an edge of its densest matter."""
    factors = ([1, 1, 1, 1, -math.expm1(-depth) / max(rows[:, 4].max(), 1e-9)] for rows in resolved.transfers)
    return resolved._replace(transfers=[rows * it for rows, it in zip(resolved.transfers, factors, strict=True)])
