"""Soft light: how much of the sun and the sky reaches each cell of a coarse volume."""

import math
from collections.abc import Sequence

import numpy as np

from voxkit.core.geometry import tiles
from voxkit.kernels.lane_type import WIDTH
from voxkit.rendering.prepare import layer_records as columns
from voxkit.rendering.prepare.layer_records import Light
from voxkit.rendering.prepare.layer_tables import LayerTables, SampleGrid, layer_voxels, make_regions
from voxkit.rendering.prepare.layered_source import LayeredSource, LayerVoxels
from voxkit.rendering.prepare.projection import unit_vector, view_axes
from voxkit.rendering.prepare.ray_setup import coarseness
from voxkit.rendering.prepare.records import TABLE_SIZE
from voxkit.rendering.prepare.space import Space
from voxkit.rendering.prepare.sweep import BORDER, sweep
from voxkit.rendering.prepare.volume import PreparedVolume, ResolvedLayer
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import DEFAULT_LIGHT, Look
from voxkit.runtime.threads import run_all

MEMORY_SHARE = 0.25  # of the budget; the cache has the rest
_MOST_CELLS, _CELL_BYTES, _CHANNEL_BYTES = 700_000, 96, 16
_READING_BYTES = 8  # of a voxel, for the copies on its way to a level
_SKY_DIRECTIONS, _OPEN_SKY = 24, 0.55  # a flat surface sees this share of them, which counts as full light
_BOUNCED = 0.15  # of the sky's light is everywhere, for what surfaces reflect
_MARGIN = 2  # empty cells around the volume, for the light on its sides
_ORDERS = ((0, 1, 2), (1, 0, 2), (2, 0, 1))  # of the axes, in a sweep along each

HEADLIGHT = Light(
    False, np.zeros((1, 1, 1), np.uint16), *(np.zeros(shape, np.float32) for shape in (3, (3, 4), (3, 3), (2, 3)))
)


def sun_direction(space: Space, look: Look, camera: Camera) -> np.ndarray:
    """Toward the sun. Fixed to the specimen, its angles are those of a camera there."""
    azimuth, elevation = map(math.radians, look.light or DEFAULT_LIGHT)
    if look.light_fixed_to == "specimen":
        camera = Camera(space.front.tolist(), (0, 0, 0), space.up.tolist())
    level = math.cos(elevation)
    seen = [-level * math.cos(azimuth), level * math.sin(azimuth), -math.sin(elevation)]
    return seen @ view_axes(camera, space.mirrored)


