"""One volume made ready to be drawn in any look, from any camera."""

import functools
import math

import numpy as np

from voxkit.core.checks import refuse
from voxkit.core.errors import VoxkitError
from voxkit.core.source import Source
from voxkit.rendering.prepare.framing import Content, find_content, place_camera
from voxkit.rendering.prepare.presets import ResolvedLook, TransferBuilder
from voxkit.rendering.prepare.projection import pixel_slope
from voxkit.rendering.prepare.resampled import ResampledSource, slice_places
from voxkit.rendering.prepare.space import Space
from voxkit.rendering.scene.camera import Camera, View
from voxkit.rendering.scene.look import Look, check_fit
from voxkit.runtime.resources import current, using


class PreparedVolume:
    """What all backends share. It keeps the resources that are current when it is made, for any thread that draws."""

    def __init__(self, source: Source) -> None:
        if source.dtype.kind not in "biuf" or 0 in source.shape:
            raise VoxkitError(f"{source.name} holds no real numbers to render; give a volume of integers or floats")
        places = slice_places(source.meta)
        regular = places is None and source.meta.slice_scaling is None
        self._resampled = None if regular else ResampledSource(source, places)
        self.source, self._shape, self.resources = self._resampled or source, source.shape, current()
        self.space, self.levels = Space(self.source), self.source.resolutions()
        self._builder = TransferBuilder(self.source, self.space)
        self.resolve = functools.lru_cache(4)(self._resolve)
        self.content = functools.lru_cache(4)(self._content)

    def _resolve(self, look: Look) -> ResolvedLook:
        check_fit(look, self.source.name, self._shape)
        if look.crop and self._resampled:
            look = look.replace(crop=(self._resampled.span(*look.crop[0]), *look.crop[1:]))
        with using(self.resources):
            return self._builder.resolve(look)

    def _content(self, look: Look) -> Content:
        bounds = self.space.bounds(self.resolve(look).look)
        if look.box:
            return find_content(self.space, np.zeros((0, 3)), np.zeros(3), bounds)
        with using(self.resources):
            return find_content(self.space, self._builder.content(look), self._builder.sample.gaps, bounds)

    def camera(self, view: View, look: Look, size: tuple[int, int], turn: float = 0.0) -> Camera:
        """The view's camera, framed on what `look` shows and carried `turn` degrees around it."""
        placed = view.position and view.target  # then the volume need not be sampled
        content = Content(np.zeros(3), np.zeros((1, 3)), 0.0) if placed else self.content(look)
        return place_camera(view, self.space, content, size[0] / size[1], turn)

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
