"""From the resolved looks of all layers to the voxels, tables and regions that the kernel and the shader read."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from voxkit.core.source import Resolution, Source
from voxkit.rendering.prepare.layer_records import LayerOptics, Regions
from voxkit.rendering.prepare.layered_source import LABEL_FULL, LayeredSource, LayerVoxels
from voxkit.rendering.prepare.optics import (
    FACE_DEPTH,
    Tables,
    count_visible,
    effective_transfer,
    quantizer_of,
    tabulate,
)
from voxkit.rendering.prepare.placement import moved, outer_corners, scaling
from voxkit.rendering.prepare.presets import SURFACE_PRESETS, ResolvedLook
from voxkit.rendering.prepare.quantizer import Quantizer
from voxkit.rendering.prepare.ray_setup import coarseness
from voxkit.rendering.prepare.records import COMPOSITE, CUBIC, LINEAR, TABLE_SIZE, Optics
from voxkit.rendering.prepare.space import box_planes
from voxkit.rendering.prepare.volume import PreparedVolume, ResolvedLayer
from voxkit.rendering.scene.look import INTERPOLATIONS, of_channel

_FULL = 0xFFFF
_HARD = 400.0  # the optical depth of a step through what is opaque
_FINEST, _MOST_VOXELS = 4, 1 << 28  # for a finer layer, a voxel is divided this often at most, and within this total
_FADING, _NEGLIGIBLE = 0.2, 0.1  # those of `LayerOptics`, for a step of one edge
_THICK = 2.5  # slices this many edges apart show terraces, so their shape is smoothed for shading


class SampleGrid(NamedTuple):
    """The voxels that rays sample. The first volume's index is `origin` + `factors` × theirs."""

    factors: tuple[float, ...]
    origin: tuple[float, ...]
    size: tuple[int, ...]

    @property
    def matrix(self) -> np.ndarray:
        return scaling(np.array(self.factors), np.array(self.origin))


class LayerTables(NamedTuple):
    grid: SampleGrid
    voxels: tuple[LayerVoxels, ...]
    optics: LayerOptics
    cells: Tables  # the quantizer of `source`, and what tells a cache's empty cells

    def source(self) -> tuple[Source, int]:
        """What to cache, and its time point."""
        if _is_plain(self.voxels, self.grid):
            return self.voxels[0].source, self.voxels[0].time
        return LayeredSource(self.voxels, self.grid.size), 0


def _is_plain(voxels: Sequence[LayerVoxels], grid: SampleGrid) -> bool:
    """The first volume itself serves."""
    source, _, channels, _, matrix, _, blur, *_ = voxels[0]
    whole = len(channels) == source.shape[1] and grid.size == source.shape[2:]
    return len(voxels) == 1 and whole and not blur and np.array_equal(matrix, np.eye(4).ravel())


def choose_grid(prepared: PreparedVolume, resolution: Resolution) -> SampleGrid:
    """That of a resolution of the first volume, grown to hold the layers and divided where one is finer."""
    matrix, size = scaling(np.array(resolution.factors)), np.array(resolution.source.shape[2:])
    low, high, parts = np.zeros(3), size - 1.0, np.ones(3)
    for layer in prepared.layers:
        to_layer = layer.matrix @ matrix
        corners = moved(np.linalg.inv(to_layer), outer_corners(layer.volume.space.size))
        low, high = np.minimum(low, np.ceil(corners.min(axis=0))), np.maximum(high, np.floor(corners.max(axis=0)))
        if max(resolution.factors) == 1:
            parts = np.maximum(parts, np.rint(np.linalg.norm(to_layer[:3, :3], axis=0)).clip(1, _FINEST))
    while parts.max() > 1 and np.prod((high - low) * parts + 1) > _MOST_VOXELS:
        parts[np.argmax(parts)] -= 1
    factors, size = np.divide(resolution.factors, parts), ((high - low) * parts + 1).astype(int)
    return SampleGrid(tuple(factors.tolist()), tuple(moved(matrix, low).tolist()), tuple(size.tolist()))


