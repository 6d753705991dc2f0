"""One volume made ready to be pictured in any look, from any camera."""

import dataclasses
import functools
import threading
from collections.abc import Iterator

import numpy as np

from voxkit.core.errors import VoxkitError
from voxkit.core.source import Source
from voxkit.rendering.compositing import compose, refinements, upsampled
from voxkit.rendering.cpu.caster import Lattice, Raycaster
from voxkit.rendering.prepare.framing import Content, find_content, place_camera
from voxkit.rendering.prepare.presets import ResolvedLook, TransferBuilder
from voxkit.rendering.prepare.resampled import ResampledSource, resampled
from voxkit.rendering.prepare.space import Space
from voxkit.rendering.scene.camera import Camera, View
from voxkit.rendering.scene.look import Look, check_fit


class PreparedVolume:
    """A picture depends only on the source, the look, the camera and the size: not on the cache or earlier pictures."""

    def __init__(self, source: Source, memory: int, workers: int | None) -> None:
        if source.dtype.kind not in "biuf" or 0 in source.shape:
            raise VoxkitError(f"{source.name} holds no real numbers to render; give a volume of integers or floats")
        self.source = resampled(source)
        self._shape, self.space = source.shape, Space(self.source)
        self._builder = TransferBuilder(self.source, self.space)
        self.caster = Raycaster(self.source, self.space, memory, workers)
        self.level, self.hit_volume = 0, False  # of the last picture: its level, and whether any of the volume shows
        self.resolve = functools.lru_cache(4)(self._resolve)
        self.content = functools.lru_cache(4)(self._content)

    def _resolve(self, look: Look) -> ResolvedLook:
        check_fit(look, self.source.name, self._shape)
        if look.crop and isinstance(self.source, ResampledSource):
            look = dataclasses.replace(look, crop=(self.source.span(*look.crop[0]), *look.crop[1:]))
        return self._builder.resolve(look)

    def _content(self, look: Look) -> Content:
        bounds = self.space.bounds(self.resolve(look).look)
        if look.box:
            return find_content(self.space, np.zeros((0, 3)), np.zeros(3), bounds)
        return find_content(self.space, self._builder.content(look), self._builder.sample.gaps, bounds)

    def camera(self, view: View, look: Look, size: tuple[int, int], turn: float = 0.0) -> Camera:
        """The view's camera, framed on what `look` shows and carried `turn` degrees around it."""
        placed = view.position and view.target  # then the volume need not be surveyed
        content = Content(np.zeros(3), np.zeros((1, 3)), 0.0) if placed else self.content(look)
        return place_camera(view, self.space, content, size[0] / size[1], turn)

    def pictures(
        self, look: Look, camera: Camera, size: tuple[int, int], coarsest: int, cancel: threading.Event
    ) -> Iterator[np.ndarray]:
        """A picture for each of the `refinements` from `coarsest`. Nothing more comes once `cancel` is set."""
        resolved, (width, height) = self.resolve(look), (side * look.supersample for side in size)
        self.level = level = self.caster.choose_level(resolved.look, camera, height)
        image = np.zeros(width * height + 1, np.int32)
        pixels = image[:-1].view(np.uint8).reshape(height, width, 4)
        for stride in refinements(coarsest):
            between = [Lattice(x * stride, y * stride, 2 * stride) for x, y in ((1, 0), (0, 1), (1, 1))]
            for lattice in [Lattice(stride=stride)] if stride == coarsest else between:
                self.caster.cast(resolved, camera, level, image, width, lattice, cancel)
            if cancel.is_set():
                return
            self.hit_volume = bool(image[:-1].any())
            yield compose(upsampled(pixels, stride) if stride > 1 else pixels, resolved.look, camera, self.space)

    def picture(self, look: Look, camera: Camera, size: tuple[int, int]) -> np.ndarray:
        return next(self.pictures(look, camera, size, 1, threading.Event()))
