"""The GPU backend: the volume in textures, and our shaders run over the picture strip by strip.

It has a context of its own in the render thread, so neither loading nor a slow driver holds up the window.
"""

import collections
import functools
import math
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from OpenGL import GL
from OpenGL.error import Error as GlError
from vispy import gloo
from vispy.gloo.context import FakeCanvas

from voxkit.core.errors import VoxkitError, option
from voxkit.core.source import Source
from voxkit.preview.layer_program import layers_source, set_layers, set_light
from voxkit.preview.program import fragment_source, make_program, set_look, set_rays
from voxkit.preview.texture_budget import VOXEL_BYTES, TextureLevel, choose_texture_level, parts
from voxkit.rendering.compositing import compose
from voxkit.rendering.prepare.layer_records import LABELS
from voxkit.rendering.prepare.layer_tables import LayerTables, make_layer_tables, make_regions
from voxkit.rendering.prepare.light import LightVolume
from voxkit.rendering.prepare.placement import scaling
from voxkit.rendering.prepare.presets import ResolvedLook
from voxkit.rendering.prepare.quantizer import Quantizer
from voxkit.rendering.prepare.ray_setup import set_up_rays, tables_at
from voxkit.rendering.prepare.volume import PreparedVolume, ResolvedLayer
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look
from voxkit.rendering.upsampling import refinements, upsampled
from voxkit.runtime.resources import using

_MOST_CHANNELS = 15  # every driver has 16 texture units, and the tables take one
_MOST_PLANES = 160  # of cuts and layers, which are uniforms
_STRIP = (2048, 1024)  # the most pixels that are drawn at once
_STRIP_SECONDS = 0.02  # a driver resets a GPU that is busy for long, and a strip cannot be cancelled
_FIRST_RAYS = 4096


class _TextureKey(NamedTuple):
    """What the textures hold. Any change needs new ones."""

    fit: TextureLevel
    time: int
    quantizer: Quantizer
    channels: tuple[int, ...]
    layers: tuple[object, ...] = ()  # their grid and voxels, if the textures are not of the volume alone