def layer_voxels(layer: ResolvedLayer, grid: SampleGrid, resolution: Resolution | None = None) -> LayerVoxels:
    """From this resolution, or else from the coarsest that is as fine as the grid."""
    volume, look, to_layer = layer.volume, layer.resolved.look, layer.matrix @ grid.matrix
    labels = look.preset == "labels"
    if resolution is None:
        finest = np.maximum(abs(to_layer[:3, :3]).max(axis=1), 1) * 1.01
        resolution = volume.levels[0 if labels else sum((it.factors <= finest).all() for it in volume.levels[1:])]
    matrix = np.linalg.solve(scaling(np.array(resolution.factors)), to_layer)
    matrix = np.where(abs(matrix - np.rint(matrix)) < [1e-5, 1e-5, 1e-5, 1e-2], np.rint(matrix), matrix) + 0.0
    quantizer, channels = quantizer_of(layer.resolved, resolution.source), tuple(sorted(set(look.channels)))
    nearest = look.interpolation == "nearest"
    voxels = LayerVoxels(resolution.source, look.time, channels, quantizer, tuple(matrix.ravel().tolist()), nearest)
    edges = np.abs(np.diag(volume.space.matrix)) * resolution.factors
    if labels:
        blur = np.maximum(edges.min() / edges, 0.6) * (0.8 if look.outline else 1.2)
        return voxels._replace(channels=channels[:1], blur=tuple(blur.tolist()), apart=bool(look.outline))
    surface = look.shading and look.preset in SURFACE_PRESETS and not (look.transfer or nearest or channels[1:])
    if not surface or volume.slice_step < _THICK * edges[1:].max():
        return voxels
    low, high = layer.resolved.ranges[channels[0]]
    start = layer.resolved.thresholds[channels[0]] if look.mode == "isosurface" else low
    # What is dimmer than the surface counts in part. Else a thin skull would have no slope in its middle.
    scale, shift = _entries(voxels, channels[0], start - 0.6 * (high - low), start + 0.25 * (high - low))
    blur, ramp = volume.slice_step * np.array([0.9, 0.45, 0.45]) / edges, (np.array([0, TABLE_SIZE]) - shift) / scale
    return voxels._replace(blur=tuple(blur.clip(0, 6).tolist()), ramp=tuple(ramp.tolist()))


def _entries(voxels: LayerVoxels, channel: int, first: float, last: float) -> tuple[float, float]:
    """The scale and the shift from a level to its entry in a table that spans these values."""
    meta, quantizer = voxels.source.meta, voxels.quantizer
    slope, per_value = meta.slope or 1.0, (TABLE_SIZE - 1) / (last - first if abs(last - first) > 1e-290 else 1e-290)
    scale = per_value * slope * quantizer.units[channel]
    shift = per_value * (slope * quantizer.bases[channel] + meta.intercept - first)
    return math.copysign(min(max(abs(scale), 1e-12), 1e12), scale), min(max(shift, -1e30), 1e30)


class _FieldTables(NamedTuple):
    channels: tuple[int, int, int]  # of the cache: values, shape and labels
    maps: tuple[float, ...]
    table: np.ndarray  # (TABLE_SIZE, 4), with the opacity of one edge
    face: np.ndarray


def _label_field(layer: ResolvedLayer, first: int, over: bool) -> _FieldTables:
    """A label is where its smoothed shape is more than half full. An outline is a shell around that half."""
    look, shares = layer.resolved.look, np.linspace(0, 1 / LABEL_FULL, TABLE_SIZE)
    colors = layer.volume.builder.palette.table
    there = abs(shares - 0.5) < 0.2 if look.outline else shares >= 0.5
    opacity = 1 - (1 - layer.resolved.transfers[0][1, 4]) ** (factor := of_channel(look.opacity, 0, 1.0))
    table = np.column_stack([colors, there * opacity])
    face = np.column_stack([colors, there * (layer.cover * min(factor, 1 / layer.cover) if over else 1)])
    scale = (TABLE_SIZE - 1) / _FULL
    return _FieldTables((first + 1, first + 1, first), (scale, 0, scale, 0, scale / LABEL_FULL), table, face)