class LightVolume:
    """Each stage is kept while what it rests on stays: the samples, the sky of a look, the sun of a direction."""

    def __init__(self, prepared: PreparedVolume) -> None:
        self._prepared = prepared
        self._sampled: tuple[tuple[LayerVoxels, ...], np.ndarray] | None = None
        self._layers: Sequence[ResolvedLayer] = ()
        self._sun: tuple[float, ...] = ()
        self._depths: list[np.ndarray] = []  # both for a sweep along each axis
        self._cells: list[np.ndarray] = []
        self._to_cell, self._size = np.eye(4), np.ones(3, int)

    def light(self, layers: Sequence[ResolvedLayer], tables: LayerTables, look: Look, camera: Camera) -> Light:
        if look.lighting != "soft":
            return HEADLIGHT
        if layers is not self._layers:
            self._layers, self._sun = (), ()
            self._light_sky(self._optical_depths(layers, tables))
            self._layers = layers
        space = self._prepared.space
        sun, axes = sun_direction(space, look, camera), view_axes(camera, space.mirrored)
        axis, way = self._way(sun)
        if (*way, axis) != self._sun:
            self._sweep(axis, way, np.zeros((0, 0, 0), np.float32))
            self._sun = (*way, axis)
        order, toward = list(_ORDERS[axis]), axes @ sun
        parts = (
            self._size[order] - 1.001,
            (self._to_cell @ tables.grid.matrix)[order],
            (self._to_cell[:3, :3] @ space.inverse @ axes.T)[order] * space.edge,
            [toward, unit_vector(toward - [1.000001, 0, 0])],
        )
        return Light(True, self._cells[axis], *(np.array(part, np.float32, order="C") for part in parts))

    def _lattice(self, tables: LayerTables) -> tuple[SampleGrid, np.ndarray]:
        """Where the volume is sampled, and how many samples a cell has along each axis."""
        prepared = self._prepared
        edges, extent = np.abs(np.diag(prepared.space.matrix)), np.multiply(tables.grid.size, tables.grid.factors)
        room = MEMORY_SHARE * prepared.resources.limit / (_CELL_BYTES + _CHANNEL_BYTES * tables.optics.channels)
        width, merged = 2 * prepared.space.edge, np.ones(3)
        while np.prod(np.ceil(extent / (merged := np.rint(width / edges).clip(1))) + 2 * _MARGIN) > min(
            room, _MOST_CELLS
        ):
            if (merged >= extent).all():
                break
            width *= 1.1
        samples = np.where(merged > 1, 2, 1)
        strides = np.ceil(merged / samples)
        fitting = [np.array(it.factors) for it in prepared.levels if (it.factors <= strides).all()][-1]
        strides = np.ceil(strides / fitting) * fitting
        low = np.array(tables.grid.origin) - (np.array(tables.grid.factors).clip(1) - 1) / 2
        origin = np.floor(low / fitting) * fitting + (fitting - 1) / 2 + (strides / fitting - 1) // 2 * fitting
        size = (np.ceil(extent / strides / samples) * samples).astype(int)
        return SampleGrid(tuple(strides.tolist()), tuple(origin.tolist()), tuple(size.tolist())), samples

    def _read_at_once(self, voxels: Sequence[LayerVoxels]) -> np.ndarray:
        """The shape of a part that fits the memory while it is read. Whole slices cost no more than a part of each."""
        each = max(layer.source.shape[1] * (layer.source.dtype.itemsize + _READING_BYTES) for layer in voxels)
        shape, most = np.array([32, 512, 512]), MEMORY_SHARE * self._prepared.resources.limit / 2 / each
        while shape.prod() > most and shape[1] > 32:
            shape[0 if shape[0] > voxels[0].source.chunk_shape[2] else 1 + (shape[2] == shape[1])] //= 2
        return shape

    def _sample(self, layers: Sequence[ResolvedLayer], grid: SampleGrid) -> np.ndarray:
        """The levels of each layer's channels, read part by part from the coarsest resolution that serves."""
        voxels = tuple(layer_voxels(layer, grid)._replace(blur=(), ramp=(), nearest=True) for layer in layers)
        if not self._sampled or self._sampled[0] != voxels:
            self._sampled, source = None, LayeredSource(voxels, grid.size)
            levels = np.empty(source.shape, np.uint16)
            strides = np.diag(np.reshape(voxels[0].matrix, (4, 4)))[:3]
            tile = np.maximum(self._read_at_once(voxels) // abs(strides).clip(1), 1).astype(int).tolist()
            for _, box in tiles(source.shape, (1, source.shape[1], *tile)):
                levels[box] = source.read(box)
            self._sampled = voxels, levels[0]
        return self._sampled[1]

    def _optical_depths(self, layers: Sequence[ResolvedLayer], tables: LayerTables) -> np.ndarray:
        """Of one edge, in each cell. Opacities are averaged rather than depths, so a thin surface shades in part."""
        (grid, samples), space, optics = self._lattice(tables), self._prepared.space, tables.optics
        levels, regions = self._sample(layers, grid), make_regions(self._prepared, layers, grid)
        step = layers[0].given.step * coarseness(space, np.array(tables.grid.factors))
        width = float(np.mean(np.abs(np.diag(space.matrix)) * grid.factors * samples)) / space.edge
        clears = np.exp(-np.diff(optics.integrals.view(np.float32)) * np.float32(width / step))
        size, every = np.array(grid.size) // samples, np.arange(0x10000)
        clear, first, sampled = np.ones(size, np.float32), 0, 0
        for number, voxels in enumerate(tables.voxels):
            own = np.ones(size, np.float32)
            for field in np.flatnonzero(optics.fields[:, columns.LAYER_BIT] == 1 << number):
                labels = optics.fields[field, columns.LABELS] >= 0
                entries = every * float(optics.maps[field, columns.SCALE]) + float(optics.maps[field, columns.SHIFT])
                entries = (every > 0) * (TABLE_SIZE - 1) if labels else np.rint(entries.clip(0, TABLE_SIZE - 1))
                channel = sampled + (0 if labels else optics.fields[field, columns.VALUES] - first)
                own *= _block_means(clears[field, entries.astype(int)], levels[channel], samples)
            clear *= 1 - (1 - own) * _share_kept(regions, 1 << number, size, samples)
            first, sampled = first + voxels.channel_count, sampled + len(voxels.channels)
        to_sample = np.diag([*samples, 1.0])
        to_sample[:3, 3] = (samples - 1) / 2 - _MARGIN * samples
        self._to_cell, self._size = np.linalg.inv(grid.matrix @ to_sample), size + 2 * _MARGIN
        return np.pad(-np.log(clear.clip(1e-3, 1)) / np.float32(width), _MARGIN)

    def _way(self, toward: np.ndarray) -> tuple[int, np.ndarray]:
        """The axis to sweep along for light from this direction, and the `way` of that sweep."""
        space = self._prepared.space
        cells = self._to_cell[:3, :3] @ space.inverse @ -toward * space.edge
        axis = int(np.argmax(abs(cells)))
        return axis, (np.append(cells[list(_ORDERS[axis])], 1) / abs(cells[axis])).astype(np.float32)

    def _sweep(self, axis: int, way: np.ndarray, sums: np.ndarray) -> None:
        depths = self._depths[axis]
        work = np.ones(2 * (depths.shape[1] + 2 * BORDER) * (depths.shape[2] + 2 * BORDER), np.float32)
        sweep(depths, way, work, sums, self._cells[axis])

    def _light_sky(self, depths: np.ndarray) -> None:
        self._depths = [_laid_out(depths, order) for order in _ORDERS]
        self._cells = [np.zeros((0, 0, 0), np.uint16)] * 3
        sums, ways = [np.zeros_like(laid) for laid in self._depths], list(map(self._way, _sphere(_SKY_DIRECTIONS)))

        def sweep_along(axis: int) -> None:
            for way in (way for along, way in ways if along == axis):
                self._sweep(axis, way, sums[axis])

        run_all(sweep_along, range(3), self._prepared.resources.workers)
        sky = sum(
            part[..., : depths.shape[order[2]]].transpose(np.argsort(order))
            for part, order in zip(sums, _ORDERS, strict=True)
        )
        levels = (255.5 - 255 * (1 - _BOUNCED) * (1 - np.minimum(sky / (_OPEN_SKY * _SKY_DIRECTIONS), 1))).astype(
            np.uint16
        ) << 8
        self._cells = [_laid_out(levels, order) for order in _ORDERS]


def _block_means(table: np.ndarray, levels: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Of `table[levels]`, over blocks of so many samples."""
    nz, ny, nx = samples.tolist()
    total = sum(table.take(levels[z::nz, y::ny, x::nx]) for z, y, x in np.ndindex(nz, ny, nx))
    return np.divide(total, nz * ny * nx, dtype=np.float32)


def _share_kept(regions: columns.Regions, bit: int, size: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Of each cell. It changes gradually as a cut moves through, so shadows do not flicker."""
    z, y, x = (
        ((at + 0.5) * n - 0.5).astype("f4")
        for at, n in zip(np.indices(size.tolist(), sparse=True), samples, strict=True)
    )
    kept = np.ones((1, 1, 1), np.float32)
    for first, stop, _, keeps, _ in regions.rows[regions.rows[:, columns.REGION_BIT] == bit]:
        inside = np.ones((1, 1, 1), np.float32)
        for plane in regions.planes[first:stop]:
            a, b, c, d = (plane / np.linalg.norm(plane[:3] * samples)).tolist()
            heights = sum((weight * at for weight, at in ((a, z), (b, y), (c, x)) if weight), np.float32(d + 0.5))
            inside = inside * np.clip(heights, 0, 1)
        kept = kept * (inside if keeps else 1 - inside)
    return kept


def _laid_out(cells: np.ndarray, order: tuple[int, ...]) -> np.ndarray:
    """With its axes in this order, and rows of whole lanes."""
    return np.ascontiguousarray(np.pad(cells.transpose(order), [(0, 0), (0, 0), (0, -cells.shape[order[2]] % WIDTH)]))


def _sphere(count: int) -> np.ndarray:
    """Directions that are spread evenly, in opposite pairs."""
    heights, angles = (np.arange(count // 2) + 0.5) * 2 / count, np.arange(count // 2) * math.pi * (3 - math.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    half = np.column_stack([heights, radii * np.cos(angles), radii * np.sin(angles)])
    return np.vstack([half, -half])
