"""Pictures from the CPU raycaster."""

import threading
from collections.abc import Iterator

import numpy as np

from voxkit.rendering.compositing import compose, laid_over
from voxkit.rendering.cpu.caster import Lattice, Raycaster
from voxkit.rendering.prepare.volume import PreparedVolume
from voxkit.rendering.scene.camera import Camera
from voxkit.rendering.scene.look import Look
from voxkit.rendering.upsampling import refinements, upsampled


class CpuBackend:
    """A picture depends only on the source, the look, the camera and the size: not on the cache or earlier pictures."""

    coarse = 4  # as in the preview's `Backend`

    def __init__(self, prepared: PreparedVolume) -> None:
        self.prepared, self.caster = prepared, Raycaster(prepared)
        self._over = Raycaster(prepared)  # for layers over a projection
        self.level, self.hit_volume = 0, False  # of the last picture: its level, and whether any of the volume shows

    def pictures(
        self, look: Look, camera: Camera, size: tuple[int, int], coarsest: int, cancel: threading.Event
    ) -> Iterator[np.ndarray]:
        """A picture for each of the `refinements` from `coarsest`. Nothing more comes once `cancel` is set."""
        resolved, (width, height) = self.prepared.resolve(look), (side * look.supersample for side in size)
        self.level = level = self.prepared.choose_level(resolved.look, camera, height)
        layers = self.prepared.resolve_layers(look)
        # A projection has no depth, so layers lie over it in a picture of their own.
        passes = [(self.caster, layers)]
        if layers[1:] and not resolved.integrated:
            passes = [(self.caster, layers[:1]), (self._over, layers[1:])]
        images = np.zeros((len(passes), width * height + 1), np.int32)
        pixels = images[:, :-1].view(np.uint8).reshape(-1, height, width, 4)
        for stride in refinements(coarsest):
            between = [Lattice(x * stride, y * stride, 2 * stride) for x, y in ((1, 0), (0, 1), (1, 1))]
            for lattice in [Lattice(stride=stride)] if stride == coarsest else between:
                for (caster, drawn), image in zip(passes, images, strict=True):
                    caster.cast(drawn, resolved.look, camera, level, image, width, lattice, cancel)
            if cancel.is_set():
                return
            self.hit_volume = bool(pixels.any())
            cast = laid_over(pixels[1], pixels[0]) if len(passes) > 1 else pixels[0]
            yield compose(upsampled(cast, stride) if stride > 1 else cast, self.prepared, look, camera)

    def picture(self, look: Look, camera: Camera, size: tuple[int, int]) -> np.ndarray:
        return next(self.pictures(look, camera, size, 1, threading.Event()))

    def describe(self) -> str:
        return f"CPU, level {self.level}, {'×'.join(map(str, self.prepared.levels[self.level].source.shape[2:]))}"