def _face(layer: ResolvedLayer, channel: int, rows: np.ndarray, over: bool) -> tuple[np.ndarray, float, float]:
    """The colours of a slice wherever the transfer function `rows` shows, and the values that they span."""
    look = layer.resolved.look
    own = look.transfer or look.preset in ("map", "photo")
    image = rows if own else layer.volume.image_transfer(look, channel)
    low, high = min(image[0, 0], rows[0, 0]), max(image[-1, 0], rows[-1, 0])
    values = np.linspace(low, high, TABLE_SIZE)
    face = np.column_stack([np.interp(values, image[:, 0], column) for column in image.T[1:]])
    opacity, factor = np.interp(values, rows[:, 0], rows[:, 4]), of_channel(look.opacity, channel, 1.0)
    if look.transfer:  # as in `march`, where shading starts only so deep
        face[:, 3] = 1 - (1 - opacity) ** (FACE_DEPTH * factor * bool(look.shading))
    else:
        full = max(opacity.max(), 1e-30) * (0.02 if look.preset == "confocal" else 0.15)
        face[:, 3] = (opacity / full).clip(0, 1) * (min(factor, 1) if over else factor > 0)
    return face, low, high


def _value_fields(layer: ResolvedLayer, voxels: LayerVoxels, first: int, over: bool) -> Iterator[_FieldTables]:
    resolved = layer.resolved
    for own, channel in enumerate(voxels.channels, first):
        rows = effective_transfer(resolved, channel)
        sides = [(rows, resolved.is_inverted(channel))]
        if resolved.look.preset == "map" and not resolved.look.transfer:  # each sign's surfaces face away from it
            sides = [(part, part[0, 0] < 0) for part in (rows[: len(rows) // 2], rows[len(rows) // 2 :])]
        for part, flipped in sides:
            order = slice(None, None, -1 if flipped else 1)
            table = tabulate(part, of_channel(resolved.look.opacity, channel, 1.0), False)
            table[-1, :3] = part[-1, 1:4]
            if voxels.ramp and not resolved.look.colormap:  # between thick slices values mix, and would draw stripes
                table[:, :3] = table[order][TABLE_SIZE // 4, :3]
            scale, shift = _entries(voxels, channel, *part[[0, -1], 0][order].tolist())
            face, low, high = _face(layer, channel, part, over)
            shape, shape_scale = (own + 1, (TABLE_SIZE - 1) / _FULL) if voxels.blur else (own, scale)
            maps = (scale, shift, *_entries(voxels, channel, low, high), shape_scale)
            yield _FieldTables((own, shape, -1), maps, table[order], face)


def _filled(table: np.ndarray) -> np.ndarray:
    """Clear entries take the colour of the nearest that shows, since a segment's middle may lie on one."""
    shown = np.flatnonzero(table[:, 3])
    nearest = np.rint(np.interp(np.arange(TABLE_SIZE), shown, np.arange(len(shown)))).astype(int) if shown.size else 0
    return table[shown[nearest]] if shown.size else table


def make_layer_tables(prepared: PreparedVolume, layers: Sequence[ResolvedLayer], resolution: Resolution) -> LayerTables:
    grid = choose_grid(prepared, resolution)
    voxels = tuple(layer_voxels(layer, grid, resolution if layer.volume is prepared else None) for layer in layers)
    step = layers[0].given.step * coarseness(prepared.space, np.array(grid.factors))
    fields, rows, first = [], [], 0
    for number, (layer, own) in enumerate(zip(layers, voxels, strict=True)):
        look, over = layer.resolved.look, layer.volume is not prepared
        labels = look.preset == "labels"
        made = [_label_field(layer, first, over)] if labels else list(_value_fields(layer, own, first, over))
        how = LINEAR if labels else INTERPOLATIONS.index(look.interpolation)
        for field in made:
            rows.append([*field.channels, 1 << number, how, look.shading, layer.resolved.true_color, field is made[-1]])
        fields += made
        first += own.channel_count
    with np.errstate(divide="ignore"):
        depths = np.minimum(-np.log1p(-np.array([field.table[:, 3] for field in fields])) * step, _HARD)
    depths[depths < 1e-5] = 0
    shown = [np.flatnonzero(row) if row.any() else np.zeros(1) for row in depths]
    colors = [field.table if field.channels[2] >= 0 else _filled(field.table) for field in fields]
    optics = LayerOptics(
        np.array(rows, np.int32),
        np.array([[*field.maps, at[0], at[-1] + 1] for field, at in zip(fields, shown, strict=True)], np.float32),
        np.pad(depths.cumsum(axis=1), [(0, 0), (1, 0)]).astype(np.float32).view(np.int32),
        np.rint(np.array(colors) * _FULL).astype(np.uint16),
        np.rint(np.array([field.face for field in fields]) * _FULL).astype(np.uint16),
        first,
        layers[0].given.normalize,
        min(_FADING * step, 1.0),
        min(_NEGLIGIBLE * step, 0.15),
    )
    quantizer = voxels[0].quantizer if _is_plain(voxels, grid) else Quantizer((0.0,) * first, (1.0,) * first)
    return LayerTables(grid, voxels, optics, _cell_tables(optics, depths > 0, quantizer))


def _cell_tables(optics: LayerOptics, shown: np.ndarray, quantizer: Quantizer) -> Tables:
    """What `march` would be given for channels that show where these do."""
    one = np.ones(1, np.float32)
    tables = np.repeat(shown[..., None], 4, axis=2).astype(np.uint16)
    how = CUBIC if any(row[4] == CUBIC for row in optics.fields) else LINEAR
    scales, shifts = optics.maps[:, 0].copy(), optics.maps[:, 1].copy()
    fields = Optics(COMPOSITE, how, True, False, False, tables, scales, shifts, one, one, one[None], 0.0)
    counts = count_visible(fields, 256 if quantizer.narrow else 65536)
    visible = np.zeros((optics.channels, counts.shape[1]), np.int32)
    for channel, count in zip(optics.fields[:, 0], counts, strict=True):
        visible[channel] += count
    unused = np.zeros(optics.channels, np.float32)
    return Tables(fields._replace(scales=unused, shifts=unused), quantizer, visible)


def _has_outer_faces(resolved: ResolvedLook) -> bool:
    """Whether the sides of its box show values. A glow just ends there."""
    look = resolved.look
    return bool(look.cut or look.crop or look.mode == "isosurface") if look.transfer else look.preset != "confocal"


def make_regions(prepared: PreparedVolume, layers: Sequence[ResolvedLayer], grid: SampleGrid) -> Regions:
    space, rows, planes = prepared.space, [], list[np.ndarray]()
    for number, layer in enumerate(layers):
        own, look = layer.volume.space, layer.given
        alike = np.allclose(layer.matrix, np.eye(4), atol=1e-3) and np.array_equal(own.size, space.size)
        box = box_planes(space.bounds()) if alike else box_planes(outer_corners(own.size)[[0, -1]]) @ layer.matrix
        regions = [(box, True, _has_outer_faces(layer.resolved) and not layer.glassy)]
        if look.cut or look.crop:
            regions.append((space.planes(look)[0 if look.crop else 6 :], True, True))
        for point, *sides in look.wedge or ():
            regions.append((-np.array([space.plane(point, side) for side in sides]), False, True))
        for spans in look.cut_box or ():
            regions.append((box_planes(np.transpose(spans) - 0.5), False, True))
        for inside, keeps, has_faces in regions:
            rows.append([len(planes), len(planes) + len(inside), 1 << number, keeps, has_faces])
            planes += list(inside @ grid.matrix)
    return Regions(np.array(rows, np.int32), np.array(planes).clip(-1e18, 1e18).astype(np.float32))