class GpuBackend:
    """All but `describe` belongs to the thread in which its context is current."""

    coarse = 1

    def __init__(self, prepared: PreparedVolume) -> None:
        self._prepared, self._memory = prepared, prepared.resources.limit
        self._contents: _TextureKey | None = None
        self._textures: dict[int, Any] = {}
        self._unread: collections.deque[tuple[slice, ...]] = collections.deque()
        self._part_count, self._rays = 0, float(_FIRST_RAYS)
        self._layers: Sequence[ResolvedLayer] = ()
        self._made: LayerTables | None = None
        self._source, self._light = prepared.source, LightVolume(prepared)
        self._program: Any = None
        self._programs, self._fits = functools.lru_cache(16)(make_program), functools.cache(self._fit)

    def describe(self) -> str:
        if not (contents := self._contents):
            return "GPU"
        loading = f", {1 - len(self._unread) / self._part_count:.0%} loaded" if self._unread else ""
        return f"GPU, {contents.fit}{loading}"

    @functools.cached_property
    def _canvas(self) -> Any:
        return FakeCanvas()

    @functools.cached_property
    def _target(self) -> Any:
        return gloo.FrameBuffer(gloo.Texture2D(shape=(*_STRIP[::-1], 4), internalformat="rgba8"))

    @functools.cached_property
    def _light_texture(self) -> Any:
        return gloo.Texture3D(shape=(1, 1, 1, 4), internalformat="rgba16", interpolation="linear")

    def pictures(
        self, look: Look, camera: Camera, size: tuple[int, int], coarsest: int, cancel: threading.Event
    ) -> Iterator[np.ndarray]:
        resolved, space = self._prepared.resolve(look), self._prepared.space
        width, height = (side * look.supersample for side in size)
        self._prepared.choose_level(look, camera, height)  # refuses a level that is not there
        try:
            self._canvas.flush()
            contents = self._prepare(layers := self._prepared.resolve_layers(look))
            self._load(contents, cancel)
            if self._made:
                with using(self._prepared.resources):
                    light = self._light.light(layers, self._made, resolved.look, camera)
                set_light(self._program, light, self._light_texture)
            grid = self._made.grid.matrix if self._made else scaling(np.array(contents.fit.resolution.factors))
            rays = set_up_rays(space, grid, resolved.look, camera, height)[0]
            set_rays(self._program, rays, (width, height), bool(resolved.look.jitter))
            pixels = np.zeros((height, width, 4), np.uint8)
            for stride in refinements(coarsest):
                self._cast(pixels[::stride, ::stride], stride, cancel)
                if cancel.is_set():
                    return
                yield compose(upsampled(pixels, stride) if stride > 1 else pixels, self._prepared, look, camera)
        except (RuntimeError, GlError) as error:  # how vispy and PyOpenGL pass on the driver's refusals
            self._contents = None
            self._programs.cache_clear()
            raise _cannot_draw(
                self._prepared, " ".join(str(error).split())[:160], f"lower {option('memory')}"
            ) from None

    def _fit(self, first: int, channels: int, labels: bool) -> TextureLevel:
        side = int(GL.glGetIntegerv(GL.GL_MAX_3D_TEXTURE_SIZE))
        return choose_texture_level(
            self._prepared.levels, first, self._prepared.space, channels, side, self._memory, labels
        )

    def _prepare(self, layers: Sequence[ResolvedLayer]) -> _TextureKey:
        if layers is self._layers and self._contents:
            return self._contents
        resolved, self._layers = layers[0].resolved, ()
        if layers[1:] and not resolved.integrated:
            raise _cannot_draw(self._prepared, f"it lays nothing over mode {resolved.look.mode}", "choose composite")
        program = self._layered_program(layers) if resolved.integrated else self._plain_program(resolved)
        if program is not self._program:
            self._rays = _FIRST_RAYS
        self._program, self._layers = program, layers
        assert self._contents
        return self._contents

    def _plain_program(self, resolved: ResolvedLook) -> Any:
        look, count, self._made = resolved.look, self._prepared.source.shape[1], None
        shown = tuple(sorted(set(look.channels)))
        if len(shown) > _MOST_CHANNELS:
            raise _cannot_draw(self._prepared, f"it takes {_MOST_CHANNELS} channels at most", "show fewer")
        # Hidden channels are loaded too where that costs no resolution, so that showing one takes no time.
        few, every = (self._fits(look.level or 0, n, look.preset == "labels") for n in (len(shown), count))
        roomy = count <= _MOST_CHANNELS and every.resolution.factors == few.resolution.factors
        found, channels = (every, tuple(range(count))) if roomy else (few, shown)
        tables = tables_at(self._prepared.space, found.resolution, resolved)
        self._allocate(_TextureKey(found, look.time, tables.quantizer, channels), found.resolution.source)
        program = self._programs(fragment_source(tables.optics, len(shown)))
        set_look(program, tables, shown, [self._textures[channel] for channel in shown])
        return program

    def _layered_program(self, layers: Sequence[ResolvedLayer]) -> Any:
        prepared, look = self._prepared, layers[0].resolved.look
        made = make_layer_tables(prepared, layers, prepared.levels[0])
        count, labels = made.optics.channels, look.preset == "labels"
        found = self._fits(look.level or 0, count, labels)
        made = made if found.resolution is prepared.levels[0] else make_layer_tables(prepared, layers, found.resolution)
        (source, time), regions = made.source(), make_regions(prepared, layers, made.grid)
        if count > _MOST_CHANNELS - 2 or len(regions.planes) > _MOST_PLANES:
            raise _cannot_draw(prepared, "it has too many channels, layers or cuts", "show fewer")
        if VOXEL_BYTES * math.prod(source.shape[1:]) > self._memory:
            raise _cannot_draw(prepared, "its layers do not fit", f"raise {option('memory')}")
        own = () if source is found.resolution.source else (made.grid, made.voxels)
        self._allocate(_TextureKey(found, time, made.cells.quantizer, tuple(range(source.shape[1])), own), source)
        for channel in made.optics.fields[:, LABELS]:
            if channel >= 0:
                self._textures[channel].interpolation = "nearest"
        program = self._programs(layers_source(made.optics, regions, look.lighting == "soft"))
        set_layers(program, made, regions, list(self._textures.values()))
        self._made = made
        return program

    def _allocate(self, contents: _TextureKey, source: Source) -> None:
        """The old textures go first, so that the memory is never needed twice."""
        if contents == self._contents:
            return
        self._contents, self._source = None, source
        spare = list(self._textures.values())
        for texture in spare:
            texture.resize((1, 1, 1, 1))
            self._flush(texture)
        self._textures = {}
        for channel in contents.channels:
            texture = self._textures[channel] = spare.pop() if spare else _new_texture()
            texture.interpolation = "linear"
            texture.resize((*source.shape[2:], 1))
            self._flush(texture)
        boxes = list(parts(source, contents.fit, self._prepared.levels[contents.fit.level], contents.time))
        self._part_count, self._unread, self._contents = len(boxes), collections.deque(boxes), contents

    def _flush(self, texture: Any) -> None:
        self._canvas.context.glir.associate(texture.glir)
        self._canvas.flush()
        gloo.gl.check_error("loading")

    def _load(self, contents: _TextureKey, cancel: threading.Event) -> None:
        """What a cancelled picture has loaded stays."""
        while self._unread and not cancel.is_set():
            box = self._unread[0]
            with using(self._prepared.resources):
                levels = contents.quantizer.levels(self._source.read(box)[0])
            for channel, texture in self._textures.items():
                texture.set_data(np.ascontiguousarray(levels[channel])[..., None], [part.start for part in box[2:]])
                self._flush(texture)
            self._unread.popleft()

    def _cast(self, pixels: np.ndarray, stride: int, cancel: threading.Event) -> None:
        """Fill `pixels`, which are every `stride`th of the picture."""
        with self._target:
            for left in range(0, pixels.shape[1], _STRIP[0]):
                top = 0
                while top < len(pixels) and not cancel.is_set():
                    rows = int(np.clip(self._rays // min(pixels.shape[1], _STRIP[0]), 4, _STRIP[1]))
                    strip, started = pixels[top : top + rows, left : left + _STRIP[0]], time.perf_counter()
                    viewport = (0, 0, strip.shape[1], strip.shape[0])
                    gloo.set_viewport(*viewport)
                    self._program["lattice"] = left * stride, top * stride, stride
                    self._program.draw("triangles")
                    strip[::-1] = gloo.read_pixels(viewport)
                    # It grows slowly, since an empty strip says little about the next.
                    fitting = strip[..., 0].size * _STRIP_SECONDS / (time.perf_counter() - started)
                    self._rays, top = min(fitting, 1.25 * self._rays), top + rows


def _new_texture() -> Any:
    return gloo.Texture3D(shape=(1, 1, 1, 1), format="red", internalformat="r16", interpolation="linear")


def _cannot_draw(prepared: PreparedVolume, cause: str, advice: str) -> VoxkitError:
    return VoxkitError(
        f"OpenGL cannot draw {prepared.source.name} ({cause}); {advice}, draw on the CPU or use voxkit render"
    )
